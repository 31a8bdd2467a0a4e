"""An SVG of the soak: latency above table size, on one time axis, with the snapshot's time shaded."""

import math

from benchmarks.chart import WIDTH, svg, text

_LEFT, _RIGHT, _PANEL_HEIGHT = 64, WIDTH - 24, 190
_LATENCY_TOP, _SIZE_TOP, _HEIGHT = 62, 338, 578
_LEGEND_STEP = 150
_STYLE = """
polyline { fill: none; stroke-width: 1.6; stroke-linejoin: round }
.first { stroke: #0969da } .second { stroke: #bc4c00 } .p99 { stroke-dasharray: 4 3 }
.grid { stroke: #8c959f; stroke-width: 0.4 } .held { fill: #8c959f; opacity: 0.15 }
@media (prefers-color-scheme: dark) { .first { stroke: #4493f8 } .second { stroke: #f0883e } }
"""


def draw(samples):
    latencies = [
        (f"{subscriber}, {share}", f"{colour} {share}", [one[subscriber][share] for one in samples])
        for subscriber, colour in [("plain", "first"), ("ordered", "second")]
        for share in ("p50", "p99")
    ]
    sizes = [
        (name, colour, [one[name] for one in samples])
        for name, colour in [("deliveries", "first"), ("events", "second")]
    ]
    shapes = [
        *_panel(_LATENCY_TOP, "From commit to handler start, ms", samples, latencies, _logarithmic),
        *_panel(_SIZE_TOP, "Tables with their indexes, MiB", samples, sizes, _linear),
        text(WIDTH / 2, _HEIGHT - 12, "minutes; the snapshot is held in the shaded part", "unit", "middle"),
    ]
    return svg("Latency and table size beside an open snapshot", _HEIGHT, shapes, _STYLE)


def _panel(top, title, samples, lines, scale):
    """`lines` are each a label, a CSS class, and a value for each sample."""
    minutes, bottom = [one["at"] / 60 for one in samples], top + _PANEL_HEIGHT
    ticks, share_of_height = scale([value for _, _, values in lines for value in values])

    def x(minute):
        return round(_LEFT + minute / minutes[-1] * (_RIGHT - _LEFT), 1)

    def y(value):
        return round(bottom - share_of_height(value) * _PANEL_HEIGHT, 1)

    # A sample's time is that of its end.
    held = [index for index, one in enumerate(samples) if one["phase"] == "held"]
    opened, released = x(minutes[held[0] - 1]), x(minutes[held[-1]])
    yield text(_LEFT, top - 34, title, "title")
    yield f'<path class="held" d="M{opened} {top}H{released}V{bottom}H{opened}z"/>'
    for tick in ticks:
        yield _line("grid", [(_LEFT, y(tick)), (_RIGHT, y(tick))])
        yield text(_LEFT - 8, y(tick) + 4, f"{tick:,g}", "unit", "end")
    for tick in _linear(minutes)[0]:
        if tick <= minutes[-1]:
            yield text(x(tick), bottom + 17, f"{tick:g}", "unit", "middle")
    for index, (label, kind, values) in enumerate(lines):
        left = _LEFT + index * _LEGEND_STEP
        yield _line(kind, [(left, top - 17), (left + 24, top - 17)])
        yield text(left + 30, top - 13, label)
        yield _line(kind, zip(map(x, minutes), map(y, values), strict=True))


def _linear(values):
    """Round ticks from 0 that cover the values, and a function for a value's share of that range."""
    unit = 10 ** math.floor(math.log10(max(values) / 8))
    step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor * 8 >= max(values))
    ticks = [step * index for index in range(math.ceil(max(values) / step) + 1)]
    return ticks, lambda value: value / ticks[-1]


def _logarithmic(values):
    """The same with powers of ten, so that one slow moment does not flatten the rest."""
    low, high = math.floor(math.log10(min(values))), math.floor(math.log10(max(values))) + 1
    ticks = [factor * 10**power for power in range(low, high) for factor in (1, 3)]
    return [*ticks, 10**high], lambda value: (math.log10(value) - low) / (high - low)


def _line(kind, points):
    joined = " ".join(f"{x},{y}" for x, y in points)
    return f'<polyline class="{kind}" points="{joined}"/>'
