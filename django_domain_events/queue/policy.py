"""Compiles a subscriber's order and limit options into gates, and into the few facts that others need.

The rest of the engine asks the policy and never reads those options, so no two parts can disagree.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import Any

from django_domain_events.declarations.subscribers.envelope import MakeEnvelope
from django_domain_events.declarations.subscribers.fingerprints import key_fingerprint
from django_domain_events.declarations.subscribers.key_names import key_name
from django_domain_events.declarations.subscribers.partitions import Partition
from django_domain_events.declarations.subscribers.rates import read_rate
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.queue.breakers.declared import DeclaredBreakers
from django_domain_events.queue.gates.base import Gate
from django_domain_events.queue.gates.breaker import BreakerGate
from django_domain_events.queue.gates.concurrency import ConcurrencyGate
from django_domain_events.queue.gates.dedupe import DedupeGate
from django_domain_events.queue.gates.history import HistoryGate
from django_domain_events.queue.gates.hold import HoldGate
from django_domain_events.queue.gates.keys import KeyGate
from django_domain_events.queue.gates.ordering import OrderingGate
from django_domain_events.queue.gates.partition_limits import LimitGates
from django_domain_events.queue.gates.partitions import PartitionGate
from django_domain_events.queue.gates.pause import PauseGate
from django_domain_events.queue.gates.rate import RateGate
from django_domain_events.queue.gates.sequence import SequenceGate
from django_domain_events.queue.rekeying import KeyOption

#: The most calls of one subscriber that are with a remote runner at once, unless `concurrency` says.
MOST_REMOTE_CALLS = 100


@dataclass(frozen=True, slots=True, eq=False)
class DeliveryPolicy:
    subscriber: Subscriber
    #: Its claims are sent to a remote runner.
    remote: bool
    #: Equal in two processes if their code has the same rules for claiming the subscriber's deliveries.
    fingerprint: int
    #: In the order in which a claim asks them.
    gates: tuple[Gate, ...]
    #: Gives an event's key as text. None if the subscriber has no key option.
    key_of: Callable[[Any, MakeEnvelope], str | None] | None
    #: The fingerprint of that option, as its deliveries store it.
    key_source: int | None
    #: Gives the text of an event's partition, if that comes from `by`.
    partition_of: Callable[[Any, MakeEnvelope], str | None] | None
    #: Each tenant's deliveries are a partition.
    partitions_by_tenant: bool
    partition_limits: LimitGates
    breakers: DeclaredBreakers
    #: It has a breaker of its own, or one for each partition.
    has_breaker: bool
    #: A delivery with no target is an expansion: it runs the `targets` function, and not the handler.
    has_targets: bool
    #: The subscriber's `delay` is for its targets' deliveries, which are deduplicated while they wait.
    delays_targets: bool
    #: The most deliveries in one call.
    batch_size: int
    #: Its claims take the subscriber's lock and ask the gates.
    needs_lock: bool
    #: Such a claim may take any due rows, once the gates have said how many.
    only_counts: bool
    #: The deliveries of one key run one after another.
    keeps_order: bool
    #: Its deliveries have a position in their event's sequence.
    is_sequential: bool
    #: The end of one delivery may let another start.
    completion_unblocks: bool
    #: Each result is stored as it arrives, and not with the rest of its claim.
    completes_at_once: bool
    #: A gate counts starts, and allows so many on average.
    counts_starts: bool
    starts_per_second: float
    #: False for an atomic handler: it updates its own rows, so a heartbeat would conflict with it.
    renews_lease: bool

    def is_expansion(self, target: str) -> bool:
        """Whether a delivery with this target runs the `targets` function."""
        return self.has_targets and not target

    def unrenewed_seconds(self, *, may_block_heartbeat: bool) -> float:
        """How long a call may run with nothing renewing its lease."""
        return self.subscriber.timeout if may_block_heartbeat or not self.renews_lease else 0


def policy_for(subscriber: Subscriber, *, remote: bool = False) -> DeliveryPolicy:
    """The runner says whether it is `remote`: eager mode and the test helpers ignore `runner=`."""
    return _compile(subscriber, remote)


def key_options(subscriber: Subscriber) -> dict[str, str | bool]:
    """Those of `ordered_by`, `dedupe_by` and `sequential` that are set, with each key as its name."""
    keys = {"ordered_by": subscriber.ordered_by, "dedupe_by": subscriber.dedupe_by}
    names = {option: key_name(key) for option, key in keys.items() if key is not None}
    return {**names, "sequential": True} if subscriber.sequential else {**names}


def partition_option(subscriber: Subscriber) -> str | bool:
    """The name of the partition's `by`. Without one, whether tenants are partitions."""
    return key_name(subscriber.partition_by) if subscriber.partition_by else subscriber.partition is not None


def partition_and_breaker_limits(subscriber: Subscriber) -> list[str]:
    """The names of those that are set."""
    limits: dict[str, object] = {"breaker": subscriber.breaker}
    for name in ("breaker", "concurrency", "rate"):
        limits[f"partition.{name}"] = getattr(subscriber.partition, name, None)
    return [name for name, value in limits.items() if value is not None]


def partition_rate_period(subscriber: Subscriber) -> float:
    """The seconds for which a start counts towards its partition's declared rate, or 0."""
    return subscriber.partition.rate.seconds if subscriber.partition and subscriber.partition.rate else 0


