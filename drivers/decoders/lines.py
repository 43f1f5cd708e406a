"""The part that line-based decoders share: cutting lines, and turning loose fields into a message."""

import math
import re
from typing import Any, get_args

import msgspec

from drivers.decoders.base import Decoder, Settings
from drivers.messages import LATEST_TIME_S, Attitude, Event, Gimbal, Message, Position, Problem, Speed, unused
from drivers.times import parse_iso

MAX_LINE_BYTES = 65_536
SIGHTING = re.compile(rb'"type"\s*:\s*"(observation|range)"')
TYPES: dict[str, type[Message]] = {cls.__name__.lower(): cls for cls in get_args(Message)}
FIELDS = {"type"}.union(*(cls.__struct_fields__ for cls in TYPES.values()))


class LineDecoder(Decoder):
    """Cuts a stream at LF, CR LF or CR, and hands whole lines to `read`."""

    BOUND = MAX_LINE_BYTES + 1

    def __init__(self, settings: Settings | None = None, date_hint: float | None = None) -> None:
        super().__init__(settings, date_hint)
        self.line = 0
        """The number of lines already read."""
        self._after_cr = False

    def feed(self, data: bytes, now: float | None = None) -> list[Event]:
        if not data:
            return []
        text = self._buffer + (data.removeprefix(b"\n") if self._after_cr else data)
        self._after_cr = data.endswith(b"\r")
        end = max(text.rfind(b"\n"), text.rfind(b"\r")) + 1
        self._buffer = text[end : end + self.BOUND]  # the head of an overlong line is enough to refuse it
        return self.read_all(text[:end])

    def feed_datagram(self, data: bytes, now: float | None = None) -> list[Event]:
        return self.feed(data, now) + self.flush(now)

    def flush(self, now: float | None = None) -> list[Event]:
        rest, self._buffer = self._buffer, b""
        return self.read_all(rest)

    def read_all(self, text: bytes) -> list[Event]:
        events: list[Event] = []
        for line in text.splitlines():
            self.line += 1
            if len(line) > MAX_LINE_BYTES:
                events.append(
                    Problem(
                        "limit",
                        f"the line is longer than {MAX_LINE_BYTES} bytes",
                        self.line,
                        bool(SIGHTING.search(line[:MAX_LINE_BYTES])),
                    )
                )
            elif line.strip():
                events += self.read(line.removeprefix(b"\xef\xbb\xbf"))
        return events

    def read(self, line: bytes) -> list[Event]:
        raise NotImplementedError

    def build(self, kind: str, fields: dict[str, Any]) -> Event:
        """A message from fields that may be text, or the problem with them."""
        time = None
        try:
            fields["time"] = time = read_time(fields.get("time"))
            if kind not in TYPES:
                raise ValueError(f"type is {kind[:40]!r}; it must be one of {', '.join(TYPES)}")
            _allow_partial(TYPES[kind], fields)
            _allow_loose(fields)
            _allow_box(fields)
            message: Message = msgspec.convert(fields | {"type": kind}, TYPES[kind], strict=False)
            _check_finite(message)
        except (ValueError, msgspec.ValidationError) as error:
            return Problem("malformed", _explain(error, fields), self.line, kind in ("observation", "range"), time)
        self.count(kind)
        return self.screen(message)

    def screen(self, message: Message) -> Event:
        """Loggers write zeros until there is a fix."""
        if isinstance(message, Position) and not (message.lat_deg or message.lon_deg) and self.is_no_fix(message):
            return unused("a position of exactly 0, 0 is taken for no fix", "position")
        return message

    def is_no_fix(self, message: Position) -> bool:
        return not (message.hae_m or message.msl_m)


def read_time(value: object) -> float | None:
    """Seconds since 1970, as a number or text, or ISO 8601."""
    if value is None:
        return None
    try:
        time = float(str(value))
    except ValueError:
        try:
            time = parse_iso(str(value))
        except (ValueError, OverflowError):
            raise ValueError(f"time is {str(value)[:40]!r}; write seconds since 1970 or ISO 8601") from None
    if not 0 <= time <= LATEST_TIME_S:
        units = {4: "milliseconds", 5: "microseconds", 6: "nanoseconds"}
        unit = units.get(int(math.log10(time) // 3)) if 0 < time < math.inf else None
        seems = f"looks like {unit}" if unit else "is out of range"
        raise ValueError(f"time {str(value)[:40]} {seems}; it must be seconds since 1970")
    return time


def _allow_partial(cls: type[Message], fields: dict[str, Any]) -> None:
    """Angles may be left out in whole groups. One missing from its group is a mistake, and is named."""
    if cls is Attitude and "yaw_deg" in fields and not {"pitch_deg", "roll_deg"} & fields.keys():
        fields["pitch_deg"] = fields["roll_deg"] = None
    elif cls is Attitude and "pitch_deg" in fields:
        fields.setdefault("yaw_deg", None)
    elif (
        cls is Gimbal and not {"az_deg", "el_deg"} & fields.keys() and {"fov", "hfov_deg", "zoom_ratio"} & fields.keys()
    ):
        fields["az_deg"] = fields["el_deg"] = None


def _allow_loose(fields: dict[str, Any]) -> None:
    """What has no part in the geometry should cost no message: a number as label, an unknown confidence or speed."""
    if isinstance(fields.get("label"), int | float):
        fields["label"] = str(fields["label"])
    if isinstance(name := fields.get("id"), float) and name.is_integer():
        fields["id"] = int(name)
    if str(fields.get("confidence")).lower().lstrip("-") in ("nan", "inf", "infinity", "1e999"):
        fields["confidence"] = None
    for name in fields.keys() & {"north_mps", "east_mps"}:
        try:
            msgspec.convert(fields[name], Speed, strict=False)
        except msgspec.ValidationError:
            fields[name] = None


def _allow_box(fields: dict[str, Any]) -> None:
    if (box := fields.get("box_px")) is None:
        return
    try:
        left, top, right, bottom = map(float, re.split(r"[,;\s]+", box.strip("[]() ")) if isinstance(box, str) else box)
    except (TypeError, ValueError, OverflowError):
        left = top = right = bottom = math.nan
    if not (left <= right and top <= bottom):
        raise ValueError(f"box_px is {str(box)[:60]}; it must be [left, top, right, bottom]")
    fields["box_px"] = left, top, right, bottom
    if fields.get("x_px") is None:
        fields["x_px"], fields["y_px"] = (left + right) / 2, (top + bottom) / 2


def _check_finite(message: Message) -> None:
    if not math.isfinite(range_m := getattr(message, "range_m", None) or 0.0):
        raise ValueError(f"range_m is {range_m}; it must be a number")


def _explain(error: Exception, fields: dict[str, Any]) -> str:
    text = str(error).replace("`", "")
    if found := re.fullmatch(r"Expected (.*) - at \$\.(\w+)", text):
        wanted = found[1].replace("float | null", "a number").replace("float", "a number").partition(", got")[0]
        return f"{found[2]} is {repr(fields.get(found[2]))[:40]}; it must be {wanted}"
    return text.replace("Object missing required field", "missing field")
