"""The values that go in and out of the hot statements, which build no model instances."""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from types import MappingProxyType
from typing import NamedTuple
from uuid import UUID

import msgspec

from django_domain_events.models.delivery import OnFailure, Status
from django_domain_events.models.partitions import SHARED_PARTITION
from django_domain_events.time_types import PlainDatetime

EVENTS = "domain_events_event"
DELIVERIES = "domain_events_delivery"
STATES = "domain_events_subscriberstate"
WAKEUPS = "domain_events_partitionwakeup"
TURNS = "domain_events_partitionturn"
STATS = "domain_events_subscriberstats"
SCHEDULES = "domain_events_storedschedule"

#: A cursor stays this far in the past, since a delivery's due time is set before its publisher commits.
CURSOR_MARGIN_SECONDS = 1

# Every call costs the worker about this much, even with an empty handler.
_LEAST_CALL_SECONDS = 0.0001


def hash_key(*parts: str) -> UUID:
    """Users' keys are stored as hashes: of one size, and compared exactly on every database."""
    text = "".join(f"{len(part)}:{part}" for part in parts)
    digest = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=16).digest()
    # MariaDB's UUID type refuses some patterns of the version and variant bits.
    return UUID(bytes=digest, version=4)


def hash_in_tenant(tenant: str | None, *parts: str) -> UUID:
    """A key that counts within its tenant. With none, it is the first release's."""
    return hash_key(*parts) if tenant is None else hash_key(*parts, "tenant", tenant)


def hash_in_target(tenant: str | None, target: str, text: str) -> UUID:
    """An `ordered_by` or `dedupe_by` key, which counts within its tenant and its target."""
    return hash_in_tenant(tenant, text, "target", target) if target else hash_in_tenant(tenant, text)


def target_key(target: str) -> int:
    """0 for no target, and otherwise odd. The even numbers are for the targets that were erased."""
    if not target:
        return 0
    return int.from_bytes(hashlib.blake2b(target.encode(), digest_size=8).digest(), signed=True) | 1


class NewDelivery(msgspec.Struct, omit_defaults=True):
    """A delivery as the planner has decided it. Backends write these values and apply no rule."""

    subscriber: str
    #: Seconds from the event's `available_at` until it is first due.
    wait: float = 0.0
    status: str = Status.PENDING.value
    #: False gives it no due time, so that no claim finds it.
    claimable: bool = True
    #: True sets `finished_at` to the time of publishing.
    finished: bool = False
    key: UUID | None = None
    key_source: int | None = None
    replaceable: bool | None = None
    order_state: int | None = None
    position: int | None = None
    #: With one, its due time is stored as `ready_at`, and as a wake-up of that partition.
    partition_key: int | None = None
    partition_label: str | None = None
    #: A publish sets none of these. They are for the deliveries that are added to a stored event.
    target: str = ""
    unrouted: bool = False
    calls_ahead: int | None = None
    replayed: bool = False


class NewEvent(msgspec.Struct, omit_defaults=True):
    uuid: UUID
    name: str
    version: int
    data: msgspec.Raw
    metadata: msgspec.Raw
    correlation_id: UUID
    deliveries: list[NewDelivery]
    subject: str | None = None
    tenant: str | None = None
    context_key: UUID | None = None
    causation_id: UUID | None = None
    published_by: str | None = None
    chain_depth: int = 0
    idempotency_hash: UUID | None = None
    retention: int | None = None
    scheduled_for: PlainDatetime | None = None
    # `after`, as seconds from now or as a moment.
    wait: float = 0.0
    not_before: PlainDatetime | None = None
    then_uuid: UUID | None = None
    not_for: str | None = None


def optional_columns(events: Sequence[NewEvent]) -> list[str]:
    """Those that these events use. An insert names no others, which a data migration may not have yet."""
    return [name for name in ("then_uuid", "not_for") if any(getattr(event, name) for event in events)]


class Wakeup(NamedTuple):
    subscriber: str
    partition_key: int
    ready_at: datetime
    calls_ahead: int | None = None
    covers_older: bool | None = True


