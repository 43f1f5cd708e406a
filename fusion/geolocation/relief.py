"""The ground that a photo shows, from the tie points in and around it.

Its height between them is found by ordinary kriging, with a variogram of `roughness` · distance^1.5: between a random
walk and a smooth slope, as land is. With a terrain, it is their height above that which is interpolated.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fusion.geodesy.algebra import Mat, Vec
from fusion.geodesy.ellipsoid import to_geodetic
from fusion.geodesy.evaluate import Array
from fusion.terrain.ground import Ground

_POWER, _NEAREST = 1.5, 20
_ROUGHNESSES = 10.0 ** np.arange(-3.5, 2, 0.5)  # from a lawn's 2 cm across a metre to the edge of a wood
_RANGES = np.geomspace(1 / 5, 5, 81)  # where a ray is tried, against the range of the ties beside it
_UNSEEN_SLOPE = 0.1  # the least that is assumed of ground with no ties, as of level ground with no terrain
_SAMPLED = 200  # ties whose pairs give the roughness over long distances
_LEAST_CLOSING = 0.3  # of a ray's steepness; where the ground falls away faster, its error is no longer linear


class Meeting(NamedTuple):
    """`range_sigma_m` is by the ground's height there. The other two are what the whole block may be off by."""

    range_m: float
    range_sigma_m: float
    horizontal_m: float
    vertical_m: float


class Relief:
    """`points` has a row for each tie: north, east and down from the `lens`, the sigma of its own height, and the
    sigmas, level and upright, that it shares with the others. `words` say what the pictures did.
    """

    def __init__(self, lens: Vec, ned_from_ecef: Mat, points: Array, ground: Ground | None, words: str) -> None:
        self._lens, self._points, self.words = np.array(lens), points, words
        self._axes: Array = np.array(ned_from_ecef)
        self._ground = ground if ground and ground.method == "terrain" else None

    def cast(self, direction: Vec) -> Meeting | None:
        """Of several meetings, the one nearest to the ties beside the ray, since those were seen."""
        points, way = self._points.astype(float), self._axes @ direction
        distances_m = np.linalg.norm(points[:, :3], axis=1)
        range_m = float(np.median(distances_m[np.argsort(-(points[:, :3] @ way) / distances_m)[:3]]))
        for ranges in (_RANGES, _RANGES**0.3):
            gaps_m = np.hypot(*(points[:, :2] - range_m * way[:2]).T)
            near = np.argsort(gaps_m)[:_NEAREST]
            surface = _kriging(points[near, :2], self._depths_m[near], points[near, 3])
            along = (ranges * range_m)[:, None] * way
            depths_m, sigmas_m = surface(along[:, :2])
            clear_m = depths_m + self._terrain_m(along) - along[:, 2]
            if not len(met := np.flatnonzero((clear_m[:-1] > 0) & (clear_m[1:] <= 0))):
                return None
            at = met[np.abs(met - len(ranges) // 2).argmin()]
            closing = (clear_m[at] - clear_m[at + 1]) / (range_m * (ranges[at + 1] - ranges[at]))
            range_m = float(range_m * ranges[at] + clear_m[at] / closing)
        gap_m = float(np.hypot(*(points[:, :2] - range_m * way[:2]).T).min())
        sigma_m = max(float(sigmas_m[at : at + 2].max()), self._unseen_m(gap_m))
        closing = max(min(closing, way[2]), _LEAST_CLOSING * abs(way[2]), 1e-3)
        beyond = max(range_m / float(np.median(distances_m[near])), 1.0)  # the block's turn and scale reach further
        horizontal_m, vertical_m = np.median(points[near, 4:], axis=0).tolist()
        return Meeting(range_m, sigma_m / closing, horizontal_m * math.sqrt(beyond), vertical_m)

    @functools.cached_property
    def _depths_m(self) -> Array:
        """Of the ties, below the terrain or the lens. A terrain that does not cover them all is not used."""
        if not np.isfinite(self._terrain_m(self._points[:, :3])).all():
            self._ground = None
        return self._points[:, 2] - self._terrain_m(self._points[:, :3])

    def _terrain_m(self, ned: Array) -> Array:
        """How far the terrain under each place is below the lens."""
        if not self._ground:
            return np.zeros(len(ned))
        lat_deg, lon_deg, hae_m = to_geodetic(np, *(self._lens + ned @ self._axes).T)
        depths_m: Array = ned[:, 2] + hae_m - self._ground.heights(lat_deg, lon_deg)
        return depths_m

    def _unseen_m(self, gap_m: float) -> float:
        """How much the ties' heights differ across such a gap: the nearest ones cannot show that."""
        step = len(self._points) // _SAMPLED + 1
        places, depths_m = self._points[::step, :2], self._depths_m[::step]
        apart_m = np.linalg.norm(places[:, None] - places, axis=2)
        pairs = np.nonzero((apart_m > gap_m / 2) & (apart_m < 2 * gap_m))
        slopes = np.abs(depths_m[pairs[0]] - depths_m[pairs[1]]) / apart_m[pairs]
        least_m = min(_UNSEEN_SLOPE * gap_m, self._ground.sigma_m if self._ground else math.inf)
        return max(1.48 * float(np.median(slopes)) * gap_m if len(slopes) else 0.0, least_m)


def _kriging(places: Array, values: Array, sigmas: Array) -> Callable[[Array], tuple[Array, Array]]:
    """The value anywhere and its sigma, under the roughness that makes these values likeliest."""

    def covariance(one: Array, other: Array) -> Array:
        """Of differences from the first place, at a roughness of 1."""
        from_first = [np.linalg.norm(each - places[0], axis=1) ** _POWER for each in (one, other)]
        found: Array = from_first[0][:, None] + from_first[1] - np.linalg.norm(one[:, None] - other, axis=2) ** _POWER
        return found / 2

    differences, noise = values[1:] - values[0], np.diag(sigmas[1:] ** 2 + 1e-4) + sigmas[0] ** 2
    tried = _ROUGHNESSES[:, None, None] * covariance(places[1:], places[1:]) + noise
    weights = np.linalg.inv(tried)
    best = int((weights @ differences @ differences + np.linalg.slogdet(tried)[1]).argmin())

    def at(wanted: Array) -> tuple[Array, Array]:
        cross = _ROUGHNESSES[best] * covariance(wanted, places[1:]) + sigmas[0] ** 2
        gains, own = cross @ weights[best], _ROUGHNESSES[best] * np.linalg.norm(wanted - places[0], axis=1) ** _POWER
        return values[0] + gains @ differences, np.sqrt(np.abs(own + sigmas[0] ** 2 - np.vecdot(gains, cross)))

    return at
