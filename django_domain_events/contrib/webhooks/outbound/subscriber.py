"""The one subscriber behind all webhooks: it finds an event's endpoints, and sends it to each."""

import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple
from uuid import UUID

from asgiref.sync import sync_to_async
from django.core.exceptions import ImproperlyConfigured
from django.db import Error as DatabaseFault
from django.db import router
from django.db.models import QuerySet

from django_domain_events import (
    BackOff,
    DeliveryContext,
    Discard,
    Envelope,
    GiveUp,
    Partition,
    RetryLater,
    RetryPolicy,
)
from django_domain_events.contrib.webhooks.outbound import batching, health
from django_domain_events.contrib.webhooks.outbound.endpoint import DELETED, Endpoint
from django_domain_events.contrib.webhooks.outbound.exposures import (
    SUBSCRIBER,
    Exposure,
    exposure_of,
    exposures,
    read_exposure,
)
from django_domain_events.contrib.webhooks.outbound.messages import body_of, webhook_id
from django_domain_events.contrib.webhooks.outbound.request_log import Request, log
from django_domain_events.contrib.webhooks.transport.results import Result
from django_domain_events.contrib.webhooks.transport.sending import send
from django_domain_events.extending import extend_subscriber, name_matches
from django_domain_events.models import Event

logger = logging.getLogger("django_domain_events")

_PAGE_SIZE = 1000
# Retry-After: 0 must not let an endpoint keep a worker busy.
_SHORTEST_HOLD_SECONDS = 1.0
_WAIT_FOR_DATABASE = "5 seconds"
_STORED_SECRET = b'"$secret":'


class WebhookFailed(Exception):
    """Its text reaches logs and terminals, so it never quotes the endpoint's answer or URL."""


def add_exposure(event: type | str, name: str | None, payload: Callable[[Any], object] | None) -> None:
    try:
        exposure = read_exposure(event, name, payload)
    except ValueError as error:
        raise ImproperlyConfigured(f"expose({getattr(event, '__name__', event)!r}): {error}") from None
    extend_subscriber(
        send_webhook,
        event,
        name=SUBSCRIBER,
        targets=find_endpoints,
        partition=Partition(concurrency=10, breaker=True),
        retry=RetryPolicy("5 seconds", 4, max_delay="4 hours", max_age="3 days", max_timeouts=None),
        # The request's own limit is 15 seconds, and ends first.
        timeout="30 seconds",
        # A project's SUBSCRIBER_DEFAULTS must not let one request hold up or replace another.
        breaker=None,
        concurrency=None,
        ordered_by=None,
        dedupe_by=None,
        atomic=False,
    )
    exposures()[exposure.event] = exposure


def find_endpoints(event: object, envelope: Envelope) -> Iterator[UUID]:
    # A subscriber to a class also gets the events of its subclasses, which may not be exposed.
    if (exposure := exposure_of(envelope.name)) is None:
        return
    after = None
    while True:
        search = _Search(envelope.event_uuid, envelope.tenant, after)
        page = batching.read(_read_candidates, search)[search]
        if page is None:
            raise GiveUp("Webhooks are sent only for events in the same database as the endpoints.")
        yield from (id for id, patterns in page if name_matches(exposure.name, patterns))
        if len(page) < _PAGE_SIZE:
            return
        after = page[-1][0]


async def send_webhook(event: object, context: DeliveryContext) -> None:
    if (exposure := exposure_of(context.name)) is None:
        raise Discard("The event is not exposed.")
    await batching.close_own_connections()
    endpoint = await _recipient(exposure, context)
    result = await send(
        endpoint.url,
        _body(exposure, event, context),
        webhook_id=webhook_id(context.event_uuid, endpoint.id),
        secrets=endpoint._signing_secrets(),
    )
    request = Request._of(endpoint.id, exposure.name, context.event_uuid, result)
    try:
        await batching.awrite(_record, _Record(request, health.change_after(endpoint, result)))
    except DatabaseFault:
        # The request was made. Failing its delivery would only make it again.
        logger.warning("Could not log a webhook request.", exc_info=True)
    if reason := health.reason_to_disable(endpoint, result):
        await sync_to_async(endpoint.disable)(reason)
        raise Discard(endpoint._why_discarded())
    _raise_unless_succeeded(result)


