"""The files that detectors write: MOT text, YOLO labels and COCO JSON. They know nothing of our pictures."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from drivers.messages import Problem
from drivers.pictures.detections.box import Box, Kind, Layout
from drivers.pictures.detections.classes import is_companion
from drivers.pictures.detections.coco import is_coco, read_coco
from drivers.pictures.detections.mot import is_mot, read_mot
from drivers.pictures.detections.yolo import is_yolo, read_yolo
from drivers.text import wide_encoding

__all__ = ["Box", "Kind", "Layout", "is_companion", "kind_of", "read_boxes"]

HEAD_BYTES = 4096
_LINES_JUDGED = 20


def kind_of(head: bytes) -> Kind | None:
    """From a file's first 4096 bytes."""
    text = head[:HEAD_BYTES].decode(wide_encoding(head) or "utf-8-sig", "replace")
    if text.lstrip().startswith(("[", "{")):
        return "coco" if is_coco(text) else None
    lines = [line for line in text.splitlines() if line.strip(" \t,;")]
    if len(head) >= HEAD_BYTES and lines:  # the last line is cut, and one outline may be longer than the head
        lines = lines[:-1] or [lines[0].rpartition(" ")[0]]
    lines = lines[:_LINES_JUDGED]
    return "yolo" if is_yolo(lines) else "mot" if is_mot(lines) else None


def read_boxes(paths: Sequence[Path], kind: Kind, layout: Layout | None = None) -> Iterator[Box | Problem]:
    """One folder's YOLO files, which are judged together, or one MOT or COCO file. Only YOLO has a `layout`."""
    if kind == "yolo":
        yield from read_yolo([path for path in paths if not is_companion(path)], layout)
    else:
        for path in paths:
            yield from read_mot(path) if kind == "mot" else read_coco(path)
