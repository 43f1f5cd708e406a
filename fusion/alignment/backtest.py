"""How well a line through a sensor's last samples has predicted the samples that then came.

The line is drawn again from earlier samples, as far ahead as it is now asked to reach, and its misses are kept.
A short baseline follows a manoeuvre and a long one magnifies less noise, so a longer one is used where it
has clearly missed less. A manoeuvre that begins after the last sample cannot be foreseen, and shows in the next miss.
"""

import bisect
import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

from fusion.geodesy.algebra import Vec

T = TypeVar("T")

Pair = tuple[float, float]
"""Squares: of the two level axes together, and of the vertical one."""

_BASELINES = (1, 3, 9)  # in reaches; at full reach they add 4, 0.9 and 0.25 times the variance of white noise
_KEPT = 32  # a manoeuvre that is not among so many misses is rare enough to cost a 90 % bound about 1/32
_ENOUGH = 8  # so many misses give a sigma to within a quarter, which is 1/√(2n)
_MOST_AT_ONCE, _SPACING_S = 16, 0.035  # these bound the work for one sighting, whatever the sensor's rate
_STRETCH = 1.5  # reaches that are tested double, so this keeps each within a factor of 1.5 of the one in use
_SIGNIFICANT = 2.0**2  # noise alone makes one miss in twenty larger than two sigmas
_CLEARLY_LESS = 0.6  # the second baseline misses white noise by 0.48 of the first's variance, and a drift by 0.67
_NONE: Pair = (0.0, 0.0)


class Misses(NamedTuple):
    """Of lines with one baseline. `shortest` is the mean of those whose baseline is as long as their reach."""

    reach_s: float
    baseline_s: float
    tested: int = 0
    mean: Pair = _NONE
    latest: Pair = _NONE
    shortest: Pair = _NONE

    @property
    def weight(self) -> float:
        """How far they are believed over what was assumed before any had come."""
        return min(self.tested / _ENOUGH, 1.0)

    def variance(self, axis: int, ahead_s: float, stated_noise: float) -> float:
        """What the line adds to the error of a sample, on the level (0) or the vertical (1).

        A miss holds the white noise of two samples, which is no cost of the line's. That is taken out, as far as
        both the misses show it and the config states it. The rest grows with the reach as noise does, or beyond the
        tested reach as an acceleration does, which in each case is the larger of the two.
        """
        noise, lever = min(self.shortest[axis] / 6, stated_noise), self.reach_s / self.baseline_s
        magnified = 2 * noise * lever * (1 + lever)
        tested = max(self.mean[axis] - 2 * noise, self.latest[axis] - _SIGNIFICANT * (2 * noise + magnified), magnified)
        ratio = ahead_s * (ahead_s + self.baseline_s) / (self.reach_s * (self.reach_s + self.baseline_s))
        return tested * max(ratio, ratio * ratio)


class _Trials:
    """For one reach. Each baseline has rows of a time and a `Pair`."""

    def __init__(self) -> None:
        self.until = -math.inf
        self.rows: list[deque[tuple[float, float, float]]] = [deque(maxlen=_KEPT) for _ in _BASELINES]


class Backtest(Generic[T]):
    """It reads a series' own lists. `difference` leads from one sample to another, with its third axis vertical."""

    def __init__(self, times: Sequence[float], samples: Sequence[T], difference: Callable[[T, T], Vec]) -> None:
        self.broken_at = -math.inf
        """The time of a sample that is known not to continue those before it."""
        self._times, self._samples, self._difference = times, samples, difference
        self._trials: dict[int, _Trials] = {}

    def best_line(self, ahead_s: float, interval_s: float, since: float) -> tuple[int, Misses]:
        """The sample from which to draw a line through the last one, and the misses since a time of such lines."""
        times, last = self._times, len(self._times) - 1
        stride = 2 ** max(math.ceil(math.log2(ahead_s / (_STRETCH * interval_s))), 0)
        reach_s, slack_s = stride * interval_s, 0.4 * interval_s
        trials = self._catch_up(stride, reach_s, slack_s)
        best, least = Misses(reach_s, reach_s), math.inf
        first = self._before(last, reach_s, slack_s)
        for baseline, rows, latest in zip(_BASELINES, trials.rows, self._misses(last, reach_s, slack_s), strict=True):
            squares = [row for row in rows if row[0] >= since] + ([(times[last], *latest)] if latest else [])
            start = self._before(last, baseline * reach_s, slack_s)
            if not squares or (baseline > 1 and (len(squares) < _ENOUGH or not latest or start is None)):
                break
            _, level, vertical = (sum(column) / len(squares) for column in zip(*squares, strict=True))
            mean, latest = (level, vertical), latest or _NONE
            score = max(level + vertical, sum(latest) / _SIGNIFICANT)
            if baseline == 1:
                best, least = Misses(reach_s, reach_s, len(squares), mean, latest, mean), _CLEARLY_LESS * score
            elif score < least:
                best = Misses(reach_s, baseline * reach_s, len(squares), mean, latest, best.shortest)
                first, least = start, score
        if first is None:  # the samples are few or uneven, so their misses do not speak for this line
            first = max(bisect.bisect_right(times, times[last] - 0.6 * reach_s) - 1, 0)
            if times[first] < self.broken_at < times[last]:
                first = min(bisect.bisect_left(times, self.broken_at), last - 1)
            best = best._replace(tested=0)
        return first, best

    def _catch_up(self, stride: int, reach_s: float, slack_s: float) -> _Trials:
        """The last sample is left out, as the next may yet show that it was wild."""
        times, trials = self._times, self._trials.get(stride)
        if trials is None or trials.until >= times[-1]:
            trials = self._trials[stride] = _Trials()
        step_s, index, due = max(reach_s - slack_s, _SPACING_S), len(times) - 2, list[int]()
        while index > 0 and times[index] >= trials.until + step_s and len(due) < _MOST_AT_ONCE:
            due.append(index)
            index = bisect.bisect_right(times, times[index] - step_s) - 1
        for index in reversed(due):
            trials.until = times[index]
            for rows, miss in zip(trials.rows, self._misses(index, reach_s, slack_s), strict=True):
                if miss:
                    rows.append((times[index], *miss))
        return trials

    def _misses(self, index: int, reach_s: float, slack_s: float) -> list[Pair | None]:
        """Of a sample, by each baseline's line from a reach earlier."""
        times, samples = self._times, self._samples
        misses: list[Pair | None] = [None] * len(_BASELINES)
        if (end := self._before(index, reach_s, slack_s)) is None:
            return misses
        x, y, z = self._difference(samples[end], samples[index])
        for place, baseline in enumerate(_BASELINES):
            if (start := self._before(end, baseline * reach_s, slack_s)) is None:
                break
            u, v, w = self._difference(samples[start], samples[end])
            lever = (times[index] - times[end]) / (times[end] - times[start])
            misses[place] = (x - lever * u) ** 2 + (y - lever * v) ** 2, (z - lever * w) ** 2
        return misses

    def _before(self, index: int, length_s: float, slack_s: float) -> int | None:
        """The sample that long before another, unless it is across a break, or more than one in a row was lost."""
        times = self._times
        found = bisect.bisect_right(times, times[index] - length_s + slack_s, 0, index) - 1
        if found < 0 or times[index] - times[found] > 2.5 * length_s or times[found] < self.broken_at <= times[index]:
            return None
        return found
