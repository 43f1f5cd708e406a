"""GPX, for a handheld receiver. Heights are above sea level."""

from collections.abc import Iterable, Sequence
from typing import BinaryIO

from drivers.times import format_iso
from fusion.exports.cells import XML_DECLARATION, facts_of, name_of, xml_text
from fusion.exports.search import Area, area_words
from fusion.exports.spool import Spool
from fusion.exports.summary import Summary
from fusion.exports.trails import Trail, Trails, Vertex
from fusion.results import Find, Result

_HEAD = '<gpx xmlns="http://www.topografix.com/GPX/1/1" version="1.1" creator="EOIR Fusion">\n'


class Gpx:
    """Finds are the waypoints. The edge of the searched ground, the vehicle and each object are tracks."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._trails, self._later = file, Trails(), Spool()

    def write(self, results: Sequence[Result]) -> None:
        self._later.write("".join(map(_trail, self._trails.add(results))).encode())

    def finish(self, summary: Summary) -> None:
        self._later.write("".join(map(_trail, self._trails.finish())).encode())
        leading = [*map(_waypoint, summary.search.finds()), *(_edge(a, summary) for a in summary.search.areas()[:1])]
        self._file.write("".join([XML_DECLARATION, _HEAD, *leading]).encode())
        self._later.pour(self._file)
        self._file.write(b"</gpx>\n")


def _waypoint(find: Find) -> str:
    return _point("wpt", find, f"<name>{xml_text(name_of(find))}</name><desc>{xml_text(facts_of(find))}</desc>")


def _edge(area: Area, summary: Summary) -> str:
    rings = (ring for polygon in area.polygons for ring in polygon)
    segments = ("".join(f"<trkpt {_place(lat, lon)}/>\n" for lon, lat in ring) for ring in rings)
    return _track(summary.ground_name(area_words(area.area_m2)), "searched", segments)


def _trail(trail: Trail) -> str:
    pieces = trail.pieces() or [trail.points]
    return _track(trail.name, trail.kind, ("".join(_point("trkpt", point) for point in piece) for piece in pieces))


def _track(name: str, kind: str, segments: Iterable[str]) -> str:
    body = "".join(f"<trkseg>\n{points}</trkseg>" for points in segments)
    return f"<trk><name>{xml_text(name)}</name><type>{kind}</type>{body}</trk>\n"


def _point(tag: str, at: Vertex | Find, more: str = "") -> str:
    height = geoid = ""
    if at.msl_m is not None and at.hae_m is not None:
        height, geoid = f"<ele>{at.msl_m:.3f}</ele>", f"<geoidheight>{at.hae_m - at.msl_m:.3f}</geoidheight>"
    return f"<{tag} {_place(at.lat_deg, at.lon_deg)}>{height}<time>{format_iso(at.time)}</time>{geoid}{more}</{tag}>\n"


def _place(lat_deg: float, lon_deg: float) -> str:
    return f'lat="{lat_deg:.9f}" lon="{min(lon_deg, 179.999999999):.9f}"'  # GPX has no +180
