"""One sensor's recent samples, and which of them speak for a given instant."""

import bisect
import math
import operator
from collections import deque
from collections.abc import Callable, Sequence
from enum import Enum
from typing import Generic, NamedTuple, TypeVar

from msgspec import Struct

from fusion.alignment.backtest import Backtest, Misses
from fusion.config.schema import Timing
from fusion.geodesy.algebra import ZERO, Vec
from fusion.geolocation.pose import Carried

T = TypeVar("T")

SAME_INSTANT_S = 0.75e-6
HISTORY_S = 30.0
"""Samples are kept for this long and two gaps more, but never more than MAX_SAMPLES of them."""
MAX_SAMPLES = 50_000
_DELAYS_KEPT = 16  # the least of so many is under the next one 16 times in 17
_STILL_S, _RESTING_S = 0.9, 1.9  # two equal samples at 1 Hz show rest; noisy ones take three


class Patience(Enum):
    """What to do when the sample after an instant has not come."""

    WAIT = "it may still come"
    EXTRAPOLATE_EARLY = "it may still come, but the caller will judge whether that is worth waiting for"
    EXTRAPOLATE = "live, and the wait is over"
    NONE = "a log, where it never will"


class NotYet(Exception):
    """Ask again when more samples have come, or the wait is over."""


class Uncovered(Exception):
    """The samples do not speak for that instant. The text says why."""


class Forecast(NamedTuple):
    """Of an instant past the last sample. `next_arrival` is the earliest that another sample is expected."""

    ahead_s: float
    interval_s: float
    next_arrival: float
    misses: Misses


class Span(Struct, Generic[T], gc=False):
    """The instant is at `weight` on the line from `first` (0) to `second` (1); past 1 it has a `forecast`.

    Between the two, `third` is one more sample nearby, at `third_weight`. How far it misses the line, times
    `bend`, is how far a parabola through all three is from the line at the instant.
    """

    first: T
    second: T
    weight: float = 0.0
    length_s: float = 0.0
    third: T | None = None
    third_weight: float = 0.0
    resting: bool = False
    forecast: Forecast | None = None

    @property
    def bend(self) -> float:
        return self.weight * (self.weight - 1) / (self.third_weight * (self.third_weight - 1))

    def variance_factor(self, correlation_s: float) -> float:
        """Interpolation averages the samples' noise. What extrapolation does to it is in `unseen`."""
        if self.forecast:
            return 1.0
        return 1.0 - 2.0 * self.weight * (1.0 - self.weight) * _fresh(self.length_s, correlation_s)

    def unseen(self, acceleration: float, level: float, vertical: float, correlation_s: float) -> tuple[float, float]:
        """The line's one-sigma error on each level axis and on the vertical, where no third sample shows it.

        Past the last sample, that is learned from the line's misses. Until then it is assumed from an
        `acceleration`, and from the instrument's stated errors on those axes.
        """
        if self.third is not None:
            return 0.0, 0.0
        lever = abs(self.weight * (self.weight - 1))
        assumed = 0.0 if self.resting else 0.5 * acceleration * lever * self.length_s**2
        if not self.forecast:
            return assumed, assumed
        ahead_s, misses = self.forecast.ahead_s, self.forecast.misses
        white, magnified = _fresh(misses.reach_s, correlation_s), 2 * lever * _fresh(self.length_s, correlation_s)
        on_level, upright = (
            misses.variance(axis, ahead_s, axes * white * sigma**2)
            + (1 - misses.weight) * (assumed**2 + magnified * sigma**2)
            for axis, axes, sigma in ((0, 2, level), (1, 1, vertical))
        )
        return math.sqrt(on_level), math.sqrt(upright)

    def carried(self, added_m2: float, added_rad2: float) -> tuple[Carried, ...]:
        """For a pose, if the instant is past the last sample."""
        return (Carried(added_m2, added_rad2, *self.forecast[:3]),) if self.forecast else ()


