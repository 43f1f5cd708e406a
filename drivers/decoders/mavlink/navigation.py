"""The autopilot's position, and what its receivers and its estimator say of that."""

from typing import Any

from drivers.decoders.angles import north_and_east
from drivers.messages import Event, Position, unused

_ABSOLUTE, _CONSTANT_POSITION = 16, 128  # the same bits in ArduPilot's report and in PX4's
_ALONE = 10  # raw fixes in a row, after which the fused position is taken not to be sent
_SILENT = 100  # messages of the others, after which a receiver's last word no longer counts
_UNKNOWN = 65_535  # of a receiver's speed or course
_VELOCITY_LIFE_MS = 1200  # receivers report at least once a second
_REBOOT_MS = 10_000  # no message comes this far out of its order
_MOST_SEPARATION_M = 120.0

_Velocity = tuple[float | None, float | None]
"""North and east."""


class Navigation:
    def __init__(self) -> None:
        self._receivers: dict[str, tuple[Any, int]] = {}
        self._count = self._raw_alone = 0
        self._lost = self._estimating = False
        self._fused_ms = self._own_ms = 0
        self._heard_ms: dict[str, int] = {}

    def on_estimator(self, m: Any) -> None:
        """With no EKF selected, ArduPilot reports all zeros (AP_AHRS::send_ekf_status_report), and flies on its GPS.

        An EKF that has failed may have no flags either. But it had some before, or it has variances.
        """
        if m.flags or m.get_type() != "EKF_STATUS_REPORT" or m.velocity_variance > 0 or m.pos_horiz_variance > 0:
            self._estimating = True
        self._lost = self._estimating and (not m.flags & _ABSOLUTE or bool(m.flags & _CONSTANT_POSITION))

    def on_receiver(self, m: Any, time: float | None) -> list[Event]:
        """It vouches for the fused position, and stands in where that is not sent."""
        self._count, self._raw_alone = self._count + 1, self._raw_alone + 1
        self._receivers[m.get_type()] = m, self._count
        self._heard_ms[m.get_type()] = self._fused_ms
        return _position(m, m, time, m.get_type(), _velocity_mps(m)) if self._raw_alone > _ALONE else []

    def on_fused(self, m: Any, time: float | None, instrument: str) -> list[Event]:
        """The autopilot flies on whichever receiver is best."""
        if not instrument:
            self._estimating &= m.time_boot_ms > self._own_ms - _REBOOT_MS
            self._own_ms = m.time_boot_ms
        self._raw_alone, self._fused_ms = 0, m.time_boot_ms
        if self._lost:
            return [unused("the autopilot's estimator says that it has no absolute position", "position")]
        heard = (each for each, count in self._receivers.values() if self._count - count < _SILENT)
        receiver = max(heard, key=_worth, default=None)
        return _position(m, receiver, time, instrument, self._fused_velocity_mps(m, receiver))

    def _fused_velocity_mps(self, m: Any, receiver: Any) -> _Velocity:
        """The receiver's comes first. An old autopilot's lies along its nose, and so leaves out the wind."""
        if receiver is None:
            return m.vx / 100, m.vy / 100
        fresh = 0 <= m.time_boot_ms - self._heard_ms[receiver.get_type()] <= _VELOCITY_LIFE_MS
        return _velocity_mps(receiver) if fresh else (None, None)


def _worth(receiver: Any) -> int:
    """Types 7 and 8, static and PPP, are no better than a plain fix."""
    return int(receiver.fix_type if receiver.fix_type < 7 else 3)


def _position(m: Any, receiver: Any, time: float | None, instrument: str, velocity: _Velocity) -> list[Event]:
    """Sea level is the receiver's own, which may be metres from EGM96. So its separation is used where it gives one."""
    lat_deg, lon_deg, msl_m, fix_type = m.lat / 1e7, m.lon / 1e7, m.alt / 1000, getattr(receiver, "fix_type", 3)
    if fix_type < 2 or not (lat_deg or lon_deg) or abs(lat_deg) > 90 or abs(lon_deg) > 180:
        return [unused("the autopilot has no GPS fix", "position")]
    sigmas = [getattr(receiver, name, 0) for name in ("h_acc", "v_acc")]
    horizontal_m, vertical_m = (mm / 1000 if 0 < mm < 1e9 else None for mm in sigmas)
    rest = time, horizontal_m, vertical_m, False, instrument, None, *velocity
    if fix_type == 2 or not -11_000 <= msl_m <= 9e5:
        return [Position(lat_deg, lon_deg, None, None, *rest)]
    separation_m = (receiver.alt_ellipsoid - receiver.alt) / 1000 if getattr(receiver, "alt_ellipsoid", 0) else 0.0
    hae_m = round(msl_m + separation_m, 3) if 0 < abs(separation_m) < _MOST_SEPARATION_M else None
    return [Position(lat_deg, lon_deg, hae_m, msl_m, *rest)]


def _velocity_mps(m: Any) -> _Velocity:
    """A receiver's, from centimetres a second and hundredths of a degree."""
    return (None, None) if _UNKNOWN in (m.vel, m.cog) else north_and_east(m.vel / 100, m.cog / 100)
