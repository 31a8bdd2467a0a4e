"""The options of `subscribe`: how each is read, and how they combine with the project's defaults."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, TypeAlias, TypedDict, get_args

from django_domain_events.conf import Settings, must_be, read_count, read_flag
from django_domain_events.declarations.names import read_aliases, read_name
from django_domain_events.declarations.subscribers.backfills import read_backfill
from django_domain_events.declarations.subscribers.breakers import CircuitBreaker, read_breaker
from django_domain_events.declarations.subscribers.envelope import EventFunction
from django_domain_events.declarations.subscribers.keys import Key, read_function, read_key
from django_domain_events.declarations.subscribers.on_failure import OnFailureOption, read_on_failure
from django_domain_events.declarations.subscribers.partitions import Partition, read_partition
from django_domain_events.declarations.subscribers.rates import read_rate
from django_domain_events.declarations.subscribers.retry import RetryPolicy
from django_domain_events.declarations.subscribers.targets import read_targets
from django_domain_events.durations import Duration, describe, parse_wait, to_seconds
from django_domain_events.text import did_you_mean

RunnerName: TypeAlias = Literal["manager", "celery", "tasks"]
_Reader: TypeAlias = Callable[[Any, str], Any]

_DEFAULT_TIMEOUT = 5.0
_EXCLUDED_BY_SEQUENTIAL = ("ordered_by", "dedupe_by", "batch")


class Options(TypedDict, total=False):
    """For type checkers. `batch` is declared separately, because it changes the type of the handler."""

    name: str
    aliases: Iterable[str]
    when: EventFunction | None
    targets: EventFunction | None
    backfill: Duration | None
    delay: Duration | None
    timeout: Duration
    retry: RetryPolicy
    on_failure: OnFailureOption | None
    atomic: bool
    group_size: int
    queue: str
    weight: int
    ordered_by: Key | None
    sequential: bool
    dedupe_by: Key | None
    concurrency: int | None
    rate: str | None
    breaker: CircuitBreaker | bool | None
    partition: Partition | Key | bool | None
    runner: RunnerName


def read_options(given: Mapping[str, object]) -> dict[str, Any]:
    """The given options, each in the form that `Subscriber` keeps. Raises ValueError."""
    for option in given:
        if option not in _READERS:
            hint = did_you_mean(str(option), _READERS) or f" The options are {', '.join(_READERS)}."
            raise ValueError(f"{option!r} is not an option.{hint}")
    return {option: _READERS[option](value, option) for option, value in given.items()}


def read_defaults(settings: Settings) -> dict[str, Any]:
    """SUBSCRIBER_DEFAULTS, with a timeout even where it gives none. Raises ValueError."""
    defaults = read_options(settings.subscriber_defaults)
    for option in ("name", "aliases", "targets", "backfill", "on_failure"):
        if option in defaults:
            raise ValueError(f"{option} belongs to one subscriber, and cannot be a default.")
    defaults.setdefault("timeout", min(_DEFAULT_TIMEOUT, settings.max_timeout))
    _check_timeout(defaults["timeout"], settings)
    _check_partition_key(defaults, defaults)
    return defaults


def with_defaults(own: Mapping[str, Any], defaults: Mapping[str, Any], settings: Settings) -> dict[str, Any]:
    """One subscriber's options over the defaults. Raises ValueError for a combination that cannot work."""
    options = {**defaults, **own}
    _check_timeout(options["timeout"], settings)
    if own.get("targets"):
        _check_targets(own)
        options |= {"sequential": False, "batch": False}
    excluded = [option for option in _EXCLUDED_BY_SEQUENTIAL if options.get(option)]
    if excluded and own.get("sequential"):
        raise ValueError(
            f"sequential cannot be combined with {excluded[0]}: it makes the subscribers of one event wait "
            f"for each other, while {excluded[0]} ties several events of one subscriber together. Drop one."
        )
    if excluded:
        options["sequential"] = False
    ordered_by, dedupe_by = options.get("ordered_by"), options.get("dedupe_by")
    if ordered_by and dedupe_by and ordered_by != dedupe_by:
        raise ValueError(
            "ordered_by and dedupe_by need the same key, or dropping a duplicate could break the order. "
            "Give both the same field name or the same function."
        )
    _check_partition_key(options, own)
    return options


def _check_targets(own: Mapping[str, Any]) -> None:
    if own.get("sequential"):
        raise ValueError(
            "sequential cannot be combined with targets: the next subscriber would have to wait for every "
            "target. Drop one."
        )
    if own.get("batch"):
        raise ValueError("batch cannot be combined with targets: each call is for one target. Drop one.")


def _check_partition_key(options: Mapping[str, Any], own: Mapping[str, Any]) -> None:
    by = getattr(options.get("partition"), "by", None)
    for option in ("ordered_by", "dedupe_by"):
        if by and options.get(option) and options[option] != by:
            inherited = [name for name in ("partition", option) if name not in own]
            raise ValueError(
                f"the partition's `by` and {option} need the same key, or one key's events would fall into "
                "several partitions. Give both the same field name or the same function, or drop `by`."
                + "".join(f" Here {name} comes from SUBSCRIBER_DEFAULTS." for name in inherited)
            )


def _check_timeout(timeout: float, settings: Settings) -> None:
    if timeout > settings.max_timeout:
        raise ValueError(
            f"a timeout of {describe(timeout)} is over the limit of {describe(settings.max_timeout)}. "
            "Shorten it, or raise DOMAIN_EVENTS['MAX_TIMEOUT']."
        )


def _optional(read: _Reader) -> _Reader:
    return lambda value, what: None if value is None else read(value, what)


def _read_retry(value: object, what: str) -> RetryPolicy:
    if not isinstance(value, RetryPolicy):
        raise must_be(what, "a RetryPolicy, such as RetryPolicy(max_attempts=3)", value)
    return value


def _read_runner(value: object, what: str) -> str:
    runner = value.strip().lower() if isinstance(value, str) else ""
    if runner not in get_args(RunnerName):
        raise must_be(what, '"manager", "celery" or "tasks"', value)
    return runner


_READERS: dict[str, _Reader] = {
    "name": read_name,
    "aliases": read_aliases,
    "when": _optional(read_function),
    "targets": _optional(read_targets),
    "backfill": _optional(read_backfill),
    "delay": _optional(parse_wait),
    "timeout": to_seconds,
    "retry": _read_retry,
    "on_failure": _optional(read_on_failure),
    "atomic": read_flag,
    "group_size": read_count,
    "batch": read_flag,
    "queue": read_name,
    "weight": read_count,
    "ordered_by": _optional(read_key),
    "sequential": read_flag,
    "dedupe_by": _optional(read_key),
    "concurrency": _optional(read_count),
    "rate": _optional(read_rate),
    "breaker": read_breaker,
    "partition": read_partition,
    "runner": _read_runner,
}
