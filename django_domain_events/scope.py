"""The context of a publish: attached metadata, suppression, and the delivery being handled."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import Context, ContextVar
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol
from uuid import UUID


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


@contextmanager
def event_metadata(**values: Any) -> Iterator[None]:
    """Attach these values to the metadata of every event published inside. Inner values win."""
    token = attached.set({**attached.get(), **values})
    try:
        yield
    finally:
        attached.reset(token)


@contextmanager
def suppress_events() -> Iterator[None]:
    """Check the events published inside, but store none. For imports and data migrations."""
    token = suppressed.set(True)
    try:
        yield
    finally:
        suppressed.reset(token)


@contextmanager
def outside_publisher() -> Iterator[None]:
    """Hide the caller's metadata and suppression from the app's own publishes in its thread."""
    metadata, suppression = attached.set({}), suppressed.set(False)
    try:
        yield
    finally:
        suppressed.reset(suppression)
        attached.reset(metadata)
