"""Makes the tables, and writes them into the docs page between its markers."""

from benchmarks.environments import CHECKOUT, SetupFailed
from benchmarks.neighbours.plan import DATABASES, PEERS, RUNS
from benchmarks.neighbours.target import misses, stalls, total
from benchmarks.report import table

PAGE = CHECKOUT / "docs/reference/guarantees.md"
_START, _END = "<!-- results: written by `make neighbours` -->", "<!-- end of results -->"
_FIGURES = ["Length", "Plain", "Ordered", "Repeats", "Lost", "MB", "Processes", "Connections", "Target"]


def write(results):
    page = PAGE.read_text(encoding="utf-8")
    if _START not in page or _END not in page:
        raise SetupFailed(f"{PAGE} needs the lines {_START} and {_END}. Add them, and run with --report.")
    before, after = page[: page.index(_START)], page[page.index(_END) :]
    PAGE.write_text("\n\n".join([before + _START, tables(results), after]), encoding="utf-8")


def tables(results):
    measured = [(run, results[run.name]) for run in RUNS if run.name in results]
    parts = []
    for database, title in DATABASES.items():
        own = [(run, entry) for run, entry in measured if run.on == database]
        lines = [[run.incident.title, *_cells(run, entry)] for run, entry in own]
        others = [[run.incident.title, *other] for run, entry in own for other in _others(run, entry)]
        if lines:
            parts += [f"### On {title}", table(["Beside", *_FIGURES], lines)]
        if others:
            parts.append(table(["Beside", "Also measured", "Result"], others))
    peers = [[run.incident.title, PEERS[run.on], *_cells(run, e)] for run, e in measured if run.on in PEERS]
    if peers:
        # The peers keep no attempts to lose, and the target is not theirs.
        kept = [["Beside", "Queue", *_FIGURES], *peers]
        headings, *lines = ([*line[:6], *line[7:-1]] for line in kept)
        parts += ["### Other queues, at their defaults", table(headings, lines)]
    return "\n\n".join([*parts, _circumstances([entry for _, entry in measured])])


def result(run, entry):
    if "error" in entry:
        return "**not measured**"
    if run.on in PEERS:
        return "measured"
    missed = misses(run.incident, entry)
    return f"**missed**: {', '.join(missed)}" if missed else "met"


def _cells(run, entry):
    length = f"{entry['seconds']} s"
    if "error" in entry:
        return [length, "not measured", *[""] * (len(_FIGURES) - 3), result(run, entry)]
    counts = [total(run.incident, entry, figure) for figure in ("repeats", "lost_attempts")]
    counts += [entry["peaks"].get(name) for name in ("megabytes", "processes", "connections")]
    waits = [_longest_wait(entry["subscribers"][name]) for name in ("plain", "ordered")]
    return [length, *waits, *("" if count is None else f"{count:,}" for count in counts), result(run, entry)]


def _others(run, entry):
    """What only some incidents have: who else was measured, and how that went."""
    if "error" in entry:
        return
    incident = run.incident
    for one in [*incident.troublemakers, *incident.bystanders]:
        own, name = entry["subscribers"][one.name], one.name.replace("_", "-")
        if "discarded" in own:
            yield "its duplicates", f"{own['discarded']:,} of {one.backlog - 1:,} discarded"
        if one.stream:
            who = "its own other keys" if one.backlog else f"a healthy {name} subscriber"
            yield who, f"longest wait {_longest_wait(own)}"
        elif one in incident.bystanders:
            starts = {1: "once", 2: "twice"}.get(own["starts"], f"{own['starts']} times")
            end = "finished" if own["finished"] else "still running" if own["running"] else "not running"
            since = " after the kill" if incident.kill_at else ""
            yield f"the {name} call", f"waited {_longest_wait(own)}{since}, started {starts}, {end}"
        elif one.should_finish or incident.views:
            yield "its own calls", f"{own['finished']:,} of {one.backlog:,} finished"
    if views := entry["views"]:
        yield "the views", f"p95 {views['p95_ms']:,.0f} ms, {views['errors']} errors in {views['requests']}"
    if count := stalls(entry["subscribers"]["plain"]["waits_ms"]):
        yield "stalls of the plain subscriber", str(count)


def _longest_wait(figures):
    # Rounded down, so that a wait that met the target never reads as a whole second.
    longest = max(figures["waits_ms"], default=0) // 10 / 100
    return f"{'≥ ' if figures['still_waiting'] else ''}{longest:.2f} s"


def _circumstances(entries):
    def listed(values):
        return ", ".join(sorted(set(values), key=str.lower))

    versions = listed(f"{name} {version}" for one in entries for name, version in one["versions"].items())
    dates, commits, hardware = (listed(one[key] for one in entries) for key in ("date", "commit", "hardware"))
    return f"Measured on {dates}, at commit {commits}, on {hardware}. {versions}."
