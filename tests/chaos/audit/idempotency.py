"""Each idempotency key that a publisher has used is stored once, whoever else has used it."""

from django_domain_events.models import Event
from tests.chaos import journal


def check(evidence):
    noted = list(journal.read("counted"))
    stored = [data["n"] for data in Event.objects.filter(name="chaos.counted").values_list("data", flat=True)]
    figures = {"repeated idempotency keys": sum(not was_created for _, was_created in noted)}
    return figures, {
        "keyed events missing": len({key for key, _ in noted} - set(stored)),
        "keyed events doubled": len(stored) - len(set(stored)),
    }
