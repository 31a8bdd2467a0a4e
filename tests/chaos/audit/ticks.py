"""Each tenant's stored schedule has one event for each second, from the run's start until its last phase."""

from django_domain_events.models import Event
from tests.chaos import journal
from tests.chaos.audit.evidence import compare
from tests.chaos.ledger.events import TENANTS


def check(evidence):
    seconds = _seconds()
    expected = [(tenant, second) for tenant in set(TENANTS) for second in seconds]
    missing, extra = compare(expected, [tick for tick in _published() if tick[1] in seconds])
    return {"ticks": len(expected)}, {"ticks missing": missing, "ticks doubled": extra}


def behind():
    """How many schedules have not yet reached the last second that is checked."""
    last = _seconds().stop - 1
    return len(set(TENANTS) - {tenant for tenant, second in _published() if second >= last})


def _seconds():
    ends = journal.numbers("ticking")
    return range(min(ends), max(ends) + 1) if ends else range(0)


def _published():
    ticks = Event.objects.filter(name="chaos.ticked").values_list("tenant", "scheduled_for")
    return [(tenant, int(tick.timestamp())) for tenant, tick in ticks]
