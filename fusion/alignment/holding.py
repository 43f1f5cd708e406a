"""Samples of something that reports only when it changes, such as a pan-and-tilt head on a mast."""

import bisect
import math

from fusion.alignment.series import SAME_INSTANT_S, NotYet, Patience, Series, Span, T, Uncovered

_SWEEP_S = 1.2  # three reports in a row this close together are of one movement
_HABIT_S = 10.0  # what has repeated itself at rest for this long is no reporter of changes


class Holding(Series[T]):
    """The last sample stands until the next, except within a movement."""

    _cut_after = math.nan

    def cut(self) -> None:
        """Reports may have been missed from now on."""
        self._cut_after = self.times[-1] if self.times else math.nan

    def span(self, time: float, patience: Patience) -> Span[T]:
        times = self.times
        last = bisect.bisect_right(times, time + SAME_INSTANT_S) - 1
        if last < 0 or time - times[last] <= SAME_INSTANT_S:
            return super().span(time, patience)
        if self._in_sweep(last + 1):
            return self._line(last, last + 1, time)
        if (
            last == len(times) - 1
            and patience in (Patience.WAIT, Patience.EXTRAPOLATE_EARLY)
            and times[last] > -math.inf
        ):
            raise NotYet  # the report of a move may be just behind the sighting
        if self._in_sweep(last) and last == len(times) - 1 and patience is not Patience.NONE:
            ahead_s, interval_s = time - times[last], times[last] - times[last - 1]
            if ahead_s <= 1.2 * interval_s:
                return self._carry(time, interval_s)
            if ahead_s <= 0.15 + 1.5 * interval_s and not self._rests(last, 0.5 * interval_s, 1.0):
                raise Uncovered("it was moving, and has either just stopped or not yet reported")
        if time - times[last] > self._timing.max_gap_s and self._has_failed(last):
            raise Uncovered(f"the latest is {time - times[last]:.3f} s old, and its reports have broken off")
        return Span(self.samples[last], self.samples[last])

    def _in_sweep(self, index: int) -> bool:
        """Whether the interval that ends at `index` is short, and so is one beside it."""
        times = self.times
        before, own, after = (
            0 < end < len(times) and times[end] - times[end - 1] <= _SWEEP_S for end in (index - 1, index, index + 1)
        )
        return own and (before or after)

    def _has_failed(self, last: int) -> bool:
        habit = self.steady_s(self.times[last], _HABIT_S) >= _HABIT_S and self._rests(last, _HABIT_S, 0.0)
        return habit or self.times[last] == self._cut_after
