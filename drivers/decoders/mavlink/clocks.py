"""Dates messages. Each component counts from its own boot, and only the autopilot knows UTC."""

import math
from collections import defaultdict

_WINDOW_S = 5.0
_LATE_S, _STEADY_S, _STEP_S = 1.0, 0.3, 30.0
_SAME_UTC_S = 0.002  # SYSTEM_TIME's two fields are rounded apart by up to a millisecond


class Lag:
    """Arrival less a sender's time, from the least delayed of the recent messages.

    A radio that stalls delivers a burst, whose delays shrink from one message to the next. Delays that stay
    as large for a second are a step in a clock instead; so is a sender's time that runs back.
    """

    def __init__(self) -> None:
        self.value = self._least = math.inf
        self._since = self._sent = -math.inf
        self._late: tuple[float, float] | None = None

    def update(self, sent: float, arrival: float) -> float:
        lag = arrival - sent
        if lag - self.value <= _LATE_S:
            self._late = None
        elif self._late is None or abs(lag - self._late[1]) > _STEADY_S:
            self._late = arrival, lag
        if (
            sent < self._sent - _LATE_S
            or lag - self.value > _STEP_S
            or (self._late and arrival - self._late[0] >= _LATE_S)
        ):
            self.value = self._least = math.inf
        if abs(arrival - self._since) > _WINDOW_S and not self._late:
            self.value, self._least, self._since = self._least, math.inf, arrival
        self._sent, self._least, self.value = sent, min(self._least, lag), min(self.value, lag)
        return self.value


class Clocks:
    """Once the autopilot has given UTC its messages are dated exactly, and show the link's delay for the others."""

    def __init__(self) -> None:
        self._boot_utc: float | None = None
        self._boot_s = 0.0
        self._link = Lag()
        self._lags: defaultdict[int, Lag] = defaultdict(Lag)

    def set_utc(self, utc_s: float, boot_s: float) -> None:
        if self._boot_utc is None or abs(utc_s - boot_s - self._boot_utc) > _SAME_UTC_S:
            self._boot_utc, self._boot_s = utc_s - boot_s, boot_s

    def time(self, component: int, autopilot: bool, boot_s: float, now: float | None) -> float | None:
        """`boot_s` is 0 for a message that has no stamp. None leaves it to the arrival."""
        if autopilot and boot_s:
            if boot_s < self._boot_s - _LATE_S:  # it has rebooted
                self._boot_utc, self._link = None, Lag()
            self._boot_s = boot_s
            if self._boot_utc is not None:
                if now is not None:
                    self._link.update(self._boot_utc + boot_s, now)
                return round(self._boot_utc + boot_s, 6)
        sent = now
        if self._boot_utc is not None:
            latest = self._boot_utc + self._boot_s
            sent = latest if now is None or abs(now - self._link.value - latest) > _STEP_S else now - self._link.value
        if sent is None or not boot_s:
            return None if self._boot_utc is None or sent is None else round(sent, 6)
        return round(boot_s + self._lags[component].update(boot_s, sent), 6)
