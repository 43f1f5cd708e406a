"""A replay's pictures as JPEGs for a browser or a report."""

import contextlib
import functools
import io
from typing import Any

from drivers.extras import MissingExtra
from drivers.pictures.owners import Owned
from drivers.pictures.photo import Photo
from drivers.pictures.reel import image_of
from fusion.playback.shelf import Shelf
from fusion.results import InPicture
from fusion.web.crops import crop_at


def size_of(owned: Owned) -> tuple[int, int]:
    return owned.picture.size_px if isinstance(owned.picture, Photo) else owned.picture.video.size_px


def fine_jpeg(image: Any) -> bytes:
    """With colour at every pixel, since a jacket may be only a few."""
    image.save(data := io.BytesIO(), "JPEG", quality=92, subsampling=0)
    return data.getvalue()


def whole_jpeg(owned: Owned) -> bytes:
    """Every pixel. A JPEG goes as it is. Raises ValueError."""
    with contextlib.suppress(OSError):
        if isinstance(owned.picture, Photo) and (data := owned.picture.path.read_bytes()).startswith(b"\xff\xd8"):
            return data
    return fine_jpeg(image_of(owned, None))


class Crops:
    """The last 5,000 are kept, which is some 20 MB."""

    def __init__(self, shelf: Shelf) -> None:
        self._shelf, self._image = shelf, functools.lru_cache(1)(image_of)
        self.of = functools.lru_cache(5000)(self._cut)

    def _cut(self, spot: InPicture | None) -> bytes | None:
        with contextlib.suppress(ValueError, MissingExtra):
            if spot and (owned := self._shelf.owner(spot)):
                return crop_at(self._image(owned), spot.x, spot.y)
        return None
