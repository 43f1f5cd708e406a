"""What the fleet knows of each vehicle: its tracks of the last seconds, its view, and how far it is off."""

import bisect
import math
import statistics
from collections import deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fusion.adjustment.registration import ERRORS, jacobians
from fusion.fleet.places import Place
from fusion.geodesy.algebra import Vec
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
_LEARNED = 0.5  # when its stated error drops to this share, a vehicle has corrected itself
_MISSED_FRAMES = 2.5  # a frame may come in pieces, and a message be lost; then its vehicle has stopped believing it
_RETURN_S = 60.0  # a vehicle ends a track that does not return, so this is only for when that message is lost
_NO_ERRORS = np.zeros(ERRORS)


class State:
    """Tracks as rows of `numbers`, with a view of each part. After `ecef` and its `axes`, all is in NED."""

    def __init__(self, rows: Array | Sequence[Array | Sequence[float]]) -> None:
        self.numbers = numbers = np.asarray(rows)
        self.ecef, self.velocity, self.apparent = numbers[:, :3], numbers[:, 3:6], numbers[:, 6:8]
        self.axes, self.covariance = numbers[:, 8:17].reshape(-1, 3, 3), numbers[:, 17:26].reshape(-1, 3, 3)
        self.jacobian, self.variance_m2 = numbers[:, 26:].reshape(-1, 2, ERRORS), (numbers[:, 17] + numbers[:, 21]) / 2


class Report(NamedTuple):
    vehicle: "Vehicle"
    track: Track
    numbers: Array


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
    members: dict[str, "LocalTrack"] = field(default_factory=dict)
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

    def take(self, tracks: Sequence[Track]) -> list["LocalTrack"]:
        before_m, self.ce90_m = self.ce90_m, statistics.median(track.ce90_m for track in tracks)
        if self.ce90_m < _LEARNED * before_m:
            self.start_again(0.0, self.lag_s)
        for track, numbers in zip(tracks, self._state(tracks).numbers, strict=True):
            if track.track_id not in self.members:
                self.members[track.track_id] = LocalTrack(self)
            self.members[track.track_id].add(Report(self, track, numbers))
        return [self.members[track.track_id] for track in tracks]

    def start_again(self, turn_rad: float, lag_s: float) -> None:
        """What was learned under another turn or lag no longer holds."""
        for local in self.members.values() if turn_rad != self.turn_rad else ():
            local.past = deque([local.past[-1]], _MOST_KEPT)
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

    def _state(self, tracks: Sequence[Track]) -> State:
        state = State([_row(track) for track in tracks])
        sights = np.matvec(state.axes, state.ecef - (self.ecef or state.ecef))
        if self.turn_rad:
            c, s = math.cos(self.turn_rad), math.sin(self.turn_rad)
            turn = np.array([[c, s, 0], [-s, c, 0], [0, 0, 1]])
            state.ecef += np.vecmat(sights @ turn - sights, state.axes)
            sights, state.apparent[:] = sights @ turn, state.apparent @ turn[:2, :2]
        doubts = _TURN_DOUBT * self.turn_rad, _LAG_DOUBT_S * bool(self.lag_s)
        state.jacobian[:] = jacobians(sights, state.covariance, state.velocity, *doubts)
        return state


@dataclass(slots=True, eq=False)
class LocalTrack:
    """One vehicle's track. `odds` are its recent mean log odds of being each system track that is near.

    They count while it is `steady`: one that jumps beyond its CE90 may have gone over to another object. It `strays` if
    its last report did not fit two or more others.
    """

    vehicle: Vehicle
    past: deque[Report] = field(default_factory=lambda: deque(maxlen=_MOST_KEPT))
    odds: dict[Hashable, float] = field(default_factory=dict)
    interval_s: float = math.inf
    steady: bool = False
    strays: bool = False

    @property
    def track(self) -> Track:
        return self.past[-1].track

    @property
    def time(self) -> float:
        return self.past[-1].track.time - self.vehicle.lag_s

    @property
    def present(self) -> bool:
        """Whether its vehicle still believes and reports it."""
        track = self.past[-1].track
        return track.stale_time > track.time >= self.vehicle.time - _MISSED_FRAMES * self.interval_s

    @property
    def expiry(self) -> float:
        """When to forget it if no more is heard, by its vehicle's clock."""
        return self.track.stale_time + (AHEAD_S if self.track.believed else _RETURN_S)

    def add(self, report: Report) -> None:
        if self.past and report.track.time == self.track.time:
            self.past.pop()
        elif self.past:
            _, track, numbers = self.past[-1]
            self.interval_s = report.track.time - track.time
            reach_m = math.hypot(*track.velocity_ned_mps) * self.interval_s + track.ce90_m
            self.steady = math.dist(numbers[:3].tolist(), report.numbers[:3].tolist()) < reach_m
        self.past.append(report)
        while report.track.time - self.past[0].track.time > HISTORY_S:
            self.past.popleft()

    def at(self, time: float) -> Report | None:
        """Its word at that time of the fleet's, unless that is too old or says that it is not there."""
        time += self.vehicle.lag_s
        report = self.past[-1]
        if time < report.track.time:
            report = self.past[max(bisect.bisect_right(self.past, time, key=lambda each: each.track.time) - 1, 0)]
        return report if abs(time - report.track.time) <= AHEAD_S and report.track.believed else None


def predict(reports: Sequence[Report], time: float | Array, registered: bool = True) -> State:
    """Carried to that time of the fleet's, and less their vehicles' errors where those are known.

    If not `registered`, they are where the sensors show them, with all errors left in.
    """
    state = State([report.numbers for report in reports])
    ahead_s = time - np.array([report.track.time - report.vehicle.lag_s for report in reports])
    shift = state.apparent
    if registered:
        errors = [report.vehicle.errors for report in reports]
        shift = shift * np.array([each is not None for each in errors])[:, None]
        shift -= np.matvec(state.jacobian, [_NO_ERRORS if each is None else each for each in errors])
    state.ecef += np.vecmat(shift + state.velocity[:, :2] * ahead_s[:, None], state.axes[:, :2])
    return state


def _row(track: Track) -> tuple[float, ...]:
    ecef, (north, east, down), (nn, ne, ee), dd = Place.of(track)
    covariance, apparent = (nn, ne, 0.0, ne, ee, 0.0, 0.0, 0.0, dd), track.apparent_m or (0.0, 0.0)
    return *ecef, *track.velocity_ned_mps, *apparent, *north, *east, *down, *covariance, *(0.0,) * 2 * ERRORS


def _is_inside(outline: list[tuple[float, float]], lat_deg: float, lon_deg: float) -> bool:
    points = [(lat - lat_deg, math.remainder(lon - lon_deg, 360)) for lat, lon in outline]
    edges = zip(points, points[-1:] + points, strict=False)
    return sum((a > 0) != (c > 0) and b + (d - b) * a / (a - c) > 0 for (a, b), (c, d) in edges) % 2 == 1
