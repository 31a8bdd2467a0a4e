import argparse
import json
import shlex
import signal
import sys
from pathlib import Path

from benchmarks.contenders import OURS
from benchmarks.environments import CHECKOUT, FOLDER, SetupFailed, ours_at, python_of
from benchmarks.launcher import TrialLauncher
from benchmarks.measuring import measure
from benchmarks.tenants import report
from benchmarks.tenants.rows import BEFORE_TENANTS, rows_at
from tests.support.servers import ServerError

_PROGRAM = "python -m benchmarks.tenants"


def main(arguments):
    options = _parse(arguments)
    rows = rows_at(options.scale, ours_at(BEFORE_TENANTS))
    chosen = {name: row for name, row in rows.items() if name in (options.rows or rows)}
    # Only a run at full size belongs in the docs.
    output = options.output or (FOLDER / "tenants" / f"{options.scale:g}" if options.scale != 1 else None)
    path = (output or CHECKOUT / "benchmarks") / "tenants.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    results = json.loads(path.read_text()) if path.exists() else {}

    if not options.report:
        # All at the start, so that no trial runs beside pip.
        for package in {one.package for row in chosen.values() for one in row.contenders}:
            python_of(package)
        command = f"{_PROGRAM} {shlex.join(arguments)}".strip()
        for name, row in chosen.items():
            # These are slow, and their targets are counts, which need no median.
            rounds = 1 if row.trial in ("outage", "publishers") else options.rounds
            # A server for each row, so that one row's large databases do not crowd the next's.
            with TrialLauncher() as launcher:
                entry = measure(launcher, row, row.contenders, rounds=rounds, quick=False, command=command)
            print(f"{name} took {entry['seconds']} s\n", flush=True)
            results[name] = entry
            path.write_text(json.dumps(results, indent=1) + "\n")
    if not results.keys() & chosen:
        return f"There are no such results in {path}. Run without --report first."

    print(f"{report.tables(results, chosen)}\n\nThe figures are in {path}")
    if not output:
        report.write(results, rows)
        print(f"Wrote {report.PAGE}")
    failed = [f"{label} in {name}" for name in results if name in chosen for label in results[name]["errors"]]
    return f"Failed: {'; '.join(failed)}" if failed else 0


def _parse(arguments):
    parser = argparse.ArgumentParser(
        prog=_PROGRAM, description="Measure tenants, partitions and breakers, and update docs/performance.md."
    )
    names = list(rows_at(1, OURS))
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(names)}; all by default")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the sizes; leaves the docs alone")
    parser.add_argument("--rounds", type=int, default=3, metavar="N", help="3 by default")
    parser.add_argument("--output", type=Path, metavar="DIR", help="store the figures here, not in the docs")
    parser.add_argument("--report", action="store_true", help="only make the tables again")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.rows if name not in names]:
        parser.error(f"{unknown[0]!r} is not one of {', '.join(names)}")
    if not 0.01 <= options.scale <= 10:
        parser.error("--scale must be between 0.01 and 10")
    if options.rounds < 1:
        parser.error("--rounds must be 1 or more")
    if sys.platform != "linux" and not options.report:
        parser.error("the trials read processes and memory from /proc, so they need Linux")
    return options


if __name__ == "__main__":
    # As an exception, so that the servers are stopped.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        sys.exit(main(sys.argv[1:]))
    except (SetupFailed, ServerError) as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
