"""Each schedule has one event for each second, from its start until the run's last phase."""

from django_domain_events.models import Event
from tests.chaos import journal
from tests.chaos.audit.evidence import compare
from tests.chaos.ledger.events import TENANTS

# Each tenant has a stored schedule. The one in the code has no tenant.
_STORED = {("chaos.ticked", tenant) for tenant in TENANTS}
_DECLARED = "chaos.chimed", None


def check(evidence):
    published, (first, last) = _published(), _ends()
    # The schedule in the code starts when a manager first sees it.
    own_first = min((second for schedule, second in published if schedule == _DECLARED), default=first)
    starts = dict.fromkeys(_STORED, first) | {_DECLARED: own_first}
    expected = [(schedule, second) for schedule, start in starts.items() for second in range(start, last + 1)]
    found = [
        (schedule, second) for schedule, second in published if starts.get(schedule, 0) <= second <= last
    ]
    missing, extra = compare(expected, found)
    return {"ticks": len(expected)}, {"ticks missing": missing, "ticks doubled": extra}


def behind():
    """How many schedules have not yet reached the last second that is checked."""
    _, last = _ends()
    return len({*_STORED, _DECLARED} - {schedule for schedule, second in _published() if second >= last})


def _ends():
    seconds = journal.numbers("ticking")
    return min(seconds), max(seconds)


def _published():
    ticks = Event.objects.filter(name__in=["chaos.ticked", "chaos.chimed"])
    rows = ticks.values_list("name", "tenant", "scheduled_for")
    return [((name, tenant), int(tick.timestamp())) for name, tenant, tick in rows]
