import argparse
import os
import shutil
import signal
import sys
import tempfile
from contextlib import ExitStack

import django

from tests.chaos.cluster import Cluster
from tests.chaos.sabotage import WAYS
from tests.support.servers import MariaDB, PostgreSQL, Redis

SERVERS = {"sqlite": None, "postgresql": PostgreSQL, "mariadb": MariaDB}


def parse():
    parser = argparse.ArgumentParser(
        prog="python -m tests.chaos",
        description="Publish and deliver while processes and servers are killed, then check every promise.",
    )
    parser.add_argument("database", type=str.lower, choices=SERVERS)
    parser.add_argument("--seed", type=int, default=1, help="decides the faults and the transactions")
    parser.add_argument("--faults", type=int, help="how many; by default one of each kind")
    parser.add_argument("--deliveries", type=int, default=2000, help="publish until there are this many")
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
    if "transaction" in options.sabotage and options.database == "sqlite":
        parser.error("--sabotage transaction needs a second writer, so a database other than sqlite")
    return options


def main(options):
    folder = tempfile.mkdtemp(prefix="chaos-")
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
            CHAOS_SABOTAGE=" ".join(options.sabotage),
            **({"TEST_BROKER_URL": broker.url} if broker else {}),
        )
        django.setup()
        from tests.chaos.run import run

        if not run(options, cluster, broker):
            return f"FAILED. The journal and each process's log are in {folder}"
    shutil.rmtree(folder)
    print("Every promise held.")
    return 0


if __name__ == "__main__":
    # As an exception, so that the processes and servers are stopped.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    sys.exit(main(parse()))
