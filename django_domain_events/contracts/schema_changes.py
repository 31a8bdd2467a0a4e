"""Finds and classifies the differences between two schemas of one event, at any depth."""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from django_domain_events.contracts.changes import Change, Kind, Severity, worst
from django_domain_events.contracts.class_schemas import Schema
from django_domain_events.contracts.fields import join, type_text
from django_domain_events.contracts.redacting import redact_default
from django_domain_events.contracts.schemas import canonical
from django_domain_events.contracts.shapes import RESTRICTIONS, Shape, TooComplex, default_of, shapes_of

_ADDED = (Kind.ADDED_OPTIONAL, Kind.ADDED_REQUIRED)
_REMOVED = (Kind.REMOVED_OPTIONAL, Kind.REMOVED_REQUIRED)
_RETYPED = (Kind.NARROWED, Kind.WIDENED)
# What these keywords allow depends on the other rules in the same schema.
_DEPENDENT_RULES = ("patternProperties", "unevaluatedItems", "unevaluatedProperties")
_RULE_NAMES = {
    "x-post-init": "__post_init__",
    "x-validators": "validation by a function",
    "x-flags": "the set of flags",
    "x-timezone": "tz=",
}
_MOST_STEPS = 50_000


def schema_changes(old: Schema, new: Schema) -> list[Change]:
    if canonical(old) == canonical(new):
        return []
    try:
        changes = _Comparison(old, new).values(old, new, "")
    except (TooComplex, RecursionError):
        return [Change(Kind.UNKNOWN_RULE, "", ("the schema changed, and is too intricate to compare",))]
    return _find_renames(list(dict.fromkeys(changes)))


