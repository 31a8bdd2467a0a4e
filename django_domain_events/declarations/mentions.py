"""Tells the catalogue which events a function publishes, without calling it."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CodeType
from typing import Any, get_args, get_type_hints

from django_domain_events.declarations.events.event_type import event_type_of


def mentioned_events(function: Callable[..., Any]) -> set[str]:
    """The names of the event classes in its return annotation and its body, and every text in its body."""
    function = inspect.unwrap(function)
    if not inspect.isfunction(function):
        return set()
    values = [*_annotated(function), *_used(function)]
    event_types = [event_type_of(value) for value in values if issubclass(type(value), type)]
    return {one.name for one in event_types if one} | {value for value in values if type(value) is str}


def _annotated(function: Callable[..., Any]) -> list[object]:
    found: list[object] = []
    # An annotation may name what is imported only for type checkers.
    with suppress(Exception):
        found.append(get_type_hints(function)["return"])
    for annotation in found:
        found.extend(get_args(annotation))
    return found


def _used(function: Any) -> list[object]:
    """Its constants, the variables that it reads from outside, and what it reads from modules among those."""
    codes = list(_with_nested(function.__code__))
    names = {name for code in codes for name in code.co_names}
    # Compare types, because isinstance() would evaluate a lazy object.
    values = [function.__globals__.get(name) for name in names]
    values += inspect.getclosurevars(function).nonlocals.values()
    modules = [value for value in values if type(value) is type(inspect)]
    values += [vars(module).get(name) for module in modules for name in names]
    return values + [constant for code in codes for constant in code.co_consts]


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)
