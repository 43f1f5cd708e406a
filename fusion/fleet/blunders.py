"""A wild compass or clock, found by laying the pattern of a vehicle's objects over the others'."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusion.fleet.groups import Groups
from fusion.fleet.places import Place
from fusion.fleet.vehicles import HISTORY_S, Member, Vehicle

_LEAST_OBJECTS = 4  # two fit any pattern, and three often do
_MOST_OBJECTS, _SEEDS, _SCENE_M = 40, 4, 150.0  # they bound the cost
_SOONEST_S, _LATEST_S = 0.3, 5.0  # between two searches; while they find nothing, the others mostly look elsewhere
_MOST_TURN_RAD = math.radians(45)
_FIT, _BETTER = 0.55, 0.25  # shares of the objects: that must fit, and by which a blunder must beat sound equipment
_SHAPE_M, _SHAPE_SIGMAS = 0.5, 0.4  # what the best turn and scale leave of a sound vehicle's errors
_LEAST_LAG_S = 1.0  # less moves a walker no further than those errors do

Points = NDArray[np.complex128]


class _Fit(NamedTuple):
    share: float
    turn_rad: float


def examine(vehicle: Vehicle, own: Sequence[Member], groups: Groups) -> bool:
    """Set the vehicle's turn or lag anew if that explains what it sees, and say so.

    A turn is about one vehicle, so it names the culprit. Of two clocks either may be wrong, so that takes a third.
    """
    if not vehicle.ecef or len(own) < _LEAST_OBJECTS or abs(vehicle.time - vehicle.examined) < vehicle.patience_s:
        return False
    vehicle.examined, vehicle.patience_s = vehicle.time, min(max(1.5 * vehicle.patience_s, _SOONEST_S), _LATEST_S)
    own, middle = own[:_MOST_OBJECTS], np.median([member.past[-1].place.ecef for member in own], axis=0).tolist()
    witnesses = [each for group in groups.cells.near(middle, _SCENE_M) if (each := group.trusted(vehicle))]
    others = [min(each, key=lambda member: member.past[-1].place.variance_m2) for each in witnesses]
    if len(others) < _LEAST_OBJECTS:
        return False
    others.sort(key=lambda member: math.dist(member.past[-1].place.ecef, middle))
    patterns = _Patterns(own[0].past[-1].place._replace(ecef=vehicle.ecef), own, others[: 2 * _MOST_OBJECTS])
    needed, turned = max(patterns.fit(0.0).share + _BETTER, _FIT), patterns.fit(0.0, any_turn=True)
    if turned.share > needed:
        wild = abs(turned.turn_rad) * math.dist(vehicle.ecef, middle) > 3 * patterns.sigma_m
        vehicle.start_again(turned.turn_rad * wild, vehicle.lag_s)
        return True
    if needed >= 1 or len({member.vehicle for each in witnesses for member in each if member.vehicle.fits}) < 2:
        return False
    coarse_s = max(np.arange(2 - HISTORY_S, HISTORY_S - 1).tolist(), key=lambda lag_s: patterns.fit(lag_s).share)
    share, lag_s = max((patterns.fit(lag_s).share, lag_s) for lag_s in (coarse_s + np.linspace(-0.6, 0.6, 7)).tolist())
    if share > needed:
        lag_s += vehicle.lag_s
        vehicle.start_again(vehicle.turn_rad, round(lag_s, 1) if abs(lag_s) >= _LEAST_LAG_S else 0.0)
    return share > needed


class _Patterns:
    """Points are metres north and east of the vehicle, as complex numbers, so a factor turns and scales them."""

    def __init__(self, eye: Place, own: Sequence[Member], others: Sequence[Member]) -> None:
        self._eye, self._own, self._others, self._turn_rad = eye, own, others, own[0].vehicle.turn_rad
        self.sigma_m = math.sqrt(float(np.median([member.past[-1].place.variance_m2 for member in own])))
        self._ends = max(member.time for member in own), float(np.median([member.time for member in others]))

    def fit(self, lag_s: float, any_turn: bool = False) -> _Fit:
        """With this much more lag. Each pairing of one of ours with one of theirs is a factor, and the best brings
        most of ours near one of theirs. Its turn is any, or the present one within the vehicle's own error.
        """
        time = min(self._ends[0] - lag_s, self._ends[1])
        found = [each for member in self._own if (each := member.at(time + lag_s))]
        theirs = self._points([place for member in self._others if (place := member.place_at(time))])
        if min(len(found), len(theirs)) < _LEAST_OBJECTS:
            return _Fit(0.0, 0.0)
        ours = self._points([seen.place for seen, _ in found]) + [seen.apparent + travel for seen, travel in found]
        ours *= np.exp(-1j * self._turn_rad)
        seeds = ours[:: len(ours) // _SEEDS, None]
        factors, leeway = theirs / seeds, 3 * self.sigma_m / np.abs(seeds) + 0.01
        turns = np.angle(factors)
        allowed = np.abs(turns) < _MOST_TURN_RAD if any_turn else np.abs(turns - self._turn_rad) < leeway
        if not len(factors := factors[allowed & (np.abs(np.log(np.abs(factors))) < leeway)]):
            return _Fit(0.0, 0.0)
        misses_m = np.abs((factors[:, None] * ours)[:, :, None] - theirs)
        spread_m = math.hypot(_SHAPE_M, _SHAPE_SIGMAS * self.sigma_m)
        # Counted from both sides, so that a huddle of one's objects round one of the other's is one match.
        counts = (np.exp(-0.5 * (misses_m.min(axis=side) / spread_m) ** 2).sum(axis=1) for side in (1, 2))
        shares = np.minimum(*counts) / min(len(self._own), len(self._others))
        return _Fit(float(shares.max()), float(np.angle(factors[shares.argmax()])))

    def _points(self, places: Sequence[Place]) -> Points:
        return np.array([complex(*self._eye.offset_to(place)[:2]) + 1e-6 for place in places], np.complex128)
