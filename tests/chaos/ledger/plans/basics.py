"""The subscribers of every version. They use only what the package's first release has."""

from functools import partial

from django.conf import settings

from tests.chaos.ledger.events import Invoiced
from tests.chaos.ledger.plans.plan import Plan, busy_key, key
from tests.chaos.versions import Version

CONCURRENCY, STARTS_PER_SECOND = 2, 5
#: The quiet tenant's partition of this subscriber is paused until the run's last phase.
PAUSED = "async"

_plan = partial(Plan, since=Version.FIRST_RELEASE)
# Without partitions, a subscriber is claimed in one statement and under no lock.
_UNPARTITIONED = {"partition": False} if settings.HAS_FEATURES else {}

PLANS = [
    _plan("plain", 1, _UNPARTITIONED),
    _plan("atomic", 1, {"atomic": True} | _UNPARTITIONED),
    _plan("batch", 2, {"batch": True} | _UNPARTITIONED),
    _plan("async", 2),
    _plan("chained", 5, event=Invoiced),
    _plan("delayed", 23, {"delay": 1}),
    _plan("ordered", 2, {"ordered_by": key}),
    _plan("ordered_atomic_batch", 2, {"ordered_by": key, "atomic": True, "batch": True}),
    _plan("busy_key", 1, {"ordered_by": busy_key}),
    _plan("busy_key_atomic", 6, {"ordered_by": busy_key, "atomic": True}),
    _plan("first", 4, {"sequential": True}),
    _plan("second", 4, {"sequential": True}),
    _plan("deduplicated", 3, {"dedupe_by": key, "delay": 1}),
    _plan("concurrency", 3, {"concurrency": CONCURRENCY}),
    _plan("rate", 17, {"rate": f"{STARTS_PER_SECOND}/second"}),
]
if settings.WITH_CELERY:
    PLANS += [
        _plan("celery_atomic", 10, {"runner": "celery", "atomic": True}),
        _plan("celery_ordered", 15, {"runner": "celery", "ordered_by": key, "concurrency": CONCURRENCY}),
    ]
