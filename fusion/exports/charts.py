"""The report's pictures, as inline SVG."""

import math
from collections.abc import Sequence

import numpy as np

from drivers.times import format_iso
from fusion.exports.cells import name_of, xml_text
from fusion.exports.summary import SourceSummary
from fusion.exports.trails import Vertex
from fusion.geodesy import geodetic_to_ned
from fusion.results import Track

COLOURS = ("#d9480f", "#2b8a3e", "#9c36b5", "#c2255c", "#0b7285", "#b08900", "#5f3dc4", "#495057")
_WIDTH = 900
_MAX_LABELS = 30


def _round_step(rough: float) -> float:
    power = 10.0 ** math.floor(math.log10(rough))
    return max(step * power for step in (1, 2, 5) if step * power <= rough * 1.0001)


def _points(xs: Sequence[float], ys: Sequence[float]) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True))


def plan_view(
    vehicle: Sequence[Vertex],
    fixes: Sequence[Vertex],
    tracks: Sequence[tuple[Track, Sequence[Vertex]]],
    title: str,
    height: int = 520,
) -> str:
    """North up, in the plane that touches the Earth at the first point, so the date line and the poles are ordinary."""
    everything = [*vehicle, *fixes, *(point for _, points in tracks for point in points)]
    if not everything:
        return ""

    def metres(points: Sequence[Vertex | Track]) -> np.ndarray:
        north, east, _ = geodetic_to_ned(
            [p.lat_deg for p in points], [p.lon_deg for p in points], 0.0, *everything[0][1:3], 0.0
        )
        return np.column_stack([east, -north])

    extent = metres(everything)
    low, high = extent.min(axis=0), extent.max(axis=0)
    per_m = float((np.array([_WIDTH - 160, height - 80]) / np.maximum(high - low, 20)).min())

    def pixels(points: Sequence[Vertex | Track]) -> list[list[float]]:
        placed: list[list[float]] = ((metres(points) - (low + high) / 2) * per_m + [_WIDTH / 2, height / 2]).T.tolist()
        return placed

    step_m = _round_step(140 / per_m)
    step = step_m * per_m
    grid = "".join(
        f"M{20 + k * step:.1f} 0V{height}M0 {height - 20 - k * step:.1f}H{_WIDTH}"
        for k in range(int(_WIDTH / step) + 1)
    )
    parts = [f'<path class="grid" d="{grid}"/>', f'<polyline class="vehicle" points="{_points(*pixels(vehicle))}"/>']
    parts.append(
        '<path class="dots" d="' + "".join(f"M{x:.1f} {y:.1f}h0" for x, y in zip(*pixels(fixes), strict=True)) + '"/>'
    )
    for index, (last, points) in enumerate(tracks):
        ((x,), (y,)), colour = pixels([last]), COLOURS[index % len(COLOURS)]
        parts.append(
            f'<g stroke="{colour}" fill="{colour}"><polyline class="trail" points="{_points(*pixels(points))}"/>'
        )
        parts.append(
            f'<circle class="error" cx="{x:.1f}" cy="{y:.1f}" r="{last.ce90_m * per_m:.1f}"/>'
            f'<circle cx="{x:.1f}" cy="{y:.1f}" r="3"/></g>'
        )
        if index < _MAX_LABELS and not vehicle:
            parts.append(f'<text class="halo" x="{x + 8:.1f}" y="{y - 6:.1f}">{xml_text(name_of(last)[:30])}</text>')
    scale = f"{step_m / 1000:g} km" if step_m >= 1000 else f"{step_m:g} m"
    parts.append(
        f'<path class="bar" d="M20 {height - 20}h{step:.1f}"/>'
        f'<text class="halo" x="20" y="{height - 28}">{scale}</text>'
    )
    parts.append(f'<text class="halo" x="{_WIDTH - 16}" y="24" text-anchor="end">North is up</text>')
    return f'<svg class="map" viewBox="0 0 {_WIDTH} {height}" role="img" aria-label="{title}">{"".join(parts)}</svg>'


def error_chart(series: dict[str, Sequence[tuple[float, float]]], start: float, end: float) -> str:
    """CE90 against time, on a logarithmic scale. The keys are CSS classes."""
    values = [max(value, 0.01) for points in series.values() for _, value in points]
    if not values:
        return ""
    low, high = math.floor(math.log10(min(values))), math.floor(math.log10(max(values))) + 1

    def y_of(value: float) -> float:
        return 200 - 185 * (math.log10(max(value, 0.01)) - low) / (high - low)

    ticks = [step * 10.0**power for power in range(low, high) for step in ((1, 2, 5) if high - low < 4 else (1,))] + [
        10.0**high
    ]
    parts = [
        f'<path class="grid" d="M70 {y_of(t):.1f}H{_WIDTH}"/>'
        f'<text x="62" y="{y_of(t) + 4:.1f}" text-anchor="end">{t:g} m</text>'
        for t in ticks
    ]
    for name, points in series.items():
        dots = "".join(f"M{_x_of(time, start, end, 70):.1f} {y_of(value):.1f}h0" for time, value in points)
        parts.append(f'<path class="dots {name}" d="{dots}"/>')
    parts.append(_time_axis(start, end, 70, 222))
    return f'<svg viewBox="0 0 {_WIDTH} 230" role="img" aria-label="CE90 over time">{"".join(parts)}</svg>'


def timeline(source: SourceSummary, start: float, end: float) -> str:
    """When a source spoke, and its gaps."""

    def bar(kind: str, begin: float, finish: float) -> str:
        left, right = (_x_of(time, start, end, 0) for time in (begin, finish))
        return f'<rect class="{kind}" x="{left:.1f}" width="{max(right - left, 3):.1f}" height="20"/>'

    bars = bar("on", source.last_time - source.span_s, source.last_time) if source.messages else ""
    bars += "".join(bar("gap", *gap) for gap in source.gaps)
    return f'<svg class="timeline" viewBox="0 0 {_WIDTH} 20" preserveAspectRatio="none">{bars}</svg>'


def _x_of(time: float, start: float, end: float, left: float) -> float:
    return left + (_WIDTH - left - 4) * min(max((time - start) / (end - start or 1.0), 0.0), 1.0)


def _time_axis(start: float, end: float, left: float, y: float) -> str:
    anchors = zip(np.linspace(start, end, 5).tolist(), ("start", "middle", "middle", "middle", "end"), strict=True)
    return "".join(
        f'<text x="{_x_of(t, start, end, left):.1f}" y="{y}" text-anchor="{a}">{format_iso(t)[11:19]}</text>'
        for t, a in anchors
    )
