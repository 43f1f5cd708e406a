"""Picks the vehicle, dates each message, and hands it to its reader."""

import math
from typing import Any

from drivers.decoders.base import FrameDecoder, Settings
from drivers.decoders.mavlink.cameras import Cameras, is_of_camera
from drivers.decoders.mavlink.clocks import Clocks
from drivers.decoders.mavlink.frames import MAX_FRAME_BYTES, PAYLOADS, Frames
from drivers.decoders.mavlink.navigation import Navigation
from drivers.decoders.mavlink.payload import Payload
from drivers.decoders.mavlink.requests import Requester
from drivers.messages import LATEST_TIME_S, Attitude, ClockReading, Event, Problem, unused
from drivers.times import GPS_EPOCH_S

_OF_AUTOPILOT = ("GLOBAL_POSITION_INT", "ATTITUDE", "GPS_RAW_INT", "GPS2_RAW")
_OF_ESTIMATOR = ("EKF_STATUS_REPORT", "ESTIMATOR_STATUS")
_USUAL_AUTOPILOT = 1


class MavlinkDecoder(FrameDecoder):
    """Follows one vehicle: `system_id`, or else the first that sends a position or an attitude."""

    BOUND = MAX_FRAME_BYTES

    def __init__(self, settings: Settings | None = None, date_hint: float | None = None) -> None:
        super().__init__(settings, date_hint)
        self._frames, self._clocks = Frames(), Clocks()
        self._navigation, self._payload, self._cameras = Navigation(), Payload(self.settings), Cameras(self.settings)
        self._system = self.settings.system_id
        self._autopilot: int | None = None

    def asker(self) -> Requester | None:
        return None if self.settings.silent else Requester(self.settings.system_id)

    def feed(self, data: bytes, now: float | None = None) -> list[Event]:
        events: list[Event] = []
        self._frames.rest = self._buffer
        for message in self._frames.feed(data):
            events += self._read(message, now) if message else [Problem("checksum", "a MAVLink frame has a wrong CRC")]
        self._buffer = self._frames.rest
        return events

    def _read(self, m: Any, now: float | None) -> list[Event]:
        kind, system, component = m.get_type(), m.get_srcSystem(), m.get_srcComponent()
        self.count(kind)
        reader = f"on_{kind.lower()}"
        of_payload = getattr(self._payload, reader, None) or (is_of_camera(m) and getattr(self._cameras, reader, None))
        navigates = kind in _OF_AUTOPILOT and component not in PAYLOADS
        if not (of_payload or navigates or kind in _OF_ESTIMATOR or kind == "SYSTEM_TIME"):
            return []
        if navigates and self._system is None:
            self._system = system
        if self._system not in (None, system):
            return [
                unused(f"MAVLink system {self._system} is used, not {system}; set system_id on the source to choose")
            ]
        if navigates and (self._autopilot is None or component == _USUAL_AUTOPILOT):
            self._autopilot = component
        own = component == (_USUAL_AUTOPILOT if self._autopilot is None else self._autopilot)
        if kind == "SYSTEM_TIME":
            return self._on_time(m, own, now)
        time = self._clocks.time(component, own, getattr(m, "time_boot_ms", 0) / 1000, now)
        self._payload.now = now
        if of_payload:
            events: list[Event] = of_payload(m, time)
            return events
        events = self._on_navigation(m, time, "" if own else f"component {component}")
        return self._cameras.before_any_is_heard(time) + events

    def _on_time(self, m: Any, own: bool, now: float | None) -> list[Event]:
        if not own:
            return [unused(f"the clock of component {m.get_srcComponent()} is not the autopilot's")]
        if not GPS_EPOCH_S < (utc_s := m.time_unix_usec / 1e6) < LATEST_TIME_S - 5e6:  # less what 32 bits of ms span
            return []
        if m.time_boot_ms:
            self._clocks.set_utc(utc_s, m.time_boot_ms / 1000)
            self._clocks.time(m.get_srcComponent(), True, m.time_boot_ms / 1000, now)
        return [ClockReading(utc_s)]

    def _on_navigation(self, m: Any, time: float | None, instrument: str) -> list[Event]:
        if (kind := m.get_type()) == "GLOBAL_POSITION_INT":
            return self._navigation.on_fused(m, time, instrument)
        if kind == "ATTITUDE":
            yaw, pitch, roll = map(math.degrees, (m.yaw, m.pitch, m.roll))
            if not (abs(yaw) <= 360 and abs(pitch) <= 90.001 and abs(roll) <= 360):
                return [Problem("malformed", f"ATTITUDE has yaw {yaw:g}°, pitch {pitch:g}°, roll {roll:g}°")]
            attitude = Attitude(yaw, max(-90.0, min(pitch, 90.0)), roll, time, instrument=instrument)
            if not instrument:
                self._payload.mount.on_attitude(time or self._payload.now, attitude)
            return [attitude]
        if kind not in _OF_ESTIMATOR:
            return self._navigation.on_receiver(m, time)
        if not instrument:
            self._navigation.on_estimator(m)
        return []
