"""The hot steps on the databases that need several statements for each."""

from abc import abstractmethod
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Any
from uuid import UUID

import msgspec
from django.db import IntegrityError, transaction

from django_domain_events.backends.base import START, Backend, chunks, id_list
from django_domain_events.backends.deadlocks import reruns_after_deadlock
from django_domain_events.backends.rows import (
    CLAIMED_COLUMNS,
    DELIVERIES,
    EVENTS,
    FIRST_CLAIMED_COLUMNS,
    LATER_DELIVERY_COLUMNS,
    STATES,
    ClaimedDelivery,
    ClaimRequest,
    ClaimResult,
    Inserted,
    Lease,
    NewDelivery,
    NewEvent,
    optional_columns,
    wakeups_of,
)
from django_domain_events.models.delivery import Status
from django_domain_events.time_types import plain

_FIRST_EVENT_COLUMNS = (
    *("uuid", "name", "version", "data", "metadata", "subject", "correlation_id", "causation_id"),
    *("chain_depth", "idempotency_hash", "retention", "scheduled_for", "published_at", "available_at"),
)
_EVENT_COLUMNS = (*_FIRST_EVENT_COLUMNS, "published_by", "tenant", "context_key")
_FIRST_DELIVERY_COLUMNS = (
    *("event_id", "subscriber", "status", "first_due_at", "due_at", "finished_at"),
    *("`key`", "place", "position"),
)
_DELIVERY_COLUMNS = (*_FIRST_DELIVERY_COLUMNS, *LATER_DELIVERY_COLUMNS)
_CLAIMED_TIMES = [
    ClaimedDelivery.__struct_fields__.index(name)
    for name in ("first_due_at", "retrying_since", "published_at", "scheduled_for")
]
# A busy worker claims many times between two polls, and a pause or a `BackOff` must stop it at once.
_UNLESS_HELD = f"AND (SELECT id FROM {STATES} WHERE name = %s AND (paused OR held_until > %s)) IS NULL"
_NULL = msgspec.Raw(b"null")
# Events are measured a few at first, since a few large ones fill a claim, and then many at a time.
_MEASURED_FIRST, _MEASURED_NEXT = 20, 240


