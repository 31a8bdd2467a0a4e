"""The flags by which subcommands choose deliveries or events."""

import re
from argparse import ArgumentParser
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from typing import TypeVar

from django.core.management import CommandError
from django.db.models import Exists, OuterRef, Q, QuerySet
from django.utils import timezone

from django_domain_events.backends.base import Backend
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.names import compile_patterns
from django_domain_events.durations import ONE_YEAR, epoch_seconds, to_seconds
from django_domain_events.exceptions import DomainEventsError
from django_domain_events.management.flags import Options, reachable_tenant
from django_domain_events.models import Delivery, Event
from django_domain_events.models.delivery import Status
from django_domain_events.operations.error_search import error_contains
from django_domain_events.operations.failures import causes
from django_domain_events.operations.ids import read_uuid
from django_domain_events.operations.reach import reachable_deliveries, reachable_events
from django_domain_events.operations.selection import subscriber_names
from django_domain_events.queue.partitions.ids import in_partition
from django_domain_events.queue.states import states
from django_domain_events.text import did_you_mean, one_line
from django_domain_events.timezones import as_configured, as_utc

T = TypeVar("T")

_OF_DELIVERIES = ("subscriber", "target", "status", "error", "cause", "partition", "on_failure")
_OF_EVENTS = ("event", "subject", "tenant", "no_tenant", "since", "until")
# These flags take lists separated by commas. The other flags' values may contain commas of their own.
_LISTS = ("subscriber", "status", "cause", "event")


def add_filters(parser: ArgumentParser) -> None:
    group = parser.add_argument_group(
        "filters", "Rows must match every filter, and any value of a repeated one."
    )
    for flag, metavar, text in (
        ("--subscriber", "NAME", "A subscriber's name or alias."),
        ("--target", "TARGET", "A target's exact text."),
        ("--event", "NAME", "An event's name, a pattern such as 'shop.*', or an event's id."),
        ("--status", "STATUS", f"{', '.join(Status.values)}."),
        ("--error", "TEXT", "Part of the last error as it is shown, in any letter case."),
        ("--cause", "ID", "A cause, as `failures` lists it."),
        ("--partition", "TEXT", "A partition's exact text."),
        ("--subject", "SUBJECT", "Such as shop.order:7."),
    ):
        group.add_argument(flag, action="append", metavar=metavar, help=text)
    group.add_argument(
        "--on-failure", action="store_true", help="The deliveries that on_failure has discarded."
    )
    group.add_argument(
        "--tenant",
        action="append",
        metavar="TENANT",
        help="Only this tenant's events. The text must match exactly.",
    )
    group.add_argument("--no-tenant", action="store_true", help="The events that have no tenant.")
    group.add_argument(
        "--since",
        metavar="TIME",
        help="Only events published since this time, such as 2h, 2026-03-01 or '2026-03-01 14:30'.",
    )
    group.add_argument(
        "--until",
        metavar="TIME",
        help="Only events published before this time. A date without a time includes that whole day.",
    )


