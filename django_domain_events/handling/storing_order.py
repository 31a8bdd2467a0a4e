"""Keeps a follower's result from being stored ahead of its predecessor's.

Otherwise a crash or a lost lease could make the earlier delivery run again after the later one is done.
"""

from django_domain_events.backends.base import id_list
from django_domain_events.backends.rows import DELIVERIES
from django_domain_events.handling.outcomes import Outcome, Result
from django_domain_events.queue.claims import Claim


def storable_in_order(claim: Claim, results: list[Result]) -> list[Result]:
    """Those of a claim's results that this transaction may store. The others must be tried again later.

    Where the lease has lost a delivery, the results behind it are changed into releases, in `results` too.
    """
    predecessors = claim.predecessors
    if not predecessors:
        return results
    # A release ends nothing, and what is committed already was committed in order.
    ending = {r.delivery.id: r for r in results if r.outcome is not Outcome.RELEASED and not r.committed}
    if not (followers := [id for id in predecessors if id in ending]):
        return results
    in_order = {r.delivery.id for r in results if r.committed} | _lock_held(claim, list(ending))
    others = {predecessors[id] for id in followers} - in_order - claim.ended_in_order
    held = claim.db.deliveries.filter(id__in=others, token=claim.lease.token)
    waiting = set(held.values_list("id", flat=True))
    # Even one that is done by now is lost: another worker has run it again, or it ended ahead of its turn.
    lost = others - waiting
    for id in followers:
        if predecessors[id] in lost:
            lost.add(id)
            results[results.index(ending[id])] = Result(ending[id].delivery, Outcome.RELEASED, False)
        elif predecessors[id] in waiting:
            waiting.add(id)
    return [result for result in results if result.delivery.id not in waiting]


def note_stored(claim: Claim, results: list[Result], saved: set[int]) -> None:
    """Call this after the commit. The results of these deliveries' followers may be stored from now on."""
    if claim.predecessors:
        done = (Outcome.SUCCEEDED, Outcome.DISCARDED)
        claim.ended_in_order |= saved.intersection([r.delivery.id for r in results if r.outcome in done])


def _lock_held(claim: Claim, ids: list[int]) -> set[int]:
    """Those that the lease still holds, and that nobody else has locked."""
    db = claim.db
    sql = f"SELECT id FROM {DELIVERIES} WHERE id IN ({id_list(ids)}) AND token = %s {db.lock_clause}"
    return {id for (id,) in db.execute(sql, [claim.lease.token])}
