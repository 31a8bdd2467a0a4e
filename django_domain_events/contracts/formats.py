"""Writes the catalogue as text, Markdown or JSON."""

import dataclasses
import json
import re
from collections.abc import Iterator
from typing import Any

from django_domain_events.contracts.catalog import Catalog, EventEntry, SubscriberEntry
from django_domain_events.contracts.fields import Field
from django_domain_events.contracts.schemas import format_json
from django_domain_events.text import one_line, printable

_NO_LIMIT = 1_000_000
# One graph stops being readable long before Mermaid's own limit of 500 edges.
_MOST_EDGES = 120
_MARKUP = re.compile(r"[\\`*\[\]<>|&#~$]|(?<![^\W_])_|_(?![^\W_])|^[-+=]", re.MULTILINE)


def as_json(catalog: Catalog) -> dict[str, Any]:
    events = [
        {
            **{field.name: getattr(event, field.name) for field in dataclasses.fields(event)},
            "subscribers": [subscriber.name for subscriber in event.subscribers],
            "schedules": [schedule.name for schedule in event.schedules],
            "sources": [source.function for source in event.sources],
            "fields": [_field_as_json(field) for field in event.fields],
        }
        for event in catalog.events
    ]
    subscribers = [
        dataclasses.asdict(one) | {"events": [e.name for e in catalog.events if one in e.subscribers]}
        for one in catalog.subscribers
    ]
    schedules = [dataclasses.asdict(schedule) for schedule in catalog.schedules]
    sources = [dataclasses.asdict(source) for source in catalog.sources]
    return {"events": events, "subscribers": subscribers, "schedules": schedules, "sources": sources}


def as_text(catalog: Catalog) -> str:
    blocks = ["\n".join(_line(line) for line in _event_text(event)) for event in catalog.events]
    if idle := catalog.idle_subscribers():
        blocks.append("\n".join(["Subscribers that no event reaches", *(f"  {one.name}" for one in idle)]))
    if unlinked := [source for source in catalog.sources if not source.events]:
        blocks.append("\n".join(["Sources of other events", *(_line(f"  {one}") for one in unlinked)]))
    return "\n\n".join(blocks) or "No events, subscribers or schedules are declared."


def as_markdown(catalog: Catalog) -> str:
    lines = ["# Events", ""]
    fits_one_graph = _edges(catalog.events) <= _MOST_EDGES
    if fits_one_graph and catalog.events:
        lines += _graph(catalog.events)
    for app, events in catalog.by_app().items():
        lines += [f"## {_escape(app)}", ""]
        for part in [] if fits_one_graph else _parts(events):
            lines += _graph(part)
        for event in events:
            lines += _event_markdown(event)
    if catalog.subscribers:
        rows = [
            [one.name, one.handler, ", ".join(one.subscribed_to), ", ".join(one.aliases), one.description]
            for one in catalog.subscribers
        ]
        lines += ["# Subscribers", ""]
        lines += _table(["subscriber", "handler", "subscribed to", "aliases", "description"], rows)
    if catalog.sources:
        rows = [[one.trigger, one.function, ", ".join(one.events)] for one in catalog.sources]
        lines += ["# Sources", "", *_table(["when", "function", "events"], rows)]
    return "\n".join(lines).rstrip()


def _field_as_json(field: Field) -> dict[str, Any]:
    plain = {name: value for name, value in dataclasses.asdict(field).items() if name != "default"}
    return plain if field.default is None else {**plain, "default": json.loads(field.default)}


def _event_text(event: EventEntry) -> Iterator[str]:
    yield event.name
    yield from (f"  {line}" for line in event.description.split("\n") if event.description)
    yield from (f"  {label}: {text}" for label, text in event.facts)
    sections = {
        "Fields": _columns([[one.path, one.type, one.presence, one.description] for one in event.fields]),
        "Schema": format_json(event.schema).split("\n") if event.schema else [],
        "Subscribers": _columns([_subscriber_row(one) for one in event.subscribers]) or ["none"],
        "Schedules": [str(schedule) for schedule in event.schedules],
        "Sources": [str(source) for source in event.sources],
        "On failure of": event.on_failure_of,
    }
    for title, lines in sections.items():
        if lines:
            yield f"  {title}:"
            yield from (f"    {line}" for line in lines)


