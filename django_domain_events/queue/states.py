"""The states by which deliveries are counted and listed.

A count and its list both take their condition from here, so they cannot disagree. A state is more than the
stored status: a delivery whose lease has expired is stored as running, but is due.
"""

from datetime import datetime, timedelta
from typing import NamedTuple

from django.db.models import Q

from django_domain_events.models.delivery import WAITING, OnFailure, OrderState, Status
from django_domain_events.queue.leases import longest_lease_seconds
from django_domain_events.timezones import as_configured


class Index(NamedTuple):
    #: The field that a query must test for NULL before the database may use this partial index.
    not_null: str
    #: The columns by which the index sorts one subscriber's rows.
    order: str


_DUE = Index("due_at", "suspect, due_at")
_LINE = Index("order_state", "place")
_RETRIED = Index("retrying_since", "status")
_ENDED = Index("finished_at", "status")

#: What `cancel` stores as a delivery's `last_error`.
CANCEL_REASON = "Cancelled."
CANCELLED = Q(status=Status.DISCARDED, last_error=CANCEL_REASON)
DISCARDED_ON_FAILURE = Q(
    status=Status.DISCARDED, on_failure_state__in=(OnFailure.DISCARDED, OnFailure.PUBLISHED)
)


class State(NamedTuple):
    condition: Q
    served_by: Index
    #: The deliveries that are in this state while they wait in a partition, where `condition` misses them.
    in_partitions: Q = Q()

    @property
    def within_index(self) -> Q:
        """`condition`, in a form that the partial index can serve."""
        return self.condition & Q((f"{self.served_by.not_null}__isnull", False))

    @property
    def indexed(self) -> Q:
        """All the rows in this state, asked for in a way that the indexes can serve."""
        return self.within_index | self.in_partitions


def states(now: datetime) -> dict[str, State]:
    """An unfinished delivery is exactly one of due, running, scheduled and held back."""
    longest_lease_ends = as_configured(now + timedelta(seconds=longest_lease_seconds()))
    # In the due index, `suspect` comes before `due_at`. Naming both its values allows a range of times.
    due = Q(suspect__in=(False, True), due_at__lte=as_configured(now))
    not_due = Q(suspect__in=(False, True), due_at__gt=as_configured(now))
    leased = Q(due_at__lte=longest_lease_ends, token__isnull=False)
    behind = Q(order_state__in=(OrderState.HOLDING, OrderState.BLOCKED))
    held_back = behind & Q(due_at=None, ready_at=None, finished_at=None)
    # The status leaves out no row. MySQL needs it, since its other indexes have the finished rows too.
    in_partition = Q(status__in=WAITING, due_at=None, finished_at=None)
    return {
        "due": State(due, _DUE, in_partition & Q(ready_at__lte=as_configured(now))),
        "not_due": State(not_due, _DUE),
        "running": State(not_due & leased, _DUE),
        "scheduled": State(not_due & ~leased, _DUE, in_partition & Q(ready_at__gt=as_configured(now))),
        "held_back": State(held_back, _LINE),
        "retrying": State(Q(status=Status.RETRYING), _RETRIED),
        "postponed": State(Q(status=Status.RETRYING, failed_at=None), _RETRIED),
        "failed": State(Q(status=Status.FAILED), _ENDED),
        "on_failure": State(DISCARDED_ON_FAILURE, _RETRIED),
    }


def interrupted(now: datetime) -> Q:
    """Stored as running, but with an expired lease. These count as due."""
    return Q(status=Status.RUNNING, due_at__lte=as_configured(now))


#: Together, the unfinished deliveries that no worker has.
WAITING_STATES = ("due", "scheduled", "held_back")
