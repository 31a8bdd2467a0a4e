"""Each parcel that was saved as sent has one event, and so has each that was deleted. No other has any."""

from tests.chaos.audit.evidence import compare, numbers_and_tenants
from tests.chaos.ledger.events import PARCEL_EVERY
from tests.chaos.ledger.models import Parcel
from tests.chaos.versions import Version


def check(evidence):
    made = {
        (n, order.tenant)
        for n, order in evidence.orders.items()
        if n % PARCEL_EVERY == 0 and order.version >= Version.FEATURES
    }
    removed = made - set(Parcel.objects.values_list("n", "tenant"))
    # A publisher deletes only parcels that it has sent.
    sent = removed | set(Parcel.objects.filter(is_sent=True).values_list("n", "tenant"))
    of_saves = compare(sent, numbers_and_tenants("chaos.sent"))
    of_deletions = compare(removed, numbers_and_tenants("chaos.removed"))
    return {"events from sources": len(sent) + len(removed)}, {
        "source events missing": of_saves[0] + of_deletions[0],
        "source events doubled": of_saves[1] + of_deletions[1],
    }
