"""What an event is about: a text, a model instance, or a template over the event's fields."""

import re
from collections.abc import Collection
from enum import Enum
from string import Formatter
from typing import TYPE_CHECKING, Any

from django_domain_events.conf import must_be
from django_domain_events.declarations.events.class_kinds import holds_secret, is_secret
from django_domain_events.declarations.events.values import BadValue, check_text, is_model_instance
from django_domain_events.exceptions import InvalidEvent
from django_domain_events.text import did_you_mean, one_line

if TYPE_CHECKING:
    from django.db.models import Model

MAX_SUBJECT_LENGTH = 255


def subject_text(value: "str | Model", event_name: str = "") -> str:
    """The subject as it is stored; for a model instance, `app_label.model:pk`. Raises InvalidEvent."""
    try:
        text = check_text(str.__str__(value) if isinstance(value, str) else _instance_text(value))
        if len(text) > MAX_SUBJECT_LENGTH:
            raise BadValue(f"must be at most {MAX_SUBJECT_LENGTH} characters long, and has {len(text)}.")
    except BadValue as problem:
        prefix = f"{event_name}: " if event_name else ""
        raise InvalidEvent(f"{prefix}subject {problem.rule}") from None
    return text


def _instance_text(instance: Any) -> str:
    if not is_model_instance(instance):
        raise BadValue(f"must be text or a model instance, not {type(instance).__name__}.")
    key_parts = instance.pk if isinstance(instance.pk, tuple) else (instance.pk,)
    if any(part is None or part == "" for part in key_parts):
        raise BadValue(f"is an unsaved {instance._meta.label}, which has no primary key. Save it first.")
    return row_subject(instance._meta.concrete_model, ",".join(map(str, key_parts)))


def row_subject(concrete_model: "type[Model]", key: object) -> str:
    return f"{concrete_model._meta.label_lower}:{key!s}"


class SubjectTemplate:
    """A `str.format` template such as "shop.order:{order_id}"."""

    def __init__(self, template: object, fields: Collection[str] | None) -> None:
        """`fields` are the names that it may use, where they are known. Raises ValueError."""
        if not isinstance(template, str) or not template:
            raise must_be("subject", 'a template such as "shop.order:{order_id}"', template)
        try:
            self.placeholders = [name for _, name, _, _ in Formatter().parse(template) if name is not None]
        except ValueError as error:
            raise ValueError(f"subject {template!r} is not a format string: {error}.") from None
        self.template = template
        self._fields = tuple(re.split(r"[.\[]", placeholder)[0] for placeholder in self.placeholders)
        for name in self._fields:
            if not name or name.isdigit():
                raise ValueError(f"subject {template!r} must name a field in each pair of braces.")
            if fields is not None and name not in fields:
                raise ValueError(f"subject uses {name!r}, which is not a field.{did_you_mean(name, fields)}")

    def render(self, event_name: str, payload: Any) -> str | None:
        """The subject of an instance or a dict, or None when a field that it uses is None."""
        values = {}
        try:
            for name in self._fields:
                value = payload[name] if isinstance(payload, dict) else getattr(payload, name)
                if value is None:
                    return None
                values[name] = value.value if isinstance(value, Enum) else value
                if type(value) not in (int, str):
                    self._refuse_secret(name, values)
            text = self.template.format_map(values)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            cause = one_line(f"{type(error).__name__}: {error}")
            raise InvalidEvent(f"{event_name}: the data does not fill {self.template!r} ({cause}).") from None
        return subject_text(text, event_name)

    def _refuse_secret(self, name: str, values: dict[str, Any]) -> None:
        """For what the declaration cannot see: a property, or a path such as "{invite.code}"."""
        for field, path in zip(self._fields, self.placeholders, strict=True):
            if field == name and (
                is_secret(values[name]) or holds_secret(Formatter().get_field(path, (), values)[0])
            ):
                raise ValueError(f"{path} is a secret, and a subject is shown to people")
