"""The private tables: the state of subscribers and schedules, running managers, and statistics."""

from datetime import datetime
from typing import Literal

import msgspec
from django.db import models
from django.utils.translation import gettext_lazy as _

from django_domain_events.models.fields import ExactCharField, UTCDateTimeField
from django_domain_events.timezones import as_utc


class LimitState(models.Model):
    """Whether a subscriber, or one of its partitions, is held, and how much of its limits is in use."""

    paused = models.BooleanField(default=False)
    # When it was last resumed, a failure that held its deliveries back was retried or discarded, or its
    # backfill caught up or was made to begin again.
    resumed_at = UTCDateTimeField(null=True)
    # One list of delivery ids for each occupied concurrency slot.
    slots = models.JSONField(default=list)
    # [epoch seconds, count] of the starts within the rate's window.
    starts = models.JSONField(default=list)
    # A handler has raised BackOff, so nothing starts before this.
    held_until = UTCDateTimeField(null=True)
    # When the breaker's cooldown ends. NULL while it is closed.
    breaker_open_until = UTCDateTimeField(null=True)
    # What else the breaker has to remember.
    breaker_state = models.JSONField(null=True)
    # A subscriber with aliases has a row for each name. The row with the highest revision has the current
    # usage.
    revision = models.BigIntegerField(default=0)

    class Meta:
        abstract = True


class SubscriberState(LimitState):
    """A claim locks this row when one of the subscriber's gates needs a lock."""

    name = ExactCharField(max_length=255, unique=True)

    # The lease of the rebuild that is running.
    rebuild_token = models.BigIntegerField(null=True)
    rebuild_until = UTCDateTimeField(null=True)
    # NULL unless a rebuild has begun and not finished. False if someone else has paused the subscriber too.
    resumes_after_rebuild = models.BooleanField(null=True)

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return str(self.name)

    def rebuild_state(self, now: datetime) -> Literal["running", "interrupted"] | None:
        if self.rebuild_until and as_utc(self.rebuild_until) > now:
            return "running"
        return None if self.resumes_after_rebuild is None else "interrupted"


class ScheduleState(models.Model):
    """How far a schedule has got. Times are epoch seconds, which no clock change makes ambiguous."""

    #: `covered_until` while the schedule is paused. No tick is later, so every release honours the pause.
    PAUSED = 2**53

    name = ExactCharField(max_length=255, unique=True)
    # The cron expression and zone that `covered_until` was counted with.
    timing = models.TextField()
    covered_until = models.BigIntegerField()
    last_tick = models.BigIntegerField(null=True)

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return str(self.name)

    @property
    def paused(self) -> bool:
        return self.covered_until == self.PAUSED


class Wait(models.TextChoices):
    """Why a subscriber's deliveries do not start. Each label completes "It waits for ..."."""

    RESUME = "resume", _("someone to resume it")
    MANAGER = "manager", _("a manager that serves it")
    BREAKER = "breaker", _("its circuit breaker to close")
    BACKOFF = "backoff", _("the end of the wait that its handler asked for with BackOff")
    HISTORY = "history", _("its backfill to add the history that comes before its live events")
    STALL = "stall", _("its manager, which is making no progress")
    STUCK = "stuck", _("the worker of its stuck handler to finish its other handlers and end")
    CLAIM = "claim", _("the database, which fails its claims, as the manager has logged")
    KEYS = "keys", _("its waiting deliveries to get their new keys")
    THREAD = (
        "thread",
        _("a thread or an async slot: other subscribers have even the spare ones"),
    )
    LIMIT = "limit", _("room under its own rate or concurrency")
    ISOLATION = "isolation", _("a worker in which its suspects can run alone")
    BACKLOG = "backlog", _("its own earlier deliveries, which are being worked on")
    TURN = "turn", _("a worker to claim it")
    PARTITION_BREAKER = "partition_breaker", _("a partition's circuit breaker to close")
    PARTITION_BACKOFF = "partition_backoff", _("the end of a partition's BackOff")
    PARTITION_RESUME = "partition_resume", _("someone to resume a partition")
    PARTITION_LIMIT = "partition_limit", _("room under a partition's rate or concurrency")
    ORDER = "order", _("an earlier delivery of the same key or sequence")


class ManagerReport(msgspec.Struct, omit_defaults=True):
    """Another release may have written it, so a reader skips what it does not know."""

    #: The threads of its workers that make no progress, such as "dispatcher".
    stalled: list[str] = []
    quarantined: list[str] = []
    #: A value of `Wait` for each subscriber that waits.
    waits: dict[str, str] = {}


class ManagerRecord(models.Model):
    """A running manager. It counts as alive until `alive_until`, and a clean stop deletes it."""

    id = models.UUIDField(primary_key=True)
    host = models.CharField(max_length=255)
    pid = models.PositiveIntegerField()
    processes = models.PositiveIntegerField()
    threads = models.PositiveIntegerField()
    queues = models.JSONField()
    # The names and aliases of the subscribers that it serves.
    subscribers = models.JSONField()
    started_at = UTCDateTimeField()
    heartbeat_at = UTCDateTimeField()
    alive_until = UTCDateTimeField()
    # What only its supervisor knows, as a ManagerReport.
    report = models.JSONField(null=True)

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return f"{self.host}:{self.pid}"


class SubscriberStats(models.Model):
    """A subscriber's attempts within one minute, one hour or all time, so that charts scan no deliveries."""

    MINUTE, HOUR, ALL_TIME = 60, 3600, 0
    OUTCOMES = ("succeeded", "retrying", "postponed", "failed", "discarded", "continued")
    COUNTERS = (*OUTCOMES, "run_seconds", "first_attempts", "wait_seconds")

    span = models.PositiveIntegerField()
    # Epoch seconds; 0 for all time.
    start = models.BigIntegerField()
    subscriber = ExactCharField(max_length=255)

    succeeded = models.BigIntegerField(default=0)
    retrying = models.BigIntegerField(default=0)
    postponed = models.BigIntegerField(default=0)
    continued = models.BigIntegerField(db_default=0)
    failed = models.BigIntegerField(default=0)
    discarded = models.BigIntegerField(default=0)
    run_seconds = models.FloatField(default=0)
    # The wait is from first due to start, summed over first attempts.
    first_attempts = models.BigIntegerField(default=0)
    wait_seconds = models.FloatField(default=0)

    class Meta:
        default_permissions = ()
        constraints = [
            models.UniqueConstraint(fields=["span", "start", "subscriber"], name="domain_events_stats_once")
        ]

    def __str__(self) -> str:
        return f"{self.subscriber} at {self.start}"
