"""One fault run: publish and inject faults, let the managers finish, and audit."""

import random
import time
from contextlib import closing

from django.conf import settings
from django.core.management import call_command
from django.db import connection

from django_domain_events import operations
from tests.chaos import journal
from tests.chaos.audit import audit, backfills, groups, ticks
from tests.chaos.audit.deliveries import unfinished
from tests.chaos.audit.evidence import save_tables
from tests.chaos.driver import Driver, ask
from tests.chaos.faults import Faults
from tests.chaos.fleet import Fleet
from tests.chaos.ledger.events import QUIET_TENANT, TENANTS, Ticked
from tests.chaos.ledger.plans import PLANS
from tests.chaos.ledger.plans.basics import PAUSED
from tests.chaos.upgrade import create_first_tables, upgrade
from tests.chaos.versions import Version


def run(options, cluster, broker):
    """Prints the outcome. Returns whether every promise held."""
    started, chance = time.monotonic(), random.Random(options.seed)
    first_version = Version.FIRST_RELEASE if options.upgrade else Version.FEATURES
    with closing(Fleet(options.seed, cluster, first_version)) as fleet:
        driver = Driver(fleet, Faults(fleet, chance, cluster, broker), chance, options)
        if options.upgrade:
            create_first_tables()
            upgrade(driver)
        else:
            call_command("migrate", run_syncdb=True, verbosity=0)
        _start_features(driver)
        _inject_around_a_deploy(driver)
        driver.wait_for_deliveries(options.deliveries)
        _recover(driver)
        left_running = fleet.stop()
    driver.report("auditing")
    connection.close()
    figures, broken = audit(has_upgraded=options.upgrade)
    broken["processes left running"] = len(left_running)
    broken["deliveries short of the goal"] = max(options.deliveries - figures["deliveries"], 0)
    broken |= {f"waited in vain for {what}": 1 for what in driver.missed}

    print(f"{options.database}, seed {options.seed}, {time.monotonic() - started:.0f} s")
    _print({"faults injected": driver.injected.total()})
    _print({f"  {name.replace('_', ' ')}": count for name, count in sorted(driver.injected.items())})
    _print(figures | broken)
    if has_failed := any(broken.values()):
        save_tables()
    return not has_failed


def _start_features(driver):
    # An earlier fault may have cut this connection.
    connection.close()
    operations.pause(PAUSED, partition=QUIET_TENANT)
    for tenant in set(TENANTS):
        operations.set_schedule("each_second", "* * * * * *", Ticked(), catch_up="all", tenant=tenant)
    journal.note_numbers("ticking", [int(time.time()) + 1])
    if settings.ALL_FEATURES:
        from tests.chaos.ledger.webhooks import add_endpoints

        add_endpoints()
        driver.fleet.add("web")
        driver.fleet.add("operator")
    driver.fleet.deploy(Version.FEATURES)
    driver.report("the features are in use")
    # A fault could keep the signal from being sent, and the audit needs its time.
    openings = [f"{name} opened" for name, plan in PLANS.items() if plan.down_for]
    driver.wait("the breakers to open", lambda: all(map(journal.has_come, openings)))


def _inject_around_a_deploy(driver):
    """After a third of the remaining faults, the subscribers with `backfill` join."""
    so_far, kinds = driver.injected.total(), driver.faults.kinds
    driver.inject(kinds, so_far + (driver.goal - so_far) // 3)
    driver.report("deploying the backfills")
    journal.note_moment("deploy")
    driver.fleet.deploy(Version.BACKFILLS, keep_first=True)
    driver.inject(kinds, driver.goal, unless=lambda: ask(_have_backfills_joined))
    driver.inject(kinds, driver.goal)
    driver.wait("the backfills to join", _have_backfills_joined)
    driver.wait("events of both versions", backfills.have_met_both_versions)


def _have_backfills_joined():
    if not journal.has_come("joining") and backfills.are_on_record():
        journal.note_moment("joining")
    return journal.has_come("joining")


def _recover(driver):
    """The partners are back and the pause ends, so every delivery can finish."""
    driver.report("the faults are over")
    journal.note_moment("recovery")
    journal.note_numbers("ticking", [int(time.time())])
    driver.wait("the pause to end", _resume)
    driver.fleet.remove("publisher")
    if settings.ALL_FEATURES:
        driver.wait("the rebuild", lambda: journal.has_come("rebuilt"))
    driver.wait("the work to end", _work_left, lambda count: not count and driver.fleet.is_thawed)


def _resume():
    operations.resume(PAUSED, partition=QUIET_TENANT)
    return True


def _work_left():
    if count := unfinished().count():
        return count
    # Groups and backfills can add deliveries meanwhile, so those are counted again.
    return ticks.behind() + groups.still_open() + backfills.not_yet_added() + unfinished().count()


def _print(counts):
    for name, count in counts.items():
        print(f"  {name:50}{count:>10,}")
