"""What the subscribers do. Each notes its runs in the journal, and fails now and then by itself."""

import asyncio
import random
import time
from types import SimpleNamespace

from django.conf import settings

from django_domain_events import GiveUp, publish
from tests.chaos import journal, trap
from tests.chaos.ledger.events import Invoiced
from tests.chaos.ledger.models import Effect
from tests.chaos.ledger.plans import PLANS
from tests.chaos.versions import Version

if settings.VERSION > Version.FIRST_RELEASE:
    from django_domain_events import BackOff, Continue
    from django_domain_events.handling.attempt import current_attempt


def handle(event, context):
    context = _completed(context)
    with journal.running([event], [context], is_follower=_is_follower()):
        _work(event, context)
    done = (context.checkpoint or 0) + 1
    return Continue(done) if done < PLANS[context.subscriber].steps else None


def handle_batch(events, contexts):
    contexts = [_completed(context) for context in contexts]
    with journal.running(events, contexts):
        for event, context in zip(events, contexts, strict=True):
            _work(event, context)


async def handle_async(event, context):
    with journal.running([event], [_completed(context)]):
        await asyncio.sleep(0.02)


def _completed(context):
    """The context, with what the first release's lacks."""
    if settings.VERSION > Version.FIRST_RELEASE:
        return context
    own = {name: getattr(context, name) for name in ("subscriber", "attempt", "_attempt")}
    return SimpleNamespace(**own, tenant=None, target="", checkpoint=None, replayed=False)


def _is_follower():
    if settings.VERSION is Version.FIRST_RELEASE:
        return False
    attempt = current_attempt()
    return attempt.deliveries[0].id in attempt.claim.predecessors


def _work(event, context):
    plan = PLANS[context.subscriber]
    if context.tenant in plan.down_for and not journal.has_come("recovery"):
        raise ConnectionError("the partner is down")
    if plan.options.get("atomic"):
        line = journal.line(plan.name, context.target)
        Effect.objects.create(
            subscriber=line, n=event.n, step=context.checkpoint or 0, version=settings.VERSION
        )
    if plan.name == "atomic" and PLANS["chained"].takes(event):
        publish(Invoiced(n=event.n))
    _take_time(plan.options)
    _fail_sometimes(plan, event.n, context.attempt)
    if plan.name == "atomic":
        trap.step_in(context)
    if plan.steps > 1 and context.checkpoint:
        trap.lose_lease_sometimes("steps", plan, event.n)
    elif plan.name == "backfilled":
        trap.lose_lease_sometimes("backfilled", plan, event.n)


def _take_time(options):
    """Long enough for faults to land inside a handler, but not while holding SQLite's only write lock."""
    if not (options.get("atomic") and settings.ON_SQLITE):
        has_slots = options.get("concurrency") or getattr(options.get("partition"), "concurrency", None)
        time.sleep(0.02 if options.get("atomic") or has_slots else 0.001)


def _fail_sometimes(plan, n, attempt):
    if n % 47 == 0 and attempt == 1:
        raise ValueError("the first attempt fails")
    if plan.gives_up_on(n):
        raise ValueError("the first attempt fails") if attempt == 1 else GiveUp("so does the next")
    if plan.name == "retried" and attempt == 1:
        raise GiveUp("the operator must retry it")
    # It uses no attempt, so the attempt's number cannot decide.
    if plan.name == "backing_off" and random.random() < 0.25:
        raise BackOff(0.2)
