"""Lets a worker's claims and polls skip the dead entries at the front of the due index.

Each delivery leaves two: one at its due time, and one at its lease's end. PostgreSQL soon learns to skip
them, unless an old snapshot can still see them. Then every read from the front visits them all.

So each poll leaves a cursor for each stored name, just before its first live entry, and claims begin there.
But a row can appear behind a cursor: by a late commit, a release or an unblocking. So polls themselves begin
at the front for as long as that is cheap. While it is costly, they too begin at the cursors, and another
thread polls from the front, and moves the cursors back to what it finds.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence

from django_domain_events.backends.base import Backend
from django_domain_events.backends.rows import Cursor, NextDue
from django_domain_events.manager.worker.background_polls import BackgroundPolls
from django_domain_events.manager.worker.poll_timer import PollTimer
from django_domain_events.queue.claims import Claim, Clock

# A poll that reads fewer index entries than this is cheap.
_FEW_ENTRIES = 2000
# A costly poll from the front holds good this long for each entry, which is over 100 times what it took. If
# the other thread has made none by then, as when it cannot connect, the dispatcher does.
_SECONDS_PER_ENTRY, _MOST_SECONDS = 0.000025, 15


class Cursors:
    """It belongs to the dispatcher's thread. Another one steps `background`, and any may call `drop`."""

    def __init__(
        self, db: Backend, timer: PollTimer, clock: Clock, poll_soon: Callable[[], None], *, once: bool
    ) -> None:
        self.background = BackgroundPolls(self._poll_in_background, clock)
        self._db, self._timer, self._clock, self._poll_soon, self._once = db, timer, clock, poll_soon, once
        self._names: Sequence[str] = ()
        self._by_name: dict[str, Cursor] = {}
        self._are_dropped = False
        self._found_in_background: deque[dict[str, Cursor]] = deque()
        self._entries_last_read = 0
        # Until then, the dispatcher's polls begin at the cursors.
        self._trusted_until = -math.inf

    def get(self, name: str) -> Cursor | None:
        return None if self._are_dropped else self._by_name.get(name)

    def poll(self, names: Sequence[str]) -> list[NextDue]:
        self._names = names
        while self._found_in_background:
            self._move_back(self._found_in_background.popleft())
        if self._by_name and self._are_trusted() and not self._are_dropped:
            # There are dead entries ahead too. What comes due after the next poll can be left to that poll.
            rows = self._db.poll_after(self._by_name, self._timer.interval_after(self._clock()))
            self.background.ask()
        else:
            self._are_dropped, self._by_name = False, {}
            rows = self._poll_from_front()
        self._by_name = _cursors_of(rows)
        return rows

    def drop(self) -> None:
        """Something may have come due anywhere."""
        if self._are_trusted():
            self.background.ask(urgently=True)
        else:
            self._are_dropped = True

    def rewind(self, claim: Claim) -> None:
        """A claim's results are stored. What they have released or unblocked keeps its first due time."""
        if not self._by_name:
            return
        rows = [row for call in claim.calls for row in call]
        first = Cursor(*min((row.first_due_at, row.id - 1) for row in rows))
        if any(row.position is not None for row in rows):
            # The next delivery of a sequence is another subscriber's, and its id may be lower.
            self._move_back(dict.fromkeys(self._by_name, Cursor(first.due_at, 0)))
        else:
            self._move_back(dict.fromkeys(claim.subscriber.names, first))

    def _move_back(self, cursors: dict[str, Cursor]) -> None:
        self._by_name |= self._those_behind(cursors)

    def _those_behind(self, cursors: dict[str, Cursor]) -> dict[str, Cursor]:
        return {name: cursor for name, cursor in cursors.items() if cursor < self._by_name.get(name, cursor)}

    def _are_trusted(self) -> bool:
        # With --once, a poll that overlooks a row could be the last.
        return not self._once and self._clock() < self._trusted_until

    def _poll_from_front(self) -> list[NextDue]:
        rows = self._db.poll(self._names)
        # With no old snapshot, a dead entry is read only once. So go by the lesser of the last two polls.
        read = max(row.entries_read for row in rows)
        entries, self._entries_last_read = min(read, self._entries_last_read), read
        seconds = min(entries * _SECONDS_PER_ENTRY, _MOST_SECONDS) if entries >= _FEW_ENTRIES else 0
        self._trusted_until = self._clock() + seconds
        return rows

    def _poll_in_background(self) -> None:
        """On the other thread. It leaves the cursors to the dispatcher's next poll."""
        found = _cursors_of(self._poll_from_front())
        self._found_in_background.append(found)
        if self._those_behind(found):
            self._poll_soon()


def _cursors_of(rows: Sequence[NextDue]) -> dict[str, Cursor]:
    return {row.name: row.cursor for row in rows if row.cursor}
