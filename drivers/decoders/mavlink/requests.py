"""A heartbeat, and requests for the messages that are missing. Nothing else is ever sent."""

from collections import Counter
from collections.abc import Iterator

from drivers.decoders.mavlink.frames import CAMERAS, GIMBALS, Frames

_ESSENTIAL = {"GLOBAL_POSITION_INT": 10.0, "ATTITUDE": 25.0}
_OF_CAMERA = {"CAMERA_FOV_STATUS": 2.0, "CAMERA_TRACKING_IMAGE_STATUS": 10.0, "CAMERA_SETTINGS": 1.0}
_OF_GIMBAL = {"GIMBAL_DEVICE_ATTITUDE_STATUS": 20.0, "DISTANCE_SENSOR": 5.0}
_STATUS = dict.fromkeys(("SYSTEM_TIME", "GPS_RAW_INT", "GPS2_RAW", "EKF_STATUS_REPORT", "ESTIMATOR_STATUS"), 1.0)
"""In hertz. Together they are under 30 kbit/s."""
_OURS = 194  # the fourth onboard computer. A ground station's id or type would hide the real one's loss from a failsafe
_ROUND_S, _LONGEST_ROUNDS = 2.0, 16  # what has not come after several requests is probably not fitted
_OLD_STREAMS = {"GLOBAL_POSITION_INT": 6, "ATTITUDE": 10}  # for firmware from before message intervals


class Requester:
    """What comes at half its wanted rate or more is not asked for, so no other program's higher rate is lowered."""

    def __init__(self, system: int | None) -> None:
        self._frames, self._system = Frames(), system
        self._dialect = self._frames.dialect
        self._packer = self._dialect.MAVLink(None, system or 1, _OURS)
        self._wanted: dict[int, dict[str, float]] = {}
        """By component, once its heartbeat has been heard."""
        self._counts: Counter[str] = Counter()
        self._missed: Counter[str] = Counter()
        self._beat_at = self._round_at = 0.0
        self._boot_ms = 0

    def hear(self, data: bytes) -> None:
        for m in filter(None, self._frames.feed(data)):
            kind, component = m.get_type(), m.get_srcComponent()
            pilots = kind == "HEARTBEAT" and m.autopilot != self._dialect.MAV_AUTOPILOT_INVALID
            if self._system is None and pilots:
                self._system = self._packer.srcSystem = m.get_srcSystem()
            if self._system not in (None, m.get_srcSystem()):
                continue
            self._counts[kind] += 1
            if kind == "HEARTBEAT" and self._system and component not in self._wanted:
                own = _OF_CAMERA if component in CAMERAS else _OF_GIMBAL if component in GIMBALS else {}
                if wanted := _ESSENTIAL | _STATUS | _OF_GIMBAL | _OF_CAMERA if pilots else own:
                    self._wanted[component] = wanted
                    self._missed.clear()
            elif kind == "GLOBAL_POSITION_INT":
                if m.time_boot_ms < self._boot_ms - 1000:  # it has rebooted, and forgotten every request
                    self._missed.clear()
                self._boot_ms = m.time_boot_ms

    def due(self, now: float) -> Iterator[bytes]:
        d = self._dialect
        if now >= self._beat_at:
            self._beat_at = now + 1.0
            beat = d.MAV_TYPE_ONBOARD_CONTROLLER, d.MAV_AUTOPILOT_INVALID, 0, 0, d.MAV_STATE_ACTIVE
            yield self._pack(self._packer.heartbeat_encode(*beat))
        if now >= self._round_at:
            first, self._round_at = not self._round_at, now + (_ROUND_S if self._round_at else 1.1)
            yield from () if first else self._requests()  # it first listens for a heartbeat, and for what comes unasked

    def _requests(self) -> Iterator[bytes]:
        counts, self._counts = self._counts, Counter()
        wanted = self._wanted or {0: _ESSENTIAL | _STATUS | _OF_GIMBAL | _OF_CAMERA}
        rates = {kind: hz for each in wanted.values() for kind, hz in each.items()}
        lacking = {kind for kind, hz in rates.items() if counts[kind] < 0.5 * hz * _ROUND_S}
        self._missed = Counter({kind: self._missed[kind] + 1 for kind in lacking})
        mute = not any(counts[kind] for kind in _ESSENTIAL)
        for component, each in wanted.items():
            for kind, hz in each.items():
                rounds = self._missed[kind]
                if rounds and (mute or rounds <= 3 or rounds % _LONGEST_ROUNDS == 0):
                    yield from self._ask(component, kind, hz, old=rounds > 2 and not counts[kind])

    def _ask(self, component: int, kind: str, hz: float, old: bool) -> Iterator[bytes]:
        d, target = self._dialect, (self._system or 0, component)
        interval = getattr(d, f"MAVLINK_MSG_ID_{kind}"), 1e6 / hz, 0, 0, 0, 0, 0
        yield self._pack(self._packer.command_long_encode(*target, d.MAV_CMD_SET_MESSAGE_INTERVAL, 0, *interval))
        if old and kind in _OLD_STREAMS:
            yield self._pack(self._packer.request_data_stream_encode(*target, _OLD_STREAMS[kind], round(hz), 1))

    def _pack(self, message: object) -> bytes:
        frame = bytes(message.pack(self._packer))  # type: ignore[attr-defined]
        self._packer.seq = (self._packer.seq + 1) % 256
        return frame
