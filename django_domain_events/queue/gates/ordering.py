from collections.abc import Sequence

from django.db.models import Exists, OuterRef, Subquery

from django_domain_events.backends.rows import Candidate
from django_domain_events.models.delivery import WAITING
from django_domain_events.queue import order, transitions
from django_domain_events.queue.gates.base import Admission, ClaimTransaction, Gate
from django_domain_events.queue.order import OrderedRow

# Finding one key's followers takes several statements.
_MOST_KEYS_FOLLOWED = 10


class OrderingGate(Gate):
    """Starts only the head of each key, and blocks the deliveries behind it."""

    opens_on_completion = True

    def __init__(self, *, allows_followers: bool) -> None:
        """`allows_followers` lets one batch hold several deliveries of a key."""
        self._allows_followers = allows_followers

    def admit(self, tx: ClaimTransaction, rows: list[Candidate]) -> Admission:
        head_ids = {row.key: row.id for row in reversed(rows) if row.key}
        heads = order.heads(tx.db, tx.names, head_ids.values(), skip_own_heads=True)
        head_ids |= {key: head.id for key, head in heads.items()}
        behind = {row.id for row in rows if row.key and head_ids[row.key] != row.id}
        transitions.block(tx.db, sorted(behind))
        # A head can be blocked itself, if its predecessor ended without unblocking it.
        transitions.unblock(tx.db, [head.id for head in heads.values() if head.is_blocked])
        return Admission([row for row in rows if row.id not in behind], len(behind))

    def followers(self, tx: ClaimTransaction, batch: Sequence[Candidate], room: int) -> list[OrderedRow]:
        found: list[OrderedRow] = []
        for head in _likely_to_have_followers(tx, batch) if self._allows_followers and room else ():
            if head.key is None or len(found) >= room:
                continue
            rows = order.first_of_key(tx.db, tx.names, head.key, room - len(found) + 1)[1:]
            waiting = tx.db.deliveries.filter(id__in=[row.id for row in rows], status__in=WAITING)
            same_context = tx.db.events.filter(id=OuterRef("event_id"), context_key=head.context_key)
            locked = transitions.lock(waiting.filter(Exists(same_context)))
            for row in rows:
                # A row that is not blocked has not been through the gates, and must not overtake others.
                if (
                    not (row.is_blocked and row.id in locked and row.key_source == head.key_source)
                    or row.suspect
                ):
                    break
                found.append(row)
        return found


def _likely_to_have_followers(tx: ClaimTransaction, heads: Sequence[Candidate]) -> Sequence[Candidate]:
    if len(heads) <= _MOST_KEYS_FOLLOWED:
        return heads
    blocked = tx.db.deliveries.filter(subscriber__in=tx.names, key=OuterRef("key"))._blocked()
    # A subquery with a limit stops at a key's first row. A join could read them all.
    rows = tx.db.deliveries.alias(follower=Subquery(blocked.values("id")[:1])).filter(follower__isnull=False)
    followed = set(rows.filter(id__in=[head.id for head in heads]).values_list("id", flat=True))
    return [head for head in heads if head.id in followed][:_MOST_KEYS_FOLLOWED]
