"""The two ways to declare an event: a `DomainEvent` class, and `declare_event`."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cache, wraps
from typing import Any, ClassVar, Never, Protocol, TypeAlias, dataclass_transform, get_origin

import msgspec

from django_domain_events.conf import must_be
from django_domain_events.declarations.events.class_kinds import field_names, is_pydantic_v1, is_record
from django_domain_events.declarations.events.codecs import UnresolvedAnnotation, codec_for
from django_domain_events.declarations.events.event_type import MISSING, EventType, Missing, declared_classes
from django_domain_events.declarations.events.size_limits import MEMORY_LIMIT, SizeLimit, TooLarge
from django_domain_events.declarations.events.values import BadValue
from django_domain_events.declarations.mistakes import declaring
from django_domain_events.declarations.registry import current_registry
from django_domain_events.declarations.signatures import takes_arguments
from django_domain_events.durations import Duration
from django_domain_events.text import did_you_mean

_KEYWORDS = ("name", "schema", "subject", "version", "aliases", "retention")


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(dataclasses.field,))
class DomainEvent:
    """Subclass this to declare an event as a frozen, keyword-only dataclass.

    Constructing one raises InvalidEvent when a value does not fit its field. A class without `name` is a
    base: it passes on its fields, `schema`, `subject` and `retention`, and cannot be published.
    """

    # Dunder names, so that every ordinary name is free for a field.
    __event_type__: ClassVar[EventType | None] = None
    __inherited_keywords__: ClassVar[Mapping[str, Any]] = {}

    def __init_subclass__(
        cls,
        *,
        name: str | None = None,
        schema: Mapping[str, Any] | Missing | None = MISSING,
        subject: str | Missing | None = MISSING,
        version: int = 1,
        aliases: Iterable[str] = (),
        retention: Duration | Missing | None = MISSING,
        **unknown: Never,
    ) -> None:
        super().__init_subclass__()
        own_keywords = {"schema": schema, "subject": subject, "retention": retention}
        cls.__inherited_keywords__ = {
            keyword: value
            for keywords in (*map(_keywords_of, reversed(cls.__bases__)), own_keywords)
            for keyword, value in keywords.items()
            if value is not MISSING
        }
        cls.__event_type__ = None
        with declaring(f"Event class {cls.__module__}.{cls.__qualname__}"):
            for keyword in unknown:
                raise ValueError(f"{keyword!r} is not a class keyword.{did_you_mean(keyword, _KEYWORDS)}")
            if "__init__" in vars(cls):
                raise ValueError(
                    "the event that a handler gets is made without calling __init__. Use __post_init__."
                )
            dataclasses.dataclass(frozen=True, kw_only=True)(cls)
            if name is not None:
                _declare_named_class(cls, name, version, aliases)
            elif version != 1 or aliases:
                raise ValueError("version and aliases belong to a name, and this class has none.")
            else:
                _declare_base_class(cls)


class _Dataclass(Protocol):
    __dataclass_fields__: ClassVar[dict[str, Any]]


class _AttrsClass(Protocol):
    __attrs_attrs__: ClassVar[Any]


class _PydanticModel(Protocol):
    __pydantic_decorators__: ClassVar[Any]


#: For type checkers: an instance of any class that can be an event.
EventInstance: TypeAlias = DomainEvent | _Dataclass | _AttrsClass | _PydanticModel | msgspec.Struct


def declare_event(
    name: str,
    *,
    event_class: type[EventInstance] | None = None,
    schema: Mapping[str, Any] | None = None,
    subject: str | None = None,
    version: int = 1,
    aliases: Iterable[str] = (),
    retention: Duration | Missing | None = MISSING,
    upgrade: Callable[[Any, int], Any] | None = None,
) -> None:
    """Declare an event whose data is plain JSON, or an instance of `event_class`.

    That is a Pydantic model, an attrs class, a msgspec Struct or a dataclass. Raises ImproperlyConfigured.
    """
    with declaring(f"declare_event({name!r})"):
        if event_class is not None:
            _check_event_class(event_class)
            upgrade = _upgrade_of(event_class) if upgrade is None and version != 1 else upgrade
        event_type = EventType(
            name,
            event_class=event_class,
            schema=schema,
            subject=subject,
            version=version,
            aliases=aliases,
            retention=retention,
            upgrade=upgrade,
        )
        _check_upgrade(upgrade)
        _add(event_type)
        if event_class is not None:
            declared_classes[event_class] = event_type


def _check_event_class(cls: Any) -> None:
    if is_record(get_origin(cls)):
        raise ValueError(f"{cls!r} is not a class. Declare a subclass of it.")
    if isinstance(cls, type) and is_pydantic_v1(cls):
        raise ValueError(f"{cls.__name__} is a model of Pydantic 1. Use Pydantic 2's BaseModel.")
    if not is_record(cls):
        raise must_be("event_class", "a Pydantic model, an attrs class, a msgspec Struct or a dataclass", cls)
    if issubclass(cls, DomainEvent):
        raise ValueError(
            f"a DomainEvent declares itself. Write: class {cls.__name__}(DomainEvent, name=...)."
        )
    for known in current_registry().event_types:
        if known.event_class is cls:
            raise ValueError(
                f"this is the class of {known.name!r} already. Declare a subclass of it, "
                "or give a former name in aliases=."
            )


def _upgrade_of(cls: type) -> Any:
    """An ordinary method of that name is about something else, such as a customer's plan."""
    method = inspect.getattr_static(cls, "upgrade", None)
    return method.__get__(None, cls) if isinstance(method, staticmethod | classmethod) else None


