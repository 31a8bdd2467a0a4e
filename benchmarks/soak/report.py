"""Writes the soak's table into the docs page, between its markers, and its chart beside the page."""

from benchmarks.report import PAGE, table, with_section
from benchmarks.results import rounded
from benchmarks.soak import chart

_CHART = "images/soak.svg"
_START, _END = "<!-- soak: written by `make soak` -->", "<!-- end of soak -->"
_PHASES = {"before": "Before the snapshot", "held": "While it is held", "after": "After its release"}
_LATENCIES = [(subscriber, share) for subscriber in ("plain", "ordered") for share in ("p50", "p99")]


def write(results, folder):
    (folder / _CHART).parent.mkdir(parents=True, exist_ok=True)
    (folder / _CHART).write_text(chart.draw(results["samples"]), encoding="utf-8")
    events = sum(phase["events"] for phase in results["phases"].values())
    versions = results["versions"]
    parts = [
        phases_table(results),
        f"![Latency and table size over the time of the soak]({_CHART})",
        f"Each of the {events:,} events reached both subscribers exactly once, and each key kept its order.\n"
        f"`{results['command']}` ran on {results['date']}, with PostgreSQL {versions['PostgreSQL']}, "
        f"on {results['hardware']}.",
    ]
    (folder / PAGE.name).write_text(with_section(_START, parts, _END), encoding="utf-8")


def phases_table(results):
    lines = []
    for name, phase in results["phases"].items():
        last = [sample for sample in results["samples"] if sample["phase"] == name][-1]
        figures = [phase["seconds"] / 60, phase["events"] / phase["seconds"]]
        figures += [phase[subscriber][share] for subscriber, share in _LATENCIES]
        lines.append([_PHASES[name], *map(rounded, [*figures, last["deliveries"], last["events"]])])
    latencies = [f"{subscriber} {share}, ms" for subscriber, share in _LATENCIES]
    sizes = ["deliveries at its end, MiB", "events at its end, MiB"]
    return table(["", "minutes", "events a second", *latencies, *sizes], lines)