class _Comparison:
    def __init__(self, old_root: Schema, new_root: Schema) -> None:
        self._old_root, self._new_root = old_root, new_root
        # The pairs that are being compared further up the stack. Without this, a type that contains itself
        # would recurse for ever.
        self._in_progress: list[tuple[list[Shape], list[Shape]]] = []
        self._steps = 0

    def values(self, old: Any, new: Any, path: str) -> list[Change]:
        return self._unions(shapes_of(old, self._old_root), shapes_of(new, self._new_root), path)

    def _unions(self, old: list[Shape], new: list[Shape], path: str) -> list[Change]:
        if (old, new) in self._in_progress:
            return []
        self._steps += 1
        if self._steps > _MOST_STEPS:
            raise TooComplex
        self._in_progress.append((old, new))
        found: list[Change] = []
        unused = dict(enumerate(_split_choices(new)))
        candidates = list(unused.items())
        for shape in _split_choices(old):
            pairings = [
                (self._shapes(shape, other, path), i) for i, other in candidates if _may_overlap(shape, other)
            ]
            changes, index = min(
                pairings,
                key=lambda pairing: (worst(pairing[0]), len(pairing[0])),
                default=([Change(Kind.NARROWED, path)], -1),
            )
            found += changes
            unused.pop(index, None)
        if unused:
            found.append(Change(Kind.WIDENED, path))
        self._in_progress.pop()

        # However many alternatives differ, the type has changed once.
        retyped = [change for change in found if change.kind in _RETYPED and not change.details]
        if not retyped:
            return found
        kind = Kind.NARROWED if worst(retyped) is Severity.UNSAFE else Kind.WIDENED
        texts = type_text(old, self._old_root), type_text(new, self._new_root)
        return [Change(kind, path, texts), *(change for change in found if change not in retyped)]

    def _shapes(self, old: Shape, new: Shape, path: str) -> list[Change]:
        if old.choices is not None:
            return list(self._choice(old, new, path))
        changes = list(self._rules(old, new, path))
        narrower = (old.type, new.type) == ("number", "integer") or new.choices is not None
        if narrower or new.lower > old.lower or new.upper > old.upper:
            changes.append(Change(Kind.NARROWED, path))
        elif (old.type, old.lower, old.upper) != (new.type, new.lower, new.upper):
            changes.append(Change(Kind.WIDENED, path))
        if old.type == "array":
            changes += self._items(old, new, path)
        elif old.type == "object":
            changes += self._members(old, new, path)
        return changes

    def _choice(self, old: Shape, new: Shape, path: str) -> Iterator[Change]:
        """Compare shapes where `old` allows a single value, by testing that value against `new`."""
        if replace(old, type=new.type) == new:
            return
        value = json.loads(min(old.choices or ()))
        size = len(value) if isinstance(value, str | list | dict) else value or 0
        too_precise = new.type == "integer" and isinstance(value, float)
        if too_precise or (size, False) < new.lower or (-size, False) < new.upper:
            yield Change(Kind.NARROWED, path)
        elif new.rules - old.rules or isinstance(value, list | dict):
            yield Change(Kind.UNKNOWN_RULE, path, ("there are new rules for what were fixed values",))
        elif new.choices is None:
            yield Change(Kind.WIDENED, path)

    def _rules(self, old: Shape, new: Shape, path: str) -> Iterator[Change]:
        before = {keyword for keyword, _ in old.rules}
        for keyword, value in sorted(new.rules):
            name = _RULE_NAMES.get(keyword, f'the rule "{keyword}"')
            if (keyword, value) in old.rules:
                depends_on_others = keyword in _DEPENDENT_RULES and old != new
                if depends_on_others or '"$ref"' in value or keyword == "$dynamicRef":
                    yield Change(Kind.UNKNOWN_RULE, path, (f"{name} depends on other parts of the schema",))
            elif keyword == "format" or (keyword in RESTRICTIONS and keyword not in before):
                yield Change(Kind.NARROWED, path)
            else:
                what = "changed" if keyword in before else "is new"
                yield Change(Kind.UNKNOWN_RULE, path, (f"{name} {what}",))
        for keyword in sorted(before - {keyword for keyword, _ in new.rules}):
            if keyword in RESTRICTIONS:
                yield Change(Kind.WIDENED, path)
            else:
                name = _RULE_NAMES.get(keyword, f'the rule "{keyword}"')
                yield Change(Kind.UNKNOWN_RULE, path, (f"{name} is gone",))

    def _items(self, old: Shape, new: Shape, path: str) -> Iterator[Change]:
        count = max(len(old.first_items), len(new.first_items))
        longest = min(-old.upper[0], -new.upper[0])
        for index in range(count + 1):
            if index < longest:
                step = f"[{index}]" if index < count else "[]"
                yield from self.values(old.item(index), new.item(index), path + step)

    def _members(self, old: Shape, new: Shape, path: str) -> Iterator[Change]:
        for name in old.fields | new.fields:
            yield from self._field(old, new, name, join(path, name))
        if new.rest is not None:
            # An old record did not describe keys beyond its fields, so assume that its data has none.
            if old.rest is not None or not old.fields:
                yield from self.values(old.rest, new.rest, f"{path}[]")
            else:
                yield Change(Kind.WIDENED, path)
        elif old.rest is not None and new.fields:
            yield Change(Kind.NO_LONGER_A_MAP, path)
        elif old.rest is not None:
            yield Change(Kind.NO_LONGER_A_MAP, path) if old.rest == {} else Change(Kind.WIDENED, path)
        if old.keys is not True or new.keys is not True:
            names = {"enum": list(old.fields)} if old.rest is None and old.fields else {}
            old_keys = {"type": "string", "allOf": [old.keys], **names}
            new_keys = {"type": "string", "allOf": [new.keys]}
            if canonical(old.keys) != canonical(new.keys) or "$ref" in canonical(new.keys):
                yield from self.values(old_keys, new_keys, f"{path}[key]")

    def _field(self, old: Shape, new: Shape, name: str, path: str) -> Iterator[Change]:
        before, after = old.fields.get(name, old.rest), new.fields.get(name, new.rest)
        was_required, is_required = name in old.required, name in new.required
        if name not in old.fields and is_required:
            yield Change(Kind.ADDED_REQUIRED, path)
        elif before is None:
            yield Change(Kind.ADDED_OPTIONAL, path)
            yield from self._default_fits(after, path)
        elif after is None:
            yield Change(Kind.REMOVED_REQUIRED if was_required else Kind.REMOVED_OPTIONAL, path)
        else:
            old_shapes, new_shapes = shapes_of(before, self._old_root), shapes_of(after, self._new_root)
            # In `int | None = None` the null only stands for "left out". It comes and goes with the default,
            # so it does not count as a change of type.
            if is_required and not was_required:
                yield Change(Kind.MADE_REQUIRED, path)
                old_shapes = _without_default_null(before, old_shapes, new_shapes)
            elif was_required and not is_required:
                yield Change(Kind.MADE_OPTIONAL, path)
                new_shapes = _without_default_null(after, new_shapes, old_shapes)
            elif list(map(canonical, default_of(before))) != list(map(canonical, default_of(after))):
                yield Change(
                    Kind.NEW_DEFAULT, path, (_default_text(before, path), _default_text(after, path))
                )
                yield from self._default_fits(after, path)
            yield from self._unions(old_shapes, new_shapes, path)

    def _default_fits(self, schema: Any, path: str) -> Iterator[Change]:
        """Report a default that may break the class's explicit schema.

        That schema is checked after the defaults are filled in, so such a default would fail stored events.
        """
        if isinstance(schema, dict) and "allOf" in schema:
            for default in default_of(schema):
                fit = _Comparison({}, self._new_root).values({"const": default}, schema, path)
                if worst(fit) > Severity.WARNING:
                    yield Change(Kind.UNKNOWN_RULE, path, ("its default may not meet the schema",))


