"""Each delivery that gives up has one failure event, in its tenant and with its event as the cause."""

from django_domain_events.models import Event
from tests.chaos import journal
from tests.chaos.audit.evidence import compare
from tests.chaos.ledger.plans import PLANS


def check(evidence):
    placed = Event.objects.filter(name="chaos.placed").values_list("data", "uuid")
    uuids = {data["n"]: uuid for data, uuid in placed}
    expected = [
        (line, n, evidence.tenants[n], uuids.get(n))
        for plan in PLANS.values()
        for n in filter(plan.gives_up_on, evidence.taken_by(plan))
        for line in plan.lines
    ]
    published = Event.objects.filter(name="chaos.declined")
    missing, extra = compare(
        expected, [(one.data["line"], one.data["n"], one.tenant, one.causation_id) for one in published]
    )
    figures = {
        "failure events": len(expected),
        "  failures without a lease": len(journal.numbers("failures without a lease")),
    }
    return figures, {"failure events missing": missing, "failure events doubled": extra}
