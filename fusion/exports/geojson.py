"""GeoJSON (RFC 7946): heights are above the ellipsoid, and lines are cut at the date line."""

from collections.abc import Sequence
from typing import BinaryIO

import msgspec

from drivers.times import format_iso
from fusion.exports.summary import Summary
from fusion.exports.trails import Trail, Trails
from fusion.results import Fix, Result, Track

_PROPERTIES = ("platform", "track_id", "camera", "label", "method", "msl_m", "ce90_m", "le90_m")


class GeoJson:
    """Features have a `kind`: a point for each fix and each track's last position, and lines for trails."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._trails, self._separator = file, Trails(), b"\n"
        file.write(b'{"type":"FeatureCollection","features":[')

    def write(self, results: Sequence[Result]) -> None:
        for result in results:
            if isinstance(result, Fix):
                self._point("fix", result)
        for trail in self._trails.add(results):
            self._trail(trail)

    def finish(self, summary: Summary) -> None:
        for trail in self._trails.finish():
            self._trail(trail)
        self._file.write(b"\n]}\n")

    def _point(self, kind: str, at: Fix | Track) -> None:
        self._feature(kind, at, {"type": "Point", "coordinates": [at.lon_deg, at.lat_deg, at.hae_m]})

    def _trail(self, trail: Trail) -> None:
        size = 2 if any(point.hae_m is None for point in trail.points) else 3
        lines = [[(point.lon_deg, point.lat_deg, point.hae_m)[:size] for point in piece] for piece in trail.pieces()]
        if lines:
            geometry = (
                {"type": "MultiLineString", "coordinates": lines}
                if lines[1:]
                else {"type": "LineString", "coordinates": lines[0]}
            )
            self._feature("trail" if isinstance(trail.last, Track) else "vehicle", trail.last, geometry)
        if trail.final and isinstance(trail.last, Track):
            self._point("track", trail.last)

    def _feature(self, kind: str, source: Result, geometry: object) -> None:
        properties = {"kind": kind, "time": format_iso(source.time)} | {
            key: getattr(source, key) for key in _PROPERTIES if hasattr(source, key)
        }
        if (name := getattr(source, "id", None)) is not None:
            properties["detector_id"] = str(
                name
            )  # GDAL takes a property "id" for the feature's own, which must be unique
        self._file.write(
            self._separator + msgspec.json.encode({"type": "Feature", "properties": properties, "geometry": geometry})
        )
        self._separator = b",\n"
