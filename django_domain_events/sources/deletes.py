"""`publish_on_delete`. Django sends `pre_delete` inside the deletion's transaction, for cascades too."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

from django.db.models import Model
from django.db.models.signals import pre_delete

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
        # One deletion may reach a row twice, as a proxy and by a cascade. These are the primary keys that
        # each has reached, by its atomic block.
        self._reached: WeakKeyDictionary[object, set[object]] = WeakKeyDictionary()

    @property
    def trigger(self) -> str:
        return f"{self.model._meta.label} is deleted"

    @contextmanager
    def connected(self) -> Iterator[None]:
        # Child models need no receiver. Django deletes a child's parent row as an instance of its own.
        senders = list(_with_proxies(self.model))
        for sender in senders:
            pre_delete.connect(self._receive, sender, weak=False)
        try:
            yield
        finally:
            for sender in senders:
                pre_delete.disconnect(self._receive, sender)

    def _receive(self, instance: Model, using: str, **arguments: Any) -> None:
        if scope.suppressed.get():
            return
        db = database_for(self.label, using)
        reached = self._reached.setdefault(db.connection.atomic_blocks[-1], set())
        if instance.pk in reached:
            return
        reached.add(instance.pk)
        with db.writing():
            # Django signals the deletion of a stale instance too, whose row someone else has deleted.
            if lock_row(instance, self.model, ["pk"], using):
                publish_all(db, self.prepare(self.function(instance)), instance)


def _with_proxies(model: type[Model]) -> Iterator[type[Model]]:
    yield model
    for subclass in model.__subclasses__():
        if subclass._meta.proxy:
            yield from _with_proxies(subclass)
