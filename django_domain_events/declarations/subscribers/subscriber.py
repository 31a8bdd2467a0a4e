"""A subscriber: what `subscribe` was given, and the same with the project's defaults filled in."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from django.core.exceptions import ImproperlyConfigured

from django_domain_events.conf import Settings
from django_domain_events.declarations.events.class_kinds import field_names, stored_names
from django_domain_events.declarations.events.codecs import UnresolvedAnnotation
from django_domain_events.declarations.events.event_type import EventType, is_event_class
from django_domain_events.declarations.mistakes import declaring
from django_domain_events.declarations.names import compile_patterns, read_name
from django_domain_events.declarations.subscribers import handlers
from django_domain_events.declarations.subscribers.breakers import CircuitBreaker
from django_domain_events.declarations.subscribers.envelope import (
    EventFunction,
    MakeEnvelope,
    requires_envelope,
)
from django_domain_events.declarations.subscribers.keys import NO_SECRET_KEYS, Key, call_function, take_key
from django_domain_events.declarations.subscribers.on_failure import OnFailureOption
from django_domain_events.declarations.subscribers.options import (
    RunnerName,
    read_defaults,
    with_defaults,
)
from django_domain_events.declarations.subscribers.partitions import Partition
from django_domain_events.declarations.subscribers.rates import Rate
from django_domain_events.declarations.subscribers.retry import RetryPolicy
from django_domain_events.declarations.subscribers.targets import target_texts
from django_domain_events.durations import Wait
from django_domain_events.text import did_you_mean


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Subscriber:
    """A handler with all its options resolved. Durations are seconds."""

    name: str
    handler: Callable[..., Any]
    events: tuple[type | str, ...]
    takes_context: bool
    is_async: bool
    timeout: float
    aliases: tuple[str, ...] = ()
    when: EventFunction | None = None
    targets: EventFunction | None = None
    #: The seconds of history, which may be 0 or infinite.
    backfill: float | None = None
    delay: Wait | None = None
    retry: RetryPolicy = field(default_factory=RetryPolicy)
    on_failure: OnFailureOption | None = None
    atomic: bool = False
    group_size: int = 10
    batch: bool = False
    queue: str = "default"
    weight: int = 1
    ordered_by: Key | None = None
    sequential: bool = False
    dedupe_by: Key | None = None
    concurrency: int | None = None
    rate: Rate | None = None
    breaker: CircuitBreaker | None = None
    #: None for `partition=False`.
    partition: Partition | None = field(default_factory=Partition)
    runner: RunnerName = "manager"

    def __repr__(self) -> str:
        return f"<Subscriber {self.name!r}>"

    @cached_property
    def names(self) -> tuple[str, ...]:
        return (self.name, *self.aliases)

    @cached_property
    def classes(self) -> tuple[type, ...]:
        return tuple(event for event in self.events if not isinstance(event, str))

    @cached_property
    def patterns(self) -> tuple[str, ...]:
        """The events that were subscribed by string: plain names too."""
        return tuple(event for event in self.events if isinstance(event, str))

    @cached_property
    def name_matcher(self) -> re.Pattern[str]:
        return compile_patterns(self.patterns)

    @cached_property
    def partition_by(self) -> Key | None:
        return self.partition.by if self.partition else None

    @cached_property
    def key(self) -> Key | None:
        """`ordered_by`, `dedupe_by` or the partition's `by`. Where several are set, they are equal."""
        return self.ordered_by or self.dedupe_by or self.partition_by

    @cached_property
    def _when_requires_envelope(self) -> bool:
        return requires_envelope(self.when)

    @cached_property
    def key_requires_envelope(self) -> bool:
        return requires_envelope(self.key)

    def stored_patterns(self, event_types: Iterable[EventType]) -> set[str]:
        """Names and patterns that together match each name under which one of its events may be stored."""
        found, matches = set(self.patterns), self.name_matcher.match
        for each in event_types:
            by_class = each.event_class is not None and issubclass(each.event_class, self.classes)
            if by_class or any(map(matches, each.names)):
                found.update(name for name in each.names if not matches(name))
        return found

    def wants(self, payload: Any, make_envelope: MakeEnvelope) -> bool:
        """Raises what `when` raises."""
        envelope = make_envelope() if self._when_requires_envelope else None
        return self.when is None or bool(call_function(self.when, payload, envelope))

    def key_of(self, payload: Any, make_envelope: MakeEnvelope) -> str | None:
        """One event's value of `key`. Raises what a key function raises."""
        envelope = make_envelope() if self.key_requires_envelope else None
        return None if self.key is None else take_key(self.key, payload, envelope, self.name)

    def targets_of(self, payload: Any, make_envelope: MakeEnvelope) -> Iterator[str]:
        """One event's targets, with any repeats. Raises what the function raises, and InvalidEvent."""
        envelope = make_envelope() if requires_envelope(self.targets) else None
        return target_texts(call_function(self.targets, payload, envelope))

    def check_events(self, event_types: Collection[EventType]) -> None:
        """Raises ImproperlyConfigured when this subscriber does not fit the declared events."""
        for cls in self.classes:
            declared = (one.event_class for one in event_types if one.event_class)
            if not is_event_class(cls) and not any(issubclass(one, cls) for one in declared):
                raise ImproperlyConfigured(
                    f"Subscriber {handlers.label_of(self.handler)}: neither {cls.__name__} nor a subclass is "
                    f'an event. Call declare_event("app.what_happened", event_class={cls.__name__}).'
                )
        self._check_key_field(event_types)

    def _check_key_field(self, event_types: Iterable[EventType]) -> None:
        """Raises ImproperlyConfigured when an event class lacks the key's field, or has a secret there."""
        # Where several of these are set, they are equal.
        keys = {"ordered_by": self.ordered_by, "dedupe_by": self.dedupe_by, "partition": self.partition_by}
        option, key = next((item for item in keys.items() if item[1]), ("", None))
        if not isinstance(key, str):
            return
        for event_type in event_types:
            if (event_class := event_type.event_class) is None:
                continue
            by_class = issubclass(event_class, self.classes)
            if not by_class and set(self.patterns).isdisjoint(event_type.names):
                continue
            fields = field_names(event_class) if by_class else stored_names(event_class)
            if key not in fields and not (by_class and hasattr(event_class, key)):
                hint = did_you_mean(key, fields)
                if (option, key) == ("partition", "tenant"):
                    hint = " Leave out `by` to partition by tenant."
                raise ImproperlyConfigured(
                    f"Subscriber {handlers.label_of(self.handler)}: {option} names the field {key!r}, "
                    f"which {event_class.__name__} lacks.{hint}"
                )
            # The class may have a forward reference yet. This check runs again when discovery ends.
            with suppress(UnresolvedAnnotation):
                if key in event_type.secret_fields:
                    raise ImproperlyConfigured(
                        f"Subscriber {handlers.label_of(self.handler)}: {option} names "
                        f"{event_class.__name__}.{key}. {NO_SECRET_KEYS}"
                    )


@dataclass(frozen=True, eq=False)
class Subscription:
    """What one use of `subscribe` said. It becomes a Subscriber once the apps and settings are known."""

    handler: Callable[..., Any]
    events: tuple[type | str, ...]
    options: Mapping[str, Any]
    in_test: bool

    def resolve(self, settings: Settings) -> Subscriber:
        """Raises ImproperlyConfigured."""
        with declaring("DOMAIN_EVENTS['SUBSCRIBER_DEFAULTS']"):
            defaults = read_defaults(settings)
        with declaring(f"Subscriber {handlers.label_of(self.handler)}"):
            options = with_defaults(self.options, defaults, settings)
            if "name" not in options:
                options["name"] = read_name(handlers.default_name(self.handler, in_test=self.in_test), "name")
            is_async = handlers.is_async(self.handler)
            if is_async and options.get("atomic"):
                raise ValueError(
                    "an async handler cannot be atomic, because Django's transactions do not work in async "
                    "code. Make it a plain function, or pass atomic=False."
                )
        takes_context = handlers.takes_context(self.handler)
        return Subscriber(
            handler=self.handler,
            events=self.events,
            takes_context=takes_context,
            is_async=is_async,
            **options,
        )
