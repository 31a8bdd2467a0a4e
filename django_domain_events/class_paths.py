"""Creates the project's classes that TENANCY and PROPAGATORS name."""

import inspect
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.utils.module_loading import import_string


def create_from_path(path: str, entry: str, reader: str, context_manager: str) -> Any:
    """An instance of a class that must have these two methods, each given as in "activate(tenant)".

    Raises ImproperlyConfigured, with a message that begins with `entry`.
    """
    try:
        named = import_string(path)
    except ImportError as error:
        raise ImproperlyConfigured(f"{entry} cannot be imported: {error}.") from error
    methods = {call: getattr(named, call.partition("(")[0], None) for call in (reader, context_manager)}
    if not isinstance(named, type) or not all(map(callable, methods.values())):
        raise ImproperlyConfigured(f"{entry} is not a class with the methods {reader} and {context_manager}.")
    for call, method in methods.items():
        if _is_async(method):
            raise ImproperlyConfigured(
                f"{entry} has an async {call}. It must be sync, for async handlers too."
            )
    if inspect.isgeneratorfunction(methods[context_manager]):
        raise ImproperlyConfigured(f"{entry} lacks @contextlib.contextmanager on {context_manager}.")
    try:
        return named()
    except TypeError as error:
        raise ImproperlyConfigured(f"{entry} cannot be created without arguments: {error}.") from error


def _is_async(method: Any) -> bool:
    return inspect.iscoroutinefunction(method) or inspect.isasyncgenfunction(inspect.unwrap(method))
