"""An elevation model as the map's background."""

import asyncio
import io
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from drivers.extras import require
from fusion.config.schema import Terrain
from fusion.geodesy.ellipsoid import MEAN_RADIUS_M
from fusion.geodesy.evaluate import DEG, RAD, Array
from fusion.geodesy.geoid import geoid_height
from fusion.results import Refusal
from fusion.terrain.model import Model

_SIDE = 256
_MOST_CELLS_PX = 8  # a picture of more cells than this to a pixel would read most of a large model
_LIGHT = np.array([-0.5, 0.5, math.sqrt(0.5)])  # east, north, up: from the north-west, as maps are read

T = TypeVar("T")


class Shade:
    """It has a model and a thread of its own, so it never holds up the page's data, or an engine beside it."""

    def __init__(self, terrain: Terrain) -> None:
        self._model, self._thread = Model(terrain, None), ThreadPoolExecutor(1, "shade")
        self._image = require("PIL.Image", "terrain")
        cell_zoom = math.log2(math.tau * MEAN_RADIUS_M / _SIDE / self._model.cell_m)
        self._zooms = range(max(math.floor(cell_zoom - math.log2(_MOST_CELLS_PX)), 0), math.ceil(cell_zoom) + 2)
        self.options: dict[str, object] = {
            "url": "shade/{z}/{x}/{y}",
            "minZoom": self._zooms[0],
            "maxNativeZoom": self._zooms[-1],
            "attribution": "",
        }

    async def picture(self, zoom: int, x: int, y: int) -> bytes | None:
        return await self._call(lambda: self._picture(zoom, x, y)) if zoom in self._zooms and y < 2**zoom else None

    async def msl_m(self, lat_deg: float, lon_deg: float) -> float | None:
        hae_m = await self._call(lambda: float(self._heights(np.array([lat_deg]), np.array([lon_deg]))[0]))
        return round(hae_m - geoid_height(lat_deg, lon_deg), 1) if math.isfinite(hae_m) else None

    async def _call(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)

    def _heights(self, lat_deg: Array, lon_deg: Array) -> Array:
        try:
            return self._model.heights(lat_deg.ravel(), (lon_deg.ravel() + 180) % 360 - 180).reshape(lat_deg.shape)
        except Refusal:
            return np.full(lat_deg.shape, np.nan)

    def _picture(self, zoom: int, x: int, y: int) -> bytes | None:
        """Black and white, as clear as the ground is level, so that it suits either theme.

        Slopes are taken across a whole cell, or each cell's facet would show.
        """
        pixel_m = math.tau * MEAN_RADIUS_M / _SIDE / 2**zoom / math.cosh(math.pi * (1 - 2 * (y + 0.5) / 2**zoom))
        rim = min(max(round(0.6 * self._model.cell_m / pixel_m), 1), 16)
        across, down = ((start + (np.arange(-rim, _SIDE + rim) + 0.5) / _SIDE) / 2**zoom for start in (x, y))
        lon_deg, lat_deg = np.meshgrid(across * 360 - 180, np.arctan(np.sinh((1 - 2 * down) * 180 * RAD)) * DEG)
        heights, inner = self._heights(lat_deg, lon_deg), slice(rim, -rim)
        if np.isnan(heights).all():
            return None
        east = (heights[inner, 2 * rim :] - heights[inner, : -2 * rim]) / (2 * rim * pixel_m)
        north = (heights[: -2 * rim, inner] - heights[2 * rim :, inner]) / (2 * rim * pixel_m)
        lit = (_LIGHT[2] - east * _LIGHT[0] - north * _LIGHT[1]) / np.sqrt(1 + east**2 + north**2) - _LIGHT[2]
        lit = np.nan_to_num(lit)
        pixels = np.stack([255 * (lit > 0), np.minimum(np.abs(lit) * np.where(lit > 0, 600, 260), 190)], axis=-1)
        self._image.fromarray(pixels.astype(np.uint8)).save(file := io.BytesIO(), "PNG")
        return file.getvalue()
