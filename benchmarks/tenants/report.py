"""Makes the tables, and writes them into the docs page between its markers."""

from benchmarks.report import PAGE, figures_table, run_details, targets
from benchmarks.results import Measured

_START, _END = "<!-- tenants: written by `make tenants` -->", "<!-- end of tenants -->"


def write(results, rows):
    page = PAGE.read_text(encoding="utf-8")
    before, after = page[: page.index(_START)], page[page.index(_END) :]
    PAGE.write_text("\n\n".join([before + _START, tables(results, rows), after]), encoding="utf-8")


def tables(results, rows):
    measured = [Measured(row, results[name]) for name, row in rows.items() if name in results]
    parts = [targets(results, rows)]
    for one in measured:
        parts += [f"### {one.row.title}", figures_table(one, base=one.row.contenders[0].label)]
    return "\n\n".join([*parts, "### How these were run", run_details(measured)])
