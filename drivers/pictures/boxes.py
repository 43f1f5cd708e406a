"""The files that detectors write: MOT text, YOLO labels and COCO JSON. Each box becomes a `json` observation."""

import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Literal, TypeAlias

from drivers.messages import Problem
from drivers.text import decode_text

MAX_FILE_BYTES = 256 << 20

Kind: TypeAlias = Literal["mot", "yolo", "coco"]
Box: TypeAlias = dict[str, Any] | Problem
Whose: TypeAlias = Callable[[str], dict[str, Any]]
"""From a picture's name to an observation's `file` or `frame`."""

_N = r"[-+]?[\d.]+(?:e[-+]?\d+)?"
_BETWEEN = r"\s*[,;]\s*|\s+"
_MOT = re.compile(rf"\s*\d{{1,9}}(?:\.0*)?(?:(?:{_BETWEEN}){_N}){{5,10}}[\s,]*", re.IGNORECASE)
_YOLO = re.compile(r"\s*\d{1,5}(?:\s+(?:0?\.\d+(?:e-\d+)?|[01](?:\.0*)?|\d\.?\d*e-\d+)){4}(?:\s+[\d.]+){0,2}\s*")


def kind_of(head: bytes) -> Kind | None:
    text = head.decode("utf-16" if head[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    if re.match(r"\s*[\[{]", text) and re.search(r'"(bbox|images|annotations|categories)"\s*:', text):
        return None if re.search(r'"type"\s*:\s*"observation"', text) else "coco"
    lines = [line for line in text.splitlines()[:20] if line.strip() and not line.startswith("#")]
    for kind, form in (("yolo", _YOLO), ("mot", _MOT)):
        if 2 * sum(bool(form.fullmatch(line)) for line in lines if len(line) < 500) > len(lines):
            return "yolo" if kind == "yolo" else "mot"
    return None


def read_boxes(path: Path, kind: Kind, whose: Whose, names: list[str]) -> Iterator[Box]:
    """`names` are those of YOLO's classes."""
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise ValueError("it is larger than 256 MB")
        text = decode_text(path.read_bytes())
        rows = list(_coco_rows(json.loads(text))) if kind == "coco" else text.splitlines()
    except (ValueError, OSError, RecursionError, KeyError, TypeError, AttributeError) as error:
        yield Problem("malformed", f"{path.name} cannot be read as {kind.upper()}: {error}")
        return
    for number, row in enumerate(rows, 1):
        try:
            if not isinstance(row, str):
                yield _coco(row[0], row[1], row[2], whose)
            elif line := row.partition("#")[0].strip().rstrip(",;"):
                cells = re.split(_BETWEEN, line)  # an empty cell stays one, or the later ones would shift
                yield _mot(cells) if kind == "mot" else _yolo(cells, names) | whose(path.stem)
        except (ValueError, KeyError, TypeError, OverflowError) as error:
            place = "box" if kind == "coco" else "line"
            yield Problem("malformed", f"{path.name}, {place} {number}: no {kind.upper()} box ({error})", sighting=True)


def _mot(cells: list[str]) -> Box:
    """Frames count from 1. An id or a confidence of -1 is none."""
    frame, name, left, top, width, height, *more = map(float, cells)
    if frame < 1:
        raise ValueError("its frames count from 1")
    sure = {"confidence": more[0]} if more and more[0] >= 0 else {}
    box = {"frame": int(frame) - 1, "box_px": [left, top, left + width, top + height]}
    return box | sure | ({"id": int(name)} if name >= 0 else {})


def _yolo(cells: list[str], names: list[str]) -> dict[str, Any]:
    """Shares of the image; then perhaps a confidence, and a track's id, which has no point."""
    kind, x, y, width, height, *more = map(float, cells)
    if len(more) > 2 or not 0 <= min(kind, x, y, width, height) <= max(x, y, width, height) <= 1:
        raise ValueError("it must be a class, and a middle and a size from 0 to 1")
    box: dict[str, Any] = {"box_px": [x - width / 2, y - height / 2, x + width / 2, y + height / 2], "unit_image": True}
    if more and (len(more) == 2 or cells[5].isdigit()):
        box["id"] = int(more.pop())
    return box | {"label": names[int(kind)] if kind < len(names) else cells[0], "confidence": more[0] if more else None}


def _coco_rows(document: Any) -> Iterator[Any]:
    """A whole data set, or a bare list of results."""
    whole = document if isinstance(document, dict) else {"annotations": document}
    images = {image["id"]: image for image in whole.get("images", ())}
    labels = {category["id"]: category["name"] for category in whole.get("categories", ())}
    return ((row, images, labels) for row in whole["annotations"])


def _coco(row: dict[str, Any], images: dict[Any, Any], labels: dict[Any, str], whose: Whose) -> Box:
    (left, top, width, height), image = map(float, row["bbox"]), images.get(row["image_id"], {})
    box = {"box_px": [left, top, left + width, top + height], "confidence": row.get("score"), "id": row.get("track_id")}
    if (size := (image.get("width"), image.get("height")))[0] and size[1]:  # the detector may have seen a smaller copy
        box |= {
            "box_px": [(side + 0.5) / size[k % 2] for k, side in enumerate(box["box_px"] or ())],
            "unit_image": True,
        }
    name = Path(str(image.get("file_name", row["image_id"])).replace("\\", "/")).stem
    return box | {"label": labels.get(row.get("category_id"), row.get("category_id"))} | whose(name)
