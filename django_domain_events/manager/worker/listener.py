"""Notifies the dispatcher when the database says that something was committed."""

from collections.abc import Callable, Sequence

from django_domain_events.backends.base import Backend, Listener
from django_domain_events.backends.notifications import NOTIFY_WINDOW
from django_domain_events.manager.worker.poll_timer import PollTimer


class NotificationListener:
    def __init__(self, db: Backend, notify: Callable[[Sequence[str]], None], polls: PollTimer) -> None:
        self._db, self._notify, self._polls = db, notify, polls
        self._listener: Listener | None = None
        # The driver's connection on which it listens.
        self._driver: object = None
        self._just_notified = False

    def step(self) -> float:
        # Cleared first, so that after an error the next step listens afresh.
        listener, self._listener = self._listener, None
        if listener is None or self._db.connection.connection is not self._driver:
            listener = self._db.listen()
            self._polls.has_notifications = listener is not None
            self._driver = self._db.connection.connection
            # Whatever was committed while nobody listened needs a poll too.
            names: list[str] | None = []
        else:
            names = listener.wait(NOTIFY_WINDOW if self._just_notified else 0.5)
        # A publisher stays quiet for a short window after it notifies, so poll once more when that ends.
        if names is not None or self._just_notified:
            self._notify(names or ())
        self._listener, self._just_notified = listener, names is not None
        return 0 if listener else 3600
