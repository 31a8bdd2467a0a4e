"""The transaction in which a call's writes commit together with its delivery's new state."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from django.db import Error as DatabaseFault
from django.db import transaction

from django_domain_events.conf import get_settings
from django_domain_events.handling.attempt import Attempt, AttemptAborted
from django_domain_events.handling.outcomes import Outcome
from django_domain_events.queue import transitions


@contextmanager
def with_acknowledgement(
    attempt: Attempt, acknowledge: Callable[[Attempt, Sequence[str]], bool]
) -> Iterator[None]:
    """The block's writes and `acknowledge` commit together, or not at all.

    `acknowledge` also gets the backend's addresses of the deliveries. It returns False if the lease was lost.
    """
    db = attempt.claim.db

    def mark_committed() -> None:
        attempt.committed = True
        turn.end()

    with ExitStack() as outer:
        # Waiting for SQLite's write lock is not the handler's time.
        attempt.timer.restart(after=get_settings().max_timeout)
        try:
            addresses = db.locate([delivery.id for delivery in attempt.deliveries])
            turn = outer.enter_context(db.turn_to_write(attempt.subscriber.name, attempt.timer.give_back))
            outer.enter_context(transaction.atomic(db.alias))
            db.begin_writing()
        except DatabaseFault as error:
            raise AttemptAborted from error
        attempt.timer.restart()
        # Registered first, so that it has run even if one of the handler's own callbacks raises.
        transaction.on_commit(mark_committed, db.alias)
        with db.fence():
            yield
        if not acknowledge(attempt, addresses):
            raise AttemptAborted
    mark_committed()


def acknowledge_handler(attempt: Attempt, addresses: Sequence[str]) -> bool:
    """Store an atomic handler's success, or the end of its step."""
    db, token = attempt.claim.db, attempt.claim.lease.token
    ids = [delivery.id for delivery in attempt.deliveries]
    if attempt.next_step is None:
        return transitions.succeed_in_transaction(db, token, ids, addresses)
    held = db.deliveries.filter(id__in=ids, token=token).select_for_update()
    if (is_discarded := held.values_list("discard_requested", flat=True).first()) is None:
        return False
    if is_discarded:
        transitions.keep_checkpoint(db, ids[0], attempt.next_step)
        transitions.discard(db, ids)
        attempt.outcome = Outcome.DISCARDED
    else:
        transitions.end_steps(db, [(attempt.deliveries[0], attempt.next_step)], db.now())
    return True


def refuse_marked_transaction(attempt: Attempt) -> None:
    if attempt.claim.db.connection.needs_rollback:
        raise transaction.TransactionManagementError(
            "The handler returned, but its transaction was marked for rollback, so its writes are "
            "gone. To catch a database error, put the query in its own transaction.atomic()."
        )
