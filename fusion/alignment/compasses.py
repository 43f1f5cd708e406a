"""One heading against another. Never against the course, which wind and current turn."""

import bisect
import cmath
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from drivers.messages import Attitude
from fusion.alignment.comparison import Reading
from fusion.alignment.jumps import STEEPEST_DEG
from fusion.alignment.witnesses import STEP_S, Key, Pair, Witnesses
from fusion.geodesy.evaluate import RAD
from fusion.geolocation.budget import YAW_DEG

_LAG_S = 1.5  # a damped compass at 1 Hz, dated by its arrival
_DEVIATION_SIGMAS = 2.5  # of the poorer compass: 5° for a magnetic one, whose error is taken as 2°
_LEAST_SIGMA_DEG = 1.0  # a ship's gyro and two GPS compasses part by up to 1.6° in a seaway
_JUMP_DEG, _HARDEST_DEG_S2 = 4.0, 200.0  # a multirotor reaches its full rate of turn in about a second


class _Heading(NamedTuple):
    """`turn_deg` is over the last _LAG_S."""

    deg: float
    turn_deg: float
    sigma_deg: float


class Compasses(Witnesses[Attitude]):
    def heading_deg(self, time: float) -> float | None:
        """Of any compass, unless two are in dispute."""
        if self.active:
            self.at(time)
            if any(each.since is not None for each in self._comparisons.values()):
                return None
        for key in self._feeds:
            if found := self._yaw_deg(key, time):
                return found[0]
        return None

    def _readings(self, time: float) -> Iterator[tuple[Pair, Reading]]:
        headings = {key: heading for key in self._feeds if (heading := self._heading(key, time))}
        for (one, a), (other, b) in itertools.combinations(headings.items(), 2):
            # The one that leads in a turn shows how far the other may lag, unless its turn was a jump.
            jumped = any(time - self._jumped.get(key, -math.inf) <= _LAG_S for key in (one, other))
            turn_deg = (min if jumped else max)(a.turn_deg, b.turn_deg, key=abs)
            # Deviation goes with the heading's sine and cosine.
            deviation = cmath.rect(_DEVIATION_SIGMAS * max(a.sigma_deg, b.sigma_deg), a.deg * RAD)
            allowances = turn_deg, deviation.real, deviation.imag
            sigma_deg = max(math.hypot(a.sigma_deg, b.sigma_deg), _LEAST_SIGMA_DEG)
            yield Pair(one, other, "heading"), Reading(_turn(a.deg, b.deg), sigma_deg, allowances, 0.0)

    def _heading(self, key: Key, time: float) -> _Heading | None:
        now, before = self._yaw_deg(key, time), self._yaw_deg(key, time - _LAG_S)
        if now is None:
            return None
        self._note_jump(key, time)
        if before is None:
            return None
        stated_deg = max(self._config.errors.yaw_deg or 0.0, now[1])
        return _Heading(now[0], _turn(before[0], now[0]), stated_deg or YAW_DEG)

    def _yaw_deg(self, key: Key, time: float) -> tuple[float, float] | None:
        """With the device's own error, or 0."""
        if not (span := self._span(key, time)) or abs(span.first.pitch_deg or 0.0) > STEEPEST_DEG:
            return None
        first, second = span.first, span.second
        yaw_deg = (first.yaw_deg or 0.0) + span.weight * _turn(first.yaw_deg, second.yaw_deg)
        return yaw_deg, max(first.sigma_yaw_deg or 0.0, second.sigma_yaw_deg or 0.0)

    def _note_jump(self, key: Key, time: float) -> None:
        times, samples = self._feeds[key].times, self._feeds[key].samples
        first, last = max(bisect.bisect_right(times, time - STEP_S), 2), bisect.bisect_left(times, time)
        last = min(last, len(times) - 1)
        if first > last or abs(_turn(samples[first - 1].yaw_deg, samples[last].yaw_deg)) < _JUMP_DEG:
            return
        usual_s = self._feeds[key].interval_s(last) or 0.0
        for index in range(first, last + 1):
            older, old, new = (each.yaw_deg for each in samples[index - 2 : index + 1])
            interval_s = max((times[index] - times[index - 2]) / 2, usual_s)
            if abs(_turn(old, new) - _turn(older, old)) > _JUMP_DEG + _HARDEST_DEG_S2 * interval_s**2:
                self._jumped[key] = time


def _turn(from_deg: float | None, to_deg: float | None) -> float:
    return math.remainder((to_deg or 0.0) - (from_deg or 0.0), 360)
