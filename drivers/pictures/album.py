"""The pictures of one replay: its photos, and its video. They date the sightings that name them."""

import bisect
import itertools
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from drivers.decoders.base import Settings
from drivers.extras import require
from drivers.logfile import Delivery, LogFile
from drivers.messages import Observation, Problem, unused
from drivers.pictures.boxes import Whose
from drivers.pictures.photo import Photo, read_photo
from drivers.pictures.video import Video
from drivers.sniff import Format

_MOST_DECODED = 4096  # a JPEG is decoded at a half, a quarter or an eighth of its size to come near this
_MOST_PIXELS = 60_000_000


class Moment(NamedTuple):
    """`camera` is None for a video, whose source says that."""

    time: float
    camera: str | None
    name: str


class Derived(LogFile):
    """Messages that were read from files of another kind, as a `json` log. It is held in memory."""

    def __init__(self, paths: Sequence[Path], rows: Iterable[Any]) -> None:
        self.paths, self.path = list(paths), paths[0].parent if paths[1:] else paths[0]
        self.reading, self.lines_before, self.format = self.path, 0, Format("json")
        self._rows: list[Delivery] = [row if isinstance(row, Problem) else (None, _line(row)) for row in rows]
        self.head = b"".join(row[1] for row in self._rows[:200] if not isinstance(row, Problem))
        self.size, self.position = len(self._rows) or 1, 0

    def deliveries(self) -> Iterator[Delivery]:
        for number, row in enumerate(self._rows, 1):
            self.position = number
            yield row


def _line(row: Any) -> bytes:
    return (
        json.dumps(row | {"type": "observation"}).encode() if isinstance(row, dict) else msgspec.json.encode(row)
    ) + b"\n"


class Album:
    def __init__(self) -> None:
        self.photos: list[Photo] = []
        self.video: Video | None = None
        self.no_video = "no video is replayed with it"
        self.offset_s = 0.0
        """The `time_offset_s` of the pictures' source."""
        self._by_name: dict[str, Photo | None] = {}

    def __len__(self) -> int:
        return len(self.video) if self.video is not None else len(self.photos)

    def add_photos(self, paths: Sequence[Path], settings: Settings) -> Derived:
        problems: list[Problem] = []
        for path in paths:
            try:
                self.photos.append(photo := read_photo(path, settings))
                photo.time = photo.time or 0.0
                problems += [unused(f"{path.name}: {lack}") for lack in photo.lacks]
            except (ValueError, OSError) as error:
                problems.append(Problem("malformed", f"{path.name}: {error}"))
        notices = dict.fromkeys(words for photo in self.photos for words in photo.notices)
        self._name_cameras()
        self._spread_times()
        for photo in self.photos:
            for name in {photo.path.name.lower(), photo.path.stem.lower()}:
                self._by_name[name] = None if name in self._by_name else photo
        rows = ((msgspec.structs.replace(p.position, time=p.time), *p.messages()) for p in self.photos)
        return Derived(paths, [*(Problem("notice", words) for words in notices), *problems, *itertools.chain(*rows)])

    def whose(self, names: Iterable[str]) -> Whose:
        """For a detector's pictures. Frames that are named after the video count from 1, if none is 0."""
        stem = self.video.path.stem + "_" if self.video is not None else ""
        numbers = {name: int(found[1]) if (found := re.search(r"(\d{1,12})\D*$", name)) else None for name in names}
        first = int(bool(stem and numbers) and all(name.startswith(stem) and n for name, n in numbers.items()))

        def of(name: str) -> dict[str, Any]:
            found = re.search(r"(\d{1,12})\D*$", name)
            return (
                {"frame": int(found[1]) - first}
                if stem and found and name.lower() not in self._by_name
                else {"file": name}
            )

        return of

    def date(self, seen: Observation) -> Observation | Problem:
        cause = f"frame {seen.frame} has no time: {self.no_video}"
        if seen.file is not None:
            name = Path(seen.file.replace("\\", "/")).name.lower()
            if photo := self._by_name.get(name):
                return msgspec.structs.replace(seen, time=photo.time + self.offset_s, camera=photo.camera)
            cause = f"{'several photos are' if name in self._by_name else 'no usable photo is'} named {seen.file!r}"
        elif self.video is not None and seen.frame is not None:
            if seen.frame < len(self.video):
                return msgspec.structs.replace(seen, time=self.video.time_of(seen.frame) + self.offset_s)
            cause = f"there is no frame {seen.frame}: {self.video.path.name} has {len(self.video)}, counted from 0"
        return Problem("malformed", cause, sighting=True)

    def index_at(self, time: float) -> int:
        if self.video is not None:
            return self.video.frame_at(time - self.offset_s)
        return max(bisect.bisect_right(self.photos, time - self.offset_s + 1e-4, key=lambda photo: photo.time) - 1, 0)

    def moment(self, index: int) -> Moment:
        if self.video is not None:
            return Moment(round(self.video.time_of(index) + self.offset_s, 6), None, f"Frame {index}")
        photo = self.photos[index]
        return Moment(round(photo.time + self.offset_s, 6), photo.camera, photo.path.name)

    def picture(self, index: int) -> Any:
        """A Pillow image, which may be smaller than the original. Raises ValueError."""
        if self.video is not None:
            return self.video.picture(index)
        images = require("PIL.Image", "video")
        try:
            with images.open(self.photos[index].path) as image:
                image.draft("RGB", (_MOST_DECODED // 2,) * 2)
                if image.width * image.height > _MOST_PIXELS:
                    raise ValueError("it is too large to show")
                return image.convert("RGB")
        except (OSError, SyntaxError, images.DecompressionBombError) as error:
            raise ValueError(f"it cannot be shown: {error}") from None

    def _name_cameras(self) -> None:
        """One for each lens, size and calibration."""
        names: dict[object, str] = {}
        counts: Counter[str] = Counter()
        for photo in self.photos:
            kind = photo.lens, photo.size_px, photo.optics if photo.optics and photo.optics.centre_px else None
            if kind not in names:
                counts[photo.lens] += 1
                names[kind] = photo.lens + f"-{counts[photo.lens]}" * (counts[photo.lens] > 1)
            photo.camera = names[kind]

    def _spread_times(self) -> None:
        """Where times are whole seconds, one camera's photos share theirs out. Those of one instant lie 1 ms apart."""
        self.photos.sort(key=lambda photo: (photo.time, photo.camera, photo.path.name))
        for _, group in itertools.groupby(self.photos, lambda photo: photo.time):
            for rank, (_, own) in enumerate(itertools.groupby(list(group), lambda photo: photo.camera)):
                photos = list(own)
                for number, photo in enumerate(photos):
                    photo.time = round(photo.time + number / len(photos) + rank / 1000, 6)
        self.photos.sort(key=lambda photo: photo.time)
