"""The latest requests to each endpoint."""

from collections import Counter
from collections.abc import Sequence
from datetime import timedelta
from typing import Any, Self
from uuid import UUID

from django.db import connections, models, router, transaction
from django.dispatch import receiver
from django.utils import timezone
from django.utils.translation import gettext_lazy as _

from django_domain_events.contrib.webhooks.transport.results import Result
from django_domain_events.models import Event
from django_domain_events.signals import events_removed

KEPT = 100
_TRIM_EVERY, _MOST_COUNTED = 50, 10_000
# The requests that this process has logged, by endpoint. If threads race, a trim only comes a little later.
_logged: Counter[UUID] = Counter()


class Request(models.Model):
    """One request to an endpoint, and what came of it."""

    # Without a constraint, deleting an endpoint cannot fail the write that logs other endpoints' requests.
    endpoint = models.ForeignKey(
        "domain_events_webhooks.Endpoint",
        models.CASCADE,
        related_name="requests",
        db_index=False,
        db_constraint=False,
        verbose_name=_("endpoint"),
    )
    sent_at = models.DateTimeField(_("time"))
    event_name = models.CharField(_("event"), max_length=255)
    event_uuid = models.UUIDField(_("event id"))
    status = models.SmallIntegerField(_("status"), null=True)
    duration = models.DurationField(_("duration"))
    # A stranger's text: never mark it as safe HTML.
    answer = models.TextField(_("answer"))
    error = models.TextField(_("error"))

    class Meta:
        verbose_name = _("request")
        verbose_name_plural = _("requests")
        ordering = ["-id"]
        default_permissions = ()
        indexes = [
            models.Index(fields=["endpoint", "id"], name="domain_events_request_latest"),
            models.Index(fields=["event_uuid"], name="domain_events_request_event"),
        ]

    def __str__(self) -> str:
        return f"{self.event_name}: {self.status or self.error}"

    @property
    def succeeded(self) -> bool:
        return self.status is not None and 200 <= self.status < 300

    @classmethod
    def _of(cls, endpoint_id: UUID, event_name: str, event_uuid: UUID, result: Result) -> Self:
        duration = timedelta(seconds=result.duration)
        return cls(
            endpoint_id=endpoint_id,
            sent_at=timezone.now() - duration,
            event_name=event_name,
            event_uuid=event_uuid,
            status=result.status,
            duration=duration,
            answer=result.answer,
            error=result.error,
        )


def log(requests: Sequence[Request]) -> None:
    """Store these requests, apart from those whose event was erased while they ran."""
    alias = router.db_for_write(Request)
    rows = Request.objects.using(alias)
    with transaction.atomic(alias):
        erased = _lock_events(alias, {request.event_uuid for request in requests})
        rows.bulk_create([request for request in requests if request.event_uuid not in erased])
    if due := _due_for_trimming(requests):
        _trim(rows.filter(endpoint_id__in=due))


def _lock_events(alias: str, uuids: set[UUID]) -> set[UUID]:
    """Returns the erased ones. A later erase waits for this transaction, and so finds what it has stored."""
    # The weaker lock lets an expansion go on adding deliveries to the event.
    no_key = connections[alias].features.has_select_for_no_key_update
    events = Event.objects.using(alias).filter(uuid__in=uuids).select_for_update(no_key=no_key)
    return {uuid for uuid, erased_at in events.order_by("pk").values_list("uuid", "erased_at") if erased_at}


def _due_for_trimming(requests: Sequence[Request]) -> set[UUID]:
    """A process trims at its first request too, since it may not live to make many."""
    if len(_logged) > _MOST_COUNTED:
        _logged.clear()
    due = set()
    for endpoint_id in (request.endpoint_id for request in requests):
        if _logged[endpoint_id] % _TRIM_EVERY == 0:
            due.add(endpoint_id)
        _logged[endpoint_id] += 1
    return due


def _trim(rows: models.QuerySet[Request]) -> None:
    counts = rows.order_by().values_list("endpoint_id").annotate(count=models.Count("id"))
    for endpoint_id, _count in counts.filter(count__gt=KEPT):
        own = rows.filter(endpoint_id=endpoint_id)
        for newest_surplus in own.values_list("id", flat=True)[KEPT : KEPT + 1]:
            own.filter(id__lte=newest_surplus).delete()


@receiver(events_removed)
def _forget_requests(event_uuids: Sequence[UUID], using: str, **kwargs: Any) -> None:
    if using == router.db_for_write(Request):
        Request.objects.using(using).filter(event_uuid__in=event_uuids).delete()
