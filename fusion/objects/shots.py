"""Which of a camera's laser shots point something out.

A rangefinder that runs all the time sweeps over ground that nobody chose. So a spot counts only if a whole burst
of shots lies on it, as a single shot does, or if the beam is held on it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from fusion.geodesy.algebra import Vec
from fusion.geodesy.evaluate import RAD
from fusion.geolocation.ray import Point

BURST_GAP_S = 1.5  # rangefinders that run by themselves shoot at least once a second
_HELD_S = 2.0
_AGAIN_S = 5.0  # how often a spot that is still held gives another sighting
_SHAKE_RAD, _SPOT_M = 0.2 * RAD, 1.0  # of a hand or a gimbal that holds a spot; the size of a small object
_AIMED_S = 0.5


class Spot(NamedTuple):
    """A shot that is a sighting, with the time of the first and the number that it stands for."""

    point: Point
    since: float
    shots: int


@dataclass(slots=True)
class Dwell:
    """Shots in a row on one spot. `count` are those that have not been handed on."""

    began: float
    spot: Vec
    lens: Vec
    tolerance_m: float
    opens_burst: bool
    last: Point
    count: int = 1
    given: float = -math.inf

    def holds(self) -> bool:
        """A beam that is fixed to a slow vehicle creeps along with it."""
        travel_m = math.dist(self.lens, self.last.ray.pose.lens)
        return travel_m < _SPOT_M or math.dist(self.spot, self.last.ecef) < 0.5 * travel_m


class Shots:
    def __init__(self) -> None:
        self.aimed_at = -math.inf
        """When a track was last on the camera's axis. Shots are then its range."""
        self.dwell: Dwell | None = None

    def add(self, point: Point) -> list[Spot]:
        time = point.ray.pose.time
        ended, dwell = self.until(time), self.dwell
        if dwell and math.dist(point.ecef, dwell.spot) <= dwell.tolerance_m:
            dwell.last, dwell.count = point, dwell.count + 1
            due = time - dwell.began >= _HELD_S and time - dwell.given >= _AGAIN_S
            return self._give(dwell) if due and dwell.holds() else []
        white = point.covariances()[0]
        noise_m = math.sqrt(2 * (white[0][0] + white[1][1] + white[2][2]))
        tolerance_m = 3 * noise_m + _SPOT_M + _SHAKE_RAD * point.range_m
        self.dwell = Dwell(time, point.ecef, point.ray.pose.lens, tolerance_m, dwell is None, point)
        return ended + (self._give(dwell) if dwell and dwell.given > -math.inf else [])

    def until(self, time: float) -> list[Spot]:
        if (dwell := self.dwell) is None or abs(time - dwell.last.ray.pose.time) < BURST_GAP_S:
            return []
        self.dwell = None
        return self._give(dwell) if dwell.given > -math.inf or (dwell.opens_burst and dwell.holds()) else []

    def _give(self, dwell: Dwell) -> list[Spot]:
        count, dwell.count, dwell.given = dwell.count, 0, dwell.last.ray.pose.time
        return [Spot(dwell.last, dwell.began, count)] if count and self.aimed_at < dwell.began - _AIMED_S else []
