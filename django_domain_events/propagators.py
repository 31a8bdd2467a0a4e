"""Propagators for the PROPAGATORS setting: each carries a part of the publisher's context to its handlers."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from datetime import datetime, tzinfo
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from django.conf import settings
from django.utils import timezone, translation

__all__ = ["Language", "TimeZone"]


class Language:
    """Carries the active language, as the metadata `language`. One that is unknown here is ignored."""

    def capture(self) -> dict[str, Any]:
        return {"language": translation.get_language()}

    def restore(self, metadata: Mapping[str, Any]) -> AbstractContextManager[object]:
        # None is what Django reports while translations are turned off.
        code = metadata.get("language", "")
        return translation.override(code) if code is None or _is_known_language(code) else nullcontext()


class TimeZone:
    """Carries the current time zone, as the metadata `timezone`. One that is unknown here is ignored."""

    def capture(self) -> dict[str, Any]:
        return {"timezone": _zone_name(timezone.get_current_timezone())}

    def restore(self, metadata: Mapping[str, Any]) -> AbstractContextManager[object]:
        zone = _zone_named(metadata.get("timezone"))
        return timezone.override(zone) if zone else nullcontext()


def _is_known_language(code: object) -> bool:
    """Django would activate any text, and keep a catalogue for it for ever."""
    if not isinstance(code, str) or not code:
        return False
    return any(code == listed for listed, _ in settings.LANGUAGES) or translation.check_for_language(code)


def _zone_name(zone: tzinfo) -> str | None:
    """The zone's IANA name, or else its fixed offset, such as "+0530".

    get_current_timezone_name() does not serve: for "Etc/GMT+5" it gives "-05", which names no zone.
    """
    # zoneinfo calls the name `key`, and pytz `zone`.
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    return None if zone.utcoffset(None) is None else datetime.now(zone).strftime("%z")


def _zone_named(name: object) -> tzinfo | None:
    if isinstance(name, str):
        with suppress(ZoneInfoNotFoundError, ValueError, OSError):
            return datetime.strptime(name, "%z").tzinfo if name.startswith(("+", "-")) else ZoneInfo(name)
    return None
