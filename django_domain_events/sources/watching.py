"""Reads the options `changed` and `to`."""

from enum import Enum
from typing import Any

from django.core.exceptions import ValidationError
from django.db.models import CharField, Model, TextField

from django_domain_events.conf import must_be
from django_domain_events.text import did_you_mean


class _Any(Enum):
    """The default of `to`, since None there means NULL."""

    VALUE = "any"

    def __repr__(self) -> str:
        return "<any value>"


ANY_VALUE = _Any.VALUE


def read_changed(model: type[Model], changed: object) -> dict[str, Any]:
    """The watched fields, by the names that the project gave. Raises ValueError."""
    if changed is None:
        return {}
    names = [changed] if isinstance(changed, str) else changed
    if not (isinstance(names, list | tuple | set | frozenset) and {type(name) for name in names} == {str}):
        raise must_be("changed", "a field's name, or a list of them", changed)
    return {name.strip(): _field(model, name.strip()) for name in sorted(names)}


def read_to(fields: dict[str, Any], to: Any) -> Any:
    """The value as reading the field would give it. Raises ValueError."""
    if to is ANY_VALUE:
        return to
    if len(fields) != 1:
        raise ValueError('to= needs exactly one field in changed=, as in changed="status", to="paid".')
    [(name, field)] = fields.items()
    if field.generated:
        field = field.output_field
    elif to is None and not field.null:
        raise ValueError(f"to=None never matches, because {name} cannot be null.")
    if field.is_relation and isinstance(to, Model):
        to = getattr(to, field.target_field.attname)
    # A text field would turn any value into text, which then never matches.
    if isinstance(field, CharField | TextField) and (
        isinstance(to, list | tuple | set | frozenset) or callable(to)
    ):
        raise ValueError("to= takes one value. Add one decorator for each, or decide in the function.")
    try:
        value = field.to_python(to.value if isinstance(to, Enum) else to)
    except (ValidationError, TypeError):
        raise ValueError(f"to={to!r} is not a value of {name}, a {type(field).__name__}.") from None
    # Choices that are not a list come from a function, which may query.
    choices = [choice for choice, _ in field.flatchoices] if isinstance(field.choices, list) else []
    if choices and value not in [*choices, *field.empty_values]:
        hint = did_you_mean(str(value), map(str, choices))
        raise ValueError(f"to={to!r} is not one of the choices of {name}.{hint}")
    return value


def _field(model: Any, name: str) -> Any:
    meta = model._meta
    fields = {key: field for field in meta.concrete_fields for key in (field.name, field.attname)}
    if name in fields and fields[name] not in meta.pk_fields and not fields[name].primary_key:
        return fields[name]
    if name in fields or name == "pk":
        raise ValueError(f"changed={name!r} is a primary key, which no save changes. Use created=True.")
    if any(field.name == name for field in meta.many_to_many):
        raise ValueError(
            f"changed={name!r} is a many-to-many field, which no save changes. "
            f"Use publish_on_signal(m2m_changed, sender={model.__name__}.{name}.through)."
        )
    raise ValueError(f"changed={name!r} is not a column of {meta.label}.{did_you_mean(name, fields)}")