class PortableBackend(Backend):
    #: SQL for the bytes in a text column.
    byte_length = "LENGTH({})"

    def insert(self, events: Sequence[NewEvent], *, first_format: bool = False) -> list[Inserted]:
        return self._insert_unless_duplicate(events, first_format)

    @reruns_after_deadlock
    def _insert_unless_duplicate(self, events: Sequence[NewEvent], first_format: bool) -> list[Inserted]:
        once = events[0].idempotency_hash
        try:
            # Only a possible duplicate needs a savepoint, to leave the caller's transaction usable.
            with transaction.atomic(self.alias, savepoint=once is not None):
                return self._insert(events, first_format)
        except IntegrityError:
            # Bad JSON is an IntegrityError too, so the error alone proves no duplicate.
            if once is None or self.find_duplicate([once]) is None:
                raise
            return []

    def claim(self, request: ClaimRequest, limit: int) -> ClaimResult:
        with self.writing():
            now = self.now()
            after, cursor = self._after(request.resume_after)
            sql = self._due_sql(self.candidate_columns(request), "%s", request, f"{_UNLESS_HELD} {after}")
            moment = self.timestamp(now)
            due = self.candidates(
                self.execute(sql, [request.name, moment, request.name, moment, *cursor, limit])
            )
            waiting = [row.id for row in due if row.status != Status.RUNNING and row.partition_key is None]
            deliveries = self.start(
                waiting, request.lease, now, count_start=request.isolated, max_bytes=request.max_bytes
            )
        expired = [row.id for row in due if row.status == Status.RUNNING]
        return ClaimResult(
            deliveries, now, expired, len(deliveries) < len(waiting), len(waiting) + len(expired) < len(due)
        )

    def start(
        self, ids: Sequence[int], lease: Lease, now: datetime, *, count_start: bool, max_bytes: int
    ) -> list[ClaimedDelivery]:
        if not (ids := ids[: self.count_within(ids, max_bytes)]):
            return []
        self.execute(
            f"UPDATE {DELIVERIES} SET {START}, due_at = %s WHERE id IN ({id_list(ids)})",
            [lease.token, int(count_start), self.timestamp(now + timedelta(seconds=lease.seconds))],
        )
        by_id = {delivery.id: delivery for delivery in self.load(ids)}
        return [by_id[id] for id in ids]

    def load(self, ids: Sequence[int], *, first_format: bool = False) -> list[ClaimedDelivery]:
        columns = FIRST_CLAIMED_COLUMNS if first_format else CLAIMED_COLUMNS
        return [self._claimed(row) for row in self._read_with_events(columns, ids)]

    def _count_within(self, ids: Sequence[int], max_bytes: int) -> int:
        size = f"COALESCE({self.byte_length.format('e.data')}, 0) + {self.byte_length.format('e.metadata')}"
        count = total = 0
        for chunk in (ids[:_MEASURED_FIRST], *chunks(ids[_MEASURED_FIRST:], _MEASURED_NEXT)):
            sizes = dict(self._read_with_events(f"d.id, {size}", chunk))
            for id in chunk:
                count, total = count + 1, total + sizes.get(id, 0)
                if total >= max_bytes:
                    return count
        return count

    def _read_with_events(self, columns: str, ids: Sequence[int]) -> list[Any]:
        joined = f"{DELIVERIES} d JOIN {EVENTS} e ON e.id = d.event_id"
        return self.execute(f"SELECT {columns} FROM {joined} WHERE d.id IN ({id_list(ids)})")

    def _claimed(self, row: Sequence[Any]) -> ClaimedDelivery:
        *columns, data, metadata = row
        for index in _CLAIMED_TIMES:
            if moment := columns[index]:
                columns[index] = plain(moment).replace(tzinfo=UTC)
        # Not strict: these databases return booleans as numbers.
        delivery = msgspec.convert([*columns, _NULL, _NULL], ClaimedDelivery, strict=False)
        delivery.data = _NULL if data is None else msgspec.Raw(data)
        delivery.metadata = msgspec.Raw(metadata)
        return delivery

    def _update_held(self, token: int, ids: Sequence[int], assignments: str, seconds: float) -> list[int]:
        held_sql = (
            f"SELECT id FROM {DELIVERIES} WHERE id IN ({id_list(ids)}) AND token = %s {self.lock_clause}"
        )
        with self.writing():
            held = [row[0] for row in self.execute(held_sql, [token])]
            if held:
                moment, parameters = self._time_in(seconds)
                sql = f"UPDATE {DELIVERIES} SET {assignments} = {moment} WHERE id IN ({id_list(held)})"
                self.execute(sql, parameters)
        return held

    @abstractmethod
    def _insert_rows(self, table: str, columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> int:
        """Returns the new id, if there is just one row."""

    def _insert(self, events: Sequence[NewEvent], first_format: bool) -> list[Inserted]:
        now = self.now()
        available = [max(now, event.not_before or now) + timedelta(seconds=event.wait) for event in events]
        event_columns: Sequence[str] = _FIRST_EVENT_COLUMNS if first_format else _EVENT_COLUMNS
        rows = [
            self._event_row(event, now, at)[: len(event_columns)]
            for event, at in zip(events, available, strict=True)
        ]
        for name in optional_columns(events):
            values = [self._parameter(getattr(event, name)) for event in events]
            event_columns = (*event_columns, name)
            rows = [(*row, value) for row, value in zip(rows, values, strict=True)]
        only_id = self._insert_rows(EVENTS, event_columns, rows)
        ids = [only_id] if len(rows) == 1 else self._ids_of([row[0] for row in rows])
        columns = _FIRST_DELIVERY_COLUMNS if first_format else _DELIVERY_COLUMNS
        planned = [
            (id, delivery, at + timedelta(seconds=delivery.wait))
            for id, event, at in zip(ids, events, available, strict=True)
            for delivery in event.deliveries
        ]
        if planned:
            deliveries = [self._delivery_row(*each, now)[: len(columns)] for each in planned]
            self._insert_rows(DELIVERIES, columns, deliveries)
            self.add_wakeups(wakeups_of(planned))
        return [Inserted(id, now, at) for id, at in zip(ids, available, strict=True)]

    def _ids_of(self, uuids: Sequence[str]) -> list[int]:
        ids: dict[UUID | None, int] = {}
        for chunk in chunks(uuids):
            sql = f"SELECT uuid, id FROM {EVENTS} WHERE uuid IN ({', '.join(['%s'] * len(chunk))})"
            ids.update((self._uuid(uuid), id) for uuid, id in self.execute(sql, chunk))
        return [ids[UUID(uuid)] for uuid in uuids]

    def _event_row(self, event: NewEvent, now: datetime, available_at: datetime) -> tuple[Any, ...]:
        data = bytes(event.data).decode()
        return (
            event.uuid.hex,
            event.name,
            event.version,
            None if data == "null" else data,
            bytes(event.metadata).decode(),
            event.subject,
            event.correlation_id.hex,
            event.causation_id and event.causation_id.hex,
            event.chain_depth,
            event.idempotency_hash and event.idempotency_hash.hex,
            event.retention,
            event.scheduled_for and self.timestamp(event.scheduled_for),
            self.timestamp(now),
            self.timestamp(available_at),
            event.published_by,
            event.tenant,
            event.context_key and event.context_key.hex,
        )

    def _delivery_row(
        self, event_id: int, delivery: NewDelivery, due_at: datetime, now: datetime
    ) -> tuple[Any, ...]:
        first_due_at, has_partition = self.timestamp(due_at), delivery.partition_key is not None
        return (
            event_id,
            delivery.subscriber,
            delivery.status,
            first_due_at,
            first_due_at if delivery.claimable and not has_partition else None,
            self.timestamp(now) if delivery.finished else None,
            delivery.key and delivery.key.hex,
            delivery.order_state,
            delivery.position,
            delivery.key_source,
            delivery.replaceable,
            delivery.partition_key,
            delivery.partition_label,
            first_due_at if delivery.claimable and has_partition else None,
        )
