"""One of gpsd's devices, and the one position that the reports of each of its epochs amount to."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from drivers.decoders.angles import north_and_east
from drivers.decoders.base import Settings
from drivers.decoders.gpsd.accuracy import QUALITY_BY_STATUS, SAME_EPOCH_S, Errors, Geoid
from drivers.decoders.gpsd.reports import Gst, Sky, Tpv
from drivers.decoders.nmea.epoch import DEAD_RECKONING
from drivers.messages import Event, Position, unused

_RECENT_S = 2.5  # a velocity serves the next epoch at 1 Hz, and none after an outage
_THREE_HDOP = 1.5  # assumed: three satellites give no less. gpsd 3.22 counts too few while it reads a long sky
_WGS84 = re.compile(r"(?i)W(GS)?[\W_]*(19)?84")
_MEND = 'set altitude = "ellipsoid" on the source if it is above the ellipsoid'
_NO_SEPARATION = f"the receiver sends no geoid separation, so EGM96's is added to its altitude; {_MEND}"
_OLD_ALT = f"this gpsd does not say what its altitude is above, so it is taken as above sea level; {_MEND}"


@dataclass(slots=True)
class _Epoch:
    time: float
    tpv: Tpv
    """Its last report with a fix."""
    refused: str = ""
    flat: bool = False
    sent: bool = False


class Receiver:
    """A position is given when its epoch ends; live, as soon as it has all that the last one had."""

    def __init__(self, name: str, settings: Settings, notice: Callable[[str], list[Event]]) -> None:
        self.epoch: _Epoch | None = None
        self._previous: _Epoch | None = None
        self._name, self._settings, self._notice = name, settings, notice
        self._errors, self._geoid = Errors(), Geoid()
        self._on_wgs84, self._few_satellites = True, False

    def read_tpv(self, tpv: Tpv, time: float | None, live: bool) -> list[Event]:
        if tpv.datum:
            self._on_wgs84 = bool(_WGS84.search(tpv.datum))
        if time is None:
            why = "has a fix but no date; it must send RMC or ZDA" if _parts(tpv) else "has no fix"
            return [self._refusal(why)] if tpv.mode else []  # mode 0 comes with each report of a compass
        events: list[Event] = []
        if self.epoch is None or abs(time - self.epoch.time) > SAME_EPOCH_S:
            events += self.close()
            self._previous, self.epoch = self.epoch, _Epoch(time, tpv)
        epoch = self.epoch
        if _parts(tpv):
            epoch.tpv, epoch.flat = tpv, self._few_satellites
        if tpv.mode == 1:  # as after a GGA with no satellites, whatever the RMC that follows says
            epoch.refused = "has no fix"
        if tpv.status not in QUALITY_BY_STATUS:
            known = tpv.status in (7, 8)
            epoch.refused = "says that its position is typed in or simulated" if known else "has an unknown status"
        if live and self._previous and _parts(epoch.tpv) >= (_parts(self._previous.tpv) or {"place", "height"}):
            events += self.close()
        return events

    def read_gst(self, gst: Gst, time: float | None) -> None:
        if time := time or (self.epoch.time if self.epoch else None):
            self._errors.read_gst(gst, time)

    def read_sky(self, sky: Sky) -> None:
        """gpsd calls a fix 3D whenever it has an altitude, even one that three satellites cannot have measured."""
        self._errors.hdop = sky.hdop or self._errors.hdop
        if sky.used is not None:
            self._few_satellites = 0 < sky.used < 4 and (sky.hdop or _THREE_HDOP) >= _THREE_HDOP

    def close(self) -> list[Event]:
        """The epoch's position, or why it has none, unless that has been given."""
        epoch = self.epoch
        if epoch is None or epoch.sent:
            return []
        tpv, epoch.sent = epoch.tpv, True
        if epoch.refused or tpv.lat is None or tpv.lon is None or not _parts(tpv):
            return [self._refusal(epoch.refused or "has no fix")]
        if not self._on_wgs84:
            return [self._refusal("says that its positions are not on WGS84; set it to WGS84")]
        events: list[Event] = []
        heights = (None, None) if epoch.flat else self._heights(tpv, events)
        sigmas = self._errors.sigmas_m(tpv, epoch.time)
        degraded, velocity = QUALITY_BY_STATUS[tpv.status] == DEAD_RECKONING, _velocity_mps(tpv)
        if velocity is None and self._previous and 0 < epoch.time - self._previous.time < _RECENT_S:
            velocity = _velocity_mps(self._previous.tpv)  # no position waits for one
        north, east = velocity or (None, None)
        return [
            *events,
            Position(tpv.lat, tpv.lon, *heights, epoch.time, *sigmas, degraded, self._name, None, north, east),
        ]

    def _refusal(self, why: str) -> Event:
        return unused(f"{self._name or 'the receiver'} {why}", "position")

    def _heights(self, tpv: Tpv, events: list[Event]) -> tuple[float | None, float | None]:
        if "height" not in _parts(tpv):
            return None, None
        if tpv.hae is not None and tpv.msl is None:
            return tpv.hae, None
        altitude_m = tpv.alt if tpv.msl is None else tpv.msl
        if self._settings.altitude == "ellipsoid":
            return altitude_m, None
        if tpv.hae is not None and tpv.msl is not None and self._geoid.is_known(tpv.hae, tpv.msl):
            return tpv.hae, None
        events += self._notice(_OLD_ALT if tpv.msl is None else _NO_SEPARATION)
        return None, altitude_m


def _parts(tpv: Tpv) -> set[str]:
    """Empty without a fix. The altitude of a 2D fix is an old or assumed one."""
    if tpv.mode not in (2, 3) or tpv.lat is None or tpv.lon is None or not (tpv.lat or tpv.lon):
        return set()
    has = {"place": True, "height": tpv.mode == 3 and {tpv.hae, tpv.msl, tpv.alt} != {None}, "error": tpv.eph}
    return {part for part, given in has.items() if given}


def _velocity_mps(tpv: Tpv) -> tuple[float, float] | None:
    """A speed without a track may be gpsd's difference of two positions, which is no witness to them."""
    if tpv.north is not None and tpv.east is not None:
        return tpv.north, tpv.east
    return None if tpv.speed is None or tpv.track is None else north_and_east(tpv.speed, tpv.track)
