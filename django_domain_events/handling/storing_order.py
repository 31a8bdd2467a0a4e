"""Keeps a follower's result from being stored ahead of its predecessor's.

Otherwise a crash or a lost lease could make the earlier delivery run again after the later one is done.
"""

from django_domain_events.backends.base import id_list
from django_domain_events.backends.rows import DELIVERIES
from django_domain_events.handling.outcomes import Outcome, Result
from django_domain_events.models.delivery import DONE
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
    storable = _lock_held(claim, list(ending))
    others = claim.db.deliveries.filter(id__in={predecessors[id] for id in followers} - storable)
    waiting, lost = set[int](), set[int]()
    for id, token, status in others.values_list("id", "token", "status"):
        if token == claim.lease.token:
            waiting.add(id)
        # If it is done although its result is still here, another worker has run it again since.
        elif status not in DONE or id in ending:
            lost.add(id)
    for id in followers:
        if predecessors[id] in lost:
            lost.add(id)
            results[results.index(ending[id])] = Result(ending[id].delivery, Outcome.RELEASED, False)
        elif predecessors[id] in waiting:
            waiting.add(id)
    return [result for result in results if result.delivery.id not in waiting]


def _lock_held(claim: Claim, ids: list[int]) -> set[int]:
    """Those that the lease still holds, and that nobody else has locked."""
    db = claim.db
    sql = f"SELECT id FROM {DELIVERIES} WHERE id IN ({id_list(ids)}) AND token = %s {db.lock_clause}"
    return {id for (id,) in db.execute(sql, [claim.lease.token])}
