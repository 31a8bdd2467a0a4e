"""The flags of run_event_manager. Each falls back to DOMAIN_EVENTS_<FLAG> in the environment."""

import re
from argparse import ArgumentParser
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import environ
from django.core.exceptions import ImproperlyConfigured
from django.core.management import CommandError

from django_domain_events.backends import database
from django_domain_events.conf import get_settings
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.durations import to_seconds
from django_domain_events.manager.options import Options
from django_domain_events.manager.worker.memory import resident_bytes
from django_domain_events.text import did_you_mean

T = TypeVar("T")

_MEMORY = re.compile(r"(\d+(?:\.\d+)?)\s*(?:([kmg])i?b?)?", re.IGNORECASE)
_SWITCH = dict.fromkeys(("1", "true", "yes", "on"), True) | dict.fromkeys(("0", "false", "no", "off"), False)


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--processes", metavar="N", help="How many worker processes to run. Default: 1.")
    add("--threads", metavar="N", help="Threads for sync handlers, in each process. Default: 4.")
    add(
        "--async-concurrency",
        metavar="N",
        help="How many async handlers may run at once in each process. Default: 100.",
    )
    add("--queue", action="append", metavar="NAME", help="Serve only this queue. Repeatable. Default: all.")
    add("--subscriber", action="append", metavar="NAME", help="Serve only this subscriber. Repeatable.")
    add(
        "--once",
        action="store_true",
        default=None,
        help="Run the deliveries that are due, and any that come due meanwhile. Then exit.",
    )
    add(
        "--poll-interval",
        metavar="DURATION",
        help="The longest time between an idle worker's checks for work. Default: the POLL_INTERVAL setting.",
    )
    add(
        "--shutdown-timeout",
        metavar="DURATION",
        help="How long to wait for running handlers when the manager is stopped. Default: 25s.",
    )
    add(
        "--max-memory",
        metavar="SIZE",
        help="Replace a worker that uses more memory than this, such as 512MB.",
    )
    add("--reload", action="store_true", default=None, help="Start new workers when code changes.")
    add(
        "--database",
        metavar="ALIAS",
        help="The database to serve. Default: the database to which events are written.",
    )


def read_options(given: dict[str, Any]) -> Options:
    """Raises CommandError, naming the flag or the variable, for a bad value."""
    env = environ.Env()

    def read(name: str, parse: Callable[[Any], T], default: T) -> T:
        value, source = given.get(name), f"--{name.replace('_', '-')}"
        if value is None:
            source = f"DOMAIN_EVENTS_{name.upper()}"
            value = env.str(source, "").strip() or None
        try:
            return default if value is None else parse(value)
        except (ValueError, ImproperlyConfigured) as error:
            raise CommandError(f"{source}: {error}") from None

    subscribers = get_registry().subscribers
    queues = {one.queue: one.queue for one in subscribers}
    names = {name: one.name for one in subscribers for name in one.names}
    options = Options(
        database=read("database", lambda alias: database(alias).alias, "") or _routed_alias(),
        processes=read("processes", _count, 1),
        threads=read("threads", _count, 4),
        async_concurrency=read("async_concurrency", _count, 100),
        queues=read("queue", lambda value: _choose(value, queues, "No subscriber is on the queue"), ()),
        subscribers=read("subscriber", lambda value: _choose(value, names, "There is no subscriber"), ()),
        once=read("once", _switch, False),
        poll_interval=read(
            "poll_interval", lambda v: to_seconds(v, "The interval"), get_settings().poll_interval
        ),
        shutdown_timeout=read(
            "shutdown_timeout", lambda v: to_seconds(v, "The timeout", allow_zero=True), 25.0
        ),
        max_memory=read("max_memory", _bytes, None),
        reload=read("reload", _switch, False),
        verbosity=given["verbosity"],
    )
    if options.once and options.reload:
        raise CommandError("--once exits when the work is done, and --reload waits for changes. Choose one.")
    if options.queues and options.subscribers and not options.served():
        raise CommandError(
            "None of the subscribers given with --subscriber is on a queue given with --queue."
        )
    return options


def _count(value: object) -> int:
    text = str(value).strip()
    if not text.isdecimal() or not 1 <= int(text) <= 10_000:
        raise ValueError(f"{text!r} is not a whole number from 1 to 10000.")
    return int(text)


def _switch(value: object) -> bool:
    if (text := str(value).casefold()) not in _SWITCH:
        raise ValueError(f"{value!r} is neither true nor false.")
    return _SWITCH[text]


def _bytes(value: object) -> int:
    if resident_bytes() is None:
        raise ValueError("This system does not tell a process how much memory it uses.")
    match = _MEMORY.fullmatch(str(value).strip())
    size = int(float(match[1]) * 1024 ** (1 + "kmg".index((match[2] or "m").lower()))) if match else 0
    # A plain number is megabytes. One that was meant as bytes would be read as terabytes, which is no limit
    # at all. So refuse sizes that large.
    if not 0 < size < 1024**4:
        raise ValueError(f"{value!r} is not a size such as 512MB or 1.5GB. A plain number is megabytes.")
    return size


def _choose(value: str | Iterable[str], known: dict[str, str], unknown: str) -> tuple[str, ...]:
    """Names, repeated or separated by commas, in any letter case."""
    folded = {name.casefold(): meaning for name, meaning in known.items()}
    chosen = []
    for name in filter(
        None, map(str.strip, (value if isinstance(value, str) else ",".join(value)).split(","))
    ):
        if not (meaning := known.get(name) or folded.get(name.casefold())):
            raise ValueError(f"{unknown} {name!r}.{did_you_mean(name, known)}")
        chosen.append(meaning)
    if not chosen:
        raise ValueError("No name was given. Leave it out to serve all.")
    return tuple(chosen)


def _routed_alias() -> str:
    try:
        return database().alias
    except ImproperlyConfigured as error:
        raise CommandError(str(error)) from None
