"""Finds the due deliveries that have failed the least often."""

from datetime import datetime

from django_domain_events.backends.base import Backend, id_list
from django_domain_events.backends.partitions import WAITS_IN_PARTITION
from django_domain_events.backends.rows import DELIVERIES, Candidate, ClaimRequest


def lock_least_failed(
    db: Backend, request: ClaimRequest, partition_key: int | None, limit: int, now: datetime
) -> list[Candidate]:
    """Of the rows in that partition, or with None of those that have none. The longest due come first.

    No index has the failures. So this reads the rows that have failed, but never a backlog of untried ones.
    """
    if partition_key is None:
        hint, time, waits = db.due_index_hint, "d.due_at", "d.status <> 'running' AND d.partition_key IS NULL"
    else:
        hint, time = db.ready_index_hint, "d.ready_at"
        waits = f"d.partition_key = {partition_key:d} AND {WAITS_IN_PARTITION}"
    due = f"d.subscriber = %s AND d.suspect = FALSE AND {time} <= %s AND {waits}"
    parameters, order = [request.name, db.timestamp(now)], f"{time}, d.id LIMIT {limit:d}"

    # These take no lock, since MySQL would lock every row that it passes.
    search = f"SELECT d.id FROM {DELIVERIES} d {hint} WHERE {due}"
    found = db.execute(f"{search} AND d.failures = 0 ORDER BY {order}", parameters) or db.execute(
        f"{search} ORDER BY d.failures, {order}", parameters
    )
    if not found:
        return []
    sql = (
        f"SELECT {db.candidate_columns(request)} FROM {DELIVERIES} d {db.primary_key_hint} "
        f"WHERE d.id IN ({id_list([id for (id,) in found])}) AND {due} ORDER BY {order} {db.lock_clause}"
    )
    return db.candidates(db.execute(sql, parameters))
