"""MOT text: frame, id, left, top, width, height and perhaps a confidence, in pixels. A header may say otherwise."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

from drivers.decoders.csv_mapping import known_mapping
from drivers.messages import Problem, unused
from drivers.pictures.detections.box import OVERHANG, Box, all_lost, boxes, lost, read_text, unreadable
from drivers.pictures.detections.cells import Marks, cells_of, is_whole, lines_of, marks_of, number_of, numbers_of

Columns: TypeAlias = dict[str, int]

_STANDARD = {name: at for at, name in enumerate(("frame", "id", "left", "top", "width", "height", "confidence"))}
_NAMES = {  # without case, punctuation, "bb" before or "px" after. An earlier name wins: MOT's own x and y are metres
    "frame": "frame frameid framenumber frameno framenum frameindex frameidx framenr",
    "file": "file filename filepath image imagename imagefile imagepath img photo video videoname videofile path",
    "id": "trackid trackerid track objectid objid targetid identity id",
    "left": "left xmin x1 xtl",
    "top": "top ymin y1 ytl",
    "width": "width w",
    "height": "height h",
    "right": "right xmax x2 xbr",
    "bottom": "bottom ymax y2 ybr",
    "middle_x": "cx xc xcenter xcentre centerx centrex",
    "middle_y": "cy yc ycenter ycentre centery centrey",
    "x": "x",
    "y": "y",
    "confidence": "confidence conf score",
    "label": "label classname class category classid cls",
}
_FORMS = [
    ("left", "top", "right", "bottom"),  # a width and a height beside these may be the image's
    ("left", "top", "width", "height"),
    ("middle_x", "middle_y", "width", "height"),
    ("x", "y", "width", "height"),
]
_OURS = re.compile(r"(?i)\b(?:x|y|box)[ _-]px\b")
_TELEMETRY = re.compile(r"(?i)(?<![a-z])(?:time|lat|lon|alt|yaw|pitch|heading|range|type)|_(?:deg|m)\b")
_MOST_COLUMNS = 20  # MOT's ten, each cut in two by a decimal comma


def is_mot(lines: list[str]) -> bool:
    above = lines[: _first_row(lines)]
    rows = [cells for line in lines[len(above) :] if (cells := cells_of(line))]
    if any(map(_columns_of, above)):
        return bool(rows)
    if any(_OURS.search(line) or _TELEMETRY.search(line) or known_mapping(line) for line in above if _is_header(line)):
        return False
    good = sum(
        6 <= len(cells) <= _MOST_COLUMNS and 0 <= numbers[0] < 1e9 and is_whole(numbers[0]) and is_whole(numbers[1])
        for cells in rows
        if (numbers := numbers_of(cells))
    )
    return 2 * good >= len(rows) > 0


def read_mot(path: Path) -> Iterator[Box | Problem]:
    notices: list[Problem] = []
    try:
        text = read_text(path, notices)
    except ValueError as error:
        yield unreadable(path, "mot", error)
        return
    numbered = list(lines_of(text))
    above = [line for _, line in numbered[: _first_row([line for _, line in numbered])]]
    header = next(filter(None, map(_columns_of, above)), None)
    rows = [(n, cells) for n, line in numbered[len(above) :] if line not in above[-1:] and (cells := cells_of(line))]
    if header is None and (words := [line for line in above if not line.lstrip().startswith(("#", "sep="))]):
        order = "the columns are taken to be frame, id, left, top, width and height"
        yield Problem("notice", f"{path.name}: {words[-1][:60]!r} is no box and no header that we know, so {order}")
    marks, columns = marks_of(cells for _, cells in rows), header or _STANDARD
    yield from notices if columns.keys() & {"label", "file"} else ()
    if cause := _not_mot([cells for _, cells in rows], columns, above):
        yield all_lost(path.name, len(rows), cause)
        return
    truth, ignored = _is_ground_truth([cells for _, cells in rows], columns), 0
    usual = min((len(cells) for _, cells in rows[:-1]), default=0)
    for number, cells in rows:
        try:
            if number == rows[-1][0] and not text.endswith("\n") and len(cells) < min(usual, 7):
                raise ValueError("the file is cut off here")
            box = _box(path, cells, columns, marks)
        except ValueError as error:
            yield lost(path, "mot", number, error)
            continue
        if truth and box.fields.get("confidence") == 0:
            ignored += 1
        else:
            yield box
    if ignored:
        yield unused(f"{path.name}: {boxes(ignored)} left out, which this ground truth marks with 0 as to be ignored")


def _first_row(lines: list[str]) -> int:
    """A title, comments and a header may come before it."""
    rows = (at for at, line in enumerate(lines) if sum(bool(numbers_of([cell])) for cell in cells_of(line)[:30]) >= 4)
    return next(rows, 0)


def _is_header(line: str) -> bool:
    return not line.lstrip().startswith("#") or len(cells_of(line.lstrip("# "))) >= 6


def _columns_of(line: str) -> Columns | None:
    """What a header says, if it names the whole box and is not that of our own `csv`."""
    cells = [
        re.sub(r"\(.*|\[.*|[\W_]", "", cell.lower()) for cell in cells_of(line[:4096].lstrip("# ").replace("#", ""))
    ]
    cells = [re.sub(r"^(?:bbox|bb|box)|px$", "", cell) for cell in cells]
    found = {
        key: cells.index(known[0])
        for key, names in _NAMES.items()
        if (known := [name for name in names.split() if name in cells])
    }
    form = next((form for form in _FORMS if all(key in found for key in form)), None)
    if form is None or _OURS.search(line):
        return None
    if "file" in found:
        return {key: found[key] for key in ("file", "frame", "id", "confidence", "label", *form) if key in found}
    if "frame" not in found and (0 in found.values() or _TELEMETRY.search(line)):
        return None
    return {"frame": 0} | {key: found[key] for key in ("frame", "id", "confidence", "label", *form) if key in found}


def _not_mot(rows: list[list[str]], columns: Columns, above: list[str]) -> str | None:
    """The cause, if the rows would be read without fault and give wrong boxes."""
    table = [numbers for cells in rows if (numbers := numbers_of(cells)) and len(numbers) >= 6]
    if columns is _STANDARD and 2 * sum(len(row) >= 9 and _has_corners(row) for row in table) > len(table):
        return "they seem to be a class and four corners in pixels; YOLO has shares of the image, from 0 to 1"
    if not any("." in cell or "," in cell for cells in rows for cell in cells):
        named = len(cells_of(above[-1])) if above and columns is not _STANDARD else None
        if 4 * sum(len(row) > named if named else _is_cut_by_commas(row) for row in table) > len(table):
            return "commas seem to be both the decimal mark and the delimiter; write points, or semicolons between"
    last = columns.get("height", columns.get("bottom", 0))
    heights = [number for cells in rows for number in numbers_of(cells[last : last + 1]) or ()]
    if 2 * sum(0 < height <= 1 + OVERHANG for height in heights) > len(heights):
        return "their heights are about a pixel or less; MOT has frame, id, left, top, width and height, in pixels"
    return None


def _has_corners(row: list[float]) -> bool:
    x1, y1, x2, y2, x3, y3, x4, y4 = row[1:9]
    return max(abs(x1 + x3 - x2 - x4), abs(y1 + y3 - y2 - y4)) <= 2 < min(x4, y4)  # each is rounded to a pixel


def _is_cut_by_commas(row: list[float]) -> bool:
    """Whole numbers go on past the confidence, where MOT has a flag of 0 or 1 before them, or has -1."""
    return len(row) > 10 or (len(row) > 7 and row[6] not in (-1, 0, 1) and row[-1] != -1)


def _is_ground_truth(rows: list[list[str]], columns: Columns) -> bool:
    """MOT16 and later have nine columns, which end in a flag, a class and the share that is visible."""
    ends = [numbers for cells in rows if len(cells) == 9 and (numbers := numbers_of(cells[6:]))]
    sound = [flag for flag, category, visible in ends if flag in (0, 1) and is_whole(category) and 0 <= visible <= 1]
    return columns.get("confidence") == 6 and 1 in sound and len(sound) == len(ends) > len(rows) / 2


def _box(path: Path, cells: list[str], columns: Columns, marks: Marks) -> Box:
    """An id or a confidence of -1 is none. Raises ValueError."""
    texts = {key: cells[at] if at < len(cells) else "" for key, at in columns.items()}
    label, name = texts.pop("label", ""), texts.pop("file", None)
    if name == "":
        raise ValueError("it names no picture")
    if name and name.isdigit() and "frame" not in texts:  # a column `image` may count the frames
        texts["frame"], name = name, None
    optional = ("id", "confidence", "frame") if name else ("id", "confidence")
    value = {key: number_of(text, marks) for key, text in texts.items() if text or key not in optional}
    if not is_whole(frame := value.get("frame", 0.0)) or frame < 0 or not is_whole(value.get("id", 0.0)):
        raise ValueError("its frame and its id must be whole numbers, and the frame 0 or more")
    if "middle_x" in value:
        left, top = value["middle_x"] - value["width"] / 2, value["middle_y"] - value["height"] / 2
    else:
        left, top = (value["left"], value["top"]) if "left" in value else (value["x"], value["y"])
    right, bottom = (
        (value["right"], value["bottom"]) if "right" in value else (left + value["width"], top + value["height"])
    )
    if right < left or bottom < top:
        raise ValueError("its width or height is negative")
    fields: dict[str, Any] = {"box_px": [left, top, right, bottom]} | ({"label": label} if label else {})
    if value.get("confidence", -1) >= 0:
        fields["confidence"] = value["confidence"]
    if value.get("id", -1) >= 0:
        fields["id"] = int(value["id"])
    return Box(path, name, int(frame) if "frame" in value else None, fields)
