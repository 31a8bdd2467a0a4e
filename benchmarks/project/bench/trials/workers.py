"""A contender's real worker processes, for the length of a `with` block."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from bench.trials import TrialFailed, expect
from bench.work import handler_starts

_STALL_SECONDS, _STOP_SECONDS, _POLL_SECONDS = 60, 10, 0.05


class Workers:
    def __init__(self, adapter, stall_seconds=_STALL_SECONDS):
        self._adapter, self._stall_seconds = adapter, stall_seconds
        self._processes = []

    def __enter__(self):
        for command in self._adapter.workers():
            self._processes.append(subprocess.Popen([sys.executable, "-m", *command]))
        return self

    def __exit__(self, *exc_info):
        self.kill()

    def stop(self):
        """Let them finish and record what they have started."""
        for process in self._processes:
            process.terminate()
        for process in self._processes:
            process.wait(_STOP_SECONDS)

    def kill(self):
        for pid in self.process_tree():
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        for process in self._processes:
            process.wait()

    def wait_for_starts(self, jobs):
        """Until the handlers of jobs 0 to `jobs` - 1 have started."""
        reached = 0

        def progress():
            nonlocal reached
            reached = handler_starts.first_unstarted(reached)
            return reached

        self.wait(progress, jobs, "started")

    def wait_for_acknowledgements(self, jobs):
        self.wait(lambda: self._adapter.succeeded()[0], jobs, "recorded as done")
        expect("Jobs recorded as done", self._adapter.succeeded()[0], jobs)

    def mebibytes(self, *, peak):
        """Resident memory, summed over every process, so that what they share counts in each."""
        label = "VmHWM:" if peak else "VmRSS:"
        lines = [line for pid in self.process_tree() for line in _read(f"/proc/{pid}/status").splitlines()]
        return sum(int(line.split()[1]) for line in lines if line.startswith(label)) / 1024

    def usage(self):
        """The processes and threads that there are now, and the largest process's peak resident memory."""
        lines = [line for pid in self.process_tree() for line in _read(f"/proc/{pid}/status").splitlines()]
        peaks = [int(line.split()[1]) for line in lines if line.startswith("VmHWM:")]
        return {
            "processes": len(peaks),
            "threads": sum(int(line.split()[1]) for line in lines if line.startswith("Threads:")),
            "megabytes": round(max(peaks, default=0) * 1024 / 1e6),
        }

    def wait(self, progress, goal, verb):
        seen, seen_at = 0, time.monotonic()
        while (reached := progress()) < goal:
            if reached > seen:
                seen, seen_at = reached, time.monotonic()
            if any(process.poll() for process in self._processes):
                raise TrialFailed(f"A worker exited with {reached} of {goal} jobs {verb}.")
            if time.monotonic() - seen_at > self._stall_seconds:
                raise TrialFailed(f"Stuck with {reached} of {goal} jobs {verb}.")
            time.sleep(_POLL_SECONDS)

    def process_tree(self):
        parents = {}
        for pid in filter(str.isdigit, os.listdir("/proc")):
            if fields := _read(f"/proc/{pid}/stat").rpartition(")")[2].split():
                parents[int(pid)] = int(fields[1])
        pids = [process.pid for process in self._processes if process.poll() is None]
        for member in pids:
            pids += [pid for pid, parent in parents.items() if parent == member]
        return pids


def run_manager_once():
    subprocess.run([sys.executable, "-m", "django", "run_event_manager", "--once"], check=True)


def _read(path):
    try:
        return Path(path).read_text(errors="replace")
    except OSError:
        return ""  # The process has just ended.
