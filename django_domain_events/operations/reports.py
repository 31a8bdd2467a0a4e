"""How many rows a bulk action changes, and how many it skips and why."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from django.db.models import Count, QuerySet, TextChoices
from django.utils.translation import gettext_lazy as _

from django_domain_events.models import Delivery, Event
from django_domain_events.models.delivery import Status
from django_domain_events.operations.deliveries import FAILURE_PUBLISHED, RETRYABLE, discardable
from django_domain_events.operations.selection import M, Selection, batches, database_of, is_filterable


class Skip(TextChoices):
    """Each label completes "3 skipped: ..."."""

    PENDING = "pending", _("already waiting to run")
    RUNNING = "running", _("running now")
    SUCCEEDED = "succeeded", _("already succeeded")
    DISCARDED = "discarded", _("already discarded")
    NEEDS_REOPENING = "needs_reopening", _("discarded or cancelled, which only Reopen undoes")
    NOT_DISCARDED = "not_discarded", _("not discarded")
    FAILURE_PUBLISHED = "failure_published", _("on_failure has published its event, so a retry needs --force")
    ERASED = "erased", _("the event was erased")
    CANCELLED = "cancelled", _("the event was cancelled")
    NOT_SUBSCRIBED = "not_subscribed", _("the subscriber does not take this event")
    UNWANTED = "unwanted", _("the subscriber's filter refuses the event")
    DELIVERED = "delivered", _("the subscriber already has a delivery")
    UNFINISHED = "unfinished", _("the delivery has not finished")
    NO_TARGETS = "no_targets", _("no delivery to a target has finished")
    CHANGED = "changed", _("changed or deleted in the meantime")


@dataclass(frozen=True)
class Report:
    changed: int = 0
    skipped: Counter[Skip] = field(default_factory=Counter)

    @property
    def total(self) -> int:
        return self.changed + self.skipped.total()

    def __add__(self, other: "Report") -> "Report":
        return Report(self.changed + other.changed, self.skipped + other.skipped)

    def with_actual_count(self, changed: int) -> "Report":
        """Correct this preview once the action has run.

        Rows that it missed count as changed in the meantime.
        """
        return Report(changed, self.skipped + Counter({Skip.CHANGED: self.changed - changed}))


def combined(reports: Iterable[Report]) -> Report:
    return sum(reports, Report())


def preview_retry(deliveries: Selection[Delivery], *, force: bool = False) -> Report:
    def preview(rows: QuerySet[Delivery]) -> Report:
        erased = rows.filter(RETRYABLE, event__erased_at__isnull=False).count()
        published = 0 if force else rows.filter(FAILURE_PUBLISHED, event__erased_at=None).count()
        by_status = _by_status(rows)
        retryable = sum(by_status.pop(one, 0) for one in (Status.FAILED, Status.RETRYING, Status.DISCARDED))
        skipped = Counter({Skip(status): count for status, count in by_status.items()})
        skipped += Counter({Skip.ERASED: erased, Skip.FAILURE_PUBLISHED: published})
        return Report(retryable - erased - published, skipped)

    return _preview(Delivery, deliveries, preview)


def preview_discard(deliveries: Selection[Delivery]) -> Report:
    def preview(rows: QuerySet[Delivery]) -> Report:
        skipped: Counter[Skip] = Counter()
        reached = discardable(database_of(rows).now())
        for status, count in _by_status(rows.exclude(reached)).items():
            skipped[Skip.SUCCEEDED if status == Status.SUCCEEDED else Skip.DISCARDED] += count
        return Report(rows.filter(reached).count(), skipped)

    return _preview(Delivery, deliveries, preview)


def preview_erase(events: Selection[Event]) -> Report:
    def preview(rows: QuerySet[Event]) -> Report:
        counts = rows.aggregate(every=Count("pk"), erased=Count("erased_at"))
        return Report(counts["every"] - counts["erased"], Counter({Skip.ERASED: counts["erased"]}))

    return _preview(Event, events, preview)


def _by_status(rows: QuerySet[Delivery]) -> dict[str, int]:
    return dict(rows.order_by().values_list("status").annotate(Count("pk")))


def _preview(model: type[M], rows: Selection[M], preview: Callable[[QuerySet[M]], Report]) -> Report:
    return combined(map(preview, _plain_querysets(model, rows)))


def _plain_querysets(model: type[M], rows: Selection[M]) -> Iterator[QuerySet[Any]]:
    """Querysets that hold each of the rows once, whatever joins chose them."""
    table = model._default_manager
    if not (isinstance(rows, QuerySet) and is_filterable(model, rows)):
        yield from (table.using(db.alias).filter(pk__in=ids) for db, ids in batches(model, rows))
        return
    alias = database_of(rows).alias
    chosen = rows.using(alias)
    has_joins = len(rows.query.alias_map) > 1 or rows.query.annotations
    yield table.using(alias).filter(pk__in=chosen.values("pk")) if has_joins else chosen
