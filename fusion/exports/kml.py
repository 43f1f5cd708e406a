"""KML. Heights are above sea level."""

import math
from collections.abc import Iterable, Sequence
from typing import BinaryIO

import numpy as np

from drivers.times import format_iso
from fusion.exports.cells import XML_DECLARATION, callsign_of, facts_of, name_of, xml_text
from fusion.exports.search import Area, Ring, area_words
from fusion.exports.spool import Spool
from fusion.exports.summary import Summary
from fusion.exports.trails import Trail, Trails, Vertex
from fusion.geodesy import ned_to_geodetic
from fusion.results import Find, Fix, Result, Track

_HEAD = (
    '<kml xmlns="http://www.opengis.net/kml/2.2"><Document><name>EOIR Fusion</name>\n'
    '<Style id="find"><IconStyle><color>ff0f48d9</color></IconStyle></Style>\n'
    '<Style id="error"><LineStyle><color>ff0f48d9</color></LineStyle>'
    "<PolyStyle><color>330f48d9</color></PolyStyle></Style>\n"
    '<Style id="searched"><PolyStyle><color>333c8123</color><outline>0</outline></PolyStyle></Style>\n'
    '<Style id="fix"><IconStyle><scale>0.4</scale></IconStyle><LabelStyle><scale>0</scale></LabelStyle></Style>\n'
    '<Style id="track"><LineStyle><color>ff1f8cff</color><width>3</width></LineStyle></Style>\n'
    '<Style id="vehicle"><LineStyle><color>ffe08a2b</color><width>2</width></LineStyle></Style>\n'
)
_HIDDEN = "<visibility>0</visibility>"
_ROUND = np.linspace(math.tau, 0, 25)


class Kml:
    """Viewers show descriptions as HTML, so users' text is escaped twice there. Fixes are hidden at first."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._trails, self._fixes, self._lines = file, Trails(), Spool(), Spool()

    def write(self, results: Sequence[Result]) -> None:
        self._fixes.write("".join(_point(result) for result in results if isinstance(result, Fix)).encode())
        self._lines.write("".join(map(_trail, self._trails.add(results))).encode())

    def finish(self, summary: Summary) -> None:
        self._lines.write("".join(map(_trail, self._trails.finish())).encode())
        finds = summary.search.finds()
        folders = {
            "Finds": map(_point, finds),
            "Errors": map(_circle, finds),
            "Photographed" if summary.review else "Searched": (_area(each, summary) for each in summary.search.areas()),
        }
        text = "".join(f"<Folder><name>{name}</name>\n{''.join(items)}</Folder>" for name, items in folders.items())
        self._file.write(f"{XML_DECLARATION}{_HEAD}{text}<Folder><name>Fixes</name>{_HIDDEN}\n".encode())
        self._fixes.pour(self._file)
        self._file.write(b"</Folder><Folder><name>Tracks</name>\n")
        self._lines.pour(self._file)
        self._file.write(b"</Folder></Document></kml>\n")


def _point(at: Find | Fix | Track) -> str:
    data = "".join(f'<Data name="{k}"><value>{getattr(at, k)}</value></Data>' for k in ("hae_m", "ce90_m", "le90_m"))
    more = f"{_HIDDEN}<TimeStamp><when>{format_iso(at.time)}</when></TimeStamp>" if isinstance(at, Fix) else ""
    if isinstance(at, Find):
        more = f"<description>{xml_text(xml_text(facts_of(at)))}</description>"
    return (
        f"<Placemark><name>{xml_text(name_of(at))}</name>{more}<styleUrl>#{type(at).__name__.lower()}</styleUrl>"
        f"<ExtendedData>{data}</ExtendedData><Point>{_coordinates([at], isinstance(at, Find))}</Point></Placemark>\n"
    )


def _circle(find: Find) -> str:
    north, east = find.ce90_m * np.cos(_ROUND), find.ce90_m * np.sin(_ROUND)
    lat_deg, lon_deg, _ = ned_to_geodetic(north, east, 0.0, find.lat_deg, find.lon_deg, find.hae_m)
    ring = list(zip(lon_deg.tolist(), lat_deg.tolist(), strict=True))
    return _polygons(f"CE90 of {callsign_of(find)}", "error", [[ring]])


def _area(area: Area, summary: Summary) -> str:
    size = f"{area_words(area.area_m2)} at {area.resolution_m:g} m a pixel or finer"
    return _polygons(summary.ground_name(size) if summary.review else size, "searched", area.polygons)


def _polygons(name: str, style: str, polygons: Iterable[list[Ring]]) -> str:
    def boundary(ring: Ring, side: str) -> str:
        points = " ".join(f"{lon:.7f},{lat:.7f}" for lon, lat in ring)
        return f"<{side}BoundaryIs><LinearRing><coordinates>{points}</coordinates></LinearRing></{side}BoundaryIs>"

    shapes = "".join(
        f"<Polygon>{boundary(outer, 'outer')}{''.join(boundary(hole, 'inner') for hole in holes)}</Polygon>"
        for outer, *holes in polygons
    )
    return _placemark(name, style, shapes)


def _trail(trail: Trail) -> str:
    lines = "".join(f"<LineString>{_coordinates(piece)}</LineString>" for piece in trail.pieces())
    text = _placemark(trail.name, trail.kind, lines) if lines else ""
    return text + (_point(trail.last) if trail.final and isinstance(trail.last, Track) else "")


def _placemark(name: str, style: str, shapes: str) -> str:
    head = f"<name>{xml_text(name)}</name><styleUrl>#{style}</styleUrl>"
    return f"<Placemark>{head}<MultiGeometry>{shapes}</MultiGeometry></Placemark>\n"


def _coordinates(points: Sequence[Vertex | Find | Fix | Track], clamped: bool = False) -> str:
    """A find is clamped, or the viewer's own terrain could bury it."""
    mode = "clampToGround" if clamped or any(point.msl_m is None for point in points) else "absolute"
    tuples = " ".join(f"{point.lon_deg:.9f},{point.lat_deg:.9f},{point.msl_m or 0:.3f}" for point in points)
    return f"<altitudeMode>{mode}</altitudeMode><coordinates>{tuples}</coordinates>"
