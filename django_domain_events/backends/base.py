"""What every database must do, and the statements that all of them share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import UTC, datetime
from typing import Any, Protocol, TypeVar
from uuid import UUID

from django.db import connections, transaction

from django_domain_events import clocks
from django_domain_events.backends import pools
from django_domain_events.backends.driver_aids import aids_before_connecting
from django_domain_events.backends.rows import (
    DELIVERIES,
    EVENTS,
    LATER_EVENT_COLUMNS,
    STATS,
    WAKEUPS,
    Candidate,
    ClaimedDelivery,
    ClaimRequest,
    ClaimResult,
    Cursor,
    Inserted,
    Lease,
    NewEvent,
    NextDue,
    Wakeup,
)
from django_domain_events.backends.write_queue import Turn
from django_domain_events.conf import get_settings
from django_domain_events.models import Delivery, Event
from django_domain_events.models.bookkeeping import SubscriberStats
from django_domain_events.models.delivery import DeliveryQuerySet, OrderState, Status
from django_domain_events.models.event import EventQuerySet
from django_domain_events.timezones import as_utc

T = TypeVar("T")

#: In the settings of a manager's own connection: the seconds after which the server should end a transaction
#: that has gone silent. A frozen or lost manager would otherwise keep its locks.
IDLE_LIMIT = "DOMAIN_EVENTS_IDLE_LIMIT"
_MOST_PARAMETERS = 999
_NO_QUEUE = Turn()
_COLUMNS = {field.attname: str(field.column) for field in Delivery._meta.fields}
_CANDIDATE_COLUMNS = ", ".join(f"d.{name}" for name in Candidate._fields[:-1])
_CONTEXT_KEY = f"(SELECT e.context_key FROM {EVENTS} e WHERE e.id = d.event_id)"

START = (
    "status = 'running', token = %s, crashes = crashes + %s, ready_at = NULL, "
    f"place = CASE WHEN place IS NOT NULL THEN {OrderState.HOLDING:d} END"
)
SUCCEED = (
    "status = 'succeeded', attempts = attempts + 1, due_at = NULL, token = NULL, place = NULL, "
    "suspect = FALSE, crashes = 0"
)


def chunks(items: Sequence[T], size: int = 500) -> Iterator[Sequence[T]]:
    """Slices that stay within every database's limit on parameters."""
    return (items[start : start + size] for start in range(0, len(items), size))


def id_list(ids: Sequence[int]) -> str:
    return ",".join([f"{id:d}" for id in ids])


class Listener(Protocol):
    def wait(self, seconds: float) -> list[str] | None:
        """Block until something may have been committed. None if `seconds` pass first.

        The list names the subscribers that have new work, if the publisher has told.
        """


