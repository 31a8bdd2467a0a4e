"""Has Pydantic write and read its own classes, so that their serializers and validators apply."""

from typing import Any

import pydantic
from msgspec import inspect as type_info

from django_domain_events.declarations.events.class_kinds import (
    field_values,
    is_pydantic,
    is_secret_class,
)
from django_domain_events.declarations.events.extended.pydantic_fields import (
    classes_within,
    fields_of,
    input_keys,
    own_fields,
)
from django_domain_events.declarations.events.extended.reader import (
    Decoder,
    Reader,
    Translate,
    Unstorable,
    refusing,
)
from django_domain_events.declarations.events.values import BadValue, encode_json

# The first version that can validate by field name, whatever the class's aliases.
_OLDEST_VERSION = (2, 11)
# The messages of these errors may quote the value.
_FROM_VALIDATORS = ("value_error", "assertion_error")


def dump(instance: Any) -> Any:
    """The instance's data, in which the values of our own fields are still to be converted."""
    cls: Any = type(instance)
    own = {name: value for name, value in field_values(instance).items() if name in own_fields(cls)}
    if _is_root_model(cls) and own:
        return own["root"]
    with refusing("Pydantic's serializer"):
        # A warning would quote the value. What it warns of is refused when the data is read back.
        data = cls.__pydantic_serializer__.to_python(
            instance, mode="json", by_alias=False, round_trip=True, exclude=set(own) or None, warnings=False
        )
    return {**data, **own} if isinstance(data, dict) else data


def fields_by_key(cls: Any) -> dict[str, str] | None:
    """The field of each key that the class takes, or None if only the class can tell."""
    validators = cls.__pydantic_decorators__.model_validators.values()
    extra = getattr(cls, "model_config", {}).get("extra")
    if extra in ("allow", "ignore") or any(validator.info.mode != "after" for validator in validators):
        return None
    by_alias = {key: name for name, field in fields_of(cls).items() for key in input_keys(name, field)}
    return by_alias | {name: name for name in fields_of(cls)}


class PydanticReader(Reader):
    def __init__(self, cls: Any) -> None:
        if tuple(map(int, pydantic.VERSION.split(".")[:2])) < _OLDEST_VERSION:
            raise Unstorable(f"needs Pydantic 2.11 or later, and {pydantic.VERSION} is installed.")
        self.cls = cls

    def prepare(self, translate: Translate) -> None:
        fields, within = fields_of(self.cls), classes_within(self.cls)
        models = list(filter(is_pydantic, within))
        for model in models:
            _refuse_lost_fields(model)
            _refuse_init_that_needs_aliases(model)
        self._own = {name: Decoder(translate(fields[name].annotation, name)) for name in own_fields(self.cls)}
        self._has_secrets = any(map(is_secret_class, within))
        # Data is stored by field name. A publisher's may use aliases, unless one is another field's name.
        self._takes_aliases = not any(map(_has_alias_like_a_name, models))

    def read(self, data: Any) -> Any:
        validator = self.cls.__pydantic_validator__
        options = {"by_name": True, "by_alias": self._takes_aliases}
        values = self._with_own_values(data) if self._own else None
        with refusing("a validator"):
            try:
                if not self._own:
                    return validator.validate_json(encode_json(data), **options)
                # JSON cannot carry our values. Outside JSON, a strict field would refuse a date as text.
                return validator.validate_python(values, strict=False, **options)
            except pydantic.ValidationError as error:
                raise self._explain(error) from None

    def describe(self) -> type_info.Type:
        """With only our own fields. Contracts ask Pydantic about the others."""
        own = [
            type_info.Field(name, name, type_info.type_info(one.annotation))
            for name, one in self._own.items()
        ]
        return type_info.StructType(self.cls, tuple(own))

    def _with_own_values(self, data: Any) -> Any:
        if _is_root_model(self.cls):
            return self._own["root"].from_data(data)
        if not isinstance(data, dict):
            return data
        values = dict(data)
        for name, decoder in self._own.items():
            keys = input_keys(name, fields_of(self.cls)[name]) if self._takes_aliases else [name]
            for key in data.keys() & keys:
                try:
                    values[key] = decoder.from_data(data[key])
                except BadValue as problem:
                    raise BadValue(problem.rule, [key, *problem.path]) from None
        return values

    def _explain(self, error: pydantic.ValidationError) -> BadValue:
        first = error.errors(include_input=False)[0]
        if first["type"] == "missing":
            return BadValue("is required.", first["loc"])
        may_quote = first["type"] == "union_tag_invalid" or (
            self._has_secrets and first["type"] in _FROM_VALIDATORS
        )
        rule = first["type"] if may_quote else first["msg"].rstrip(".")
        return BadValue(f"does not fit its declaration: {rule}.", first["loc"])


def _is_root_model(cls: type) -> bool:
    return issubclass(cls, pydantic.RootModel)


def _refuse_lost_fields(cls: type) -> None:
    for name, field in fields_of(cls).items():
        if field.is_required() and (field.exclude or field.init_var):
            raise Unstorable(
                f"needs {cls.__name__}.{name}, which Pydantic leaves out of the data. "
                "Make it an ordinary field, or give it a default."
            )


def _refuse_init_that_needs_aliases(cls: Any) -> None:
    """Pydantic passes the data to a model's own __init__, and forgets on the way that it is by field name."""
    if not getattr(cls, "__pydantic_custom_init__", False):
        return
    if cls.model_config.get("validate_by_name") or cls.model_config.get("populate_by_name"):
        return
    if any(set(input_keys(name, field)) != {name} for name, field in fields_of(cls).items()):
        raise Unstorable(
            f"needs validate_by_name=True in the model_config of {cls.__name__}, "
            "which has both aliases and its own __init__."
        )


def _has_alias_like_a_name(cls: type) -> bool:
    fields = fields_of(cls)
    return any(key != name and key in fields for name in fields for key in input_keys(name, fields[name]))
