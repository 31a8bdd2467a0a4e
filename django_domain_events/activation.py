"""Puts an event's tenant, and the context that travelled with it, around the project's code."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any

from django.db import Error as DatabaseFault

from django_domain_events.conf import get_settings
from django_domain_events.propagation import load_propagator
from django_domain_events.tenancy import get_tenancy


def is_configured() -> bool:
    settings = get_settings()
    return settings.tenancy is not None or settings.propagators != ()


@contextmanager
def activated(tenant: str | None, metadata: Mapping[str, Any]) -> Iterator[None]:
    """Enter TENANCY's `activate`, and then each propagator's `restore`, which may need the tenant's rows."""
    # An error inside may ruin the transaction. A query that undoes the activation then fails too.
    guarded = partial(without_swallowing, knock_on=(DatabaseFault,))
    with ExitStack() as stack:
        if (tenancy := get_tenancy()) is not None:
            stack.enter_context(guarded(tenancy.activate(tenant)))
        for path in get_settings().propagators:
            stack.enter_context(guarded(load_propagator(path).restore(metadata)))
        yield


@contextmanager
def without_swallowing(
    manager: AbstractContextManager[Any], knock_on: tuple[type[Exception], ...] = ()
) -> Iterator[None]:
    """The project's context manager sees what is raised inside it, but cannot swallow it.

    Nor can it replace that error with one of the `knock_on` classes.
    """
    raised = None
    try:
        with manager:
            try:
                yield
            except BaseException as error:
                raised = error
                raise
    except knock_on:
        if raised is None:
            raise
    if raised is not None:
        raise raised
