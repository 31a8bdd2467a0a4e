"""Asks the REDACT setting about a name."""

import re
from functools import lru_cache

from django_domain_events.conf import get_settings
from django_domain_events.sensitive_names import SECRET_KEY

_LONGEST_CACHED = 100


def sensitive_part(name: str) -> str | None:
    """The part of the name that REDACT matches, or None if the name is harmless."""
    if not name:
        return None
    if name == SECRET_KEY:
        return name
    search = _search if len(name) > _LONGEST_CACHED else _cached_search
    # The cache is keyed by the pattern's text, because a compiled pattern is hashed anew for each lookup.
    pattern = get_settings().redact
    return search(pattern.pattern, pattern.flags, name)


def _search(pattern: str, flags: int, name: str) -> str | None:
    match = re.search(pattern, name, flags)
    return (match[0] or name) if match else None


_cached_search = lru_cache(maxsize=4096)(_search)
