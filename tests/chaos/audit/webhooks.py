"""Each exposed event goes out to its tenant's endpoint, and comes back in once, however often it is sent."""

from django_domain_events.models import Event
from tests.chaos import journal
from tests.chaos.audit.evidence import compare, numbers_and_tenants


def check(evidence):
    expected = numbers_and_tenants("chaos.sent")
    received = Event.objects.filter(name="inbound.chaos.sent").values_list("data", "tenant")
    missing, extra = compare(expected, [(body["data"]["n"], tenant) for body, tenant in received])
    ids = [id for [id] in journal.read("webhooks")]
    figures = {"webhooks out and in": len(expected), "  repeated requests": len(ids) - len(set(ids))}
    return figures, {"webhooks missing": missing, "webhooks doubled": extra}
