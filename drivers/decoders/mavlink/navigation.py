"""The autopilot's position, and what its receivers and its estimator say of that."""

from typing import Any

from drivers.messages import Event, Position, unused

_ABSOLUTE, _CONSTANT_POSITION = 16, 128  # the same bits in ArduPilot's report and in PX4's
_ALONE = 10  # raw fixes in a row, after which the fused position is taken not to be sent
_SILENT = 100  # messages of the others, after which a receiver's last word no longer counts
_MOST_SEPARATION_M = 120.0


class Navigation:
    def __init__(self) -> None:
        self._receivers: dict[str, tuple[Any, int]] = {}
        self._count = self._raw_alone = 0
        self._lost = False

    def on_estimator(self, m: Any) -> None:
        self._lost = not m.flags & _ABSOLUTE or bool(m.flags & _CONSTANT_POSITION)

    def on_receiver(self, m: Any, time: float | None) -> list[Event]:
        """It vouches for the fused position, and stands in where that is not sent."""
        self._count, self._raw_alone = self._count + 1, self._raw_alone + 1
        self._receivers[m.get_type()] = m, self._count
        return _position(m, m, time, m.get_type()) if self._raw_alone > _ALONE else []

    def on_fused(self, m: Any, time: float | None, instrument: str) -> list[Event]:
        """The autopilot flies on whichever receiver is best."""
        self._raw_alone = 0
        if self._lost:
            return [unused("the autopilot's estimator says that it has no absolute position", "position")]
        heard = (each for each, count in self._receivers.values() if self._count - count < _SILENT)
        return _position(m, max(heard, key=_worth, default=None), time, instrument)


def _worth(receiver: Any) -> int:
    """Types 7 and 8, static and PPP, are no better than a plain fix."""
    return int(receiver.fix_type if receiver.fix_type < 7 else 3)


def _position(m: Any, receiver: Any, time: float | None, instrument: str) -> list[Event]:
    """Sea level is the receiver's own, which may be metres from EGM96. So its separation is used where it gives one."""
    lat_deg, lon_deg, msl_m, fix_type = m.lat / 1e7, m.lon / 1e7, m.alt / 1000, getattr(receiver, "fix_type", 3)
    if fix_type < 2 or not (lat_deg or lon_deg) or abs(lat_deg) > 90 or abs(lon_deg) > 180:
        return [unused("the autopilot has no GPS fix", "position")]
    sigmas = [getattr(receiver, name, 0) for name in ("h_acc", "v_acc")]
    horizontal_m, vertical_m = (mm / 1000 if 0 < mm < 1e9 else None for mm in sigmas)
    if fix_type == 2 or not -11_000 <= msl_m <= 9e5:
        return [Position(lat_deg, lon_deg, None, None, time, horizontal_m, vertical_m, instrument=instrument)]
    separation_m = (receiver.alt_ellipsoid - receiver.alt) / 1000 if getattr(receiver, "alt_ellipsoid", 0) else 0.0
    hae_m = round(msl_m + separation_m, 3) if 0 < abs(separation_m) < _MOST_SEPARATION_M else None
    return [Position(lat_deg, lon_deg, hae_m, msl_m, time, horizontal_m, vertical_m, instrument=instrument)]
