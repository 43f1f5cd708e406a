"""The `health` message, and the service manager's watchdog."""

import contextlib
import os
import socket
from dataclasses import dataclass, field

from drivers.pictures.receiver import Receiver
from fusion.alignment.intake import Intake
from fusion.results import SourceHealth

SILENT_S = 2.5


@dataclass(slots=True)
class Rate:
    _count: int = 0
    _then: float | None = None

    def hz(self, count: int, now: float) -> float:
        """Since it was last asked."""
        rate_hz = max(count - self._count, 0) / (now - self._then) if self._then and now > self._then else 0.0
        self._count, self._then = count, now
        return round(rate_hz, 1)


@dataclass(slots=True)
class Watch:
    """One source. `fault` is why its link is down."""

    fault: str | None = "not yet connected"
    link_errors: int = 0
    _rate: Rate = field(default_factory=Rate)

    def health(self, intake: Intake | None, now: float) -> SourceHealth:
        tally = intake.tally if intake else None
        messages = tally.messages if tally else 0
        age_s = None if not tally or tally.last_arrival is None else round(max(now - tally.last_arrival, 0.0), 3)
        offset_s = intake.offset.value if intake else None
        return SourceHealth(
            state="disconnected" if self.fault else "silent" if age_s is None or age_s > SILENT_S else "ok",
            rate_hz=self._rate.hz(messages, now),
            age_s=age_s,
            messages=messages,
            errors=self.link_errors + (tally.problems.total() if tally else 0),
            last_error=self.fault or (tally.last_problem if tally else None),
            clock_offset_s=None if offset_s is None else round(offset_s, 3),
            unused=dict(tally.unused) if tally else {},
        )


def video_health(video: Receiver, rate: Rate, now: float) -> SourceHealth:
    why, age_s = video.why_not_live(), video.age_s
    return SourceHealth(
        state="disconnected" if video.fault else "silent" if why else "ok",
        rate_hz=rate.hz(video.frames, now),
        age_s=None if age_s is None else round(age_s, 3),
        messages=video.frames,
        errors=video.failures,
        last_error=why,
        clock_offset_s=None,
    )


def notify_systemd(state: str) -> None:
    """sd_notify(3). Without a service manager it does nothing."""
    if path := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.setblocking(False)
            manager.sendto(state.encode(), "\0" + path[1:] if path.startswith("@") else path)