def _add(event_type: EventType) -> None:
    # A forward reference is looked up again when discovery ends, or at first use.
    with suppress(UnresolvedAnnotation):
        event_type.check_fields()
    current_registry().add_event_type(event_type)


def _keywords_of(base: type) -> Mapping[str, Any]:
    return base.__inherited_keywords__ if issubclass(base, DomainEvent) else {}


def _declare_named_class(cls: type[DomainEvent], name: str, version: int, aliases: Iterable[str]) -> None:
    upgrade = None if "upgrade" in field_names(cls) else getattr(cls, "upgrade", None)
    event_type = EventType(
        name, event_class=cls, version=version, aliases=aliases, upgrade=upgrade, **cls.__inherited_keywords__
    )
    if event_type.version > 1:
        _check_upgrade(upgrade)
    _add(event_type)
    cls.__event_type__ = event_type
    _check_after_init(cls, event_type.encode)


def _declare_base_class(cls: type[DomainEvent]) -> None:
    codec = cache(lambda: codec_for(cls))
    with suppress(UnresolvedAnnotation):
        codec()

    def check(event: DomainEvent, limit: SizeLimit) -> None:
        try:
            codec().from_instance(event, limit)
        except BadValue as problem:
            raise problem.in_event(cls.__name__) from None

    _check_after_init(cls, check)


def _check_after_init(cls: type[DomainEvent], check: Callable[[DomainEvent, SizeLimit], object]) -> None:
    # Wrap __init__. __post_init__ would not do: decoding runs it too, and the user may define their own.
    set_fields = cls.__init__

    @wraps(set_fields)
    def checked_init(self: DomainEvent, /, *args: Any, **fields: Any) -> None:
        set_fields(self, *args, **fields)
        try:
            check(self, MEMORY_LIMIT)
        except TooLarge:
            # Only publishing enforces the size limit, and it repeats all these checks.
            return

    cls.__init__ = checked_init  # type: ignore[method-assign, assignment]


def _check_upgrade(upgrade: Callable[..., Any] | None) -> None:
    if upgrade is not None and not takes_arguments(upgrade, 2):
        raise ValueError("upgrade must take (data, version). On a class, make it a @staticmethod.")
