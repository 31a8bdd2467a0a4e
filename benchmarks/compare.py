"""Measures the checkout beside an earlier commit of this package, in one interleaved run."""

import argparse
import signal
import sys
from dataclasses import replace
from statistics import median

from benchmarks.contenders import OURS
from benchmarks.environments import SetupFailed, ours_at, python_of
from benchmarks.launcher import TrialLauncher
from benchmarks.measuring import measure
from benchmarks.results import rounded
from benchmarks.rows import ROWS
from tests.support.servers import ServerError


def main():
    options = _parse()
    earlier = ours_at(options.commit)
    for package in (OURS, earlier):
        python_of(package)
    lines, errors = [f"| Row | Figure | {earlier.commit[:7]} | Checkout | Ratio |", "| --- " * 5 + "|"], []
    with TrialLauncher() as launcher:
        for row in (ROWS[name] for name in options.rows or ROWS):
            own = [one for one in row.contenders if one.package is OURS and "adapter" not in one.spec]
            pairs = [(replace(one, label=f"{one.label}, before", package=earlier), one) for one in own]
            contenders = [one for pair in pairs for one in pair]
            entry = measure(launcher, row, contenders, rounds=options.rounds, quick=False, command="")
            errors += [f"{label} in {row.name}" for label in entry["errors"]]
            lines += [line for pair in pairs for line in _lines(row, pair, entry["runs"])]
    print("\n" + "\n".join(lines))
    return f"Failed: {'; '.join(errors)}" if errors else 0


def _lines(row, pair, runs):
    """Each side's median and range, and the ratio of the medians."""
    for figure in row.figures:
        # Not every line of a row has every figure.
        before, after = ([run[figure.key] for run in runs[one.label] if figure.key in run] for one in pair)
        if before and after:
            sides = [
                f"{rounded(median(v))} ({rounded(min(v))} to {rounded(max(v))})" for v in (before, after)
            ]
            cells = [
                f"{row.name}: {pair[1].label}",
                figure.heading,
                *sides,
                f"{median(after) / median(before):.2f}",
            ]
            yield f"| {' | '.join(cells)} |"


def _parse():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compare", description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)}; all by default")
    parser.add_argument("--rounds", type=int, default=4, metavar="N", help="4 by default")
    options = parser.parse_args()
    if unknown := [name for name in options.rows if name not in ROWS]:
        parser.error(f"{unknown[0]!r} is not one of {', '.join(ROWS)}")
    if options.rounds < 1:
        parser.error("--rounds must be 1 or more")
    return options


if __name__ == "__main__":
    # As an exception, so that the servers are stopped.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        sys.exit(main())
    except (SetupFailed, ServerError) as error:
        sys.exit(str(error))
