"""Each atomic step commits once, after the one before it, and its key stays held in between."""

from collections import defaultdict

from django.conf import settings

from tests.chaos import journal
from tests.chaos.audit.evidence import compare
from tests.chaos.ledger.models import Effect
from tests.chaos.ledger.plans import PLANS


def check(evidence):
    lines = {line: plan for plan in PLANS.values() if plan.steps > 1 for line in plan.lines}
    expected = [
        (line, n, step)
        for line, plan in lines.items()
        for n in evidence.taken_by(plan)
        for step in range(plan.steps)
    ]
    effects = Effect.objects.filter(subscriber__in=lines).order_by("id")
    committed = list(effects.values_list("subscriber", "n", "step"))
    missing, extra = compare(expected, committed)

    by_delivery = defaultdict(list)
    for line, n, step in committed:
        by_delivery[line, n].append(step)
    disordered = sum(steps != sorted(steps) for steps in by_delivery.values())
    for line, plan in lines.items():
        if "ordered_by" in plan.options:
            disordered += evidence.effects_out_of_order(plan, evidence.effects[line])

    figures = {"atomic steps": len(expected)}
    if not settings.ON_SQLITE:
        figures["  steps without a lease"] = len(journal.numbers("steps without a lease"))
    return figures, {"steps missing": missing, "steps doubled": extra, "steps out of order": disordered}
