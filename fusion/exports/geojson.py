"""GeoJSON (RFC 7946): heights are above the ellipsoid, and lines are cut at the date line."""

from collections.abc import Sequence
from typing import BinaryIO

import msgspec

from drivers.times import format_iso
from fusion.exports.cells import aliases_of, facts_of, name_of, verdicts_of
from fusion.exports.search import area_words
from fusion.exports.spool import Spool
from fusion.exports.summary import Summary
from fusion.exports.trails import Trail, Trails
from fusion.results import Candidate, Find, Fix, Platform, Result, Track

_PROPERTIES = (
    *("platform", "find_id", "number", "track_id", "camera", "label", "method", "msl_m", "ce90_m", "le90_m"),
    *("sightings", "moving", "note", "verdict", "callsign", "search_id", "file", "confidence", "assumed_ground"),
)


class GeoJson:
    """Features have a `kind`: finds, candidates, the searched ground, then fixes, tracks' last places and trails."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._trails, self._later = file, Trails(), Spool()
        self._separator = b""

    def write(self, results: Sequence[Result]) -> None:
        self._put_off([_point("fix", result) for result in results if isinstance(result, Fix)])
        for trail in self._trails.add(results):
            self._put_off(_trail(trail))

    def finish(self, summary: Summary) -> None:
        for trail in self._trails.finish():
            self._put_off(_trail(trail))
        leading = [_point("find", find) for find in summary.search.finds(dismissed=True)]
        leading += [_point("candidate", candidate) for candidate in summary.search.candidates]
        leading += [
            _feature(
                {"kind": "searched", "resolution_m": resolution_m, "area_m2": round(area_m2)}
                | {"title": summary.ground_name(area_words(area_m2))},
                {"type": "MultiPolygon", "coordinates": polygons},
            )
            for resolution_m, area_m2, polygons in summary.search.areas()
        ]
        self._file.write(b'{"type":"FeatureCollection","features":[\n' + b",\n".join(leading))
        self._file.write(self._separator * bool(leading))
        self._later.pour(self._file)
        self._file.write(b"\n]}\n")

    def _put_off(self, features: list[bytes]) -> None:
        if features:
            self._later.write(self._separator + b",\n".join(features))
            self._separator = b",\n"


def _point(kind: str, at: Candidate | Find | Fix | Track) -> bytes:
    return _feature(_properties(kind, at), {"type": "Point", "coordinates": [at.lon_deg, at.lat_deg, at.hae_m]})


def _trail(trail: Trail) -> list[bytes]:
    last, size = trail.last, 2 if any(point.hae_m is None for point in trail.points) else 3
    lines = [[(point.lon_deg, point.lat_deg, point.hae_m)[:size] for point in piece] for piece in trail.pieces()]
    features = []
    if lines:
        shape, coordinates = ("MultiLineString", lines) if lines[1:] else ("LineString", lines[0])
        kind = "trail" if isinstance(last, Track) else "vehicle"
        features.append(_feature(_properties(kind, last), {"type": shape, "coordinates": coordinates}))
    return features + ([_point("track", last)] if trail.final and isinstance(last, Track) else [])


def _properties(kind: str, source: Candidate | Find | Fix | Track | Platform) -> dict[str, object]:
    properties: dict[str, object] = {"kind": kind, "time": format_iso(source.time)}
    if isinstance(source, Find):
        properties |= {"name": name_of(source), "first_time": format_iso(source.first_time)}
        properties |= {"aliases": " ".join(aliases_of(source)), "verdicts": ", ".join(verdicts_of(source))}
        properties |= {"title": name_of(source), "description": facts_of(source)}  # CalTopo shows these two
        properties |= {"file": source.picture.file, "frame": source.picture.frame} if source.picture else {}
    properties |= {key: getattr(source, key) for key in _PROPERTIES if hasattr(source, key)}
    if (name := getattr(source, "id", None)) is not None:
        properties["detector_id"] = str(name)  # GDAL takes a property "id" for the feature's own, which must be unique
    return properties


def _feature(properties: dict[str, object], geometry: object) -> bytes:
    return msgspec.json.encode({"type": "Feature", "properties": properties, "geometry": geometry})
