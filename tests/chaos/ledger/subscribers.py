"""One subscriber for each promise. Each fails now and then by itself."""

import asyncio
import time
from dataclasses import dataclass, field

from django.conf import settings
from django.dispatch import receiver

from django_domain_events import CircuitBreaker, Continue, GiveUp, Partition, RetryPolicy, publish, subscribe
from django_domain_events.handling.expansion import spool
from django_domain_events.signals import breaker_opened
from tests.chaos import journal, sabotage, trap
from tests.chaos.ledger.events import (
    BUSY_TENANT,
    PACKED_EVERY,
    TENANTS,
    Declined,
    Doomed,
    Invoiced,
    Packed,
    Placed,
    Settled,
    key_of,
)
from tests.chaos.ledger.models import Effect

CONCURRENCY, STARTS_PER_SECOND = 2, 5
PARTITION_STARTS_PER_SECOND = 2
DOOMED_ATTEMPTS = 2
STEPS = 3
BREAKER = CircuitBreaker(failures=2, cooldown=1, max_cooldown=1)
TARGETS = ("ada", "Ada", "bob")
#: The quiet tenant's partition of this subscriber is paused until the run's last phase.
PAUSED = "async"


@dataclass
class Plan:
    """It takes each event whose number is a multiple of `every`."""

    name: str
    every: int = 1
    options: dict = field(default_factory=dict)
    event: type = Placed
    #: Until the run's last phase, its calls for these tenants fail.
    down_for: tuple = ()
    #: The calls that each delivery takes. All but the last return `Continue`.
    steps: int = 1

    @property
    def partition(self):
        return self.options.get("partition") or Partition()

    @property
    def lines(self):
        return [
            journal.line(self.name, target) for target in (TARGETS if "targets" in self.options else [""])
        ]

    def takes(self, event):
        return event.n % self.every == 0

    def gives_up_on(self, n):
        return "on_failure" in self.options and n // self.every % 3 != 0

    def loses_lease_at(self, n):
        return n // self.every % 4 == 1


def _key(event):
    return key_of(event.n)


def _targets(event):
    # Long enough for faults to land inside an expansion.
    time.sleep(0.005)
    return [*TARGETS, TARGETS[0]]


def _handle_batch(events, contexts):
    with journal.running(events, contexts):
        for event, context in zip(events, contexts, strict=True):
            _work(event, context)


def _handle(event, context):
    _handle_batch([event], [context])
    done = (context.checkpoint or 0) + 1
    return Continue(done) if done < PLANS[context.subscriber].steps else None


async def _handle_async(event, context):
    with journal.running([event], [context]):
        await asyncio.sleep(0.02)


def _work(event, context):
    plan = PLANS[context.subscriber]
    options = plan.options
    if context.tenant in plan.down_for and journal.moment("recovery") > time.monotonic():
        raise ConnectionError("the partner is down")
    if options.get("atomic"):
        line = journal.line(context.subscriber, context.target)
        Effect.objects.create(subscriber=line, n=event.n, step=context.checkpoint or 0)
    if context.subscriber == "atomic" and PLANS["chained"].takes(event):
        publish(Invoiced(n=event.n))
    # Long enough for faults to land inside a handler, but not while holding SQLite's only write lock.
    if not (options.get("atomic") and settings.ON_SQLITE):
        is_slow = options.get("atomic") or options.get("concurrency") or plan.partition.concurrency
        time.sleep(0.02 if is_slow else 0.001)
    if event.n % 47 == 0 and context.attempt == 1:
        raise ValueError("the first attempt fails")
    if plan.gives_up_on(event.n):
        raise ValueError("the first attempt fails") if context.attempt == 1 else GiveUp("so does the next")
    if context.subscriber == "atomic":
        trap.step_in()
    if plan.loses_lease_at(event.n):
        if context.checkpoint:
            trap.lose_lease_once("steps", event.n)
        elif context.subscriber == "backfilled":
            trap.lose_lease_once("backfilled", event.n)


def _failing(name, every, options):
    def decline(event, error, envelope):
        if plan.loses_lease_at(event.n):
            trap.lose_lease_once("failures", event.n)
        # Long enough for faults to land between the stored failure and its event.
        time.sleep(0 if settings.ON_SQLITE else 0.02)
        return Declined(n=event.n, line=journal.line(name, envelope.target))

    plan = Plan(name, every, options | {"on_failure": decline})
    return plan


