"""The subscribers that need today's package."""

import time
from functools import partial

from django.conf import settings

from django_domain_events import CircuitBreaker, Partition
from django_domain_events.handling.expansion import spool
from tests.chaos import journal, trap
from tests.chaos.ledger.events import BUSY_TENANT, PACKED_EVERY, TENANTS, Declined, Packed, Settled
from tests.chaos.ledger.plans.plan import TARGETS, Plan, key
from tests.chaos.versions import Version

PARTITION_STARTS_PER_SECOND = 2
STEPS = 3
BREAKER = CircuitBreaker(failures=2, cooldown=1, max_cooldown=1)

# So that an expansion has several pages, and a fault can come between them.
spool.PAGE_SIZE = 2


def _targets(event):
    # Long enough for faults to land inside an expansion.
    time.sleep(0.005)
    return [*TARGETS, TARGETS[0]]


def _failing(name, every, options):
    def decline(event, error, envelope):
        trap.lose_lease_sometimes("failures", plan, event.n)
        # Long enough for faults to land between the stored failure and its event.
        time.sleep(0 if settings.ON_SQLITE else 0.02)
        return Declined(n=event.n, line=journal.line(name, envelope.target))

    plan = Plan(name, every, options | {"on_failure": decline})
    return plan


# These are atomic, so that a doubled delivery shows.
_BACKFILLED = {"backfill": "all", "atomic": True}
_joining = partial(Plan, since=Version.BACKFILLS)

PLANS = [
    Plan("partition_concurrency", 7, {"partition": Partition(concurrency=1)}),
    Plan("partition_rate", 29, {"partition": Partition(rate=f"{PARTITION_STARTS_PER_SECOND}/second")}),
    Plan("breaker", 11, {"breaker": BREAKER}, down_for=tuple(TENANTS)),
    Plan("partition_breaker", 9, {"partition": Partition(breaker=BREAKER)}, down_for=(BUSY_TENANT,)),
    Plan("backing_off", 31, {"partition": Partition(by=key), "atomic": True}),
    Plan("targets_ordered", 16, {"targets": _targets, "ordered_by": key}),
    Plan("targets_atomic", 25, {"targets": _targets, "atomic": True}),
    Plan("settled", 1, {"atomic": True}, event=Settled),
    _failing("failing_ordered", 14, {"ordered_by": key}),
    _failing("failing_atomic_targets", 43, {"atomic": True, "targets": _targets}),
    Plan("steps_ordered", 19, {"atomic": True, "ordered_by": key}, steps=STEPS),
    Plan("steps_targets", 53, {"atomic": True, "targets": _targets}, steps=STEPS),
    _joining("backfilled", 6, _BACKFILLED),
    _joining("backfilled_ordered", 5, _BACKFILLED | {"ordered_by": key, "batch": True}),
    _joining("backfilled_targets", 37, _BACKFILLED | {"targets": _targets}),
    _joining("backfilled_settled", 2, _BACKFILLED, event=Settled),
    _joining("backfilled_packed", PACKED_EVERY, _BACKFILLED, event=Packed),
]
if settings.WITH_CELERY:
    PLANS += [
        Plan("celery_targets", 40, {"runner": "celery", "targets": _targets}),
        _failing("celery_failing", 41, {"runner": "celery"}),
        Plan("celery_steps", 59, {"runner": "celery", "atomic": True}, steps=STEPS),
    ]
if settings.ALL_FEATURES:
    PLANS += [
        Plan("retried", 22, {"atomic": True, "ordered_by": key}),
        Plan("rebuilt", 18, {"atomic": True, "ordered_by": key}, is_rebuilt=True),
    ]
