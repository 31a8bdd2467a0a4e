"""The `subscribe` decorator."""

from collections.abc import Callable, Mapping
from typing import Any, Concatenate, Literal, ParamSpec, Protocol, TypeVar, Unpack, overload

from django_domain_events.conf import must_be
from django_domain_events.declarations.api.events import EventInstance
from django_domain_events.declarations.events.class_kinds import is_record
from django_domain_events.declarations.events.event_type import is_event_class
from django_domain_events.declarations.mistakes import declaring
from django_domain_events.declarations.names import read_name
from django_domain_events.declarations.registry import Registry, current_registry
from django_domain_events.declarations.subscribers import handlers
from django_domain_events.declarations.subscribers.options import Options, read_options
from django_domain_events.declarations.subscribers.subscriber import Subscription

_Event = TypeVar("_Event", bound=EventInstance)
_OtherEvent = TypeVar("_OtherEvent", bound=EventInstance)
_Payload = TypeVar("_Payload")
_Handler = TypeVar("_Handler", bound=Callable[..., Any])
_Context = ParamSpec("_Context")
_Result = TypeVar("_Result")


class _TakesHandlerOf(Protocol[_Payload]):
    def __call__(
        self, handler: Callable[Concatenate[_Payload, _Context], _Result], /
    ) -> Callable[Concatenate[_Payload, _Context], _Result]: ...


class _TakesAnyHandler(Protocol):
    def __call__(self, handler: _Handler, /) -> _Handler: ...


@overload
def subscribe(  # type: ignore[overload-overlap]
    event: type[_Event], /, *, batch: Literal[False] = False, **options: Unpack[Options]
) -> _TakesHandlerOf[_Event]: ...
@overload
def subscribe(  # type: ignore[overload-overlap]
    event: type[_Event], /, *, batch: Literal[True], **options: Unpack[Options]
) -> _TakesHandlerOf[list[_Event]]: ...
@overload
def subscribe(  # type: ignore[overload-overlap]
    event: type[_Event],
    other: type[_OtherEvent],
    /,
    *,
    batch: Literal[False] = False,
    **options: Unpack[Options],
) -> _TakesHandlerOf[_Event | _OtherEvent]: ...
@overload
def subscribe(
    *events: type[EventInstance] | str, batch: bool = False, **options: Unpack[Options]
) -> _TakesAnyHandler: ...
def subscribe(*events: Any, **options: Any) -> Any:
    """Decorate a function to run for each event of these classes, names or `*` patterns.

    By class it gets an instance, and by string the JSON data. A second parameter gets the DeliveryContext.
    The function is returned unchanged. Raises ImproperlyConfigured.
    """
    return subscribing(Registry.add_subscription, events, options)


def subscribing(
    add: Callable[[Registry, Subscription], None], events: tuple[Any, ...], options: Mapping[str, Any]
) -> _TakesAnyHandler:
    with declaring("subscribe()"):
        if not events or (callable(events[0]) and not isinstance(events[0], type)):
            raise ValueError('name the events, as in @subscribe(OrderPlaced) or @subscribe("order.*").')
        wanted = tuple(dict.fromkeys(map(_read_event, events)))

    def register(handler: _Handler) -> _Handler:
        registry = current_registry()
        with declaring(f"Subscriber {handlers.label_of(handler)}"):
            handlers.check_handler(handler)
            subscription = Subscription(handler, wanted, read_options(options), in_test=registry.is_scratch)
        add(registry, subscription)
        return handler

    return register


def _read_event(event: object) -> type | str:
    if isinstance(event, type) and (is_event_class(event) or is_record(event)):
        return event
    if isinstance(event, str):
        return read_name(event, "an event's name", allow_pattern=True)
    raise must_be("each argument", "a DomainEvent class, a name or a pattern", event)
