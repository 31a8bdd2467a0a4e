"""The steps of a rebuild, in their order, and what it refuses."""

import inspect
from collections.abc import Callable

from asgiref.sync import async_to_sync
from django.db import transaction

from django_domain_events import scope
from django_domain_events.backends.base import Backend
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.exceptions import DomainEventsError
from django_domain_events.operations.rebuilding.history import kept_events, why_history_may_be_gone
from django_domain_events.operations.rebuilding.lease import RebuildLease
from django_domain_events.operations.rebuilding.refilling import refill
from django_domain_events.operations.rebuilding.running_calls import wait_for_running_calls
from django_domain_events.operations.reports import Report
from django_domain_events.tenancy import current_tenant
from django_domain_events.text import as_label


class Rebuild:
    """Creating one checks all that can be checked without changing anything."""

    def __init__(
        self, db: Backend, subscriber: Subscriber, reset: Callable[[], object] | None, force: bool
    ) -> None:
        if not (reset is None or callable(reset)):
            raise TypeError(
                f"reset must be a function, not {type(reset).__name__}. Pass it without calling it."
            )
        self._db, self._subscriber, self._force = db, subscriber, force
        self._reset = async_to_sync(reset) if inspect.iscoroutinefunction(reset) else reset
        self._check_caller()
        self._check_history()

    def run(
        self,
        on_wait: Callable[[str], object] = lambda reason: None,
        on_batch: Callable[[Report], object] = lambda report: None,
    ) -> Report:
        db, subscriber, total = self._db, self._subscriber, Report()
        lease = RebuildLease(db, subscriber.names)
        with lease.held(on_wait):
            wait_for_running_calls(db, subscriber.names, on_wait)
            # The waits may have been long, and only the lease keeps purges out.
            self._check_history()
            events = kept_events(db, subscriber)
            lease.renew()
            if self._reset:
                self._reset()
            for report in refill(db, subscriber, events, lease):
                total += report
                on_batch(report)
        return total

    def _check_caller(self) -> None:
        name, attempt = self._subscriber.name, scope.handling.get()
        if (tenant := current_tenant()) is not None:
            raise DomainEventsError(
                f"A rebuild covers all tenants, and the tenant {as_label(tenant)} is current. "
                "Run it with no current tenant."
            )
        if attempt and attempt.cause().subscriber == name:
            raise DomainEventsError(f"{name} cannot rebuild itself, since a rebuild waits for its handler.")
        if _is_in_transaction(self._db):
            raise DomainEventsError(
                f"A rebuild cannot run in a transaction, since managers would not see that {name} is paused. "
                "Call it outside atomic(), or from transaction.on_commit()."
            )

    def _check_history(self) -> None:
        if not self._force and (reason := why_history_may_be_gone(self._db, self._subscriber)):
            raise DomainEventsError(
                f"Retention may have removed events that {self._subscriber.name} needs: {reason}. "
                "Nothing was reset. To rebuild from the events that are left, use force=True or --force."
            )


def _is_in_transaction(db: Backend) -> bool:
    if not db.connection.in_atomic_block:
        return not db.connection.get_autocommit()
    try:
        # Django refuses this in any transaction but a TestCase's own.
        with transaction.atomic(db.alias, durable=True):
            return False
    except RuntimeError:
        return True
