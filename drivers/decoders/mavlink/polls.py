"""Asks a camera or a gimbal for one reading at a time, where no stream brings it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

PERIODS_S = {
    "CAMERA_FOV_STATUS": 0.2,
    "CAMERA_INFORMATION": math.inf,
    "CAMERA_SETTINGS": 1.0,
    "GIMBAL_DEVICE_ATTITUDE_STATUS": 0.0,
}
"""Sightings are never polled, since an old one would come back as new."""
DENIALS = (2, 3)
"""MAV_RESULT_DENIED and UNSUPPORTED. A MAVSDK camera that is not ready yet says TEMPORARILY_REJECTED instead."""
_OVERDUE_S = 1.2  # the slowest stream that we ask for comes once a second
_ANSWER_S = 0.5
_LONGEST_S = 8.0  # between polls that bring nothing
_DENIALS_NEEDED = 2  # one may be a late answer to the poll before


@dataclass(slots=True)
class _Reading:
    due: float = -math.inf
    unanswered: int = 0
    denials: int = 0
    has_come: bool = False
    by_poll: bool = False


class Polls:
    """Of one component. An acknowledgement does not say which message it is about, so one poll is open at a time."""

    def __init__(self, kinds: Iterable[str]) -> None:
        self._readings = {kind: _Reading() for kind in kinds if kind in PERIODS_S}
        self._open: str | None = None
        self._asked_at = -math.inf

    def _denied(self, kind: str) -> bool:
        """What has come before is only out of order."""
        reading = self._readings.get(kind)
        return reading is not None and reading.denials >= _DENIALS_NEEDED and not reading.has_come

    def answered(self, kind: str) -> bool:
        """Whether polling has brought it, or has been denied."""
        return kind in self._readings and (self._readings[kind].by_poll or self._denied(kind))

    def hear(self, kind: str, now: float) -> bool:
        """Whether the message answers a poll. One that comes unasked ends the polling."""
        if kind not in self._readings:
            return False
        by_poll = self._readings[kind].unanswered > 0
        wait_s = PERIODS_S[kind] if by_poll else max(PERIODS_S[kind], _OVERDUE_S)
        self._readings[kind] = _Reading(now + wait_s, has_come=True, by_poll=by_poll)
        self._open = None if kind == self._open else self._open
        return by_poll

    def acknowledged(self, result: int) -> None:
        """An accepted poll stays open until its message comes, which may be before or after this."""
        if self._open and result:
            self._readings[self._open].denials += result in DENIALS
            self._open = None

    def due(self, now: float) -> str | None:
        if self._open and now < self._asked_at + _ANSWER_S:
            return None
        ready = [kind for kind, reading in self._readings.items() if reading.due <= now and not self._denied(kind)]
        self._open, self._asked_at = min(ready, key=lambda kind: self._readings[kind].due, default=None), now
        if self._open:
            reading = self._readings[self._open]
            reading.due = now + min(_ANSWER_S * 2 ** min(reading.unanswered, 8), _LONGEST_S)
            reading.unanswered += 1
        return self._open
