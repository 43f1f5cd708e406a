"""A folder of YOLO labels: a file for each picture, and in it a line for each object."""

import contextlib
import re
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from drivers.messages import Problem, unused
from drivers.pictures.detections.box import Box, Layout, all_lost, are_shares, lost, read_text, unreadable
from drivers.pictures.detections.cells import Marks, cells_of, is_whole, lines_of, number_of, numbers_of
from drivers.pictures.detections.classes import class_names
from drivers.pictures.detections.layouts import Numbers, Reading, judge, read_row

_MOST_CLASSES = 100_000
_CLASSIFIED = re.compile(r"(?:0\.\d\d|1\.00) (?:[^\W\d].*|\d+)")
"""A classifier writes its five likeliest classes, each after its probability."""


class _Line(NamedTuple):
    path: Path
    number: int
    category: int
    row: Numbers
    open_ended: bool
    """It is its file's last, and has no line end."""
    pointed: bool
    """Its last number is written as 1.0 is, and as no id is."""


def is_yolo(lines: list[str]) -> bool:
    rows = [(line, cells) for line in lines if (cells := cells_of(line))]
    good = sum(_begins_as_yolo(line, cells) for line, cells in rows)
    return 2 * good >= len(rows) > 0 or _is_classified(lines)


def _begins_as_yolo(line: str, cells: list[str]) -> bool:
    if len(cells) < 5 or not (numbers := numbers_of(cells)):
        return False
    has_track = len(cells) > 5 and is_whole(numbers[1]) and " ".join(cells) != " ".join(line.split())  # as MOT has
    return _is_class(numbers[0]) and are_shares(numbers[1:5]) and not has_track


def _is_class(number: float) -> bool:
    return is_whole(number) and 0 <= number < _MOST_CLASSES


def _is_classified(lines: list[str]) -> bool:
    return bool(lines) and all(_CLASSIFIED.fullmatch(line.strip()) for line in lines)


def read_yolo(paths: Sequence[Path], layout: Layout | None) -> Iterator[Box | Problem]:
    lines: list[_Line] = []
    classified = files = 0
    for path in paths:
        try:
            text = read_text(path, [])  # a stray byte costs only its line
        except ValueError as error:
            yield unreadable(path, "yolo", error)
            continue
        if _is_classified([line for _, line in lines_of(text)]):
            classified += 1
            continue
        before = len(lines)
        yield from _parse(path, text, lines)
        files += len(lines) > before
    if classified:
        folder = paths[0].absolute().parent.name
        yield unused(f"{folder}: a classifier's files ({classified}) say what a whole picture shows, and hold no boxes")
    if lines:
        yield from _read_lines(lines, layout, ends_lines=2 * sum(line.open_ended for line in lines) <= files)


def _parse(path: Path, text: str, lines: list[_Line]) -> Iterator[Problem]:
    """Adds to `lines`."""
    last = text.count("\n") + 1
    for number, line in lines_of(text):
        if not (cells := cells_of(line)):
            continue
        try:
            category, *row = (number_of(cell, Marks()) for cell in cells)
            if not _is_class(category):
                raise ValueError("it must begin with a class's number")
            lines.append(_Line(path, number, int(category), array("d", row), number == last, "." in cells[-1]))
        except ValueError as error:
            yield lost(path, "yolo", number, error)


def _read_lines(lines: list[_Line], layout: Layout | None, ends_lines: bool) -> Iterator[Box | Problem]:
    """Where the folder's files end their last lines, one that does not may have been cut, and has no vote."""
    folder = lines[0].path.absolute().parent
    sound = [line.row for line in lines if not (ends_lines and line.open_ended)]
    try:
        reading = judge(sound, layout)
    except ValueError as error:
        if len(lines) == 1:
            yield all_lost(f"{lines[0].path.name}, line {lines[0].number}", 1, str(error))
        else:
            yield all_lost(f"{folder.name} ({lines[0].path.name} and so on)", len(lines), str(error))
        return
    notices: list[Problem] = []
    try:
        names = class_names(folder, notices)
        yield from notices
    except ValueError as error:
        names = {}
        yield Problem("notice", f"{error}; the classes of {folder.name} go by their numbers")
    if layout in ("obb", "segment", "pose"):
        with contextlib.suppress(ValueError):
            if ((own := judge(sound, None).layout) == "pose") != (layout == "pose") and own != "detect":
                yield Problem("notice", f'{folder.name} is read with layout = "{layout}", though it looks like "{own}"')
    usual = Counter(map(len, sound)).most_common(1)[0][0]
    results: list[Box | Problem] = []
    for line in lines:
        try:
            if ends_lines and line.open_ended and (reading.layout == "segment" or len(line.row) < usual):
                raise ValueError("the file seems to be cut off here, as it lacks the line end that the others have")
            results.append(_box(line, reading, names))
        except ValueError as error:
            results.append(lost(line.path, "yolo", line.number, error))
    faults = [result for result in results if isinstance(result, Problem)]
    if layout and len(faults) == len(lines) > 1:
        cause = f'they do not fit layout = "{layout}" in [source.boxes]: {faults[0].cause}'
        results = [all_lost(folder.name, len(lines), cause)]
    yield from results


def _box(line: _Line, reading: Reading, names: dict[int, str]) -> Box:
    if line.pointed and reading.layout == "detect":
        reading = reading._replace(scored=True)
    fields = read_row(line.row, reading) | {"unit_image": True, "label": names.get(line.category, str(line.category))}
    return Box(line.path, line.path.stem, None, fields)
