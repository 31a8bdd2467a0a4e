"""`publish_on_delete`. Django sends `pre_delete` inside the deletion's transaction, for cascades too."""

from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

from django.db.models import Model
from django.db.models.signals import class_prepared, pre_delete

from django_domain_events import scope
from django_domain_events.declarations.signatures import signature_of, takes_arguments
from django_domain_events.sources.base import Function, Source, publish_all
from django_domain_events.sources.rows import database_for, lock_row, read_model


class DeleteSource(Source):
    model: type[Model]

    def __init__(self, function: Function, model: object) -> None:
        super().__init__(function)
        self.model = read_model(model)
        if not takes_arguments(function, 1):
            raise ValueError(f"it must take (instance), and takes {signature_of(function)}.")
        #: The primary keys that each running deletion has reached, by its atomic block.
        self._reached: WeakKeyDictionary[object, set[object]] = WeakKeyDictionary()

    @property
    def trigger(self) -> str:
        return f"{self.model._meta.label} is deleted"

    def connect(self) -> None:
        # Child models need no receiver. Django deletes a child's parent row as an instance of its own.
        for sender in _with_proxies(self.model):
            pre_delete.connect(self._receive, sender, weak=False)
        class_prepared.connect(self._connect_later_proxy, weak=False)

    def _connect_later_proxy(self, sender: type[Model], **arguments: Any) -> None:
        """An admin module may define a proxy, and be imported after the sources."""
        if sender in _with_proxies(self.model):
            pre_delete.connect(self._receive, sender, weak=False)

    def disconnect(self) -> None:
        class_prepared.disconnect(self._connect_later_proxy)
        for sender in _with_proxies(self.model):
            pre_delete.disconnect(self._receive, sender)

    def _receive(self, instance: Model, using: str, **arguments: Any) -> None:
        if scope.suppressed.get():
            return
        db = database_for(self.label, using)
        if self._was_reached(instance.pk, db.connection.atomic_blocks):
            return
        with db.writing():
            # Django signals the deletion of a stale instance too, whose row someone else has deleted.
            if lock_row(instance, self.model, ["pk"], using):
                publish_all(db, self.prepare(self.function(instance)), instance)

    def _was_reached(self, key: object, open_blocks: list[Any]) -> bool:
        """A deletion may reach a row twice: as a proxy and by a cascade, or by a receiver's own deletion."""
        if any(key in self._reached.get(block, ()) for block in open_blocks):
            return True
        # Django's block has no savepoint. A package that sends the signal itself may have any block, or none.
        if open_blocks and not open_blocks[-1].savepoint:
            self._reached.setdefault(open_blocks[-1], set()).add(key)
        return False


def _with_proxies(model: type[Model]) -> Iterator[type[Model]]:
    yield model
    for subclass in model.__subclasses__():
        if subclass._meta.proxy:
            yield from _with_proxies(subclass)
