"""Counts stored results in memory, and adds them to the statistics now and then."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from django_domain_events.backends.base import Backend
from django_domain_events.handling.outcomes import Result
from django_domain_events.models.bookkeeping import SubscriberStats as Stats
from django_domain_events.queue.claims import Claim


class StatsBuffer:
    """Belongs to one completer."""

    def __init__(self) -> None:
        self._by_minute: defaultdict[tuple[int, str], dict[str, float]] = defaultdict(_zeros)

    def add(self, claim: Claim, results: Sequence[Result]) -> None:
        counted = [result for result in results if result.is_counted]
        if not counted:
            return
        minute = int(claim.now().timestamp()) // Stats.MINUTE * Stats.MINUTE
        # History may be dated months back, and has not waited since then.
        deliveries = [result.delivery for result in counted if not result.delivery.replayed]
        firsts = [row for row in deliveries if not (row.attempts or row.retrying_since or row.steps)]
        counters = self._by_minute[minute, claim.subscriber.name]
        for outcome, count in Counter([result.outcome for result in counted]).items():
            counters[outcome] += count
        counters["run_seconds"] += sum([result.seconds for result in counted])
        counters["first_attempts"] += len(firsts)
        counters["wait_seconds"] += sum([(claim.claimed_at - d.first_due_at).total_seconds() for d in firsts])

    def flush(self, db: Backend) -> None:
        totals: defaultdict[tuple[int, int, str], dict[str, float]] = defaultdict(_zeros)
        for (minute, subscriber), counters in self._by_minute.items():
            hour = minute // Stats.HOUR * Stats.HOUR
            for span, start in ((Stats.MINUTE, minute), (Stats.HOUR, hour), (Stats.ALL_TIME, 0)):
                for name, value in counters.items():
                    totals[span, start, subscriber][name] += value
        if totals:
            db.add_stats([(*key, *sums.values()) for key, sums in totals.items()])
        self._by_minute.clear()


def _zeros() -> dict[str, float]:
    return dict.fromkeys(Stats.COUNTERS, 0)
