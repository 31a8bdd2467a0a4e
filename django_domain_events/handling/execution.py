"""Runs an attempt. Every runner comes through here."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache, partial
from typing import Any

from asgiref.sync import sync_to_async
from django.db import Error as DatabaseFault
from django.db import transaction
from django.utils.module_loading import import_string

from django_domain_events import activation, scope
from django_domain_events.backends.rows import ClaimedDelivery
from django_domain_events.conf import get_settings
from django_domain_events.exceptions import DomainEventsError
from django_domain_events.handling import activating, log_fields, reporting
from django_domain_events.handling.attempt import Attempt, AttemptAborted
from django_domain_events.handling.expansion import expand
from django_domain_events.handling.outcomes import Result
from django_domain_events.queue import transitions
from django_domain_events.signals import delivery_finished, delivery_started


class Watch:
    """A runner's hooks around the project's code. This base class never interrupts it."""

    #: Exceptions that are meant for the runner's caller. They abort the attempt, and are raised again.
    passes_on: tuple[type[BaseException], ...] = ()

    def begin(self, attempt: Attempt) -> None:
        pass

    def end(self, attempt: Attempt) -> None:
        """May raise the interruption, at most once. After it returns, none can arrive."""

    def clean_up(self, attempt: Attempt) -> BaseException | None:
        """Clean up after the handler. Returns an error if what it left behind undoes its success."""
        return None

    def write_page(self, attempt: Attempt, add_page: Callable[[], bool]) -> bool:
        """For an async expansion. A runner may have a connection for it that saves opening one."""
        return add_page()


def run(attempt: Attempt, watch: Watch) -> list[Result]:
    """Run a sync handler. Whatever it raises becomes a result, apart from `watch.passes_on`."""
    started, error = _prepare(attempt), None
    handling = scope.handling.set(attempt)
    try:
        if started:
            error = _call_watched(attempt, watch)
        left_behind = watch.clean_up(attempt)
        results = _conclude(attempt, watch, left_behind if error is None else error)
        reporting.send_finished(attempt, started, results)
    finally:
        scope.handling.reset(handling)
    if isinstance(error, watch.passes_on):
        raise error
    return results


async def run_async(attempt: Attempt, watch: Watch) -> list[Result]:
    """`run`, for an async handler. Receivers and decoding that may query run in a thread."""
    started, error = _prepare(attempt), None
    handling = scope.handling.set(attempt)
    try:
        if started:
            error = await _await_watched(attempt, watch)
        results = _conclude(attempt, watch, error)
        if delivery_finished.receivers:
            await sync_to_async(reporting.send_finished)(attempt, started, results)
    finally:
        scope.handling.reset(handling)
    if isinstance(error, watch.passes_on):
        raise error
    return results


def _call_watched(attempt: Attempt, watch: Watch) -> BaseException | None:
    """Returns what the project's code raised, or the watch raised in it."""
    try:
        try:
            watch.begin(attempt)
            reporting.send_started(attempt)
            if get_settings().handler_middleware:
                with _middleware(attempt):
                    _call(attempt)
            else:
                _call(attempt)
        finally:
            watch.end(attempt)
    except BaseException as error:
        # The interruption may have arrived inside the call of `end` above.
        watch.end(attempt)
        return error
    return None


async def _await_watched(attempt: Attempt, watch: Watch) -> BaseException | None:
    try:
        try:
            watch.begin(attempt)
            if delivery_started.receivers:
                await sync_to_async(reporting.send_started)(attempt)
            with _middleware(attempt):
                if arguments := await _arguments_async(attempt):
                    await _await_handler(attempt, arguments, watch)
        finally:
            watch.end(attempt)
    except BaseException as error:
        watch.end(attempt)
        return error
    return None


async def _await_handler(attempt: Attempt, arguments: tuple[Any, ...], watch: Watch) -> None:
    if attempt.is_expansion:
        await sync_to_async(expand)(attempt, arguments[0], partial(watch.write_page, attempt))
    elif activation.is_configured():
        async with activating.around_async_handler(attempt):
            await attempt.subscriber.handler(*arguments)
    else:
        await attempt.subscriber.handler(*arguments)


