import argparse
import json
import sys
from pathlib import Path

from benchmarks import commands
from benchmarks.contenders import Contender
from benchmarks.environments import CHECKOUT, FOLDER, python_of
from benchmarks.launcher import TrialFailed, TrialLauncher
from benchmarks.measuring import circumstances
from benchmarks.report import PAGE
from benchmarks.soak import report

_PROGRAM = "python -m benchmarks.soak"
_MINUTES, _EVENTS_A_SECOND = 30, 200


def main(arguments):
    options = _parse(arguments)
    # Only a run of full length belongs in the docs.
    output = options.output or (FOLDER / "soak" if options.minutes != _MINUTES else None)
    path = (output or CHECKOUT / "benchmarks") / "soak.json"
    if not options.report:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            results = _measure(options.minutes * 60, commands.recorded(_PROGRAM, arguments))
        except TrialFailed as failure:
            return f"The soak failed:\n{failure}"
        path.write_text(json.dumps(results, indent=1) + "\n")
    if not path.exists():
        return f"There are no results in {path}. Run without --report first."
    results, pages = json.loads(path.read_text()), output or PAGE.parent
    report.write(results, pages)
    print(f"{report.phases_table(results)}\n\nWrote {path} and {pages / PAGE.name}")
    return 0


def _measure(seconds, command):
    ours = Contender("ours")
    python_of(ours.package)
    # Each event is two jobs, and the traffic before and after the snapshot needs room too.
    room = round(3 * seconds * _EVENTS_A_SECOND)
    spec = {"adapter": "soak", "trial": "soak", "seconds": seconds, "gap": 1 / _EVENTS_A_SECOND, "jobs": room}
    print(f"Holding a snapshot for {seconds / 60:g} minutes, with traffic before and after it.", flush=True)
    with TrialLauncher() as launcher:
        figures = launcher.run("postgresql", ours, spec)
        return figures | circumstances(launcher, "postgresql", [ours], command)


def _parse(arguments):
    parser = argparse.ArgumentParser(
        prog=_PROGRAM,
        description="Run steady traffic beside an open snapshot, and update docs/reference/performance.md.",
    )
    parser.add_argument(
        "--minutes",
        type=float,
        default=_MINUTES,
        help=f"how long the snapshot is held; anything but {_MINUTES} leaves the docs alone",
    )
    parser.add_argument(
        "--output", type=Path, metavar="DIR", help="write the results, the page and the chart here instead"
    )
    parser.add_argument("--report", action="store_true", help="only write the page and the chart again")
    options = parser.parse_args(arguments)
    if not 0.1 <= options.minutes <= 600:
        parser.error("--minutes must be between 0.1 and 600")
    if sys.platform != "linux" and not options.report:
        parser.error("the trial reads processes from /proc, so it needs Linux")
    return options


if __name__ == "__main__":
    commands.run(main)