class Filters:
    """Raises CommandError, naming the flag, for a value that cannot be meant."""

    def __init__(self, db: Backend, options: Options) -> None:
        self._db, self._options = db, options
        self._events, self._deliveries = reachable_events(db), reachable_deliveries(db)

    def __bool__(self) -> bool:
        return self._given(*_OF_DELIVERIES, *_OF_EVENTS)

    @property
    def flag_without_tenant(self) -> str | None:
        """A given flag whose value counts within a tenant, unless another flag says which."""
        flags = () if self._given("tenant", "no_tenant") else ("subject", "target", "to_target")
        return next((f"--{flag.removeprefix('to_')}" for flag in flags if self._given(flag)), None)

    def deliveries(self, default_statuses: Sequence[str] = ()) -> QuerySet[Delivery]:
        return self._own_deliveries(default_statuses).filter(self._event_condition("event__"))

    def events(self) -> QuerySet[Event]:
        """Filters on deliveries choose the events that have such a delivery."""
        events = self._events.filter(self._event_condition(""))
        if not self._given(*_OF_DELIVERIES):
            return events
        return events.filter(Exists(self._own_deliveries(()).filter(event_id=OuterRef("id"))))

    def _given(self, *flags: str) -> bool:
        return any(value is not None and value is not False for value in map(self._options.get, flags))

    def _read(self, flag: str, parse: Callable[[str], T]) -> list[T]:
        if (given := self._options.get(flag)) is None:
            return []
        texts = [str(value) for value in (given if isinstance(given, list | tuple) else [given])]
        if flag in _LISTS:
            texts = [part.strip() for text in texts for part in text.split(",")]
        try:
            # An unset shell variable must not turn "this subject" into "everything".
            if not texts or not all(text.strip() for text in texts):
                raise ValueError("The value is empty.")
            if any(re.search("[\x00\ud800-\udfff]", text) for text in texts):
                raise ValueError("The value is not valid text.")
            return [parse(text) for text in texts]
        except (ValueError, DomainEventsError) as error:
            raise CommandError(one_line(f"--{flag}: {error}", 1000)) from None

    def _own_deliveries(self, default_statuses: Sequence[str]) -> QuerySet[Delivery]:
        rows = self._deliveries
        if self._given("on_failure"):
            rows, default_statuses = rows.filter(states(self._db.now())["on_failure"].indexed), ()
        names = [name for own in self._read("subscriber", self._subscriber) for name in own]
        statuses = self._read("status", _status) or default_statuses
        if names or statuses:
            rows = rows._with_status(*statuses)
        if names:
            rows = rows.filter(subscriber__in=names)
        if targets := self._read("target", str):
            rows = rows.filter(target__in=targets)
        rows = rows.filter(_any(self._read("partition", in_partition)))
        errors = self._read("error", lambda text: error_contains(rows, text) | Q(error_class__icontains=text))
        return rows.filter(_any(errors), _any(self._read("cause", self._cause)))

    def _event_condition(self, path: str) -> Q:
        now = self._db.now()
        since = self._read("since", lambda text: read_time(text, now, end_of_day=False))
        until = self._read("until", lambda text: read_time(text, now, end_of_day=True))
        if since and until and since[0] >= until[0]:
            raise CommandError("--since must be earlier than --until. Durations count back from now.")
        found = _any(self._read("event", lambda text: self._event(text, path)))
        found &= _any(self._read("subject", lambda text: Q((f"{path}subject__in", {text, text.strip()}))))
        found &= _any([Q((f"{path}tenant", tenant)) for tenant in self._tenants()])
        for lookup, times in (("gte", since), ("lt", until)):
            found &= _any([Q((f"{path}published_at__{lookup}", as_configured(one))) for one in times])
        return found

    def _tenants(self) -> list[str | None]:
        """Not through `_read`, since `call_command` may give a model instance, whose str() is no tenant."""
        values: list[object] = [None] if self._given("no_tenant") else []
        if (given := self._options.get("tenant")) is not None:
            # An empty list is refused as an empty value is.
            values += (given or [""]) if isinstance(given, list | tuple) else [given]
        return list(map(reachable_tenant, values))

    def _subscriber(self, text: str) -> tuple[str, ...]:
        return subscriber_names(self._db, text)

    def _cause(self, text: str) -> Q:
        if found := [cause.condition for cause in causes(self._deliveries) if cause.id == text.lower()]:
            return _any(found)
        raise ValueError(f"No delivery is failing with the cause {text!r}. `failures` lists the causes.")

    def _event(self, text: str, path: str) -> Q:
        if uuid := read_uuid(text):
            return Q((f"{path}uuid", uuid))
        declared = {name: kind.names for kind in get_registry().event_types for name in kind.names}
        if "*" in text:
            matches = compile_patterns([text]).match
            aliases = {alias for name, names in declared.items() if matches(name) for alias in names}
            pattern = "^" + ".*".join(map(re.escape, text.split("*"))) + "$"
            return Q((f"{path}name__regex", pattern)) | Q((f"{path}name__in", aliases))
        if text in declared or self._events.filter(name=text).exists():
            return Q((f"{path}name__in", declared.get(text, [text])))
        known = {
            *declared,
            *self._events.values_list("name", flat=True).order_by("name").distinct()[:1000],
        }
        known.update(name for one in get_registry().subscribers for name in one.patterns if "*" not in name)
        if alike := [name for name in known if name.casefold() == text.casefold()]:
            return Q((f"{path}name__in", {one for name in alike for one in declared.get(name, [name])}))
        raise ValueError(f"There is no event named {text!r}.{did_you_mean(text, known)}")


def read_time(text: str, now: datetime, *, end_of_day: bool) -> datetime:
    """A duration back from now, an epoch time, or an ISO 8601 date or time, in TIME_ZONE unless it says."""
    text = text.strip()
    with suppress(ValueError, OverflowError, OSError):
        if re.fullmatch(r"\d{4}-?\d\d-?\d\d", text):
            return as_utc(datetime.combine(date.fromisoformat(text) + timedelta(days=end_of_day), time.min))
        if not text.isdecimal():
            with suppress(ValueError):
                return _read_datetime(text.upper())
        elif (number := int(text)) > ONE_YEAR:
            return datetime.fromtimestamp(epoch_seconds(number), UTC)
        duration = "0" if text.lower() == "now" else text.lower().removesuffix("ago")
        return now - timedelta(seconds=to_seconds(duration, "", allow_zero=True, limit=None))
    raise ValueError(
        f"{text!r} is not a time. Give a duration back from now, such as '2 hours', or a date or time "
        "such as 2026-03-01 or '2026-03-01 14:30'."
    )


def _read_datetime(text: str) -> datetime:
    """Read an ISO 8601 time.

    It may end in a zone's abbreviation, so that printed times can be pasted back.
    """
    written, _, zone = text.rpartition(" ")
    if not zone.isalpha():
        return as_utc(datetime.fromisoformat(text))
    for candidate in (UTC, timezone.get_default_timezone()):
        for fold in (0, 1):
            moment = datetime.fromisoformat(written).replace(tzinfo=candidate, fold=fold)
            if moment.tzname() == zone:
                return as_utc(moment)
    raise ValueError(zone)


def _status(text: str) -> str:
    if text.lower() not in Status.values:
        hint = did_you_mean(text, Status.values) or f" The statuses are {', '.join(Status.values)}."
        raise ValueError(f"{text!r} is not a status.{hint}")
    return text.lower()


def _any(conditions: Sequence[Q]) -> Q:
    return Q(*conditions, _connector=Q.OR)
