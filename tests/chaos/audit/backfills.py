"""A subscriber that joins in mid-run gets each event once, whichever version has published it."""

from django.conf import settings

from django_domain_events.declarations.events.event_type import event_type_of
from django_domain_events.models import Delivery, Event
from django_domain_events.models.backfill import Backfill, awaits_backfill
from tests.chaos import journal
from tests.chaos.ledger.events import Packed, Placed
from tests.chaos.ledger.models import Order
from tests.chaos.ledger.plans import PLANS
from tests.chaos.versions import Version

_PLANS = [plan for plan in PLANS.values() if "backfill" in plan.options]


def check(evidence):
    orders = evidence.orders
    history = journal.numbers("history") & set(orders)
    live = {n for n, order in orders.items() if order.version == Version.BACKFILLS}
    after_joining = {n for n, order in orders.items() if order.after_joining}

    missed = doubled = disordered = mislabelled = 0
    owed = []
    for plan in _PLANS:
        expected = set(evidence.taken_by(plan))
        if plan.event is Packed:
            # Until the backfill is on record, nothing keeps these from the purge.
            expected &= after_joining | live
        for line in plan.lines:
            effects = evidence.effects[line]
            owed += expected
            missed += len(expected - set(effects))
            doubled += len(effects) - len(set(effects))
            if "ordered_by" in plan.options:
                # What an old process publishes after the deploy may come late.
                in_order = [n for n in effects if n in history or n in live]
                disordered += evidence.effects_out_of_order(plan, in_order)
            if plan.event is Placed:
                runs = [run for tries in evidence.runs[line].values() for run in tries]
                mislabelled += sum(run.n in history for run in runs if not run.replayed)
                mislabelled += sum(run.n in live or run.n in after_joining for run in runs if run.replayed)

    packed = evidence.taken_by(PLANS["backfilled_packed"])
    figures = {
        "deliveries with backfill": len(owed),
        "  from before the deploy": sum(n in history for n in owed),
        "  from old code since": sum(n in after_joining and n not in live for n in owed),
        "  from new code": sum(n in live for n in owed),
    }
    if not settings.ON_SQLITE:
        figures["  from late commits"] = sum(orders[n].is_late for n in owed)
    figures["events purged"] = len(set(packed) - _stored_numbers("chaos.packed"))
    return figures, {
        "backfill missed": missed,
        "backfill doubled": doubled,
        "backfill out of order": disordered,
        "backfill wrongly replayed or live": mislabelled,
    }


def are_on_record():
    return Backfill.objects.values("subscriber").distinct().count() == len(_PLANS)


def have_met_both_versions():
    since = Order.objects.filter(after_joining=True)
    old = since.filter(version=Version.FEATURES, is_late=not settings.ON_SQLITE)
    return old.exists() and since.filter(version=Version.BACKFILLS).exists()


def not_yet_added():
    """The stored events that a subscriber with `backfill` takes, has no delivery of, and has not passed."""
    count = 0
    for plan in _PLANS:
        added = Delivery.objects.filter(subscriber=plan.name).values("event_id")
        events = Event.objects.filter(awaits_backfill(), name=event_type_of(plan.event).name)
        events = events.exclude(id__in=added)
        count += sum(data["n"] % plan.every == 0 for data in events.values_list("data", flat=True))
    return count


def _stored_numbers(name):
    return {data["n"] for data in Event.objects.filter(name=name).values_list("data", flat=True)}
