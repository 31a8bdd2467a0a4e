"""Sums of what the managers count for each subscriber and minute or hour."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from django.db.models import QuerySet, Sum

from django_domain_events.models.bookkeeping import SubscriberStats


class Activity(NamedTuple):
    """The attempts within a stretch of time, by outcome."""

    succeeded: int = 0
    retrying: int = 0
    postponed: int = 0
    failed: int = 0
    discarded: int = 0
    continued: int = 0
    run_seconds: float = 0.0
    first_attempts: int = 0
    wait_seconds: float = 0.0

    @classmethod
    def total(cls, parts: Iterable["Activity"]) -> "Activity":
        return cls(*map(sum, zip(*parts, strict=True)))

    @property
    def failed_attempts(self) -> int:
        return self.retrying + self.failed

    @property
    def attempts(self) -> int:
        return self.succeeded + self.failed_attempts + self.postponed + self.discarded + self.continued

    @property
    def mean_run_seconds(self) -> float | None:
        return self.run_seconds / self.attempts if self.attempts else None

    @property
    def mean_wait_seconds(self) -> float | None:
        return max(self.wait_seconds, 0) / self.first_attempts if self.first_attempts else None


def activity_by(field: str, rows: QuerySet[SubscriberStats]) -> dict[Any, Activity]:
    sums = rows.values_list(field).annotate(*[Sum(name) for name in Activity._fields])
    return {key: Activity(*values) for key, *values in sums}
