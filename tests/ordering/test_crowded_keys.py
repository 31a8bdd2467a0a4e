"""A key with very many due deliveries costs each claim a bounded piece, and holds up no other key."""

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from django_domain_events import Partition, publish, publish_group
from django_domain_events.models import Delivery
from tests.support import internals

ORDERED, DEDUPLICATED = {"ordered_by": "key"}, {"dedupe_by": "key"}


def crowd(count=2500, name="job"):
    return publish_group(name, [{"key": "crowded", "n": n} for n in range(count)], pace=False)


def fail_the_head(project):
    publish("job", {"key": "crowded", "n": "head", "do": "give_up"})
    project.run_due()


def ran(project):
    return [run.n for run in project.runs()]


def statements_of(function):
    with CaptureQueriesContext(connection) as captured:
        function()
    return len(captured)


@pytest.mark.parametrize("options", [ORDERED, DEDUPLICATED, ORDERED | DEDUPLICATED], ids=str)
def test_the_first_claim_leaves_most_of_the_key_and_starts_a_new_event_of_another(project, options):
    project.subscribe("index", **options)
    fail_the_head(project)
    crowd()
    publish("job", {"key": "other", "n": "other"})

    internals.run(internals.claim("index"))

    assert ran(project) == ["head", "other"]
    assert Delivery.objects.exclude(due_at=None).count() > 1000


@pytest.mark.parametrize("count", [60, 400])
@pytest.mark.parametrize(
    "options", [{}, {"concurrency": 1}, {"partition": Partition(concurrency=1)}], ids=str
)
def test_a_claim_that_a_key_could_fill_also_starts_a_new_event_of_another(project, options, count):
    project.subscribe("index", **ORDERED, **options)
    tenant = {"tenant": "acme"} if "partition" in options else {}
    publish_group("job", [{"key": "crowded", "n": n} for n in range(count)], pace=False, **tenant)
    publish("job", {"key": "other", "n": "other"}, **tenant)

    claim = internals.claim_as_worker("index", remote=False, isolated=False, calls=50, followers=49)

    numbers = dict(Delivery.objects.values_list("id", "event__data__n"))
    first, second, *followers = [numbers[row.id] for [row] in claim.calls]
    assert (first, second) == (0, "other")
    assert followers == list(range(1, max(len(followers), 1) + 1))


@pytest.mark.parametrize("options", [DEDUPLICATED, ORDERED | DEDUPLICATED], ids=str)
def test_merging_in_pieces_ends_with_one_run_of_the_newest(project, options):
    project.subscribe("index", "job", "other", **options)
    newest = crowd()[-1]
    publish("other", {"key": "crowded", "n": "other name"})
    publish("job", {"key": "crowded", "n": "tomorrow"}, after="1 day")

    project.run_due()

    assert sorted(ran(project), key=str) == [2499, "other name"]
    assert newest.deliveries.get().replaces == 2499
    reasons = Delivery.objects.filter(status="discarded").values_list("last_error", flat=True)
    assert set(reasons) == {f"Replaced by the newer event {newest.uuid}."}


def test_a_crowd_that_is_not_available_yet_holds_up_no_due_delivery_of_its_key(project):
    project.subscribe("index", **DEDUPLICATED)
    publish_group("job", [{"key": "crowded"}] * 600, after="1 day")
    crowd(3)

    project.run_due()

    assert ran(project) == [2]


def test_merging_many_keys_takes_as_many_statements_as_merging_two(project):
    project.subscribe("index", **DEDUPLICATED)

    def statements(keys):
        publish_group("job", [{"key": key} for key in keys] * 3)
        return statements_of(lambda: internals.claim("index", calls=500))

    statements("ab")

    assert statements("cd") == statements(range(10)) == statements(range(100, 120))
    assert project.statuses() == {"running": 34, "discarded": 68}


def test_a_new_event_does_not_overtake_one_whose_key_is_outdated(project):
    project.subscribe("index", **ORDERED)
    fail_the_head(project)
    crowd(1200)
    earlier = publish("job", {"key": "other", "n": "earlier"})
    earlier.deliveries.update(key=None, key_source=None, order_state=None)
    crowd(1200)
    publish("job", {"key": "other", "n": "later"})

    project.run_due()

    assert ran(project) == ["head", "earlier", "later"]


def test_a_batch_of_many_keys_looks_only_for_the_followers_that_exist(project):
    project.subscribe("index", batch=True, group_size=500, **ORDERED)
    publish_group("job", [{"key": n, "n": n} for n in range(200)] + [{"key": 150, "n": "follower"}])

    assert statements_of(project.run_due) < 60
    assert [run.batch for run in project.runs()] == [[*range(200), "follower"]]