def _split_choices(shapes: list[Shape]) -> Iterator[Shape]:
    for shape in shapes:
        if shape.type in ("null", "boolean") and shape.choices is None:
            values = ["null"] if shape.type == "null" else ["false", "true"]
            shape = replace(shape, choices=frozenset(values))
        if shape.choices is None:
            yield shape
        else:
            yield from (replace(shape, choices=frozenset([choice])) for choice in sorted(shape.choices))


def _may_overlap(old: Shape, new: Shape) -> bool:
    """A quick test of whether some value could have both shapes."""
    if old.choices is not None and new.choices is not None:
        return old.choices == new.choices
    return old.type == new.type or {old.type, new.type} == {"integer", "number"}


def _without_default_null(optional: Any, shapes: list[Shape], required_shapes: list[Shape]) -> list[Shape]:
    if default_of(optional) not in ([], [None]) or any(shape.type == "null" for shape in required_shapes):
        return shapes
    return [shape for shape in shapes if shape.type != "null"]


def _default_text(schema: Any, path: str) -> str:
    return next((canonical(redact_default(path, default)) for default in default_of(schema)), "none given")


def _find_renames(changes: list[Change]) -> list[Change]:
    """Merge removed and added fields that look like a rename into one change.

    They do if they have the same parent, or the same name at another level.
    """

    def alike(one: Change, other: Change) -> bool:
        (parent, _, name), (other_parent, _, other_name) = (c.path.rpartition(".") for c in (one, other))
        return parent == other_parent or name == other_name

    removed = [change for change in changes if change.kind in _REMOVED]
    added = [change for change in changes if change.kind in _ADDED]
    gone = [one for one in removed if any(alike(one, other) for other in added)]
    new = [other for other in added if any(alike(one, other) for one in removed)]
    if not gone:
        return changes
    paths = tuple(", ".join(change.path for change in side) for side in (gone, new))
    return [Change(Kind.RENAMED, "", paths), *(change for change in changes if change not in gone + new)]
