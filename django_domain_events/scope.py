"""The context of a publish: attached metadata, suppression, and the delivery being handled."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import Context, ContextVar
from functools import wraps
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol, TypeVar, cast
from uuid import UUID

from asgiref.sync import iscoroutinefunction

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Cause(NamedTuple):
    uuid: UUID
    correlation_id: UUID
    chain_depth: int
    metadata: dict[str, Any]
    #: The name of the subscriber that is handling the event.
    subscriber: str


class LazyMetadataValue:
    """A metadata value that is read at each publish, and left out when it is None."""

    def __init__(self, read: Callable[[], Any]) -> None:
        self.read = read


class CurrentAttempt(Protocol):
    """What a publish needs to know about the attempt in which it is made."""

    @property
    def database_alias(self) -> str: ...

    @property
    def tenant(self) -> str | None: ...

    def cause(self) -> Cause: ...


handling: ContextVar[CurrentAttempt | None] = ContextVar("domain_events_handling", default=None)
#: For a handler that runs inline: the context of the code that is running it, to which a trace links.
caller: ContextVar[Context | None] = ContextVar("domain_events_caller", default=None)
suppressed = ContextVar("domain_events_suppressed", default=False)
attached: ContextVar[Mapping[str, Any]] = ContextVar("domain_events_metadata", default=MappingProxyType({}))


def attached_metadata() -> dict[str, Any]:
    values = {}
    for name, value in attached.get().items():
        if not isinstance(value, LazyMetadataValue):
            values[name] = value
        elif (read := value.read()) is not None:
            values[name] = read
    return values


class Block:
    """Sets a context variable for one `with` block, or for each call of a function that it decorates.

    With contextlib's decorator, the block would end before an async function's body has started.
    """

    def __init__(self, variable: ContextVar[Any], value: Callable[[], object]) -> None:
        self._variable, self._value = variable, value
        self._single_use = self._setting()

    def __enter__(self) -> None:
        self._single_use.__enter__()

    def __exit__(self, *error: Any) -> None:
        self._single_use.__exit__(*error)

    def __call__(self, function: _Function) -> _Function:
        if not iscoroutinefunction(function):
            return self._setting()(function)

        @wraps(function)
        async def call(*arguments: Any, **keywords: Any) -> Any:
            with self._setting():
                return await function(*arguments, **keywords)

        return cast(_Function, call)

    @contextmanager
    def _setting(self) -> Iterator[None]:
        token = self._variable.set(self._value())
        try:
            yield
        finally:
            self._variable.reset(token)


def event_metadata(**values: Any) -> Block:
    """Attach these values to the metadata of every event published inside. Inner values win."""
    return Block(attached, lambda: {**attached.get(), **values})


def suppress_events() -> Block:
    """Check the events published inside, but store none. For imports and data migrations."""
    return Block(suppressed, lambda: True)


@contextmanager
def outside_publisher() -> Iterator[None]:
    """Hide the caller's metadata and suppression from the app's own publishes in its thread."""
    metadata, suppression = attached.set({}), suppressed.set(False)
    try:
        yield
    finally:
        suppressed.reset(suppression)
        attached.reset(metadata)
