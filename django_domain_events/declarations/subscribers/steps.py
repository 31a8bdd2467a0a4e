"""`Continue`, by which a handler ends one step of long work."""

import math
from datetime import datetime
from decimal import Decimal
from numbers import Real
from typing import Any

from django_domain_events import clocks
from django_domain_events.declarations.events.size_limits import TooLarge, limit_for
from django_domain_events.declarations.events.values import BadValue, to_json
from django_domain_events.durations import After, parse_after
from django_domain_events.exceptions import InvalidEvent

MAX_CHECKPOINT_BYTES = 16 * 1024


class Continue:
    """Return it from a handler to run again, with `checkpoint` as `context.checkpoint`. It uses no attempt.

    `checkpoint` is a JSON value of up to 16 KiB. `progress` goes from 0 to 1, and is only shown. `after` puts
    the next step off. Raises InvalidEvent and InvalidDuration.
    """

    def __init__(
        self, checkpoint: Any, progress: float | Decimal | None = None, after: After | None = None
    ) -> None:
        self.checkpoint, self._json = _read_checkpoint(checkpoint)
        self.progress = None if progress is None else _read_progress(progress)
        self._after = 0.0 if after is None else parse_after(after)

    def __repr__(self) -> str:
        return f"Continue({self.checkpoint!r}, progress={self.progress!r})"

    def _seconds(self) -> float:
        """Until the next step."""
        if isinstance(self._after, datetime):
            return max((self._after - clocks.now()).total_seconds(), 0.0)
        return self._after


def _read_checkpoint(value: object) -> tuple[Any, str]:
    try:
        copy, json = to_json(value, limit=limit_for(MAX_CHECKPOINT_BYTES))
        if len(json) > MAX_CHECKPOINT_BYTES:
            raise TooLarge
    except BadValue as problem:
        raise problem.in_event("Continue", "checkpoint") from None
    except TooLarge:
        raise InvalidEvent(
            f"Continue: checkpoint takes over {MAX_CHECKPOINT_BYTES:,} bytes as JSON. Give a position, "
            "such as the last id, and keep the results elsewhere."
        ) from None
    return copy, json.decode()


def _read_progress(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real | Decimal) or not 0 <= float(value) < math.inf:
        raise InvalidEvent(f"Continue: progress must be a number from 0 to 1, not {value!r:.50}.")
    # An estimate passes 1 when rows are added during the work, and that must not stop the work.
    return min(float(value), 1.0)
