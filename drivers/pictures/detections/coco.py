"""COCO JSON: a whole data set, or a list of results. Also what Ultralytics' `to_json` gives for one picture."""

import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

from drivers.fields import TYPES
from drivers.messages import Problem, unused
from drivers.pictures.detections.box import Box, all_lost, are_shares, around, lost, read_text, unreadable

Table: TypeAlias = dict[str, dict[str, Any] | None]
"""By id, as text. None where two different entries have one id."""

_KEYS = re.compile(r'"(?:bbox|images|annotations|categories|licenses|image_id)"\s*:|"box"\s*:\s*\{\s*"x1"')
_OTHERS = re.compile(rf'(?i)"\s*type\s*"\s*:\s*"\s*(?:{"|".join(TYPES)}|Feature|FeatureCollection)\s*"')


def is_coco(head: str) -> bool:
    return bool(_KEYS.search(head)) and not _OTHERS.search(head)


def read_coco(path: Path) -> Iterator[Box | Problem]:
    try:
        document = json.loads(read_text(path))
        whole = document if isinstance(document, dict) else {"annotations": document}
        if not isinstance(rows := whole.get("annotations"), list):
            raise ValueError("it is no list of results, and has no list of `annotations`")
        images, categories = _table(whole, "images"), _table(whole, "categories")
    except (ValueError, RecursionError) as error:
        yield unreadable(path, "coco", error)
        return
    results: list[Box | Problem] = []
    tiny = 0
    for number, row in enumerate(rows, 1):
        try:
            if not isinstance(row, dict):
                raise ValueError("it is no JSON object")
            if "image_id" not in row and isinstance(row.get("box"), dict):
                results.append(_summary_box(path, row))
            else:
                results.append(_box(path, row, sides := _sides(row), images, categories))
                tiny += are_shares(sides) and any(sides)
        except (ValueError, OverflowError) as error:
            results.append(lost(path, "coco", number, error))
    if 2 * tiny > len(rows):
        yield all_lost(path.name, len(rows), "their numbers run from 0 to 1, and COCO's `bbox` is in pixels")
        return
    if not rows:
        yield unused(f"{path.name} holds no boxes")
    yield from results


def _table(whole: dict[str, Any], key: str) -> Table:
    if not isinstance(entries := whole.get(key) or [], list):
        raise ValueError(f"its `{key}` is no list")
    table: Table = {}
    for entry in entries:
        if isinstance(entry, dict) and "id" in entry:
            name = _key(entry["id"])
            table[name] = entry if table.get(name, entry) == entry else None
    return table


def _key(value: Any) -> str:
    return str(_whole(value))


def _whole(value: Any) -> Any:
    """A table of numbers that went through NumPy has 7.0 for 7."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _numbers(values: Any, name: str) -> list[float]:
    try:
        if isinstance(values, list) and not any(isinstance(value, bool) for value in values):
            numbers = list(map(float, values))
            if all(map(math.isfinite, numbers)):
                return numbers
    except (TypeError, ValueError):
        pass
    raise ValueError(f"its {name} is {str(values)[:40]}, where numbers belong")


def _attribute(row: dict[str, Any], name: str) -> Any:
    """CVAT keeps a track's id there, and the degrees by which a box is turned about its middle."""
    return attributes.get(name) if isinstance(attributes := row.get("attributes"), dict) else None


def _sides(row: dict[str, Any]) -> list[float]:
    """From `bbox`; else from `poly`, which Ultralytics' validator writes for an oriented box, or from an outline."""
    if row.get("bbox"):
        if len(numbers := _numbers(row["bbox"], "bbox")) != 4 or min(numbers[2:]) < 0:
            raise ValueError("its bbox must be left, top, width and height")
        left, top, width, height = numbers
        if not (degrees := _attribute(row, "rotation")):
            return [left, top, left + width, top + height]
        angle = math.radians(_numbers([degrees], "rotation")[0])
        cos, sin, x, y = abs(math.cos(angle)), abs(math.sin(angle)), left + width / 2, top + height / 2
        across, down = (width * cos + height * sin) / 2, (width * sin + height * cos) / 2
        return [x - across, y - down, x + across, y + down]
    parts = [row["poly"]] if row.get("poly") else row.get("segmentation")
    if not parts or not isinstance(parts, list):
        raise ValueError("it has no bbox, and no outline as points")
    outlines = [_numbers(part, "outline") for part in parts]
    if any(len(outline) < 6 or len(outline) % 2 for outline in outlines):
        raise ValueError("an outline needs three points, each with x and y")
    return around([number for outline in outlines for number in outline])


def _box(path: Path, row: dict[str, Any], sides: list[float], images: Table, categories: Table) -> Box:
    image_id = _whole(row.get("image_id"))
    image = images.get(_key(image_id)) if images else row
    if image is None:
        raise ValueError(
            f"`images` has {'several' if _key(image_id) in images else 'none'} with the id {image_id!r:.40}"
        )
    picture = image.get("file_name") or image_id
    if isinstance(picture, bool) or not isinstance(picture, str | int):
        raise ValueError("it has no image_id")
    category = _whole(row.get("category_id"))
    label = (categories.get(_key(category)) or {}).get("name", category)
    track = row.get("track_id", _attribute(row, "track_id"))
    fields, aspect = _fields(sides, label, row.get("score"), track), None
    if images and image.get("width") and image.get("height"):  # the detector may have seen a smaller copy
        if min(size := _numbers([image["width"], image["height"]], "image's size")) < 1:
            raise ValueError("its image's size is less than a pixel")
        fields |= {"box_px": [(side + 0.5) / size[k % 2] for k, side in enumerate(sides)], "unit_image": True}
        aspect = size[0] / size[1]
    return (
        Box(path, picture, None, fields, aspect)
        if isinstance(picture, str)
        else Box(path, None, picture, fields, aspect)
    )


def _summary_box(path: Path, row: dict[str, Any]) -> Box:
    """Two corners or four, in pixels or with `normalize` in shares. Only the file's own name can tell the picture."""
    corners = range(1, 5 if "x3" in row["box"] else 3)
    sides = around(_numbers([row["box"].get(f"{axis}{k}") for k in corners for axis in "xy"], "box"))
    fields = _fields(sides, row.get("name", row.get("class")), row.get("confidence"), row.get("track_id"))
    return Box(path, path.stem, None, fields | ({"unit_image": True} if are_shares(sides) else {}))


def _fields(sides: list[float], label: Any, score: Any, track: Any) -> dict[str, Any]:
    if isinstance(track := _whole(track), bool) or not isinstance(track, str | int | None):
        raise ValueError(f"its track_id is {track!r:.40}")
    return {
        "box_px": sides,
        "confidence": None if score in (None, "") else _numbers([score], "score")[0],
        "id": None if track in (-1, "") else track,
        "label": None if label is None else str(label),
    }
