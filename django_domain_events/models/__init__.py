"""`Event` and `Delivery` are public and read-only. The other tables are private to the app."""

from django_domain_events.models import action as action
from django_domain_events.models import backfill as backfill
from django_domain_events.models import bookkeeping as bookkeeping
from django_domain_events.models import group as group
from django_domain_events.models import partitions as partitions
from django_domain_events.models import schedules as schedules
from django_domain_events.models.delivery import Delivery
from django_domain_events.models.event import Event

__all__ = ["Delivery", "Event"]
