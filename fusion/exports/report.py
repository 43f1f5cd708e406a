"""The report: one HTML file with no script, that needs nothing from outside."""

import base64
from collections.abc import Iterable, Sequence
from importlib import resources
from typing import BinaryIO, Generic, TypeVar

from drivers.messages import share_of
from drivers.times import format_iso
from fusion.exports import charts
from fusion.exports.cells import aliases_of, grounds_of, name_of, verdicts_of, xml_text
from fusion.exports.search import Area, area_words
from fusion.exports.summary import SourceSummary, Summary
from fusion.exports.trails import Vertex
from fusion.geodesy.mgrs import latlon_to_utm
from fusion.results import REASONS, Adjustment, Candidate, Find, Fix, Platform, Result, Track

MAX_TRACKS = 1000

T = TypeVar("T")


class Sample(Generic[T]):
    """An evenly thinned selection of everything added."""

    def __init__(self, most: int) -> None:
        self.items: list[T] = []
        self.count, self._most, self._stride = 0, most, 1

    def add(self, item: T) -> None:
        if self.count % self._stride == 0:
            self.items.append(item)
            if len(self.items) > self._most:
                self.items, self._stride = self.items[::2], 2 * self._stride
        self.count += 1


class Report:
    def __init__(self, file: BinaryIO) -> None:
        self._file, self._platform = file, ""
        self._vehicle, self._fixes = Sample[Vertex](3000), Sample[Vertex](3000)
        self._errors = {name: Sample[tuple[float, float]](1500) for name in ("fixes", "tracks")}
        self._tracks: dict[str, tuple[Track, Sample[Vertex]]] = {}
        self._start, self._end = float("inf"), 0.0

    def write(self, results: Sequence[Result]) -> None:
        for result in results:
            self._platform = result.platform
            if isinstance(result, Platform | Fix) or (isinstance(result, Track) and result.state == "confirmed"):
                self._start, self._end = min(self._start, result.time), max(self._end, result.time)
                self._add(result, Vertex(result.time, result.lat_deg, result.lon_deg, None, None))

    def _add(self, result: Platform | Fix | Track, vertex: Vertex) -> None:
        if isinstance(result, Platform):
            self._vehicle.add(vertex)
            return
        self._errors["fixes" if isinstance(result, Fix) else "tracks"].add((result.time, result.ce90_m))
        if isinstance(result, Fix):
            self._fixes.add(vertex)
        elif result.track_id in self._tracks or len(self._tracks) < MAX_TRACKS:
            trail = self._tracks[result.track_id][1] if result.track_id in self._tracks else Sample[Vertex](200)
            trail.add(vertex)
            self._tracks[result.track_id] = result, trail

    def finish(self, summary: Summary) -> None:
        seen = [time for find in summary.search.finds(dismissed=True) for time in (find.first_time, find.time)]
        start, end = (self._start, self._end) if self._end else (min(seen, default=0.0), max(seen, default=0.0))
        tracks = [
            (last, [*trail.items, Vertex(last.time, last.lat_deg, last.lon_deg, None, None)])
            for last, trail in self._tracks.values()
        ]
        finds, areas = summary.search.finds(dismissed=True), summary.search.areas()
        totals = {
            "finds": len(summary.search.finds()),
            "positions": summary.positions,
            "fixes": summary.fixes.total(),
            "tracks": summary.tracks,
            "rejected": summary.rejections.total(),
        }
        find_rows = (_find_row(find, summary.crop(find) if n < MAX_CROPS else None) for n, find in enumerate(finds))
        overview = charts.search_view(self._vehicle.items, summary.search.finds(), areas)
        detail = charts.track_view(self._fixes.items, tracks)
        errors = charts.error_chart({name: sample.items for name, sample in self._errors.items()}, start, end)
        style = resources.files(__package__).joinpath("report.css").read_text(encoding="utf-8")
        name = xml_text(self._platform or "no results")
        level = "<p>The ground is taken to be level with the take-off.</p>" * summary.search.assumed_ground
        review = f"<p>{xml_text(summary.looked_at)}.</p>" * bool(summary.review)
        vision = "".join(f"<p><b>Vision:</b> {xml_text(words)}.</p>" for words in summary.vision)
        page = f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>EOIR Fusion: {name}</title><link rel="icon" href="data:,"><style>{style}</style>
