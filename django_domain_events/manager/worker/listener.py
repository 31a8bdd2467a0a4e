"""Notifies the dispatcher when the database says that something was committed."""

from django_domain_events.backends.base import Backend, Listener
from django_domain_events.backends.notifications import NOTIFY_WINDOW
from django_domain_events.manager.worker.dispatcher import Dispatcher


class NotificationListener:
    def __init__(self, db: Backend, dispatcher: Dispatcher) -> None:
        self._db, self._dispatcher = db, dispatcher
        self._listener: Listener | None = None
        # The driver's connection on which it listens.
        self._driver: object = None
        # What the last step heard, or None if nothing.
        self._previous: list[str] | None = None

    def step(self) -> float:
        # Cleared first, so that after an error the next step listens afresh.
        listener, self._listener = self._listener, None
        if listener is None or self._db.connection.connection is not self._driver:
            listener = self._db.listen()
            self._dispatcher.polls.has_notifications = listener is not None
            self._driver = self._db.connection.connection
            # Whatever was committed while nobody listened needs a poll too.
            names: list[str] | None = []
        else:
            names = listener.wait(0.5 if self._previous is None else NOTIFY_WINDOW)
        if names is not None:
            self._dispatcher.notify(names)
        # A publisher stays quiet for a short window after it notifies, so look once more when that ends.
        if self._previous:
            self._dispatcher.poll_soon()
        elif self._previous is not None:
            self._dispatcher.notify()
        self._listener, self._previous = listener, names
        return 0 if listener else 3600
