"""Reads a `correlation_id` that continues a chain from another system."""

import re
from uuid import NAMESPACE_URL, UUID, uuid5

from django_domain_events.backends.base import Backend
from django_domain_events.exceptions import InvalidEvent

# Stricter than UUID(), which ignores misplaced hyphens and would make different texts one id.
_UUID = re.compile(r"[0-9a-f]{32}|[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)


def read_correlation_id(value: object, db: Backend) -> UUID:
    """A UUID stays as it is. Other text always maps to the same UUID. Raises InvalidEvent."""
    if isinstance(value, bool) or not isinstance(value, str | int | UUID) or value == "":
        raise InvalidEvent("correlation_id must be a UUID, non-empty text or an integer. Use None for none.")
    text = str.__str__(value) if issubclass(type(value), str) else str(value)
    if _UUID.fullmatch(text):
        given = UUID(text)
        return given if db.can_store_uuid(given) else uuid5(NAMESPACE_URL, str(given))
    try:
        return uuid5(NAMESPACE_URL, text)
    except UnicodeEncodeError:
        raise InvalidEvent("correlation_id must not contain a lone surrogate.") from None
