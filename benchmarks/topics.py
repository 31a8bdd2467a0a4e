"""The command of a topic, such as tenants: it measures rows, and fills the topic's part of the docs page."""

import argparse
import json
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from benchmarks import commands
from benchmarks.environments import CHECKOUT, FOLDER, python_of
from benchmarks.launcher import TrialLauncher
from benchmarks.measuring import measure
from benchmarks.report import PAGE, figures_table, run_details, targets, with_section
from benchmarks.results import Measured

# These are slow, and their targets are counts, peaks or worst cases, which need no median.
_ONE_ROUND = ("outage", "publishers", "healthy", "targets", "backfill")


@dataclass(frozen=True)
class Topic:
    #: Also the name of its package, of its `make` target, and of its file of results.
    name: str
    description: str
    #: Takes a scale, and returns the rows by name. A table compares with its row's first contender.
    rows_at: Callable

    @property
    def program(self):
        return f"python -m benchmarks.{self.name}"


def run(topic):
    commands.run(partial(_main, topic))


def _main(topic, arguments):
    options = _parse(topic, arguments)
    rows = topic.rows_at(options.scale)
    chosen = {name: row for name, row in rows.items() if name in (options.rows or rows)}
    # Only a run at full size belongs in the docs.
    output = options.output or (FOLDER / topic.name / f"{options.scale:g}" if options.scale != 1 else None)
    path = (output or CHECKOUT / "benchmarks") / f"{topic.name}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    results = json.loads(path.read_text()) if path.exists() else {}

    if not options.report:
        # All at the start, so that no trial runs beside pip.
        for package in {one.package for row in chosen.values() for one in row.contenders}:
            python_of(package)
        command = commands.recorded(topic.program, arguments)
        for name, row in chosen.items():
            rounds = 1 if row.trial in _ONE_ROUND else options.rounds
            # A server for each row, so that one row's large databases do not crowd the next's.
            with TrialLauncher() as launcher:
                entry = measure(launcher, row, row.contenders, rounds=rounds, quick=False, command=command)
            print(f"{name} took {entry['seconds']} s\n", flush=True)
            results[name] = entry
            path.write_text(json.dumps(results, indent=1) + "\n")
    if not results.keys() & chosen:
        return f"There are no such results in {path}. Run without --report first."

    print(f"{_tables(results, chosen)}\n\nThe figures are in {path}")
    if not output:
        _write(topic, _tables(results, rows))
        print(f"Wrote {PAGE}")
    failed = [f"{label} in {name}" for name in results if name in chosen for label in results[name]["errors"]]
    return f"Failed: {'; '.join(failed)}" if failed else 0


def _tables(results, rows):
    measured = [Measured(row, results[name]) for name, row in rows.items() if name in results]
    parts = [targets(results, rows)]
    for one in measured:
        parts += [f"### {one.row.title}", figures_table(one, base=one.row.contenders[0].label)]
    return "\n\n".join([*parts, "### How these were run", run_details(measured)])


def _write(topic, tables):
    start, end = f"<!-- {topic.name}: written by `make {topic.name}` -->", f"<!-- end of {topic.name} -->"
    PAGE.write_text(with_section(start, [tables], end), encoding="utf-8")


def _parse(topic, arguments):
    parser = argparse.ArgumentParser(
        prog=topic.program,
        description=f"Measure {topic.description}, and update docs/reference/performance.md.",
    )
    names = list(topic.rows_at(1))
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
