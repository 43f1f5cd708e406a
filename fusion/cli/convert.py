"""`fusion convert`."""

import csv
import io
import json
import logging
import math
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from drivers.logfile import UnreadableLog
from drivers.tables import plain_number, read_header
from drivers.text import decode_text
from fusion import geodesy as g
from fusion.cli.common import JsonOption, numbers, reader_may_leave, say
from fusion.cli.written import is_place, position
from fusion.config import ConfigError
from fusion.exports.cells import spreadsheet_text
from fusion.geodesy.mgrs import latlon_to_mgrs, mgrs_to_latlon

log = logging.getLogger("fusion")

Values = Sequence[Any]
"""Numbers, but for an MGRS reference."""


class CoordinateFrame(NamedTuple):
    """The functions take the point's values, then those of the option that the frame `needs`."""

    columns: tuple[str, ...]
    to_ecef: Callable[..., Values]
    from_ecef: Callable[..., Values]
    needs: str = ""


def _msl_to_ecef(lat_deg: float, lon_deg: float, msl_m: float) -> Values:
    return g.geodetic_to_ecef(lat_deg, lon_deg, msl_m + g.geoid_height(lat_deg, lon_deg))


def _ecef_to_msl(*ecef: float) -> Values:
    lat_deg, lon_deg, hae_m = g.ecef_to_geodetic(*ecef)
    return lat_deg, lon_deg, hae_m - g.geoid_height(lat_deg, lon_deg)


def _nvector_to_ecef(x: float, y: float, z: float, hae_m: float) -> Values:
    if abs(math.hypot(x, y, z) - 1) > 1e-3:
        raise ValueError(f"an n-vector's length must be 1, not {math.hypot(x, y, z):g}")
    return g.geodetic_to_ecef(*g.nvector_to_latlon((x, y, z)), hae_m)


def _ecef_to_nvector(*ecef: float) -> Values:
    n, hae_m = g.ecef_to_nvector(*ecef)
    return *n, hae_m


def _ecef_to_mgrs(*ecef: float) -> Values:
    lat_deg, lon_deg, msl_m = _ecef_to_msl(*ecef)
    return latlon_to_mgrs(lat_deg, lon_deg), msl_m


FRAMES = {
    "geodetic": CoordinateFrame(g.Geodetic._fields, g.geodetic_to_ecef, g.ecef_to_geodetic),
    "msl": CoordinateFrame(("lat_deg", "lon_deg", "msl_m"), _msl_to_ecef, _ecef_to_msl),
    "mgrs": CoordinateFrame(
        ("mgrs", "msl_m"), lambda text, msl_m: _msl_to_ecef(*mgrs_to_latlon(text), msl_m), _ecef_to_mgrs
    ),
    "ecef": CoordinateFrame(g.Ecef._fields, g.Ecef, g.Ecef),
    "nvector": CoordinateFrame(("n_x", "n_y", "n_z", "hae_m"), _nvector_to_ecef, _ecef_to_nvector),
    "inertial": CoordinateFrame(
        ("inertial_x_m", "inertial_y_m", "inertial_z_m"), g.inertial_to_ecef, g.ecef_to_inertial, "--elapsed"
    ),
    "spherical": CoordinateFrame(
        ("radius_m", "zenith_deg", "angle_deg"), g.spherical_to_cartesian, g.cartesian_to_spherical
    ),
    "cylindrical": CoordinateFrame(
        ("axis_m", "angle_deg", "z_m"), g.cylindrical_to_cartesian, g.cartesian_to_cylindrical
    ),
    "ned": CoordinateFrame(g.Ned._fields, g.ned_to_ecef, g.ecef_to_ned, "--origin"),
    "enu": CoordinateFrame(g.Enu._fields, g.enu_to_ecef, g.ecef_to_enu, "--origin"),
    "uen": CoordinateFrame(g.Uen._fields, g.uen_to_ecef, g.ecef_to_uen, "--origin"),
    "aer": CoordinateFrame(g.Aer._fields, g.aer_to_ecef, g.ecef_to_aer, "--origin"),
}


