"""The sensors' clock."""

import math

from drivers.decoders.base import TimeBasis
from drivers.times import ClockOffset

_DEAD_CLOCK_S = 10.0


class SensorClock:
    """UTC by the sensors, for messages that carry no time. The computer's own clock may be months off.

    The best source of time rules: dated before undated, navigation before camera, and among equals the
    least delayed. If the computer is ahead of it by no more than a sensor's usual delay, the computer
    is right and is the finer clock.
    """

    def __init__(self) -> None:
        self.offset_s = 0.0
        self.rank = -1
        self._source: str | None = None
        self._raw_s, self._heard = 0.0, -math.inf
        self._steps: tuple[tuple[float, float], ...] = ()

    @property
    def is_dated(self) -> bool:
        """Whether a device gives the date. Otherwise it is the computer's."""
        return self.rank >= 2 * TimeBasis.DATED

    def offer(self, source: str, rank: int, offset: ClockOffset, arrival: float) -> None:
        assert offset.value is not None
        ruling = rank == self.rank and (source == self._source or 0.02 < offset.value - self._raw_s < 1)
        if rank > self.rank or ruling or arrival - self._heard > _DEAD_CLOCK_S:
            if source == self._source and offset.stepped_at and offset.value < self._raw_s - 1:
                self._steps = (*self._steps[-15:], (offset.stepped_at, self.offset_s))
            low, high = (-0.3, 0.02) if self.offset_s else (-0.5, 0.05)
            self.offset_s = 0.0 if low <= offset.value <= high else offset.value
            self._source, self.rank, self._raw_s, self._heard = source, rank, offset.value, arrival

    def sensor_time(self, arrival: float) -> float:
        """One log may be read behind another, from before the computer's clock stepped forward."""
        return arrival + next((before_s for at, before_s in self._steps if arrival < at), self.offset_s)

    def rewind(self) -> None:
        """For a log that is read again from its start."""
        self.offset_s, self._steps, self._heard = self._steps[0][1] if self._steps else self.offset_s, (), math.inf
