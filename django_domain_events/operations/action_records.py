"""Keeps the records that make an action in the admin reach only the confirmed rows, and only once.

The rows are stored when the question is asked. Each batch of them changes in the transaction that moves the
record's cursor past it. So any number of requests can work on one action, and can stop at any moment.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import timedelta
from typing import Any, TypeAlias

from django.core.exceptions import EmptyResultSet
from django.db.models import Exists, OuterRef, QuerySet

from django_domain_events.backends.base import Backend, chunks
from django_domain_events.backends.deadlocks import reruns_after_deadlock
from django_domain_events.models.action import ActionRecord, ActionRow
from django_domain_events.operations.reports import Skip
from django_domain_events.operations.selection import BATCH_SIZE

#: Makes a change, and returns the ids of the rows that it changed.
Change: TypeAlias = Callable[[], Sequence[int]]
#: Plans the change of some rows, before anything is locked. It may count the rows that it will skip.
Plan: TypeAlias = Callable[[list[int], Counter[Skip]], Change]

#: How long a question can be answered, and how often a purge looks at an answered one.
KEEP = timedelta(days=1)

_ROWS = ActionRow._meta.db_table


def records(db: Backend) -> QuerySet[ActionRecord]:
    return ActionRecord.objects.using(db.alias)


def action_rows(db: Backend) -> QuerySet[ActionRow]:
    return ActionRow.objects.using(db.alias)


def rows_of(db: Backend, record: ActionRecord) -> QuerySet[Any]:
    """The deliveries or events that the action will reach, or has changed."""
    return _table(db, record).filter(pk__in=action_rows(db).filter(action_id=record.pk).values("row_id"))


def create_once(db: Backend, new: ActionRecord, rows: QuerySet[Any] | None) -> ActionRecord:
    """Store a record with its rows, unless another request has used its key. Returns the stored record."""
    now = db.now()
    copied = ("name", "user_id", "username", "tenant", "target", "skipped")
    fields = {name: getattr(new, name) for name in copied}
    with db.writing():
        record, is_new = records(db).get_or_create(
            key=new.key, defaults={**fields, "asked_at": now, "keep_until": now + KEEP}
        )
        if is_new and rows is not None:
            store_rows(db, record, rows)
    return record


def store_rows(db: Backend, record: ActionRecord, rows: QuerySet[Any]) -> None:
    """Copy the rows' ids within the database, so that they are those of one moment and take no memory."""
    with suppress(EmptyResultSet):
        ids, parameters = rows.order_by().values("pk").distinct().query.get_compiler(db.alias).as_sql()
        copy = f"INSERT INTO {_ROWS} (action_id, row_id) SELECT {record.pk:d}, chosen.* FROM ({ids}) chosen"
        db.execute(copy, parameters)


def change_in_batches(db: Backend, record: ActionRecord, plan: Plan, size: int) -> None:
    """Change the rows that no request has changed yet. When this returns, all of them are done."""
    while _change_next_batch(db, record, plan, size):
        pass
    finish(db, record)


@reruns_after_deadlock
def _change_next_batch(db: Backend, record: ActionRecord, plan: Plan, size: int) -> bool:
    """Returns False if there was no batch left."""
    record.refresh_from_db(using=db.alias)
    left = action_rows(db).filter(action_id=record.pk, row_id__gt=record.cursor).order_by("row_id")
    batch = dict(left.values_list("row_id", "id")[:size])
    if not batch:
        return False
    skipped: Counter[Skip] = Counter()
    change = plan(list(batch), skipped)
    with db.writing():
        # If another request has taken this batch, this waits for its commit and then matches nothing.
        if records(db).filter(pk=record.pk, cursor=record.cursor).update(cursor=max(batch)):
            changed = set(change())
            db.delete_rows(_ROWS, [id for row_id, id in batch.items() if row_id not in changed])
            skipped[Skip.CHANGED] += len(batch) - len(changed) - skipped.total()
            record.changed, record.skipped = record.changed + len(changed), skipped + Counter(record.skipped)
            record.save(using=db.alias, update_fields=["changed", "skipped"])
    return True


def finish(db: Backend, record: ActionRecord, change: Callable[[], int] | None = None) -> None:
    """End the action, unless it has ended. `change` is the whole work of an action that has no batches."""
    stored = records(db).filter(pk=record.pk)
    with db.writing():
        if stored.filter(ended_at=None).update(ended_at=db.now()):
            if change:
                stored.update(changed=change())
            # An erase finds a reason by the rows that were changed, so it could not find this one.
            stored.filter(changed=0).update(reason="")
    record.refresh_from_db(using=db.alias)


def erase_reasons(db: Backend, event_ids: Sequence[int]) -> None:
    """Blank the reason of each action that reached a delivery of these events. Call it in a transaction."""
    deliveries = db.deliveries.filter(event_id__in=event_ids).values("id")
    rows = action_rows(db).filter(row_id__in=deliveries, action__name="discard")
    for chunk in chunks(sorted(rows.values_list("action_id", flat=True).distinct())):
        found = records(db).filter(id__in=chunk)
        list(found.select_for_update().order_by("id").values_list("id"))
        found.update(reason="")


def purge_records(db: Backend) -> Iterator[None]:
    """Delete the questions that nobody answered, and the actions whose rows are all gone, in short steps."""
    now = db.now()
    while record := records(db).filter(keep_until__lt=now).order_by("keep_until").first():
        own = action_rows(db).filter(action_id=record.pk)
        stored = _table(db, record).filter(pk=OuterRef("row_id"))
        if record.confirmed_at and own.filter(Exists(stored)).exists():
            with db.writing():
                records(db).filter(pk=record.pk).update(keep_until=now + KEEP)
        else:
            ids = list(own.values_list("id", flat=True)[:BATCH_SIZE])
            with db.writing():
                db.delete_rows(_ROWS, ids)
                if len(ids) < BATCH_SIZE:
                    db.delete_rows(ActionRecord._meta.db_table, [record.pk])
        yield


def _table(db: Backend, record: ActionRecord) -> QuerySet[Any]:
    return db.deliveries if record.name in ActionRecord.ON_DELIVERIES else db.events
