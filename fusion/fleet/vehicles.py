"""What the fleet knows of each vehicle: its tracks of the last seconds, its view, and how far it is off."""

import bisect
import cmath
import math
import statistics
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from fusion.fleet.patterns import patterns
from fusion.fleet.places import Flat, Place
from fusion.geodesy.algebra import ZERO, Vec, apply, sub
from fusion.geodesy.evaluate import RAD, Array
from fusion.results import Footprint, Track

HISTORY_S, _MOST_KEPT = 12.0, 400
"""Of each track, so that a vehicle this late is still compared with what the others saw then."""
AHEAD_S = 1.0
"""A track is carried forward no further, and a vehicle that is further behind is late."""
_VIEW_S = 3.0  # footprints come once a second
_MEMORY_S = 1.5  # of a vehicle's agreement with the others: several frames, and little of a flight
_DOUBTED, _CLEARED = 0.35, 0.6  # far apart, so that the verdict does not flicker
_TURN_DOUBT, _LAG_DOUBT_S = 0.5, 1.0  # one sigma of a blunder that was found by its pattern; the first is a share
_SIDE_M = 0.3  # each camera sees another side of an object, so the nearest does not speak alone
_LEARNED = 0.5  # when its stated error drops to this share, a vehicle has corrected itself


class Seen(NamedTuple):
    """A track message. `flat` is its covariance as far as it is believed, and `effects` are its `patterns`."""

    place: Place
    track: Track
    flat: Flat
    effects: Array
    apparent: complex


@dataclass(slots=True, eq=False)
class Vehicle:
    """`time` is that of its last frame, by its own clock, and `lead_s` that clock less the arrival's.

    `turn_rad` and `lag_s` undo a wild compass and clock. `errors` are what the registration found besides, in sigmas.
    `agreement` is the share of its tracks that others confirm where they look, and `fits` is of its last frame.
    """

    name: str
    time: float = -math.inf
    heard: float = 0.0
    lead_s: float | None = None
    ecef: Vec | None = None
    members: dict[str, "Member"] = field(default_factory=dict)
    views: dict[str, Footprint] = field(default_factory=dict)
    ce90_m: float = 0.0
    turn_rad: float = 0.0
    lag_s: float = 0.0
    errors: Array | None = None
    agreement: float = 0.5
    doubted: bool = False
    fits: bool = False
    examined: float = -math.inf
    patience_s: float = 0.0

    def take(self, tracks: Sequence[Track]) -> list["Member"]:
        before_m, self.ce90_m = self.ce90_m, statistics.median(track.ce90_m for track in tracks)
        if self.ce90_m < _LEARNED * before_m:
            self.start_again(0.0, self.lag_s)
        known = self.members
        members = [known.get(track.track_id) or known.setdefault(track.track_id, Member(self)) for track in tracks]
        for member, seen in zip(members, self._seen(tracks), strict=True):
            member.add(seen)
        return members

    def start_again(self, turn_rad: float, lag_s: float) -> None:
        """What was learned under another turn or lag no longer holds."""
        for member in self.members.values() if turn_rad != self.turn_rad else ():
            member.past = deque([member.past[-1]], _MOST_KEPT)
        self.turn_rad, self.lag_s, self.errors = turn_rad, lag_s, None
        self.agreement, self.doubted, self.patience_s = 0.5, False, 0.0

    def sees(self, lat_deg: float, lon_deg: float, time: float) -> bool:
        current = (view for view in self.views.values() if abs(time + self.lag_s - view.time) < _VIEW_S)
        return any(_is_inside(view.outline, lat_deg, lon_deg) for view in current)

    def judge(self, share: float, elapsed_s: float) -> None:
        self.agreement += (share - self.agreement) * -math.expm1(-elapsed_s / _MEMORY_S)
        self.doubted = self.agreement < (_CLEARED if self.doubted else _DOUBTED)

    def faults(self) -> dict[str, str]:
        """By a topic that stays the same while the figure changes."""
        words = {
            "compass": self.turn_rad and f"its heading is off by {-self.turn_rad / RAD:+.0f}°; check its compass",
            "clock": self.lag_s and f"its time is off by {self.lag_s:+.1f} s; check its clock",
            "place": self.doubted and "the others see nothing where it does; check its position and heading",
        }
        return {f"{self.name} {topic}": f"{self.name}: {text}" for topic, text in words.items() if text}

    def _seen(self, tracks: Sequence[Track]) -> list[Seen]:
        places, sights, sigmas, flats, turn = [], [], [], [], cmath.exp(1j * self.turn_rad)
        for track in tracks:
            place = Place.of(track)
            north, east, down = apply(place.axes, sub(place.ecef, self.ecef)) if self.ecef else ZERO
            sight, (nn, ne, ee) = complex(north, east) * turn, place.flat
            c, s = math.cos(bearing := cmath.phase(sight)), math.sin(bearing)
            along, more = nn * c * c + 2 * ne * c * s + ee * s * s, (_TURN_DOUBT * self.turn_rad * abs(sight)) ** 2
            places.append(place.moved((sight.real - north, sight.imag - east, 0.0)) if self.turn_rad else place)
            sights.append((sight.real, sight.imag, down))
            sigmas.append((math.sqrt(abs(nn + ee - along)), math.sqrt(abs(along))))
            flats.append((nn + more * s * s + _SIDE_M**2, ne - more * c * s, ee + more * c * c + _SIDE_M**2))
        doubts = _TURN_DOUBT * self.turn_rad, _LAG_DOUBT_S * bool(self.lag_s)
        effects = patterns(sights, sigmas, [track.velocity_ned_mps for track in tracks], doubts)
        apparent = (complex(*track.apparent_m or ()) * turn for track in tracks)
        return list(map(Seen, places, tracks, flats, effects, apparent))


