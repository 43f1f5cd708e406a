"""Ground of one height: the sea, a lake, a plain."""

import math
from typing import Literal

import numpy as np

from fusion.config.schema import Terrain
from fusion.geodesy.algebra import Vec, along, dot
from fusion.geodesy.ellipsoid import to_geodetic, up_at
from fusion.geodesy.evaluate import Array
from fusion.geodesy.geoid import geoid_height, separation
from fusion.results import Refusal
from fusion.terrain.ground import Hit, Path, lift_m, margin_m

DEFAULT_SIGMA_M = 1.0


class Surface:
    method: Literal["surface"] = "surface"
    cell_m = 30.0

    def __init__(self, config: Terrain, sigma_m: float | None) -> None:
        self.sigma_m = DEFAULT_SIGMA_M if sigma_m is None else sigma_m
        self._refraction = config.refraction
        self._follows_geoid = config.surface_msl_m is not None
        self._height_m, self._max_range_m = config.surface_msl_m or config.surface_hae_m or 0.0, config.max_range_m

    def heights(self, lat_deg: Array, lon_deg: Array) -> Array:
        return self._height_m + (geoid_height(lat_deg, lon_deg) if self._follows_geoid else np.zeros_like(lat_deg))

    def cast(self, lens: Vec, direction: Vec, height_sigma_m: float, pointing_sigma_rad: float) -> Hit:
        """Newton's method. Height along the ray is convex, so from the lens it cannot overshoot."""
        clearance_m, up = self._clearance(lens)
        lens = along(lens, up, lift_m(clearance_m, height_sigma_m, self.sigma_m))
        path, range_m = Path.of(lens, direction, up, self._refraction), 0.0
        for _ in range(100):
            clearance_m, up = self._clearance(path.at(range_m))
            if (closing := -dot(up, path.tangent(range_m))) <= 1e-9:
                break
            range_m += clearance_m / closing
            if abs(clearance_m) < 1e-6:
                if range_m > self._max_range_m:
                    raise Refusal(
                        "off_terrain", f"the ray meets the surface at {range_m:.0f} m, beyond terrain.max_range_m"
                    )
                return path.hit(range_m, up, up, self.sigma_m)
        raise Refusal("above_horizon", "the ray passes above the horizon")

    def hides(self, lens: Vec, point: Vec, le90_m: float) -> bool:
        return self._clearance(point)[0] < -margin_m(le90_m, self.sigma_m)

    def _clearance(self, point: Vec) -> tuple[float, Vec]:
        lat_deg, lon_deg, hae_m = to_geodetic(math, *point)
        surface_m = self._height_m + (separation(math, lat_deg, lon_deg) if self._follows_geoid else 0.0)
        return hae_m - surface_m, up_at(math, lat_deg, lon_deg)
