"""Keeps deliveries' keys true when `ordered_by` or `dedupe_by` changes while they wait.

A key is a hash, so each delivery also stores the fingerprint of the option that gave it. A delivery with
another fingerprint is outdated. It could have any key, so it holds up its subscriber until it is rekeyed.
"""

from datetime import datetime, timedelta
from functools import partial
from itertools import takewhile

from django_domain_events.backends import Backend
from django_domain_events.backends.rows import Candidate, NewDelivery
from django_domain_events.models.delivery import FAILING, OrderState
from django_domain_events.queue.gates.base import Admission, ClaimTransaction, Gate, Preparation
from django_domain_events.queue.leases import longest_lease_seconds
from django_domain_events.queue.rekeying import KeyOption, rekey_outdated

# During a deploy, managers with the other option keep leaving outdated deliveries. So the search is repeated.
_SEARCH_INTERVAL = timedelta(seconds=30)
_DUE_ROWS_SEARCHED = 1000


class KeyGate(Gate):
    def __init__(self, option: KeyOption) -> None:
        self.option = option
        # When this process last knew of no outdated delivery, by database alias. It only saves searches.
        self._searched_at: dict[str, datetime] = {}
        # The aliases in which this process has searched all deliveries once.
        self._searched_whole: set[str] = set()

    def plan(self, delivery: NewDelivery, position: int) -> None:
        delivery.key_source, delivery.replaceable = self.option.fingerprint, self.option.deduplicates

    def admit(self, tx: ClaimTransaction, rows: list[Candidate]) -> Admission:
        current = list(takewhile(lambda row: row.key_source == self.option.fingerprint, rows))
        if not current or self._finds_outdated_elsewhere(tx):
            return Admission([], preparation=partial(self._rekey, tx.db))
        return Admission(current, len(rows) - len(current))

    def before_overtaking(self, tx: ClaimTransaction) -> Preparation | None:
        rows = self.option.outdated(tx.db)
        unseen = rows._in_due_index().filter(due_at__lte=tx.now).count()
        if tx.has_partitions:
            unseen += rows._in_partitions().filter(ready_at__lte=tx.now).count()
        return partial(self._rekey, tx.db) if unseen else None

    def search_ahead(self, db: Backend, now: datetime) -> None:
        searched_at = self._searched_at.get(db.alias)
        if searched_at and now - searched_at > _SEARCH_INTERVAL * 2 / 3:
            if self._finds_outdated(db, now, has_partitions=True):
                self._searched_at.pop(db.alias, None)
            else:
                self._searched_at[db.alias] = now

    def _rekey(self, db: Backend) -> bool:
        if is_complete := rekey_outdated(db, self.option):
            self._searched_at[db.alias] = db.now()
            self._searched_whole.add(db.alias)
        else:
            self._searched_at.pop(db.alias, None)
        return is_complete

    def _finds_outdated_elsewhere(self, tx: ClaimTransaction) -> bool:
        """Claims meet deliveries in the order of publishing, except those that were tried or blocked."""
        if tx.has_partitions and tx.db.alias not in self._searched_whole:
            # If `by` has changed along with the key, the earlier deliveries of a key are in any partition.
            return True
        searched_at = self._searched_at.get(tx.db.alias)
        if searched_at and abs(tx.now - searched_at) < _SEARCH_INTERVAL:
            return False
        if self._finds_outdated(tx.db, tx.now, has_partitions=tx.has_partitions):
            return True
        self._searched_at[tx.db.alias] = tx.now
        return False

    def _finds_outdated(self, db: Backend, now: datetime, *, has_partitions: bool) -> bool:
        rows, lease = self.option.outdated(db), timedelta(seconds=longest_lease_seconds())
        # One query for each index. Each uses COUNT, since a LIMIT would tempt the planner to scan the table.
        kinds = (
            rows._with_status(*FAILING),
            rows.filter(order_state__in=(OrderState.HOLDING, OrderState.BLOCKED)),
            rows.filter(suspect=True, due_at__isnull=False),
            rows._in_due_index().filter(due_at__range=(now, now + lease), token__isnull=False),
        )
        return any(kind.count() for kind in kinds) or any(
            self._finds_outdated_due(db, name, has_partitions=has_partitions)
            for name in self.option.subscriber.names
        )

    def _finds_outdated_due(self, db: Backend, name: str, *, has_partitions: bool) -> bool:
        """A claim would miss a delivery under an alias, or a retried one that is due after later events."""
        due = db.deliveries.filter(subscriber=name, suspect=False, due_at__isnull=False)
        samples = [due.order_by("due_at", "id")]
        if has_partitions:
            ready = db.deliveries.filter(subscriber=name)._in_partitions()
            samples.append(ready.order_by("partition_key", "ready_at", "id"))
        return any(
            source != self.option.fingerprint
            for sample in samples
            for source in sample.values_list("key_source", flat=True)[:_DUE_ROWS_SEARCHED]
        )
