"""Which photos, videos and logs are of one aircraft.

A serial number settles it. Without one, two series are of one aircraft unless it would have had to be in two places at
once, or their cameras are of different models and nothing ties them together.
"""

import bisect
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Protocol

from drivers.pictures.photo import Photo

_DRONE_MPS, _AEROPLANE_MPS = 40.0, 150.0  # a multirotor's 23 m/s with a gale behind it; a survey aeroplane
_CLOCK_S, _GPS_M = 1.0, 15.0  # most tags have whole seconds; and two readings of one receiver, five sigmas apart
_MOST_WILD = 6  # pairs; a long log may have three wild positions
_PAUSE_S = 600.0  # assumed: longer than any pause in the air, and than most changes of battery


class Placed(Protocol):
    @property
    def lat_deg(self) -> float: ...

    @property
    def lon_deg(self) -> float: ...


class Waypoint(NamedTuple):
    """`fastest_mps` is the most that whatever was there can fly."""

    time: float
    lat_deg: float
    lon_deg: float
    fastest_mps: float = _AEROPLANE_MPS


@dataclass(slots=True, eq=False)
class Series:
    """What is plainly of one aircraft: photos, or logs by their names. `path` is in order of time."""

    folder: Path
    path: list[Waypoint]
    photos: list[Photo] = field(default_factory=list)
    logs: list[str] = field(default_factory=list)
    model: str = ""
    serial: str = ""
    family: str = ""


@dataclass(slots=True, eq=False)
class Aircraft:
    series: list[Series] = field(default_factory=list)
    path: list[Waypoint] = field(default_factory=list)
    serial: str = ""
    models: set[str] = field(default_factory=set)
    homes: set[tuple[Path, str]] = field(default_factory=set)
    """Each series' folder and family of names."""

    @property
    def flights(self) -> int:
        return 1 + sum(b.time - a.time > _PAUSE_S for a, b in zip(self.path, self.path[1:], strict=False))

    def is_flying(self, time: float) -> bool:
        return any(abs(each.time - time) <= _PAUSE_S / 2 for each in self._around(time))

    def add(self, series: Series) -> None:
        self.series.append(series)
        self.serial, self.models = self.serial or series.serial, self.models | {series.model} - {""}
        self.homes.add((series.folder, series.family))
        for waypoint in series.path:
            bisect.insort(self.path, waypoint)

    def likeness(self, series: Series) -> tuple[bool, bool, int] | None:
        """None if the series cannot be its own. Otherwise, more is likelier."""
        if self.serial and series.serial and self.serial != series.serial:
            return None
        pairs = [(own, other) for other in series.path for own in self._around(other.time)]
        forgiven = min(len(self.path) // 25, len(series.path) // 25, _MOST_WILD)
        if sum(not _can_reach(*pair) for pair in pairs) > forgiven:
            return None
        same = bool(series.serial) and series.serial == self.serial
        together = any(abs(a.time - b.time) <= _CLOCK_S and apart_m(a, b) < _GPS_M for a, b in pairs)
        other_model = series.model and self.models and series.model not in self.models
        if other_model and not (same or together or (series.folder, series.family) in self.homes):
            return None
        last = self.series[-1].folder
        return same, together, len({series.folder, *series.folder.parents} & {last, *last.parents})

    def _around(self, time: float) -> list[Waypoint]:
        after = bisect.bisect_left(self.path, (time,))
        return self.path[max(after - 1, 0) : after + 1]


def apart_m(a: Placed, b: Placed) -> float:
    """On a sphere, which is within 1 %."""
    east_deg = math.remainder(a.lon_deg - b.lon_deg, 360) * math.cos(math.radians(a.lat_deg))
    return 111_200 * math.hypot(a.lat_deg - b.lat_deg, east_deg)


def waypoint_of(time: float, position: Placed, above_takeoff_m: float | None) -> Waypoint:
    """Only a drone reports its height above the take-off."""
    return Waypoint(time, position.lat_deg, position.lon_deg, _AEROPLANE_MPS if above_takeoff_m is None else _DRONE_MPS)


def series_of(photos: Iterable[Photo]) -> Iterator[Series]:
    """By folder, kind of name and camera; and split where no aircraft could have got from one photo to the next."""
    groups = defaultdict[tuple[Path, str, str, str], list[Photo]](list)
    for photo in photos:
        groups[photo.path.parent, re.sub(r"\d+|_[A-Z]$", "", photo.path.stem), photo.model, photo.serial].append(photo)
    for (folder, family, model, serial), own in groups.items():
        chains: list[Series] = []
        for photo in sorted(own, key=lambda photo: photo.time or 0.0):
            here = waypoint_of(photo.time or 0.0, photo.position, photo.position.above_takeoff_m)
            near = [chain for chain in chains if not photo.stamp or not chain.path or _can_reach(chain.path[-1], here)]
            if not (chain := min(near, key=lambda each: apart_m((each.path or [here])[-1], here), default=None)):
                chains.append(chain := Series(folder, [], model=model, serial=serial, family=family))
            chain.photos.append(photo)
            chain.path += [here] * bool(photo.stamp)
        yield from chains


def aircraft_of(everything: Sequence[Series]) -> list[Aircraft]:
    """In the order in which they first flew."""
    fleet: list[Aircraft] = []
    for series in sorted(everything, key=lambda each: each.path[0].time if each.path else math.inf):
        offers = {each: likeness for each in fleet if (likeness := each.likeness(series))}
        if not (aircraft := max(offers, key=offers.__getitem__, default=None)):
            fleet.append(aircraft := Aircraft())
        aircraft.add(series)
    return fleet


def _can_reach(a: Waypoint, b: Waypoint) -> bool:
    return apart_m(a, b) <= min(a.fastest_mps, b.fastest_mps) * (abs(a.time - b.time) + _CLOCK_S) + _GPS_M
