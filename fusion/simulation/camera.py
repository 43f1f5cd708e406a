"""The demo's picture: what its camera would see of the hills and of what lies on them."""

import asyncio
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from drivers.extras import require
from drivers.pictures.stream import LiveFrame
from fusion.geodesy.algebra import conjugate, rotate, sub
from fusion.simulation.search import LENS, SIZE_PX, Search, hills_m

_STEP_S, _DELAY_S = 0.2, 0.2  # the delay lets the samples of a picture's instant come first
_GROUND_SHRINK, _SHRINK = 6, 1.5  # the ground is smooth, so it is worked out coarsely
_COLOURS = {"person": "#e03131", "hiker": "#f76707", "tent": "#fcc419", "truck": "#f8f9fa", "car": "#1971c2"}
_SIZES_M = {"truck": 3.0, "car": 2.2, "tent": 1.6}


class Picture(NamedTuple):
    """As much of a video's frame as the map needs. It is drawn only if somebody looks."""

    search: Search
    elapsed_s: float
    width: int = round(SIZE_PX[0] / _SHRINK)
    height: int = round(SIZE_PX[1] / _SHRINK)

    def to_image(self) -> Any:
        images, (lens, ned_from_camera) = require("PIL.Image", "video"), self.search.view(self.elapsed_s)
        pixels = np.meshgrid(*((np.arange(side // _GROUND_SHRINK) + 0.5) * _GROUND_SHRINK - 0.5 for side in SIZE_PX))
        north, east, down = rotate(ned_from_camera, LENS.ray(np, *pixels))
        ground_m: Any = 0.0
        for _ in range(5):
            reach = (-ground_m - lens[2]) / down
            north_m, east_m = lens[0] + reach * north, lens[1] + reach * east
            ground_m = hills_m(north_m, east_m) * self.search.hilly
        patches = np.sin(north_m / 9 + 2 * np.sin(east_m / 13)) * np.sin(east_m / 7 + 2 * np.sin(north_m / 17))
        light = 1 + 0.4 * (hills_m(north_m + 1, east_m) * self.search.hilly - ground_m) + 0.12 * patches
        colours = light[..., None] * ((104, 132, 78) + ground_m[..., None] * (0.9, 0.4, 0.6))
        image = images.fromarray(colours.clip(0, 255).astype(np.uint8)).resize((self.width, self.height))
        pen = require("PIL.ImageDraw", "video").Draw(image)
        for label, place in self.search.things(self.elapsed_s):
            if (ray := rotate(conjugate(ned_from_camera), sub(place, lens)))[0] > 1:
                x, y = ((at + 0.5) / _SHRINK - 0.5 for at in LENS.ray_to_pixel(*ray))
                radius = _SIZES_M.get(label, 0.9) * LENS.focal_px[0] / _SHRINK / ray[0]
                pen.ellipse((x - radius, y - radius, x + radius, y + radius), _COLOURS.get(label, "#ae3ec9"), "black")
        return image


class SimulatedVideo:
    """It stands in for the vehicle's live video."""

    camera = "eoir"

    def __init__(self) -> None:
        self.viewers: list[Callable[[float, LiveFrame], None]] = []
        self._begun = False

    def why_not_live(self) -> str | None:
        return None if self._begun else "no picture has come yet"

    async def play(self, search: Search) -> None:
        """Until cancelled."""
        while True:
            await asyncio.sleep(_STEP_S)
            if (elapsed_s := round(time.time() - search.start - _DELAY_S, 3)) > 0:
                frame = LiveFrame(search.start + elapsed_s, Picture(search, elapsed_s), time.monotonic(), _STEP_S, True)
                for viewer in self.viewers:
                    viewer(round(search.start + elapsed_s, 6), frame)
                self._begun = True
