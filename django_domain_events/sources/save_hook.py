"""Puts a watched model's write and its events in one transaction.

Django sends `pre_save` before the write's transaction and `post_save` after it, so signals cannot do that.
This wraps `Model._save_table` instead, which lies between the two. So the project's receivers run when they
always did, outside the row's lock, and a save that a receiver makes is simply another save.
"""

import inspect
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import django
from django.db import DatabaseError
from django.db.models import Model

from django_domain_events import scope
from django_domain_events.backends import Backend
from django_domain_events.sources.rows import are_equal, database_for, lock_row


@dataclass
class Save:
    """What one save did. The values are stored ones, by the fields' `attname`."""

    before: dict[str, Any]
    after: dict[str, Any]
    #: The models whose tables got a new row. A child model's new row may have an old parent.
    inserted: set[type[Model]]


class Watcher(Protocol):
    #: The models whose saves it wants to see, with those of their proxies and children.
    saved_through: set[type[Model]]
    label: str
    fields: list[Any]
    takes_updates: bool
    needs_new_values: bool

    def may_count(self, instance: Model, update_fields: Collection[str] | None) -> bool: ...

    def counts(self, instance: Model, save: Save) -> bool: ...

    def publish(self, db: Backend, instance: Model, save: Save) -> None: ...


_watchers: list[Watcher] = []
_wrapped: set[type[Model]] = set()
_PARAMETERS = ["self", "raw", "cls", "force_insert", "force_update", "using", "update_fields"]


def check_django() -> None:
    """Raises ValueError if Django's private method has changed. Saves would then publish nothing."""
    method = getattr(Model, "_save_table", None)
    parameters = inspect.signature(method).parameters if method else {}
    # Another package's wrapper may hide the parameters.
    is_wrapper = any(one.kind is one.VAR_POSITIONAL for one in parameters.values())
    if list(parameters) != _PARAMETERS and not is_wrapper:
        raise ValueError(
            f"publish_on_save does not know how Django {django.get_version()} saves a model, because "
            "Model._save_table has changed. Upgrade django_domain_events."
        )


def add(watcher: Watcher) -> None:
    for model in watcher.saved_through - _wrapped:
        _wrap(model)
    _watchers.append(watcher)


def remove(watcher: Watcher) -> None:
    """The wrapper stays on the model, and does nothing."""
    _watchers.remove(watcher)


def _wrap(model: Any) -> None:
    """Proxies and child models inherit the wrapper. No other model's save passes through it."""
    own = vars(model).get("_save_table")

    def _save_table(
        self: Any,
        raw: bool = False,
        cls: Any = None,
        force_insert: bool = False,
        force_update: bool = False,
        using: Any = None,
        update_fields: Collection[str] | None = None,
    ) -> bool:
        original = partial(own, self) if own else super(model, self)._save_table

        def write(insert: bool = False, update: bool = False) -> bool:
            return bool(
                original(raw, cls, force_insert or insert, force_update or update, using, update_fields)
            )

        # If a parent model is wrapped too, only the outermost wrapper acts, for the watchers of both.
        is_outermost = next(one for one in type(self).__mro__ if one in _wrapped) is model
        if raw or not is_outermost or scope.suppressed.get():
            return write()
        watchers = [one for one in _watchers if one.may_count(self, update_fields)]
        if not watchers:
            return write()
        table = _TableWrite(self, cls, database_for(watchers[0].label, using), watchers, write)
        return table.run(
            must_insert=force_insert, must_update=bool(force_update or update_fields is not None)
        )

    model._save_table = _save_table
    _wrapped.add(model)


