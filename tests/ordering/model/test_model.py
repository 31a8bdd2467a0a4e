"""Random histories for every allowed pair of options, and for options that change, against a model.

MODEL_SEEDS=20 runs twenty longer histories for each case instead of one, and some 200 with random deploys.
"""

import logging
import os
from collections import Counter
from dataclasses import fields
from itertools import combinations, pairwise
from random import Random

import pytest
from django.core.exceptions import ImproperlyConfigured
from django.db import transaction

from django_domain_events import Partition
from django_domain_events.testing import override_subscribers
from tests.ordering.model import configurations as given
from tests.ordering.model.handler import Handler
from tests.ordering.model.history import History
from tests.support import internals

SEEDS = range(int(os.environ.get("MODEL_SEEDS", "1")))
LONG_STEPS = 40
STEPS = LONG_STEPS if len(SEEDS) > 1 else 24


@pytest.fixture
def run_history(db, settings, caplog):
    settings.DOMAIN_EVENTS = given.SETTINGS
    # Formatting the handlers' tracebacks would take longer than running them.
    caplog.set_level(logging.CRITICAL, "django_domain_events")

    def run_history(deploys, seed, steps=STEPS, backlog=0, drains=True):
        with transaction.atomic(), History(deploys, Random(f"{given.describe(deploys)} {seed}")) as history:
            history.run(steps, backlog)
            if drains:
                history.drain()
                assert history.oracle.seen["succeed"]
            transaction.set_rollback(True)
        return history.oracle.seen

    return run_history


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("deploys", [[options] for options in given.STEADY], ids=given.describe)
def test_deliveries_follow_the_model(run_history, deploys, seed):
    run_history(deploys, seed)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("deploys", given.CHANGING, ids=given.describe)
def test_deliveries_follow_the_model_while_options_change(run_history, deploys, seed):
    run_history(deploys, seed)


@pytest.mark.parametrize("seed", range(len(SEEDS) * 10 - 9))
def test_deliveries_follow_the_model_through_random_deploys(run_history, seed):
    run_history(given.random_deploys(Random(seed)), seed, steps=STEPS * 2)


@pytest.mark.parametrize("seed", SEEDS)
def test_tenants_take_turns_with_one_that_has_a_backlog(run_history, seed):
    assert run_history([given.options("tenants")], seed, backlog=30)["waited for its turn"]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("others", [["atomic", "partition"], ["is_async"]], ids="+".join)
def test_the_followers_of_busy_keys_follow_the_model(run_history, others, seed):
    deploys, seen = [given.options("ordered_by", *others)], Counter()

    while not (seen["follower's turn"] and seen["follower released"]):
        assert seen["histories"] < 20
        seen += run_history(deploys, f"{seed} {seen['histories']}", LONG_STEPS, backlog=15)
        seen["histories"] += 1


@pytest.mark.parametrize(
    ("names", "case"),
    [
        (["ordered_by", "dedupe_by", "delay"], "kept its due time"),
        (["batch", "runner"], "killed a batch"),
        (["ordered_by", "batch"], "one key in a claim"),
        (["ordered_by", "atomic"], "follower taken over"),
        (["ordered_by", "concurrency", "atomic"], "late result"),
        (["runner", "rate"], "resend"),
        (["tenants", "partition_breaker", "runner"], "probe"),
    ],
)
def test_the_histories_reach_the_rare_cases(run_history, names, case):
    # Further seeds run until one does, so a change to the steps cannot lose a case unnoticed.
    deploys = [given.options(*names)]

    assert any(run_history(deploys, f"rare {seed}", LONG_STEPS, drains=False)[case] for seed in range(40))


def is_accepted(names):
    with override_subscribers():
        try:
            Handler().subscribe(given.NAME, **given.options(*names))
            internals.due(given.NAME)
        except ImproperlyConfigured:
            return False
    return True


def test_the_model_knows_every_option():
    parts = {f"partition_{field.name}" for field in fields(Partition)}
    # The model has one delivery for each event. tests/targets/test_histories.py covers `targets`.
    # `on_failure` ends a delivery as a discard does, and tests/outcomes covers it.
    # The model's publishers know every subscriber, which leaves `backfill` to tests/backfill.
    options = internals.option_names() - {"name", "targets", "backfill", "on_failure"}

    assert given.VALUES.keys() - {"is_async", "tenants"} == options | parts


def test_the_histories_cover_every_pair_that_subscribe_accepts(db):
    accepted = set(filter(is_accepted, given.pairs_of(given.VALUES)))

    assert set().union(*map(given.pairs_of, given.STEADY)) == accepted
    unmasked = [options.keys() & given.MASKING.keys() for options in given.STEADY]
    assert [p for p in combinations(given.MASKING, 2) if set(p) in accepted and set(p) not in unmasked] == []


def test_the_histories_add_and_remove_every_option_while_deliveries_wait():
    changes = [change for deploys in given.CHANGING for change in pairwise(deploys)]
    # A history with an alias starts without it. Removing one that is in use is not supported.
    options = given.VALUES.keys() - {"aliases"}

    assert {name for old, new in changes for name in new.keys() - old.keys()} >= options
    assert {name for old, new in changes for name in old.keys() - new.keys()} >= options
