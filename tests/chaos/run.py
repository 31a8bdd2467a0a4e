"""One fault run: publish and inject faults, let the managers finish, and audit."""

import random
import time
from collections import Counter
from contextlib import closing

from django.core.management import call_command
from django.db import Error as DatabaseFault
from django.db import connection

from django_domain_events import operations
from tests.chaos import journal
from tests.chaos.audit import audit, backfills, groups, ticks
from tests.chaos.audit.deliveries import ordinary, unfinished
from tests.chaos.faults import Faults
from tests.chaos.fleet import Fleet
from tests.chaos.ledger.events import QUIET_TENANT, TENANTS, Ticked
from tests.chaos.ledger.subscribers import PAUSED, PLANS

_SECONDS_BETWEEN_FAULTS = (0.5, 1.5)
# The longest that the run waits without any progress.
_PATIENCE_SECONDS = 60


def run(options, cluster, broker):
    """Prints the outcome. Returns whether every promise held."""
    started, chance = time.monotonic(), random.Random(options.seed)
    call_command("migrate", run_syncdb=True, verbosity=0)
    operations.pause(PAUSED, partition=QUIET_TENANT)
    for tenant in set(TENANTS):
        operations.set_schedule("each_second", "* * * * * *", Ticked(), catch_up="all", tenant=tenant)
    journal.note_numbers("ticking", [int(time.time()) + 1])
    with closing(Fleet(options.seed, cluster)) as fleet:
        _keep_up_until(fleet, _breakers_have_opened, bool)
        injected = _inject(Faults(fleet, chance, cluster, broker), fleet, chance, options.faults)
        _keep_up_until(fleet, _have_backfills_met_both_releases, bool)
        _keep_up_until(fleet, ordinary().count, lambda count: count >= options.deliveries)
        journal.note_moment("recovery")
        journal.note_numbers("ticking", [int(time.time())])
        _keep_up_until(fleet, _resume, bool)
        fleet.stop_publishing()
        _keep_up_until(fleet, _work_left, lambda count: not count and fleet.is_thawed)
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
    """From a shuffled deck, so that even a short run has every kind. It deploys after a third of them."""
    injected, deck = Counter(), []
    last_hit, count = time.monotonic(), len(faults.kinds) if count is None else count
    while True:
        if injected.total() >= count // 3 and not fleet.is_deployed:
            fleet.deploy()
        if injected.total() == count:
            return injected
        _ask(_note_joining)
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


def _keep_up_until(fleet, measure, is_enough):
    """Gives up when the measure stands still. The audit then shows what is missing."""
    value, changed_at = None, time.monotonic()
    while time.monotonic() - changed_at < _PATIENCE_SECONDS:
        fleet.keep_up()
        if (latest := _ask(measure)) is not None:
            if is_enough(latest):
                return
            if latest != value:
                value, changed_at = latest, time.monotonic()
        time.sleep(0.25)


def _breakers_have_opened():
    """A fault could keep the signal from being sent, and the audit needs its time."""
    return all(journal.has_come(f"{name} opened") for name, plan in PLANS.items() if plan.down_for)


def _resume():
    operations.resume(PAUSED, partition=QUIET_TENANT)
    return True


def _note_joining():
    if journal.has_come("deploy") and not journal.has_come("joining") and backfills.are_on_record():
        journal.note_moment("joining")


def _have_backfills_met_both_releases():
    _note_joining()
    return backfills.have_met_both_releases()


def _work_left():
    if count := unfinished().count():
        return count
    # Groups and backfills can add deliveries meanwhile, so those are counted again.
    return ticks.behind() + groups.still_open() + backfills.not_yet_added() + unfinished().count()


def _ask(question):
    """None if a fault has cut this process's connection."""
    try:
        return question()
    except DatabaseFault:
        connection.close()
        return None


def _print(counts):
    for name, count in counts.items():
        print(f"  {name:40}{count:>9,}")
