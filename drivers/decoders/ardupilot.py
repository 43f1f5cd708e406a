"""The `ardupilot` protocol: its .bin logs, which describe their own records. They hold the gimbal's laser range."""

import math
import struct
from typing import Any, NamedTuple

from drivers.decoders.base import Decoder, Settings
from drivers.decoders.mount import MountCheck
from drivers.messages import LATEST_TIME_S, Attitude, Event, Gimbal, Position, Problem, Range, unused
from drivers.times import utc_of_gps

MARK = b"\xa3\x95"
_FMT = 128
_CODES = dict(zip("bBhHiIfdqQMgcCeEL", "bBhHiIfdqQBehHiIi", strict=True)) | {
    "n": "4s",
    "N": "16s",
    "Z": "64s",
    "a": "64s",
}
_SCALES = {"c": 0.01, "C": 0.01, "e": 0.01, "E": 0.01, "L": 1e-7}
_NEEDED = {
    "GPS": {"TimeUS", "Status", "GMS", "GWk"},
    "GPA": {"TimeUS", "HAcc", "VAcc"},
    "POS": {"TimeUS", "Lat", "Lng", "Alt"},
    "ATT": {"TimeUS", "Roll", "Pitch", "Yaw"},
    "MNT": {"TimeUS", "Roll", "Pitch", "YawB"},
}
_FIX_LIFE_S = 2.0
_CLOCK_S = 10.0  # a fix is logged some time after its instant; the least delayed within this long counts

Fields = dict[str, Any]


class _Layout(NamedTuple):
    """`shape` is None for a record that is not read."""

    name: str
    length: int
    shape: struct.Struct | None = None
    codes: str = ""
    columns: tuple[str, ...] = ()


class ArdupilotDecoder(Decoder):
    """Records have no checksum, so one is believed only if the next begins where it ends."""

    BOUND = 260

    def __init__(self, settings: Settings | None = None, date_hint: float | None = None) -> None:
        super().__init__(settings, date_hint)
        columns = ("Type", "Length", "Name", "Format", "Columns")
        self._layouts = {_FMT: _Layout("FMT", 89, struct.Struct("<BB4s16s64s"), "BBnNZ", columns)}
        self._boot_utc: float | None = None
        self._set_at = self._fixed_at = -math.inf
        self._receiver, self._mount = 0, self.settings.gimbal_id
        self._check = MountCheck(self.settings)
        self._sigmas: tuple[float | None, float | None] = (None, None)

    def feed(self, data: bytes, now: float | None = None) -> list[Event]:
        events: list[Event] = []
        data, at = self._buffer + data, 0
        while 0 <= (start := data.find(MARK, at)) < len(data) - 2:
            layout = self._layouts.get(data[start + 2])
            if layout and start + layout.length + 2 > len(data):
                break
            if layout and data.startswith(MARK, start + layout.length):
                events += self._read(layout, data, start + 3)
                at = start + layout.length
            else:
                events += [Problem("malformed", f"a {layout.name} record is cut off or damaged")] if layout else []
                at = start + 1
        self._buffer = data[start if start >= 0 else max(at, len(data) - 1) :]
        return events

    def flush(self, now: float | None = None) -> list[Event]:
        events, self._buffer = self.feed(MARK), b""
        return events

    def _read(self, layout: _Layout, data: bytes, at: int) -> list[Event]:
        self.count(layout.name)
        if layout.shape is None:
            return []
        values = zip(layout.columns, layout.codes, layout.shape.unpack_from(data, at), strict=True)
        fields = {name: value * _SCALES[code] if code in _SCALES else value for name, code, value in values}
        if layout.name == "FMT":
            self._describe(fields)
            return []
        if not all(isinstance(value, int | float) for value in fields.values()) or not 0 <= fields["TimeUS"] < 1e13:
            return [Problem("malformed", f"a {layout.name} record has no valid time")]
        boot_s = fields["TimeUS"] / 1e6
        if layout.name in ("GPS", "GPA"):
            self._on_receiver(layout.name, fields, boot_s)
            return []
        if self._boot_utc is None:
            return [unused("the log has no GPS time yet")]
        time = round(self._boot_utc + boot_s, 6)
        if layout.name == "MNT":
            return self._on_mount(fields, time)
        if layout.name == "POS":
            return self._on_position(fields, time, boot_s)
        if not (abs(fields["Yaw"]) <= 360 and abs(fields["Pitch"]) <= 90 and abs(fields["Roll"]) <= 360):
            return [Problem("malformed", "an ATT record is out of range")]
        self._check.on_attitude(time, attitude := Attitude(fields["Yaw"], fields["Pitch"], fields["Roll"], time))
        return [attitude]

    def _describe(self, f: Fields) -> None:
        name, codes, columns = (
            f[key].partition(b"\0")[0].decode("ascii", "replace") for key in ("Name", "Format", "Columns")
        )
        layout, names = _Layout(name, f["Length"], None, codes, tuple(columns.split(","))), columns.split(",")
        if name in _NEEDED and _NEEDED[name] <= set(names) and len(codes) == len(names) and set(codes) <= set(_CODES):
            shape = struct.Struct("<" + "".join(_CODES[code] for code in codes))
            layout = layout._replace(shape=shape if shape.size + 3 == layout.length else None)
        if f["Type"] != _FMT and layout.length >= 3:
            self._layouts[f["Type"]] = layout

    def _on_receiver(self, name: str, f: Fields, boot_s: float) -> None:
        if name == "GPA":
            if f.get("I", 0) == self._receiver:
                horizontal, vertical = (f[key] if 0 < f[key] < 600 else None for key in ("HAcc", "VAcc"))
                self._sigmas = horizontal, vertical
        elif f["Status"] >= 3 and f.get("U", 1) and 0 < f["GWk"] < 9999 and 0 <= f["GMS"] < 604_800_000:
            self._receiver, self._fixed_at = f.get("I", 0), boot_s
            boot_utc = utc_of_gps(int(f["GWk"]), f["GMS"] / 1000) - boot_s
            stale = self._boot_utc is None or boot_utc > self._boot_utc or abs(boot_s - self._set_at) > _CLOCK_S
            if stale and 0 < boot_utc < LATEST_TIME_S - 1e7:
                self._boot_utc, self._set_at = boot_utc, boot_s

    def _on_position(self, f: Fields, time: float, boot_s: float) -> list[Event]:
        if abs(boot_s - self._fixed_at) > _FIX_LIFE_S or not (f["Lat"] or f["Lng"]):
            return [unused("the autopilot has no GPS fix", "position")]
        if not (abs(f["Lat"]) <= 90 and abs(f["Lng"]) <= 180 and -11_000 < f["Alt"] < 9e5):
            return [Problem("malformed", "a POS record is out of range")]
        return [Position(f["Lat"], f["Lng"], None, f["Alt"], time, *self._sigmas)]

    def _on_mount(self, f: Fields, time: float) -> list[Event]:
        self._mount = self._mount or f.get("I", 0) + 1
        if (own := f.get("I", 0) + 1) != self._mount:
            return [unused(f"gimbal {self._mount} is used, not {own}; set gimbal_id on the source to choose")]
        if not (abs(f["YawB"]) <= 360 and abs(f["Pitch"]) <= 180 and abs(f["Roll"]) <= 360):
            return [unused("the gimbal gave the autopilot no angles", "gimbal")]
        angles = self._check.screen(time, Gimbal(f["YawB"], f["Pitch"], f["Roll"], time, relative_to=self._check.frame))
        return [*angles, Range(round(f["Dist"], 3), time)] if 0 < f.get("Dist", 0) < 1e6 else angles