def convert(
    source: Annotated[str, typer.Argument(metavar="FROM", help=", ".join(FRAMES))],
    target: Annotated[str, typer.Argument(metavar="TO", help="The same choices.")],
    point: Annotated[
        list[str], typer.Argument(metavar="A,B,C | FILE.csv", help="One point, or a table with the frame's columns.")
    ],
    origin: Annotated[str | None, typer.Option(metavar="LAT,LON,HAE", help="For ned, enu, uen and aer.")] = None,
    elapsed: Annotated[float | None, typer.Option(help="Seconds since the inertial frame matched ECEF.")] = None,
    out: Annotated[Path | None, typer.Option(help="Write the table here, instead of to standard output.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Convert a point, or a CSV file, between frames."""
    extras: dict[str, Values | None] = {"": (), "--elapsed": None if elapsed is None else (elapsed,)}
    extras["--origin"] = position(origin, "--origin") if origin else None
    (first, before), (second, after) = (_frame(name, extras) for name in (source, target))

    def change(values: Values) -> Values:
        results = second.from_ecef(*first.to_ecef(*values, *before), *after)
        return [
            value if name == "mgrs" else round(value, 6 if name.endswith("_m") else 12) + 0.0
            for name, value in zip(second.columns, results, strict=True)
        ]

    if len(point) == 1 and (Path(point[0]).is_file() or not ("," in point[0] or is_place(point[0]))):
        _write_table(_convert_table(Path(point[0]), first, second, change), Path(point[0]), out, as_json)
        return
    try:
        values = change(_values(point, first))
    except ValueError as error:
        raise ConfigError(str(error)) from None
    result = dict(zip(second.columns, values, strict=True))
    if out:
        _write_table(iter([list(result), values]), None, out, as_json)
    else:
        say([json.dumps(result)] if as_json else [f"{name:<14}{value}" for name, value in result.items()])


def _values(parts: list[str], frame: CoordinateFrame) -> Values:
    """A place on Earth may be written as the map shows it. A bare height is of the frame's own kind."""
    text = ",".join(part.strip(",") for part in parts)
    if frame.columns[0] not in ("lat_deg", "mgrs") or not re.search("[A-DF-Za-df-z°]", text):
        if "mgrs" in frame.columns:
            raise ValueError(f'the point is {text!r}; write it as in "31T FJ 60349 73817, 764"')
        return numbers(text, "the point", ",".join(frame.columns), [len(frame.columns)])
    text = " ".join(parts) if "," in "".join(parts) or len(parts) == 1 else f"{' '.join(parts[:-1])},{parts[-1]}"
    text += " MSL" * (frame.columns[-1] == "msl_m" and not re.search(r"(?i)(msl|hae)\s*$", text))
    lat_deg, lon_deg, hae_m = position(text, "the point")
    height_m = hae_m - (g.geoid_height(lat_deg, lon_deg) if frame.columns[-1] == "msl_m" else 0.0)
    if "mgrs" not in frame.columns:
        return lat_deg, lon_deg, height_m
    return text.rpartition(",")[0], height_m


def _frame(name: str, extras: dict[str, Values | None]) -> tuple[CoordinateFrame, Values]:
    if (frame := FRAMES.get(name.lower())) is None:
        raise ConfigError(f"{name} is no frame; choose from {', '.join(FRAMES)}")
    if (extra := extras[frame.needs]) is None:
        raise ConfigError(f"the frame {name} needs {frame.needs}")
    return frame, extra


def _convert_table(
    path: Path, first: CoordinateFrame, second: CoordinateFrame, change: Callable[[Values], Values]
) -> Iterator[Sequence[object]]:
    """The table's own columns, then the new ones. They stay empty in a row that lacks a value; a wrong one stops it."""
    line = 0
    try:
        lines = io.StringIO(decode_text(path.read_bytes(), legacy=True))
        for line, text in enumerate(lines, 1):  # noqa: B007
            if found := read_header(text, set(first.columns)):
                break
        else:
            raise UnreadableLog(f"{path}: no line is a header with the columns {', '.join(first.columns)}")
        (delimiter, names), header_line, decimal_comma = found, line, False
        if missing := [name for name in first.columns if names.count(name) != 1]:
            raise ValueError(f"the header needs {' and '.join(missing)} exactly once")
        kept = [index for index, name in enumerate(names) if name not in second.columns]
        yield [*(spreadsheet_text(names[index]) for index in kept), *second.columns]
        for cells in (rows := csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)):
            line, cells = (
                header_line + rows.line_num,
                [cell.strip() for cell in cells] + [""] * (len(names) - len(cells)),
            )
            if any(cells[len(names) :]):
                raise ValueError(f"the row has more cells than the header's {len(names)}; quote any decimal commas")
            if any(cells):
                texts = {name: cells[names.index(name)] for name in first.columns}
                if empty := [name for name, text in texts.items() if not text]:
                    log.warning("%s, line %d: %s is empty, so the row is not converted", path, line, empty[0])
                    yield [
                        *(_as_it_was(cells[index]) for index in kept),
                        *(_as_it_was(texts.get(name, "")) or None for name in second.columns),
                    ]
                    continue
                decimal_comma |= delimiter != "," and any("," in text for text in texts.values())
                given = {
                    name: text if name == "mgrs" else _number(name, plain_number(name, text, delimiter, decimal_comma))
                    for name, text in texts.items()
                }
                yield [
                    *(given.get(names[index], spreadsheet_text(cells[index])) for index in kept),
                    *change(list(given.values())),
                ]
    except (ValueError, csv.Error) as error:
        raise UnreadableLog(f"{path}, line {line}: {error}" if line else f"{path}: {error}") from None


def _as_it_was(text: str) -> str:
    return text if re.fullmatch(r"-?[\d.,]+", text) else spreadsheet_text(text)


def _number(name: str, text: str) -> float:
    try:
        if abs(value := float(text)) < 1e12:
            return value
    except ValueError:
        pass
    raise ValueError(f"{name} is {text!r}; it must be a number")


def _write_table(rows: Iterator[Sequence[object]], source: Path | None, out: Path | None, as_json: bool) -> None:
    from fusion.exports.files import check_targets, whole_file

    text = io.StringIO()
    if as_json:
        header = next(rows)
        text.writelines(json.dumps(dict(zip(header, row, strict=True))) + "\n" for row in rows)
    else:
        csv.writer(text, lineterminator="\n").writerows(rows)
    if out is None or str(out) == "-":
        with reader_may_leave():
            sys.stdout.buffer.write(text.getvalue().encode())
            sys.stdout.flush()
        return
    check_targets([out], [source] if source else [])
    with whole_file(out) as file:
        file.write(text.getvalue().encode())
