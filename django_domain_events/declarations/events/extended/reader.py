"""How msgspec hands a part of the data to our code.

msgspec calls a hook for each class that it does not know. So a type that it cannot decode is replaced, in the
annotation that it is given, by an empty placeholder class that carries a Reader. msgspec still does the rest:
lists, dicts, constraints, plain values, and the path in an error.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import msgspec
from msgspec import inspect as type_info

from django_domain_events.declarations.events.codec import decode_as_standard_class, explain
from django_domain_events.declarations.events.values import BadValue, encode_json

#: Gives the annotation that msgspec can decode, for a field's annotation and name.
Translate = Callable[[Any, str], Any]


class Unstorable(Exception):
    """A field's type cannot work. Its path grows as the error leaves each class."""

    def __init__(self, reason: str, *path: str) -> None:
        self.reason = reason
        self.path = list(path)


class Reader:
    """Makes the values of one type from their JSON data."""

    def prepare(self, translate: Translate) -> None:
        """Translate the inner types. It is apart from __init__, since those may refer back to this one."""

    def read(self, data: Any) -> Any:
        """Raises BadValue."""
        raise NotImplementedError

    def describe(self) -> type_info.Type:
        """The data's shape, for contracts."""
        raise NotImplementedError


class Placeholder(type):
    reader: Reader

    def __instancecheck__(cls, value: object) -> bool:
        # msgspec checks that what the hook returns is an instance of the class.
        return True


class Decoder:
    """Decodes the values of a translated annotation. Raises BadValue."""

    def __init__(self, annotation: Any) -> None:
        self.annotation = annotation
        self._decode = msgspec.json.Decoder(annotation, dec_hook=_call_reader).decode

    def from_json(self, json: bytes) -> Any:
        try:
            return self._decode(json)
        except msgspec.ValidationError as error:
            problem = explain(str(error))
            if isinstance(error.__cause__, _ReaderFailed):
                inner = error.__cause__.problem
                problem = BadValue(inner.rule, [*problem.path, *inner.path])
            raise problem from None

    def from_data(self, data: Any) -> Any:
        return self.from_json(encode_json(data))


class _ReaderFailed(ValueError):
    """msgspec adds the field's path only to a ValueError."""

    def __init__(self, problem: BadValue) -> None:
        super().__init__("Invalid value")
        self.problem = problem


def _call_reader(kind: type, data: Any) -> Any:
    if not isinstance(kind, Placeholder):
        return decode_as_standard_class(kind, data)
    try:
        return kind.reader.read(data)
    except BadValue as problem:
        raise _ReaderFailed(problem) from None


@contextmanager
def refusing(what: str, *path: str) -> Iterator[None]:
    """Turn the errors that a bad value causes in the project's code into BadValue.

    Their text is left out, since it tends to quote the value. Other errors, such as a database's, pass.
    """
    try:
        yield
    except (ArithmeticError, AssertionError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise BadValue(f"is refused by {what}, which raised {type(error).__name__}.", path) from None
