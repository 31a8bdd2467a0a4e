"""Each phase of the upgrade has really happened. The other checks cover the deliveries of all phases."""

import bisect
from collections import Counter

from tests.chaos import journal
from tests.chaos.versions import Version

_PHASES = {"migrating": "before migrate", "migrated": "during migrate", "retired": "side by side"}
_OLD, _NEW = Version.FIRST_RELEASE, Version.UPGRADED


def check(evidence):
    ends, orders = [journal.moment(name) for name in _PHASES], evidence.orders

    def by_phase(times):
        return Counter(bisect.bisect(ends, at) for at in times)

    runs = [run for run in evidence.every_run() if run.ok and run.version <= _NEW and run.n in orders]
    counts = {
        "faults": by_phase(at for _, at in journal.read("faults")),
        "old code's events": by_phase(order.at for order in orders.values() if order.version == _OLD),
        "old code's runs": by_phase(run.started for run in runs if run.version == _OLD),
    }
    figures = {
        f"{name} {phase}": count[index]
        for name, count in counts.items()
        for index, phase in enumerate(_PHASES.values())
    }
    pairs = Counter((run.version, orders[run.n].version) for run in runs)
    figures["new code's runs of old code's events"] = pairs[_NEW, _OLD]
    figures["old code's runs of new code's events"] = pairs[_OLD, _NEW]
    return figures, {"old code's runs after its retirement": counts["old code's runs"][len(ends)]}