@cache
def _compile(subscriber: Subscriber, remote: bool) -> DeliveryPolicy:
    gates = tuple(_gates(subscriber, remote))
    partition_breaker = subscriber.partition.breaker if subscriber.partition else None
    return DeliveryPolicy(
        subscriber=subscriber,
        remote=remote,
        fingerprint=_fingerprint(subscriber),
        gates=gates,
        key_of=subscriber.key_of if subscriber.ordered_by or subscriber.dedupe_by else None,
        key_source=next((gate.option.fingerprint for gate in gates if isinstance(gate, KeyGate)), None),
        partition_of=subscriber.key_of if subscriber.partition_by else None,
        partitions_by_tenant=subscriber.partition is not None and subscriber.partition_by is None,
        partition_limits=next(gate.limits for gate in gates if isinstance(gate, PartitionGate)),
        breakers=DeclaredBreakers(subscriber.names, subscriber.breaker, partition_breaker),
        has_breaker=bool(subscriber.breaker or partition_breaker),
        has_targets=subscriber.targets is not None,
        delays_targets=bool(subscriber.targets and subscriber.dedupe_by),
        batch_size=subscriber.group_size if subscriber.batch else 1,
        needs_lock=any(gate.needs_lock for gate in gates),
        # How many calls some rows make is not known until they are cut into batches.
        only_counts=not subscriber.batch and all(gate.only_counts for gate in gates if gate.needs_lock),
        keeps_order=subscriber.ordered_by is not None,
        is_sequential=subscriber.sequential,
        completion_unblocks=any(gate.opens_on_completion for gate in gates),
        # Async calls end one by one, and each has a slot or a key of its own to give back.
        completes_at_once=subscriber.is_async and any(g.needs_lock and g.opens_on_completion for g in gates),
        counts_starts=any(gate.counts_starts for gate in gates),
        starts_per_second=min(gate.starts_per_second for gate in gates),
        renews_lease=not subscriber.atomic,
    )


def _fingerprint(subscriber: Subscriber) -> int:
    partition = subscriber.partition or Partition()
    route = (sorted(subscriber.names), subscriber.runner, subscriber.queue)
    order = (subscriber.ordered_by, subscriber.dedupe_by, subscriber.backfill is None)
    limits = (subscriber.concurrency, subscriber.rate, partition.concurrency, partition.rate)
    breakers = (bool(subscriber.breaker), bool(partition.breaker))
    batch_size = subscriber.group_size if subscriber.batch else 1
    return key_fingerprint((route, order, repr(limits), breakers, batch_size))


def _gates(subscriber: Subscriber, remote: bool) -> Iterator[Gate]:
    yield PauseGate()
    yield HoldGate()
    if subscriber.ordered_by and subscriber.backfill is not None:
        yield HistoryGate(subscriber)
    if subscriber.concurrency or remote:
        yield ConcurrencyGate(subscriber.concurrency or MOST_REMOTE_CALLS)
    if subscriber.rate:
        yield RateGate(subscriber.rate)
    declared = subscriber.partition or Partition()
    has_limits = bool(declared.concurrency or declared.rate or declared.breaker)
    build = lru_cache(partial(_partition_gates, declared, remote))
    fingerprint = key_fingerprint(repr((declared.rate, declared.breaker, sorted(subscriber.names))))
    unlimited = _partition_gates(Partition(), remote, None, None)
    yield PartitionGate(LimitGates(has_limits, build, fingerprint, unlimited))
    if subscriber.breaker:
        yield BreakerGate()
    if subscriber.sequential:
        yield SequenceGate()
    if key := subscriber.ordered_by or subscriber.dedupe_by:
        option = KeyOption(subscriber, key_fingerprint(key), deduplicates=bool(subscriber.dedupe_by))
        yield KeyGate(option)
        if subscriber.ordered_by:
            yield OrderingGate(allows_followers=_allows_followers(subscriber))
        if subscriber.dedupe_by:
            yield DedupeGate(option.fingerprint, keeps_order=bool(subscriber.ordered_by))


def _allows_followers(subscriber: Subscriber) -> bool:
    # Only heads are checked for duplicates, so followers would escape the check.
    if subscriber.dedupe_by:
        return False
    # An `on_failure` function ends its delivery at once, before the successes ahead of it are stored. That
    # cannot happen where each call commits its own success, nor in a batch, which fails only when alone.
    return not callable(subscriber.on_failure) or subscriber.atomic or subscriber.batch


def _partition_gates(
    declared: Partition, remote: bool, own_concurrency: int | None, own_rate: str | None
) -> list[Gate]:
    """The gates of one partition. The limits that an operator has set replace the declared ones."""
    concurrency = own_concurrency or declared.concurrency
    rate = read_rate(own_rate, "rate") if own_rate else declared.rate
    gates: list[Gate] = [PauseGate(), HoldGate()]
    # A rate must know the calls in a remote runner's queue, which only the slots list.
    if concurrency or (rate and remote):
        gates.append(ConcurrencyGate(concurrency or MOST_REMOTE_CALLS))
    if rate:
        gates.append(RateGate(rate))
    if declared.breaker:
        gates.append(BreakerGate())
    return gates
