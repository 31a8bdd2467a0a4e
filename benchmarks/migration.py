"""Times `migrate` from the first release's tables, while that release publishes and delivers.

    python -m benchmarks.migration postgresql [--deliveries 3000000] [--long-transaction 5]

The database is postgresql, mariadb, mysql or sqlite. A long transaction that has published is open for so
many seconds as `migrate` starts. Exits with 1 if a publish fails or an event is not delivered.
"""

import argparse
import os
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

import django

from tests.support import servers

SERVERS = {"postgresql": servers.PostgreSQL, "mariadb": servers.MariaDB, "mysql": servers.MySQL}
NOW = {"postgresql": "now()", "mysql": "UTC_TIMESTAMP(6)", "sqlite": "datetime('now')"}
UUID = {
    "postgresql": "lpad(to_hex(n), 32, '0')::uuid",
    "mysql": "lpad(hex(n), 32, '0')",
    "sqlite": "printf('%032x', n)",
}
EVENTS_PER_STATEMENT = 100_000
FILL_EVENTS = """
INSERT INTO domain_events_event (uuid, name, data, metadata, correlation_id, published_at, available_at)
WITH digits(d) AS ({digits}), numbers(n) AS (
    SELECT {first} + a.d + 10 * b.d + 100 * c.d + 1000 * d.d + 10000 * e.d
    FROM digits a, digits b, digits c, digits d, digits e
)
SELECT {uuid}, 'history', '{{"note": "{note}"}}', '{{}}', {uuid}, {now}, {now} FROM numbers
WHERE n < {events} ORDER BY n
"""
# One of thirty waits, for a subscriber that no manager knows.
FILL_DELIVERIES = """
INSERT INTO domain_events_delivery (event_id, subscriber, status, first_due_at, due_at, finished_at)
SELECT id, subscriber, CASE WHEN {waits} THEN 'pending' ELSE 'succeeded' END, published_at,
    CASE WHEN {waits} THEN published_at END, CASE WHEN NOT ({waits}) THEN published_at END
FROM domain_events_event, (SELECT 'mail' AS subscriber UNION SELECT 'search' UNION SELECT 'books') names
WHERE id > {last_id} ORDER BY id
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("database", choices=[*SERVERS, "sqlite"])
    parser.add_argument("--deliveries", type=int, default=3_000_000)
    parser.add_argument("--long-transaction", type=float, default=0, metavar="SECONDS")
    options = parser.parse_args()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="benchmark-migration-")))
        server = SERVERS.get(options.database)
        url = stack.enter_context(server()).url if server else f"sqlite:///{folder}/db.sqlite3"
        os.environ.update(DATABASE_URL=url, DJANGO_SETTINGS_MODULE="tests.settings")
        django.setup()
        from tests.compatibility import releases

        deployment = releases.Deployment(releases.install(folder / "releases"), folder)
        return measure(stack.enter_context(closing(deployment)), options)


def measure(deployment, options):
    from tests.support.database import query

    old = deployment.console("old")
    old.command("migrate")
    fill(options.deliveries // 3)
    deployment.manager("old")
    old.start_timed_publishing()
    deployment.wait_until(deployment.runs, "the manager to start")
    calls_seen = 0

    def sample():
        """The seconds of each publish since the last sample, and the number of handler calls."""
        nonlocal calls_seen
        before, calls_seen = calls_seen, len(deployment.runs())
        return old.publish_times(), calls_seen - before

    sample()
    time.sleep(5)
    report("without a migration", 5, *sample())

    if options.long_transaction:
        old.hold_transaction(options.long_transaction)
    migrate(sample)

    published = old.stop_timed_publishing()
    if published is None:
        print(f"A publish failed:\n{old.output}")
        return 1
    done = "SELECT count(*) FROM domain_events_delivery WHERE subscriber = 'plain' AND status = 'succeeded'"
    done += " AND finished_at IS NOT NULL"
    deployment.wait_until(lambda: query(done)[0][0] >= published, "every event to be delivered")
    print(f"All {published:,} events were delivered, in {len(deployment.runs()):,} calls.")
    return 0


def fill(events):
    from django.db import connection

    from tests.support.database import query

    vendor, started = connection.vendor, time.perf_counter()
    words = {"uuid": UUID[vendor], "now": NOW[vendor], "events": events, "note": "x" * 200}
    words["digits"] = " UNION ALL ".join(f"SELECT {digit}" for digit in range(10))
    if vendor == "postgresql":
        # Checking the foreign keys would take longer than all the rest.
        query("SET session_replication_role = replica")
    for first in range(0, events, EVENTS_PER_STATEMENT):
        [(last_id,)] = query("SELECT coalesce(max(id), 0) FROM domain_events_event")
        query(FILL_EVENTS.format(first=first, **words))
        query(FILL_DELIVERIES.format(last_id=last_id, waits="subscriber = 'books' AND id % 10 = 0"))
    if vendor == "postgresql":
        query("VACUUM ANALYZE")
        query("CHECKPOINT")
    [(count,)] = query("SELECT count(*) FROM domain_events_delivery")
    connection.close()
    print(f"Stored {count:,} deliveries in {time.perf_counter() - started:.0f} s.", flush=True)


def migrate(sample):
    """Applies one migration at a time, to tell which of them holds up a publish."""
    from django.db.migrations.loader import MigrationLoader

    from tests.support import database

    names = sorted(name for app, name in MigrationLoader(None).disk_migrations if app == "domain_events")
    total, all_times, all_calls = 0, [], 0
    for name in names[1:]:
        started = time.perf_counter()
        database.migrate(name)
        seconds = time.perf_counter() - started
        # A publish that the migration has held up ends just after it.
        time.sleep(0.1)
        times, calls = sample()
        report(name, seconds, times, calls)
        total, all_times, all_calls = total + seconds, all_times + times, all_calls + calls
    report("all migrations", total, all_times, all_calls)


def report(what, seconds, times, calls):
    longest = 1000 * max(times, default=0)
    publishes = f"{len(times):7,} publishes, the longest {longest:7,.0f} ms"
    print(f"{what:28}{seconds:6.1f} s {publishes} {calls:7,} handler calls", flush=True)


if __name__ == "__main__":
    sys.exit(main())
