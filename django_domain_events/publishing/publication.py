"""One call of `publish` or `publish_group`: checks its options, plans the rows, and writes them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from datetime import datetime, timedelta
from typing import Any
from uuid import UUID

import msgspec
from django.db.models import Model

from django_domain_events import clocks, propagation, scope
from django_domain_events.backends import database
from django_domain_events.backends.rows import Inserted, NewEvent, hash_in_tenant, hash_key
from django_domain_events.conf import get_settings
from django_domain_events.declarations.events.subjects import subject_text
from django_domain_events.declarations.names import is_reserved
from django_domain_events.declarations.outgoing import OutgoingEvent, check_size, prepare_metadata
from django_domain_events.durations import Duration, parse_after
from django_domain_events.exceptions import EventChainTooDeep, InvalidEvent
from django_domain_events.models import Event
from django_domain_events.models.event import KEEP_FOR_EVER
from django_domain_events.publishing import migrating
from django_domain_events.publishing.commit import Committed, on_commit
from django_domain_events.publishing.correlation import read_correlation_id
from django_domain_events.publishing.hooks import around_publish
from django_domain_events.publishing.uuids import time_ordered_uuids
from django_domain_events.queue import erasure, transitions
from django_domain_events.queue.plan import GroupPlanner
from django_domain_events.queue.unrouted import Unrouted, record_unrouted
from django_domain_events.timezones import as_configured

# The most that one statement inserts. The bytes leave room for escaping within MySQL's 16 MiB packet.
_CHUNK_EVENTS, _CHUNK_BYTES = 1000, 2 * 1024 * 1024


class Publication:
    def __init__(
        self,
        using: str | None,
        *,
        after: Duration | datetime | None = None,
        subject: str | Model | None = None,
        metadata: Mapping[str, Any] | None = None,
        tenant: str | None = None,
        correlation_id: str | int | UUID | None = None,
        scheduled_for: datetime | None = None,
        least_retention: float = 0,
    ) -> None:
        handling = scope.handling.get()
        # By default a handler publishes to its delivery's database, where the events can commit together with
        # the acknowledgement.
        self._db = database(handling.database_alias if handling and using is None else using)
        self._after = None if after is None else parse_after(after)
        self._subject, self._own_metadata, self._scheduled_for = subject, metadata, scheduled_for
        self._tenant, self._least_retention = tenant, least_retention
        self._cause = handling.cause() if handling else None
        self._correlation_id = self._cause.correlation_id if self._cause else None
        if correlation_id is not None:
            self._correlation_id = read_correlation_id(correlation_id, self._db)
        self._unrouted: list[Unrouted] = []
        self._first_format = not scope.suppressed.get() and migrating.needs_first_format(self._db, tenant)

    def publish_one(self, outgoing: OutgoingEvent, idempotency_key: str | int | UUID | None = None) -> Event:
        if idempotency_key is None:
            return self.publish_many([outgoing], pace=False)[0]
        return around_publish([outgoing], lambda: [self._publish_once(outgoing, idempotency_key)])[0]

    def _publish_once(self, outgoing: OutgoingEvent, idempotency_key: str | int | UUID) -> Event:
        own, *former = self._idempotency_hashes(outgoing, idempotency_key)
        [new] = self.plan([outgoing], pace=False)
        new.idempotency_hash = own
        if former and not scope.suppressed.get():
            # A locking read would lock the missing key's gap, and make MySQL's publishers deadlock.
            with self._db.read_committed():
                earlier = self._db.events_with_keys(former).first()
            if earlier:
                return self._duplicate(earlier)
        while True:
            if stored := self._store([outgoing], [new]):
                return stored[0]
            # The insert met a duplicate. A purge may remove that before this read, and then the loop inserts
            # again.
            if earlier := self._db.find_duplicate([own]):
                return self._duplicate(earlier)

    def _duplicate(self, earlier: Event) -> Event:
        # The tenant was not read, and async code could not load it. An equal key means an equal tenant.
        earlier.tenant = self._tenant
        return earlier

    def publish_many(self, group: Sequence[OutgoingEvent], *, pace: bool) -> list[Event]:
        return around_publish(group, lambda: self._store(group, self.plan(group, pace=pace))) if group else []

    def plan(
        self, group: Sequence[OutgoingEvent], *, pace: bool, uuids: Iterator[UUID] | None = None
    ) -> list[NewEvent]:
        """Check the group against the options, and decide its rows. Writes nothing."""
        name, declared, cause = group[0].name, group[0].event_type, self._cause
        # A schedule has no publisher whose context could travel.
        captured = propagation.capture(name) if self._scheduled_for is None else {}
        self._metadata, metadata_json = self._merged_metadata(name, captured)
        context_key = _context_key(self._tenant, captured, self._metadata)
        subject = None if self._subject is None else subject_text(self._subject, name)
        for outgoing in group:
            check_size(name, outgoing.json if outgoing.counts_data else b"", metadata_json)
        depth = self._chain_depth(name)
        moment = self._after if isinstance(self._after, datetime) else None
        wait = 0.0 if isinstance(self._after, datetime | None) else self._after
        self._planner = GroupPlanner(name, moment or clocks.now() + timedelta(seconds=wait), pace=pace)
        retention = self._stored_retention(declared.retention if declared else None)
        uuids = uuids or time_ordered_uuids(min(len(group), _CHUNK_EVENTS))
        planned = [
            NewEvent(
                uuid=(uuid := next(uuids)),
                name=name,
                version=outgoing.version,
                data=msgspec.Raw(outgoing.json),
                metadata=msgspec.Raw(metadata_json),
                correlation_id=self._correlation_id or uuid,
                causation_id=cause.uuid if cause else None,
                published_by=cause.subscriber if cause else None,
                chain_depth=depth,
                subject=subject or outgoing.subject,
                tenant=self._tenant,
                context_key=context_key,
                retention=retention,
                scheduled_for=self._scheduled_for,
                wait=wait,
                not_before=moment,
                deliveries=[],
            )
            for outgoing in group
        ]
        if not scope.suppressed.get():
            for new, outgoing in zip(planned, group, strict=True):
                new.deliveries = self._planner.plan(new, outgoing)
        return planned

    def plan_for_batch(self, outgoing: OutgoingEvent, uuids: Iterator[UUID] | None) -> NewEvent:
        """Plan an event that `store_batch` will write. The hooks surround only this, for each event alone."""
        planned: list[NewEvent] = []

        def plan() -> list[Event]:
            planned[:] = self.plan([outgoing], pace=False, uuids=uuids)
            if not get_settings().handler_middleware:
                # Only a hook would read the row, and making one takes a tenth of a tick's time.
                return []
            event = self._row(outgoing, planned[0], None)
            event.created = True
            return [event]

        around_publish([outgoing], plan)
        return planned[0]

    def finish_in_batch(
        self, outgoing: OutgoingEvent, new: NewEvent, inserted: Inserted, unrouted: list[Unrouted]
    ) -> Event:
        """Follows the insert, in its transaction. Adds to `unrouted` what must be reported after that."""
        if self._planner.errors:
            self._record_errors([new], [inserted])
            unrouted += self._unrouted
        return self._row(outgoing, new, inserted)

    def _stored_retention(self, own: float | None) -> int | None:
        """None follows the setting."""
        usual = get_settings().retention if own is None else own
        if usual is not None and usual < self._least_retention:
            own = self._least_retention
        if own is None:
            return None
        return KEEP_FOR_EVER if own == math.inf else math.ceil(own)

    def _store(self, group: Sequence[OutgoingEvent], planned: list[NewEvent]) -> list[Event]:
        if scope.suppressed.get():
            return [self._row(outgoing, new, None) for outgoing, new in zip(group, planned, strict=True)]
        if self._first_format:
            migrating.reduce_to_first_format(planned)
        inserted: list[Inserted] = []
        source = self._cause if self._cause and self._cause.metadata else None
        one_step = len(planned) == 1 and not self._planner.errors and not source
        with nullcontext() if one_step else self._db.writing():
            for chunk in insert_chunks(planned):
                inserted += transitions.insert_events(self._db, chunk, first_format=self._first_format)
            if not inserted:
                return []
            if self._planner.errors:
                self._record_errors(planned, inserted)
            if source:
                ids = [row.id for row in inserted]
                erasure.drop_erased_metadata(self._db, source.uuid, source.metadata, self._metadata, ids)
        events = [self._row(*parts) for parts in zip(group, planned, inserted, strict=True)]
        has_deliveries = any(new.deliveries for new in planned)
        on_commit(Committed(self._db, events, has_deliveries, self._unrouted, planned[0]))
        return events

    def _record_errors(self, planned: list[NewEvent], inserted: list[Inserted]) -> None:
        rows = {new.uuid: row for new, row in zip(planned, inserted, strict=True)}
        for (uuid, subscriber), error in self._planner.errors.items():
            row = rows[uuid]
            self._unrouted.append(record_unrouted(self._db, row.id, subscriber, error, row.published_at))

    def _row(self, outgoing: OutgoingEvent, new: NewEvent, inserted: Inserted | None) -> Event:
        published_at = inserted.published_at if inserted else clocks.now()
        # By position, in the order of the model's fields: keywords take Django twice as long.
        event = Event(
            inserted and inserted.id,
            new.uuid,
            new.name,
            new.version,
            outgoing.data,
            dict(self._metadata),
            new.subject,
            new.tenant,
            new.correlation_id,
            new.causation_id,
            as_configured(published_at),
            None,
            as_configured(inserted.available_at if inserted else published_at),
            new.scheduled_for and as_configured(new.scheduled_for),
            new.chain_depth,
            new.idempotency_hash,
            new.retention,
            new.published_by,
            new.context_key,
        )
        if inserted:
            event.created, event._state.adding, event._state.db = True, False, self._db.alias
        return event

    def _merged_metadata(self, name: str, captured: Mapping[str, Any]) -> tuple[dict[str, Any], bytes]:
        own = {} if self._own_metadata is None else self._own_metadata
        if not isinstance(own, Mapping):
            raise InvalidEvent(f"{name}: metadata must be a dict, not {type(own).__name__}.")
        inherited = self._cause.metadata if self._cause else {}
        merged = {**inherited, **captured, **scope.attached_metadata(), **own}
        return prepare_metadata(name, merged) if merged else ({}, b"{}")

    def _chain_depth(self, name: str) -> int:
        if self._cause is None or self._after is not None or is_reserved(name):
            return 0
        limit = get_settings().max_chain_depth
        if self._cause.chain_depth < limit:
            return self._cause.chain_depth + 1
        names = [name]
        cause: Any = self._cause.uuid
        for _ in range(limit + 1):
            row = self._db.events.filter(uuid=cause).values_list("name", "causation_id").first()
            if row is None:
                break
            names.insert(0, row[0])
            cause = row[1]
        raise EventChainTooDeep(
            f"Handlers have published a chain of events deeper than MAX_CHAIN_DEPTH ({limit}): "
            f"{' -> '.join(names)}. Break the loop, or publish with after= if it is meant to go on."
        )

    def _idempotency_hashes(self, outgoing: OutgoingEvent, key: object) -> list[UUID]:
        """The hash under the event's name, and then those under its former names."""
        if isinstance(key, bool) or not isinstance(key, str | int | UUID) or key == "":
            raise InvalidEvent(
                f"{outgoing.name}: idempotency_key must be non-empty text, an integer or a UUID."
            )
        aliases = outgoing.event_type.aliases if outgoing.event_type else ()
        return [hash_in_tenant(self._tenant, name, str(key)) for name in (outgoing.name, *aliases)]


def _context_key(tenant: str | None, captured: Mapping[str, Any], metadata: dict[str, Any]) -> UUID | None:
    """Events may share a batch if this is equal. Given metadata counts in place of a captured value."""
    if not captured:
        return None if tenant is None else hash_key(tenant)
    values = {name: value for name, value in metadata.items() if name in captured}
    return hash_in_tenant(tenant, "captured", msgspec.json.encode(values, order="sorted").decode())


def insert_chunks(planned: list[NewEvent]) -> Iterator[list[NewEvent]]:
    start = size = 0
    for index, new in enumerate(planned):
        if index - start >= _CHUNK_EVENTS or size >= _CHUNK_BYTES:
            yield planned[start:index]
            start, size = index, 0
        size += len(new.data) + len(new.metadata)
    yield planned[start:]
