"""The position in a replay that is played at a pace, on the map or onto a broker."""

import asyncio
import contextlib
import math
import time

LONGEST_PAUSE_S = 10.0
"""A longer gap in a log is cut to this for whoever waits."""


class Player:
    """`position` is in the log's time. It runs on by itself, at `speed`, unless paused."""

    def __init__(self, speed: float) -> None:
        self.speed, self.paused = speed, False
        self._from, self._since = -math.inf, time.monotonic()
        self._reached = -math.inf

    @property
    def position(self) -> float:
        return self._from + (0.0 if self.paused else (time.monotonic() - self._since) * self.speed)

    def set(self, position: float | None = None, speed: float | None = None, paused: bool | None = None) -> None:
        """What is left out stays as it is."""
        self._from, self._since = self.position if position is None else position, time.monotonic()
        self.speed, self.paused = speed or self.speed, self.paused if paused is None else paused

    async def reach(self, moment: float, stop: asyncio.Event) -> None:
        """Wait for a moment of the log. One that is a little late has passed, and one that is far back starts anew."""
        step_s = moment - self._reached
        if -LONGEST_PAUSE_S < step_s < 0:
            return
        if self._reached == -math.inf:
            self.set(moment)
        elif not 0 <= step_s <= LONGEST_PAUSE_S:
            self._from += step_s - (LONGEST_PAUSE_S if step_s > 0 else 0.0)
        self._reached = moment
        if (wait_s := (moment - self.position) / self.speed) > 0:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), wait_s)
