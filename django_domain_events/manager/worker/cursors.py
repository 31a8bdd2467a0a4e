"""Lets a worker's claims and polls skip the dead entries at the front of the due index.

Each delivery leaves two: one at its due time, and one at its lease's end. PostgreSQL soon learns to skip
them, unless an old snapshot can still see them. Then every read from the front visits them all.

So each poll leaves a cursor for each stored name, just before its first live entry, and claims begin there.
Polls themselves begin at the front for as long as that is cheap, since a row can appear behind a cursor: by a
late commit, a release or an unblocking. While it is costly, they do so only now and then, or when told to.
"""

import math
from collections import deque
from collections.abc import Sequence

from django_domain_events.backends.base import Backend
from django_domain_events.backends.rows import Cursor, NextDue
from django_domain_events.manager.worker.poll_timer import PollTimer
from django_domain_events.queue.claims import Claim, Clock

# A poll that reads fewer index entries than this is cheap.
_FEW_ENTRIES = 2000
# After a costly poll, the next one waits this long for each entry, which is over 100 times what it took.
_SECONDS_PER_ENTRY, _MOST_SECONDS = 0.000025, 15


class Cursors:
    """One thread uses it, but any may call `drop`."""

    def __init__(self, db: Backend, timer: PollTimer, clock: Clock) -> None:
        self._db, self._timer, self._clock = db, timer, clock
        self._by_name: dict[str, Cursor] = {}
        self._are_dropped = False
        self._entries_read = deque([0], maxlen=2)
        # Until then, polls begin at the cursors.
        self._trusted_until = -math.inf

    def get(self, name: str) -> Cursor | None:
        return None if self._are_dropped else self._by_name.get(name)

    def poll(self, names: Sequence[str]) -> list[NextDue]:
        if self._are_dropped or self._clock() >= self._trusted_until:
            self._are_dropped, self._by_name, self._trusted_until = False, {}, -math.inf
            rows = self._db.poll(names)
            # With no old snapshot, a dead entry is read only once. So go by the lesser of the last two polls.
            self._entries_read.append(max(row.entries_read for row in rows))
            if (entries := min(self._entries_read)) >= _FEW_ENTRIES:
                seconds = min(entries * _SECONDS_PER_ENTRY, _MOST_SECONDS, self._timer.longest_unseen())
                self._trusted_until = self._clock() + seconds
        else:
            # There are dead entries ahead too. What comes due after the next poll can be left to that poll.
            rows = self._db.poll_after(self._by_name, self._timer.interval_after(self._clock()))
        self._by_name = {row.name: row.cursor for row in rows if row.cursor}
        return rows

    def drop(self) -> None:
        """Something may have come due anywhere."""
        self._are_dropped = True

    def rewind(self, claim: Claim) -> None:
        """A claim's results are stored. What they have released or unblocked keeps its first due time."""
        if not self._by_name:
            return
        rows = [row for call in claim.calls for row in call]
        first = Cursor(*min((row.first_due_at, row.id - 1) for row in rows))
        if any(row.position is not None for row in rows):
            # The next delivery of a sequence is another subscriber's, and its id may be lower.
            names, first = list(self._by_name), Cursor(first.due_at, 0)
        else:
            names = [name for name in claim.subscriber.names if name in self._by_name]
        self._by_name |= {name: min(self._by_name[name], first) for name in names}
