"""Keeps a subscriber paused for one rebuild, and other rebuilds and purges out meanwhile.

The pause outlives a rebuild that is killed. The lease does not, so the next rebuild can take over.
"""

import logging
import secrets
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta

from django.db import Error as DatabaseFault

from django_domain_events.backends.base import Backend
from django_domain_events.conf import get_settings
from django_domain_events.exceptions import DomainEventsError
from django_domain_events.models.bookkeeping import SubscriberState
from django_domain_events.operations.pausing import set_paused
from django_domain_events.queue.locks import lock_subscriber
from django_domain_events.timezones import as_utc

logger = logging.getLogger("django_domain_events")

# Another rebuild waits for a renewal to tell whether this one is alive, so they are frequent.
_RENEWAL_SECONDS, _POLL_SECONDS = 1, 0.1


class RebuildLease:
    def __init__(self, db: Backend, names: Sequence[str]) -> None:
        self._db, self._names, self._token = db, names, secrets.randbits(63)
        self._states = SubscriberState.objects.using(db.alias).filter(name__in=names)
        self._own = self._states.filter(rebuild_token=self._token)

    @contextmanager
    def held(self, on_wait: Callable[[str], object]) -> Iterator[None]:
        """Pauses the subscriber. Resumes it if the block succeeds, unless someone else has paused it too."""
        self._take(on_wait)
        try:
            with self._heartbeat():
                yield
            self._finish()
        except BaseException as error:
            if self._give_back():
                error.add_note(f"{self._names[0]} stays paused. Run the rebuild again to finish it.")
            raise

    def renew(self) -> None:
        """Raises DomainEventsError if the lease is lost. Otherwise it holds until the transaction ends."""
        with self._db.writing():
            lock = lock_subscriber(self._db, self._names)
            is_held = self._own.filter(paused=True).update(rebuild_until=_lease_end(lock.now))
        if not is_held:
            raise DomainEventsError(
                f"This rebuild of {self._names[0]} gave no sign of life for too long. Meanwhile someone has "
                "resumed the subscriber or begun another rebuild. The read model may be wrong, so run the "
                "rebuild again."
            )

    def _take(self, on_wait: Callable[[str], object]) -> None:
        if first := self._try_to_take():
            on_wait(f"another rebuild of {self._names[0]} to show whether it is still running")
            while (latest := self._try_to_take()) == first:
                time.sleep(_POLL_SECONDS)
            if latest:
                raise DomainEventsError(
                    f"Another rebuild of {self._names[0]} is running. Let it finish first."
                )

    def _try_to_take(self) -> datetime | None:
        """Returns the end of another rebuild's lease, if that is in the way."""
        with self._db.writing():
            now = lock_subscriber(self._db, self._names).now
            states = list(self._states.all())
            for state in states:
                if state.rebuild_until and (end := as_utc(state.rebuild_until)) > now:
                    return end
            # A pause that an interrupted rebuild has left is not an operator's.
            stays_paused = any(state.paused and state.resumes_after_rebuild is not True for state in states)
            self._states.update(
                paused=True,
                rebuild_token=self._token,
                rebuild_until=_lease_end(now),
                resumes_after_rebuild=not stays_paused,
            )
        return None

    def _finish(self) -> None:
        with self._db.writing():
            self.renew()
            resumes = not self._own.filter(resumes_after_rebuild=False).exists()
            self._own.update(rebuild_token=None, rebuild_until=None, resumes_after_rebuild=None)
            if resumes:
                set_paused(self._db, self._names, None, False)

    def _give_back(self) -> bool:
        """False if this rebuild no longer had the lease."""
        try:
            with self._db.writing():
                return bool(self._own.update(rebuild_token=None, rebuild_until=None))
        except DatabaseFault:
            # The lease ends by itself.
            return True

    @contextmanager
    def _heartbeat(self) -> Iterator[None]:
        if self._db.connection.in_atomic_block:
            # In a TestCase nothing commits, so another thread would not see the lease.
            yield
            return
        stopped = threading.Event()
        thread = threading.Thread(target=self._renew_until, args=[stopped], name="rebuild-lease", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stopped.set()
            thread.join()

    def _renew_until(self, stopped: threading.Event) -> None:
        while not stopped.wait(min(_RENEWAL_SECONDS, get_settings().lease / 3)):
            try:
                self.renew()
            except DomainEventsError:
                # The rebuild's next step raises the same.
                break
            except DatabaseFault as error:
                logger.debug("The lease of a rebuild of %s was not renewed: %r", self._names[0], error)
                self._db.connection.close()
        self._db.connection.close()


def _lease_end(now: datetime) -> datetime:
    return now + timedelta(seconds=get_settings().lease)