<h1>EOIR Fusion report: {name}</h1><p>{_utc(start)} to {_utc(end)} UTC</p>
<div class="totals">{"".join(f"<div><b>{count:,}</b>{what}</div>" for what, count in totals.items())}</div>
<h2>Finds</h2><p>Each is in its CE90 circle. Blue is the vehicle, and green the ground that the camera saw.</p>
{overview or "<p>No positions.</p>"}{_table(_FIND_COLUMNS, find_rows)}
{_candidates(summary)}<h2>{"Photographed" if review else "Searched"} ground</h2>{review}{level}
{_table(("At this or finer", "Area"), map(_area_row, areas[::-1]))}
<h2>Tracks</h2><p>Grey are the fixes. A track ends in its CE90 circle.</p>{detail}{self._track_table(summary.tracks)}
<h2>Error over time</h2><p>CE90 of the fixes (grey) and the tracks (orange).</p>{errors or "<p>No fixes.</p>"}
<h2>Sensor errors</h2>{vision}{_adjustment(summary.adjustment)}
<h2>Sensors</h2>{_table(_SENSOR_COLUMNS, (_sensor_row(source, start, end) for source in summary.sources))}
<h2>Rejections</h2>{_table(("Reason", "Count", "Meaning", "First case"), _rejection_rows(summary))}
</html>
"""
        self._file.write(page.encode())

    def _track_table(self, total: int) -> str:
        rows = (
            (
                f'<i style="background:{charts.COLOURS[index % len(charts.COLOURS)]}"></i>{xml_text(name_of(last))}',
                xml_text(last.track_id),
                f"{_utc(trail.items[0].time)[11:]} to {_utc(last.time)[11:]}",
                f"{last.lat_deg:.6f}, {last.lon_deg:.6f}",
                *(f"{value:.1f}" for value in (last.msl_m, last.hae_m, last.ce90_m, last.le90_m)),
            )
            for index, (last, trail) in enumerate(self._tracks.values())
        )
        table = _table(("Name", "Track", "Seen", "Last position", "MSL m", "HAE m", "CE90 m", "LE90 m"), rows)
        return table + (f"<p>These are the first {MAX_TRACKS} of {total}.</p>" if total > MAX_TRACKS else "")


MAX_CROPS = 300
_FIND_COLUMNS = ("Find", "Position", "CE90 m", "MSL m", "Seen", "Sightings", "Remarks")


def _find_row(find: Find, crop: bytes | None) -> Sequence[str]:
    return (
        f"<strong>{xml_text(name_of(find))}</strong>{_image(crop)}",
        _place(find),
        f"{find.ce90_m:.1f}",
        f"{find.msl_m:.1f}",
        f"{_utc(find.first_time)[11:]} to {_utc(find.time)[11:]}",
        f"{find.sightings:,}",
        xml_text(
            "; ".join(
                filter(
                    None,
                    (
                        "moving" * find.moving,
                        *(f"also {each}" for each in aliases_of(find)),
                        *verdicts_of(find),
                        *(each.removesuffix(".") for each in grounds_of(find)),
                        find.vision,
                        find.note,
                    ),
                )
            )
        ),
    )


def _candidates(summary: Summary) -> str:
    """The surest first."""
    if not (candidates := sorted(summary.search.candidates, key=lambda each: -share_of(each.confidence or 0.0))):
        return ""
    rows = (
        (
            xml_text(each.label or "object") + _image(summary.crop(each) if number < MAX_CROPS else None),
            xml_text(f"{each.file} at {each.pixel[0]:.0f}, {each.pixel[1]:.0f}"),
            "" if each.confidence is None else f"{share_of(each.confidence):.0%}",
            _place(each),
            f"{each.ce90_m:.1f}",
        )
        for number, each in enumerate(candidates)
    )
    words = "<h2>Candidates</h2><p>Too few photos show these to make them finds. Look at each.</p>"
    return words + _table(("Candidate", "Photo", "Confidence", "Position", "CE90 m"), rows)


def _image(jpeg: bytes | None) -> str:
    return f'<br><img alt="" src="data:image/jpeg;base64,{base64.b64encode(jpeg).decode()}">' if jpeg else ""


def _place(at: Find | Candidate) -> str:
    place = f"{at.lat_deg:.6f},{at.lon_deg:.6f}"
    link = f'<a href="geo:{place};u={at.ce90_m:.1f}">{place.replace(",", ", ")}</a>'
    return f"{link}<br>{latlon_to_utm(at.lat_deg, at.lon_deg)}"


def _area_row(area: Area) -> Sequence[str]:
    return f"{area.resolution_m:g} m a pixel", area_words(area.area_m2)


_SENSOR_COLUMNS = ("Source", "Rates", "Unusable", "Gaps", "Activity")


def _sensor_row(source: SourceSummary, start: float, end: float) -> Sequence[str]:
    rates = ", ".join(f"{kind} {count / (source.span_s or 1.0):.1f} Hz" for kind, count in source.kinds.most_common(5))
    longest_s = max((until - since for since, until in source.gaps), default=0.0)
    gaps = f"{len(source.gaps)}, longest {longest_s:.1f} s" if source.gaps else "none"
    return (
        xml_text(source.name),
        xml_text(rates),
        str(source.problems.total()),
        gaps,
        charts.timeline(source, start, end),
    )


def _adjustment(found: Adjustment | None) -> str:
    if not (found and (found.corrections or found.warnings)):
        return "<p>None is estimated: the config's figures are taken as the whole error.</p>"
    rows = (
        (xml_text(name), f"{each.value:+.3g}", f"{each.sigma:.2g}", f"{each.prior_sigma:.2g}")
        for name, each in found.corrections.items()
    )
    trust = "trusted" if not found.doubt else f"in {found.doubt:.0%} doubt"
    return (
        "".join(f"<p><b>Warning:</b> {xml_text(warning)}.</p>" for warning in found.warnings)
        + f"<p>As they stood at the end, with {found.anchors} standing objects in hand, {trust}. "
        + "Where the error is still its prior, the path showed nothing.</p>"
        + _table(("Constant", "Correction", "Error, one sigma", "Prior"), rows)
    )


def _rejection_rows(summary: Summary) -> Iterable[Sequence[str]]:
    return (
        (reason, f"{n:,}", xml_text(REASONS[reason]), xml_text(summary.examples[reason]))
        for reason, n in summary.rejections.most_common()
    )


def _table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """The cells are HTML already."""
    body = "".join(f"<tr><td>{'</td><td>'.join(row)}</td></tr>\n" for row in rows)
    head = f"<tr><th>{'</th><th>'.join(columns)}</th></tr>"
    return f'<div class="scroll"><table>{head}\n{body}</table></div>' if body else "<p>None.</p>"


def _utc(time: float) -> str:
    return format_iso(time)[:19].replace("T", " ")
