"""Does what a person would in the admin: retries failures, and rebuilds a read model after the deploy."""

import time
import traceback

from django.db import Error as DatabaseFault
from django.db import connection

from django_domain_events import DomainEventsError, operations
from django_domain_events.contrib.webhooks.models import Endpoint
from django_domain_events.models import Delivery
from tests.chaos import journal
from tests.chaos.ledger.models import Effect

_SECONDS_BETWEEN_ROUNDS = 2


def main():
    while True:
        try:
            _retry()
            if journal.has_come("deploy") and not journal.has_come("rebuilt"):
                _rebuild()
        except (DatabaseFault, DomainEventsError):
            traceback.print_exc()
            connection.close()
        time.sleep(_SECONDS_BETWEEN_ROUNDS)


def _retry():
    operations.retry(Delivery.objects.filter(subscriber="retried")._with_status("failed"))
    # The webhooks' own retries and breakers would wait for minutes.
    for endpoint in Endpoint.objects.all():
        endpoint.enable()
    operations.retry(Delivery.objects.filter(subscriber="webhooks.send")._with_status("retrying"))


def _rebuild():
    """If a fault interrupts it, the next round starts it again."""
    journal.note("rebuilds", time.monotonic())
    operations.rebuild("rebuilt", reset=Effect.objects.filter(subscriber="rebuilt").delete)
    journal.note_moment("rebuilt")
