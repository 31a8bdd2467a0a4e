"""Finds and classifies the changes between two snapshots."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from django_domain_events.contracts.changes import Change, Kind
from django_domain_events.contracts.schema_changes import schema_changes
from django_domain_events.contracts.snapshot import EventContract, Snapshot, SubscriberContract
from django_domain_events.declarations.names import compile_patterns

Contract = EventContract | SubscriberContract

# Old managers do not take events of a newer version. So with a new version, a change that would only break
# old managers is safe.
_IN_NEW_VERSION = {
    Kind.REMOVED_REQUIRED: Kind.REMOVED_IN_NEW_VERSION,
    Kind.WIDENED: Kind.WIDENED_IN_NEW_VERSION,
}


def compare(old: Snapshot, new: Snapshot) -> list[Change]:
    """The changes from `old` to `new`, the most severe first."""
    changes = [*_events(old, new), *_subscribers(old, new)]
    return sorted(dict.fromkeys(changes), key=lambda change: -change.kind.severity)


def _events(old: Snapshot, new: Snapshot) -> Iterator[Change]:
    current_names = _current_names(new.events)
    for name, before in old.events.items():
        if (current_name := current_names.get(name)) is None:
            yield Change(Kind.REMOVED_EVENT, owner=f"event {name}")
            continue
        after = new.events[current_name]
        for change in (*_names(name, before, current_name, after), *_data(before, after)):
            yield replace(change, owner=f"event {current_name}")
    subscribed = {pattern for subscriber in old.subscribers.values() for pattern in subscriber.patterns}
    known = {current_names.get(name) for name in old.events}
    for name, event in new.events.items():
        if name not in known:
            was_in_use = event.schema and subscribed.intersection([name, *event.aliases])
            yield Change(Kind.NEWLY_DECLARED if was_in_use else Kind.NEW_EVENT, owner=f"event {name}")


def _data(old: EventContract, new: EventContract) -> Iterator[Change]:
    versions = (old.version, new.version)
    if new.version < old.version:
        yield Change(Kind.OLDER_VERSION, details=versions)
        return
    if new.version > old.version and new.upgrade:
        yield Change(Kind.UPGRADED, details=versions)
        return
    if old.upgrade and not new.upgrade and old.version > 1:
        yield Change(Kind.DROPPED_UPGRADE)
    if old.declared_as != new.declared_as:
        detail = "a class and a JSON Schema read numbers, dates and unknown fields differently"
        yield Change(Kind.UNKNOWN_RULE, details=(f"it is now declared as {new.declared_as}, and {detail}",))
    if new.version > old.version:
        yield Change(Kind.NEW_VERSION, details=versions)
    milder = _IN_NEW_VERSION if new.version > old.version else {}
    for change in schema_changes(old.schema, new.schema):
        yield replace(change, kind=milder.get(change.kind, change.kind))


def _subscribers(old: Snapshot, new: Snapshot) -> Iterator[Change]:
    current_names, current_event_names = _current_names(new.subscribers), _current_names(new.events)
    for name, before in old.subscribers.items():
        if (current_name := current_names.get(name)) is None:
            yield Change(Kind.REMOVED_SUBSCRIBER, owner=f"subscriber {name}")
            if before.backfill:
                yield Change(Kind.BACKFILL_REMOVED, owner=f"subscriber {name}")
            continue
        after = new.subscribers[current_name]
        changes = [
            *_names(name, before, current_name, after),
            *_subscriptions(before, after, current_event_names),
            *_partitions_and_limits(before, after),
        ]
        if before.backfill != after.backfill:
            changes.append(Change(Kind.BACKFILL_ADDED if after.backfill else Kind.BACKFILL_REMOVED))
        if before.backfill and current_name not in (name, *before.aliases):
            changes.append(Change(Kind.BACKFILL_RENAMED, details=(name,)))
        if before.targets != after.targets:
            changes.append(Change(Kind.TARGETS_CHANGED, details=("added" if after.targets else "removed",)))
        if old.records_key_options:
            changes += _key_options(before, after)
        for change in changes:
            yield replace(change, owner=f"subscriber {current_name}")
    known = {current_names.get(name) for name in old.subscribers}
    for name in new.subscribers:
        if name not in known:
            yield Change(Kind.NEW_SUBSCRIBER, owner=f"subscriber {name}")


def _subscriptions(
    old: SubscriberContract, new: SubscriberContract, current_event_names: Mapping[str, str]
) -> Iterator[Change]:
    # Match the old patterns as plain text against the new ones. A `*` in that text is matched only by a `*`,
    # so a new pattern that matches the text covers every name that the old pattern did.
    covers = compile_patterns(new.patterns).match
    for name in old.events:
        # An event that no longer exists is reported once, as REMOVED_EVENT, and not again here.
        if name in current_event_names and current_event_names[name] not in new.events:
            yield Change(Kind.REMOVED_SUBSCRIPTION, details=(name,))
    for pattern in old.patterns:
        if covers(pattern) or current_event_names.get(pattern) in new.events or pattern in old.events:
            continue
        had_declared = any(map(compile_patterns([pattern]).match, old.events))
        yield Change(Kind.DROPPED_PATTERN if had_declared else Kind.REMOVED_SUBSCRIPTION, details=(pattern,))
    before = {current_event_names.get(name, name) for name in (*old.events, *old.patterns)}
    for name in dict.fromkeys(current_event_names.get(name, name) for name in (*new.events, *new.patterns)):
        if name not in before:
            yield Change(Kind.NEW_SUBSCRIPTION, details=(name,))


def _key_options(old: SubscriberContract, new: SubscriberContract) -> Iterator[Change]:
    for option in old.key_options | new.key_options:
        before, after = old.key_options.get(option), new.key_options.get(option)
        if before != after:
            values = ("unset" if value is None else repr(value) for value in (before, after))
            yield Change(Kind.KEY_OPTION_CHANGED, details=(option, *values))


def _partitions_and_limits(old: SubscriberContract, new: SubscriberContract) -> Iterator[Change]:
    if old.partition != new.partition:
        words: dict[str | bool, str] = {True: "tenants", False: "none"}
        details = tuple(words.get(one.partition, f"by={one.partition!r}") for one in (old, new))
        yield Change(Kind.PARTITION_CHANGED, details=details)
    yield from (Change(Kind.NEW_LIMIT, details=(name,)) for name in new.limits if name not in old.limits)
    yield from (Change(Kind.DROPPED_LIMIT, details=(name,)) for name in old.limits if name not in new.limits)


def _names(old_name: str, old: Contract, new_name: str, new: Contract) -> Iterator[Change]:
    if old_name != new_name:
        yield Change(Kind.NEW_NAME, details=(old_name,))
    for alias in old.aliases:
        if alias not in (new_name, *new.aliases):
            yield Change(Kind.DROPPED_ALIAS, details=(alias,))
    for alias in new.aliases:
        if alias not in (old_name, *old.aliases):
            yield Change(Kind.NEW_ALIAS, details=(alias,))


def _current_names(contracts: Mapping[str, Contract]) -> dict[str, str]:
    return {former: name for name, contract in contracts.items() for former in (name, *contract.aliases)}
