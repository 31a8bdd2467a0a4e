"""Reads the arguments of operations: which rows, on which database, and which subscriber."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias, TypeVar

from django.db import router
from django.db.models import Manager, Max, Model, Q, QuerySet

from django_domain_events.backends import database
from django_domain_events.backends.base import Backend, chunks
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.exceptions import DomainEventsError
from django_domain_events.models import Event
from django_domain_events.models.bookkeeping import SubscriberState
from django_domain_events.queue.counts import unfinished_names
from django_domain_events.text import did_you_mean, one_line

M = TypeVar("M", bound=Model)

Selection: TypeAlias = QuerySet[M] | Iterable[M] | M
SubscriberOrName = Callable[..., Any] | str

BATCH_SIZE = 1000


def database_of(rows: Selection[Any]) -> Backend:
    """The database that takes the writes of a queryset or a row. For anything else, the app's database."""
    if isinstance(rows, Model):
        return database(router.db_for_write(type(rows), instance=rows))
    if not isinstance(rows, QuerySet):
        return database()
    return database(rows._db or router.db_for_write(rows.model, **rows._hints))  # type: ignore[attr-defined]


def is_filterable(model: type[Model], rows: QuerySet[Any]) -> bool:
    query = rows.query
    return issubclass(rows.model, model) and not (
        query.is_sliced or query.combinator or query.distinct_fields
    )


def batches(
    model: type[M], rows: Selection[M], *only: Q, size: int = BATCH_SIZE
) -> Iterator[tuple[Backend, list[int]]]:
    """The ids of these rows, a batch at a time, read from the database that takes their writes.

    `only` narrows a queryset to save work. Callers check again under a lock.
    """
    if isinstance(rows, QuerySet) and is_filterable(model, rows):
        db = database_of(rows)
        yield from ((db, batch) for batch in _walk(rows.using(db.alias).filter(*only), size))
        return
    for alias, ids in _ids_by_alias(model, rows).items():
        for chunk in chunks(sorted(ids), size):
            yield database(alias), list(chunk)


def _walk(rows: QuerySet[Any], size: int) -> Iterator[list[int]]:
    ids = rows.order_by("pk").values_list("pk", flat=True)
    batch = list(ids[:size])
    if len(batch) == size:
        # Rows that arrive during a long walk were not what the caller chose.
        newest = rows.model._base_manager.using(rows.db).aggregate(newest=Max("pk"))["newest"]
        ids = ids.filter(pk__lte=newest or 0)
    while batch:
        # A filter over a join repeats rows.
        yield sorted(set(batch))
        batch = list(ids.filter(pk__gt=batch[-1])[:size]) if len(batch) == size else []


def _ids_by_alias(model: type[M], rows: Selection[M]) -> dict[str, set[int]]:
    if isinstance(rows, QuerySet):
        if not issubclass(rows.model, model):
            raise _wrong_type(model, f"a queryset of {rows.model.__name__}")
        alias = database_of(rows).alias
        if not rows.query.combinator:
            return {alias: set(rows.using(alias).values_list("pk", flat=True))}
        rows = rows.using(alias)
    if isinstance(rows, Manager):
        return _ids_by_alias(model, rows.all())
    by_alias: dict[str, set[int]] = {}
    for row in rows if isinstance(rows, Iterable) else [rows]:
        if not isinstance(row, model):
            raise _wrong_type(model, type(row).__name__)
        if row.pk is not None:
            by_alias.setdefault(router.db_for_write(model, instance=row), set()).add(row.pk)
    return by_alias


def _wrong_type(model: type[Model], given: str) -> TypeError:
    return TypeError(f"Expected one {model.__name__}, or a queryset or list of them, but got {given}.")


def tenant_column(rows: QuerySet[Any]) -> str:
    return "tenant" if issubclass(rows.model, Event) else "event__tenant"


def some_tenants(rows: QuerySet[Any], limit: int) -> list[str | None]:
    """Different tenants that these events or deliveries belong to. None stands for the rows with none."""
    return list(rows.order_by().values_list(tenant_column(rows), flat=True).distinct()[:limit])


def subscriber_names(db: Backend, subscriber: SubscriberOrName) -> tuple[str, ...]:
    """All the names of a subscriber, its current name first.

    A subscriber that is only in the database, and no longer in the code, is found too.
    """
    registry = get_registry()
    if known := registry.subscriber(subscriber):
        return tuple(known.names)
    if not isinstance(subscriber, str):
        label = getattr(subscriber, "__qualname__", type(subscriber).__name__)
        raise DomainEventsError(
            f"{label} is not a subscriber. Give a function that has @subscribe, or its name."
        )
    name = one_line(subscriber.strip())
    stored = set(SubscriberState.objects.using(db.alias).values_list("name", flat=True))
    in_code = {own.casefold(): known for known in registry.subscribers for own in known.names}
    if name not in stored and (known := in_code.get(name.casefold())):
        return tuple(known.names)
    if name in stored or db.deliveries.filter(subscriber=name).exists():
        return (name,)
    every_name = stored.union(unfinished_names(db), (known.name for known in registry.subscribers))
    raise DomainEventsError(f"There is no subscriber named {name!r}.{did_you_mean(name, every_name)}")


def subscriber_in_code(db: Backend, given: SubscriberOrName) -> Subscriber:
    name = subscriber_names(db, given)[0]
    if subscriber := get_registry().subscriber(name):
        return subscriber
    raise DomainEventsError(
        f"{name!r} is no longer in the code, so nothing says which events it takes. "
        "If it was renamed, give its new name."
    )