def _fresh(elapsed_s: float, correlation_s: float) -> float:
    """The share of an error's variance that two samples so far apart do not have in common."""
    return 1.0 - math.exp(-elapsed_s / correlation_s) if correlation_s else 1.0


class Series(Generic[T]):
    """Samples in time order. A stretch of more than 3.5 usual intervals, and `least_gap_s`, is a gap.

    `movement` gives how far apart two samples are, where 1 is as much as the noise of an instrument at rest.
    `difference` is the `Backtest`'s.
    """

    def __init__(
        self,
        timing: Timing,
        movement: Callable[[T, T], float] | None = None,
        difference: Callable[[T, T], Vec] = lambda one, other: ZERO,
        least_gap_s: float = 0.3,
        far_ahead_s: float = 0.5,
    ) -> None:
        self._movement = movement
        self.times: list[float] = []
        self.samples: list[T] = []
        self.backtest = Backtest(self.times, self.samples, difference)
        self._delays_s: deque[float] = deque(maxlen=_DELAYS_KEPT)
        self._timing, self._least_gap_s, self._far_ahead_s = timing, least_gap_s, far_ahead_s
        self._behind: list[tuple[float, T]] = []
        self._trim_at = 256

    def add(self, time: float, sample: T, arrival: float | None = None) -> None:
        times = self.times
        if arrival is not None:
            self._delays_s.append(arrival - time)
        if not times or time > times[-1]:
            times.append(time)
            self.samples.append(sample)
            if self._behind:
                self._behind = []
        else:
            self._insert(time, sample)
        if len(times) >= self._trim_at:
            self._trim()

    def extend(self, entries: Sequence[tuple[float, str, T]], arrival: float | None = None) -> None:
        """As `add` for each. A stretch of a log that is in order is taken in one step."""
        if arrival is None and len(entries) > 1:
            times, _, samples = zip(*entries, strict=True)
            if all(map(operator.lt, (self.times[-1] if self.times else -math.inf, *times), times)):
                self.times += times
                self.samples += samples
                self._behind = []
                if len(self.times) >= self._trim_at:
                    self._trim()
                return
        for time, _, sample in entries:
            self.add(time, sample, arrival)

    def _trim(self) -> None:
        """Age is counted from a little before the last sample, which may have a wild time."""
        oldest = self.times[-16] - HISTORY_S - 2 * self._timing.max_gap_s
        count = max(bisect.bisect_left(self.times, oldest) - 1, len(self.times) - MAX_SAMPLES + 256, 0)
        del self.times[:count], self.samples[:count]
        self._trim_at = len(self.times) + 256

    def _insert(self, time: float, sample: T) -> None:
        """Three in a row far behind the last: that one was wild, or the clock stepped back. It goes."""
        far_behind = self.times[-1] - time > self._far_ahead_s
        self._behind = [*self._behind, (time, sample)] if far_behind else []
        if len(self._behind) == 3:
            kept, self._behind = self._behind, []
            if kept[0][0] < kept[1][0] < kept[2][0]:
                start = bisect.bisect_left(self.times, kept[0][0])
                self.times[start:], self.samples[start:] = [t for t, _ in kept], [s for _, s in kept]
                return
        index = bisect.bisect_left(self.times, time)
        end = index + (self.times[index] == time)
        self.times[index:end], self.samples[index:end] = [time], [sample]

    def held(self, time: float) -> T | None:
        """The last sample at or before the instant."""
        index = bisect.bisect_right(self.times, time + SAME_INSTANT_S)
        return self.samples[index - 1] if index else None

    def interval_s(self, index: int) -> float | None:
        """The usual time between samples, judged beside the interval that ends at `index`."""
        times = self.times
        start, end = max(index - 9, 0), index - 1
        if end <= start:
            start, end = index, min(index + 8, len(times) - 1)
        return (times[end] - times[start]) / (end - start) if end > start else None

    def interval_near_s(self, time: float) -> float:
        return self.interval_s(bisect.bisect_left(self.times, time)) or 0.0

    def steady_s(self, time: float, enough_s: float) -> float:
        """How long before `time` the samples have come without a gap, counted up to `enough_s`."""
        index = bisect.bisect_right(self.times, time) - 1
        while index > 0 and time - self.times[index] < enough_s and self._bridges(index):
            index -= 1
        return time - self.times[index] if index >= 0 else 0.0

    def span(self, time: float, patience: Patience) -> Span[T]:
        """Raises NotYet or Uncovered."""
        times = self.times
        index = bisect.bisect_left(times, time - SAME_INSTANT_S)
        if index < len(times):
            if times[index] - time <= SAME_INSTANT_S:
                return Span(self.samples[index], self.samples[index])
            if index and self._bridges(index):
                return self._line(index - 1, index, time)
        if patience is Patience.WAIT:
            raise NotYet
        if not times:
            raise Uncovered("none has come")
        if index == 0:
            raise Uncovered(f"the earliest is {times[0] - time:.3f} s later")
        if index < len(times):
            raise Uncovered(f"it falls in a gap of {times[index] - times[index - 1]:.3f} s")
        return self._beyond(time, patience)

    def _bridges(self, index: int) -> bool:
        gap_s = self.times[index] - self.times[index - 1]
        if gap_s > self._timing.max_gap_s:
            return False
        return gap_s <= self._least_gap_s or gap_s <= 3.5 * (self.interval_s(index) or gap_s)

    def _beyond(self, time: float, patience: Patience) -> Span[T]:
        last = len(self.times) - 1
        ahead_s, interval_s = time - self.times[last], self.interval_s(last + 1)
        limit_s = min(self._timing.max_extrapolation_s, 0.15 + 1.5 * (interval_s or 0.0))
        if patience is Patience.NONE or interval_s is None or ahead_s > limit_s or not self._bridges(last):
            raise Uncovered(f"the latest is {ahead_s:.3f} s old")
        return self._carry(time, interval_s)

    def _carry(self, time: float, interval_s: float) -> Span[T]:
        """Past the last sample. What an instrument did before it came to rest says nothing of it now."""
        times, samples, last = self.times, self.samples, len(self.times) - 1
        if self._rests(last, _STILL_S, 0.0):
            return Span(samples[last], samples[last])
        ahead_s, resting = time - times[last], self._rests(last, _RESTING_S, 1.0)
        first, misses = self.backtest.best_line(ahead_s, interval_s, times[last] - _RESTING_S if resting else -math.inf)
        next_arrival = times[last] + interval_s + min(self._delays_s, default=math.inf)
        length_s, forecast = times[last] - times[first], Forecast(ahead_s, interval_s, next_arrival, misses)
        return Span(samples[first], samples[last], 1 + ahead_s / length_s, length_s, None, 0.0, resting, forecast)

    def _line(self, first: int, second: int, time: float) -> Span[T]:
        times, samples = self.times, self.samples
        start = times[first]
        length_s = times[second] - start
        weight = (time - start) / length_s
        third = bisect.bisect_right(times, start - 0.3 * length_s, 0, first) - 1
        if third < 0 or start - times[third] > 4 * length_s:
            third = bisect.bisect_left(times, times[second] + 0.3 * length_s, second + 1)
        if third < len(times) and abs(apart_s := times[third] - start) <= 5 * length_s:
            return Span(samples[first], samples[second], weight, length_s, samples[third], apart_s / length_s)
        if self._rests(second, _STILL_S, 0.0):
            return Span(samples[second], samples[second])
        return Span(samples[first], samples[second], weight, length_s, resting=self._rests(second, _RESTING_S, 1.0))

    def _rests(self, last: int, duration_s: float, most: float) -> bool:
        """Judged by up to five samples, the oldest first, so that a moving instrument costs one comparison."""
        first = bisect.bisect_right(self.times, self.times[last] - duration_s) - 1
        if self._movement is None or first < 0:
            return False
        tested = range(first, last, (last - first) // 5 + 1)
        return all(self._movement(self.samples[index], self.samples[last]) <= most for index in tested)
