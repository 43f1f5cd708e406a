"""CSV: a row for each result, with both heights."""

import codecs
import csv
import io
from collections.abc import Sequence
from typing import BinaryIO

from msgspec.structs import asdict

from drivers.times import format_iso
from fusion.exports.cells import spreadsheet_text
from fusion.exports.summary import Summary
from fusion.results import Find, Result

_VELOCITY = ("north_mps", "east_mps", "down_mps")
COLUMNS = (
    *("seq", "type", "time", "utc", "platform", "track_id", "state", "id", "label"),
    *("lat_deg", "lon_deg", "hae_m", "msl_m", "ce90_m", "le90_m", *_VELOCITY),
    *("camera", "method", "range_m", "azimuth_deg", "elevation_deg", "flags"),
    *("yaw_deg", "pitch_deg", "roll_deg", "reason", "detail", "run_id"),
    *("x_px", "y_px", "confidence", "existence"),
    *("find_id", "number", "name", "note", "verdict", "sightings", "moving", "first_time", "merged_into"),
    *("callsign", "search_id", "file", "frame", "assumed_ground"),
)


class Csv:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        file.write(codecs.BOM_UTF8 + ",".join(COLUMNS).encode() + b"\r\n")  # without the mark, Excel garbles accents

    def write(self, results: Sequence[Result]) -> None:
        text = io.StringIO()
        csv.writer(text).writerows(map(_row, results))
        self._file.write(text.getvalue().encode())

    def finish(self, summary: Summary) -> None:
        pass


def _row(result: Result) -> list[object]:
    fields = asdict(result) | {"type": type(result).__name__.lower(), "utc": format_iso(result.time)}
    fields |= dict(
        zip(_VELOCITY, fields.get("velocity_ned_mps", ()), strict=False), flags=" ".join(fields.get("flags", ()))
    )
    fields |= zip(("x_px", "y_px"), fields.get("pixel") or (), strict=False)
    if isinstance(result, Find) and result.picture:
        fields |= {"file": result.picture.file, "frame": result.picture.frame}
    return [spreadsheet_text(cell) if isinstance(cell := fields.get(column), str) else cell for column in COLUMNS]
