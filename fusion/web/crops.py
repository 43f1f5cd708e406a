"""Which sighting shows each find best, and a small picture of it."""

import math
from collections import OrderedDict, deque
from collections.abc import Iterable
from typing import Any

from fusion.config import Config
from fusion.results import Candidate, Find, Fix, Removed, Result
from fusion.web.pane import jpeg_of

_SIDE_PX, _SHARE = 128, 1 / 8
_MOST_TRACKS, _RECENT = 10_000, 2000


class Sightings:
    """`best` has a fix for each find: a person's click, or else the surest and then the nearest of its tracks'."""

    def __init__(self) -> None:
        self.best: dict[str, Fix] = {}
        self._of_tracks: OrderedDict[str, Fix] = OrderedDict()
        self._recent: deque[Fix] = deque(maxlen=_RECENT)

    def add(self, results: Iterable[Result]) -> None:
        for result in results:
            if isinstance(result, Fix):
                self._recent.append(result)
                if result.track_id:
                    self._of_tracks[result.track_id] = max(
                        self._of_tracks.get(result.track_id, result), result, key=_worth
                    )
                    if len(self._of_tracks) > _MOST_TRACKS:
                        self._of_tracks.popitem(last=False)
            elif isinstance(result, Find):
                known, tracked = self.best.get(result.find_id), self._of_tracks.get(result.track_id or "")
                offers = [known] if known and result.origin != "track" else [known, tracked or self._own(result)]
                if fix := max(filter(None, offers), key=_worth, default=None):
                    self.best[result.find_id] = fix
            elif isinstance(result, Removed):
                self.best.pop(result.key, None)

    def _own(self, find: Find) -> Fix | None:
        then = (fix for fix in self._recent if abs(fix.time - find.time) < 1e-3)
        return min(
            then, key=lambda fix: math.hypot(fix.lat_deg - find.lat_deg, fix.lon_deg - find.lon_deg), default=None
        )


def _worth(fix: Fix) -> tuple[float, float]:
    """Coarsely, so that a live crop is not made anew at every frame."""
    return round(fix.confidence or 0.0, 1), -round(10 * math.log(fix.range_m + 1))


def crop_of(image: Any, fix: Fix | Candidate, config: Config) -> bytes:
    width, height = (camera.size_px if (camera := config.camera.get(fix.camera)) else None) or (1920, 1080)
    x, y = (fix.pixel[0] / width, fix.pixel[1] / height) if fix.pixel else (0.5, 0.5)
    return crop_at(image, x, y)


def crop_at(image: Any, x: float, y: float) -> bytes:
    """Around a spot, in shares of the image."""
    side = min(max(round(_SHARE * image.width), 96), *image.size)
    left, top = (
        min(max(round(at * size - side / 2), 0), size - side) for at, size in zip((x, y), image.size, strict=True)
    )
    return jpeg_of(image.crop((left, top, left + side, top + side)), _SIDE_PX)
