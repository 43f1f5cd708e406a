"""Other programs' columns and units, as our fields."""

import math
from collections import abc

from drivers.fields import FIELDS, read_time
from drivers.tables import column_name

ELAPSED = "elapsed"
"""A fine count of time, for a table whose `time` is in whole seconds."""
UNITS = {
    "_m": {"m": 1.0, "ft": 0.3048, "km": 1000.0, "cm": 0.01, "mm": 0.001},
    "_mps": {"m/s": 1.0, "cm/s": 0.01, "km/h": 1 / 3.6, "mph": 0.44704, "kn": 1852 / 3600},
    "_deg": {"deg": 1.0, "rad": 180 / math.pi, "cdeg": 0.01, "e7": 1e-7},
    "time": {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9},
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
        if ELAPSED in fields and (coarse := read_time(fields.get("time"))) is not None:
            # Whole seconds are cut short, so the start is the latest that any row has implied.
            elapsed_s = float(fields.pop(ELAPSED))
            start = coarse - elapsed_s
            self._start = max(self._start, start) if abs(start - self._start) < 2 else start
            fields["time"] = repr(round(self._start + elapsed_s, 6))
        fields |= self._fixed


def known_mapping(header: str) -> Mapping | None:
    """Airdata's export of a DJI flight, in feet or in metres."""
    if not all(name in header.lower() for name in ("time(millisecond)", "datetime(utc)", "latitude")):
        return None
    feet = "altitude_above_sealevel(feet)" in header.lower()
    columns = _AIRDATA | {"msl_m": f"altitude_above_sealevel({'feet' if feet else 'meters'})"}
    units = {ELAPSED: "ms", "msl_m": "ft" if feet else "m"}
    for unit in ("mph", "m/s"):
        if f"xspeed({unit})" in header.lower():
            columns |= {"north_mps": f"xSpeed({unit})", "east_mps": f"ySpeed({unit})"}
            units |= {"north_mps": unit, "east_mps": unit}
    return Mapping(columns, units, relative_to="earth")
