"""The current tenant, and how a value becomes a tenant's text. Importing this needs no loaded apps."""

from contextlib import AbstractContextManager
from contextvars import ContextVar
from enum import Enum
from functools import cache
from typing import TYPE_CHECKING, Any, Final, Protocol, TypeAlias
from uuid import UUID

from django.utils.functional import LazyObject, Promise, empty

from django_domain_events import scope
from django_domain_events.class_paths import create_from_path
from django_domain_events.conf import get_settings
from django_domain_events.exceptions import InvalidEvent

if TYPE_CHECKING:
    from django.db.models import Model

MAX_TENANT_LENGTH = 255

Tenant: TypeAlias = "str | int | UUID | Model | None"


class Current(Enum):
    """The default of a `tenant=` argument, since None there means no tenant."""

    TENANT = "current"

    def __repr__(self) -> str:
        return "<current tenant>"


CURRENT: Final = Current.TENANT


class Tenancy(Protocol):
    """What the TENANCY setting names. It may also have `key(instance)`, the tenant of a model instance."""

    def current(self) -> str | None: ...

    def activate(self, tenant: str | None) -> AbstractContextManager[object]: ...


_innermost: ContextVar[str | Current | None] = ContextVar("domain_events_tenant", default=CURRENT)


def event_tenant(tenant: Tenant) -> scope.Block:
    """Make this the tenant of every event published inside. None means no tenant. Raises InvalidEvent."""
    text = tenant_text(tenant)
    return scope.Block(_innermost, lambda: text)


def current_tenant() -> str | None:
    """The innermost `event_tenant`, or else TENANCY's `current()`, or else that of the event being handled.

    Raises what `current()` raises, and InvalidEvent if it returns something that is no tenant.
    """
    if (innermost := _innermost.get()) is not CURRENT:
        return innermost
    if (tenancy := get_tenancy()) is not None and (active := _ask_tenancy(tenancy)) is not None:
        return active
    handling = scope.handling.get()
    return handling.tenant if handling else None


def given_or_current(tenant: "Tenant | Current") -> str | None:
    """What a `tenant=` argument means."""
    return current_tenant() if tenant is CURRENT else tenant_text(tenant)


def tenant_text(value: object, what: str = "tenant") -> str | None:
    """The tenant as it is stored, or None for no tenant. Raises InvalidEvent, beginning with `what`."""
    if type(value) is not str:
        value = unwrapped(value)
        if _is_model_instance(value):
            value, what = _instance_key(value, what)
        if value is None:
            return None
    text = _as_text(value, what)
    if not text:
        raise InvalidEvent(f"{what} must not be empty. Use None for no tenant.")
    if len(text) > MAX_TENANT_LENGTH:
        raise InvalidEvent(
            f"{what} must be at most {MAX_TENANT_LENGTH} characters long, and has {len(text)}."
        )
    if "\0" in text:
        raise InvalidEvent(f"{what} must not contain a NUL character.")
    if not text.isascii() and any("\ud800" <= character <= "\udfff" for character in text):
        raise InvalidEvent(f"{what} must not contain a lone surrogate.")
    return text


def get_tenancy() -> Tenancy | None:
    """The one instance of the TENANCY class, which all threads share. Raises ImproperlyConfigured."""
    path = get_settings().tenancy
    return None if path is None else load_tenancy(path)


@cache
def load_tenancy(path: str) -> Tenancy:
    """Raises ImproperlyConfigured."""
    entry = f"DOMAIN_EVENTS['TENANCY'] is {path!r}, which"
    tenancy: Tenancy = create_from_path(path, entry, "current()", "activate(tenant)")
    return tenancy


def _ask_tenancy(tenancy: Tenancy) -> str | None:
    try:
        active = tenancy.current()
    except Exception as error:
        error.add_note("TENANCY's current() raised this. It should return None when no tenant is active.")
        raise
    return None if active is None else tenant_text(active, "What TENANCY's current() returns")


def unwrapped(value: Any) -> Any:
    """Middleware often sets `request.tenant` to a lazy object, which may even stand for None."""
    while issubclass(type(value), LazyObject):
        if value._wrapped is empty:
            value._setup()
        value = value._wrapped
    return value.value if isinstance(value, Enum) else value


def _is_model_instance(value: object) -> bool:
    from django.db.models import Model

    return isinstance(value, Model)


def _instance_key(instance: Any, what: str) -> tuple[object, str]:
    """The value that stands for this instance, and what an error calls that value."""
    label = instance._meta.label
    if instance.pk is None or instance.pk == "":
        raise InvalidEvent(f"{what} is an unsaved {label}, which has no primary key. Save it first.")
    if key := getattr(get_tenancy(), "key", None):
        return key(instance), f"What TENANCY's key() returns for a {label}"
    return instance.pk, f"{what}, the primary key of a {label},"


def _as_text(value: object, what: str) -> str:
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, UUID):
        return str(value)
    if isinstance(value, int) and not isinstance(value, bool):
        # Python refuses to turn a huge integer into text.
        if abs(value) >= 10**MAX_TENANT_LENGTH:
            raise InvalidEvent(f"{what} must be at most {MAX_TENANT_LENGTH} characters long.")
        return int.__repr__(value)
    if isinstance(value, Promise):
        raise InvalidEvent(f"{what} must not be a lazy string, whose text may change. Pass str() of it.")
    raise InvalidEvent(
        f"{what} must be text, an integer, a UUID, a model instance or None, not {type(value).__name__}."
    )
