"""Runs deliveries in the calling thread, with no manager: for eager mode and the test helpers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from contextvars import Context, copy_context

from asgiref.sync import SyncToAsync, async_to_sync
from django.db import Error as DatabaseFault
from django.db import connections, transaction

from django_domain_events import scope, threads
from django_domain_events.backends.base import Backend
from django_domain_events.backends.rows import ClaimRequest, Lease, PartitionUse
from django_domain_events.conf import get_settings
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.handling import execution
from django_domain_events.handling.attempt import Attempt, AttemptAborted
from django_domain_events.handling.completer import Completer
from django_domain_events.handling.outcomes import Result
from django_domain_events.handling.starting_state import cache_clients, starting_context
from django_domain_events.handling.unrouted import report_unrouted
from django_domain_events.queue.claims import Claim, claim_due
from django_domain_events.queue.leases import LeaseIssuer
from django_domain_events.queue.policy import DeliveryPolicy, policy_for
from django_domain_events.queue.polling import poll
from django_domain_events.queue.stranded import mend_stranded
from django_domain_events.runners.base import FreedSlot, OnSlotFreed, Runner
from django_domain_events.runners.connections.borrowing import OpenTransactions, borrowed_connections

# Nobody else waits for this thread, so it can afford to wait for a subscriber's lock.
_LOCK_WAIT_SECONDS = 5


class _InlineWatch(execution.Watch):
    # Ctrl-C is meant for the command or test that is running the handler.
    passes_on = (KeyboardInterrupt,)

    def __init__(self) -> None:
        self._transactions = OpenTransactions()

    def clean_up(self, attempt: Attempt) -> BaseException | None:
        return self._transactions.roll_back_new()


class InlineRunner(Runner):
    """`submit` returns when the handlers have. It enforces no timeout."""

    def __init__(self) -> None:
        super().__init__(1, LeaseIssuer())

    def lease_for(self, policy: DeliveryPolicy, *, may_block_heartbeat: bool = False) -> Lease:
        # No heartbeat runs beside the handler.
        return self._leases.issue(get_settings().max_timeout)

    def submit(self, claim: Claim, completer: Completer, on_slot_freed: OnSlotFreed) -> None:
        completer.hold(claim)
        for call in claim.calls:
            if completer.release_if_stopped(claim, call):
                continue
            attempt = Attempt(claim, call)
            try:
                completer.add(claim, run_here(attempt))
            except KeyboardInterrupt:
                completer.add(claim, attempt.conclude(AttemptAborted(wait=None)))
                raise
        on_slot_freed(FreedSlot(claim, len(claim.calls), claim.age()))


def run_due(
    db: Backend,
    subscribers: Sequence[Subscriber] | None = None,
    *,
    finish_groups: Callable[[Backend], bool] = lambda db: False,
) -> Iterator[tuple[Claim, list[Result]]]:
    """Run what is due, and what that makes due. Yields each call's results once they are stored.

    Subscribers take turns call by call, in definition order. A manager's turns go by running time, which
    would make the order of a test's calls differ from one run to the next.

    Once nothing is due, `finish_groups` publishes the `then` events that are ready, and says if any was.
    """
    subscribers = get_registry().subscribers if subscribers is None else subscribers
    _backfill(db, subscribers)
    runner, progress = InlineRunner(), True
    while progress:
        progress = False
        for policy, request in _due_now(db, subscribers, runner):
            claim = claim_due(db, policy, request)
            progress |= bool(claim.calls) or claim.try_again_in == 0
            if claim.preparation:
                progress |= claim.preparation()
            if claim.calls:
                yield claim, run_claim(runner, claim)
        if not progress:
            with db.read_committed():
                unblocked, has_open_groups = mend_stranded(db, subscribers)
            progress = unblocked > 0 or (has_open_groups and finish_groups(db))


def run_claim(runner: InlineRunner, claim: Claim) -> list[Result]:
    """Run a claim to its end, and return the results that were stored."""
    completer = Completer(claim.db)
    try:
        runner.submit(claim, completer, lambda slot: None)
    finally:
        stored = completer.finish()
    return stored


def run_here(attempt: Attempt) -> list[Result]:
    """Run an attempt as a worker would, apart from the timeout, and leave the caller's state as it was."""
    results: list[Result] = []
    threads.prepare_for_event_loop()
    with borrowed_connections(), ExitStack() as stack:
        if attempt.claim.db.connection.in_atomic_block:
            # In a TestCase, a handler's failed query must not ruin the test's own transaction.
            stack.enter_context(suppress(DatabaseFault))
            stack.enter_context(transaction.atomic(attempt.claim.db.alias))
        run = async_to_sync(execution.run_async) if attempt.subscriber.is_async else execution.run
        results += inline_context().run(run, attempt, _InlineWatch())
    return results


def inline_context() -> Context:
    """For a handler's code. It shares the caller's cache clients, which a test may have patched."""
    context = starting_context(cache_clients())
    context.run(scope.caller.set, copy_context())
    # While an event loop is running, as under Playwright, Django keeps its connections in the context.
    for connection in connections.all(initialized_only=True):
        context.run(connections.__setitem__, connection.alias, connection)
    # Without this, sync_to_async could wait for the very thread that it was called from.
    context.run(SyncToAsync.deadlock_context.set, SyncToAsync.deadlock_context.get(False))
    return context


def _backfill(db: Backend, subscribers: Sequence[Subscriber]) -> None:
    for subscriber in subscribers:
        if subscriber.backfill is not None:
            from django_domain_events.queue.backfill.walker import Walker

            Walker(db, subscriber, lambda page: report_unrouted(db, page.unrouted), paced=False).catch_up()


def _due_now(
    db: Backend, subscribers: Sequence[Subscriber], runner: InlineRunner
) -> Iterator[tuple[DeliveryPolicy, ClaimRequest]]:
    """A request for one call, for each stored name that has suspects due, and each that has other work."""
    for subscriber, work in poll(db, subscribers).items():
        policy = policy_for(subscriber)
        for name in subscriber.names:
            partitions = PartitionUse() if work.in_partitions.get(name, 1) <= 0 else None
            for isolated, due_in in ((True, work.suspects), (False, work.regular)):
                if name in due_in and due_in[name] <= 0:
                    request = ClaimRequest(
                        name,
                        runner.lease_for(policy),
                        isolated=isolated,
                        lock_wait=_LOCK_WAIT_SECONDS,
                        partitions=partitions,
                    )
                    yield policy, request