async def _arguments_async(attempt: Attempt) -> tuple[Any, ...]:
    if activation.is_configured() and attempt.upgrades_or_routes():
        return await sync_to_async(_activated_arguments)(attempt)
    # An unrouted delivery calls its `when` and key functions again, and those may query.
    if any(delivery.unrouted for delivery in attempt.deliveries):
        return await sync_to_async(attempt.arguments)()
    return attempt.arguments()


def _activated_arguments(attempt: Attempt) -> tuple[Any, ...]:
    """An activation of its own, since the handler's may have to wait for a transaction to begin."""
    with activating.around_handler(attempt):
        return attempt.arguments()


def _prepare(attempt: Attempt) -> list[ClaimedDelivery]:
    """Returns the deliveries that will be attempted."""
    log_fields.add_to_records_of_handlers()
    attempt.skip_unrunnable()
    return attempt.deliveries


def _conclude(attempt: Attempt, watch: Watch, error: BaseException | None) -> list[Result]:
    if isinstance(error, watch.passes_on):
        return attempt.conclude(AttemptAborted(wait=None))
    results = attempt.conclude(error)
    reporting.log_results(attempt.subscriber, results)
    if error is not None and attempt.committed:
        reporting.log_error_after_commit(attempt.subscriber, results[-1], error)
    return results


def _call(attempt: Attempt) -> None:
    activates = activation.is_configured()
    arguments = (
        _activated_arguments(attempt) if activates and attempt.upgrades_or_routes() else attempt.arguments()
    )
    if not arguments:
        return
    if attempt.is_expansion:
        expand(attempt, arguments[0])
    elif attempt.subscriber.atomic:
        with _transaction(attempt), activating.around_handler(attempt) if activates else nullcontext():
            _refuse_coroutine(attempt.subscriber.handler(*arguments))
            _refuse_marked_transaction(attempt)
    elif activates:
        with activating.around_handler(attempt):
            _refuse_coroutine(attempt.subscriber.handler(*arguments))
    elif (returned := attempt.subscriber.handler(*arguments)) is not None:
        _refuse_coroutine(returned)


def _refuse_coroutine(returned: object) -> None:
    if inspect.iscoroutine(returned):
        returned.close()
        raise DomainEventsError(
            "The handler returned a coroutine, which nothing would await. Make the handler `async def`, "
            "along with any decorator's wrapper around it."
        )


def _refuse_marked_transaction(attempt: Attempt) -> None:
    if attempt.claim.db.connection.needs_rollback:
        raise transaction.TransactionManagementError(
            "The handler returned, but its transaction was marked for rollback, so its writes are "
            "gone. To catch a database error, put the query in its own transaction.atomic()."
        )


@contextmanager
def _transaction(attempt: Attempt) -> Iterator[None]:
    """The handler's writes and its acknowledgement commit together, or not at all."""
    db, token = attempt.claim.db, attempt.claim.lease.token
    ids = [delivery.id for delivery in attempt.deliveries]

    def mark_committed() -> None:
        attempt.committed = True
        turn.end()

    with ExitStack() as outer:
        # Waiting for SQLite's write lock is not the handler's time.
        attempt.timer.restart(after=get_settings().max_timeout)
        try:
            addresses = db.locate(ids)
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
        if not transitions.succeed_in_transaction(db, token, ids, addresses):
            raise AttemptAborted
    mark_committed()


@contextmanager
def _middleware(attempt: Attempt) -> Iterator[None]:
    """Enter HANDLER_MIDDLEWARE for each delivery."""
    with ExitStack() as stack:
        for delivery in attempt.deliveries:
            for path in get_settings().handler_middleware:
                stack.enter_context(activation.without_swallowing(_load(path)(attempt.context(delivery))))
        yield


@cache
def _load(path: str) -> Callable[..., AbstractContextManager[Any]]:
    return import_string(path)  # type: ignore[no-any-return]
