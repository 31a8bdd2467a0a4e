"""A customer's URL, and what a person can do with it."""

from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any, Self
from uuid import uuid4

from asgiref.sync import async_to_sync
from django.db import models, router, transaction
from django.db.models.signals import post_delete
from django.dispatch import receiver
from django.utils import timezone
from django.utils.translation import gettext_lazy as _
from django.views.decorators.debug import sensitive_variables

from django_domain_events import DomainEventsError, operations, publish
from django_domain_events.contrib.webhooks.events import EndpointDisabled, EndpointPinged
from django_domain_events.contrib.webhooks.outbound.exposures import SUBSCRIBER, stored_names
from django_domain_events.contrib.webhooks.outbound.fields import NewestEventField, PatternsField
from django_domain_events.contrib.webhooks.outbound.messages import body_of, webhook_id
from django_domain_events.contrib.webhooks.outbound.request_log import Request, log
from django_domain_events.contrib.webhooks.signing import new_secret
from django_domain_events.contrib.webhooks.transport.sending import send
from django_domain_events.contrib.webhooks.validators import validate_webhook_url
from django_domain_events.extending import TenantField, to_timedelta
from django_domain_events.models import Delivery, Event

DELETED = "The endpoint was deleted."
_PING = "webhooks.ping"


class Endpoint(models.Model):
    """A URL that gets the exposed events of one tenant that match its `events`."""

    id = models.UUIDField(_("id"), primary_key=True, default=uuid4, editable=False)
    url = models.CharField(_("URL"), max_length=2048, validators=[validate_webhook_url])
    events = PatternsField(_("events"))
    tenant = TenantField(_("tenant"))
    secret = models.CharField(_("secret"), max_length=255, default=new_secret, editable=False)
    created_at = models.DateTimeField(_("created"), auto_now_add=True)
    failing_since = models.DateTimeField(_("failing since"), null=True, editable=False)
    disabled_at = models.DateTimeField(_("disabled"), null=True, editable=False)
    disabled_reason = models.TextField(_("reason"), default="", editable=False)

    # The fields below are private to the app.

    previous_secret = models.CharField(max_length=255, default="", editable=False)
    previous_secret_until = models.DateTimeField(null=True, editable=False)
    # At most an hour behind, so that not every failure costs a write.
    last_failed_at = models.DateTimeField(null=True, editable=False)
    # A fixture leaves this out, since another database numbers its events differently.
    after_event_id = NewestEventField(default=0, editable=False, serialize=False)

    class Meta:
        verbose_name = _("endpoint")
        verbose_name_plural = _("endpoints")
        permissions = [("view_endpoint_secret", "Can view and rotate endpoint's secret")]
        indexes = [models.Index(fields=["tenant", "id"], name="domain_events_endpoint_tenant")]

    def __str__(self) -> str:
        # This reaches logs and the admin's history, and a URL's path or query may hold a token.
        host = self.url.partition("://")[2].replace("?", "/").replace("#", "/").partition("/")[0]
        return f"{host.rpartition('@')[2]} ({str(self.id)[:8]})"

    @property
    def is_enabled(self) -> bool:
        return self.disabled_at is None

    @sensitive_variables()
    def rotate_secret(self, overlap: str | float | timedelta = "1 day") -> str:
        """Return a new secret. The present one signs beside it for `overlap`, and an older one stops now."""
        until = timezone.now() + to_timedelta(overlap, "overlap")
        with transaction.atomic(self._row().db):
            present = self._row().select_for_update().values_list("secret", flat=True).get()
            self._change(secret=new_secret(), previous_secret=present, previous_secret_until=until)
        return self.secret

    def disable(self, reason: str = "It was disabled by hand.") -> None:
        """Send nothing more, discard what waits, and publish `webhooks.endpoint_disabled`."""
        with transaction.atomic(self._row().db):
            was_enabled = (
                self._row()
                .filter(disabled_at=None)
                .update(disabled_at=timezone.now(), disabled_reason=reason)
            )
            if was_enabled:
                self._publish(EndpointDisabled(endpoint_id=self.id, reason=reason))
        self.refresh_from_db(self._row().db, ["disabled_at", "disabled_reason"])
        self._discard_waiting(self._why_discarded())

    def enable(self) -> None:
        """Send new events again, and at once if a breaker or a Retry-After holds the endpoint."""
        self._change(disabled_at=None, disabled_reason="", failing_since=None, last_failed_at=None)
        self._resume()

    def resend(self, since: datetime | str | float | timedelta) -> int:
        """Send the kept events again that were published since a moment, or within a duration.

        Returns how many. Those that still wait are left as they are, and so are those that were cancelled
        before their endpoints were chosen. Raises DomainEventsError if the endpoint is disabled.
        """
        start = since if isinstance(since, datetime) else timezone.now() - to_timedelta(since, "since")
        stored = self._row().get()
        if not stored.is_enabled:
            raise DomainEventsError("The endpoint is disabled. Enable it before you resend.")
        if not (names := stored_names(stored.events)):
            return 0
        events = Event.objects.filter(
            tenant=stored.tenant, name__in=names, pk__gt=stored.after_event_id, published_at__gte=start
        )
        cancelled = Delivery.objects.filter(
            event=models.OuterRef("pk"), subscriber=SUBSCRIBER, target="", status=Delivery.Status.DISCARDED
        )
        return operations.replay(
            events.exclude(models.Exists(cancelled)), SUBSCRIBER, again=True, target=self.id
        )

    def ping(self) -> Request:
        """Send one test request now, even if the endpoint is disabled, and return it. It is not retried."""
        event = self._publish(EndpointPinged(endpoint_id=self.id))
        body = body_of(_PING, timezone.now(), {"endpoint_id": self.id})
        result = async_to_sync(send)(
            self.url, body, webhook_id=webhook_id(event.uuid, self.id), secrets=self._signing_secrets()
        )
        log([request := Request._of(self.id, _PING, event.uuid, result)])
        return request

    def _signing_secrets(self) -> list[str]:
        overlaps = self.previous_secret_until is not None and timezone.now() < self.previous_secret_until
        return [self.secret, self.previous_secret] if overlaps else [self.secret]

    def _why_discarded(self) -> str:
        return f"The endpoint is disabled. {self.disabled_reason}"

    def _discard_waiting(self, reason: str) -> None:
        operations.discard(Delivery.objects.filter(subscriber=SUBSCRIBER, target=str(self.id)), reason)
        # With nothing left to probe with, its breaker would stay open for ever.
        self._resume()

    def _resume(self) -> None:
        # The subscriber is unknown while nothing is exposed.
        with suppress(DomainEventsError):
            operations.resume(SUBSCRIBER, partition=str(self.id), tenant=self.tenant)

    def _publish(self, event: EndpointDisabled | EndpointPinged) -> Event:
        return publish(event, subject=self, tenant=self.tenant)

    def _row(self) -> models.QuerySet[Self]:
        return type(self)._base_manager.using(router.db_for_write(Endpoint)).filter(id=self.id)

    @sensitive_variables()
    def _change(self, **values: Any) -> None:
        """Unlike save(), this cannot undo what a worker has changed since this instance was read."""
        self._row().update(**values)
        vars(self).update(values)


@receiver(post_delete, sender=Endpoint)
def _discard_for_deleted(instance: Endpoint, **kwargs: Any) -> None:
    instance._discard_waiting(DELETED)
