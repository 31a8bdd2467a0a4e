"""Reads and checks the DOMAIN_EVENTS setting."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from ipaddress import IPv4Network, IPv6Network, ip_network
from types import MappingProxyType
from typing import Any
from urllib.parse import urlsplit

from django.conf import settings as django_settings
from django.core.exceptions import ImproperlyConfigured
from django.core.signals import setting_changed
from django.dispatch import receiver

from django_domain_events.durations import DAY, to_seconds
from django_domain_events.sensitive_names import SENSITIVE_NAMES
from django_domain_events.text import did_you_mean, one_line

_LONGEST_RETENTION = 1000 * 365 * DAY


@dataclass(frozen=True, slots=True)
class WebhookSettings:
    """What a webhook may reach besides public addresses over https."""

    allowed_networks: tuple[IPv4Network | IPv6Network, ...] = ()
    allow_http: bool = False
    proxy: str | None = field(default=None, repr=False)


@dataclass(frozen=True, slots=True)
class Settings:
    """DOMAIN_EVENTS with its defaults filled in. Durations are seconds."""

    subscriber_defaults: Mapping[str, Any] = field(default_factory=lambda: MappingProxyType({}))
    eager: bool = False
    strict_names: bool = False
    discover: tuple[str, ...] = ("events", "subscribers")
    max_event_bytes: int = 262_144
    max_timeout: float = 60.0
    max_chain_depth: int = 16
    poll_interval: float = 1.0
    lease: float = 30.0
    retention: float | None = 30 * DAY
    handler_middleware: tuple[str, ...] = ()
    redact: re.Pattern[str] = SENSITIVE_NAMES
    tenancy: str | None = None
    propagators: tuple[str, ...] = ()
    webhooks: WebhookSettings = WebhookSettings()


@dataclass(frozen=True, slots=True)
class SettingProblem:
    check_id: str
    message: str
    hint: str


@cache
def get_settings() -> Settings:
    """The project's settings. Raises ImproperlyConfigured for an unknown key or a bad value."""
    settings, problems = read_settings()
    if problems:
        raise ImproperlyConfigured(" ".join(f"{problem.message} {problem.hint}" for problem in problems))
    return settings


def read_settings() -> tuple[Settings, list[SettingProblem]]:
    """The settings with a default in place of each bad value, and what was wrong."""
    given = getattr(django_settings, "DOMAIN_EVENTS", {})
    if not isinstance(given, Mapping):
        message = f"DOMAIN_EVENTS must be a dict, not {type(given).__name__}."
        return Settings(), [SettingProblem("E001", message, 'Write DOMAIN_EVENTS = {"KEY": value}.')]
    values, problems = {}, []
    for key, value in given.items():
        if key not in _READERS:
            hint = did_you_mean(str(key), _READERS).strip() or f"The keys are {', '.join(_READERS)}."
            problems.append(SettingProblem("E002", f"DOMAIN_EVENTS has an unknown key, {key!r}.", hint))
            continue
        try:
            values[key.lower()] = _READERS[key](value, f"DOMAIN_EVENTS[{key!r}]")
        except ValueError as error:
            problems.append(SettingProblem("E003", str(error), "Correct it, or remove it for the default."))
    return Settings(**values), problems


@receiver(setting_changed)
def _forget_settings(*, setting: str, **kwargs: object) -> None:
    # New settings make the registry resolve its subscribers again, and TASKS declares some of those.
    if setting in ("DOMAIN_EVENTS", "TASKS"):
        get_settings.cache_clear()


def read_flag(value: object, what: str) -> bool:
    if not isinstance(value, bool):
        raise must_be(what, "True or False", value)
    return value


def read_count(value: object, what: str) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or value < 1:
        raise must_be(what, "a whole number above zero", value)
    return value


def read_retention(value: object, what: str) -> float | None:
    return None if value is None else to_seconds(value, what, allow_zero=True, limit=_LONGEST_RETENTION)


def must_be(what: str, expected: str, value: object) -> ValueError:
    return ValueError(f"{what} must be {expected}, not {one_line(repr(value), 100)}.")


