"""Gimbal and rangefinder. A vehicle may carry several of each, and one of each is followed."""

import math
from typing import Any

from drivers.decoders.angles import euler_of
from drivers.decoders.base import Settings
from drivers.decoders.mavlink.frames import GIMBALS, PAYLOADS
from drivers.decoders.mount import MountCheck
from drivers.messages import Event, Gimbal, Problem, Range, unused

_YAW_LOCK, _YAW_FROM_VEHICLE, _YAW_FROM_NORTH = 16, 32, 64
_PARKED, _PITCH_LOCK = 0b11, 8  # parked is retracted or neutral
_FAULTS = {8: "an encoder", 16: "its power", 32: "a motor", 64: "its software", 128: "its link", 256: "calibration"}
"""Being at a limit, or without a manager, leaves its angles true."""
_CUSTOM, _LASER = 100, 0
_GIMBAL_MESSAGES = ("GIMBAL_DEVICE_ATTITUDE_STATUS", "MOUNT_ORIENTATION", "MOUNT_STATUS")
_PATIENCE = 30  # older messages in a row, after which a newer kind is taken to have stopped


class Payload:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._gimbal = settings, settings.gimbal_id
        self.mount = MountCheck(settings)
        self.now: float | None = None
        """The arrival, for a message that has no time."""
        self._rangefinder: tuple[int, int] | None = None
        self._best, self._passed_over = len(_GIMBAL_MESSAGES), 0

    def on_gimbal_device_attitude_status(self, m: Any, time: float | None) -> list[Event]:
        self._is_newest(m)
        if other := self._other_gimbal(m.gimbal_device_id or m.get_srcComponent()):
            return other
        if faults := [words for bit, words in _FAULTS.items() if m.failure_flags & bit]:
            return [unused(f"the gimbal reports trouble with {', '.join(faults)}", "gimbal")]
        frame = m.flags & (_YAW_FROM_VEHICLE | _YAW_FROM_NORTH)
        if frame == _YAW_FROM_VEHICLE | _YAW_FROM_NORTH or not 0.9 < math.hypot(*m.q) < 1.1:
            return [Problem("malformed", "GIMBAL_DEVICE_ATTITUDE_STATUS has both yaw flags, or no rotation")]
        az, el, roll = euler_of(*m.q)
        if frame == _YAW_FROM_NORTH or (not frame and m.flags & _YAW_LOCK):
            return [Gimbal(az, el, roll, time, relative_to="earth")]
        angles = Gimbal(az, el, roll, time, relative_to=self.mount.frame)
        events = self.mount.screen(time or self.now, angles, bool(m.flags & _PITCH_LOCK), bool(m.flags & _PARKED))
        # A sender that never sets delta_yaw leaves it at exactly 0.
        if frame and m.delta_yaw and math.isfinite(m.delta_yaw) and self.mount.frame == "level" and events == [angles]:
            return [Gimbal(math.remainder(az + math.degrees(m.delta_yaw), 360), el, roll, time, relative_to="earth")]
        return events

    def on_mount_orientation(self, m: Any, time: float | None) -> list[Event]:
        if not self._is_newest(m):
            return []
        relative = math.isfinite(m.yaw)
        return self._old_angles(m, time, m.yaw if relative else m.yaw_absolute, m.pitch, m.roll, relative)

    def on_mount_status(self, m: Any, time: float | None) -> list[Event]:
        angles = m.pointing_c / 100, m.pointing_a / 100, m.pointing_b / 100
        return self._old_angles(m, time, *angles, relative=True) if self._is_newest(m) else []

    def on_distance_sensor(self, m: Any, time: float | None) -> list[Event]:
        """An altimeter's or an obstacle sensor's range, taken for the camera's, gives a confident wrong position."""
        component, wanted = m.get_srcComponent(), self._settings.rangefinder_id
        if component in GIMBALS and self._gimbal in GIMBALS and component != self._gimbal:
            return [unused(f"the rangefinder of gimbal {component} is not the camera's; set gimbal_id to choose it")]
        likely = component in PAYLOADS or (m.orientation == _CUSTOM and m.type == _LASER)
        if m.id == wanted or (wanted is None and likely):
            self._rangefinder = self._rangefinder or (component, m.id)
        if (component, m.id) != self._rangefinder:
            mend = f"if it is, set rangefinder_id = {m.id} on the source"
            return [unused(f"DISTANCE_SENSOR {m.id} of component {component} is not taken for the camera's; {mend}")]
        limit_cm, why = m.max_distance or 0xFFFF, None
        if m.current_distance >= limit_cm:
            why = (
                f"the range reached the {'message' if limit_cm == 0xFFFF else 'sensor'}'s limit of {limit_cm / 100:g} m"
            )
        elif m.current_distance < m.min_distance or m.signal_quality == 1:
            why = "the rangefinder had no valid return"
        sigma_m = math.sqrt(m.covariance) / 100 if 0 < m.covariance < 255 else None
        return [Range(0.0 if why else m.current_distance / 100, time, sigma_range_m=sigma_m, why_none=why)]

    def _other_gimbal(self, own: int) -> list[Event]:
        self._gimbal = self._gimbal or own
        cause = f"gimbal {self._gimbal} is used, not {own}; set gimbal_id on the source to choose"
        return [] if own == self._gimbal else [unused(cause)]

    def _is_newest(self, m: Any) -> bool:
        """One gimbal is often reported in two or three generations of message."""
        rank = _GIMBAL_MESSAGES.index(m.get_type())
        if rank > self._best and self._passed_over < _PATIENCE:
            self._passed_over += 1
            return False
        if rank != self._best:
            self._gimbal = self._settings.gimbal_id
        self._best, self._passed_over = rank, 0
        return True

    def _old_angles(self, m: Any, time: float | None, az: float, el: float, roll: float, relative: bool) -> list[Event]:
        if other := self._other_gimbal(m.get_srcComponent()):
            return other
        if not (abs(az) <= 720 and abs(el) <= 180):
            return [unused(f"{m.get_type()} has no valid yaw or pitch", "gimbal")]
        frame = self.mount.frame if relative else "earth"
        angles = Gimbal(math.remainder(az, 360), el, roll if abs(roll) <= 360 else None, time, relative_to=frame)
        return self.mount.screen(time or self.now, angles) if relative else [angles]
