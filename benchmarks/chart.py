"""An SVG with one bar chart for each row, and in it each package at its best."""

from html import escape

from benchmarks.results import rounded

WIDTH, _MARGIN, _BARS_FROM, _LONGEST_BAR, _LINE = 760, 20, 220, 450, 22
# A page's theme may differ from the system's. The chart has its own background, so it stays readable then.
_STYLE = """
text { font: 13px system-ui, sans-serif; fill: #1f2328 }
.title { font-weight: 600; font-size: 14px } .unit { font-size: 12px; fill: #59636e }
.page { fill: #ffffff } .ours { fill: #0969da } .other { fill: #8c959f }
@media (prefers-color-scheme: dark) {
  text { fill: #e6edf3 } .unit { fill: #9198a1 }
  .page { fill: #0d1117 } .ours { fill: #4493f8 } .other { fill: #6e7681 }
}
"""


def draw(rows):
    shapes, y = [], 8
    for measured in rows:
        figure = measured.row.figures[0]
        unit = f"{figure.heading.replace('`', '')}; {'less' if figure.lower_is_better else 'more'} is better"
        shapes.append(text(_MARGIN, y + 22, measured.row.title, "title"))
        shapes.append(text(_MARGIN, y + 39, unit, "unit"))
        y += 48
        bars = _bars(measured, figure)
        for label, value in bars:
            length = max(value / max(value for _, value in bars) * _LONGEST_BAR, 1)
            kind = "ours" if label == "ours" else "other"
            shapes += [
                text(_BARS_FROM - 8, y + 13, label, anchor="end"),
                f'<rect class="{kind}" x="{_BARS_FROM}" y="{y}" width="{length:.1f}" height="16"/>',
                text(round(_BARS_FROM + length + 6), y + 13, rounded(value)),
            ]
            y += _LINE
    return svg("This package beside its peers", y + _MARGIN, shapes)


def svg(title, height, shapes, style=""):
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" '
            f'viewBox="0 0 {WIDTH} {height}" role="img">',
            f"<title>{escape(title)}</title>",
            f"<style>{_STYLE}{style}</style>",
            f'<rect class="page" width="{WIDTH}" height="{height}" rx="6"/>',
            *shapes,
            "</svg>\n",
        ]
    )


def _bars(measured, figure):
    runs_by_name = {}
    for contender in measured.contenders:
        runs_by_name.setdefault(contender.label.partition(":")[0], []).append(contender)
    labels = filter(None, (measured.best(runs, figure) for runs in runs_by_name.values()))
    bars = [(label, measured.median(label, figure)) for label in labels]
    return sorted(bars, key=lambda bar: bar[1], reverse=not figure.lower_is_better)


def text(x, y, words, kind="label", anchor="start"):
    return f'<text x="{x}" y="{y}" class="{kind}" text-anchor="{anchor}">{escape(words)}</text>'
