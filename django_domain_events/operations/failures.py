"""Groups failed and retrying deliveries by their cause, whatever ids their messages carry."""

from dataclasses import dataclass
from datetime import datetime

from django.db.models import Count, Max, Min, Q, QuerySet
from django.db.models.functions import Coalesce
from django.db.models.lookups import IsNull

from django_domain_events.backends import database
from django_domain_events.backends.rows import hash_key
from django_domain_events.declarations.names import TASK_PREFIX, is_reserved
from django_domain_events.models import Delivery
from django_domain_events.models.delivery import FAILING, FailedAttempt, Status
from django_domain_events.operations.selection import database_of
from django_domain_events.redaction import Redactor

# A delivery that only raised RetryLater is retrying too, but has no failed_at. The test of retrying_since is
# there so that a partial index can be used.
# PostgreSQL takes the three tests to be independent, expects far too few rows, and so groups them by sorting.
# Coalesce keeps one test out of that estimate.
HAS_FAILED = Q(
    IsNull(Coalesce("failed_at", "failed_at"), False), status__in=FAILING, retrying_since__isnull=False
)

MOST_GROUPS = 100


@dataclass(frozen=True)
class Cause:
    subscriber: str
    error_class: str
    error_location: str

    @property
    def id(self) -> str:
        """Short enough to type, and the same in every process."""
        return hash_key(self.subscriber, self.error_class, self.error_location).hex[:8]

    @property
    def condition(self) -> Q:
        return HAS_FAILED & Q(
            subscriber=self.subscriber, error_class=self.error_class, error_location=self.error_location
        )

    def deliveries(self, using: str | None = None) -> QuerySet[Delivery]:
        return database(using).deliveries.filter(self.condition)


@dataclass(frozen=True)
class FailureGroup(Cause):
    count: int
    failed: int
    retrying: int
    first_seen: datetime
    last_seen: datetime
    # The group's newest delivery, with its texts redacted.
    sample_id: int
    sample_error: str
    sample_traceback: str
    #: The path of its function, if it is a task of django.tasks. A queue's tasks share one subscriber.
    sample_task: str
    sample_tenant: str | None


def causes(among: QuerySet[Delivery]) -> list[Cause]:
    rows = among.filter(HAS_FAILED).values_list("subscriber", "error_class", "error_location")
    return [Cause(*row) for row in rows.distinct()]


def failure_groups(
    among: QuerySet[Delivery] | None = None, limit: int = MOST_GROUPS, max_event_bytes: int | None = None
) -> list[FailureGroup]:
    """The largest groups first, with no query for each.

    Redacting a sample reads its event. Once `max_event_bytes` are read, the remaining samples have no texts.
    """
    db = database_of(among)
    rows = db.deliveries if among is None else among.using(db.alias)
    groups = list(
        rows.filter(HAS_FAILED)
        .values("subscriber", "error_class", "error_location")
        .annotate(
            count=Count("*"),
            failed=Count("status", filter=Q(status=Status.FAILED)),
            first_seen=Min(Coalesce("retrying_since", "failed_at")),
            last_seen=Max("failed_at"),
            sample_id=Max("id"),
        )
        .order_by("-count", "-sample_id")[:limit]
    )
    ids = [group["sample_id"] for group in groups]
    if max_event_bytes is not None:
        ids = ids[: db.count_within(ids, max_event_bytes)]
    attempts = (
        FailedAttempt.objects.using(db.alias).exclude(error__startswith=FailedAttempt.OF_FUNCTION).order_by()
    )
    latest = attempts.filter(delivery_id__in=ids).values_list("delivery_id").annotate(latest=Max("id"))
    tracebacks = dict(
        attempts.filter(id__in=[id for _, id in latest]).values_list("delivery_id", "traceback")
    )
    samples = db.deliveries.filter(id__in=ids).values_list(
        "id", "event__name", "event__tenant", "last_error", "event__data", "event__metadata"
    )
    texts = {}
    for id, name, tenant, error, *content in samples:
        redact = Redactor(*content).redact
        texts[id] = {
            "sample_error": redact(error),
            "sample_traceback": redact(tracebacks.get(id, "")),
            "sample_task": name.removeprefix(TASK_PREFIX) if is_reserved(name) else "",
            "sample_tenant": tenant,
        }
    no_texts = {"sample_error": "", "sample_traceback": "", "sample_task": "", "sample_tenant": None}
    return [
        FailureGroup(
            **group, **texts.get(group["sample_id"], no_texts), retrying=group["count"] - group["failed"]
        )
        for group in groups
    ]
