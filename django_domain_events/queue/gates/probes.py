"""Chooses a breaker's probe: a due delivery with the fewest failures, so bad events cannot keep it open."""

from collections.abc import Collection
from itertools import groupby

from django_domain_events.backends.probes import lock_least_failed
from django_domain_events.backends.rows import Candidate
from django_domain_events.queue.gates.base import ClaimTransaction


def choose_probes(tx: ClaimTransaction, rows: list[Candidate], limit: int) -> list[Candidate]:
    """Given the first due rows, up to `limit` that are equally good. The later gates may refuse some.

    Only the partitions of these rows are searched for better ones, since others may be at their limits.
    """
    # An isolated worker may claim nothing but suspects, which are few.
    for key in () if tx.request.isolated else dict.fromkeys(row.partition_key for row in rows):
        if not all(row.failures for row in rows):
            break
        rows = rows + lock_least_failed(tx.db, tx.request, key if tx.has_partitions else None, limit, tx.now)
    fewest = min((row.failures for row in rows), default=0)
    # A probe runs alone, since a batch that fails is only split.
    return list({row.id: row._replace(max_batch=1) for row in rows if row.failures == fewest}.values())[
        :limit
    ]


def choose_probes_of_partitions(
    tx: ClaimTransaction, rows: list[Candidate], probing: Collection[int]
) -> list[Candidate]:
    """`choose_probes` for each of these partitions. The rows of the others stay as they are."""
    if not probing:
        return rows
    chosen: list[Candidate] = []
    for key, group in groupby(rows, lambda row: row.partition):
        own = list(group)
        chosen += choose_probes(tx, own, len(own)) if key in probing else own
    return chosen
