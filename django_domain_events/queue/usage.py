"""What a subscriber, or one of its partitions, has used of its limits."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from datetime import datetime
from typing import Any, TypeVar

from django_domain_events.models.bookkeeping import LimitState

_State = TypeVar("_State", bound=LimitState)


class Usage(ABC):
    """Gates count in it while the subscriber's lock is held. Whoever loaded it saves it."""

    def __init__(self, state: LimitState) -> None:
        self.state = state
        self.has_changed = False

    @property
    @abstractmethod
    def now(self) -> datetime:
        """One moment for all that is decided under the lock."""

    def set_usage(self, **values: Any) -> None:
        for name, value in values.items():
            setattr(self.state, name, value)
        self.has_changed = True


def latest_state(rows: Sequence[_State]) -> _State:
    """Of the rows of a subscriber's names, the one that was written last."""
    return max(rows, key=lambda row: row.revision)
