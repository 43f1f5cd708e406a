"""Other programs' columns and units, as our fields."""

import math
from collections import abc

from msgspec.structs import replace

from drivers.decoders.cross_checks import BAROMETER_M, YawWatch
from drivers.fields import FIELDS, read_time
from drivers.messages import Attitude, Event, Gimbal, Position, Problem, unused
from drivers.tables import column_name

ELAPSED = "elapsed"
"""A fine count of time, for a table whose `time` is in whole seconds."""
GIMBAL_ROLL = "gimbal_roll_deg"
"""For a table whose `roll_deg` is the vehicle's."""
_DAY_OF_1970 = 25_569  # as spreadsheets count
UNITS = {
    "_m": {"m": 1.0, "ft": 0.3048, "km": 1000.0, "cm": 0.01, "mm": 0.001},
    "_mps": {"m/s": 1.0, "cm/s": 0.01, "km/h": 1 / 3.6, "mph": 0.44704, "kn": 1852 / 3600},
    "_deg": {"deg": 1.0, "rad": 180 / math.pi, "cdeg": 0.01, "e7": 1e-7},
    "time": {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "days": 86_400.0},
}
_AIRDATA = {
    "time": "datetime(utc)",
    ELAPSED: "time(millisecond)",
    "lat_deg": "latitude",
    "lon_deg": "longitude",
    "yaw_deg": "compass_heading(degrees)",
    "pitch_deg": "pitch(degrees)",
    "roll_deg": "roll(degrees)",
    "az_deg": "gimbal_heading(degrees)",
    "el_deg": "gimbal_pitch(degrees)",
    GIMBAL_ROLL: "gimbal_roll(degrees)",
}


def scale_of(field: str, unit: str) -> float:
    """Raises ValueError. A leading minus turns the sign."""
    units = next((each for end, each in UNITS.items() if field.replace(ELAPSED, "time").endswith(end)), {})
    if unit.removeprefix("-") not in units:
        raise ValueError(f"units.{field} is {unit!r}; it must be one of {', '.join(units) or 'none: that has no unit'}")
    return units[unit.removeprefix("-")] * (-1 if unit.startswith("-") else 1)


def check_mapping(columns: abc.Mapping[str, str], units: abc.Mapping[str, str]) -> None:
    """Raises ValueError."""
    for field in sorted({*columns, *units} - FIELDS - {ELAPSED}):
        raise ValueError(f"{field} is no field of ours; in columns and units, our name is the key: lat_deg = ...")
    for field, unit in units.items():
        scale_of(field, unit)


class Mapping:
    """`columns` gives the table's name for each of our fields. `fixed` are fields that every row has."""

    def __init__(self, columns: abc.Mapping[str, str], units: abc.Mapping[str, str], **fixed: str) -> None:
        self.names = {column_name(theirs): ours for ours, theirs in columns.items()}
        self._scales, self._fixed = {field: scale_of(field, unit) for field, unit in units.items()}, fixed
        self._start = -math.inf
        self.time_unit = units.get("time")

    def fields_of(self, header: list[str]) -> list[str]:
        """A column that has our name, where the mapping gives that to another, is left out."""
        return [self.names.get(name, "" if name in self.names.values() else name) for name in header]

    def convert(self, fields: dict[str, str]) -> None:
        """Raises ValueError."""
        for field in self._scales.keys() & fields.keys():
            try:
                fields[field] = repr(float(fields[field]) * self._scales[field])
            except ValueError:
                raise ValueError(f"{field} is {fields[field][:40]!r}; it must be a number") from None
        if self.time_unit == "days" and "time" in fields:
            fields["time"] = repr(round(float(fields["time"]) - _DAY_OF_1970 * 86_400, 3))
        if ELAPSED in fields and (coarse := read_time(fields.get("time"))) is not None:
            # Whole seconds are cut short, so the start is the latest that any row has implied.
            elapsed_s = float(fields.pop(ELAPSED))
            start = coarse - elapsed_s
            self._start = max(self._start, start) if abs(start - self._start) < 2 else start
            fields["time"] = repr(round(self._start + elapsed_s, 6))
        fields |= self._fixed

    def check(self, events: list[Event], fields: dict[str, str]) -> list[Event]:
        """A row's messages, as far as they are to be believed. Raises ValueError."""
        return events


class _Airdata(Mapping):
    """It does not say which aircraft flew, so only the flight can show that the gimbal pans."""

    def __init__(self, columns: abc.Mapping[str, str], units: abc.Mapping[str, str]) -> None:
        super().__init__(columns, units, relative_to="earth")
        self._watch = YawWatch()

    def check(self, events: list[Event], fields: dict[str, str]) -> list[Event]:
        heading_deg = next((each.yaw_deg for each in events if isinstance(each, Attitude)), None)
        checked: list[Event] = []
        for each in events:
            if isinstance(each, Position):
                each = replace(each, sigma_vertical_m=BAROMETER_M, barometric=each.above_takeoff_m is not None)
            checked += self._gimbal(each, heading_deg, fields) if isinstance(each, Gimbal) else [each]
        return checked

    def _gimbal(self, gimbal: Gimbal, heading_deg: float | None, fields: dict[str, str]) -> list[Event]:
        if gimbal.az_deg is None or gimbal.el_deg is None:
            return [gimbal]
        try:
            roll_deg = math.remainder(float(fields.get(GIMBAL_ROLL, 0)), 360)
        except ValueError:
            roll_deg = math.nan
        if math.isnan(roll_deg):
            raise ValueError(f"the gimbal's roll is {fields[GIMBAL_ROLL][:40]!r}; it must be a number")
        angles = gimbal.az_deg, gimbal.el_deg, roll_deg
        believed, sigma_deg, words = self._watch.judge(angles, heading_deg, gimbal.time or 0.0)
        if not believed:
            return [unused(words, "gimbal")]
        gimbal = replace(gimbal, az_deg=believed[0], roll_deg=roll_deg or None, sigma_az_deg=sigma_deg)
        return [Problem("notice", words), gimbal] if words else [gimbal]


def known_mapping(header: str) -> Mapping | None:
    """Airdata's export of a DJI flight, in feet or in metres."""
    if not all(name in header.lower() for name in ("time(millisecond)", "datetime(utc)", "latitude")):
        return None
    columns, units = dict(_AIRDATA), {ELAPSED: "ms"}
    for field, name in (("msl_m", "altitude_above_sealevel"), ("above_takeoff_m", "height_above_takeoff")):
        feet = f"{name}(feet)" in header.lower()
        columns[field], units[field] = f"{name}({'feet' if feet else 'meters'})", "ft" if feet else "m"
    for unit in ("mph", "m/s"):
        if f"xspeed({unit})" in header.lower():
            columns |= {"north_mps": f"xSpeed({unit})", "east_mps": f"ySpeed({unit})"}
            units |= {"north_mps": unit, "east_mps": unit}
    return _Airdata(columns, units)