class Backend(ABC):
    """One alias. It keeps no connection: each call uses the calling thread's."""

    lock_clause = "FOR UPDATE SKIP LOCKED"
    #: Keeps a row from being changed or deleted, and lets others read it under the same lock.
    share_lock_clause = ""
    due_index_hint = ready_index_hint = wakeup_index_hint = primary_key_hint = ""
    has_lateral_joins = False
    #: SQL for the server's time, and for a moment of the same type. Empty where Python's clock serves.
    now_sql = moment_sql = ""
    #: SQL for the server's time in epoch seconds, where a statement can cheaply tell it.
    epoch_sql = "NULL"
    #: A table with one row, `value`, for each item of a JSON array. None where a subquery could not use it.
    json_items: str | None = None

    def __init__(self, alias: str) -> None:
        self.alias = alias

    @property
    def connection(self) -> Any:
        return connections[self.alias]

    @property
    def events(self) -> EventQuerySet:
        return Event.objects.using(self.alias)

    @property
    def deliveries(self) -> DeliveryQuerySet:
        return Delivery.objects.using(self.alias)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """A transaction, or part of the caller's, in which it is safe to read and then write.

        The caller's transaction keeps its isolation level. A new one is READ COMMITTED, because a statement
        that follows a row lock must see what the lock's last holder wrote.
        """
        connection = self.connection
        too_strict = self._would_begin_too_strictly()
        idle_limit = None if connection.in_atomic_block else connection.settings_dict.get(IDLE_LIMIT)
        with transaction.atomic(self.alias, savepoint=False):
            if too_strict:
                self.execute("SET TRANSACTION ISOLATION LEVEL READ COMMITTED")
            if idle_limit:
                self._limit_idleness(idle_limit)
            yield

    def begin_writing(self) -> None:  # noqa: B027
        """Make it safe to read and then write in the transaction that has just begun."""

    def turn_to_write(
        self, subscriber: str, on_wait: Callable[[float], None]
    ) -> AbstractContextManager[Turn]:
        """Surrounds an atomic handler's transaction, where writers must take turns. Reports each wait."""
        return nullcontext(_NO_QUEUE)

    def read_committed(self) -> AbstractContextManager[Any]:
        """Surrounds a lone statement. Begins a transaction only if the server's default level is stricter."""
        return nullcontext()

    def indexes_only(self) -> AbstractContextManager[Any]:
        """Within a transaction, surrounds statements that must use an index, whatever the statistics say."""
        return nullcontext()

    def execute(self, sql: str, parameters: Sequence[Any] = ()) -> list[Any]:
        with self.connection.cursor() as cursor:
            cursor.execute(self._on_test_clock(sql), parameters)
            return list(cursor.fetchall()) if cursor.description else []

    @property
    def sorts_uuids_as_text(self) -> bool:
        """Whether the UUIDs that start alike are together in an index."""
        return True

    def can_store_uuid(self, value: UUID) -> bool:
        return True

    def timestamp(self, moment: datetime) -> Any:
        """`moment` as a parameter of raw SQL."""
        return str(moment.astimezone(UTC).replace(tzinfo=None))

    @abstractmethod
    def now(self) -> datetime:
        """The time that all hosts agree on, in UTC. In a test that has set the clock, that clock's."""

    @abstractmethod
    def insert(self, events: Sequence[NewEvent], *, first_format: bool = False) -> list[Inserted]:
        """Write events and their deliveries, all or none. Empty if the one event's idempotency key exists.

        Several events are one group, which has no such key. They differ only in uuid, data, metadata,
        subject, tenant, context_key, scheduled_for and deliveries, and in correlation_id where that is their
        uuid. With `first_format`, it needs only the first migration, and writes the rows as the first release
        did.
        """

    def find_duplicate(self, hashes: Sequence[UUID]) -> Event | None:
        with self.read_committed():
            return self.events_with_keys(hashes).order_by().first()

    def events_with_keys(self, hashes: Sequence[UUID]) -> EventQuerySet:
        # A data migration may publish before our later migrations have run, so read only the first's columns.
        return self.events.filter(idempotency_hash__in=hashes).defer(*LATER_EVENT_COLUMNS)

    @abstractmethod
    def poll(self, names: Sequence[str]) -> list[NextDue]:
        """When each subscriber next has work, at a cost that no backlog changes."""

    def poll_after(self, cursors: Mapping[str, Cursor], seconds: float) -> list[NextDue]:
        """Like `poll`, but may miss what is behind a name's cursor, or is not due within `seconds`."""
        return self.poll(list(cursors))

    @abstractmethod
    def claim(self, request: ClaimRequest, limit: int) -> ClaimResult:
        """Lease a subscriber's longest-due deliveries, skipping those that others have locked."""

    def lock_due(
        self, request: ClaimRequest, limit: int, now: datetime, *, from_newest: bool = False
    ) -> list[Candidate]:
        """The first due rows, or else the last. Either way, the longest due comes first."""
        after, cursor = self._after(request.resume_after)
        direction = "DESC" if from_newest else ""
        sql = self._due_sql(self.candidate_columns(request), "%s", request, after, direction)
        found = self.candidates(self.execute(sql, [request.name, self.timestamp(now), *cursor, limit]))
        return found[::-1] if from_newest else found

    def candidate_columns(self, request: ClaimRequest) -> str:
        return f"{_CANDIDATE_COLUMNS}, {_CONTEXT_KEY if request.reads_contexts else 'NULL'} AS context_key"

    def candidates(self, rows: Iterable[Sequence[Any]]) -> list[Candidate]:
        """From rows of `candidate_columns`."""
        uuid = self._uuid
        return [
            Candidate._make((id, status, uuid(key), *rest, uuid(last)))
            for id, status, key, *rest, last in rows
        ]

    def count_within(self, ids: Sequence[int], max_bytes: int) -> int:
        """How many of these deliveries to load: up to the one that brings their events to `max_bytes`.

        Measuring an event reads it, so this stops soon after that one.
        """
        return self._count_within(ids, max_bytes) if len(ids) > 1 else len(ids)

    @abstractmethod
    def start(
        self, ids: Sequence[int], lease: Lease, now: datetime, *, count_start: bool, max_bytes: int
    ) -> list[ClaimedDelivery]:
        """Lease rows that this transaction has locked, and return them in the order given.

        It ends with the one that brings their events to `max_bytes`.
        """

    @abstractmethod
    def load(self, ids: Sequence[int], *, first_format: bool = False) -> list[ClaimedDelivery]:
        """These deliveries with their events, in any order. `first_format` needs only the first migration."""

    def add_wakeups(self, wakeups: Iterable[Wakeup]) -> None:
        rows = [(name, key, self.timestamp(at), *rest) for name, key, at, *rest in dict.fromkeys(wakeups)]
        self.insert_rows(WAKEUPS, Wakeup._fields, rows)

    def insert_rows(
        self, table: str, columns: Sequence[str], rows: Sequence[Sequence[Any]], on_conflict: str = ""
    ) -> None:
        marks = f"({', '.join(['%s'] * len(columns))})"
        for chunk in chunks(rows, _MOST_PARAMETERS // len(columns)):
            sql = f"INSERT INTO {table} ({', '.join(columns)}) VALUES {', '.join([marks] * len(chunk))}"
            self.execute(f"{sql} {on_conflict}", [value for row in chunk for value in row])

    def insert_each(self, deliveries: Sequence[Mapping[str, Any]]) -> None:
        """Add deliveries that all give the same fields. Model instances would take several times as long."""
        if deliveries:
            columns = [self.connection.ops.quote_name(_COLUMNS[name]) for name in deliveries[0]]
            rows = [[self._parameter(value) for value in row.values()] for row in deliveries]
            self.insert_rows(DELIVERIES, columns, rows)

    def update_each(self, changes: Mapping[int, Mapping[str, Any]]) -> None:
        """Give each of these locked deliveries its own values, for the same fields, in one statement."""
        by_column = {id: {_COLUMNS[name]: new[name] for name in new} for id, new in changes.items()}
        self.update_rows(DELIVERIES, by_column)

    def update_rows(self, table: str, changes: Mapping[int, Mapping[str, Any]]) -> None:
        """Like `update_each`, for any table and by column."""
        if changes:
            columns = list(next(iter(changes.values())))
            rows = [[id, *(self._parameter(new[name]) for name in columns)] for id, new in changes.items()]
            self._update_each(table, columns, rows)

    def succeed(self, token: int, ids: Sequence[int]) -> list[int]:
        """Acknowledge the rows that `token` still holds and nobody has locked. Returns their ids."""
        return self._update_held(token, ids, f"{SUCCEED}, finished_at", 0)

    def locate(self, ids: Sequence[int]) -> list[str]:
        """Addresses for `succeed_in_transaction`, if it needs any. Call it before that transaction begins."""
        return []

    def succeed_in_transaction(self, token: int, ids: Sequence[int], addresses: Sequence[str] = ()) -> bool:
        """Acknowledge as a handler's last write, waiting for locks. False if the lease was lost."""
        return self._succeed_where(f"id IN ({id_list(ids)})", token) == len(ids)

    def renew(self, token: int, ids: Sequence[int], seconds: float) -> list[int]:
        """Extend the lease of the rows that `token` still holds and nobody has locked."""
        return self._update_held(token, ids, "due_at", seconds)

    def add_stats(self, rows: Sequence[Sequence[Any]]) -> None:
        """Add rows of (span, start, subscriber, *COUNTERS) to the stored ones."""
        columns = ("span", "start", "subscriber", *SubscriberStats.COUNTERS)
        # One statement needs no transaction, in which a frozen worker would keep the others waiting.
        with self.writing() if len(rows) * len(columns) > _MOST_PARAMETERS else nullcontext():
            # Sorted, so that all workers lock in one order.
            self.insert_rows(STATS, columns, sorted(rows, key=tuple), self._stats_upsert())

    def delete_rows(self, table: str, ids: Sequence[int]) -> None:
        """Delete by primary key, touching no other row. The ORM's collector would load every one."""
        for chunk in chunks(ids):
            self.execute(self._delete_sql(table, chunk))

    def wake_managers(self, subscribers: Sequence[str] = ()) -> None:  # noqa: B027
        """Hint that work was committed, where the database has a way. Call it outside a transaction.

        Name subscribers only for work that came due just now. Otherwise managers look behind their cursors.
        """

    def listen(self) -> Listener | None:
        """Start listening on this thread's connection. None where only polling works."""
        return None

    def use_own_connection(self) -> None:
        """Give this thread a connection that is tuned for the manager.

        It is outside any pool, so that handlers cannot starve a heartbeat.
        """
        connection = pools.unpooled_connection(self.alias)
        settings, aids = connection.settings_dict, aids_before_connecting(connection)
        defaults = aids.connect_timeout | aids.manager_options
        settings["OPTIONS"] = defaults | self.manager_options(settings["OPTIONS"])
        settings["AUTOCOMMIT"] = True
        settings[IDLE_LIMIT] = max(int(get_settings().lease / 2), 2)
        # The ORM's delete() and bulk_create() begin a transaction before this wrapper sees a statement. So
        # their callers enter `read_committed` themselves.
        connection.execute_wrappers.append(self._execute_at_read_committed)
        connections[self.alias] = connection

    def manager_options(self, options: dict[str, Any]) -> dict[str, Any]:
        """The OPTIONS for the manager's own connections, given the project's."""
        return options

    def fence(self) -> AbstractContextManager[Any]:
        """Raises on exit if the database rolled the surrounding transaction back in the meantime."""
        return nullcontext()

    def unsupported_reason(self) -> str | None:
        """Why a manager cannot work with this server, though Django can."""
        return None

    def advice(self) -> list[str]:
        """What to change in this database's settings before production."""
        return []

    def _on_test_clock(self, sql: str) -> str:
        """If a test has set the clock, put its time in the place of the server's."""
        if self.now_sql and clocks.is_set_by_test():
            return sql.replace(self.now_sql, self.moment_sql.format(clocks.now()))
        return sql

    def _execute_at_read_committed(self, execute: Callable[..., Any], *arguments: Any) -> Any:
        with self.read_committed():
            return execute(*arguments)

    def _would_begin_too_strictly(self) -> bool:
        """Whether no transaction is open, and a new one might be above READ COMMITTED."""
        return False

    def _succeed_where(self, condition: str, token: int) -> int:
        # With parameters, psycopg would parse the statement anew for each delivery.
        now, parameters = (self.now_sql, None) if self.now_sql else self._time_in(0)
        held = f"{condition} AND token = {token:d}"
        sql = f"UPDATE {DELIVERIES} SET {SUCCEED}, finished_at = {now} WHERE {held}"
        with self.connection.cursor() as cursor:
            cursor.execute(self._on_test_clock(sql), parameters)
            return int(cursor.rowcount)

    def _limit_idleness(self, seconds: int) -> None:  # noqa: B027
        """See IDLE_LIMIT. Not every server can."""

    def _after(self, cursor: Cursor | None) -> tuple[str, Sequence[Any]]:
        """A condition for `_due_sql`, and its parameters. MySQL would use no index to compare the id too."""
        return ("AND d.due_at >= %s", [self.timestamp(cursor.due_at)]) if cursor else ("", [])

    def _due_sql(
        self, columns: str, now: str, request: ClaimRequest, condition: str = "", direction: str = ""
    ) -> str:
        # This must be the due index's own order, or its reverse. With any other, MySQL locks every due row.
        return (
            f"SELECT {columns} FROM {DELIVERIES} d {self.due_index_hint} "
            f"WHERE d.subscriber = %s AND d.suspect = {request.isolated} AND d.due_at <= {now} {condition} "
            + ("" if request.rescue_expired else "AND d.status <> 'running' ")
            + ("AND d.max_batch IS NULL " if request.in_remote_worker else "")
            + f"ORDER BY d.due_at {direction}, d.id {direction} LIMIT %s {self.lock_clause}"
        )

    def _stats_upsert(self) -> str:
        sums = ", ".join(f"{name} = {STATS}.{name} + excluded.{name}" for name in SubscriberStats.COUNTERS)
        return f"ON CONFLICT (span, start, subscriber) DO UPDATE SET {sums}"

    def _delete_sql(self, table: str, ids: Sequence[int]) -> str:
        return f"DELETE FROM {table} WHERE id IN ({id_list(ids)})"

    @abstractmethod
    def _count_within(self, ids: Sequence[int], max_bytes: int) -> int: ...

    @abstractmethod
    def _update_each(self, table: str, columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        """Each row is an id, and then a value for each column."""

    @abstractmethod
    def _update_held(self, token: int, ids: Sequence[int], assignments: str, seconds: float) -> list[int]:
        """Apply `assignments`, whose last column gets the time `seconds` from now."""

    @abstractmethod
    def _time_in(self, seconds: float) -> tuple[str, list[Any]]:
        """SQL and parameters for the time `seconds` from now."""

    def _parameter(self, value: Any) -> Any:
        if isinstance(value, datetime):
            return self.timestamp(as_utc(value))
        if isinstance(value, UUID):
            return value.hex
        return value.value if isinstance(value, Status) else value

    def _uuid(self, stored: str | UUID | None) -> UUID | None:
        return UUID(stored) if isinstance(stored, str) else stored
