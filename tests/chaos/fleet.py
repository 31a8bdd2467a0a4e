"""The run's processes. Like a process manager, it starts each again when it has exited."""

import itertools
import os
import signal
import sys
import time
from collections import defaultdict

from django.conf import settings

from tests.chaos.ledger.events import PUBLISHERS
from tests.chaos.versions import Version
from tests.compatibility import releases
from tests.faults.processes import alive_in_group
from tests.support.celery_worker import WORKER
from tests.support.project import ROOT, Process
from tests.support.waiting import wait_until

_START = ["-m", "tests.chaos.start"]
_ARGUMENTS = {
    "manager": ["-m", "django", "run_event_manager"],
    "publisher": [*_START, "publisher"],
    "celery": [*WORKER, "--concurrency=2"],
    "migrator": [*_START, "migrator"],
    "operator": [*_START, "operator"],
    "web": ["-m", "django", "runserver", "--noreload", settings.WEB_ADDRESS],
}
_DEPLOYED_ROLES = ("manager", "publisher", "celery")


class Fleet:
    def __init__(self, seed, cluster, version):
        self._for_managers = {"DATABASE_URL": cluster.for_managers.url} if cluster else {}
        self._seed, self._numbers = seed, itertools.count(1)
        counts = {"manager": 3, "publisher": PUBLISHERS, "celery": int(settings.WITH_CELERY)}
        # The version that should run in each place of each role. A successor takes the same place.
        self._wanted = {role: [version] * count for role, count in counts.items()}
        self._current = defaultdict(dict)
        # The role and version of each process whose group may still have members.
        self._all = {}
        # When to thaw each frozen process.
        self._frozen = {}

    def keep_up(self):
        for process, until in list(self._frozen.items()):
            if time.monotonic() > until:
                process.signal_group(signal.SIGCONT)
                del self._frozen[process]
        for role, versions in self._wanted.items():
            current = self._current[role]
            for place, version in enumerate(versions):
                if place not in current or current[place].popen.poll() is not None:
                    current[place] = self._start(role, place, version)

    def add(self, role):
        self._wanted[role] = [Version.FEATURES]

    def remove(self, role):
        del self._wanted[role]
        for process in self._current.pop(role).values():
            process.kill_group()

    def deploy(self, version, roles=_DEPLOYED_ROLES, *, keep_first=False):
        """Replace these roles' processes. With `keep_first`, each role's first stays on its version."""
        for role in roles:
            for place, process in self._current[role].items():
                if self._wanted[role][place] != version and (place or not keep_first):
                    self._wanted[role][place] = version
                    process.signal(signal.SIGTERM)

    def has_any(self, version, roles=_DEPLOYED_ROLES):
        """Whether a process of these roles has this version. One counts until its last worker has exited."""
        self._forget_the_dead()
        return any((role, version) in self._all.values() for role in roles)

    def running(self, role):
        return [process for process in self._current[role].values() if process not in self._frozen]

    def freeze(self, process, seconds, pid=None):
        """Stop its whole group, or the one member."""
        os.kill(pid, signal.SIGSTOP) if pid else process.signal_group(signal.SIGSTOP)
        self._frozen[process] = time.monotonic() + seconds

    @property
    def is_thawed(self):
        return not self._frozen

    def stop(self):
        """Send SIGTERM to what runs now. Returns the ids of the processes, of any time, that stay."""
        for current in self._current.values():
            for process in current.values():
                process.signal(signal.SIGTERM)

        def all_are_gone():
            self._forget_the_dead()
            return not self._all

        try:
            wait_until(all_are_gone)
        except AssertionError:
            return set().union(*map(alive_in_group, self._all))
        return set()

    def close(self):
        self._forget_the_dead()
        for process in self._all:
            process.kill_group()

    def _start(self, role, place, version):
        self._forget_the_dead()
        number = next(self._numbers)
        arguments = [str(number * PUBLISHERS + place), str(self._seed)] if role == "publisher" else []
        variables = self._for_managers if role == "manager" else {}
        process = start(version, [*_ARGUMENTS[role], *arguments], f"{role}-{number}", variables)
        self._all[process] = role, version
        return process

    def _forget_the_dead(self):
        """A long run uses up the system's process ids, so a dead group's id may become a stranger's."""
        for process in list(self._all):
            if process.popen.poll() is not None and not alive_in_group(process):
                del self._all[process]


def start(version, arguments, name, variables):
    """Run Python on that version of the project. With `-m`, it imports the package in its own folder."""
    is_first = version is Version.FIRST_RELEASE
    folder = releases.install(settings.FOLDER / "releases") / "old" if is_first else ROOT
    environment = os.environ | variables | {"CHAOS_VERSION": version.name, "PYTHONPATH": str(ROOT)}
    log = settings.FOLDER / "logs" / f"{name}-{version.name.lower()}.log"
    log.parent.mkdir(exist_ok=True)
    return Process([sys.executable, *arguments], environment, log, folder)
