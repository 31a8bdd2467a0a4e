"""`publish` and its relatives. Importing this needs no loaded apps."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from functools import cache
from typing import TYPE_CHECKING, Any, TypedDict, Unpack
from uuid import UUID

from asgiref.sync import sync_to_async
from django.apps import apps
from django.core.exceptions import ImproperlyConfigured
from django.db.models import Model

from django_domain_events.declarations.api.events import EventInstance
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.events.event_type import MISSING
from django_domain_events.declarations.outgoing import OutgoingEvent, prepare_external
from django_domain_events.durations import Duration
from django_domain_events.exceptions import InvalidEvent
from django_domain_events.publishing.prepare import prepare, prepare_given
from django_domain_events.tenancy import CURRENT, Current, Tenant, given_or_current

if TYPE_CHECKING:
    from django_domain_events.models import Event
    from django_domain_events.publishing.publication import Publication

_NO_DATA: Any = MISSING


class _Options(TypedDict, total=False):
    after: Duration | datetime | None
    subject: str | Model | None
    metadata: Mapping[str, Any] | None
    tenant: "Tenant | Current"
    correlation_id: str | int | UUID | None
    then: EventInstance | tuple[str, Any] | None
    despite_failures: bool
    using: str | None


def publish(
    event: EventInstance | str,
    data: Any = _NO_DATA,
    *,
    after: Duration | datetime | None = None,
    subject: str | Model | None = None,
    metadata: Mapping[str, Any] | None = None,
    tenant: "Tenant | Current" = CURRENT,
    correlation_id: str | int | UUID | None = None,
    idempotency_key: str | int | UUID | None = None,
    then: EventInstance | tuple[str, Any] | None = None,
    despite_failures: bool = False,
    using: str | None = None,
) -> "Event":
    """Store an event and one delivery for each subscriber, in the caller's transaction.

    Give an event instance, or a name and its JSON data. Returns the Event row; its `created` is false
    when `idempotency_key` matched an earlier event, which is then the one returned. `tenant` defaults to the
    current tenant, and None means no tenant. `then` is as for `publish_group`.

    Raises InvalidEvent, InvalidDuration or EventChainTooDeep, before anything is written.
    """
    outgoing = prepare(event, data)
    publication = _publication(
        using,
        then,
        despite_failures,
        after=after,
        subject=subject,
        metadata=metadata,
        tenant=given_or_current(tenant),
        correlation_id=correlation_id,
    )
    return publication.publish_one(outgoing, idempotency_key)


def publish_group(
    events: Iterable[EventInstance] | str,
    data: Iterable[Any] = _NO_DATA,
    *,
    after: Duration | datetime | None = None,
    subject: str | Model | None = None,
    metadata: Mapping[str, Any] | None = None,
    tenant: "Tenant | Current" = CURRENT,
    correlation_id: str | int | UUID | None = None,
    pace: bool = True,
    then: EventInstance | tuple[str, Any] | None = None,
    despite_failures: bool = False,
    using: str | None = None,
) -> "list[Event]":
    """Store many events of one class, or of one name, all or none. Returns their rows in order.

    With `pace`, a subscriber's first 100 groups are due at once and each further 100 ten seconds later.

    `then` is an event, or a pair of name and data. It is published once, when all the deliveries of these
    events have succeeded or been discarded. With `despite_failures`, failed ones do not hold it either.

    Raises what `publish` raises.
    """
    group = _prepare_group(events, data)
    publication = _publication(
        using,
        then,
        despite_failures,
        after=after,
        subject=subject,
        metadata=metadata,
        tenant=given_or_current(tenant),
        correlation_id=correlation_id,
    )
    return publication.publish_many(group, pace=pace)


async def apublish(
    event: EventInstance | str,
    data: Any = _NO_DATA,
    *,
    idempotency_key: str | int | UUID | None = None,
    **options: Unpack[_Options],
) -> "Event":
    """`publish`, for async code."""
    return await sync_to_async(publish)(event, data, idempotency_key=idempotency_key, **options)


async def apublish_group(
    events: Iterable[EventInstance] | str,
    data: Iterable[Any] = _NO_DATA,
    *,
    pace: bool = True,
    **options: Unpack[_Options],
) -> "list[Event]":
    """`publish_group`, for async code."""
    return await sync_to_async(publish_group)(events, data, pace=pace, **options)


def publish_value(value: object, tenant: str | None) -> "Event":
    """`publish` for an event that is given as one value: an instance, or a pair of name and data."""
    return _publication_class()(None, tenant=tenant).publish_one(prepare_given(value))


def publish_external(
    name: str, data: Any, *, key: str | int, tenant: str | None, max_bytes: int, least_retention: float
) -> "Event":
    """`publish` for an event that another system made, and may send again under the same `key`.

    STRICT_NAMES does not apply, and `max_bytes` stands in for MAX_EVENT_BYTES. The event is kept for
    `least_retention` seconds, even where its retention is shorter. Raises InvalidEvent and TooLarge.
    """
    outgoing = prepare_external(get_registry(), name, data, max_bytes)
    publication = _publication_class()(None, tenant=tenant, least_retention=least_retention)
    return publication.publish_one(outgoing, key)


def _prepare_group(events: Iterable[EventInstance] | str, data: Iterable[Any]) -> list[OutgoingEvent]:
    name = events if isinstance(events, str) else None
    items = data if name is not None else events
    one_value = isinstance(items, str | bytes | Mapping) or not isinstance(items, Iterable)
    if one_value or (name is None and data is not _NO_DATA):
        raise InvalidEvent(
            "publish_group takes a list of events, or a name and a list of data. Use publish for one event."
        )
    group: list[OutgoingEvent] = []
    for index, item in enumerate(items):
        try:
            if name is None and isinstance(item, str):
                raise InvalidEvent("A name needs its data: call publish_group(name, list_of_data).")
            group.append(prepare(item) if name is None else prepare(name, item))
        except InvalidEvent as error:
            raise InvalidEvent(f"Item {index} of the group: {error}") from None
        if group[-1].name != group[0].name:
            raise InvalidEvent(
                f"A group holds one kind of event, but item {index} is {group[-1].name!r} and the first is "
                f"{group[0].name!r}. Call publish_group once for each."
            )
    return group


def _publication(using: str | None, then: object, despite_failures: bool, **options: Any) -> "Publication":
    plain = _publication_class()
    if then is None and not despite_failures:
        return plain(using, **options)
    from django_domain_events.publishing.groups import PublicationWithThen

    return PublicationWithThen(using, then, despite_failures, **options)


@cache
def _publication_class() -> "type[Publication]":
    if not apps.is_installed("django_domain_events"):
        raise ImproperlyConfigured(
            'Add "django_domain_events" to INSTALLED_APPS, and run `manage.py migrate`.'
        )
    # Imported here, because it imports the models, and a settings module may import this package.
    from django_domain_events.publishing.publication import Publication

    return Publication
