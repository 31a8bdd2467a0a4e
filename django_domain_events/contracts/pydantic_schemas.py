"""Pydantic's JSON Schema of a class, in the form that we write for other classes."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema

Schema = dict[str, Any]

_SCHEMAS = ("items", "additionalProperties", "propertyNames", "contentSchema")
_LISTS_OF_SCHEMAS = ("anyOf", "allOf", "prefixItems")


class _Generator(GenerateJsonSchema):
    # A default that JSON cannot hold is left out, with no warning.
    ignored_warning_kinds = {"skipped-choice", "non-serializable-default", "skipped-discriminator"}

    def handle_invalid_for_json_schema(self, schema: Any, error_info: str) -> Schema:
        return {}

    def decimal_schema(self, schema: Any) -> Schema:
        limits = ("ge", "gt", "le", "lt", "multiple_of", "max_digits", "decimal_places")
        rules = {f"x-{limit}": str(schema[limit]) for limit in limits if limit in schema}
        return {"type": "string", "format": "decimal", **rules}

    def model_schema(self, schema: Any) -> Schema:
        return _with_validators(super().model_schema(schema), schema["cls"])

    def dataclass_schema(self, schema: Any) -> Schema:
        return _with_validators(super().dataclass_schema(schema), schema["cls"])


def _with_validators(schema: Schema, cls: type) -> Schema:
    decorators = getattr(cls, "__pydantic_decorators__", None)
    if decorators and (decorators.field_validators or decorators.model_validators):
        return {**schema, "x-validators": True}
    return schema


def pydantic_schema(cls: Any, own_fields: dict[str, Schema], definitions: dict[str, Schema]) -> Schema:
    """Pydantic does not write `own_fields`. A class that contains itself is added to `definitions`."""
    if "root" in own_fields and getattr(cls, "__pydantic_root_model__", False):
        return own_fields["root"]
    document = _Generator(by_alias=False).generate(cls.__pydantic_core_schema__, mode="serialization")
    known = document.pop("$defs", {})
    root = known[_name(document)] if "$ref" in document else document
    if own_fields:
        root = {**root, "properties": root.get("properties", {}) | {name: {} for name in own_fields}}
    schema: Schema = _Rewriter(cls.__name__, known, definitions).rewrite(_without_docstring(root), ())
    if own_fields:
        schema["properties"] |= own_fields
    return schema


class _Rewriter:
    """Writes classes inline, and drops their names and docstrings, which may change freely."""

    def __init__(self, owner: str, known: dict[str, Schema], definitions: dict[str, Schema]) -> None:
        self._owner, self._known, self._definitions = owner, known, definitions

    def rewrite(self, given: Any, outer: tuple[str, ...]) -> Any:
        if not isinstance(given, dict):
            return given
        schema = {key: value for key, value in given.items() if key not in ("title", "discriminator", "$ref")}
        if "oneOf" in schema:
            schema["anyOf"] = schema.pop("oneOf")
        for keyword in schema.keys() & _SCHEMAS:
            schema[keyword] = self.rewrite(schema[keyword], outer)
        for keyword in schema.keys() & _LISTS_OF_SCHEMAS:
            schema[keyword] = [self.rewrite(one, outer) for one in schema[keyword]]
        if "patternProperties" in schema:
            patterns = schema["patternProperties"].items()
            schema["patternProperties"] = {pattern: self.rewrite(one, outer) for pattern, one in patterns}
        if "properties" in schema:
            self._rewrite_fields(schema, outer)
        return self._referred_to(_name(given), outer) | schema if "$ref" in given else schema

    def _rewrite_fields(self, schema: Schema, outer: tuple[str, ...]) -> None:
        # Pydantic marks computed fields, which are not stored, as read-only.
        stored = {name: field for name, field in schema["properties"].items() if not field.get("readOnly")}
        schema["properties"] = {name: self.rewrite(field, outer) for name, field in stored.items()}
        schema["required"] = sorted(stored.keys() & schema.get("required", ()))
        if schema.pop("additionalProperties", None) is False:
            schema["x-only-fields"] = sorted(stored)

    def _referred_to(self, name: str, outer: tuple[str, ...]) -> Any:
        target = _without_docstring(self._known[name])
        if name not in outer:
            return self.rewrite(target, (*outer, name))
        key = f"{self._owner}.{name}"
        if key not in self._definitions:
            self._definitions[key] = {}
            self._definitions[key] = self.rewrite(target, outer)
        return {"$ref": f"#/$defs/{key}"}


def _name(reference: Schema) -> str:
    return str(reference["$ref"]).rpartition("/")[2]


def _without_docstring(schema: Schema) -> Schema:
    return {key: value for key, value in schema.items() if key != "description"}
