"""The catalogue as AsyncAPI 3: a channel for each event, with operations to send and to receive it."""

import re
import unicodedata
from collections.abc import Container
from typing import Any

from django_domain_events.contracts.catalog import Catalog, EventEntry
from django_domain_events.contracts.class_schemas import Schema
from django_domain_events.contracts.schemas import follow
from django_domain_events.redaction import HIDDEN

_SUBSCHEMA_KEYWORDS = {
    *("additionalItems", "additionalProperties", "allOf", "anyOf", "contains", "else", "if", "items", "not"),
    *("oneOf", "prefixItems", "propertyNames", "then"),
}
_NAMED_SUBSCHEMA_KEYWORDS = {"dependencies", "dependentSchemas", "patternProperties", "properties"}
# Draft 7 lacks these keywords, or AsyncAPI gives them a meaning of its own. Leaving one out never makes a
# schema stricter.
_LEFT_OUT = {
    *("$defs", "$dynamicAnchor", "$dynamicRef", "$schema", "contentSchema", "definitions", "discriminator"),
    *("externalDocs", "id", "maxContains", "minContains", "unevaluatedItems", "unevaluatedProperties"),
}


def document(catalog: Catalog, *, title: str, version: str) -> dict[str, Any]:
    channels: dict[str, Any] = {}
    operations: dict[str, Any] = {}
    messages: dict[str, Any] = {}
    schemas: dict[str, Any] = {}
    for event in catalog.events:
        key = _unused_key(event.name, channels)
        channels[key] = {
            # AsyncAPI would read braces as parameters, and a pattern is not a single address.
            "address": None if re.search(r"[{}*?#]", event.name) else event.name,
            "title": event.name,
            "messages": {key: {"$ref": f"#/components/messages/{key}"}},
            "tags": [{"name": event.app}],
        }
        messages[key] = _message(event, _Payload(event.schema, key, schemas).refer("#"))
        target = {
            "channel": {"$ref": f"#/channels/{key}"},
            "messages": [{"$ref": f"#/channels/{key}/messages/{key}"}],
        }
        schedules = [
            {"name": one.name, "cron": one.cron, "timezone": one.timezone, "catch_up": one.catch_up}
            | _non_empty({"tenant": one.tenant})
            for one in event.schedules
        ]
        operations[_unused_key(f"publish.{key}", operations)] = {
            "action": "send",
            **target,
            **_non_empty({"x-schedules": schedules}),
        }
        for subscriber in event.subscribers:
            operations[_unused_key(f"{subscriber.name}.on.{key}", operations)] = {
                "action": "receive",
                "title": subscriber.name,
                **target,
                **_non_empty({"description": subscriber.description, "x-aliases": list(subscriber.aliases)}),
                "x-options": subscriber.options,
            }
    return {
        "asyncapi": "3.0.0",
        "info": {"title": title, "version": version},
        "defaultContentType": "application/json",
        "channels": channels,
        "operations": operations,
        "components": {"messages": messages, "schemas": schemas},
    }


def _message(event: EventEntry, payload: Schema) -> dict[str, Any]:
    more = {"description": event.description, "x-aliases": list(event.aliases), "x-subject": event.subject}
    return {"name": event.name, "payload": payload, "x-version": event.version, **_non_empty(more)}


class _Payload:
    """Rewrites one event's schema in draft 7, which is AsyncAPI's, with a component for each reference."""

    def __init__(self, root: Schema, key: str, components: dict[str, Any]) -> None:
        self._root, self._key, self._components = root, key, components
        self._keys: dict[str, str] = {}

    def refer(self, pointer: str) -> Schema:
        if pointer not in self._keys:
            wanted = self._key if pointer == "#" else f"{self._key}.{pointer.rpartition('/')[2]}"
            key = self._keys[pointer] = _unused_key(wanted, self._components)
            # A schema may refer to itself, so reserve its key before converting it.
            self._components[key] = {}
            target = self._convert(follow(self._root, pointer))
            self._components[key] = target if isinstance(target, dict) else {} if target else {"not": {}}
        return {"$ref": f"#/components/schemas/{self._keys[pointer]}"}

    def _convert(self, schema: Any) -> Any:
        if isinstance(schema, list):
            return [self._convert(part) for part in schema]
        if not isinstance(schema, dict):
            return schema
        result = {keyword: value for keyword, value in schema.items() if keyword not in _LEFT_OUT}
        if result.get("default") == HIDDEN:
            # AsyncAPI wants a default to have its field's type.
            del result["default"]
        for keyword in _SUBSCHEMA_KEYWORDS & result.keys():
            result[keyword] = self._convert(result[keyword])
        for keyword in _NAMED_SUBSCHEMA_KEYWORDS & result.keys():
            result[keyword] = {name: self._convert(part) for name, part in result[keyword].items()}
        if "prefixItems" in result:
            if "items" in result:
                result["additionalItems"] = result["items"]
            result["items"] = result.pop("prefixItems")
        for keyword in ("dependentRequired", "dependentSchemas"):
            if keyword in result:
                result.setdefault("allOf", []).append({"dependencies": result.pop(keyword)})
        for limit, flag in (("minimum", "exclusiveMinimum"), ("maximum", "exclusiveMaximum")):
            # In draft 4 the exclusive keyword is a boolean beside the limit. Later it is the limit itself.
            if isinstance(result.get(flag), bool) and result.pop(flag):
                result[flag] = result.pop(limit)
        if "$ref" in result:
            reference = self.refer(result.pop("$ref"))
            # Draft 7 ignores whatever stands beside a reference.
            return {**result, "allOf": [reference, *result.get("allOf", [])]} if result else reference
        return result


def _non_empty(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value}


def _unused_key(name: str, taken: Container[str]) -> str:
    letters = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    key = wanted = re.sub(r"[^A-Za-z0-9._-]", "_", letters)
    number = 1
    while key in taken:
        number += 1
        key = f"{wanted}_{number}"
    return key
