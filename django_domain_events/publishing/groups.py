"""A publish with `then`: it marks its events as members, and opens their group in the same transaction."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any
from uuid import UUID

from django.db import Error as DatabaseFault

from django_domain_events import scope
from django_domain_events.backends.rows import NewEvent
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.outgoing import OutgoingEvent
from django_domain_events.declarations.routes import Route
from django_domain_events.exceptions import InvalidEvent
from django_domain_events.models import Event
from django_domain_events.models.group import OpenGroup
from django_domain_events.publishing import migrating
from django_domain_events.publishing.commit import on_group_closed
from django_domain_events.publishing.prepare import prepare_given
from django_domain_events.publishing.publication import Publication
from django_domain_events.queue.groups.closing import close, store_counts
from django_domain_events.queue.plan import route_by_key, take_key
from django_domain_events.queue.policy import policy_for


class PublicationWithThen(Publication):
    def __init__(self, using: str | None, then: object, despite_failures: object, **options: Any) -> None:
        """Raises InvalidEvent."""
        self._then = _prepare_then(then)
        if not isinstance(despite_failures, bool):
            raise InvalidEvent(f"despite_failures must be True or False, not {despite_failures!r}.")
        self._despite_failures = despite_failures
        super().__init__(using, **options)
        self._is_outdated = not scope.suppressed.get() and migrating.tables_are_outdated(self._db)
        if self._is_outdated:
            migrating.require_groups(self._db)
            self._first_format = False

    def publish_many(self, group: Sequence[OutgoingEvent], *, pace: bool) -> list[Event]:
        if group:
            return super().publish_many(group, pace=pace)
        # There is nothing to wait for, so this is a publish of the `then` event, at once.
        self._after = None
        new = self._plan_then()
        with self._db.writing():
            [event] = super()._store([self._then], [new])
            if event.created:
                store_counts(self._db, event.id, Counter())
        return []

    def plan(
        self, group: Sequence[OutgoingEvent], *, pace: bool, uuids: Iterator[UUID] | None = None
    ) -> list[NewEvent]:
        # Suppressed, so that this checks the event against the options, and asks no subscriber yet.
        with scope.suppress_events():
            self._new_then = self._plan_then()
        planned = super().plan(group, pace=pace, uuids=uuids)
        for new in planned:
            new.then_uuid = self._new_then.uuid
        return planned

    def _plan_then(self) -> NewEvent:
        [new] = super().plan([self._then], pace=False)
        # `subject=` is for the members. The `then` event takes it only if it has none of its own.
        new.subject = self._then.subject or new.subject
        return new

    def _store(self, group: Sequence[OutgoingEvent], planned: list[NewEvent]) -> list[Event]:
        if scope.suppressed.get():
            return super()._store(group, planned)
        keys = {route.subscriber.name: self._key(route) for route in get_registry().routes(self._then.name)}
        with self._db.writing():
            # Empty for a duplicate.
            if members := super()._store(group, planned):
                opened = self._open(members, keys)
                # Closing needs today's tables. Without those, a manager does it later.
                is_done = not (self._is_outdated or any(new.deliveries for new in planned))
                if is_done and (event := close(self._db, opened, Counter())):
                    on_group_closed(self._db, event)
        return members

    def _key(self, route: Route) -> tuple[int | None, str] | None:
        """Closing calls no key function. But a delivery without its key would be overtaken by later ones."""
        policy, new = policy_for(route.subscriber), self._new_then
        if not policy.keeps_order:
            return None
        try:
            text = take_key(policy, self._then.instance if route.as_instance else self._then.data, new, "")
        except DatabaseFault:
            raise
        except Exception:
            # The subscriber's worker calls the function again, and stores its error.
            return None
        key = route_by_key(policy, new.tenant, text=text).key
        return None if key is None else (policy.key_source, key.hex)

    def _open(self, members: list[Event], subscribers: dict[str, Any]) -> OpenGroup:
        new = self._new_then
        for member in members:
            member.then_uuid = new.uuid
        return OpenGroup.objects.using(self._db.alias).create(
            uuid=new.uuid,
            name=new.name,
            version=new.version,
            data=self._then.data,
            subject=new.subject,
            tenant=new.tenant,
            retention=new.retention,
            subscribers=subscribers,
            despite_failures=self._despite_failures,
            opened_at=members[0].published_at,
            first_event_id=min(member.id for member in members),
            last_event_id=max(member.id for member in members),
        )


def _prepare_then(then: object) -> OutgoingEvent:
    if then is None:
        raise InvalidEvent("despite_failures= says when the then= event is published, so give then= too.")
    try:
        return prepare_given(then)
    except InvalidEvent as error:
        raise InvalidEvent(f"then= takes an event, or a pair of name and data. {error}") from None
