"""CSV whose header has the `json` protocol's field names, or others that a mapping explains."""

import csv
import re

from drivers.decoders.base import Settings
from drivers.decoders.csv_mapping import ELAPSED, GIMBAL_ROLL, Mapping, known_mapping
from drivers.decoders.day_numbers import DayNumbers
from drivers.decoders.lines import LineDecoder
from drivers.fields import FIELDS
from drivers.messages import Event, Position, Problem
from drivers.tables import column_name, plain_number, read_header
from drivers.text import decode_legacy

_TAKEN = FIELDS | {ELAPSED, GIMBAL_ROLL}
_NUMERIC = re.compile(r"time|elapsed|confidence|zoom_ratio|(?!box).*_(deg|m|mps|px)")
# Without a `type` column, a row gives a message for each of these that it has a value for.
_MARKS = {
    "position": ("lat_deg", "lon_deg"),
    "attitude": ("yaw_deg", "pitch_deg"),
    "gimbal": ("az_deg", "el_deg", "fov", "hfov_deg"),
    "joint": ("angle_deg",),
    "observation": ("x_px", "y_px", "box_px"),
    "range": ("range_m",),
}


class CsvDecoder(LineDecoder):
    """Lines above the header are a title. A row is one line, so a cell cannot hold a line break."""

    def __init__(self, settings: Settings | None = None, date_hint: float | None = None) -> None:
        super().__init__(settings, date_hint)
        self._columns: list[str] = []
        self._delimiter = ","
        self._decimal_comma = False
        self._header: list[str] = []
        self._mapping = Mapping(self.settings.columns or {}, self.settings.units or {})
        self._days = DayNumbers()

    def is_no_fix(self, message: Position) -> bool:
        """A barometer fills in the height."""
        return True

    @property
    def holding(self) -> bool:
        return self._days.holding

    def release(self, now: float | None = None) -> list[Event]:
        return self._days.release()

    def flush(self, now: float | None = None) -> list[Event]:
        return super().flush(now) + self.release(now)

    def read(self, line: bytes) -> list[Event]:
        events = self._read_line(line)
        return events if self._mapping.time_unit else self._days.screen(events, self.line)

    def _read_line(self, line: bytes) -> list[Event]:
        try:
            text = decode_legacy(line)
            if not self._columns:
                return self._read_header(text)
            cells = next(csv.reader([text], delimiter=self._delimiter, skipinitialspace=True, strict=True))
            return self._read_row([cell.strip() for cell in cells])
        except (ValueError, csv.Error) as error:
            cause = str(error)
        sighting = re.search(rb"(?i)\b(observation|range)\b", line) or (
            "type" not in self._columns and {"x_px", "box_px", "range_m"} & set(self._columns)
        )
        return [Problem("malformed", cause, self.line, bool(sighting))] if self._columns else []

    def _read_header(self, text: str) -> list[Event]:
        mapping = known_mapping(text) if not self.settings.columns else None
        if found := read_header(text, FIELDS | (mapping or self._mapping).names.keys()):
            self._mapping = mapping or self._mapping
            self._delimiter, self._header = found
            if absent := [name for name in self._mapping.names if name not in self._header and not mapping]:
                return [Problem("malformed", f"the header has no column {absent[0]!r}, which columns names", self.line)]
            self._columns = self._mapping.fields_of(self._header)
            if twice := sorted({name for name in self._columns if name in FIELDS and self._columns.count(name) > 1}):
                self._columns = []
                return [Problem("malformed", f"the header has {twice[0]} twice", self.line)]
        return []

    def _read_row(self, cells: list[str]) -> list[Event]:
        if not any(cells) or cells[0].startswith("#") or list(map(column_name, cells)) == self._header:
            return []
        if any(cells[len(self._columns) :]):
            raise ValueError(
                f"the row has {len(cells)} cells and the header {len(self._columns)}; quote any decimal commas"
            )
        fields = {name: cell for name, cell in zip(self._columns, cells, strict=False) if cell and name in _TAKEN}
        numeric = [name for name in fields if _NUMERIC.fullmatch(name) and ":" not in fields[name]]
        self._decimal_comma |= self._delimiter != "," and any("," in fields[name] for name in numeric)
        for name in numeric:
            fields[name] = plain_number(name, fields[name], self._delimiter, self._decimal_comma)
        self._mapping.convert(fields)
        if "type" in fields:
            return [self.build(fields["type"].lower(), dict(fields))]
        kinds = [kind for kind, marks in _MARKS.items() if any(mark in fields for mark in marks)]
        if not kinds:
            raise ValueError("the row has no type, and no field that shows one")
        if "observation" in kinds and "range" in kinds:
            kinds.remove("range")
        # Where a row has both, the roll is the vehicle's.
        without_roll = {name: cell for name, cell in fields.items() if name != "roll_deg"}
        events = [
            self.build(kind, dict(without_roll if kind == "gimbal" and "attitude" in kinds else fields))
            for kind in kinds
        ]
        return [
            each
            for event in self._mapping.check(events, fields)
            for each in (self.notice(event.cause) if isinstance(event, Problem) and event.kind == "notice" else [event])
        ]
