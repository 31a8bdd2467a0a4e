"""Reads the metrics from the database, so that any one process reports the whole fleet."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from django.db import Error as DatabaseFault

from django_domain_events.backends import database
from django_domain_events.backends.base import Backend
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.failures import message_of
from django_domain_events.models.bookkeeping import SubscriberStats
from django_domain_events.operations.status import SystemStatus, read_status
from django_domain_events.operations.subscriber_status import SubscriberStatus
from django_domain_events.text import one_line

if TYPE_CHECKING:
    from prometheus_client import Metric

logger = logging.getLogger("django_domain_events")

_PREFIX = "domain_events_"
# The name, type and help text of each metric.
_METRICS = (
    ("up", "gauge", "1 if the database answered this scrape."),
    ("live_managers", "gauge", "Managers whose heartbeat is current."),
    ("backlog_deliveries", "gauge", "Deliveries that are due and have not started."),
    ("running_deliveries", "gauge", "Deliveries that a worker has claimed."),
    ("scheduled_deliveries", "gauge", "Deliveries that wait for a time."),
    ("held_back_deliveries", "gauge", "Deliveries that wait for an earlier one of their key or sequence."),
    ("retrying_deliveries", "gauge", "Deliveries that have failed and will be tried again."),
    ("failed_deliveries", "gauge", "Deliveries that ran out of retries and wait for a decision."),
    ("counts_capped", "gauge", "1 if counting stopped early, so that a number of deliveries is a minimum."),
    ("oldest_due_seconds", "gauge", "How long the oldest due delivery has been due; 0 if none is."),
    ("paused", "gauge", "1 if the subscriber is paused."),
    ("breaker_open", "gauge", "1 if the subscriber's own circuit breaker is open."),
    ("backing_off", "gauge", "1 if a BackOff holds the whole subscriber."),
    ("paused_partitions", "gauge", "Partitions that are paused."),
    ("breaker_open_partitions", "gauge", "Partitions whose circuit breaker is open."),
    ("backing_off_partitions", "gauge", "Partitions that a BackOff holds."),
    ("overdue", "gauge", "1 if work has been due for five minutes, and no pause, hold or limit explains it."),
    ("attempts", "counter", "Attempts by outcome."),
    ("run_seconds", "summary", "Time spent in attempts."),
    ("wait_seconds", "summary", "Time from first due until the first attempt."),
)


class _Sample(NamedTuple):
    metric: str
    labels: dict[str, str]
    value: float
    suffix: str = ""


class DomainEventsCollector:
    """A collector for prometheus-client. `using` is one database alias or several."""

    def __init__(self, using: str | Iterable[str] | None = None) -> None:
        self._aliases = [using] if using is None or isinstance(using, str) else list(using)

    def describe(self) -> "Iterable[Metric]":
        """Without this, registering the collector would query the database."""
        return _empty_metrics().values()

    def collect(self) -> "Iterable[Metric]":
        metrics = _empty_metrics()
        for db in self._databases():
            for metric, labels, value, suffix in _read(db):
                metrics[metric].add_sample(_PREFIX + metric + suffix, {"database": db.alias, **labels}, value)
        return metrics.values()

    def _databases(self) -> list[Backend]:
        """Raises ImproperlyConfigured for an unknown alias."""
        return list(dict.fromkeys(database(alias) for alias in self._aliases or [None]))


def _empty_metrics() -> "dict[str, Metric]":
    # Imported here, so that a URLconf loads without the extra and a system check can say what is missing.
    from prometheus_client import Metric

    return {name: Metric(_PREFIX + name, text, kind) for name, kind, text in _METRICS}


def _read(db: Backend) -> list[_Sample]:
    # prometheus-client's own server starts a thread for each scrape, and nothing would close that thread's
    # connection. So close the connection if this scrape opens it.
    close: Callable[[], None] | None = db.connection.close if db.connection.connection is None else None
    try:
        return [_Sample("up", {}, 1), *_gauges(read_status(using=db.alias)), *_totals(db)]
    except DatabaseFault as error:
        # Raising would also lose the metrics of the other databases, and of the registry's other collectors.
        logger.warning("Cannot read the metrics of database %r: %s", db.alias, one_line(message_of(error)))
        close = None if db.connection.in_atomic_block else db.connection.close
        return [_Sample("up", {}, 0)]
    finally:
        if close:
            with suppress(DatabaseFault):
                close()


def _gauges(status: SystemStatus) -> Iterator[_Sample]:
    yield _Sample("live_managers", {}, len(status.live_managers))
    for subscriber in status.subscribers:
        labels = {"subscriber": subscriber.name, "queue": subscriber.queue or ""}
        for metric, value in _gauges_of(subscriber).items():
            yield _Sample(metric, labels, value)


def _gauges_of(subscriber: SubscriberStatus) -> dict[str, float]:
    counts = {
        "backlog_deliveries": subscriber.backlog,
        "running_deliveries": subscriber.running,
        "scheduled_deliveries": subscriber.scheduled,
        "held_back_deliveries": subscriber.held_back,
        "retrying_deliveries": subscriber.retrying,
        "failed_deliveries": subscriber.failed,
    }
    return {
        **{metric: count.value for metric, count in counts.items()},
        "counts_capped": int(any(count.capped for count in counts.values())),
        "oldest_due_seconds": subscriber.oldest_due_seconds or 0,
        "paused": int(subscriber.paused),
        "breaker_open": int(subscriber.open_breaker is not None),
        "backing_off": int(subscriber.held_until is not None),
        "paused_partitions": subscriber.partitions.paused,
        "breaker_open_partitions": subscriber.partitions.open,
        "backing_off_partitions": subscriber.partitions.held,
        "overdue": int(subscriber.overdue),
    }


def _totals(db: Backend) -> Iterator[_Sample]:
    """The counters and summaries.

    They come from the all-time statistics, which outlive restarts and purges.
    """
    subscribers, counters = get_registry().subscribers, SubscriberStats.COUNTERS
    current = {name: subscriber.name for subscriber in subscribers for name in subscriber.names}
    queues = {subscriber.name: subscriber.queue for subscriber in subscribers}
    totals: defaultdict[str, defaultdict[str, float]] = defaultdict(lambda: defaultdict(int))
    rows = SubscriberStats.objects.using(db.alias).filter(span=SubscriberStats.ALL_TIME)
    for stored_name, *values in rows.values_list("subscriber", *counters):
        for counter, value in zip(counters, values, strict=True):
            totals[current.get(stored_name, stored_name)][counter] += value

    # A series that began at 1 would hide the first failure from increase(). So report zeros too.
    for name in sorted({*queues, *totals}):
        sums, labels = totals[name], {"subscriber": name, "queue": queues.get(name, "")}
        for outcome in SubscriberStats.OUTCOMES:
            yield _Sample("attempts", {**labels, "outcome": outcome}, sums[outcome], "_total")
        yield _Sample("run_seconds", labels, sum(sums[one] for one in SubscriberStats.OUTCOMES), "_count")
        yield _Sample("run_seconds", labels, sums["run_seconds"], "_sum")
        yield _Sample("wait_seconds", labels, sums["first_attempts"], "_count")
        yield _Sample("wait_seconds", labels, max(sums["wait_seconds"], 0), "_sum")
