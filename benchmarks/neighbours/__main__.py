import argparse
import json
import sys
import time
from pathlib import Path

from benchmarks import commands
from benchmarks.contenders import OURS, Contender, at_defaults, named
from benchmarks.environments import CHECKOUT, FOLDER, ours_at, python_of
from benchmarks.launcher import TrialFailed, TrialLauncher
from benchmarks.measuring import circumstances
from benchmarks.neighbours import report
from benchmarks.neighbours.plan import DATABASES, PEERS, RUNS
from benchmarks.project.bench.neighbours.incidents import INCIDENTS

_PROGRAM = "python -m benchmarks.neighbours"


def main(arguments):
    options = _parse(arguments)
    ours = Contender("ours", ours_at(options.commit) if options.commit else OURS)
    contenders = dict.fromkeys(DATABASES, ours) | {one.label: one for one in at_defaults(named(*PEERS))}
    # Only a run of the checkout at full length belongs in the docs.
    aside = FOLDER / "neighbours" / ours.package.name if options.commit or options.seconds else None
    output = options.output or aside
    path = (output or CHECKOUT / "benchmarks") / "neighbours.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    results = json.loads(path.read_text()) if path.exists() else {}

    runs = [run for run in RUNS if run.row in (options.rows or INCIDENTS) and run.on in options.on]
    if not runs:
        return "None of these rows is measured there."
    if not options.report:
        # All at the start, so that no trial runs beside pip.
        for run in runs:
            python_of(contenders[run.on].package)
        command = commands.recorded(_PROGRAM, arguments)
        with TrialLauncher() as launcher:
            for run in runs:
                results[run.name] = _measure(launcher, run, contenders[run.on], options, command)
                lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in results.items()]
                path.write_text("{\n" + ",\n".join(lines) + "\n}\n")

    chosen = {run.name: results[run.name] for run in runs if run.name in results}
    print(f"\n{report.tables(chosen)}\n\nThe figures are in {path}", flush=True)
    if not output:
        report.write(results)
        print(f"Wrote {report.PAGE}")
    failed = [name for name, entry in chosen.items() if "error" in entry]
    return f"Could not measure: {', '.join(failed)}" if failed else 0


def _measure(launcher, run, contender, options, command):
    began, seconds = time.monotonic(), options.seconds or run.seconds
    spec = {"trial": "neighbours", "incident": run.row, "seconds": seconds, "subscribers": 0}
    try:
        entry = launcher.run(run.database, contender, spec, keep=options.logs and options.logs / run.name)
    except TrialFailed as failure:
        print(failure)
        entry = {"error": str(failure).rpartition("\n")[2]}
    entry |= {"seconds": seconds, **circumstances(launcher, run.database, [contender], command)}
    if contender.package.commit:
        entry["commit"] = contender.package.commit[:7]
    print(f"{run.name:28}{time.monotonic() - began:3.0f} s  {report.result(run, entry)}", flush=True)
    return entry


def _parse(arguments):
    parser = argparse.ArgumentParser(
        prog=_PROGRAM,
        description="Measure subscribers beside troublemakers, and update docs/reference/guarantees.md.",
    )
    places = [*DATABASES, *PEERS]
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(INCIDENTS)}")
    parser.add_argument(
        "--on",
        type=lambda text: text.split(","),
        default=places,
        metavar="NAME[,NAME]",
        help=f"only this package on these databases, and these peers: {', '.join(places)}",
    )
    parser.add_argument("--commit", help="measure this commit, not the checkout; leaves the docs alone")
    parser.add_argument("--seconds", type=int, metavar="N", help="each row's length; leaves the docs alone")
    parser.add_argument("--output", type=Path, metavar="DIR", help="store the figures here, not in the docs")
    parser.add_argument("--logs", type=Path, metavar="DIR", help="keep each run's log and journal here")
    parser.add_argument("--report", action="store_true", help="only make the tables again")
    options = parser.parse_args(arguments)
    for names, known in ((options.rows, INCIDENTS), (options.on, places)):
        if unknown := [name for name in names if name not in known]:
            parser.error(f"{unknown[0]!r} is not one of {', '.join(known)}")
    if options.seconds is not None and options.seconds < 1:
        parser.error("--seconds must be 1 or more")
    if sys.platform != "linux" and not options.report:
        parser.error("the trials read processes and memory from /proc, so they need Linux")
    return options


if __name__ == "__main__":
    commands.run(main)
