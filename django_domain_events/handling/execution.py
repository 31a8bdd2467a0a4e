"""Runs an attempt. Every runner comes through here."""

from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache, partial
from typing import TYPE_CHECKING, Any, TypeVar

from asgiref.sync import sync_to_async
from django.utils.module_loading import import_string

from django_domain_events import activation, scope
from django_domain_events.backends.rows import ClaimedDelivery
from django_domain_events.conf import get_settings
from django_domain_events.handling import activating, log_fields, reporting
from django_domain_events.handling.attempt import Attempt, AttemptAborted
from django_domain_events.handling.expansion import expand
from django_domain_events.handling.outcomes import Result
from django_domain_events.handling.transactions import (
    acknowledge_handler,
    refuse_marked_transaction,
    with_acknowledgement,
)
from django_domain_events.signals import delivery_finished, delivery_started

if TYPE_CHECKING:
    from django_domain_events.handling.on_failure import FailureCall

_Attempt = TypeVar("_Attempt", bound=Attempt)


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

    def clear(self) -> None:
        """Nothing of the call runs any more."""

    def write_page(self, attempt: Attempt, add_page: Callable[[], bool]) -> bool:
        """For an async expansion. A runner may have a connection for it that saves opening one."""
        return add_page()


def run(attempt: Attempt, watch: Watch) -> list[Result]:
    """Run a sync handler. Whatever it raises becomes a result, apart from `watch.passes_on`."""
    started, error = _prepare(attempt), None
    handling = scope.handling.set(attempt)
    try:
        if started:
            error = _call_watched(attempt, watch, _call_handler)
        left_behind = watch.clean_up(attempt)
        results = _conclude(attempt, watch, left_behind if error is None else error)
        reporting.send_finished(attempt, started, results)
    finally:
        scope.handling.reset(handling)
    if isinstance(error, watch.passes_on):
        raise error
    for call in _failure_calls(attempt, results):
        with _in_place_of_handler(call, watch):
            error = _call_watched(call, watch, type(call).call)
            watch.clean_up(call)
        _conclude_failure_call(call, watch, error)
    return results


async def run_async(attempt: Attempt, watch: Watch) -> list[Result]:
    """`run`, for an async handler. Receivers and decoding that may query run in a thread."""
    started, error = _prepare(attempt), None
    handling = scope.handling.set(attempt)
    try:
        if started:
            error = await _await_watched(attempt, watch, partial(_call_async_handler, watch))
        results = _conclude(attempt, watch, error)
        if delivery_finished.receivers:
            await sync_to_async(reporting.send_finished)(attempt, started, results)
    finally:
        scope.handling.reset(handling)
    if isinstance(error, watch.passes_on):
        raise error
    for call in _failure_calls(attempt, results):
        with _in_place_of_handler(call, watch):
            error = await _await_watched(call, watch, sync_to_async(type(call).call))
        _conclude_failure_call(call, watch, error)
    return results


def _call_watched(attempt: _Attempt, watch: Watch, call: Callable[[_Attempt], None]) -> BaseException | None:
    """Returns what the project's code raised, or the watch raised in it."""
    try:
        try:
            watch.begin(attempt)
            call(attempt)
        finally:
            watch.end(attempt)
    except BaseException as error:
        # The interruption may have arrived inside the call of `end` above.
        watch.end(attempt)
        return error
    return None


async def _await_watched(
    attempt: _Attempt, watch: Watch, call: Callable[[_Attempt], Awaitable[None]]
) -> BaseException | None:
    try:
        try:
            watch.begin(attempt)
            await call(attempt)
        finally:
            watch.end(attempt)
    except BaseException as error:
        watch.end(attempt)
        return error
    return None


def _call_handler(attempt: Attempt) -> None:
    reporting.send_started(attempt)
    if get_settings().handler_middleware:
        with _middleware(attempt):
            _call(attempt)
    else:
        _call(attempt)


async def _call_async_handler(watch: Watch, attempt: Attempt) -> None:
    if delivery_started.receivers:
        await sync_to_async(reporting.send_started)(attempt)
    if get_settings().handler_middleware:
        with _middleware(attempt):
            await _call_async(attempt, watch)
    else:
        await _call_async(attempt, watch)


async def _call_async(attempt: Attempt, watch: Watch) -> None:
    activates = activation.is_configured()
    if activates and attempt.upgrades_or_routes():
        arguments = await sync_to_async(_activated_arguments)(attempt)
    elif any(delivery.unrouted for delivery in attempt.deliveries):
        # An unrouted delivery calls its `when` and key functions again, and those may query.
        arguments = await sync_to_async(attempt.arguments)()
    else:
        arguments = attempt.arguments()
    if not arguments:
        return
    if attempt.is_expansion:
        await sync_to_async(expand)(attempt, arguments[0], partial(watch.write_page, attempt))
    elif activates:
        async with activating.around_async_handler(attempt):
            attempt.take_returned(await attempt.subscriber.handler(*arguments))
    else:
        attempt.take_returned(await attempt.subscriber.handler(*arguments))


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


def _failure_calls(attempt: Attempt, results: list[Result]) -> Iterable["FailureCall"]:
    if not callable(attempt.subscriber.on_failure):
        return ()
    # Imported here, so that a project with no such function never does.
    from django_domain_events.handling.on_failure import failure_calls

    return failure_calls(attempt, results)


@contextmanager
def _in_place_of_handler(call: "FailureCall", watch: Watch) -> Iterator[None]:
    watch.clear()
    handling = scope.handling.set(call)
    try:
        yield
    finally:
        scope.handling.reset(handling)


def _conclude_failure_call(call: "FailureCall", watch: Watch, error: BaseException | None) -> None:
    if isinstance(error, watch.passes_on):
        raise error
    call.update_result(error)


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
        with (
            with_acknowledgement(attempt, acknowledge_handler),
            activating.around_handler(attempt) if activates else nullcontext(),
        ):
            attempt.take_returned(attempt.subscriber.handler(*arguments))
            refuse_marked_transaction(attempt)
    elif activates:
        with activating.around_handler(attempt):
            attempt.take_returned(attempt.subscriber.handler(*arguments))
    else:
        attempt.take_returned(attempt.subscriber.handler(*arguments))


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
