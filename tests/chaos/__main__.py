import argparse
import os
import shutil
import signal
import sys
import tempfile
from contextlib import ExitStack
from functools import partial

import django

from tests.chaos.cluster import Cluster
from tests.chaos.sabotage import WAYS
from tests.support.servers import HOST, MariaDB, PostgreSQL, Redis, free_port

SERVERS = {
    "sqlite": None,
    # At its default of a minute, autovacuum would never start between two of the run's restarts.
    "postgresql": partial(PostgreSQL, settings={"autovacuum_naptime": "5s"}),
    "mariadb": MariaDB,
}


def parse():
    parser = argparse.ArgumentParser(
        prog="python -m tests.chaos",
        description="Publish and deliver while processes and servers are killed, then check every promise.",
    )
    parser.add_argument("database", type=str.lower, choices=SERVERS)
    parser.add_argument("--seed", type=int, default=1, help="decides the faults and the transactions")
    parser.add_argument(
        "--upgrade", action="store_true", help="begin on the package's first release, and upgrade under load"
    )
    parser.add_argument(
        "--all-features",
        action="store_true",
        help="add webhooks, and an operator who retries and rebuilds; these cost two more processes",
    )
    parser.add_argument(
        "--faults", type=int, help="how many; by default one of each kind, and twice as many with --upgrade"
    )
    parser.add_argument(
        "--deliveries",
        type=int,
        default=2000,
        help="publish until there are this many, and spread the faults over them",
    )
    parser.add_argument(
        "--pause", type=float, default=1, help="the seconds to wait after a fault, on average (default: 1)"
    )
    parser.add_argument(
        "--rate", type=int, default=40, help="events a second for each publisher; lower it on a busy machine"
    )
    parser.add_argument(
        "--no-celery", dest="celery", action="store_false", help="leave out Celery, Redis and their faults"
    )
    parser.add_argument(
        "--sabotage", nargs="+", default=[], choices=WAYS, help="break the package, to see the run fail"
    )
    options = parser.parse_args()
    if options.rate < 1:
        parser.error("--rate must be at least 1")
    if options.upgrade and options.faults is not None and options.faults < 12:
        parser.error("--upgrade needs at least 12 faults, so that each of its phases has some")
    if "transaction" in options.sabotage and options.database == "sqlite":
        parser.error("--sabotage transaction needs a second writer, so a database other than sqlite")
    return options


def main(options):
    folder = tempfile.mkdtemp(prefix="chaos-")
    print(f"Writing the journal and the logs to {folder}", flush=True)
    with ExitStack() as stack:
        kind = SERVERS[options.database]
        cluster = kind and stack.enter_context(Cluster(kind(time_zone="Asia/Karachi")))
        broker = options.celery and stack.enter_context(Redis(durable=False))
        os.environ.pop("TEST_BROKER_URL", None)
        os.environ.update(
            DJANGO_SETTINGS_MODULE="tests.chaos.settings",
            DATABASE_URL=cluster.for_others.url if cluster else f"sqlite:///{folder}/chaos.sqlite3",
            CHAOS_FOLDER=folder,
            CHAOS_RATE=str(options.rate),
            CHAOS_WEB_ADDRESS=f"{HOST}:{free_port()}" if options.all_features else "",
            CHAOS_SABOTAGE=" ".join(options.sabotage),
            **({"TEST_BROKER_URL": broker.url} if broker else {}),
        )
        django.setup()
        from tests.chaos.run import run

        if not run(options, cluster, broker):
            return f"FAILED. The journal, the tables and each process's log are in {folder}"
    shutil.rmtree(folder)
    print("Every promise held.")
    return 0


if __name__ == "__main__":
    # As an exception, so that the processes and servers are stopped.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    sys.exit(main(parse()))
