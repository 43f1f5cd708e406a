"""Fixes, tracks and finds as GeoParquet, a point a row, written in bounded memory."""

import contextlib
import json
import struct
from typing import Any, BinaryIO

import msgspec

from drivers.extras import require
from fusion.results import Find, Fix, Track

KINDS: dict[str, type[Fix | Track | Find]] = {"fixes": Fix, "tracks": Track, "finds": Find}
_GROUP_ROWS = 20_000
_GEO = {
    "version": "1.0.0",
    "primary_column": "geometry",
    "columns": {"geometry": {"encoding": "WKB", "geometry_types": ["Point"]}},
}
"""With no `crs`, it is longitude and latitude on WGS84."""
_PARTS = {
    "cov_ned_m2": ("nn", "ne", "nd", "ee", "ed", "dd"),
    "velocity_ned_mps": ("north", "east", "down"),
    "pixel": ("x", "y"),
    "apparent_m": ("north", "east"),
}
_COLUMNS = {
    "cov_ned_m2": "cov_{}_m2",
    "velocity_ned_mps": "velocity_{}_mps",
    "pixel": "{}_px",
    "apparent_m": "apparent_{}_m",
}


def schema_of(cls: type[msgspec.Struct]) -> Any:
    """It is fixed, so that every drive's file has the same. Lists are spread over columns, or joined as text."""
    arrow = require("pyarrow", "batch")
    types = {float: arrow.float64(), float | None: arrow.float64(), int: arrow.int64(), bool: arrow.bool_()}
    columns = [("drive", arrow.string())]
    for field in msgspec.structs.fields(cls):
        spread = [(_COLUMNS[field.name].format(part), arrow.float64()) for part in _PARTS.get(field.name, ())]
        columns += spread or [(field.name, types.get(field.type, arrow.string()))]
    return arrow.schema([*columns, ("geometry", arrow.binary())], {"geo": json.dumps(_GEO)})


class Table:
    """It must be closed, or else abandoned."""

    def __init__(self, file: BinaryIO, cls: type[msgspec.Struct], drive: str) -> None:
        self.count, self._drive, self._schema = 0, drive, schema_of(cls)
        self._writer = require("pyarrow.parquet", "batch").ParquetWriter(file, self._schema, compression="zstd")
        self._rows: list[Any] = []

    def add(self, message: Fix | Track | Find) -> None:
        self._rows.append(message)
        self.count += 1
        if len(self._rows) == _GROUP_ROWS:
            self._write()

    def close(self) -> None:
        self._write()
        self._writer.close()

    def abandon(self) -> None:
        """Or pyarrow would try to finish the file when it is collected, and print why it cannot."""
        with contextlib.suppress(OSError):
            self._writer.close()
        self._writer.is_open = False

    def _write(self) -> None:
        rows, self._rows = self._rows, []
        if not rows:
            return
        columns: dict[str, list[Any]] = {"drive": [self._drive] * len(rows)}
        for name, values in zip(
            rows[0].__struct_fields__, zip(*map(msgspec.structs.astuple, rows), strict=True), strict=True
        ):
            if name in _PARTS:
                flat = [(*v[0], *v[1][1:], v[2][2]) if name == "cov_ned_m2" else v or (None, None) for v in values]
                columns |= {
                    _COLUMNS[name].format(part): [each[k] for each in flat] for k, part in enumerate(_PARTS[name])
                }
            else:
                columns[name] = list(map(_text, values)) if self._schema.field(name).type == "string" else list(values)
        columns["geometry"] = [struct.pack("<BIdd", 1, 1, row.lon_deg, row.lat_deg) for row in rows]
        self._writer.write_table(require("pyarrow", "batch").table(columns, self._schema))


def _text(value: object) -> str | None:
    if isinstance(value, tuple) and value and isinstance(value[0], msgspec.Struct):
        return msgspec.json.encode(value).decode()
    return None if value is None else " ".join(map(str, value)) if isinstance(value, tuple) else str(value)