@dataclass
class _TableWrite:
    """The write of one table. A child model's save has several, parents first, in one transaction."""

    instance: Any
    table: Any
    db: Backend
    watchers: list[Watcher]
    #: Django's own write. Returns whether it updated, and did not insert.
    write: Callable[..., bool]

    def run(self, *, must_insert: bool, must_update: bool) -> bool:
        may_update = must_update or not (must_insert or self._is_certainly_new())
        to_lock = self._columns(one for one in self.watchers if one.takes_updates) if may_update else []
        in_transaction = self.db.connection.in_atomic_block
        only_creations = not any(one.takes_updates for one in self.watchers)
        expects_update = may_update and not self.instance._state.adding
        if only_creations and expects_update and not in_transaction and self._update_alone():
            return True
        # `writing` also takes SQLite's write lock, which a transaction that has read could not wait for.
        with nullcontext() if in_transaction and not to_lock else self.db.writing():
            before = self._read(to_lock)
            # A missing row has no lock. If another save creates it meanwhile, fail as two inserts would, and
            # do not overwrite values that were never compared.
            updated = self.write(insert=before is None and not must_update)
            after = self._values_after(before or {}, updated)
            self._publish_after_last_table(Save(before or {}, after, set() if updated else {self.table}))
        return updated

    @property
    def _is_last(self) -> bool:
        return self.table is self.instance._meta.concrete_model

    def _is_certainly_new(self) -> bool:
        meta = self.table._meta
        has_defaults = all(key.has_default() or key.has_db_default() for key in meta.pk_fields)
        return not self.instance._is_pk_set(meta) or (self.instance._state.adding and has_defaults)

    def _update_alone(self) -> bool:
        """Try the UPDATE without a transaction, since only the INSERT that may follow it would publish."""
        try:
            return self.write(update=True)
        except DatabaseError as error:
            # The driver's errors have a cause. Django's own says that no row matched.
            if error.__cause__:
                raise
            return False

    def _values_after(self, before: dict[str, Any], updated: bool) -> dict[str, Any]:
        # A parent's row that exists may be about to get a new child.
        may_be_new = not updated or not self._is_last
        needed = self._columns(one for one in self.watchers if one.needs_new_values and may_be_new)
        names = list(dict.fromkeys([*before, *needed]))
        if any(name not in before or self._may_differ(name, before[name]) for name in names):
            # Only the database knows what it made of an expression, or of a value that it had to round.
            return self._read(names) or {}
        return dict(before)

    def _may_differ(self, name: str, stored: Any) -> bool:
        held = vars(self.instance)
        is_known = name in held and not self.table._meta.get_field(name).generated
        return not (is_known and are_equal(held[name], stored))

    def _publish_after_last_table(self, save: Save) -> None:
        state = vars(self.instance._state)
        if not self._is_last:
            # Each save replaces every parent's entry, so what a failed save left behind is never used.
            state.setdefault("domain_events_parents", {})[self.table] = save
            return
        for parent in state.pop("domain_events_parents", {}).values():
            save.before |= parent.before
            save.after |= parent.after
            save.inserted |= parent.inserted
        if counting := [one for one in self.watchers if one.counts(self.instance, save)]:
            with _as_saved(self.instance, self.db.alias):
                for watcher in counting:
                    watcher.publish(self.db, self.instance, save)

    def _columns(self, watchers: Iterator[Watcher]) -> list[str]:
        watched = [field for watcher in watchers for field in watcher.fields]
        return [field.attname for field in self.table._meta.local_concrete_fields if field in watched]

    def _read(self, names: list[str]) -> dict[str, Any] | None:
        return lock_row(self.instance, self.table, names, self.db.alias) if names else {}


@contextmanager
def _as_saved(instance: Any, alias: str) -> Iterator[None]:
    """Within the block, the instance knows its database, and has values in the place of expressions."""
    held, state = vars(instance), instance._state
    computed: dict[Any, list[str]] = defaultdict(list)
    for one in instance._meta.concrete_fields:
        if one.attname in held and (one.generated or hasattr(held[one.attname], "resolve_expression")):
            computed[one.model].append(one.attname)
    former = {name: held[name] for names in computed.values() for name in names}
    former_state = state.db, state.adding
    for table, names in computed.items():
        held.update(lock_row(instance, table, names, alias) or {})
    state.db, state.adding = alias, False
    try:
        yield
    finally:
        held.update(former)
        state.db, state.adding = former_state
