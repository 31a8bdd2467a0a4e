"""Saving or deleting a parcel publishes an event."""

import time

from django.conf import settings

from django_domain_events.contrib.webhooks import expose
from django_domain_events.sources import publish_on_delete, publish_on_save
from tests.chaos.ledger.events import Removed, Sent
from tests.chaos.ledger.models import Parcel


@publish_on_save(Parcel, changed="is_sent", to=True)
def sent(parcel):
    # Long enough for faults to land between the row's write and its event.
    time.sleep(0.005)
    return Sent(n=parcel.n)


@publish_on_delete(Parcel)
def removed(parcel):
    return Removed(n=parcel.n)


if settings.ALL_FEATURES:
    expose(Sent)
