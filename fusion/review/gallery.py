"""The pictures at three sizes. Nothing is kept of a photo but its thumbnail, as the browser holds its neighbours."""

import asyncio
import functools
from collections import OrderedDict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from drivers.pictures.film import Film
from drivers.pictures.owners import Owned
from drivers.pictures.reel import image_of
from fusion.playback.images import fine_jpeg, whole_jpeg
from fusion.web.pane import jpeg_of

_PREVIEW_PX, _THUMB_PX = 1280, 160
_MOST_THUMBS = 10_000  # 50 MB
_FRAMES_BYTES, _MOST_BEHIND, _MOST_AHEAD = 200 << 20, 30, 90


class Gallery:
    """Thumbnails have a thread of their own, so that the picture which is wanted never waits for them."""

    def __init__(self) -> None:
        self._photos, self._thumbs, self._films = (ThreadPoolExecutor(count, "pictures") for count in (2, 1, 1))
        self._thumb, self._cursor = functools.lru_cache(_MOST_THUMBS)(_thumb), _Cursor()

    async def jpeg(self, owned: Owned, size: str) -> bytes:
        """`size` is thumb, preview or whole. Raises ValueError."""
        loop = asyncio.get_running_loop()
        if size == "thumb":
            return await loop.run_in_executor(self._thumbs, self._thumb, owned)
        if isinstance(film := owned.picture, Film):
            return await loop.run_in_executor(self._films, self._cursor.jpeg, film, owned.frame or 0)
        return await loop.run_in_executor(self._photos, whole_jpeg if size == "whole" else _preview, owned)

    def close(self) -> None:
        for pool in (self._photos, self._thumbs, self._films):
            pool.shutdown(wait=False, cancel_futures=True)


def _thumb(owned: Owned) -> bytes:
    return jpeg_of(image_of(owned, _THUMB_PX), _THUMB_PX)


def _preview(owned: Owned) -> bytes:
    image = image_of(owned, _PREVIEW_PX)
    return fine_jpeg(image.reduce(max(max(image.size) // (2 * _PREVIEW_PX), 1)))


class _Cursor:
    """A place in one video. A step on decodes one frame, and a step back finds its frame among the last."""

    def __init__(self) -> None:
        self._film: Film | None = None
        self._frames: Iterator[tuple[int, Any]] = iter(())
        self._recent = OrderedDict[int, Any]()

    def jpeg(self, film: Film, frame: int) -> bytes:
        behind = min(_FRAMES_BYTES * 2 // (3 * film.video.size_px[0] * film.video.size_px[1] or 1), _MOST_BEHIND)
        last = next(reversed(self._recent), -1) if film is self._film else None
        if last is None or not (frame in self._recent or last < frame <= last + _MOST_AHEAD):
            stepping_back = last is not None and last - 2 * _MOST_BEHIND < frame < last
            self._film, self._frames = film, film.video.frames(max(frame - behind * stepping_back, 0))
            self._recent.clear()
        for number, decoded in () if frame in self._recent else self._frames:
            self._recent[number] = decoded
            while len(self._recent) > behind + 1:
                self._recent.popitem(last=False)
            if number >= frame:
                break
        return fine_jpeg(self._recent[frame].to_image() if frame in self._recent else film.video.picture(frame))
