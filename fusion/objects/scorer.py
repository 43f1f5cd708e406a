"""The odds that two objects are one: the measure that the associator is given for finds."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from fusion.geodesy.algebra import norm
from fusion.geodesy.ellipsoid import ned_axes, to_geodetic
from fusion.geodesy.evaluate import Array
from fusion.geolocation.corrections import Estimate
from fusion.objects.object import Object
from fusion.objects.observations import separation

_RIVALS, _NEAREST = 4, 64  # that are weighed, and looked at; where more could be the object, none is believed anyway
_SAME_NAME, _OTHER_LABEL = 12.0, -4.0  # as the tracker weighs them
_SET_OFF = -4.0  # what stood there is seldom moving off just as the camera returns
_TURNED, _UNPROVEN = -0.7, -1.0  # half of all movers turn off; a third of what is unsettled does move
_UNDECIDED = -1.0  # low enough not to join, and high enough to wait
_COURSE_S = 15.0  # a mover keeps its course for about this long
_LOST_S, _STOPPED_S = 120.0, 20.0
"""Later than the first, only a name can tell a mover; later than the second, it must be seen to move again."""
_STANDING_SIGMAS, _MOVING_SIGMAS, _AROUND_M = 10.0, 5.0, 100.0
"""New objects are taken to be as dense as the finds within this reach. Movers gather at doors and along roads, so
theirs is short. One that is taken for another drops off the list, which is worse than being on it twice.
"""

Gate = Callable[[Object, Object], bool]
Crowd = Callable[[float, bool], int]
"""How many finds lie within a radius: unsettled ones, or the others."""


class Scorer:
    """It learns whether the detectors' ids outlast a pass. If they do, another id is another object."""

    def __init__(self) -> None:
        self._names_kept = self._names_changed = 0

    def count(self, newcomer: Object, known: Object) -> None:
        """They have been joined."""
        if (same := newcomer.has_name_of(known)) is not None:
            self._names_kept, self._names_changed = self._names_kept + same, self._names_changed + (not same)

    def log_odds(self, later: Object, earlier: Object, estimate: Estimate, crowd: Crowd) -> float:
        """Against `later` being new. It may stand where `earlier` stood, or have come from where that moved."""
        same, unseen_s = later.has_name_of(earlier), max(later.first_time - earlier.time, 0.0)
        offset, covariance = separation(later.fit(estimate), earlier.fit(estimate), estimate)
        level: Array = np.array(ned_axes(math, *to_geodetic(math, *later.ecef)[:2])[:2])
        odds = -math.inf
        if not earlier.moving:
            odds = _log_ratio(offset, covariance, level, crowd, False) + _SET_OFF * later.moving
        if earlier.unsettled and (same or unseen_s <= _LOST_S):
            travel_s, on_course_m2, anywhere_m2 = _wandering(abs(later.time - earlier.time), norm(earlier.velocity))
            ahead = offset - np.multiply(earlier.velocity, travel_s)
            moved = max(
                _log_ratio(ahead, covariance + on_course_m2 * np.eye(3), level, crowd, True),
                _log_ratio(offset, covariance + anywhere_m2 * np.eye(3), level, crowd, True) + _TURNED,
            ) + _UNPROVEN * (not earlier.moving)
            odds = max(odds, moved if same or later.unsettled or unseen_s <= _STOPPED_S else min(moved, _UNDECIDED))
        if same is not None:
            changed = self._names_changed + 0.02
            odds += _SAME_NAME if same else math.log(changed / (changed + self._names_kept))
        return odds + _OTHER_LABEL * labels_differ(later, earlier)


class Index:
    """Objects by place. One pass over an array of 5,000 takes less than weighing a single pair, so there is no tree."""

    def __init__(self, scorer: Scorer) -> None:
        self._scorer, self._rows, self._objects = scorer, dict[Object, int](), list[Object]()
        self._table = np.empty((64, 5))
        """Each one's ECEF, its reach, and whether it is unsettled."""

    def __iter__(self) -> Iterator[Object]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._objects)

    def put(self, thing: Object) -> None:
        """Add a settled object, or note its new place."""
        if thing not in self._rows:
            if len(self._objects) == len(self._table):
                self._table = np.concatenate([self._table, self._table])
            self._rows[thing] = len(self._objects)
            self._objects.append(thing)
        self._table[self._rows[thing]] = *thing.whole.ecef, reach_m(thing.whole), thing.whole.unsettled

    def discard(self, thing: Object) -> None:
        if (row := self._rows.pop(thing, None)) is not None and (last := self._objects.pop()) is not thing:
            self._objects[row], self._rows[last], self._table[row] = last, row, self._table[len(self._objects)]

    def log_odds(self, thing: Object, estimate: Estimate, gate: Gate) -> dict[Object, float]:
        """Of its nearest neighbours that pass the gate."""
        table, whole = self._table[: len(self._objects)], thing.whole
        offsets = table[:, :3] - whole.ecef
        ranges_m = np.sqrt(np.vecdot(offsets, offsets))
        if thing in self._rows:
            ranges_m[self._rows[thing]] = math.inf
        rows = np.flatnonzero(ranges_m < table[:, 3] + reach_m(whole, standing=True))
        near = (self._objects[row] for row in rows[np.argsort(ranges_m[rows], kind="stable")[:_NEAREST]].tolist())

        def crowd(radius_m: float, unsettled: bool) -> int:
            return int(np.count_nonzero((ranges_m < radius_m) & (table[:, 4] == unsettled)))

        rivals = itertools.islice((other for other in near if gate(thing, other)), _RIVALS)
        return {other: self._scorer.log_odds(whole, other.whole, estimate, crowd) for other in rivals}


def labels_differ(a: Object, b: Object) -> bool:
    return bool(a.label and b.label and a.label != b.label)


def reach_m(thing: Object, standing: bool = False) -> float:
    """Two that are further apart than the sum of these cannot be one."""
    travel_m = 0.0 if standing or not thing.unsettled else (norm(thing.velocity) + 0.5) * _LOST_S
    return 5 * thing.sigma_m + travel_m + 1.5


def _log_ratio(offset: Array, covariance: Array, level: Array, crowd: Crowd, moving: bool) -> float:
    """The normal density over that of new objects. Height can speak against a pair, but never for it."""
    sigma_m = abs(float(np.linalg.det(level @ covariance @ level.T))) ** 0.25
    radius_m = min(_MOVING_SIGMAS * sigma_m, _AROUND_M) if moving else max(_STANDING_SIGMAS * sigma_m, _AROUND_M)
    peak = radius_m**2 / (2 * max(crowd(radius_m, moving), 1) * sigma_m**2)
    return math.log(peak) - 0.5 * float(offset @ np.linalg.solve(covariance, offset))


def _wandering(unseen_s: float, speed_mps: float) -> tuple[float, float, float]:
    """An Ornstein-Uhlenbeck velocity: for how long the last one carries on, and the place's variance on each axis,
    given that velocity and given only its speed.
    """
    ratio = unseen_s / _COURSE_S
    spread = 2 * ratio + 4 * math.expm1(-ratio) - math.expm1(-2 * ratio)
    travel_s, variance = -_COURSE_S * math.expm1(-ratio), speed_mps**2 / 2 + 0.1
    on_course_m2 = variance * (_COURSE_S**2 * spread + (0.3 * travel_s) ** 2 + 1.0)
    return travel_s, on_course_m2, on_course_m2 + variance * travel_s**2
