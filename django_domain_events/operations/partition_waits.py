"""Says whether the due deliveries in a subscriber's partitions are late, or wait for their partitions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from django_domain_events.backends.base import Backend, chunks
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models.bookkeeping import LimitState, Wait
from django_domain_events.models.partitions import PartitionState
from django_domain_events.queue.partitions import holds
from django_domain_events.queue.partitions.states import load_states
from django_domain_events.queue.policy import policy_for
from django_domain_events.queue.states import states
from django_domain_events.timezones import as_utc

_KEYS_PER_QUERY = 5000
# Of the partitions that nothing holds, the limits of this many are looked at, the longest due first.
_MOST_EXAMINED = 200


@dataclass
class PartitionWaits:
    #: What holds the due deliveries of some partition.
    reasons: set[Wait] = field(default_factory=set)
    #: The age of the oldest due delivery that nothing holds, and the longest that one has been free to start.
    oldest_seconds: float | None = None
    free_seconds: float = 0


def partition_waits(
    db: Backend, names: Sequence[str], ages: Mapping[int, float], now: datetime, overdue_after: float
) -> PartitionWaits:
    """`ages` has the age of each partition's oldest due delivery. Makes no query if there is none."""
    waits, unheld = PartitionWaits(), list[int]()
    for keys in chunks(sorted(ages, key=ages.__getitem__, reverse=True), _KEYS_PER_QUERY):
        reasons = dict(_holds(db, names, keys, now, overdue_after))
        waits.reasons.update(reasons.values())
        unheld += [key for key in keys if key not in reasons]
        if len(unheld) >= _MOST_EXAMINED:
            break
    stored = load_states(db, names, unheld := unheld[:_MOST_EXAMINED])
    limited = at_their_limits(db, names[0], list(stored.values()), now, overdue_after)
    if limited:
        waits.reasons.add(Wait.PARTITION_LIMIT)
    for key in set(unheld) - limited:
        free_for = seconds_free([stored[key]] if key in stored else [], now)
        waits.oldest_seconds = max(waits.oldest_seconds or 0, ages[key])
        waits.free_seconds = max(waits.free_seconds, min(ages[key], free_for))
    return waits


def seconds_free(own_states: Sequence[LimitState], now: datetime) -> float:
    """Since the latest pause, hold or cooldown ended. The backlog that one leaves is not overdue at once."""
    ends = [
        end
        for one in own_states
        for end in (one.resumed_at, one.held_until, one.breaker_open_until, getattr(one, "wake_at", None))
    ]
    return min(((now - as_utc(end)).total_seconds() for end in ends if end), default=float("inf"))


def at_their_limits(
    db: Backend, name: str, stored: Sequence[PartitionState], now: datetime, overdue_after: float
) -> set[int]:
    """The keys of the partitions that use all that their concurrency or their rate allows."""
    if (subscriber := get_registry().subscriber(name)) is None:
        return set()
    limits, since = policy_for(subscriber).partition_limits, now.timestamp() - overdue_after
    # A claim saves the state, so only a partition with long calls is at work without a recent change.
    quiet = [one for one in stored if as_utc(one.changed_at).timestamp() < since]
    leased = db.deliveries.filter(states(now)["running"].indexed).values_list("id", flat=True)
    listed = [id for one in quiet for slot in one.slots for id in slot]
    running = {id for ids in chunks(listed, _KEYS_PER_QUERY) for id in leased.filter(id__in=ids)}
    idle = {one.partition_key for one in quiet if all(map(running.isdisjoint, one.slots))}
    return {
        one.partition_key
        for one in stored
        for gate in limits.of(one)
        if gate.is_saturated(one, is_working=bool(one.slots) and one.partition_key not in idle, since=since)
    }


def breaker_explains_wait(probe_at: datetime | None, now: datetime, overdue_after: float) -> bool:
    """An open breaker does, unless its probe is itself overdue."""
    return probe_at is not None and (now - as_utc(probe_at)).total_seconds() <= overdue_after


def _holds(
    db: Backend, names: Sequence[str], keys: Sequence[int], now: datetime, overdue_after: float
) -> Iterator[tuple[int, Wait]]:
    rows = holds.current_states(db, [names]).filter(holds.out_of_turns(now), partition_key__in=keys)
    fields = ("partition_key", "paused", "breaker_open_until", "held_until", "wake_at")
    for key, paused, probe_at, held_until, wake_at in rows.values_list(*fields):
        if paused:
            yield key, Wait.PARTITION_RESUME
        elif breaker_explains_wait(probe_at, now, overdue_after):
            yield key, Wait.PARTITION_BREAKER
        elif held_until and as_utc(held_until) > now:
            yield key, Wait.PARTITION_BACKOFF
        elif wake_at and as_utc(wake_at) > now:
            yield key, Wait.PARTITION_LIMIT
