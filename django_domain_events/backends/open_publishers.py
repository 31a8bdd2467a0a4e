"""Tells up to which event id no transaction can still commit an event. Ids commit out of order."""

from datetime import timedelta

from django_domain_events.backends.base import Backend
from django_domain_events.backends.rows import EVENTS

# MySQL shows other sessions' transactions only to a privileged user, so one is assumed to end within an hour.
_LONGEST_TRANSACTION = timedelta(hours=1, minutes=1)

# A transaction has this lock from before it draws an id until its commit is visible. Unlike a snapshot's
# xmin, the lock ignores transactions that publish nothing. A prepared transaction has no process.
_WRITERS = (
    "SELECT CASE WHEN pid IS NULL THEN 'prepared' ELSE virtualtransaction END FROM pg_locks "
    "WHERE database = (SELECT oid FROM pg_database WHERE datname = current_database()) "
    f"AND relation = '{EVENTS}'::regclass AND mode = 'RowExclusiveLock' "
    "AND pid IS DISTINCT FROM pg_backend_pid()"
)


class OpenPublishers:
    """For one thread at a time. On PostgreSQL it learns from one call to the next."""

    def __init__(self, db: Backend) -> None:
        self._db = db
        self._final_id = 0
        # An id, and the transactions that were writing events after it was seen.
        self._awaited: tuple[int, set[str]] | None = None

    def final_id(self, newest_id: int) -> int:
        """A read that starts after this call sees every event that will ever have an id up to the result.

        `newest_id` is that of an event which the caller has seen already.
        """
        vendor = self._db.connection.vendor
        if vendor == "sqlite":
            # SQLite has one writer at a time, so ids commit in order.
            return newest_id
        return self._by_locks(newest_id) if vendor == "postgresql" else self._by_age()

    def _by_locks(self, newest_id: int) -> int:
        writers = {writer for (writer,) in self._db.execute(_WRITERS)}
        if not writers:
            self._final_id, self._awaited = newest_id, None
        elif self._awaited is None:
            self._awaited = newest_id, writers
        elif writers.isdisjoint(self._awaited[1]) and "prepared" not in writers:
            self._final_id, self._awaited = self._awaited[0], (newest_id, writers)
        return self._final_id

    def _by_age(self) -> int:
        old = self._db.events.filter(published_at__lt=self._db.now() - _LONGEST_TRANSACTION)
        return old.order_by("-published_at", "-id").values_list("id", flat=True).first() or 0
