"""KML and GPX. Both take heights above sea level."""

import shutil
import tempfile
from collections.abc import Iterable, Sequence
from typing import BinaryIO

from drivers.times import format_iso
from fusion.exports.cells import name_of, xml_text
from fusion.exports.summary import Summary
from fusion.exports.trails import Trail, Trails, Vertex
from fusion.results import Fix, Result, Track

_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n'


class _Markup:
    """Points go straight to the file. Trails must come after them, so they wait in a temporary one."""

    HEAD = MIDDLE = TAIL = ""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._trails = file, Trails()
        self._later = tempfile.SpooledTemporaryFile(1 << 20)  # noqa: SIM115 (closed by finish)
        file.write((_DECLARATION + self.HEAD).encode())

    def write(self, results: Sequence[Result]) -> None:
        self._file.write("".join(self.point(result) for result in results if isinstance(result, Fix)).encode())
        self._write_trails(self._trails.add(results))

    def finish(self, summary: Summary) -> None:
        self._write_trails(self._trails.finish())
        self._file.write(self.MIDDLE.encode())
        with self._later:
            self._later.seek(0)
            shutil.copyfileobj(self._later, self._file)
        self._file.write(self.TAIL.encode())

    def point(self, at: Fix | Track) -> str:
        raise NotImplementedError

    def trail(self, trail: Trail) -> str:
        raise NotImplementedError

    def _write_trails(self, trails: Iterable[Trail]) -> None:
        self._later.write("".join(map(self.trail, trails)).encode())


class Kml(_Markup):
    """Users' text stands only in names: viewers show descriptions and data fields as HTML."""

    HEAD = (
        '<kml xmlns="http://www.opengis.net/kml/2.2"><Document><name>EOIR Fusion</name>\n'
        '<Style id="fix"><IconStyle><scale>0.4</scale></IconStyle><LabelStyle><scale>0</scale></LabelStyle></Style>\n'
        '<Style id="track"><LineStyle><color>ff1f8cff</color><width>3</width></LineStyle></Style>\n'
        '<Style id="vehicle"><LineStyle><color>ffe08a2b</color><width>2</width></LineStyle></Style>\n'
        "<Folder><name>Fixes</name>\n"
    )
    MIDDLE = "</Folder><Folder><name>Tracks</name>\n"
    TAIL = "</Folder></Document></kml>\n"

    def point(self, at: Fix | Track) -> str:
        data = "".join(
            f'<Data name="{key}"><value>{getattr(at, key)}</value></Data>' for key in ("hae_m", "ce90_m", "le90_m")
        )
        when = f"<TimeStamp><when>{format_iso(at.time)}</when></TimeStamp>" if isinstance(at, Fix) else ""
        return (
            f"<Placemark><name>{xml_text(name_of(at))}</name>{when}<styleUrl>#{type(at).__name__.lower()}</styleUrl>"
            f"<ExtendedData>{data}</ExtendedData><Point>{_kml_coordinates([at])}</Point></Placemark>\n"
        )

    def trail(self, trail: Trail) -> str:
        last = trail.last
        lines = "".join(f"<LineString>{_kml_coordinates(piece)}</LineString>" for piece in trail.pieces())
        head = f"<name>{xml_text(trail.name)}</name><styleUrl>#{trail.kind}</styleUrl>"
        text = f"<Placemark>{head}<MultiGeometry>{lines}</MultiGeometry></Placemark>\n" if lines else ""
        return text + (self.point(last) if trail.final and isinstance(last, Track) else "")


def _kml_coordinates(points: Sequence[Vertex | Fix | Track]) -> str:
    mode = "clampToGround" if any(point.msl_m is None for point in points) else "absolute"
    tuples = " ".join(f"{point.lon_deg:.9f},{point.lat_deg:.9f},{point.msl_m or 0:.3f}" for point in points)
    return f"<altitudeMode>{mode}</altitudeMode><coordinates>{tuples}</coordinates>"


class Gpx(_Markup):
    """Fixes are waypoints; the vehicle and each object are tracks."""

    HEAD = '<gpx xmlns="http://www.topografix.com/GPX/1/1" version="1.1" creator="EOIR Fusion">\n'
    TAIL = "</gpx>\n"

    def point(self, at: Fix | Track) -> str:
        more = f"<name>{xml_text(name_of(at))}</name><desc>CE90 {at.ce90_m:.1f} m, LE90 {at.le90_m:.1f} m</desc>"
        return _gpx_point("wpt", at, more)

    def trail(self, trail: Trail) -> str:
        pieces = trail.pieces() or [trail.points]
        segments = "".join(
            f"<trkseg>\n{''.join(_gpx_point('trkpt', point) for point in piece)}</trkseg>" for piece in pieces
        )
        return f"<trk><name>{xml_text(trail.name)}</name><type>{trail.kind}</type>{segments}</trk>\n"


def _gpx_point(tag: str, at: Vertex | Fix | Track, more: str = "") -> str:
    height = geoid = ""
    if at.msl_m is not None and at.hae_m is not None:
        height, geoid = f"<ele>{at.msl_m:.3f}</ele>", f"<geoidheight>{at.hae_m - at.msl_m:.3f}</geoidheight>"
    place = f'lat="{at.lat_deg:.9f}" lon="{min(at.lon_deg, 179.999999999):.9f}"'  # GPX has no +180
    return f"<{tag} {place}>{height}<time>{format_iso(at.time)}</time>{geoid}{more}</{tag}>\n"
