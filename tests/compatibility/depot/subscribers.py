"""Each subscriber takes the event of its own name. An event's `n` labels it, and `do` steers the handler."""

import os
import time
from datetime import datetime
from decimal import Decimal
from importlib import import_module

from django_domain_events import (
    Discard,
    DomainEvent,
    GiveUp,
    RetryLater,
    RetryPolicy,
    operations,
    publish,
    subscribe,
)

from . import journal

TIMEOUT = 60


def handle(data, context):
    run = {"subscriber": context.subscriber, "n": data["n"], "data": data, "attempt": context.attempt}
    journal.write(**run, phase="start", delivery_key=context.delivery_key, metadata=context.metadata)
    try:
        if not journal.is_open("mended"):
            misbehave(data, context)
        if context.subscriber == "atomic":
            publish("receipt", {"n": data["n"]})
            if context.attempt == 1 and data["n"] % 3 == 0:
                raise ValueError("The receipt must be rolled back.")
        if "by" in data:
            # Long enough for a run that should have waited to overlap this one.
            time.sleep(0.005)
    finally:
        journal.write(**run, phase="end")


def misbehave(data, context):
    match data.get("do"):
        case "fail":
            raise ValueError("No such address.")
        case "give up":
            raise GiveUp("Never.")
        case "discard":
            raise Discard("Not needed.")
        case "postpone":
            raise RetryLater("1 hour")
        case "publish":
            publish("plain", {"n": "effect"}, after="1 hour")
        case "wait":
            journal.wait_for("mended")
        case "pause and crash":
            operations.pause(context.subscriber)
            os._exit(9)
        case "crash once" if journal.is_first_time("crash"):
            os._exit(9)
        case "hang once" if journal.is_first_time("hang"):
            hang(context)


def hang(context):
    # Only from now, and only this attempt: on a busy machine, a short timeout would hit others too.
    context.set_timeout(TIMEOUT - context.time_left.total_seconds() + 0.5)
    time.sleep(600)


def is_wanted(data):
    return journal.is_open("mended") or data["missing"]


class Paid(DomainEvent, name="typed"):
    n: str
    total: Decimal
    at: datetime


@subscribe(Paid, name="typed", timeout=TIMEOUT)
def handle_typed(event, context):
    handle({"n": event.n, "total": repr(event.total), "at": event.at.isoformat()}, context)


@subscribe("batched", name="batched", batch=True)
def handle_batch(batch, contexts):
    for data, context in zip(batch, contexts, strict=True):
        handle(data, context)


HOURLY, AT_ONCE = RetryPolicy.fixed("1 hour"), RetryPolicy.fixed(0)
OPTIONS = {
    "plain": {"retry": HOURLY},
    "ordered": {"ordered_by": "key"},
    "limited": {"concurrency": 1},
    "atomic": {"atomic": True, "retry": AT_ONCE},
    "rated": {"rate": "5/day"},
    "slot": {"concurrency": 1},
    "keyed": {"ordered_by": "key"},
    "latest": {"dedupe_by": "key"},
    "picky": {"when": is_wanted},
    "paused": {},
    "crashing": {},
    "hanging": {"retry": AT_ONCE},
}
if "DEPOT_BROKER_URL" in os.environ:
    import_module("depot.celery")
    OPTIONS |= {f"for_{code}": {"runner": "celery", "queue": code} for code in ("old", "new")}
if "DEPOT_PARTITIONS" in os.environ:
    from django_domain_events import Partition

    OPTIONS["plain"] |= {"partition": Partition(by="key", rate="2/hour"), "breaker": True}
    OPTIONS["ordered"] |= {"partition": "key"}

for name, options in OPTIONS.items():
    shared = ["traffic"] if name in ("plain", "ordered", "limited", "atomic") else []
    subscribe(name, *shared, name=name, timeout=TIMEOUT, **options)(handle)
for name in ("first", "second"):
    subscribe("sequence", name=name, sequential=True, timeout=TIMEOUT)(handle)