_BACKFILLED = {"backfill": "all", "atomic": True}
_PLANS = [
    # Without partitions, these three are claimed in one statement and under no lock.
    Plan("plain", 1, {"partition": False}),
    Plan("atomic", 1, {"atomic": True, "partition": False}),
    Plan("batch", 2, {"batch": True, "partition": False}),
    Plan("async", 2),
    Plan("chained", 5, event=Invoiced),
    Plan("ordered", 2, {"ordered_by": _key}),
    Plan("ordered_atomic_batch", 2, {"ordered_by": _key, "atomic": True, "batch": True}),
    Plan("first", 4, {"sequential": True}),
    Plan("second", 4, {"sequential": True}),
    Plan("deduplicated", 3, {"dedupe_by": _key, "delay": 1}),
    Plan("concurrency", 3, {"concurrency": CONCURRENCY}),
    Plan("rate", 17, {"rate": f"{STARTS_PER_SECOND}/second"}),
    Plan("partition_concurrency", 7, {"partition": Partition(concurrency=1)}),
    Plan("partition_rate", 29, {"partition": Partition(rate=f"{PARTITION_STARTS_PER_SECOND}/second")}),
    Plan("breaker", 11, {"breaker": BREAKER}, down_for=tuple(TENANTS)),
    Plan("partition_breaker", 9, {"partition": Partition(breaker=BREAKER)}, down_for=(BUSY_TENANT,)),
    Plan("targets_ordered", 16, {"targets": _targets, "ordered_by": _key}),
    Plan("targets_atomic", 25, {"targets": _targets, "atomic": True}),
    Plan("settled", 1, {"atomic": True}, event=Settled),
    _failing("failing_ordered", 14, {"ordered_by": _key}),
    _failing("failing_atomic_targets", 43, {"atomic": True, "targets": _targets}),
    Plan("steps_ordered", 19, {"atomic": True, "ordered_by": _key}, steps=STEPS),
    Plan("steps_targets", 53, {"atomic": True, "targets": _targets}, steps=STEPS),
    # These are atomic, so that a doubled delivery shows.
    Plan("backfilled", 6, _BACKFILLED),
    Plan("backfilled_ordered", 5, _BACKFILLED | {"ordered_by": _key, "batch": True}),
    Plan("backfilled_targets", 37, _BACKFILLED | {"targets": _targets}),
    Plan("backfilled_settled", 2, _BACKFILLED, event=Settled),
    Plan("backfilled_packed", PACKED_EVERY, _BACKFILLED, event=Packed),
]
if settings.WITH_CELERY:
    _PLANS += [
        Plan("celery_atomic", 10, {"runner": "celery", "atomic": True}),
        Plan("celery_ordered", 15, {"runner": "celery", "ordered_by": _key, "concurrency": CONCURRENCY}),
        Plan("celery_targets", 40, {"runner": "celery", "targets": _targets}),
        _failing("celery_failing", 41, {"runner": "celery"}),
        Plan("celery_steps", 59, {"runner": "celery", "atomic": True}, steps=STEPS),
    ]
# So that an expansion has several pages, and a fault can come between them.
spool.PAGE_SIZE = 2
PLANS = {plan.name: plan for plan in _PLANS}

for plan in _PLANS:
    if "backfill" in plan.options and not settings.IS_NEW_RELEASE:
        continue
    handler = _handle_batch if plan.options.get("batch") else _handle
    subscribe(plan.event, name=plan.name, when=plan.takes, retry=RetryPolicy.fixed(0.2), **plan.options)(
        _handle_async if plan.name == "async" else handler
    )


@subscribe(Doomed, name="doomed", retry=RetryPolicy.fixed(0.2, max_attempts=DOOMED_ATTEMPTS))
def _fail(event):
    raise ValueError("every attempt fails")


@receiver(breaker_opened)
def _note_opening(subscriber, **details):
    journal.note_moment(f"{subscriber} opened")


for way in settings.SABOTAGE:
    sabotage.WAYS[way]()
