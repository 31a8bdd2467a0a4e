import argparse
import json
import sys
from pathlib import Path

from benchmarks import commands, report
from benchmarks.contenders import OURS, PEERS
from benchmarks.environments import CHECKOUT, FOLDER, python_of
from benchmarks.launcher import TrialLauncher
from benchmarks.measuring import measure
from benchmarks.rows import ROWS

_PROGRAM = "python -m benchmarks"
_PEERS = [f"{peer.name}{way}" for peer in PEERS for way in ("", ":defaults", ":tuned")]


def main(arguments):
    options = _parse(arguments)
    output = options.output or (FOLDER / "quick" if options.quick else None)
    path = (output or CHECKOUT / "benchmarks") / "results.json"
    pages = output or report.PAGE.parent
    results = json.loads(path.read_text()) if path.exists() else {}
    if options.report:
        if not results:
            sys.exit(f"There are no results in {path}. Run without --report first.")
        report.write(results, pages)
        print(report.targets(results))
        return 0

    path.parent.mkdir(parents=True, exist_ok=True)
    rows = [row for name, row in ROWS.items() if name in options.only]
    chosen = {row.name: [one for one in row.contenders if _is_chosen(one, options.peers)] for row in rows}
    # All at the start, so that no trial runs beside pip, and a failure costs no measurements.
    for contenders in chosen.values():
        for contender in contenders:
            python_of(contender.package)
    rounds = options.rounds or (1 if options.quick else 3)
    command = commands.recorded(_PROGRAM, arguments)
    with TrialLauncher() as launcher:
        for row in rows:
            entry = measure(
                launcher, row, chosen[row.name], rounds=rounds, quick=options.quick, command=command
            )
            print(f"{row.name} took {entry['seconds']} s\n", flush=True)
            results[row.name] = entry
            draft = path.with_suffix(".tmp")
            draft.write_text(json.dumps(results, indent=1) + "\n")
            draft.replace(path)
            report.write(results, pages)
    print(report.targets({row.name: results[row.name] for row in rows}))
    print(f"\nWrote {path} and {pages / report.PAGE.name}")
    failed = [f"{label} in {row.name}" for row in rows for label in results[row.name]["errors"]]
    return f"Failed: {'; '.join(failed)}" if failed else 0


def _parse(arguments):
    parser = argparse.ArgumentParser(
        prog=_PROGRAM,
        description="Measure this package beside its peers, and update docs/reference/performance.md.",
    )
    parser.add_argument(
        "--only",
        type=_names_among(ROWS),
        default=list(ROWS),
        metavar="ROW[,ROW]",
        help=f"measure these rows again and keep the others: {', '.join(ROWS)}",
    )
    parser.add_argument(
        "--peers",
        type=_names_among([*_PEERS, "none"]),
        default=_PEERS,
        metavar="PEER[,PEER]",
        help=f"none, or any of {', '.join(peer.name for peer in PEERS)}; may end in :tuned or :defaults",
    )
    parser.add_argument("--rounds", type=int, metavar="N", help="3, or 1 with --quick")
    parser.add_argument(
        "--quick", action="store_true", help="tiny runs that only prove that it works; leaves the docs alone"
    )
    parser.add_argument(
        "--output", type=Path, metavar="DIR", help="write the results, the page and the chart here instead"
    )
    parser.add_argument("--report", action="store_true", help="only write the page and the chart again")
    options = parser.parse_args(arguments)
    if options.rounds is not None and options.rounds < 1:
        parser.error("--rounds must be 1 or more")
    if sys.platform != "linux" and not options.report:
        parser.error("the trials read processes and memory from /proc, so they need Linux")
    return options


def _names_among(known):
    def read(text):
        names = [name.strip().lower().replace("_", "-") for name in text.split(",")]
        for name in names:
            if name not in known:
                raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(known)}")
        return names

    return read


def _is_chosen(contender, peers):
    name = contender.package.name
    way = "tuned" if contender.tuned else "defaults"
    return contender.package is OURS or name in peers or f"{name}:{way}" in peers


if __name__ == "__main__":
    commands.run(main)
