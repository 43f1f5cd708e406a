"""When a live video's frames were taken, from their stamps and their arrival."""

import itertools
import math
import statistics
from collections import deque

LATE_S = 0.5
"""Three B-frames at 10 frames a second come 0.4 s late. Later than this, a queue or a jump in the stamps is at work."""
_DRIFT = 0.002  # twice that of a camera that stamps 29.97 frames a second as 30
_FALL_S, _STEADY_S = 0.02, 0.3  # a backlog that is read at a tenth over its own speed lowers the lag by 0.03 s in 0.3 s
_LONGEST_START_S = 2.0  # stamps that run fast never settle, and then each frame has the time of its arrival


class Lag:
    """Arrival minus stamp, of the least delayed packet of one connection.

    It rises no faster than a clock drifts, so a growing queue makes frames late and leaves their times right. It is
    `settled` once it has stopped falling: a connection begins with a backlog, which would be dated too late.
    """

    def __init__(self) -> None:
        self.value_s, self.settled = math.inf, False
        self.late_s = self.late_for_s = 0.0
        """How late the last packet was, and how long it is since one was not."""
        self._first = self._last = self._on_time = math.nan
        self._level_s, self._waited_s = math.inf, 0.0
        self._stamps_s = deque[float](maxlen=16)

    @property
    def interval_s(self) -> float:
        """The usual time from frame to frame."""
        return statistics.median_low([b - a for a, b in itertools.pairwise(sorted(self._stamps_s))] or [0.0])

    def update(self, stamp_s: float, arrival: float, waited_s: float) -> None:
        """`waited_s` is how long the reader was idle before this packet."""
        if math.isnan(self._first):
            self._first = self._last = arrival
        self._stamps_s.append(stamp_s)
        self.value_s = min(self.value_s + _DRIFT * (arrival - self._last), arrival - stamp_s)
        self._last, self.late_s = arrival, arrival - stamp_s - self.value_s
        self._on_time = arrival if self.late_s <= LATE_S else self._on_time
        self.late_for_s = arrival - self._on_time
        self._waited_s += waited_s
        if self.value_s < self._level_s - _FALL_S:
            self._level_s, self._waited_s = self.value_s, 0.0
        steady = self._waited_s >= _STEADY_S and len(self._stamps_s) > 1
        self.settled |= steady or arrival - self._first > _LONGEST_START_S
