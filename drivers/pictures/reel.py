"""Photos and the frames of videos in one row, to be stepped through and shown."""

import bisect
import functools
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from drivers.extras import require
from drivers.pictures.album import Picture
from drivers.pictures.film import Film
from drivers.pictures.owners import Owned

_USUAL_PX = 2048
_MOST_PIXELS = 60_000_000
_NEAR_S = 0.2  # a fix's time may have been corrected by this much


class Reel:
    """In order of their starts, with each video in one piece. `offsets_s` has what is added to each photo's time."""

    def __init__(self, offsets_s: Mapping[Picture, float]) -> None:
        self._offsets_s = offsets_s

    @functools.cached_property
    def pictures(self) -> list[Picture]:
        whole = (each for each in self._offsets_s if not isinstance(each, Film) or len(each.video))
        return sorted(whole, key=self._start)

    @functools.cached_property
    def _firsts(self) -> list[int]:
        return [0, *itertools.accumulate(len(each.video) if isinstance(each, Film) else 1 for each in self.pictures)]

    @functools.cached_property
    def _films(self) -> dict[Film, int]:
        return {each: place for place, each in enumerate(self.pictures) if isinstance(each, Film)}

    @functools.cached_property
    def _numbers(self) -> dict[Picture, int]:
        return dict(zip(self.pictures, self._firsts, strict=False))

    def __len__(self) -> int:
        return self._firsts[-1]

    def __getitem__(self, number: int) -> Owned:
        if not 0 <= number < len(self):
            raise ValueError("there is no such picture")
        picture = self.pictures[place := bisect.bisect_right(self._firsts, number) - 1]
        return Owned(picture, number - self._firsts[place] if isinstance(picture, Film) else None)

    def number_of(self, owned: Owned) -> int:
        return self._numbers[owned.picture] + (owned.frame or 0)

    def time_of(self, owned: Owned) -> float:
        if isinstance(picture := owned.picture, Film):
            return picture.time_of(owned.frame or 0)
        return round((picture.time or 0.0) + self._offsets_s[picture], 6)

    def number_at(self, time: float, shown: int | None = None) -> int:
        """The last that is not later. Of several at one time, the one that is `shown` stays, and so does its video."""
        if shown is not None and 0 <= shown < len(self):
            owned = self[shown]
            if abs(self.time_of(owned) - time) < 1e-4:
                return shown
            if isinstance(film := owned.picture, Film) and film.holds(time):
                return self._firsts[self._films[film]] + film.frame_at(time)
        place = max(bisect.bisect_right(self.pictures, time + 1e-4, key=self._start) - 1, 0)
        if self.pictures and abs(self._start(self.pictures[place]) - time) > 1e-4:
            place = next((at for film, at in self._films.items() if film.holds(time)), place)
        picture = self.pictures[place] if self.pictures else None
        return self._firsts[place] + (picture.frame_at(time) if isinstance(picture, Film) else 0)

    def around(self, time: float) -> list[Owned]:
        """Those of about this instant, the nearest first."""
        first, last = (bisect.bisect(self.pictures, time + side * _NEAR_S, key=self._start) for side in (-1, 1))
        found = [Owned(each) for each in self.pictures[first:last] if not isinstance(each, Film)]
        found += [Owned(film, film.frame_at(time + 0.0004)) for film in self._films if film.holds(time)]
        return sorted(found, key=lambda owned: abs(self.time_of(owned) - time))

    def _start(self, picture: Picture) -> float:
        return self.time_of(Owned(picture))


def image_of(owned: Owned, least_px: int | None = _USUAL_PX) -> Any:
    """A Pillow image. A JPEG is decoded at down to an eighth of its size, while its longer side has `least_px`.

    Raises ValueError.
    """
    if isinstance(owned.picture, Film):
        return owned.picture.video.picture(owned.frame or 0)
    images = require("PIL.Image", "video")
    try:
        with images.open(owned.picture.path) as image:
            if least_px:
                image.draft("RGB", tuple(max(side * least_px // max(image.size), 1) for side in image.size))
            if image.width * image.height > _MOST_PIXELS:
                raise ValueError("it is too large to show")
            if image.mode.startswith(("I", "F")):  # a thermal camera's counts or degrees
                levels = np.nan_to_num(np.asarray(image, np.float32))
                return images.fromarray(((levels - levels.min()) * 255 / (np.ptp(levels) or 1)).astype("u1")).convert(
                    "RGB"
                )
            return image.convert("RGB")
    except (OSError, SyntaxError, images.DecompressionBombError) as error:
        raise ValueError(f"it cannot be shown: {error}") from None
