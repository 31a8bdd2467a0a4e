from datetime import timedelta

from django.db.models import F

from django_domain_events.models import Delivery, Event
from django_domain_events.models.partitions import PartitionWakeup


def backdate(**span):
    """Move every stored time back, as if that much time had passed."""
    step = timedelta(**span)
    for model, fields in (
        (Delivery, ("due_at", "ready_at", "first_due_at", "retrying_since", "finished_at")),
        (Event, ("published_at", "available_at")),
        (PartitionWakeup, ("ready_at",)),
    ):
        model.objects.update(**{field: F(field) - step for field in fields})
