"""One fault run: publish and inject faults, let the managers finish, and audit."""

import math
import random
import time
from collections import Counter
from contextlib import closing

from django.core.management import call_command
from django.db import Error as DatabaseFault
from django.db import connection

from django_domain_events import operations
from tests.chaos import journal
from tests.chaos.audit import audit, ordinary, unfinished
from tests.chaos.faults import Faults
from tests.chaos.fleet import Fleet
from tests.chaos.ledger.events import QUIET_TENANT
from tests.chaos.ledger.subscribers import PAUSED, PLANS

_SECONDS_BETWEEN_FAULTS = (0.5, 1.5)
# The longest that the run waits without any progress.
_PATIENCE_SECONDS = 60


def run(options, cluster, broker):
    """Prints the outcome. Returns whether every promise held."""
    started, chance = time.monotonic(), random.Random(options.seed)
    call_command("migrate", run_syncdb=True, verbosity=0)
    operations.pause(PAUSED, partition=QUIET_TENANT)
    with closing(Fleet(options.seed, cluster)) as fleet:
        _keep_up_until(fleet, _breakers_have_opened, bool)
        injected = _inject(Faults(fleet, chance, cluster, broker), fleet, chance, options.faults)
        _keep_up_until(fleet, lambda: _count(ordinary()), lambda count: count >= options.deliveries)
        journal.note_moment("recovery")
        _keep_up_until(fleet, _resume, bool)
        fleet.stop_publishing()
        _keep_up_until(fleet, lambda: _count(unfinished()), lambda count: not count and fleet.is_thawed)
        left_running = fleet.stop()
    connection.close()
    figures, broken = audit()
    broken["processes left running"] = len(left_running)
    broken["deliveries short of the goal"] = max(options.deliveries - figures["deliveries"], 0)

    print(f"{options.database}, seed {options.seed}, {time.monotonic() - started:.0f} s")
    _print({"faults injected": injected.total()})
    _print({f"  {name.replace('_', ' ')}": count for name, count in sorted(injected.items())})
    _print(figures | broken)
    return not any(broken.values())


def _inject(faults, fleet, chance, count):
    """From a shuffled deck, so that even a short run has every kind."""
    injected, deck = Counter(), []
    last_hit = time.monotonic()
    while injected.total() < (len(faults.kinds) if count is None else count):
        deck = deck or chance.sample(faults.kinds, len(faults.kinds))
        if deck[-1]() is False:
            assert time.monotonic() - last_hit < _PATIENCE_SECONDS, f"No victim to {deck[-1].__name__}."
            pause = 0.1
        else:
            injected[deck.pop().__name__] += 1
            last_hit, pause = time.monotonic(), chance.uniform(*_SECONDS_BETWEEN_FAULTS)
        until = time.monotonic() + pause
        while time.monotonic() < until:
            fleet.keep_up()
            time.sleep(0.05)
    return injected


def _keep_up_until(fleet, measure, is_enough):
    """Gives up when the measure stands still. The audit then shows what is missing."""
    value, changed_at = None, time.monotonic()
    while time.monotonic() - changed_at < _PATIENCE_SECONDS:
        fleet.keep_up()
        if (latest := measure()) is not None:
            if is_enough(latest):
                return
            if latest != value:
                value, changed_at = latest, time.monotonic()
        time.sleep(0.25)


def _breakers_have_opened():
    """A fault could keep the signal from being sent, and the audit needs its time."""
    return all(journal.moment(f"{name} opened") < math.inf for name, plan in PLANS.items() if plan.down_for)


def _resume():
    try:
        operations.resume(PAUSED, partition=QUIET_TENANT)
    except DatabaseFault:
        connection.close()
        return False
    return True


def _count(rows):
    try:
        return rows.count()
    except DatabaseFault:
        connection.close()
        return None


def _print(counts):
    for name, count in counts.items():
        print(f"  {name:32}{count:>9,}")
