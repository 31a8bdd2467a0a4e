"""A claim is bounded in bytes, whatever came before it."""

import pytest
from django.db import transaction

from django_domain_events import publish, publish_group
from django_domain_events.backends import database
from django_domain_events.models import Delivery
from tests.support import internals

# PostgreSQL compresses this to a hundredth. It has 100,000 bytes, and half as many characters.
LARGE = "é" * 50_000


def numbers(claim):
    first = Delivery.objects.order_by("id").first().id
    return [[delivery.id - first for delivery in call] for call in claim.calls]


@pytest.mark.parametrize("options", [{}, {"ordered_by": "n"}], ids=["plain", "gated"])
def test_a_claim_ends_with_the_event_that_fills_it(project, options):
    project.subscribe("mail", **options)
    publish_group("job", [{"n": n, "text": LARGE if n >= 30 else ""} for n in range(35)])

    full, rest = (internals.claim("mail", calls=500, max_bytes=250_000) for _ in range(2))

    assert (numbers(full), full.was_cut_short) == ([[n] for n in range(33)], True)
    assert full.size == pytest.approx(300_000, abs=2000)
    assert (numbers(rest), rest.was_cut_short) == ([[33], [34]], False)


def test_metadata_counts_and_one_event_always_fits(project):
    project.subscribe("mail")
    for _ in range(2):
        publish("job", metadata={"text": LARGE})

    assert numbers(internals.claim("mail", calls=2, max_bytes=1000)) == [[0]]
    assert project.statuses() == {"running": 1, "pending": 1}


@pytest.mark.parametrize("options", [{}, {"concurrency": 5}], ids=["plain", "gated"])
def test_only_large_events_shorten_a_batch(project, options):
    project.subscribe("mail", batch=True, group_size=100, **options)
    publish_group("job", [{"text": "x" * 1000}] * 100 + [{"text": LARGE}] * 5)

    claims = [internals.claim("mail", max_bytes=1) for _ in range(2)]

    assert [len(claim.calls[0]) for claim in claims] == [100, 3]


def test_the_followers_in_an_ordered_batch_count_too_and_keep_their_order(project):
    project.subscribe("mail", batch=True, group_size=100, ordered_by="key")
    publish_group("job", [{"key": 1, "n": n, "text": LARGE} for n in range(25)])

    project.run_due()

    assert [run.batch for run in project.runs()] == [list(range(21)), list(range(21, 25))]


@pytest.mark.only_on("postgresql")
def test_postgresql_reads_few_events_that_it_leaves_unclaimed(project):
    project.subscribe("mail")
    publish_group("job", [{"text": LARGE}] * 20)
    scans = "SELECT pg_stat_get_xact_numscans('domain_events_event_pkey'::regclass)"

    with transaction.atomic():
        [(before,)] = database().execute(scans)
        internals.claim("mail", calls=20, max_bytes=250_000)
        [(after,)] = database().execute(scans)

    # Three fit, and a running sum looks one row ahead.
    assert after - before == 4
