"""`publish_on_save`: which saves count for one source."""

from collections.abc import Collection
from typing import Any

from django.db.models import Model

from django_domain_events.backends import Backend
from django_domain_events.conf import must_be
from django_domain_events.declarations.signatures import signature_of, takes_arguments
from django_domain_events.sources import save_hook
from django_domain_events.sources.base import Function, Source, publish_all
from django_domain_events.sources.rows import are_equal, load_child, read_model
from django_domain_events.sources.watching import ANY_VALUE, read_changed, read_to


class SaveSource(Source):
    model: type[Model]

    def __init__(self, function: Function, model: object, changed: object, to: Any, created: Any) -> None:
        super().__init__(function)
        save_hook.check_django()
        self.model = read_model(model)
        self._watched = read_changed(self.model, changed)
        self.fields = list(self._watched.values())
        self._to = read_to(self._watched, to)
        if not isinstance(created, bool | None):
            raise must_be("created", "True, False or None", created)
        self._created = created
        self.takes_updates = created is not True
        self.needs_new_values = to is not ANY_VALUE
        self._before_is_named, self._before_is_second = _how_it_takes_before(function)
        self.saved_through = {self.model}
        if self.takes_updates and not self.model._meta.proxy:
            # An inherited field lies in a parent's table, so a save of that parent can change it too.
            self.saved_through |= {field.model for field in self.fields}

    @property
    def trigger(self) -> str:
        verb = {None: "saved", True: "created", False: "updated"}[self._created]
        change = f" and {' or '.join(self._watched)} changes" if self._watched else ""
        value = f" to {self._to!r}" if self.needs_new_values else ""
        return f"{self.model._meta.label} is {verb}{change}{value}"

    def connect(self) -> None:
        save_hook.add(self)

    def disconnect(self) -> None:
        save_hook.remove(self)

    def may_count(self, instance: Model, update_fields: Collection[str] | None) -> bool:
        """Whether a save of these fields could count. With `update_fields`, a save never creates."""
        if not isinstance(instance, tuple(self.saved_through)):
            return False
        if update_fields is None:
            return True
        # Any column may be part of a generated field's expression.
        writes = (f.generated or f.name in update_fields or f.attname in update_fields for f in self.fields)
        return self.takes_updates and (any(writes) or not self.fields)

    def counts(self, instance: Model, save: save_hook.Save) -> bool:
        created, fields = self._is_new(save), self.fields
        if self._created not in (None, created):
            return False
        if not isinstance(instance, self.model):
            # A parent's row that is new has no child yet.
            fields = [f for f in fields if isinstance(instance, f.model) and f.model not in save.inserted]
            if not fields:
                return False
        values = [(one, save.before.get(one.attname), save.after.get(one.attname)) for one in fields]
        if self.needs_new_values and any(_differ(field, new, self._to) for field, _, new in values):
            return False
        return created or not values or any(_differ(field, old, new) for field, old, new in values)

    def publish(self, db: Backend, instance: Model, save: save_hook.Save) -> None:
        stored = {name: save.before.get(field.attname) for name, field in self._watched.items()}
        if not isinstance(instance, self.model):
            if (child := load_child(self.model, instance, db.alias)) is None:
                return
            # The fields that the saved model lacks have kept their values.
            for name, field in self._watched.items():
                if not isinstance(instance, field.model):
                    stored[name] = getattr(child, field.attname)
            instance = child
        before = None if self._is_new(save) else stored
        if self._before_is_named:
            returned = self.function(instance, before=before)
        else:
            returned = self.function(instance, before) if self._before_is_second else self.function(instance)
        publish_all(db, self.prepare(returned), instance)

    def _is_new(self, save: save_hook.Save) -> bool:
        return self.model._meta.concrete_model in save.inserted


def _differ(field: Any, one: object, other: object) -> bool:
    # A custom field may load each value as an object that equals only itself.
    return not (are_equal(one, other) or are_equal(field.get_prep_value(one), field.get_prep_value(other)))


def _how_it_takes_before(function: Function) -> tuple[bool, bool]:
    """Whether by name, and whether by position. Raises ValueError."""
    signature = signature_of(function)
    parameter = signature.parameters.get("before")
    by_name = parameter is not None and parameter.kind is not parameter.POSITIONAL_ONLY
    by_position = not by_name and not takes_arguments(function, 1)
    try:
        signature.bind(*range(1 + by_position), **({"before": None} if by_name else {}))
    except TypeError:
        raise ValueError(f"it must take (instance) or (instance, before), and takes {signature}.") from None
    return by_name, by_position
