"""The `backfill` option of `subscribe`."""

import hashlib
import math

from django_domain_events.conf import must_be
from django_domain_events.durations import describe, to_seconds
from django_domain_events.exceptions import InvalidDuration

_FORMS = '"all", a duration such as "7 days", or 0 for no history but no gap'


def read_backfill(value: object, what: str) -> float:
    """The seconds of history, which are infinite for "all". Raises ValueError."""
    if isinstance(value, bool):
        raise must_be(what, _FORMS, value)
    if isinstance(value, str) and value.strip().lower() == "all":
        return math.inf
    try:
        return to_seconds(value, what, allow_zero=True, limit=None)
    except InvalidDuration as error:
        raise InvalidDuration(f'{error} For every kept event, pass "all".') from None


def describe_backfill(seconds: float) -> str:
    return "all" if seconds == math.inf else describe(seconds) if seconds else "0"


def subscriber_tag(name: str) -> str:
    """Stands for a subscriber in `Event.not_for`. The dot keeps one tag from matching across two others."""
    return hashlib.blake2b(name.encode(), digest_size=6).hexdigest() + "."
