"""Keeps a handler that was running during an erase from writing the erased content back."""

import json
from collections.abc import Mapping, Sequence
from typing import Any
from uuid import UUID

from django.db.models import F

from django_domain_events.backends.base import Backend, chunks
from django_domain_events.backends.rows import EVENTS
from django_domain_events.conf import get_settings


def drop_erased_metadata(
    db: Backend, cause: UUID, inherited: Mapping[str, Any], metadata: Mapping[str, Any], ids: Sequence[int]
) -> None:
    """Take from new events what their cause has lost since it was claimed. Call it in their transaction.

    The lock makes a later erase wait for this commit, so that it finds these events.
    """
    sql = f"SELECT metadata FROM {EVENTS} WHERE uuid = %s {db.share_lock_clause}"
    stored_uuid = db.events.model._meta.get_field("uuid").get_db_prep_value(cause, db.connection)
    for (stored,) in db.execute(sql, [stored_uuid]):
        kept = json.loads(stored)
        lost = {name: value for name, value in inherited.items() if name not in kept}
        remainder = dict(item for item in metadata.items() if item not in lost.items())
        for chunk in chunks(ids) if len(remainder) < len(metadata) else ():
            db.events.filter(id__in=chunk).update(**reduced_metadata(remainder))


def reduced_metadata(remainder: Mapping[str, Any]) -> dict[str, Any]:
    """The changes to an event that loses inherited metadata.

    Its context key may be a hash of what it loses. With a key that no other event has, it joins no batch.
    """
    return {"metadata": remainder, **({"context_key": F("uuid")} if get_settings().propagators else {})}


def drop_erased_keys(db: Backend, ids: Sequence[int]) -> None:
    """Blank the keys that an erase had to leave on running deliveries. A key is the hash of a field.

    Call this after their successors have been found, since that takes the key.
    """
    ended = db.deliveries.filter(id__in=ids, discard_requested=True, finished_at__isnull=False)
    if erased := list(ended.filter(event__erased_at__isnull=False).values_list("id", flat=True)):
        db.deliveries.filter(id__in=erased).update(key=None)