def wakeups_of(planned: Iterable[tuple[int, NewDelivery, datetime]]) -> list[Wakeup]:
    """For new deliveries, each given as (event id, plan, first due time)."""
    return [
        Wakeup(plan.subscriber, plan.partition_key, due_at, plan.calls_ahead, covers_older=None)
        for _, plan, due_at in planned
        if plan.claimable and plan.partition_key is not None
    ]


class Inserted(NamedTuple):
    id: int
    published_at: PlainDatetime
    available_at: PlainDatetime


class ClaimedDelivery(msgspec.Struct, array_like=True, gc=False):
    """A claimed delivery with its event. CLAIMED_COLUMNS gives the order of the fields."""

    id: int
    attempts: int
    failures: int
    timeouts: int
    crashes: int
    generation: int
    discard_requested: bool
    unrouted: bool
    position: int | None
    max_batch: int | None
    key: UUID | None
    partition_key: int | None
    partition_label: str | None
    target: str
    replayed: bool | None
    on_failure_state: int | None
    steps: int
    checkpoint: str | None
    first_due_at: PlainDatetime
    retrying_since: PlainDatetime | None
    name: str
    version: int
    subject: str | None
    tenant: str | None
    context_key: UUID | None
    then_uuid: UUID | None
    group_counts: str | None
    chain_depth: int
    uuid: UUID
    correlation_id: UUID
    published_at: PlainDatetime
    scheduled_for: PlainDatetime | None
    data: msgspec.Raw
    metadata: msgspec.Raw

    @property
    def awaits_on_failure(self) -> bool:
        """Its final failure is stored. What runs now is its `on_failure` function, and not its handler."""
        return self.on_failure_state == OnFailure.DUE

    @property
    def attempt_number(self) -> int:
        """The `on_failure` function belongs to the attempt that failed."""
        return self.attempts + (not self.awaits_on_failure)

    @property
    def partition(self) -> int:
        """The key of its own partition, or else of the shared one."""
        return self.partition_key or SHARED_PARTITION

    @property
    def partition_text(self) -> str | None:
        """None for a delivery that has no partition of its own."""
        # The keys of the shared partition and of the expansions' are even.
        if self.partition_key is None or self.partition_key % 2 == 0:
            return None
        return self.tenant if self.partition_label is None else self.partition_label


_FIELDS = ClaimedDelivery.__struct_fields__
_SOURCES = {field: "d" if index < _FIELDS.index("name") else "e" for index, field in enumerate(_FIELDS)}
CLAIMED_COLUMNS = ", ".join(f"{table}.{field}" for field, table in _SOURCES.items())

#: The columns that migration 0001 lacks. A publish in a data migration can neither write nor read them.
LATER_EVENT_COLUMNS = ("published_by", "tenant", "context_key", "then_uuid", "group_counts", "not_for")
LATER_DELIVERY_COLUMNS = ("key_source", "replaceable", "partition_key", "partition_label", "ready_at")
_STAND_INS = {
    **dict.fromkeys((*LATER_EVENT_COLUMNS, *LATER_DELIVERY_COLUMNS), "NULL"),
    "target": "''",
    **dict.fromkeys(("replayed", "on_failure_state", "checkpoint"), "NULL"),
    "steps": "0",
}
FIRST_CLAIMED_COLUMNS = ", ".join(
    _STAND_INS.get(field, f"{table}.{field}") for field, table in _SOURCES.items()
)


class Candidate(NamedTuple):
    """A due delivery that the current transaction has locked."""

    id: int
    status: Status
    key: UUID | None
    key_source: int | None
    max_batch: int | None
    failures: int
    replaces: int
    replaceable: bool | None
    suspect: bool
    partition_key: int | None
    #: Its event's. None unless the claim `reads_contexts`.
    context_key: UUID | None

    @property
    def partition(self) -> int:
        """The key of its own partition, or else of the shared one."""
        return self.partition_key or SHARED_PARTITION


class Cursor(NamedTuple):
    """A position in the due index, before which a poll found no row and no wake-up."""

    due_at: PlainDatetime
    id: int

    @classmethod
    def before(
        cls, now: datetime, due_in: float | None, wakeup_in: float | None, due_id: int = 0
    ) -> "Cursor":
        """Just before the first row and the first wake-up, which are due that many seconds from `now`."""
        seconds, id = min((due_in or 0, due_id - 1), (wakeup_in or 0, 0), (-CURSOR_MARGIN_SECONDS, 0))
        return cls(now + timedelta(seconds=seconds), id)


