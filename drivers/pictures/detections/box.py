"""What the readers give, and what they share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

from drivers.messages import Problem
from drivers.text import decode_text

MAX_FILE_BYTES = 256 << 20
OVERHANG = 0.5
"""How far a share of the image may lie outside 0 to 1. Ultralytics does not clip an oriented box to the image."""

Kind: TypeAlias = Literal["mot", "yolo", "coco"]
Layout: TypeAlias = Literal["detect", "obb", "segment", "pose"]


class Box(NamedTuple):
    path: Path
    """The file that it is from."""
    name: str | None
    """The picture as written: a YOLO file's stem, COCO's `file_name`, an `image_id` that is text, or a table's cell."""
    number: int | None
    """MOT's frame as written, or COCO's bare integer `image_id`."""
    fields: dict[str, Any]
    """`box_px`, `unit_image`, `id`, `label` and `confidence`, as the `json` observation has them."""
    aspect: float | None = None
    """Width over height of the image that the detector saw, where the file says."""


def read_text(path: Path, notices: list[Problem] | None = None) -> str:
    """A code page is read only where there are `notices` to say so in. Raises ValueError."""
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise ValueError("it is larger than 256 MB")
        data = path.read_bytes()
    except OSError as error:
        raise ValueError(error.strerror) from None
    try:
        return decode_text(data)
    except ValueError:
        if notices is None:
            raise
    notices.append(Problem("notice", f"{path.name} is not UTF-8, so its names are read as Windows-1252"))
    return decode_text(data, legacy=True)


def are_shares(numbers: Sequence[float]) -> bool:
    return min(numbers) >= -OVERHANG and max(numbers) <= 1 + OVERHANG


def around(points: Sequence[float]) -> list[float]:
    """The upright box around x, y, x, y and so on."""
    xs, ys = points[::2], points[1::2]
    return [min(xs), min(ys), max(xs), max(ys)]


def unreadable(path: Path, kind: Kind, cause: object) -> Problem:
    return Problem("malformed", f"{path.name} cannot be read as {kind.upper()}: {cause}", sighting=True)


def lost(path: Path, kind: Kind, number: int, cause: object) -> Problem:
    place = "box" if kind == "coco" else "line"
    return Problem("malformed", f"{path.name}, {place} {number}: no {kind.upper()} box ({cause})", sighting=True)


def all_lost(name: str, count: int, cause: str) -> Problem:
    return Problem("malformed", f"{name}: {boxes(count)} left out, because {cause}", sighting=True)


def boxes(count: int) -> str:
    return "1 box is" if count == 1 else f"{count} boxes are"
