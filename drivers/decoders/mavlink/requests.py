"""A heartbeat, and requests for the messages that are missing. Nothing else is ever sent."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from drivers.decoders.mavlink.frames import CAMERAS, GIMBALS, OURS, REQUEST_MESSAGE, SET_MESSAGE_INTERVAL, Frames
from drivers.decoders.mavlink.polls import DENIALS, Polls

_ESSENTIAL = {"GLOBAL_POSITION_INT": 10.0, "ATTITUDE": 25.0}
# MAVSDK's camera takes any interval for that of its tracker, so the tracker's comes last.
_OF_CAMERA = {"CAMERA_FOV_STATUS": 2.0, "CAMERA_SETTINGS": 1.0, "CAMERA_TRACKING_IMAGE_STATUS": 10.0}
_OF_GIMBAL = {"GIMBAL_DEVICE_ATTITUDE_STATUS": 20.0, "DISTANCE_SENSOR": 5.0}
_STATUS = dict.fromkeys(("SYSTEM_TIME", "GPS_RAW_INT", "GPS2_RAW", "EKF_STATUS_REPORT", "ESTIMATOR_STATUS"), 1.0)
_EVERYTHING = _ESSENTIAL | _STATUS | _OF_GIMBAL | _OF_CAMERA
"""In hertz. Together they are under 30 kbit/s."""
_ROUND_S, _LONGEST_ROUNDS = 2.0, 16  # what has not come after several requests is probably not fitted
_OLD_STREAMS = {"GLOBAL_POSITION_INT": 6, "ATTITUDE": 10}  # for firmware from before message intervals
_GONE_S = 3.5  # with no heartbeat for this long, a component may have rebooted


class _Component:
    """What is wanted of it, and what it has answered since it booted."""

    def __init__(self, system: int, wanted: dict[str, float], polled: tuple[str, ...] = ()) -> None:
        self.system, self.wanted, self.polls = system, wanted, Polls(polled)
        self.beat_at = 0.0
        self.counts: Counter[str] = Counter()
        self.missed: Counter[str] = Counter()
        self.asked: list[str] = []
        self.results: list[int] = []
        """One more than `asked` at most."""
        self.denied: set[str] = set()
        self.accepted: set[str] = set()

    def settle(self) -> None:
        """Acknowledgements name no message. They are matched by their order, if none is missing."""
        if len(self.results) == len(self.asked):
            self.denied |= {kind for kind, result in zip(self.asked, self.results, strict=True) if result in DENIALS}
            self.accepted |= {kind for kind, result in zip(self.asked, self.results, strict=True) if not result}
        self.asked, self.results = [], []

    def refuses(self, kind: str) -> bool:
        """An interval that is accepted and not kept to is as good as denied."""
        return kind in self.denied or (kind in self.accepted and self.polls.answered(kind))


class Requester:
    """What comes at half its wanted rate or more is not asked for, so no other program's higher rate is lowered."""

    def __init__(self, system: int | None) -> None:
        self._frames, self._system = Frames(), system
        self._dialect = self._frames.dialect
        self._packer = self._dialect.MAVLink(None, system or 1, OURS)
        self._components: dict[int, _Component] = {}
        """By id, once its heartbeat has been heard."""
        self._anyone = _Component(system or 0, _EVERYTHING)
        self._now = self._beat_at = self._round_at = 0.0
        self._boot_ms = 0

    def hear(self, data: bytes) -> None:
        for m in filter(None, self._frames.feed(data)):
            kind, system, number = m.get_type(), m.get_srcSystem(), m.get_srcComponent()
            pilots = kind == "HEARTBEAT" and m.autopilot != self._dialect.MAV_AUTOPILOT_INVALID
            if self._system is None and pilots:
                self._system = self._packer.srcSystem = system
                self._components = {n: each for n, each in self._components.items() if each.system == system}
            if self._system not in (None, system):
                continue
            known = self._components.get(number)
            if known and known.system != system:
                continue
            if not (known and known.polls.hear(kind, self._now)):
                for each in filter(None, (self._anyone, known)):
                    each.counts[kind] += 1
            if kind == "HEARTBEAT":
                if known is None or self._now - known.beat_at > _GONE_S:
                    known = self._meet(system, number, pilots)
                if known:
                    known.beat_at = self._now
            elif known:
                self._hear_from(known, m)

    def _meet(self, system: int, number: int, pilots: bool) -> _Component | None:
        """An autopilot keeps to its intervals, and so is not polled."""
        if pilots:
            self._components[number] = _Component(system, _EVERYTHING)
        elif number in CAMERAS:
            self._components[number] = _Component(system, _OF_CAMERA, (*_OF_CAMERA, "CAMERA_INFORMATION"))
        elif number in GIMBALS:
            self._components[number] = _Component(system, _OF_GIMBAL, tuple(_OF_GIMBAL))
        return self._components.get(number)

    def _hear_from(self, component: _Component, m: Any) -> None:
        if (kind := m.get_type()) == "COMMAND_ACK" and m.target_component in (0, OURS):
            if m.command == REQUEST_MESSAGE:
                component.polls.acknowledged(m.result)
            elif m.command == SET_MESSAGE_INTERVAL and len(component.results) <= len(component.asked):
                component.results.append(m.result)
        elif kind == "GLOBAL_POSITION_INT":
            if m.time_boot_ms < self._boot_ms - 1000:  # it has rebooted, and forgotten every request
                component.missed.clear()
                component.denied.clear()
            self._boot_ms = m.time_boot_ms

    def due(self, now: float) -> Iterator[bytes]:
        d, self._now = self._dialect, now
        if now >= self._beat_at:
            self._beat_at = now + 1.0
            beat = d.MAV_TYPE_ONBOARD_CONTROLLER, d.MAV_AUTOPILOT_INVALID, 0, 0, d.MAV_STATE_ACTIVE
            yield self._pack(self._packer.heartbeat_encode(*beat))
        if now >= self._round_at:
            first, self._round_at = not self._round_at, now + (_ROUND_S if self._round_at else 1.1)
            yield from () if first else self._round()  # it first listens for a heartbeat, and for what comes unasked
        for number, component in self._components.items():
            if kind := component.polls.due(now):
                yield self._command(component.system, number, REQUEST_MESSAGE, kind)

    def _round(self) -> Iterator[bytes]:
        for number, component in (self._components or {0: self._anyone}).items():
            # What an autopilot says for a camera is no stand-in for the camera's own word.
            yield from self._intervals(number, component, (component if number in CAMERAS else self._anyone).counts)
            component.counts.clear()
        self._anyone.counts.clear()

    def _intervals(self, number: int, component: _Component, counts: Counter[str]) -> Iterator[bytes]:
        component.settle()
        lacking = [kind for kind, hz in component.wanted.items() if counts[kind] < 0.5 * hz * _ROUND_S]
        component.missed = Counter({kind: component.missed[kind] + 1 for kind in lacking})
        component.accepted &= set(lacking)
        mute = component.wanted is _EVERYTHING and not any(counts[kind] for kind in _ESSENTIAL)
        for kind, rounds in component.missed.items():
            if not (mute or rounds <= 3 or rounds % _LONGEST_ROUNDS == 0):
                continue
            hz = component.wanted[kind]
            if not component.refuses(kind):
                component.asked.append(kind)
                yield self._command(component.system, number, SET_MESSAGE_INTERVAL, kind, 1e6 / hz)
            if rounds > 2 and not counts[kind] and kind in _OLD_STREAMS:
                stream = component.system, number, _OLD_STREAMS[kind], round(hz), 1
                yield self._pack(self._packer.request_data_stream_encode(*stream))

    def _command(self, system: int, number: int, command: int, kind: str, interval_us: float = 0.0) -> bytes:
        parameters = getattr(self._dialect, f"MAVLINK_MSG_ID_{kind}"), interval_us, 0, 0, 0, 0, 0
        return self._pack(self._packer.command_long_encode(system, number, command, 0, *parameters))

    def _pack(self, message: object) -> bytes:
        frame = bytes(message.pack(self._packer))  # type: ignore[attr-defined]
        self._packer.seq = (self._packer.seq + 1) % 256
        return frame
