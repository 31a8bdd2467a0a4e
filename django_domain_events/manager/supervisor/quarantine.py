"""Which subscribers run apart from the others, with whom, and for how long."""

import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum

logger = logging.getLogger("django_domain_events")

#: Group 0 is shared. Each of the others is for one subscriber, until there are more than this of those.
MOST_OWN_GROUPS = 4


class Cause(Enum):
    """What a subscriber did, with the seconds that it then stays apart, and whether in its own group."""

    # A stuck handler costs its worker but harms no other handler, so such subscribers can share one.
    STUCK = 600, False, "has cost a worker process, so for a while it runs apart from the others"
    # This is long enough for its suspects to run alone, which shows whether it was to blame.
    SUSPECTED = 60, True, "was running when a worker crashed or froze, so for a minute it runs apart"
    BLOCKED = 600, True, "has blocked other handlers, so for a while it runs apart from them"
    FATAL = math.inf, True, "has cost a worker process, so it runs apart until this manager restarts"

    def __init__(self, seconds: float, needs_own_group: bool, message: str) -> None:
        self.seconds, self.needs_own_group, self.message = seconds, needs_own_group, message


@dataclass
class _Entry:
    group: int = 0
    until: float = -math.inf
    cause: Cause | None = None


class Quarantine:
    def __init__(self) -> None:
        self._entries: dict[str, _Entry] = {}

    def add(self, names: Iterable[str], cause: Cause, now: float) -> None:
        for name in sorted(names):
            entry = self._entries.setdefault(name, _Entry())
            if cause.needs_own_group and not entry.group:
                entry.group = self._smallest_own_group()
            entry.until = max(entry.until, now + cause.seconds)
            if entry.cause is None or entry.cause.seconds < cause.seconds:
                entry.cause = cause
                logger.warning("%s %s.", name, cause.message)

    def expire(self, now: float) -> None:
        self._entries = {name: entry for name, entry in self._entries.items() if entry.until > now}
        # A subscriber that had to share a group moves to a group that has come free.
        for group, names in self.groups().items():
            if group and len(names) > 1 and (smallest := self._smallest_own_group()) not in self.groups():
                self._entries[names[-1]].group = smallest

    def clear(self) -> None:
        self._entries = {}

    def names(self) -> list[str]:
        return sorted(self._entries)

    def groups(self) -> dict[int, list[str]]:
        found: dict[int, list[str]] = {}
        for name in self.names():
            found.setdefault(self._entries[name].group, []).append(name)
        return found

    def _smallest_own_group(self) -> int:
        groups = self.groups()
        return min(range(1, MOST_OWN_GROUPS + 1), key=lambda group: len(groups.get(group, ())))
