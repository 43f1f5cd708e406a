"""From loose fields to a sound message. Text input and a program's own messages pass the same checks."""

import math
import re
from collections.abc import Mapping
from typing import Any, get_args

import msgspec

from drivers.messages import (
    LATEST_TIME_S,
    Attitude,
    ClockReading,
    Event,
    Gimbal,
    Message,
    Observation,
    Position,
    Problem,
    Speed,
    read_box,
    unused,
)
from drivers.times import parse_iso

TYPES: dict[str, type[Message]] = {cls.__name__.lower(): cls for cls in get_args(Message)}
FIELDS = {"type"}.union(*(cls.__struct_fields__ for cls in TYPES.values()))
NO_FIX = unused("a position of exactly 0, 0 is taken for no fix", "position")
NO_CONFIDENCE = -1.0
"""What MOT's files, and the trackers that write them, give for none."""
_FLOAT32_REACH_S = 2.0**14  # up to here its steps are under a millisecond


def build(kind: str, fields: dict[str, Any], line: int | None = None) -> Message | Problem:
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
        return Problem("malformed", _explain(error, fields), line, kind in ("observation", "range"), time)
    return message


def checked(event: Event) -> Event:
    """A program's message as the `json` protocol would read it. Making a message checks none of its values."""
    if isinstance(event, Problem):
        return event
    if isinstance(event, ClockReading):
        try:
            return ClockReading(read_time(event.time) or 0.0)
        except ValueError as error:
            return Problem("malformed", str(error))
    if not (kind := next((kind for kind, cls in TYPES.items() if isinstance(event, cls)), None)):
        raise TypeError(f"{type(event).__name__} is no message; give one of {', '.join(map(str.title, TYPES))}")
    if _is_of(event.time, "float32") and (event.time or 0) > _FLOAT32_REACH_S:
        cause = "time is a float32, whose steps are too coarse for seconds since 1970; keep it in a float64"
        return Problem("malformed", cause, sighting=kind in ("observation", "range"))
    if isinstance(event, Position) and any(_is_of(each, "float16") for each in (event.lat_deg, event.lon_deg)):
        return Problem("malformed", "lat_deg or lon_deg is a float16, whose steps are kilometres; keep it in a float64")
    message = build(kind, plain(msgspec.structs.asdict(event)))
    return NO_FIX if isinstance(message, Position) and is_all_zeros(message) else without_placeholder(message)


def _is_of(value: object, dtype: str) -> bool:
    return str(getattr(value, "dtype", "")).endswith(dtype)


def without_placeholder(event: Event) -> Event:
    """Taken at its word, it would be the weakest of sightings, and what is seen briefly would make no find."""
    unknown = isinstance(event, Observation) and event.confidence == NO_CONFIDENCE
    return msgspec.structs.replace(event, confidence=None) if unknown else event


def plain(value: Any) -> Any:
    """With Python's own numbers and lists in place of NumPy's or a tensor's. An array of one number is that number."""
    if value is None or type(value) in (float, int, str, bool):
        return value
    if isinstance(value, Mapping):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if hasattr(value, "tolist"):
        value = value.tolist()
        while isinstance(value, list) and len(value) == 1:
            value = value[0]
    return value


def is_all_zeros(position: Position) -> bool:
    """Loggers write zeros until there is a fix."""
    return not (position.lat_deg or position.lon_deg or position.hae_m or position.msl_m)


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
    for key in fields.keys() & {"id", "label"}:
        if isinstance(fields[key], float) and math.isnan(fields[key]):  # an empty cell of pandas
            fields[key] = None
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
    fields["box_px"] = read_box(re.split(r"[,;\s]+", box.strip("[]() ")) if isinstance(box, str) else box)
    if fields.get("x_px") is None:
        fields.pop("x_px", None)
        fields.pop("y_px", None)


def _check_finite(message: Message) -> None:
    if not math.isfinite(range_m := getattr(message, "range_m", None) or 0.0):
        raise ValueError(f"range_m is {range_m}; it must be a number")


def _explain(error: Exception, fields: dict[str, Any]) -> str:
    text = str(error).replace("`", "")
    if found := re.fullmatch(r"Expected (.*) - at \$\.(\w+)", text):
        wanted = found[1].replace("float | null", "a number").replace("float", "a number").partition(", got")[0]
        return f"{found[2]} is {repr(fields.get(found[2]))[:40]}; it must be {wanted}"
    return text.replace("Object missing required field", "missing field")
