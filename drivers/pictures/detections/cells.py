"""Lines of numbers, as programs write them and as spreadsheets save them again."""

import csv
import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from drivers.tables import plain_number

_PLAIN = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?")
_DECIMAL = re.compile(r"(?!-?[1-9]\d{0,2}[.,]\d{3}$)-?\d*([.,])\d+")
_COMMENT = re.compile(r"#(?!N/?[AV]\b|[A-Z/0]{3,8}[!?])")  # but not a spreadsheet's #N/A or #DIV/0!
_LOOSE_COMMA = re.compile(r",(?!\d)|,\d+,")


class Marks(NamedTuple):
    """The decimal marks that a file is seen to use. They tell whether 1,234 or 1.234 may be thousands."""

    point: bool = False
    comma: bool = False


def lines_of(text: str) -> Iterator[tuple[int, str]]:
    """With their numbers, less the empty ones."""
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip(' \t,;"\x1a\ufeff\xa0'):
            yield number, line.strip("\ufeff\x1a")


def cells_of(line: str) -> list[str]:
    """An empty cell stays one, or the later ones would shift. A comma between other delimiters is a decimal mark."""
    line = _COMMENT.split(line, 1)[0].strip()
    delimiter = next((each for each in ";|\t" if line.count(each) >= 4), None)
    if delimiter is None and ("," not in line or (len(line.split()) > 4 and not _LOOSE_COMMA.search(line))):
        cells = line.rstrip(";").split()
    elif '"' in line or not re.search(r"\d\s+[-\d]|\d;", line) or delimiter:
        try:
            cells = next(csv.reader([line], delimiter=delimiter or ",", skipinitialspace=True))
        except csv.Error:
            return [line]
    else:
        cells = re.split(r" ?[,;] ?| ", " ".join(line.split()))
    cells = [cell.strip().strip('"') for cell in cells]
    if delimiter == "\t" and all(cell.endswith(",") for cell in cells[:-1]):
        cells = [cell.rstrip(",") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def marks_of(rows: Iterable[list[str]]) -> Marks:
    found = {match[1] for cells in rows for cell in cells if (match := _DECIMAL.fullmatch(cell))}
    return Marks("." in found, "," in found)


def number_of(cell: str, marks: Marks) -> float:
    """Raises ValueError."""
    text = cell
    if marks.comma or not _PLAIN.fullmatch(text):
        text = plain_number("a cell", cell[:64], "," if marks.point else ";", marks.comma)
    if not _PLAIN.fullmatch(text) or not math.isfinite(number := float(text)):
        raise ValueError(f"{cell[:20]!r} is no number" if cell else "a cell is empty")
    return number


def numbers_of(cells: list[str]) -> list[float] | None:
    """For telling what a file is."""
    try:
        return [number_of(cell, Marks()) for cell in cells]
    except ValueError:
        return None


def is_whole(number: float) -> bool:
    return number.is_integer() and abs(number) < 2**53
