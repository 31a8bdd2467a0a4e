"""The file that a project commits: what stored events and deliveries rely on, and nothing else.

Docstrings, class names and most of subscribers' options stay out. The others are recorded as they take
effect, so SUBSCRIBER_DEFAULTS is the only setting that changes the file.
"""

import json
import os
from pathlib import Path
from typing import Any, Literal

import msgspec
from jsonschema import Draft202012Validator, SchemaError
from jsonschema.validators import validator_for
from msgspec.structs import replace

from django_domain_events.contracts.schemas import canonical, format_json, schema_of
from django_domain_events.declarations.registry import Registry
from django_domain_events.exceptions import DomainEventsError
from django_domain_events.queue.policy import key_options, partition_and_breaker_limits, partition_option

FORMAT = 1
_START_AGAIN = "Restore it from version control, or write a new one with --force."


class UnreadableSnapshot(DomainEventsError):
    pass


class EventContract(msgspec.Struct, kw_only=True, omit_defaults=True):
    version: int
    aliases: list[str] = []
    upgrade: bool = False
    declared_as: Literal["class", "data"]
    schema: dict[str, Any]


class SubscriberContract(msgspec.Struct, kw_only=True, omit_defaults=True):
    aliases: list[str] = []
    #: The declared events that the subscriber gets, whether by class, base class, name or pattern.
    events: list[str]
    #: The names and patterns that were subscribed to as strings. They may match undeclared events too.
    patterns: list[str] = []
    key_options: dict[str, str | bool] = {}
    #: The name of its `by`, or True for tenants, or False for none.
    partition: str | bool = True
    #: Which breakers and partition limits are set. Their values are left out, so they can be tuned freely.
    limits: list[str] = []
    #: Whether it has `targets`. The function itself can change freely.
    targets: bool = False
    #: Whether it has `backfill`. The length of its history can change freely.
    backfill: bool = False


class Snapshot(msgspec.Struct, kw_only=True):
    format: int
    events: dict[str, EventContract]
    subscribers: dict[str, SubscriberContract]
    #: False in the first release's files. Those did not record key options, so there an empty `key_options`
    #: says nothing.
    records_key_options: bool = False


def take(registry: Registry) -> Snapshot:
    events = {}
    taken: dict[str, list[str]] = {subscriber.name: [] for subscriber in registry.subscribers}
    for event_type in sorted(registry.event_types, key=lambda event_type: event_type.name):
        events[event_type.name] = EventContract(
            version=event_type.version,
            aliases=sorted(event_type.aliases),
            upgrade=event_type.upgrade is not None,
            declared_as="class" if event_type.event_class else "data",
            schema=_in_order(schema_of(event_type)),
        )
        for route in registry.routes(event_type.name):
            taken[route.subscriber.name].append(event_type.name)
    subscribers = {
        one.name: SubscriberContract(
            aliases=sorted(one.aliases),
            events=taken[one.name],
            patterns=sorted(one.patterns),
            key_options=key_options(one),
            partition=partition_option(one),
            limits=partition_and_breaker_limits(one),
            targets=one.targets is not None,
            backfill=one.backfill is not None,
        )
        for one in sorted(registry.subscribers, key=lambda subscriber: subscriber.name)
    }
    return Snapshot(format=FORMAT, events=events, subscribers=subscribers, records_key_options=True)


def without_key_options(snapshot: Snapshot) -> Snapshot:
    """The snapshot as the first release would have written it."""
    subscribers = {name: replace(one, key_options={}) for name, one in snapshot.subscribers.items()}
    return replace(snapshot, subscribers=subscribers, records_key_options=False)


def is_same(one: Snapshot, other: Snapshot) -> bool:
    """Whether two snapshots have the same content, whatever a formatter has done to the file's layout."""
    return canonical(msgspec.to_builtins(one)) == canonical(msgspec.to_builtins(other))


def read(path: Path) -> Snapshot | None:
    """None if there is no such file. Raises UnreadableSnapshot and OSError."""
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        return None
    try:
        # From bytes, json finds the encoding and drops a byte-order mark.
        document = json.loads(content)
        found = document.get("format") if isinstance(document, dict) else None
        if type(found) is int and found > FORMAT:
            raise UnreadableSnapshot(
                f"{path} has format {found}, and this release of django_domain_events reads format "
                f"{FORMAT}. Upgrade the package."
            )
        snapshot = msgspec.convert(document, Snapshot)
        for event in snapshot.events.values():
            draft: Any = validator_for(event.schema, default=Draft202012Validator)
            # With formats, jsonschema would refuse an ECMA 262 pattern that Python cannot read.
            draft.check_schema(event.schema, format_checker=None)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise UnreadableSnapshot(f"{path} is not UTF-8, at line {line}. Save it as UTF-8.") from None
    except json.JSONDecodeError as error:
        if b"\n<<<<<<<" in b"\n" + content:
            raise UnreadableSnapshot(
                f"{path} holds a merge conflict. Take the deployed branch's side, "
                "and run `domain_events contracts` again."
            ) from None
        location = f"line {error.lineno}, column {error.colno}"
        raise UnreadableSnapshot(f"{path} is not JSON, at {location}: {error.msg}. {_START_AGAIN}") from None
    except (ValueError, TypeError, RecursionError, msgspec.ValidationError, SchemaError) as error:
        cause = error.message if isinstance(error, SchemaError) else error
        raise UnreadableSnapshot(f"{path} is not a snapshot of contracts: {cause}. {_START_AGAIN}") from None
    return snapshot


def write(path: Path, snapshot: Snapshot) -> None:
    """Replace the file atomically. Raises OSError."""
    target = path.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{os.getpid()}")
    try:
        draft.write_bytes(f"{format_json(msgspec.to_builtins(snapshot), open_levels=3)}\n".encode())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _in_order(value: Any) -> Any:
    """Sort all keys, with "type" first, so that reordering a class's fields does not change the file."""
    if isinstance(value, dict):
        keys = sorted(value, key=lambda key: (key != "type", key))
        return {key: _in_order(value[key]) for key in keys}
    return [_in_order(item) for item in value] if isinstance(value, list) else value
