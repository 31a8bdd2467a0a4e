"""An event in the structured JSON form of CloudEvents 1.0, for consumers outside the project."""

import re
from datetime import UTC, datetime
from typing import Any
from urllib.parse import quote

from django.utils import timezone

from django_domain_events import DeliveryContext

__all__ = ["to_cloudevent"]

# CloudEvents allows no control character and no noncharacter in an attribute. They are percent-encoded, and
# so is the percent sign, or two tenants could end up with one text.
_NONCHARACTERS = "".join(
    chr(plane + last) for plane in range(0, 0x110000, 0x10000) for last in (0xFFFE, 0xFFFF)
)
_NEEDS_ENCODING = re.compile(f"[%\x00-\x1f\x7f-\x9f\ufdd0-\ufdef{_NONCHARACTERS}]")

_URI_CHARACTERS = re.compile(r"(?:[\w.~:/?#\[\]@!$&'()*+,;=-]|%[0-9A-Fa-f]{2})+", re.ASCII)
_TRACEPARENT = re.compile("00-(?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}")
_TRACESTATE = re.compile("[ -~]{1,512}")


def to_cloudevent(context: DeliveryContext, *, source: str) -> dict[str, Any]:
    """The event being handled, as a dict for `json.dumps`. Of its metadata, only the trace context leaves.

    `source` names this project, as in "https://shop.example.com". Raises ValueError if it is no URI.
    """
    if not _matches(_URI_CHARACTERS, source):
        raise ValueError(
            f'source must be a URI or a path, such as "https://shop.example.com" or "/shop", not {source!r}. '
            "Percent-encode spaces and characters outside ASCII."
        )
    texts = {"subject": context.subject, "partitionkey": context.subject, "tenant": context.tenant}
    return {
        "specversion": "1.0",
        "id": str(context.event_uuid),
        "source": source,
        "type": _encoded(context.name),
        "time": _timestamp(context.published_at),
        **{name: _encoded(text) for name, text in texts.items() if text},
        "correlationid": str(context.correlation_id),
        **_trace_context(context.metadata),
        "datacontenttype": "application/json",
        "dataversion": context.version,
        "data": context.data,
    }


def _encoded(text: str) -> str:
    return _NEEDS_ENCODING.sub(lambda match: quote(match.group()), text)


def _timestamp(moment: datetime) -> str:
    if timezone.is_naive(moment):  # USE_TZ is off.
        moment = timezone.make_aware(moment, timezone.get_default_timezone())
    return moment.astimezone(UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")


def _trace_context(metadata: dict[str, Any]) -> dict[str, str]:
    """A publisher may have put anything under these keys, so only what looks like a W3C header is taken."""
    parent, state = metadata.get("traceparent", ""), metadata.get("tracestate", "")
    if not _matches(_TRACEPARENT, parent):
        return {}
    return {"traceparent": parent, **({"tracestate": state} if _matches(_TRACESTATE, state) else {})}


def _matches(pattern: re.Pattern[str], value: object) -> bool:
    return isinstance(value, str) and pattern.fullmatch(value) is not None
