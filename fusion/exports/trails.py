"""Gathers the vehicle's and the tracks' positions into lines, in bounded memory."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from fusion.exports.cells import name_of
from fusion.results import Platform, Result, Track

MAX_POINTS = 2000
"""A longer line is written in pieces."""
_BREAK_S = 30.0


class Vertex(NamedTuple):
    time: float
    lat_deg: float
    lon_deg: float
    hae_m: float | None
    msl_m: float | None


@dataclass(slots=True)
class Trail:
    """`last` is the latest message on it. For a track that is where it was last *seen*: coasting is left out."""

    last: Platform | Track
    points: list[Vertex] = field(default_factory=list)
    final: bool = False

    @property
    def name(self) -> str:
        return name_of(self.last) if isinstance(self.last, Track) else self.last.platform

    @property
    def kind(self) -> str:
        return "track" if isinstance(self.last, Track) else "vehicle"

    def pieces(self) -> list[list[Vertex]]:
        """Cut at the date line. Fewer than two points make no line."""
        pieces = [self.points[:1]]
        for a, b in itertools.pairwise(self.points):
            if abs(b.lon_deg - a.lon_deg) > 180:
                edge = 180.0 if a.lon_deg > 0 else -180.0
                share = (edge - a.lon_deg) / (b.lon_deg + 2 * edge - a.lon_deg or 1.0)
                time, lat_deg, _, hae_m, msl_m = (
                    x if x is None or y is None else x + share * (y - x) for x, y in zip(a, b, strict=True)
                )
                pieces[-1].append(
                    crossing := a._replace(
                        time=time or 0.0, lat_deg=lat_deg or 0.0, lon_deg=edge, hae_m=hae_m, msl_m=msl_m
                    )
                )
                pieces.append([crossing._replace(lon_deg=-edge)])
            pieces[-1].append(b)
        return [piece for piece in pieces if len(piece) > 1]


class Trails:
    def __init__(self) -> None:
        self._open: dict[tuple[str, str], Trail] = {}

    def add(self, results: Sequence[Result]) -> Iterator[Trail]:
        """Gives each trail when it is finished or full."""
        for result in results:
            if isinstance(result, Platform) or (isinstance(result, Track) and result.state != "coasting"):
                yield from self._extend(result)

    def finish(self) -> Iterator[Trail]:
        for trail in self._open.values():
            trail.final = True
            yield trail

    def _extend(self, result: Platform | Track) -> Iterator[Trail]:
        key = result.platform, getattr(result, "track_id", "")
        trail = self._open.get(key)
        if isinstance(result, Track) and result.state == "ended":
            if trail:
                trail.final = True
                yield self._open.pop(key)
            return
        broken = trail is not None and abs(result.time - trail.last.time) > _BREAK_S
        if trail and (broken or len(trail.points) >= MAX_POINTS):
            yield trail
            trail = self._open[key] = Trail(result, [] if broken else trail.points[-1:])
        trail = trail or self._open.setdefault(key, Trail(result))
        trail.last = result
        trail.points.append(Vertex(result.time, result.lat_deg, result.lon_deg, result.hae_m, result.msl_m))
