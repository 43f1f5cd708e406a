"""What the numbers after a YOLO line's class are. Ultralytics' `Results.save_txt` writes, as shares of the image:

    detect     x y width height
    obb        four corners
    segment    three points or more
    pose       x y width height, then the same number of keypoints on each line, of 2 or 3 numbers each

and then a confidence on every line or on none, and a track's id where there is one. Nothing marks which it wrote, so
each line votes for the layouts that its numbers make sense in.
"""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

from drivers.pictures.detections.box import OVERHANG, Layout, are_shares, around
from drivers.pictures.detections.cells import is_whole

Numbers: TypeAlias = Sequence[float]

SETTING = 'set layout in [source.boxes] to "detect", "obb", "segment" or "pose"'

_ROUNDING = 2e-4  # four corners, each written to four decimals
_MOST_ASPECT = 4.0  # of an image, either way up
_SAME = 1e-3  # boxes whose sides lie this near agree: two pixels of 1920
_REACH = 0.75  # of a box's size, from its middle: a hand or a foot may lie a little outside the box
_MOST_KEYPOINTS = 0.75
_USUAL_KEYPOINTS = 17  # COCO's person, which Ultralytics' own models give
_UNCLIPPED = 0.05  # of the image. Ultralytics clips a pose's box to it, and a label may overhang a little
_FAR = 1.5  # box sizes between a pose's middle and its size taken for a point; a polygon would be a needle
_VISIBLE = 0.5  # Ultralytics 8.1 writes 0, 0 for a keypoint that is less sure
_LEAST_CONFIDENCE = 0.1  # Ultralytics keeps 0.1 and more when it tracks, and 0.25 when it predicts
_TRACED_POINTS = 8
_ONCE_ROUND = 1.1  # a closed path's length over its box's perimeter. No convex outline is above 1
_ZIGZAG = 1.8  # the same, for keypoints that go from left to right and back


class Reading(NamedTuple):
    """How a folder is read."""

    layout: Layout
    body: int
    """How many numbers come before the confidence and the id; an outline has no fixed count."""
    scored: bool | None
    """Whether the lines have confidences; None if they do not show it."""
    given: bool
    """The user set the layout."""


def judge(rows: Sequence[Numbers], given: Layout | None) -> Reading:
    """Raises ValueError with the cause."""
    ballots = [ballot for row in rows if (ballot := _ballot(row)) is not None]
    bodies = Counter(body for ballot in ballots if (body := ballot.get("pose")))
    if given == "pose" and not bodies:
        bodies = Counter(_keypoints(row)[1] for row in rows if len(row) > 5)
    pose_body = bodies.most_common(1)[0][0] if bodies else 4
    votes = Counter(name for ballot in ballots for name, body in ballot.items() if name != "pose" or body == pose_body)
    order: tuple[Layout, ...] = ("obb", "segment", "pose", "detect")
    layout = given or max(order, key=votes.__getitem__)
    if not given:
        if not ballots:
            raise ValueError("their numbers are not shares of the image, from 0 to 1")
        if not votes[layout] or (layout != "detect" and 2 * (votes[layout] + votes["detect"]) < len(ballots)):
            raise ValueError(f"their numbers make neither boxes, oriented boxes, outlines nor poses; {SETTING}")
        if layout == "detect" and _may_have_confidence_first(rows):
            raise ValueError(
                "their confidence seems to come before the box; write it last, "
                'or set layout = "detect" in [source.boxes] if it is last'
            )
        if layout == "segment" and 2 * votes["pose"] > votes["segment"]:
            if not all(_agree(_upright(row), around(row[: _outline_body(row)])) for row in rows if len(row) > 5):
                raise ValueError(
                    "they may be outlines or poses, which lie in different places; "
                    'set layout in [source.boxes] to "segment" or "pose"'
                )
            layout = "pose"
    body = {"detect": 4, "obb": 8, "segment": 0, "pose": pose_body}[layout]
    scored = sum(_shows_confidence(row, body) for row in rows)
    if not scored and not body and len(rows) > 2 and all(len(row) % 2 == 0 and row[-1] == 1 for row in rows if row):
        scored = 1  # one track, sooner than outlines that all end on the lower edge
    return Reading(layout, body, scored > 0 if scored else None, given is not None)