def _subscriber_row(subscriber: SubscriberEntry) -> list[str]:
    return [subscriber.name, ", ".join(subscriber.notable_options)]


def _columns(rows: list[list[str]]) -> list[str]:
    widths = [min(max(map(len, column)), 40) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)) for row in rows]


def _line(text: str) -> str:
    return one_line(text, _NO_LIMIT).rstrip()


def _event_markdown(event: EventEntry) -> Iterator[str]:
    yield from (f"### {_escape(event.name)}", "")
    if event.description:
        yield from (_escape(event.description), "")
    facts = [*event.facts, *(("Schedule", str(schedule)) for schedule in event.schedules)]
    facts += [("Source", str(source)) for source in event.sources]
    facts += [("On failure of", name) for name in event.on_failure_of]
    yield from (f"- {label}: {_escape(_line(text))}" for label, text in facts)
    yield ""
    if event.fields:
        rows = [[one.path, one.type, one.presence, one.description] for one in event.fields]
        yield from _table(["field", "type", "presence", "description"], rows)
    if event.subscribers:
        yield from _table(["subscriber", "options"], [_subscriber_row(one) for one in event.subscribers])
    else:
        yield from ("No subscribers.", "")
    if event.schema:
        # No line of JSON starts with a backtick, so nothing in it can end the block.
        yield from (
            "<details><summary>JSON Schema</summary>",
            "",
            "```json",
            format_json(event.schema),
            "```",
        )
        yield from ("", "</details>", "")


def _table(headings: list[str], rows: list[list[str]]) -> list[str]:
    used = [index for index in range(len(headings)) if any(row[index] for row in rows)]
    cells = [[_escape(" ".join(text.split())) for text in row] for row in rows]
    table = [headings, ["---"] * len(headings), *cells]
    return [*(f"| {' | '.join(row[index] for index in used)} |" for row in table), ""]


def _escape(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", printable(text, _NO_LIMIT))


def _edges(events: list[EventEntry]) -> int:
    return sum(1 + len([*e.subscribers, *e.schedules, *e.sources, *e.on_failure_of]) for e in events)


def _parts(events: list[EventEntry]) -> list[list[EventEntry]]:
    parts: list[list[EventEntry]] = []
    for event in events:
        if not parts or _edges([*parts[-1], event]) > _MOST_EDGES:
            parts.append([])
        parts[-1].append(event)
    return parts


def _graph(events: list[EventEntry]) -> list[str]:
    nodes: dict[tuple[str, str], str] = {}
    lines = ["```mermaid", "flowchart LR"]

    def node(kind: str, name: str, opening: str, closing: str) -> str:
        """A node's id, with its shape and label the first time.

        A name cannot serve as the id, because it may be a Mermaid keyword such as "end".
        """
        if (kind, name) in nodes:
            return nodes[kind, name]
        nodes[kind, name] = f"{kind}{len(nodes)}"
        label = re.sub(r"[^\w .-]|__+|(?<![^\W_])_", lambda m: "".join(f"#{ord(c)};" for c in m[0]), name)
        return f'{nodes[kind, name]}{opening}"{label}"{closing}'

    for event in events:
        lines.append(f"  {node('app', event.app, '[[', ']]')} --> {node('event', event.name, '([', '])')}")
        own = nodes["event", event.name]
        lines += [f"  {node('cron', one.cron, '{{', '}}')} -.-> {own}" for one in event.schedules]
        lines += [f"  {node('source', one.trigger, '[/', '/]')} -.-> {own}" for one in event.sources]
        for name in event.on_failure_of:
            lines.append(f"  {node('subscriber', name, '[', ']')} -. on failure .-> {own}")
        lines += [f"  {own} --> {node('subscriber', one.name, '[', ']')}" for one in event.subscribers]
    return [*lines, "```", ""]