class Lease(NamedTuple):
    """The right to run some deliveries and store their results, until it expires."""

    token: int
    seconds: float


class RecentClaims(NamedTuple):
    """What a worker's last claims of one subscriber's partitions were like, for the next to be sized by."""

    #: How many calls each partition had in the very last, on average.
    calls_per_partition: float = 1
    #: How long the quickest took.
    seconds: float = math.inf
    #: They all served the same single partition.
    had_one_partition: bool = True


class PartitionUse(NamedTuple):
    """What a worker knows of one subscriber's partitions, for a claim to share its calls by."""

    #: How many calls each has running in this worker.
    running: Mapping[int, int] = MappingProxyType({})
    #: How long each one's calls take, where that is known, and what to assume for the others.
    known_seconds: Mapping[int, float] = MappingProxyType({})
    usual_seconds: float = 0.001
    #: The claim is for spare slots, which are for the partitions that have nothing running.
    is_spare: bool = False
    #: One thread may be given the calls of several partitions.
    may_mix: bool = True
    #: How many spare slots some partitions may have although they have calls running.
    further_calls: Mapping[int, int] = MappingProxyType({})
    recent_claims: RecentClaims = RecentClaims()

    def seconds_per_call(self, key: int) -> float:
        return max(self.known_seconds.get(key, self.usual_seconds), _LEAST_CALL_SECONDS)


@dataclass(frozen=True, slots=True)
class ClaimRequest:
    #: The name that the deliveries are stored under: the subscriber's own, or an alias.
    name: str
    lease: Lease
    calls: int = 1
    #: The claim ends with the delivery that brings its events' data and metadata to this many bytes.
    max_bytes: int = 2 * 1024 * 1024
    #: The calls will run at the same time. Otherwise one thread runs them in turn.
    concurrent: bool = False
    #: How many calls may be for followers: the deliveries behind the head of a key, which run after it.
    followers: int = 0
    #: Claim suspects, which run alone, instead of the other deliveries.
    isolated: bool = False
    #: False after an outage, when a lease may have expired although its worker is alive.
    rescue_expired: bool = True
    #: The claim skips what lies before this, which is mostly dead rows.
    resume_after: Cursor | None = None
    #: Seconds to wait for the subscriber's lock, if the claim needs that.
    lock_wait: float = 0.0
    #: Given when deliveries may be waiting in partitions. Without it, a claim begins at the due index.
    partitions: PartitionUse | None = None
    #: The calls are batches, so candidates need their events' `context_key`.
    reads_contexts: bool = False
    #: This is a remote worker's direct claim, which differs in two ways. Limits must count the calls that
    #: still wait in the worker's queue. And nobody could tell which of its calls caused a crash, so it skips
    #: the rows with a `max_batch`, which such a crash sets.
    in_remote_worker: bool = False
    #: A database crash that undid the claim could only repeat handlers, so it need not wait for the disk.
    may_be_lost: bool = False


class ClaimResult(NamedTuple):
    deliveries: list[ClaimedDelivery]
    now: PlainDatetime
    #: Due rows that turned out to be running on an expired lease. They were not claimed.
    expired: list[int]
    #: The limit in bytes may have left some due rows unclaimed.
    was_cut_short: bool
    #: Some due rows have a partition. They were not claimed.
    met_partition: bool


class NextDue(NamedTuple):
    """When the deliveries under one stored name next come due, in seconds from now."""

    name: str
    paused: bool
    due_in: float | None
    suspect_due_in: float | None
    #: Some partition is waiting for its turn.
    has_turns: bool
    wakeup_in: float | None
    #: When a `BackOff` ends, and when an open breaker's cooldown does. Either may be in the past.
    hold_ends_in: float | None
    probe_in: float | None
    #: When the first stored schedule is due, which is not about this name. Only the first row need have it.
    tick_in: float | None = None
    #: How many entries of the due index the poll has read so far, where the database counts them.
    entries_read: int = 0
    #: Where later reads may begin. None where the backend uses no cursors.
    cursor: Cursor | None = None