@dataclass(slots=True, eq=False)
class Member:
    """One vehicle's track. `doubts` count the frames in a row in which it fitted another object better."""

    vehicle: Vehicle
    past: deque[Seen] = field(default_factory=lambda: deque(maxlen=_MOST_KEPT))
    doubts: int = 0

    @property
    def track(self) -> Track:
        return self.past[-1].track

    @property
    def time(self) -> float:
        return self.past[-1].track.time - self.vehicle.lag_s

    @property
    def interval_s(self) -> float:
        return self.track.time - self.past[-2].track.time if len(self.past) > 1 else math.inf

    def add(self, seen: Seen) -> None:
        if self.past and seen.track.time == self.track.time:
            self.past.pop()
        self.past.append(seen)
        while seen.track.time - self.past[0].track.time > HISTORY_S:
            self.past.popleft()

    def at(self, time: float) -> tuple[Seen, complex] | None:
        """Its word nearest that time of the fleet's, and how far north and east it has travelled from there."""
        time += self.vehicle.lag_s
        seen = self.past[-1]
        if time < seen.track.time:
            seen = self.past[max(bisect.bisect_right(self.past, time, key=lambda each: each.track.time) - 1, 0)]
        north, east, _ = seen.track.velocity_ned_mps
        return (seen, complex(north, east) * ahead_s) if abs(ahead_s := time - seen.track.time) <= AHEAD_S else None

    def place_at(self, time: float, believed: bool = False) -> Place | None:
        """Less its vehicle's errors, if those are known."""
        if not (found := self.at(time)):
            return None
        seen, shift = found
        if self.vehicle.errors is not None:
            shift += seen.apparent - complex(*seen.effects.dot(self.vehicle.errors).tolist())
        place = seen.place.moved((shift.real, shift.imag, 0.0)) if shift else seen.place
        return place._replace(flat=seen.flat) if believed else place


def _is_inside(outline: list[tuple[float, float]], lat_deg: float, lon_deg: float) -> bool:
    points = [(lat - lat_deg, math.remainder(lon - lon_deg, 360)) for lat, lon in outline]
    edges = zip(points, points[-1:] + points, strict=False)
    return sum((a > 0) != (c > 0) and b + (d - b) * a / (a - c) > 0 for (a, b), (c, d) in edges) % 2 == 1