def read_row(row: Numbers, reading: Reading) -> dict[str, Any]:
    """`box_px`, `confidence` and perhaps `id`. Raises ValueError."""
    layout, body, count = reading.layout, reading.body, len(row)
    if count < 4:
        raise ValueError("it has too few numbers")
    if layout in ("obb", "segment") and _is_detection(row) and _is_plainly_a_box(row):
        layout, body = "detect", 4  # labelling tools mix boxes and outlines in one file
    elif not reading.given and (layout != "detect" or count > 7):
        ballot = _ballot(row) or {}
        if layout == "detect" and "segment" in ballot and "pose" not in ballot:
            layout = "segment"
        elif layout not in ballot and {"pose": "segment", "segment": "pose"}.get(layout) in ballot:
            raise ValueError(f"its numbers do not look like the {layout} lines beside it; {SETTING}")
    if layout == "segment":
        body = _outline_body_in(row, reading)
    if not _is_tail(tail := row[body:]) or count < body:
        raise ValueError(f"its {count + 1} numbers are no line of the layout {layout}")
    outline = layout in ("obb", "segment")
    if not (are_shares(row[:body]) if outline else _is_box(row)):
        raise ValueError(f"its {'points' if outline else 'middle and size'} must be shares of the image, from 0 to 1")
    fields: dict[str, Any] = {"box_px": around(row[:body]) if outline else _upright(row), "confidence": None}
    if len(tail) == 2 or (tail and is_whole(tail[0]) and not (reading.scored and 0 <= tail[0] <= 1)):
        *tail, track = tail
        fields |= {"id": int(track)} if track >= 0 else {}
    return fields | ({"confidence": tail[0]} if tail and tail[0] >= 0 else {})


def _is_rectangle(corners: Numbers) -> bool:
    """Whether some aspect of the image makes it one. Stretching keeps a parallelogram, and only bends its angles."""
    x1, y1, x2, y2, x3, y3, x4, y4 = corners
    if max(abs(x1 + x3 - x2 - x4), abs(y1 + y3 - y2 - y4)) > _ROUNDING:
        return False
    across, down = (x2 - x1) * (x3 - x2), (y2 - y1) * (y3 - y2)
    slack = _ROUNDING * (math.dist((x1, y1), (x2, y2)) + math.dist((x2, y2), (x3, y3)))
    products = [across * aspect + down / aspect for aspect in (1 / _MOST_ASPECT, _MOST_ASPECT)]
    return min(products) <= slack and max(products) >= -slack


def _ballot(row: Numbers) -> dict[Layout, int] | None:
    """The layouts that it makes sense in, each with its body. None if it is no line of shares at all."""
    if len(row) < 4 or not are_shares(row[:4]):
        return None
    if _is_detection(row):
        return {"detect": 4}
    if len(row) < 6:
        return None
    if len(row) >= 8 and _is_tail(row[8:]) and _is_rectangle(row[:8]):
        return {"obb": 8, "segment": 0}
    points = row[: _outline_body(row)]
    if are_shares(points) and _is_traced(points):
        return {"segment": 0}
    share, body = _keypoints(row)
    pose = share >= _MOST_KEYPOINTS and _is_box(row) and _fits(row, _UNCLIPPED)
    outline = are_shares(points) and not _is_plainly_a_box(row)
    if pose and are_shares(points):
        # An outline passes for a pose: its first two points make a box about itself, as large as its distance from the
        # image's corner. But the rest fills little of that box, and has no zigzags. Few points show little of either.
        (x, y, width, height), (left, top, right, bottom) = row[:4], around(points)
        few = len(points) < 2 * _TRACED_POINTS
        if few:
            outline = max(x - width, y - height) <= _FAR * max(width, height)
        filled = 1 / 4 if few else 1 / 2
        pose = right - left > filled * width or bottom - top > filled * height or not outline
        outline &= not pose or sum(_edges(points)) <= _ZIGZAG * 2 * (right - left + bottom - top)
    ballot: dict[Layout, int] = {"segment": 0} if outline else {}
    return ballot | {"pose": body} if pose else ballot


def _is_traced(points: Numbers) -> bool:
    """Whether many points go once round something, and the second is in step with them, as a pose's size is not."""
    if len(points) < 2 * _TRACED_POINTS:
        return False
    edges, (left, top, right, bottom) = _edges(points), around([*points[:2], *points[4:]])
    size = right - left + bottom - top
    return (
        max(edges[:2]) <= 0.4 * size
        and sum(edges) <= _ONCE_ROUND * 2 * size
        and not any(
            x == y == 0
            for x, y in itertools.pairwise(points)  # a keypoint that is hidden
        )
    )


def _edges(points: Numbers) -> list[float]:
    corners = list(zip(points[::2], points[1::2], strict=True))
    return list(itertools.starmap(math.dist, itertools.pairwise([*corners, corners[0]])))


def _may_have_confidence_first(rows: Sequence[Numbers]) -> bool:
    """As the tools that score detectors have it. They all fit the image so, and make little sense as YOLO's."""
    if not all(len(row) == 5 and _fits(row[1:]) for row in rows):
        return False
    return not all(map(_fits, rows)) or all(row[4] < _LEAST_CONFIDENCE <= row[0] for row in rows)


