"""Whether two witnesses of one thing still differ by what they usually do."""

import math
from collections import deque
from typing import NamedTuple

# Gauss-Markov errors of 60 s cross k sigmas in a plane k² exp(-k² / 2) times a minute: for 5, once in 180 hours.
_ALARM_SIGMAS = 5.0
_AGREED_SIGMAS = 3.0  # sound witnesses are within this 99 % of the time
CONFIRMED_S = 2.0  # longer than a wild sample at 1 Hz is interpolated for
_RECOVERED_S = 5.0
_SNAPSHOT_S = 30.0  # a creep of 0.5 m/s takes about this long to be noticed


class Reading(NamedTuple):
    """The `difference` of two witnesses at an instant: real, or north + i east. `sigma` is its error on one axis.

    Each of the `allowances` is something like a lag times a rate. Its change may explain a change of the difference
    along the same line, either way, up to its own size. A steady difference is sound up to `steady`.
    """

    difference: complex
    sigma: float
    allowances: tuple[complex, ...]
    steady: float = math.inf


class _Usual(NamedTuple):
    """Means over so many `readings`."""

    difference: complex
    sigma: float
    allowances: tuple[complex, ...]
    readings: int = 0

    def including(self, reading: Reading, most: int) -> "_Usual":
        count = min(self.readings + 1, most)
        return _Usual(
            self.difference + (reading.difference - self.difference) / count,
            self.sigma + (reading.sigma - self.sigma) / count,
            tuple(old + (new - old) / count for old, new in zip(self.allowances, reading.allowances, strict=True)),
            count,
        )


class Comparison:
    """A dispute opens at five sigmas, is `confirmed` if it stays there, and ends after a while within three.

    The usual difference is a mean of `memory` readings, and learns nothing from a dispute. Its error then grows by
    `wander` each second. `size` is how far the difference is from it; outside a dispute, 0 within three sigmas.
    """

    def __init__(self, memory: int, wander: float = 0.0) -> None:
        self.size, self.confirmed = 0.0, False
        self.since: float | None = None
        """When the dispute opened."""
        self.read_at = self.differed_at = -math.inf
        self._memory, self._wander, self._unexplained = memory, wander, 0.0
        self._usual: _Usual | None = None
        self._snapshots = deque[tuple[float, _Usual]](maxlen=2)

    def take(self, time: float, reading: Reading) -> None:
        usual = self._usual or _Usual(reading.difference, reading.sigma, reading.allowances)
        sigma = max(reading.sigma, usual.sigma) + (0.0 if self.since is None else self._wander * (time - self.since))
        size, sigmas = _judge(reading, usual, sigma)
        self.read_at = time
        if sigmas > _AGREED_SIGMAS:
            self.differed_at, self._unexplained = time, size
        elif size > max(_AGREED_SIGMAS * sigma, self._unexplained / 2):  # a turn may hide a fault, but mends none
            self.differed_at = time
        if self.confirmed:
            if time - self.differed_at >= _RECOVERED_S:
                self.since, self.confirmed = None, False
                if self._wander:  # what is left is the wander, and no part of the next dispute
                    self._usual = None
                self._snapshots.clear()
        elif sigmas <= _ALARM_SIGMAS:
            self.since, self._usual = None, usual.including(reading, self._memory)
            if not self._snapshots or time - self._snapshots[-1][0] >= _SNAPSHOT_S:
                self._snapshots.append((time, self._usual))
        elif self.since is None:
            self.since = time
        elif time - self.since >= CONFIRMED_S:
            self.confirmed = True
            if self._snapshots:  # the mean has since taken in the start of a creep
                self._usual = self._snapshots[0][1]
        self.size = size if self.since is not None or sigmas > _AGREED_SIGMAS else 0.0

    def shift(self, step_s: float) -> None:
        """For a clock that has stepped."""
        self.read_at, self.differed_at = self.read_at + step_s, self.differed_at + step_s
        self.since = None if self.since is None else self.since + step_s
        self._snapshots.clear()


def _judge(reading: Reading, usual: _Usual, sigma: float) -> tuple[float, float]:
    """The size of the disagreement, and how many sigmas of it the allowances leave."""
    apart = abs(reading.difference)
    if reading.steady < math.inf and apart <= _AGREED_SIGMAS * reading.sigma:
        return apart, apart / reading.sigma  # whatever they used to do, they agree
    left = change = reading.difference - usual.difference
    for now, mean in zip(reading.allowances, usual.allowances, strict=True):
        if allowance := now - mean:
            left -= allowance * max(-1.0, min((left / allowance).real, 1.0))
    excess = apart - reading.steady - sum(map(abs, reading.allowances))
    return (apart, excess / sigma) if excess > abs(left) else (abs(change), abs(left) / sigma)
