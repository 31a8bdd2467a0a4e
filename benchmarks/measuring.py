"""Measures one row: its contenders in turn, round after round."""

import os
import platform
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path

from benchmarks.environments import CHECKOUT
from benchmarks.launcher import TrialFailed
from benchmarks.results import Measured

_SECONDS = {"publish": 1, "publish_group": 1.5, "drain": 2, "idle": 10, "many_publishers": 2, "snapshot": 40}
# The first ten jobs only warm up. Ours and pgqueuer, which the target compares, get enough jobs for a 99th
# percentile.
_LATENCY_JOBS, _LATENCY_JOBS_COMPARED, _LATENCY_JOBS_QUICK = 50, 160, 20
_SPARSE_JOBS, _SPARSE_JOBS_QUICK = 25, 11
_SIZES = ("backlog", "finished", "jobs")
_QUICK_TIME, _QUICK_ROWS, _FEWEST_JOBS = 0.15, 0.01, 20
_MOST_PUBLISHES = 200_000
# A drain counts if it takes between these multiples of its intended time. Otherwise it is sized again.
_WELL_SIZED, _MOST_RESIZES = (0.6, 2.5), 2


def measure(launcher, row, contenders, *, rounds, quick, command):
    """Returns the row's entry in the results. A contender that fails has an error in place of figures."""
    started, load = time.monotonic(), os.getloadavg()[0]
    runs = {contender: [] for contender in contenders}
    errors = {}
    rounds = min(rounds, row.most_rounds or rounds)

    def attempt(action, contender, earlier_runs=()):
        if contender.label in errors:
            return None
        try:
            return action(row.database, contender, _spec(row, contender, earlier_runs, quick))
        except TrialFailed as failure:
            print(f"  {contender.label} FAILED:\n{failure}", flush=True)
            errors[contender.label] = str(failure).rpartition("\n")[2]
            runs[contender].clear()

    def run(contender):
        figures = attempt(launcher.run, contender, runs[contender])
        for _ in range(0 if quick or runs[contender] else _MOST_RESIZES):
            if figures and _was_badly_sized(row, contender, figures):
                print(f"  {contender.label:28}took {figures['seconds']:.1f} s; sizing again", flush=True)
                figures = attempt(launcher.run, contender, [figures])
        if figures:
            runs[contender].append(figures)
            shown = "  ".join(f"{name} {value:,.2f}".removesuffix(".00") for name, value in figures.items())
            print(f"  {contender.label:28}{shown}", flush=True)

    for contender in contenders:
        attempt(launcher.prepare, contender)
    running = contenders
    for number in range(rounds):
        print(f"{row.name}, round {number + 1} of {rounds}", flush=True)
        if row.trial in ("idle", "outage"):
            # Workers that mostly wait do not disturb each other, and each has a database of its own.
            with ThreadPoolExecutor(len(contenders)) as pool:
                list(pool.map(run, running))
        else:
            # Every other round goes backwards, so that a steady drift favours nobody.
            for contender in running[:: -1 if number % 2 else 1]:
                run(contender)
        so_far = Measured(row, {"runs": {one.label: figures for one, figures in runs.items()}})
        running = [one for one in running if not so_far.is_far_behind(one)]
    return {
        "runs": {contender.label: figures for contender, figures in runs.items()},
        "errors": errors,
        "quick": quick,
        "rounds": rounds,
        **circumstances(launcher, row.database, contenders, command),
        "load_before": load,
        "seconds": round(time.monotonic() - started),
    }


def circumstances(launcher, database, contenders, command):
    return {
        "command": command,
        "date": datetime.now(UTC).date().isoformat(),
        "commit": _commit(),
        "versions": launcher.versions(database, contenders),
        "hardware": _hardware(),
    }


def _spec(row, contender, earlier_runs, quick):
    spec = {"trial": row.trial, **row.spec, **contender.spec}
    spec.setdefault("seconds", _SECONDS.get(row.trial, 0) * (_QUICK_TIME if quick else 1))
    if quick:
        spec |= {name: max(int(spec[name] * _QUICK_ROWS), _FEWEST_JOBS) for name in _SIZES if name in spec}
    if row.trial == "drain" and "jobs" not in spec:
        rate = earlier_runs[-1]["rate"] if earlier_runs else min(contender.expected_rate, row.ceiling)
        jobs = max(int(rate * spec["seconds"]), _FEWEST_JOBS)
        spec["jobs"] = (
            spec["backlog"] if spec.get("open_transaction") else min(jobs, spec.get("backlog", jobs))
        )
    elif row.trial == "latency" and "gap" in spec:
        spec["jobs"] = _SPARSE_JOBS_QUICK if quick else _SPARSE_JOBS
    elif row.trial == "latency" and "jobs" not in spec:
        compared = contender.package.adapter in ("ours", "pgqueuer")
        spec["jobs"] = _LATENCY_JOBS_QUICK if quick else _LATENCY_JOBS_COMPARED if compared else _LATENCY_JOBS
    elif row.trial == "idle":
        spec["jobs"] = 2
    elif row.trial == "many_publishers":
        spec["jobs"] = _MOST_PUBLISHES
    return spec


def _was_badly_sized(row, contender, figures):
    """Whether a drain that was sized by a guess at its rate took far more or less time than it should."""
    spec = row.spec | contender.spec
    if row.trial != "drain" or "jobs" in spec or spec.get("open_transaction"):
        return False
    least, most = _WELL_SIZED
    return not least <= figures["seconds"] / spec.get("seconds", _SECONDS["drain"]) <= most


def _commit():
    # Only code counts as a change, because a run rewrites its own stored figures as it goes.
    has_changed_code = _git("status", "--porcelain", "--", "*.py")
    return _git("describe", "--always") + ("-dirty" if has_changed_code else "")


def _git(*arguments):
    try:
        return subprocess.run(
            ["git", *arguments], cwd=CHECKOUT, capture_output=True, text=True
        ).stdout.strip()
    except FileNotFoundError:
        return ""


def _hardware():
    facts = [line.partition(":") for line in Path("/proc/cpuinfo").read_text().splitlines()]
    processor = next((value.strip() for name, _, value in facts if "model name" in name), platform.machine())
    gibibytes = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    cores = len(os.sched_getaffinity(0))
    return f"{cores} cores of {processor}, {gibibytes:.0f} GiB of memory, {platform.system()}"