def _keypoints(row: Numbers) -> tuple[float, int]:
    """The share of the keypoints that lie in the box, and the body, by the reading that puts most there."""
    x, y, width, height = row[:4]
    best = 0.0, False, 0, len(row)
    for step, spare in itertools.product((3, 2), range(3)):
        body = len(row) - spare
        if body <= 4 or (body - 4) % step or not _is_tail(row[body:]):
            continue
        points = [row[at : at + step] for at in range(4, body, step)]
        if not all(are_shares(point[:2]) and (step == 2 or 0 <= point[2] <= 1 or point[2] == 2) for point in points):
            continue
        placed = [point for point in points if point[0] or point[1]]
        seen = [point for point in placed if step == 2 or point[2] >= _VISIBLE] or placed
        inside = sum(abs(point[0] - x) <= _REACH * width and abs(point[1] - y) <= _REACH * height for point in seen)
        best = max(best, (inside / len(seen) if seen else 1.0, len(points) == _USUAL_KEYPOINTS, inside, body))
    return best[0], best[-1]


def _outline_body(row: Numbers) -> int:
    """By the line alone. A confidence and the id 1 look like a last point on the lower edge, but far from the rest."""
    count = len(row)
    if count % 2 or count < 8 or not _is_tail(row[-2:]):
        return count - count % 2
    left, top, right, bottom = around(row[:-2])
    gap = max(left - row[-2], row[-2] - right, top - row[-1], row[-1] - bottom)
    far = gap > min(max(right - left, bottom - top), 2 * max(_edges(row[:-2])))
    return count - 2 if far or not 0 <= row[-1] <= 1 else count


def _outline_body_in(row: Numbers, reading: Reading) -> int:
    """By the folder too. Raises ValueError."""
    count, body = len(row), _outline_body(row)
    if reading.layout == "segment" and (shown := _shows_confidence(row, 0)) and reading.scored == (shown < 0):
        raise ValueError("it has a number more or less than the outlines beside it")
    if count % 2 == 0 and row[-1] in (0, 1) and count >= 8:
        if reading.scored is not None:
            body = count - 2 * reading.scored
        elif body == count and not _agree(around(row), around(row[:-2])):
            if not reading.given:
                raise ValueError(
                    "it ends in a point on the image's edge, or in a confidence and an id; "
                    'layout = "segment" in [source.boxes] takes them for the latter'
                )
            body -= 2
    if body < 6:
        raise ValueError("an outline needs three points")
    return body


def _shows_confidence(row: Numbers, body: int) -> int:
    """1 if the line has one, -1 if it has none, and 0 if it does not show."""
    if len(row) < max(body, 4):
        return 0
    if not body:
        body = 4 if _is_detection(row) and _is_plainly_a_box(row) else _outline_body(row)
        if body == len(row) and row[-1] in (0, 1):
            return 0
    tail = row[body:]
    if not _is_tail(tail) or (len(tail) == 1 and tail[0] in (0, 1)):
        return 0
    return 1 if len(tail) == 2 or (tail and not is_whole(tail[0])) else -1


def _is_tail(tail: Numbers) -> bool:
    """Nothing, a confidence, an id, or both. A confidence may be a percentage, and -1 is none."""
    if len(tail) == 2:
        return -1 <= tail[0] <= 100 and is_whole(tail[1])
    return not tail or (len(tail) == 1 and (0 <= tail[0] <= 100 or is_whole(tail[0])))


def _is_box(row: Numbers) -> bool:
    return are_shares(row[:2]) and 0 <= min(row[2:4]) <= max(row[2:4]) <= 1 + OVERHANG


def _is_detection(row: Numbers) -> bool:
    return _is_tail(row[4:]) and _is_box(row)


def _is_plainly_a_box(row: Numbers) -> bool:
    """Whether its size, taken for an outline's second point, lies outside the box. Neighbouring points lie closer."""
    x, y, width, height = row[:4]
    return (
        _is_box(row) and (x - width > width / 2 or y - height > height / 2) and width <= 2.1 * x and height <= 2.1 * y
    )


def _upright(row: Numbers) -> list[float]:
    x, y, width, height = row[:4]
    return [x - width / 2, y - height / 2, x + width / 2, y + height / 2]


def _fits(row: Numbers, margin: float = _SAME) -> bool:
    return all(-margin <= side <= 1 + margin for side in _upright(row))


def _agree(one: Numbers, other: Numbers) -> bool:
    return all(abs(a - b) <= _SAME for a, b in zip(one, other, strict=True))
