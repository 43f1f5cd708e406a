"""The witnesses' disputes, in the operator's words."""

import logging
from typing import NamedTuple

from drivers.times import format_iso
from fusion.results import Sensor, SensorFault

log = logging.getLogger("fusion")

MAX_FAULTS = 32
_NEAR_PEAK = 0.7  # as a fault fades its witnesses drop out one by one, and say less of it


class Dispute(NamedTuple):
    """`one` has differed from `other`, or else from its own velocity, from `since` to `latest`."""

    since: float
    latest: float
    sensor: Sensor
    size: float
    one: str
    other: str | None
    one_is_blamed: bool


class FaultLog:
    """Disputes that overlap are one fault. `faults` is replaced and never changed, so another thread may read it."""

    def __init__(self, widens: bool) -> None:
        self.faults: tuple[SensorFault, ...] = ()
        self.muted = False
        self._widens = widens
        self._open: Dispute | None = None

    def note(self, dispute: Dispute | None) -> None:
        before = self._open
        if before and dispute:
            telling = dispute if dispute.size >= _NEAR_PEAK * before.size else before
            self._open = telling._replace(
                since=before.since, latest=dispute.latest, size=max(before.size, dispute.size)
            )
            self.faults = (*self.faults[:-1], self._fault(self._open, None))
        elif before:
            self._open, self.faults = None, (*self.faults[:-1], self._fault(before, max(before.latest, before.since)))
        elif dispute:
            self._open, self.faults = dispute, (*self.faults[1 - MAX_FAULTS :], self._fault(dispute, None))
            if not self.muted:
                log.warning("%s", self.faults[-1].text, extra={"topic": (dispute.sensor, dispute.since)})

    def _fault(self, dispute: Dispute, until: float | None) -> SensorFault:
        angle = dispute.sensor == "heading"
        one, other = (f"the {'compass' if angle else 'GPS'} {name}" for name in (dispute.one, dispute.other))
        size = f"{dispute.size:.0f}{'°' if angle else ' m'}{' in height' * (dispute.sensor == 'height')}"
        when, (it_is, they_are) = f"Since {_clock(dispute.since)} UTC", ("is", "are")
        if until is not None:
            when, (it_is, they_are) = f"From {_clock(dispute.since)} to {_clock(until)} UTC", ("was", "were")
        has, have = ("has been", "have been") if until is None else (it_is, they_are)
        errors = f"the errors {they_are} widened to cover both"
        if not self._widens:
            errors = f"the errors {they_are} left as stated, since the adjustment is off"
        if dispute.one_is_blamed:
            text = (
                f"{when} {one} {has} wrong by up to {size} against {other}. It {it_is} set aside where another serves"
            )
        elif dispute.other:
            text = f"{when} {one} and {other} {have} at odds by up to {size}. Either may be wrong, and {errors}"
        else:
            text = (
                f"{when} {one} {has} up to {size} from where its own velocity leads. Either may be wrong, and {errors}"
            )
        return SensorFault(
            time=dispute.since,
            sensor=dispute.sensor,
            size=round(dispute.size, 1),
            unit="deg" if angle else "m",
            text=text,
            until=until,
        )


def _clock(time: float) -> str:
    return format_iso(time)[11:19]
