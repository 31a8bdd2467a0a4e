"""PostgreSQL does each hot step in one statement, with rows passed as one JSON value."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import UTC, datetime, timedelta
from operator import attrgetter
from typing import Any

import msgspec
from django.db import OperationalError
from msgspec.structs import asdict

from django_domain_events import clocks
from django_domain_events.backends import errors, notifications
from django_domain_events.backends.base import Backend, Listener, id_list
from django_domain_events.backends.isolation import STRICT_LEVELS, IsolationLevels, is_between_transactions
from django_domain_events.backends.postgresql_sql import (
    CLAIM,
    CLAIMED,
    COUNT_IDS_WITHIN,
    FIRST_CLAIMED,
    INSERT_GROUP,
    NOW,
    POLL,
    POLL_AFTER,
    SET_PLANNER,
    SKIP_DUPLICATE,
    START_LISTED,
    UNSYNCED,
)
from django_domain_events.backends.rows import (
    DELIVERIES,
    ClaimedDelivery,
    ClaimRequest,
    ClaimResult,
    Cursor,
    Inserted,
    Lease,
    NewEvent,
    NextDue,
    optional_columns,
)
from django_domain_events.models.publish_function import FIRST_PUBLISH_FUNCTION, PUBLISH_FUNCTION
from django_domain_events.time_types import PlainDatetime, plain

_FEW_ROWS = 20
_encode = msgspec.json.Encoder(enc_hook=plain).encode
_decode_inserted = msgspec.json.Decoder(Inserted).decode
_decode_group = msgspec.json.Decoder(tuple[list[int], PlainDatetime, PlainDatetime]).decode
_decode_claimed = msgspec.json.Decoder(list[ClaimedDelivery]).decode
_decode_claim_result = msgspec.json.Decoder(ClaimResult).decode


class PostgreSQLBackend(Backend):
    # Weaker than FOR UPDATE, so that it passes the key-share locks of foreign keys.
    lock_clause = "FOR NO KEY UPDATE SKIP LOCKED"
    share_lock_clause = "FOR KEY SHARE"
    has_lateral_joins = True
    json_items = "json_array_elements_text(%s::json)"
    now_sql, moment_sql = NOW, "'{}'::timestamptz"
    epoch_sql = f"date_part('epoch', {NOW})"

    def __init__(self, alias: str) -> None:
        super().__init__(alias)
        self._levels = IsolationLevels()
        # For notifications with names and without. One without says more, so the others must not silence it.
        self._quiet_until = {True: 0.0, False: 0.0}

    def read_committed(self) -> AbstractContextManager[Any]:
        if self._levels.has_lenient_default() or not self._next_level_is(
            self._levels.of_statements, STRICT_LEVELS
        ):
            return nullcontext()
        # A setting of the session would reach a pooler's other clients, so each transaction sets its own.
        return self.writing()

    @contextmanager
    def indexes_only(self) -> Iterator[None]:
        # A queue is often analyzed while it is nearly empty. After a burst, the planner would then scan and
        # sort all of it for each claim. An error needs no reset here, since it ends the transaction.
        self.execute(SET_PLANNER.format("'off'"))
        yield
        self.execute(SET_PLANNER.format("NULL"))

    def execute(self, sql: str, parameters: Sequence[Any] = ()) -> list[Any]:
        with self.read_committed():
            return super().execute(sql, parameters)

    def now(self) -> datetime:
        return datetime.fromtimestamp(self._value(f"SELECT {self.epoch_sql}"), UTC)

    def insert(self, events: Sequence[NewEvent], *, first_format: bool = False) -> list[Inserted]:
        if first_format:
            return [row for event in events for row in self._insert_in_first_format(event)]
        # The publish function writes no optional column, and reads the server's clock by itself.
        if len(events) > 1 or optional_columns(events) or clocks.is_set_by_test():
            return self._insert_group(events)
        # Not SELECT, since tools such as django-read-only take a statement that starts so for a read.
        sql, parameters = f"VALUES ({PUBLISH_FUNCTION}(%s))", [_encode(events[0]).decode()]
        # Asking for the isolation level would cost every project a statement. So a publish assumes READ
        # COMMITTED, and asks only after it has lost a conflict.
        fetch = self._value if self._levels.last_known_default == "serializable" else self._fetch_value
        try:
            inserted = fetch(sql, parameters)
        except OperationalError as error:
            if not (errors.lost_a_conflict(error) and is_between_transactions(self.connection)):
                raise
            self._levels.forget()
            inserted = self._value(sql, parameters)
        return [_decode_inserted(inserted)] if inserted else []

    def _insert_in_first_format(self, event: NewEvent) -> list[Inserted]:
        # The first release's SQL function takes no status. It derives one from `place` and `failure`.
        deliveries = [
            {**asdict(each), "place": each.order_state, "failure": each.finished or None}
            for each in event.deliveries
        ]
        given = _encode({**asdict(event), "deliveries": deliveries}).decode()
        inserted = self._value(f"SELECT {FIRST_PUBLISH_FUNCTION}(%s)", [given])
        return [_decode_inserted(inserted)] if inserted else []

    def _insert_group(self, events: Sequence[NewEvent]) -> list[Inserted]:
        plans: dict[bytes, int] = {}
        rows = [
            {
                "number": number,
                "uuid": event.uuid,
                "data": event.data,
                "metadata": None if event.metadata == events[0].metadata else event.metadata,
                "subject": event.subject,
                "tenant": event.tenant,
                "context_key": event.context_key,
                "scheduled_for": event.scheduled_for,
                "not_for": event.not_for,
                "plan": plans.setdefault(_encode(event.deliveries), len(plans)),
            }
            for number, event in enumerate(events)
        ]
        parameters = [_encode(events[0]), _encode(rows), b"[" + b",".join(plans) + b"]"]
        sql = INSERT_GROUP.format(
            on_conflict=SKIP_DUPLICATE if events[0].idempotency_hash else "",
            optional="".join(f", {name}" for name in optional_columns(events)),
        )
        ids, *times = _decode_group(self._value(sql, [json.decode() for json in parameters]))
        return [Inserted(id, *times) for id in ids]

    def poll(self, names: Sequence[str]) -> list[NextDue]:
        return [_next_due(row) for row in self.execute(POLL, [list(names)])]

    def poll_after(self, cursors: Mapping[str, Cursor], seconds: float) -> list[NextDue]:
        times, ids = zip(*cursors.values(), strict=True)
        rows = self.execute(POLL_AFTER, [seconds, list(cursors), list(times), _array(ids)])
        return [_next_due(row) for row in rows]

    def claim(self, request: ClaimRequest, limit: int) -> ClaimResult:
        # In the caller's transaction, the setting would apply to the caller's own writes too.
        is_unsynced = request.may_be_lost and is_between_transactions(self.connection)
        arguments = [
            request.name,
            *(request.resume_after or ("-infinity", 0)),
            request.isolated,
            request.rescue_expired,
            not request.in_remote_worker,
            limit,
            request.max_bytes,
            request.lease.token,
            request.lease.seconds,
        ]
        sql = CLAIM.format(unsynced=UNSYNCED if is_unsynced else "")
        result = _decode_claim_result(self._value(sql, arguments))
        result.deliveries.sort(key=attrgetter("first_due_at", "id"))
        # The rows were read before the update counted this start.
        for delivery in result.deliveries if request.isolated else ():
            delivery.crashes += 1
        return result

    def start(
        self, ids: Sequence[int], lease: Lease, now: datetime, *, count_start: bool, max_bytes: int
    ) -> list[ClaimedDelivery]:
        if not ids:
            return []
        start = [lease.token, int(count_start), now + timedelta(seconds=lease.seconds)]
        taken = _decode_claimed(self._value(START_LISTED, [_array(ids), max_bytes, *start]))
        # The rows were read before the update counted this start.
        for delivery in taken if count_start else ():
            delivery.crashes += 1
        return taken

    def load(self, ids: Sequence[int], *, first_format: bool = False) -> list[ClaimedDelivery]:
        claimed = FIRST_CLAIMED if first_format else CLAIMED
        sql = f"SELECT json_agg({claimed})::text FROM {DELIVERIES} d WHERE d.id = ANY(%s::bigint[])"
        return _decode_claimed(self._value(sql, [_array(ids)]) or "[]")

    def locate(self, ids: Sequence[int]) -> list[str]:
        if not self._next_level_is(self._levels.of_transactions, ["serializable"]):
            return []
        sql = f"SELECT ctid::text FROM {DELIVERIES} WHERE id = ANY(%s::bigint[])"
        return [address for (address,) in self.execute(sql, [_array(ids)])]

    def insert_rows(
        self, table: str, columns: Sequence[str], rows: Sequence[Sequence[Any]], on_conflict: str = ""
    ) -> None:
        if len(rows) <= _FEW_ROWS:
            return super().insert_rows(table, columns, rows, on_conflict)
        # The driver takes far longer over thousands of placeholders than the server does over JSON.
        listed, names = ", ".join(columns), [column.strip('"') for column in columns]
        source = f"json_populate_recordset(NULL::{table}, %s::json)"
        sql = f"INSERT INTO {table} ({listed}) SELECT {listed} FROM {source} {on_conflict}"
        self.execute(sql, [_encode([dict(zip(names, row, strict=True)) for row in rows]).decode()])
        return None

    def succeed_in_transaction(self, token: int, ids: Sequence[int], addresses: Sequence[str] = ()) -> bool:
        if not addresses:
            return super().succeed_in_transaction(token, ids)
        # Under SERIALIZABLE, reading an index page or a table conflicts with all who write to it. Going by
        # address reads neither: "+ 0" keeps the planner from the index, and the setting from a small table.
        listed = ",".join(f"'{address}'" for address in addresses)
        self.execute("SET LOCAL enable_seqscan = off")
        done = self._succeed_where(f"ctid IN ({listed}) AND id + 0 IN ({id_list(ids)})", token)
        self.execute("SET LOCAL enable_seqscan TO DEFAULT")
        if done < len(ids):
            # A write since `locate`, such as set_timeout's, has moved the row.
            done += self._succeed_where(f"id IN ({id_list(ids)})", token)
        return done == len(ids)

    def wake_managers(self, subscribers: Sequence[str] = ()) -> None:
        # Never inside a transaction: one that has notified holds a cluster-wide lock while it commits.
        now = clocks.monotonic()
        if now >= self._quiet_until[bool(subscribers)] and self.connection.get_autocommit():
            self._quiet_until[bool(subscribers)] = now + notifications.NOTIFY_WINDOW
            notifications.notify(self.connection, subscribers)

    def listen(self) -> Listener | None:
        return notifications.listen(self.connection)

    def advice(self) -> list[str]:
        upgrade = "Upgrade psycopg to 3.2.4 or later. With an older one, the manager only polls."
        return [upgrade] if notifications.psycopg_is_too_old() else []

    def manager_options(self, options: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in options.items() if name != "isolation_level"}

    def _limit_idleness(self, seconds: int) -> None:
        self.execute(f"SET LOCAL idle_in_transaction_session_timeout = '{seconds:d}s'")

    def _would_begin_too_strictly(self) -> bool:
        return self._next_level_is(self._levels.of_transactions, STRICT_LEVELS)

    def _next_level_is(self, level_of: Callable[[Any], str], levels: Sequence[str]) -> bool:
        """Whether no transaction is open, and the next statement or transaction would be at such a level."""
        connection = self.connection
        return level_of(connection) in levels and is_between_transactions(connection)

    def _value(self, sql: str, parameters: Sequence[Any] = ()) -> Any:
        with self.read_committed():
            return self._fetch_value(sql, parameters)

    def _fetch_value(self, sql: str, parameters: Sequence[Any]) -> Any:
        with self.connection.cursor() as cursor:
            cursor.execute(self._on_test_clock(sql), parameters)
            return cursor.fetchone()[0]

    def _after(self, cursor: Cursor | None) -> tuple[str, Sequence[Any]]:
        # The rows of a large group share one due time, so the id counts too.
        return ("AND (d.due_at, d.id) > (%s, %s)", cursor) if cursor else ("", [])

    def _count_within(self, ids: Sequence[int], max_bytes: int) -> int:
        return int(self._value(f"SELECT {COUNT_IDS_WITHIN}", [_array(ids), max_bytes]) or len(ids))

    def _update_each(self, table: str, columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        assignments = ", ".join(f"{column} = new.{column}" for column in columns)
        self.execute(
            f"UPDATE {table} d SET {assignments} "
            f"FROM json_populate_recordset(NULL::{table}, %s::json) new WHERE d.id = new.id",
            [_encode([dict(zip(("id", *columns), row, strict=True)) for row in rows]).decode()],
        )

    def _update_held(self, token: int, ids: Sequence[int], assignments: str, seconds: float) -> list[int]:
        moment, parameters = self._time_in(seconds)
        lock = f"SELECT id FROM {DELIVERIES} WHERE id = ANY(%s::bigint[]) AND token = %s {self.lock_clause}"
        held = self._value(
            f"WITH held AS (UPDATE {DELIVERIES} SET {assignments} = {moment} "
            f"WHERE id = ANY(ARRAY({lock})) RETURNING id) "
            "SELECT coalesce(json_agg(id), '[]')::text FROM held",
            [*parameters, _array(ids), token],
        )
        return msgspec.json.decode(held, type=list[int])

    def _time_in(self, seconds: float) -> tuple[str, list[Any]]:
        return f"{NOW} + make_interval(secs => %s)", [seconds]

    def timestamp(self, moment: datetime) -> Any:
        return moment


def _next_due(row: Sequence[Any]) -> NextDue:
    name, paused, first, suspect_due_in, has_turns, wakeup_in, *others, epoch = row
    due_in, first_id = first or (None, 0)
    cursor = Cursor.before(datetime.fromtimestamp(epoch, UTC), due_in, wakeup_in, int(first_id))
    return NextDue._make((name, paused, due_in, suspect_due_in, has_turns, wakeup_in, *others, cursor))


def _array(ids: Sequence[int]) -> str:
    return "{" + id_list(ids) + "}"
