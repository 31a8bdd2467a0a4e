"""What `when`, key, `targets` and `on_failure` functions can know about an event, beside its data."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias
from uuid import UUID

from django_domain_events.declarations.signatures import takes_arguments


@dataclass(frozen=True, kw_only=True, slots=True)
class Envelope:
    """The last argument of a `when`, key, `targets` or `on_failure` function that requires one."""

    #: The event's name today, even if it was stored under a former one.
    name: str
    event_uuid: UUID
    subject: str | None = None
    tenant: str | None = None
    #: Set for a key or `on_failure` function, when it is asked about one target.
    target: str = ""
    #: A copy for this call alone.
    metadata: dict[str, Any] = field(default_factory=dict, hash=False)
    correlation_id: UUID


EventFunction: TypeAlias = Callable[[Any], object] | Callable[[Any, Envelope], object]
#: Makes one event's envelope. It is called only for a function that requires one.
MakeEnvelope: TypeAlias = Callable[[], Envelope]


def requires_envelope(function: object) -> bool:
    """An optional second parameter gets none, since `lambda event, field=field: ...` binds a value there."""
    return callable(function) and not takes_arguments(function, 1) and takes_arguments(function, 2)
