"""The report's pictures, as inline SVG."""

import math
from collections.abc import Sequence

import numpy as np

from drivers.times import format_iso
from fusion.exports.cells import name_of, xml_text
from fusion.exports.search import Area
from fusion.exports.summary import SourceSummary
from fusion.exports.trails import Vertex
from fusion.geodesy import geodetic_to_ned
from fusion.results import Find, Track

COLOURS = ("#d9480f", "#2b8a3e", "#9c36b5", "#c2255c", "#0b7285", "#b08900", "#5f3dc4", "#495057")
_WIDTH = 900
_MAX_LABELS = 100

Plottable = Vertex | Find | Track


def _round_step(rough: float) -> float:
    power = 10.0 ** math.floor(math.log10(rough))
    return max(step * power for step in (1, 2, 5) if step * power <= rough * 1.0001)


class _Plan:
    """North up, in the plane that touches the Earth at the first point, so the date line and the poles are ordinary."""

    def __init__(self, everything: Sequence[Plottable], height: int) -> None:
        self._origin, self._height = everything[0], height
        extent = self._metres(everything)
        low, high = extent.min(axis=0), extent.max(axis=0)
        self._middle = (low + high) / 2
        self._per_m = float((np.array([_WIDTH - 160, height - 80]) / np.maximum(high - low, 20)).min())

    def pixels(self, points: Sequence[Plottable]) -> list[list[float]]:
        centre = _WIDTH / 2, self._height / 2
        placed: list[list[float]] = ((self._metres(points) - self._middle) * self._per_m + centre).tolist()
        return placed

    def line(self, points: Sequence[Plottable]) -> str:
        return " ".join(f"{x:.1f},{y:.1f}" for x, y in self.pixels(points))

    def spots(self, things: Sequence[Find | Track], colours: Sequence[str]) -> str:
        """Each in its CE90 circle. A label goes where it covers no dot and no other label, or is left out."""
        places, parts = self.pixels(things), []
        taken = [(x - 5, y - 5, x + 5, y + 5) for x, y in places]
        for index, (thing, (x, y)) in enumerate(zip(things, places, strict=True)):
            centre, colour, text = f'cx="{x:.1f}" cy="{y:.1f}"', colours[index % len(colours)], name_of(thing)[:30]
            parts.append(
                f'<g stroke="{colour}" fill="{colour}"><circle class="error" {centre} '
                f'r="{thing.ce90_m * self._per_m:.1f}"/><circle {centre} r="3"/></g>'
            )
            width = 7.5 * len(text)
            corners = [(x + 7, y - 20), (x + 7, y + 5), (x - 7 - width, y - 20), (x - 7 - width, y + 5)]
            for left, top in corners if index < _MAX_LABELS else ():
                if not any(a < left + width and left < c and b < top + 15 and top < d for a, b, c, d in taken):
                    taken.append((left, top, left + width, top + 15))
                    parts.append(f'<text class="halo" x="{left:.1f}" y="{top + 12:.1f}">{xml_text(text)}</text>')
                    break
        return "".join(parts)

    def picture(self, title: str, content: str) -> str:
        step_m, height = _round_step(140 / self._per_m), self._height
        step, scale = step_m * self._per_m, f"{step_m / 1000:g} km" if step_m >= 1000 else f"{step_m:g} m"
        grid = "".join(
            f"M{20 + k * step:.1f} 0V{height}M0 {height - 20 - k * step:.1f}H{_WIDTH}"
            for k in range(int(_WIDTH / step) + 1)
        )
        return (
            f'<svg class="map" viewBox="0 0 {_WIDTH} {height}" role="img" aria-label="{title}">'
            f'<path class="grid" d="{grid}"/>{content}<path class="bar" d="M20 {height - 20}h{step:.1f}"/>'
            f'<text class="halo" x="20" y="{height - 28}">{scale}</text>'
            f'<text class="halo" x="{_WIDTH - 16}" y="24" text-anchor="end">North is up</text></svg>'
        )

    def _metres(self, points: Sequence[Plottable]) -> np.ndarray:
        lat_deg, lon_deg = [p.lat_deg for p in points], [p.lon_deg for p in points]
        north, east, _ = geodetic_to_ned(lat_deg, lon_deg, 0.0, self._origin.lat_deg, self._origin.lon_deg, 0.0)
        return np.column_stack([east, -north])


def search_view(vehicle: Sequence[Vertex], finds: Sequence[Find], areas: Sequence[Area]) -> str:
    """The finer the ground was seen, the more layers lie on it."""
    layers = [
        [[Vertex(0.0, lat, lon, None, None) for lon, lat in ring] for polygon in area.polygons for ring in polygon]
        for area in areas
    ]
    everything: list[Plottable] = [
        *vehicle,
        *finds,
        *(point for rings in layers[:1] for ring in rings for point in ring),
    ]
    if not everything:
        return ""
    plan = _Plan(everything, 520)
    ground = "".join(f'<path class="searched" d="{"".join(f"M{plan.line(r)}z" for r in rings)}"/>' for rings in layers)
    path = f'<polyline class="vehicle" points="{plan.line(vehicle)}"/>'
    return plan.picture("The search", ground + path + plan.spots(finds, COLOURS[:1]))


def track_view(fixes: Sequence[Vertex], tracks: Sequence[tuple[Track, Sequence[Vertex]]]) -> str:
    if not (everything := [*fixes, *(point for _, points in tracks for point in points)]):
        return ""
    plan = _Plan(everything, 440)
    parts = ['<path class="dots" d="' + "".join(f"M{x:.1f} {y:.1f}h0" for x, y in plan.pixels(fixes)) + '"/>']
    for index, (_, points) in enumerate(tracks):
        parts.append(f'<polyline class="trail" stroke="{COLOURS[index % len(COLOURS)]}" points="{plan.line(points)}"/>')
    return plan.picture("The tracks", "".join(parts) + plan.spots([last for last, _ in tracks], COLOURS))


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
