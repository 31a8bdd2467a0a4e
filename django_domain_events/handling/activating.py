"""Keeps an attempt's tenant and context active wherever its handler's code runs."""

from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, asynccontextmanager, contextmanager
from contextvars import Context, copy_context
from typing import Any

from asgiref.sync import sync_to_async
from django.db import connections

from django_domain_events.activation import activated
from django_domain_events.conf import get_settings
from django_domain_events.handling.attempt import Attempt
from django_domain_events.signals import event_published


def around_handler(attempt: Attempt) -> AbstractContextManager[None]:
    metadata = attempt.cause().metadata if get_settings().propagators else {}
    return _activated_with_callbacks(attempt.tenant, metadata)


@asynccontextmanager
async def around_async_handler(attempt: Attempt) -> AsyncIterator[None]:
    """Activate on the thread that runs the handler's ORM calls, and show the result to its async code."""
    activation = _ThreadActivation()
    try:
        wrappers = await sync_to_async(activation.enter)(attempt)
        if get_settings().tenancy:
            # A tenancy may keep the tenant on the connection, as django-tenants does, and async code would
            # otherwise read a connection of its own. This holds for the handler's task only.
            for wrapper in wrappers:
                connections[wrapper.alias] = wrapper
        yield
    except BaseException as error:
        await sync_to_async(activation.exit)(error)
        raise
    await sync_to_async(activation.exit)(None)


class _ThreadActivation:
    """`around_handler`, entered and left in two calls of sync_to_async.

    Each such call runs in a new context, but a context variable can be reset only in the context in which it
    was set. So both steps run in one context that is kept here.
    """

    def __init__(self) -> None:
        self._stack, self._context = ExitStack(), Context()

    def enter(self, attempt: Attempt) -> list[Any]:
        """Returns this thread's connections."""
        self._context = copy_context()
        self._context.run(self._stack.enter_context, around_handler(attempt))
        # sync_to_async passes what is set here on to the task that awaits it.
        for variable, value in self._context.items():
            variable.set(value)
        return list(connections.all(initialized_only=True))

    def exit(self, error: BaseException | None) -> None:
        details = (None, None, None) if error is None else (type(error), error, error.__traceback__)
        self._context.run(self._stack.__exit__, *details)


@contextmanager
def _activated_with_callbacks(tenant: str | None, metadata: Mapping[str, Any]) -> Iterator[None]:
    """Activate around the block, and again around each on_commit callback that it leaves waiting.

    Those of an atomic handler run at its commit, which is after the handler's own activation has ended.
    """
    earlier = {each: len(each.run_on_commit) for each in connections.all(initialized_only=True)}
    try:
        with activated(tenant, metadata):
            yield
    finally:
        for connection, count in earlier.items():
            for index, (savepoints, callback, robust) in enumerate(connection.run_on_commit[count:], count):
                if _calls_project_code(callback):
                    # A context manager that @contextmanager has made also works as a decorator.
                    wrapped = _activated_with_callbacks(tenant, metadata)(callback)
                    connection.run_on_commit[index] = (savepoints, wrapped, robust)


def _calls_project_code(callback: Callable[[], object]) -> bool:
    """The callback of a publish does so only through its signal. Activating may cost a query."""
    is_the_apps = (getattr(callback, "__module__", None) or "").startswith("django_domain_events.")
    return not is_the_apps or bool(event_published.receivers)
