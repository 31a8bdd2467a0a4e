from django_domain_events import publish_group
from django_domain_events.models import Delivery
from django_domain_events.testing import drain
from tests.support import internals


def backlog(count, tenant=None, **data):
    publish_group("job", [{"n": n, **data} for n in range(count)], tenant=tenant, pace=False)


def run(minutes=None):
    return drain(advance=minutes and minutes * 60, raise_errors=False)


def wait(minutes):
    internals.pass_time(minutes * 60)


def attempts():
    return list(Delivery.objects.order_by("id").values_list("attempts", flat=True))


def statuses():
    return set(Delivery.objects.values_list("status", flat=True))
