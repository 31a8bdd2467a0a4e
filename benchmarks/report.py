"""Writes the results into the docs page, between its markers, and draws the chart."""

from benchmarks import chart
from benchmarks.environments import CHECKOUT
from benchmarks.results import Measured, rounded
from benchmarks.rows import ROWS

PAGE = CHECKOUT / "docs/reference/performance.md"
_CHART = "images/performance.svg"
_START, _END = "<!-- results: written by `python -m benchmarks` -->", "<!-- end of results -->"


def write(results, folder):
    """Write the page and its chart into `folder`."""
    rows = _rows(results)
    parts = [targets(results)]
    if any(measured.entry["quick"] for measured in rows):
        parts.insert(0, "**Some rows come from a `--quick` run, whose figures mean nothing.**")
    if charted := [measured for measured in rows if measured.row.charted]:
        (folder / _CHART).parent.mkdir(parents=True, exist_ok=True)
        (folder / _CHART).write_text(chart.draw(charted), encoding="utf-8")
        parts.append(f"![Bar charts of the tables below, with each package at its best]({_CHART})")
    for measured in rows:
        parts += [f"### {measured.row.title}", figures_table(measured)]
    parts += ["### Commands, versions and hardware", run_details(rows)]
    (folder / PAGE.name).write_text(with_section(_START, parts, _END), encoding="utf-8")


def with_section(start, parts, end):
    """The docs page, with these parts in place of what is between the two markers."""
    page = PAGE.read_text(encoding="utf-8")
    before, after = page[: page.index(start)], page[page.index(end) :]
    return "\n\n".join([before + start, *parts, after])


def _rows(results, rows=ROWS):
    return [Measured(row, results[name]) for name, row in rows.items() if name in results]


def targets(results, rows=ROWS):
    lines = []
    for measured in _rows(results, rows):
        for target in measured.row.targets:
            figure, reached, outcome = target.figure, measured.reached(target), measured.outcome(target)
            case = "" if target.of == "ours" else f" ({target.of})"
            rival = target.against and (measured.rival(target) or target.against)
            rival_name = "the plain drain" if rival == "ours" else rival
            times = " times" if rival else ""
            lines.append(
                [
                    f"{measured.row.title}{case}",
                    figure.heading,
                    _median(measured, target.of, figure),
                    f"{rival_name}: {_median(measured, rival, figure)}" if rival else "",
                    rounded(reached) if rival and reached is not None else "",
                    f"at {'most' if figure.lower_is_better else 'least'} {rounded(target.bound)}{times}",
                    "**missed**" if outcome == "missed" else outcome,
                ]
            )
    return table(["What", "Figure", "Ours", "Compared with", "Ratio", "Target", "Result"], lines)


def figures_table(measured, base="ours"):
    """With each contender's ratio to the one labelled `base`."""
    figures = measured.row.figures
    ours = measured.median(base, figures[0])
    lines = []
    for contender in measured.contenders:
        label = contender.label
        own = measured.median(label, figures[0])
        cells = [_with_spread(measured, label, figure) for figure in figures]
        lines.append([label, *cells, rounded(own / ours) if ours and own is not None else ""])
    ratio = f"Ratio to {base}" + ("" if len(figures) == 1 else f" ({figures[0].heading})")
    return table(["", *(figure.heading for figure in figures), ratio], lines)


def _median(measured, label, figure):
    value = measured.median(label, figure)
    if value is None and measured.entry["runs"].get(label):
        return ""  # The figure does not apply to this contender.
    if value is None:
        return "failed" if label in measured.entry["errors"] else "not run"
    return rounded(value)


def _with_spread(measured, label, figure):
    values = measured.values(label, figure)
    spread = f" ({rounded(min(values))} to {rounded(max(values))})" if len(values) > 1 else ""
    return _median(measured, label, figure) + spread


def run_details(rows):
    runs, versions = {}, {}
    for measured in rows:
        entry = measured.entry
        run = (f"`{entry['command']}`", str(entry["rounds"]), entry["date"], entry["hardware"])
        runs.setdefault(run, []).append(f"`{measured.row.name}`")
        for name, version in entry["versions"].items():
            versions.setdefault(name, set()).add(version)
    lines = [[", ".join(names), *run] for run, names in runs.items()]
    listed = [f"{name} {' and '.join(sorted(versions[name]))}" for name in sorted(versions, key=str.lower)]
    return f"{table(['Rows', 'Command', 'Rounds', 'Date', 'Hardware'], lines)}\n\n{', '.join(listed)}."


def table(headings, lines):
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [headings, ["---"] * len(headings), *lines])
