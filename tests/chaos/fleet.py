"""The run's processes. Like a process manager, it starts each again when it has exited."""

import itertools
import os
import signal
import sys
import time

from django.conf import settings

from tests.chaos import journal
from tests.chaos.ledger.events import PUBLISHERS
from tests.faults.processes import alive_in_group
from tests.support.celery_worker import WORKER
from tests.support.project import Process
from tests.support.waiting import wait_until


class Fleet:
    def __init__(self, seed, cluster):
        self._for_managers = {"DATABASE_URL": cluster.for_managers.url} if cluster else {}
        self._seed, self._numbers = seed, itertools.count(1)
        self._wanted = {"manager": 3, "publisher": PUBLISHERS, "celery": int(settings.WITH_CELERY)}
        # Each role's processes, by their place. A successor takes the same place.
        self._current = {role: {} for role in self._wanted}
        self.is_deployed = False
        self._all = []
        # When to thaw each frozen process.
        self._frozen = {}

    def keep_up(self):
        for process, until in list(self._frozen.items()):
            if time.monotonic() > until:
                process.signal_group(signal.SIGCONT)
                del self._frozen[process]
        for role, wanted in self._wanted.items():
            current = self._current[role]
            for place in range(wanted):
                if place not in current or current[place].popen.poll() is not None:
                    current[place] = self._start(role, place)

    def deploy(self):
        """Replace the processes by the new release, except for each role's first, which stays old."""
        journal.note_moment("deploy")
        self.is_deployed = True
        for current in self._current.values():
            for place, process in current.items():
                if place:
                    process.signal(signal.SIGTERM)

    def running(self, role):
        return [process for process in self._current[role].values() if process not in self._frozen]

    def freeze(self, process, seconds, pid=None):
        """Stop its whole group, or the one member."""
        os.kill(pid, signal.SIGSTOP) if pid else process.signal_group(signal.SIGSTOP)
        self._frozen[process] = time.monotonic() + seconds

    @property
    def is_thawed(self):
        return not self._frozen

    def stop_publishing(self):
        self._wanted["publisher"] = 0
        for process in self._current["publisher"].values():
            process.kill_group()

    def stop(self):
        """Send SIGTERM to what runs now. Returns the ids of the processes, of any time, that stay."""
        for current in self._current.values():
            for process in current.values():
                process.signal(signal.SIGTERM)
        left = set()

        def all_are_gone():
            self._all = [process for process in self._all if alive_in_group(process)]
            return not self._all

        try:
            wait_until(all_are_gone)
        except AssertionError:
            left = set().union(*map(alive_in_group, self._all))
        return left

    def close(self):
        for process in self._all:
            process.kill_group()

    def _start(self, role, place):
        number = next(self._numbers)
        if role == "manager":
            arguments = ["-m", "django", "run_event_manager"]
        elif role == "publisher":
            arguments = ["-m", "tests.chaos.publisher", str(number * PUBLISHERS + place), str(self._seed)]
        else:
            arguments = [*WORKER, "--concurrency=2"]
        environment = os.environ | (self._for_managers if role == "manager" else {})
        environment["CHAOS_RELEASE"] = "new" if self.is_deployed and place else "old"
        process = Process([sys.executable, *arguments], environment, settings.FOLDER / f"{role}-{number}.log")
        self._all.append(process)
        return process
