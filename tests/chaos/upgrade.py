"""The start of a run with --upgrade. It follows docs/guides/upgrading.md."""

import math

from django.db.migrations.recorder import MigrationRecorder

from tests.chaos import journal
from tests.chaos.fleet import start
from tests.chaos.ledger.models import Effect, Order
from tests.chaos.versions import Version

_OLD, _NEW = Version.FIRST_RELEASE, Version.UPGRADED


def create_first_tables():
    process = start(_OLD, ["-m", "django", "migrate", "--run-syncdb"], "migrate", {})
    assert process.wait() == 0, process.output


def upgrade(driver):
    """It takes a quarter of the run's faults. When it returns, only today's package is running."""
    fleet, faults, twelfth = driver.fleet, driver.faults, math.ceil(driver.goal / 12)

    driver.report("the first release runs alone")
    driver.wait("the first release to deliver", lambda: _has_handled(_OLD, events_of=_OLD))
    driver.inject(faults.for_first_release, twelfth)

    driver.report("migrating")
    _migrate(driver, twelfth)

    driver.report("both releases run side by side")
    driver.new_deck()
    fleet.deploy(_NEW, keep_first=True)
    driver.inject(faults.for_first_release, 2 * twelfth)
    # There is only one Celery worker, so each release has it for a while.
    fleet.deploy(_NEW, ["celery"])
    driver.wait("new code to handle old code's events", lambda: _has_handled(_NEW, events_of=_OLD))
    driver.wait("old code to handle new code's events", lambda: _has_handled(_OLD, events_of=_NEW))
    driver.inject(faults.for_first_release, 3 * twelfth)

    driver.report("retiring the first release")
    fleet.deploy(_NEW)
    driver.wait("the first release to exit", lambda: not fleet.has_any(_OLD))
    journal.note_moment("retired")

    # A publisher may give events a tenant only once every manager can activate it.
    fleet.deploy(Version.FEATURES, ["manager", "celery"])
    driver.wait("the managers to be replaced", lambda: not fleet.has_any(_NEW, ["manager", "celery"]))
    driver.new_deck()


def _migrate(driver, most_faults):
    """A fault may end `migrate`. The fleet then runs it again, as a person would."""
    applied = MigrationRecorder.Migration.objects.count
    driver.new_deck()
    driver.fleet.add("migrator")
    driver.wait("migrate to begin", lambda: journal.has_come("migrating"))
    total = driver.injected.total() + most_faults
    driver.inject(driver.faults.beside_migrate, total, unless=lambda: journal.has_come("migrated"))
    is_done = driver.wait("migrate to end", applied, lambda _: journal.has_come("migrated"))
    assert is_done, "migrate has not finished. Its logs say why."
    driver.fleet.remove("migrator")


def _has_handled(version, *, events_of):
    published = Order.objects.filter(version=events_of).values("n")
    return Effect.objects.filter(subscriber="atomic", version=version, n__in=published).exists()
