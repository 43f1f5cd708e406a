"""What kind each file of a card is, or of a folder of cards. Only the first bytes of a file are read."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from drivers.decoders.transport import is_transport_stream
from drivers.pictures.detections import Kind, is_companion, kind_of
from drivers.pictures.headers import is_photo
from drivers.pictures.names import is_a_picture, stem_of

_HEAD_BYTES = 4096
_HEIF = re.compile(rb"(?s)....ftyp(hei[cxms]|hev[cx]|m[is]f1|avif)")
HEIF = "it is a HEIF or HEIC photo, which cannot be read; export it as a JPEG with its tags"
_RUINED = "it is empty or damaged, or is not the kind of picture that its name says"
_NO_BOXES = "it seems to be a picture's labels, but is damaged, or is not a class's number and a box on each line"
_VOC = "it has boxes as Pascal VOC, which cannot be read; export them as YOLO or COCO"
_NAMES_PICTURES = re.compile(rb"(?is)(?=.*(x_px|box_px))(?=.*\b(file|frame|picture|marked)\b)")
_RESULTS = re.compile(
    rb'\{"type":"\w+","time":[^,]+,"platform":"[^"]*","run_id":'
    rb"|(\xef\xbb\xbf)?seq,type,time,utc,platform,"
    rb'|\{"type":"FeatureCollection","features":\[\s+\{"type":"Feature","properties":\{"kind":'
)
"""How our own JSON Lines, CSV and GeoJSON begin."""
_REVIEW = re.compile(rb'.{0,3}\{"type":"eoir-fusion-search",[^\n]*"reviewer":')
_OF_THE_SYSTEM = {"@eadir", "__macosx", "$recycle.bin", "system volume information", "lost+found", "thumbs.db"}
_PREVIEWS = {".thm", ".scr"}  # DJI's and GoPro's thumbnails are JPEGs


class Tally:
    """Causes, each with its count and its first case, so that a fault which repeats is said once."""

    def __init__(self) -> None:
        self.counts, self._first = Counter[str](), dict[str, str]()

    def add(self, cause: str, case: str) -> None:
        self.counts[cause] += 1
        self._first.setdefault(cause, case)

    def lines(self) -> list[str]:
        return [
            f"{self._first[cause]}: {cause}" + f" (and {count - 1} more like it)" * (count > 1)
            for cause, count in self.counts.items()
        ]


def files_under(folder: Path, skip: str, left_out: Tally) -> Iterator[Path]:
    """In order of their names, without hidden ones, and without folders below it that hold a file named `skip`.

    A link to a picture that has gone is among them.
    """

    def unreadable(error: OSError) -> None:
        left_out.add(f"the folder cannot be opened: {error.strerror}", error.filename)

    seen = set[tuple[int, int]]()
    for at, folders, names in os.walk(folder, onerror=unreadable, followlinks=True):
        status = os.stat(at)  # noqa: PTH116
        if apart := seen and skip in names:
            left_out.add(f"it has a {skip} of its own, so replay it by itself", at)
        if apart or (status.st_ino and (status.st_dev, status.st_ino) in seen):
            folders.clear()
            continue
        seen.add((status.st_dev, status.st_ino))
        folders[:] = sorted(filter(_is_visible, folders))
        paths = (Path(at, name) for name in sorted(filter(_is_visible, names)))
        yield from (path for path in paths if path.is_file() or (is_a_picture(path.name) and not path.exists()))


def _is_visible(name: str) -> bool:
    return not name.startswith(".") and name.lower() not in _OF_THE_SYSTEM


def _stems_of_label(path: Path) -> tuple[str, str]:
    """A photo's, and a video's without the frame's number."""
    return (stem := stem_of(path.stem)), stem.rpartition("_")[0]


def _is_ruined(path: Path, head: bytes) -> bool:
    """A failed copy leaves nothing, or the filling of a card or a disk; and a JPEG or an MP4 has its mark."""
    return len(set(head)) < 2 or path.suffix.lower() in (".jpg", ".jpeg", ".mp4")


@dataclass(slots=True)
class Card:
    """`logs` are the files that may be logs, each with whether it was named. `given` are those that were named, or
    that lie in a folder that was, or in its `labels`.
    """

    photos: list[Path] = field(default_factory=list)
    films: list[Path] = field(default_factory=list)
    """Videos that are no logs themselves."""
    boxes: dict[Path, Kind] = field(default_factory=dict)
    logs: dict[Path, bool] = field(default_factory=dict)
    given: set[Path] = field(default_factory=set)
    reviews: list[Path] = field(default_factory=list)
    """The saved work of reviewers."""
    left_out: Tally = field(default_factory=Tally)
    ruined: dict[Path, str] = field(default_factory=dict)
    """Files that are pictures only by their names, each with the cause."""

    def paths(self) -> list[Path]:
        return [*self.photos, *self.films, *self.boxes]

    def take(self, path: Path, named: bool, given: bool) -> None:
        """Of what lies deeper than `given`, only pictures and what names them is taken, and no other log."""
        if given:
            self.given.add(path)
        try:
            with path.open("rb") as file:
                head = file.read(_HEAD_BYTES)
        except OSError as error:
            if named:
                raise
            self.left_out.add(cause := f"it cannot be opened: {error.strerror}", str(path))
            self.ruined |= {path: cause} if is_a_picture(path.name) else {}
            return
        if not named and (path.suffix.lower() in _PREVIEWS or is_companion(path)):
            return
        if is_photo(head):
            self.photos.append(path)
        elif _REVIEW.match(head) or path.match("review-*.finds"):
            self.reviews.append(path)
        elif _HEIF.match(head):
            self.left_out.add(HEIF, path.name)
        elif head[4:8] == b"ftyp":
            self.films.append(path)
        elif not named and is_a_picture(path.name) and _is_ruined(path, head) and not is_transport_stream(head):
            self.left_out.add(_RUINED, str(path))
            self.ruined[path] = _RUINED
        elif not named and _RESULTS.match(head):
            self.left_out.add("it holds results of ours, which are no input", path.name)
        elif kind := kind_of(head):
            self.boxes[path] = kind
        elif given or is_transport_stream(head) or _NAMES_PICTURES.match(head.replace(b"\0", b"")):
            self.logs[path] = named
        elif path.suffix.lower() == ".txt":
            self.logs[path] = False
        elif path.suffix.lower() == ".xml" and b"<bndbox>" in head:
            self.left_out.add(_VOC, str(path))

    def settle(self) -> None:
        """Once all is taken. A picture with nothing in it has an empty label file, and a damaged one is still that."""
        labels = {path.parent for path, kind in self.boxes.items() if kind == "yolo"}
        stems = {stem_of(path.name) for path in (*self.photos, *self.films)}
        for path in [path for path in self.logs if path.suffix.lower() == ".txt"]:
            size, of_a_picture = path.stat().st_size, not stems.isdisjoint(_stems_of_label(path))
            if path.parent in labels and (path.parent.name == "labels" or not size):
                self.boxes[path] = "yolo"
            elif size and path not in self.given and (of_a_picture or path.parent.name == "labels"):
                self.left_out.add(_NO_BOXES, str(path))
            if path in self.boxes or path not in self.given or not (self.logs[path] or size):
                del self.logs[path]
        for path in [path for path in self.logs if is_companion(path) and path.parent in labels]:
            del self.logs[path]