async def _recipient(exposure: Exposure, context: DeliveryContext) -> Endpoint:
    """The endpoint may have changed since it was chosen, and a replay to a target does not ask at all."""
    try:
        id = UUID(context.target)
    except ValueError:
        raise Discard("The target is not the id of an endpoint.") from None
    try:
        endpoint = (await batching.aread(_read_endpoints, id)).get(id)
    except DatabaseFault as error:
        # This is no failure of the endpoint, so it must not open its breaker.
        logger.warning("Could not read a webhook endpoint.", exc_info=True)
        raise RetryLater(_WAIT_FOR_DATABASE) from error
    if endpoint is None:
        raise Discard(DELETED)
    if not endpoint.is_enabled:
        raise Discard(endpoint._why_discarded())
    if endpoint.tenant != context.tenant or not name_matches(exposure.name, endpoint.events):
        raise Discard("The endpoint does not take this event.")
    return endpoint


def _body(exposure: Exposure, event: object, context: DeliveryContext) -> bytes:
    try:
        data = event if exposure.payload and exposure.is_of_class else context.data
        body = body_of(
            exposure.name, context.published_at, exposure.payload(data) if exposure.payload else data
        )
    except Exception as error:
        # A pure function would fail again, and the endpoint is not to blame.
        raise GiveUp(f"The payload of {exposure.name} failed: {error!r}") from error
    # `expose` cannot see a secret in an event that is declared later, or in data that `payload` passes on.
    if _STORED_SECRET in body:
        raise GiveUp(f"The payload of {exposure.name} holds a secret. Leave it out, with payload=.")
    return body


def _raise_unless_succeeded(result: Result) -> None:
    if result.status in (429, 503) and result.retry_after is not None:
        raise BackOff(max(result.retry_after, _SHORTEST_HOLD_SECONDS))
    if not result.succeeded:
        raise WebhookFailed(result.error or f"The endpoint answered {result.status}.")


class _Record(NamedTuple):
    request: Request
    change: health.Change | None


def _record(records: Sequence[_Record]) -> None:
    health.store((record.request.endpoint_id, record.change) for record in records)
    log([record.request for record in records])


class _Search(NamedTuple):
    event_uuid: UUID
    tenant: str | None
    #: The last endpoint of the page before.
    after: UUID | None


def _read_candidates(searches: Sequence[_Search]) -> dict[_Search, list[tuple[UUID, list[str]]] | None]:
    """A page of the enabled endpoints that are older than each event, or None if that is not found."""
    enabled = _endpoints().filter(disabled_at=None).order_by("id").values_list("id", "events")
    events = Event.objects.using(enabled.db).filter(uuid__in={search.event_uuid for search in searches})
    event_ids = dict(events.values_list("uuid", "pk"))

    def page_of(search: _Search) -> list[tuple[UUID, list[str]]]:
        rows = enabled.filter(tenant=search.tenant, after_event_id__lt=event_ids[search.event_uuid])
        return list((rows.filter(id__gt=search.after) if search.after else rows)[:_PAGE_SIZE])

    return {search: page_of(search) if search.event_uuid in event_ids else None for search in searches}


def _read_endpoints(ids: Sequence[UUID]) -> dict[UUID, Endpoint]:
    return _endpoints().in_bulk(set(ids))


def _endpoints() -> QuerySet[Endpoint]:
    """Never from a replica, which may lack an endpoint that was just made."""
    return Endpoint.objects.using(router.db_for_write(Endpoint))
