"""Each `then` is published once, in its group's tenant, and only when its members are done."""

import math
from collections import defaultdict

from django.db.models import Max

from django_domain_events.models import Delivery, Event
from django_domain_events.models.group import OpenGroup
from tests.chaos.audit.evidence import compare
from tests.chaos.ledger.events import Placed, key_of
from tests.chaos.ledger.plans import PLANS

# A backfill or a rebuild may add its delivery after the group has closed.
_AWAITED = [plan for plan in PLANS.values() if plan.event is Placed and not plan.gets_history]


def check(evidence):
    expected = [(order.n, order.tenant) for order in evidence.orders.values() if order.group == order.n]
    published = list(Event.objects.filter(name="chaos.settled"))
    missing, extra = compare(expected, [(event.data["n"], event.tenant) for event in published])
    early = _early_by_the_rows(published) | _early_by_the_journal(evidence)
    return {"groups with then": len(expected)}, {
        "then events missing": missing,
        "then events doubled": extra,
        "then events early": len(early),
    }


def still_open():
    return OpenGroup.objects.count()


def _early_by_the_rows(published):
    awaited = Delivery.objects.filter(subscriber__in=[plan.name for plan in _AWAITED])
    ended = dict(awaited.values_list("event__then_uuid").annotate(Max("finished_at")))
    return {one.data["n"] for one in published if (at := ended.get(one.uuid)) and at > one.published_at}


def _early_by_the_journal(evidence):
    """Less exact, since it goes by the start of the `then` event's handler, but it trusts no row."""
    started = {n: min(run.started for run in tries) for n, tries in evidence.runs["settled"].items() if tries}
    return {
        group
        for plan in _AWAITED
        for line in plan.lines
        for n, ended in _ends(evidence, plan, line)
        if (group := evidence.orders[n].group) in started and ended > started[group]
    }


def _ends(evidence, plan, line):
    """The soonest that each delivery can have been done. A duplicate is done with a later one of its key."""
    of_key = defaultdict(lambda: math.inf)
    for n in reversed(evidence.taken_by(plan)):
        tries = evidence.runs[line].get(n, [])
        ends = sorted(run.ended for run in tries if run.ended and (run.ok or plan.gives_up_on(n)))
        ended = ends[plan.steps - 1] if len(ends) >= plan.steps else math.inf
        if "dedupe_by" in plan.options:
            key = evidence.tenants[n], key_of(n)
            ended = of_key[key] = min(ended, of_key[key])
        yield n, ended