def _read_options(value: object, what: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise must_be(what, "a dict of subscribe() options", value)
    return MappingProxyType(dict(value))


def _read_dotted_paths(value: object, what: str, *, example: str) -> tuple[str, ...]:
    if not isinstance(value, list | tuple) or not all(map(_is_dotted_path, value)):
        raise must_be(what, f"a list such as {example}", value)
    return tuple(value)


def _read_tenancy(value: object, what: str) -> object:
    if value is not None and not _is_dotted_path(value):
        raise must_be(what, 'the dotted path of a class, such as "shop.tenants.Tenancy"', value)
    return value


def _is_dotted_path(value: object) -> bool:
    return isinstance(value, str) and all(part.isidentifier() for part in value.split("."))


def _read_pattern(value: object, what: str) -> re.Pattern[str]:
    if isinstance(value, re.Pattern) and isinstance(value.pattern, str):
        return value
    if not isinstance(value, str) or not value:
        raise must_be(what, 'a regular expression such as "password|iban"', value)
    try:
        return re.compile(value, re.IGNORECASE)
    except re.error as error:
        raise ValueError(f"{what} is not a regular expression: {error}.") from None


def _read_webhooks(value: object, what: str) -> WebhookSettings:
    if not isinstance(value, Mapping):
        # The value is not quoted, since it may be a proxy's URL with its password.
        raise ValueError(f'{what} must be a dict such as {{"ALLOW_HTTP": True}}, not {type(value).__name__}.')
    values = {}
    for key, given in value.items():
        if key not in _WEBHOOK_READERS:
            hint = did_you_mean(str(key), _WEBHOOK_READERS) or f" The keys are {', '.join(_WEBHOOK_READERS)}."
            raise ValueError(f"{what} has an unknown key, {key!r}.{hint}")
        values[key.lower()] = _WEBHOOK_READERS[key](given, f"{what}[{key!r}]")
    return WebhookSettings(**values)


def _read_networks(value: object, what: str) -> tuple[IPv4Network | IPv6Network, ...]:
    networks = IPv4Network | IPv6Network
    if not isinstance(value, list | tuple) or not all(isinstance(one, str | networks) for one in value):
        raise must_be(what, 'a list such as ["10.1.0.0/16", "127.0.0.1"]', value)
    try:
        return tuple(ip_network(str(one).strip()) for one in value)
    except ValueError as error:
        raise ValueError(f'{what} must list networks such as "10.1.0.0/16": {error}.') from None


def _read_proxy(value: object, what: str) -> str | None:
    if value is None:
        return None
    if isinstance(value, str) and len(value.split()) == 1:
        with suppress(ValueError):
            url = urlsplit(value.strip())
            has_more = url.path.strip("/") or url.query or url.fragment
            if url.scheme in ("http", "https") and url.hostname and url.port != 0 and not has_more:
                return value.strip()
    raise ValueError(f'{what} must be None or a URL such as "http://proxy.internal:4750".')


_WEBHOOK_READERS: dict[str, Callable[[object, str], Any]] = {
    "ALLOWED_NETWORKS": _read_networks,
    "ALLOW_HTTP": read_flag,
    "PROXY": _read_proxy,
}

_READERS: dict[str, Callable[[object, str], Any]] = {
    "SUBSCRIBER_DEFAULTS": _read_options,
    "EAGER": read_flag,
    "STRICT_NAMES": read_flag,
    "DISCOVER": partial(_read_dotted_paths, example='["events", "subscribers"]'),
    "MAX_EVENT_BYTES": read_count,
    "MAX_TIMEOUT": to_seconds,
    "MAX_CHAIN_DEPTH": read_count,
    "POLL_INTERVAL": to_seconds,
    "LEASE": to_seconds,
    "RETENTION": read_retention,
    "HANDLER_MIDDLEWARE": partial(_read_dotted_paths, example='["shop.tracing.trace_handler"]'),
    "REDACT": _read_pattern,
    "TENANCY": _read_tenancy,
    "PROPAGATORS": partial(_read_dotted_paths, example='["django_domain_events.propagators.Language"]'),
    "WEBHOOKS": _read_webhooks,
}
