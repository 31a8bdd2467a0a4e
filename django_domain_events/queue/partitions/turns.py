"""The queue of partitions that have due deliveries. The one that has run for the least time is first.

A claim reads the front of it, adds the partitions whose wake-ups are due, and writes back those that still
have work. So its cost depends neither on a backlog, nor on partitions that are idle or held.
"""

from collections.abc import Callable, Collection, Iterable
from datetime import datetime

from django_domain_events.backends.base import Backend
from django_domain_events.backends.partitions import LONG_AGO, rows_by_key_sql
from django_domain_events.backends.rows import TURNS, WAKEUPS

# One claim reads a page of wake-ups, or the most if a few partitions fill that page.
_PAGE, _MOST_WAKEUPS = 500, 4000
# Of a pile of wake-ups, the newest are read too, so that a new event need not wait until the pile is gone.
_NEWEST_WAKEUPS = 50
# However long the queue is, this many of the longest due partitions may join it with each claim.
_FEWEST_JOINING = 100
_COLUMNS = "id, partition_key, virtual_runtime"
_IN_ORDER = f"SELECT {_COLUMNS} FROM {TURNS} WHERE subscriber = %s ORDER BY virtual_runtime, id"


class TurnQueue:
    """One claim's view of the queue of one stored name. Use it under the subscriber's lock."""

    def __init__(
        self, db: Backend, name: str, now: datetime, front: int, since: datetime | None = None
    ) -> None:
        """Reads the first `front` partitions. With `since`, it leaves earlier wake-ups for another claim."""
        self._db, self._name, self._now, self._since = db, name, now, since
        self._has_older_rows = False
        # The row's id and the stored runtime, by partition.
        self._stored: dict[int, tuple[int, float]] = {}
        #: The virtual runtime of each partition that this claim knows to have work.
        self.runtimes: dict[int, float] = {}
        self._read_turns(f"{_IN_ORDER} LIMIT {front:d}")
        # Above 0 only if it has read the whole queue.
        self._room_at_front = front - len(self._stored)
        self._has_read_all_wakeups = True
        # The fewest of each partition's wake-ups that were read.
        self._calls_ahead: dict[int, int] = {}
        self._least_runtime = min(self.runtimes.values(), default=0.0)

    @property
    def has_unread(self) -> bool:
        return not (self._room_at_front > 0 and self._has_read_all_wakeups)

    @property
    def rows_since(self) -> datetime | None:
        """A time before which the claim need not look for these partitions' rows, if there is one.

        While only new rows' own wake-ups have put them in the queue, any older row still has a wake-up, or
        gets one when its partition's hold ends. So skipping that row cannot strand it.
        """
        return None if self._stored or self._has_older_rows else self._since

    def take_wakeups(self, handicap: Callable[[int], float], seconds_per_call: float = 0.001) -> bool:
        """Add partitions whose wake-ups are due, and delete those. Returns whether there were any.

        One whose wake-up has calls ahead of it joins further back, by `seconds_per_call` for each.
        """
        oldest = self._read_wakeups(_PAGE)
        if len(oldest) == _PAGE and len(set(oldest.values())) < _PAGE // 10:
            oldest = self._read_wakeups(_MOST_WAKEUPS)
        newest = self._read_wakeups(_NEWEST_WAKEUPS, "DESC") if len(oldest) in (_PAGE, _MOST_WAKEUPS) else {}
        wakeups = oldest | newest
        absent = self._absent(wakeups.values())
        # A partition that this claim does not get to must be written as a turn, and read again. Leaving its
        # wake-up for a later claim costs nothing.
        joining = {*absent[: max(self._room_at_front, _FEWEST_JOINING)], *newest.values()}
        self._add(
            [key for key in absent if key in joining],
            lambda key: handicap(key) + self._calls_ahead[key] * seconds_per_call,
        )
        taken = [id for id, key in wakeups.items() if key in self.runtimes]
        self._db.delete_rows(WAKEUPS, taken)
        self._has_read_all_wakeups = not newest and len(taken) == len(wakeups)
        return bool(taken)

    def join(self, keys: Collection[int], handicap: Callable[[int], float]) -> None:
        """Add the partitions that are not in the queue, each `handicap(key)` seconds behind the first."""
        self._has_older_rows |= bool(keys)
        self._add(self._absent(keys), handicap)

    def in_order(self) -> list[int]:
        return sorted(self.runtimes, key=self.runtimes.__getitem__)

    def remove(self, keys: Collection[int]) -> None:
        for key in keys:
            del self.runtimes[key]

    def save(self) -> None:
        """A changed row is inserted anew, so that of two partitions with equal runtimes it comes later."""
        kept = {key for key, (_, runtime) in self._stored.items() if self.runtimes.get(key) == runtime}
        if outdated := [id for key, (id, _) in self._stored.items() if key not in kept]:
            with self._db.indexes_only():
                self._db.delete_rows(TURNS, outdated)
        rows = [(self._name, key, runtime) for key, runtime in self.runtimes.items() if key not in kept]
        self._db.insert_rows(TURNS, ("subscriber", "partition_key", "virtual_runtime"), rows)

    def _absent(self, keys: Iterable[int]) -> list[int]:
        """Those of these partitions that are not in the queue, in order. Reads the turns of the others."""
        unknown = [key for key in dict.fromkeys(keys) if key not in self.runtimes]
        if unknown and self._room_at_front <= 0:
            self._read_turns(rows_by_key_sql(self._db, TURNS, _COLUMNS, unknown))
        return [key for key in unknown if key not in self.runtimes]

    def _add(self, keys: Iterable[int], handicap: Callable[[int], float]) -> None:
        """They start near the first, since time that a partition did not use while idle is not saved up."""
        self.runtimes |= {key: self._least_runtime + handicap(key) for key in keys}

    def _read_turns(self, sql: str) -> None:
        for id, key, runtime in self._db.execute(sql, [self._name]):
            self._stored[key], self.runtimes[key] = (id, runtime), runtime

    def _read_wakeups(self, limit: int, direction: str = "") -> dict[int, int]:
        times = [self._db.timestamp(time) for time in (self._since or LONG_AGO, self._now)]
        sql = (
            f"SELECT id, partition_key, COALESCE(calls_ahead, 0), covers_older FROM {WAKEUPS} "
            f"{self._db.wakeup_index_hint} WHERE subscriber = %s AND ready_at BETWEEN %s AND %s "
            f"ORDER BY ready_at {direction}, id {direction} LIMIT {limit:d}"
        )
        rows = self._db.execute(sql, [self._name, *times])
        for _, key, ahead, covers_older in rows:
            self._has_older_rows |= bool(covers_older)
            self._calls_ahead[key] = min(ahead, self._calls_ahead.get(key, ahead))
        return {id: key for id, key, _, _ in rows}
