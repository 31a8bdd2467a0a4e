"""`publish_on_signal`."""

import logging
import sys
from functools import cached_property
from typing import Any

from django.db import router
from django.db.models import Model
from django.db.models.signals import ModelSignal
from django.dispatch import Signal

from django_domain_events import scope
from django_domain_events.backends import Backend, database
from django_domain_events.conf import must_be
from django_domain_events.declarations.signatures import signature_of
from django_domain_events.sources.base import Function, Source, publish_all
from django_domain_events.sources.rows import database_for, read_model

logger = logging.getLogger("django_domain_events")


class SignalSource(Source):
    def __init__(self, function: Function, signal: object, sender: Any) -> None:
        super().__init__(function)
        if not isinstance(signal, Signal):
            raise must_be("the signal", "a django.dispatch.Signal", signal)
        if isinstance(sender, str) and isinstance(signal, ModelSignal):
            sender = read_model(sender)
        self._signal, self._sender = signal, sender
        if isinstance(sender, type) and issubclass(sender, Model):
            self.model = sender
        parameters = signature_of(function).parameters.values()
        if any(one.kind is one.POSITIONAL_ONLY for one in parameters):
            raise ValueError("a signal's arguments are passed by name, so none can be positional-only.")
        self._takes_all = any(one.kind is one.VAR_KEYWORD for one in parameters)
        named = [one for one in parameters if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)]
        self._names = {one.name for one in named}
        self._required = {one.name for one in named if one.default is one.empty}
        self._has_warned = False

    @property
    def trigger(self) -> str:
        if self._sender is None:
            return f"{self._signal_name} is sent"
        own_name = self._sender if isinstance(self._sender, str) else getattr(self._sender, "__name__", None)
        sender = self.model._meta.label if self.model else own_name or f"a {type(self._sender).__name__}"
        return f"{self._signal_name} is sent by {sender}"

    def connect(self) -> None:
        self._signal.connect(self._receive, self._sender, weak=False)

    def disconnect(self) -> None:
        self._signal.disconnect(self._receive, self._sender)

    @cached_property
    def _signal_name(self) -> str:
        """A signal does not know its name, so look in the function's module and in `signals` modules."""
        own = getattr(self.function, "__module__", "")
        for module in [own, *sorted(name for name in list(sys.modules) if name.endswith("signals"))]:
            for name, value in list(getattr(sys.modules.get(module), "__dict__", {}).items()):
                if value is self._signal:
                    return str(name)
        return "a signal"

    def _receive(self, **arguments: Any) -> None:
        if scope.suppressed.get():
            return
        if missing := self._required - arguments.keys():
            raise TypeError(
                f"Source {self.label} takes {', '.join(sorted(missing))}, "
                f"but the arguments of {self._signal_name} are {', '.join(sorted(arguments))}."
            )
        wanted = {name: value for name, value in arguments.items() if self._takes_all or name in self._names}
        if events := self.prepare(self.function(**wanted)):
            candidates = (arguments.get("instance"), arguments["sender"])
            instance: Any = next((one for one in candidates if isinstance(one, Model)), None)
            db = self._database(instance, arguments.get("using"))
            self._warn_once_without_transaction(db)
            publish_all(db, events, instance)

    def _database(self, instance: Model | None, using: object) -> Backend:
        if isinstance(using, str):
            return database_for(self.label, using)
        if instance is not None:
            return database_for(self.label, router.db_for_write(instance.__class__, instance=instance))
        handling = scope.handling.get()
        return database(handling.database_alias if handling else None)

    def _warn_once_without_transaction(self, db: Backend) -> None:
        if not self._has_warned and db.connection.get_autocommit():
            self._has_warned = True
            logger.warning(
                "Source %s: %s was sent outside a transaction on the database %r. The event is stored, but "
                "a crash just before that would have lost it. Wrap the sending code in transaction.atomic(), "
                "or use publish_on_save. This is logged once.",
                self.label,
                self._signal_name,
                db.alias,
            )
