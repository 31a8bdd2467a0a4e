"""Locks and writes subscribers' states, in statements that the ORM takes longer to build than to run."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from django_domain_events.backends.base import Backend, id_list
from django_domain_events.backends.rows import STATES
from django_domain_events.models.bookkeeping import SubscriberState

_FIELDS: dict[str, Any] = {field.attname: field for field in SubscriberState._meta.fields}


def try_lock_states(db: Backend, names: Sequence[str]) -> tuple[list[SubscriberState], datetime | None]:
    """The rows that nobody else has locked, and the time, where the database tells it along with them."""
    rows = db.execute(
        f"SELECT {', '.join(_FIELDS)}, {db.epoch_sql} FROM {STATES} "
        f"WHERE name IN ({', '.join(['%s'] * len(names))}) ORDER BY name {db.lock_clause}",
        names,
    )
    epoch = rows[0][-1] if rows else None
    now = None if epoch is None else datetime.fromtimestamp(epoch, UTC)
    return [_state(db, row[:-1]) for row in rows], now


def update_states(db: Backend, ids: Sequence[int], values: Mapping[str, Any]) -> None:
    connection = db.connection
    db.execute(
        f"UPDATE {STATES} SET {', '.join(f'{name} = %s' for name in values)} WHERE id IN ({id_list(ids)})",
        [_FIELDS[name].get_db_prep_save(value, connection) for name, value in values.items()],
    )


def _state(db: Backend, row: Sequence[Any]) -> SubscriberState:
    connection = db.connection
    values = [
        field.from_db_value(value, None, connection)
        if hasattr(field, "from_db_value")
        else field.to_python(value)
        for field, value in zip(_FIELDS.values(), row, strict=True)
    ]
    return SubscriberState.from_db(db.alias, list(_FIELDS), values)
