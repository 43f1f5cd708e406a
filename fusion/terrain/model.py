"""An elevation model as ground: casting rays on the curved Earth."""

import contextlib
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from fusion.config.schema import Terrain
from fusion.geodesy.algebra import ZERO, Vec, along, apply, apply_inverse, sub, unit
from fusion.geodesy.ellipsoid import MEAN_RADIUS_M, ned_axes, radii, to_geodetic, up_at
from fusion.geodesy.evaluate import DEG, RAD, Array
from fusion.geodesy.geoid import geoid_height, separation
from fusion.results import Refusal
from fusion.terrain.grid import Cache, Grid
from fusion.terrain.ground import Hit, Path, lift_m, margin_m
from fusion.terrain.march import Node, first_contact
from fusion.terrain.overlaps import check_overlaps
from fusion.terrain.tiles import find_tiles

_STRETCH_M = 500.0  # over this, a ray is straight in a grid's coordinates to within 5 mm
_LOWEST_M, _HIGHEST_M = -9_100.0, 9_100.0
_NINE_IN_TEN = 1.645
_LEAST_CLOSING = 1e-4


class _Station(NamedTuple):
    """A point of a ray, and the grid that serves there."""

    range_m: float
    lat_deg: float
    lon_deg: float
    grid: Grid
    node: Node


class Model:
    """Where files overlap, the finest counts."""

    method: Literal["terrain"] = "terrain"

    def __init__(self, config: Terrain, sigma_m: float | None) -> None:
        self.cache, self._max_range_m = Cache(config.cache_mb), config.max_range_m
        self._refraction = config.refraction
        self._grids: list[Grid] = []
        check_overlaps(tiles := find_tiles(config))
        for tile in tiles:
            if not any(grid.adopt(tile) for grid in self._grids):
                self._grids.append(Grid(tile, self.cache))
        self._grids.sort(key=lambda grid: grid.cell_m)
        self.cell_m, self._sigma_m = self._grids[0].cell_m, sigma_m
        self.sigma_m = self._sigma_of(self._grids[0])

    def heights(self, lat_deg: Array, lon_deg: Array) -> Array:
        found = np.full(lat_deg.shape, np.nan)
        for grid in self._grids:
            lat, lon = lat_deg[unknown := np.isnan(found)], lon_deg[unknown]
            found[unknown] = grid.heights(lat, lon) + (geoid_height(lat, lon) if grid.above_sea else 0.0)
        return found

    def cast(self, lens: Vec, direction: Vec, height_sigma_m: float, pointing_sigma_rad: float) -> Hit:
        """Three rays are followed in one pass: lowered by the errors' 90 % bound, true, and raised by it.

        How far apart they land gives the slope that governs the error, crests and hollows included.
        """
        path, start, clearance_m = self._start(lens, direction, height_sigma_m)
        vertical_m = math.hypot(height_sigma_m, self._sigma_of(start.grid), 0.05)

        def raised(range_m: float) -> float:
            return _NINE_IN_TEN * math.hypot(vertical_m, range_m * pointing_sigma_rad)

        def lowered(range_m: float) -> float:  # the lens itself is known to be above the ground
            return -min(raised(range_m), 0.5 * clearance_m + 0.01 * range_m)

        try:
            near = self._march(path, start, lowered, self._max_range_m)
        except Refusal:
            near = start
        hit = near and self._march(path, near, None, self._max_range_m)
        if not near or not hit:
            raise self._miss(start, direction)
        far = None
        with contextlib.suppress(Refusal):
            far = self._march(path, hit, raised, min(3 * hit.range_m + 1000, self._max_range_m))
        reaches = [
            (side.range_m - hit.range_m) / by(side.range_m)
            for side, by in ((near, lowered), (far, raised))
            if side and side is not start
        ]
        return self._hit(path, hit, math.sqrt(sum(r * r for r in reaches) / len(reaches)) if reaches else 0.0)

    def hides(self, lens: Vec, point: Vec, le90_m: float) -> bool:
        path, raised_m = Path(lens, unit(sub(point, lens)), ZERO, 0.0), margin_m(le90_m, self.sigma_m)
        try:
            return bool(self._march(path, self._station(path, 0.0), lambda _: raised_m, math.dist(point, lens)))
        except Refusal:
            return False

    def _sigma_of(self, grid: Grid) -> float:
        """Unless configured, a tenth of the cell: about right from lidar's metre to SRTM's thirty."""
        return min(max(grid.cell_m / 10, 0.3), 10.0) if self._sigma_m is None else self._sigma_m

    def _start(self, lens: Vec, direction: Vec, height_sigma_m: float) -> tuple[Path, _Station, float]:
        start = self._station(Path(lens, direction, ZERO, 0.0), 0.0)
        path = Path.of(lens, direction, up_at(math, start.lat_deg, start.lon_deg), self._refraction)
        clearance_m = _clearance_m(start)
        if not math.isfinite(clearance_m):
            return path, start, math.inf
        if lifted_m := lift_m(clearance_m, height_sigma_m, self._sigma_of(start.grid)):
            path = path._replace(lens=along(lens, path.up, lifted_m))
            start = self._station(path, 0.0)
        return path, start, clearance_m + lifted_m

    def _station(self, path: Path, range_m: float) -> _Station:
        lat_deg, lon_deg, height_m = to_geodetic(math, *path.at(range_m))
        for grid in self._grids:
            column, row = grid.locate(lat_deg, lon_deg)
            if grid is self._grids[-1] or math.isfinite(grid.height(column, row)):
                break
        if grid.above_sea:
            height_m -= separation(math, lat_deg, lon_deg)
        return _Station(range_m, lat_deg, lon_deg, grid, (column, row, height_m))

    def _march(
        self, path: Path, start: _Station, offset: Callable[[float], float] | None, to_m: float
    ) -> _Station | None:
        """The first contact beyond `start` of the ray, moved up by `offset` of the range. Raises Refusal at a void."""
        stretch_m = (
            min(3 * start.grid.cell_m, _STRETCH_M) if start.range_m else _STRETCH_M
        )  # after one contact, the next is near
        several = len(self._grids) > 1
        while start.range_m < to_m:
            end = self._station(path, min(start.range_m + stretch_m, to_m))
            if several and stretch_m > 0.5 and self._changes_grid(start, end):
                stretch_m /= 4
                continue
            if (
                end.grid is start.grid
                and (fraction := first_contact(end.grid, _moved(start, offset), _moved(end, offset))) is not None
            ):
                return self._station(path, start.range_m + fraction * (end.range_m - start.range_m))
            if end.node[2] < _LOWEST_M or end.node[2] > max(start.node[2], _HIGHEST_M):
                break
            start, stretch_m = end, min(2 * stretch_m, _STRETCH_M)
        return None

    def _changes_grid(self, start: _Station, end: _Station) -> bool:
        """Whether another grid may serve on part of a stretch: a finer one, or a coarser one in a gap of its own."""
        own, length_m = start.grid, end.range_m - start.range_m
        if end.grid is not own:
            return True
        for grid in self._grids:
            if length_m < grid.cell_m / 2 or grid is self._grids[-1]:
                break
            if grid is own:
                return grid.may_hold(start.node[:2], end.node[:2], known=False)
            if grid.may_hold(*(grid.locate(at.lat_deg, at.lon_deg) for at in (start, end)), known=True):
                return True
        return False

    def _hit(self, path: Path, hit: _Station, reach: float) -> Hit:
        """`reach` is how many metres along the ray a metre of height makes."""
        clearance_m = _clearance_m(hit)
        if clearance_m < -0.5 and not math.isfinite(_clearance_m(self._station(path, hit.range_m - 2))):
            raise Refusal("off_terrain", "the ray is already under the ground where it reaches the elevation model")
        axes = ned_axes(math, hit.lat_deg, hit.lon_deg)
        (north, east, down), (north_slope, east_slope) = apply(axes, path.tangent(hit.range_m)), _slopes(hit)
        closing, flat2 = down + north_slope * north + east_slope * east, north * north + east * east
        range_m = hit.range_m
        if closing > _LEAST_CLOSING and abs(step_m := clearance_m / closing) < 5:  # the last millimetres
            better = self._station(path, range_m + step_m)
            range_m = better.range_m if abs(_clearance_m(better)) < abs(clearance_m) else range_m
        if flat2 > 0.1:
            change = (max(1 / reach if reach else closing, _LEAST_CLOSING) - closing) / flat2
            north_slope, east_slope = north_slope + change * north, east_slope + change * east
        elif closing < _LEAST_CLOSING:  # it only brushed a cliff
            north_slope = east_slope = 0.0
        normal, up = (apply_inverse(axes, part) for part in (unit((-north_slope, -east_slope, -1.0)), (0.0, 0.0, -1.0)))
        return path.hit(range_m, normal, up, self._sigma_of(hit.grid))

    def _miss(self, start: _Station, direction: Vec) -> Refusal:
        down = apply(ned_axes(math, start.lat_deg, start.lon_deg), direction)[2]
        if down < math.sqrt(2 * (1 - self._refraction) * max(start.node[2], 0.0) / MEAN_RADIUS_M):  # the sea's horizon
            return Refusal("above_horizon", "the ray passes above the horizon and all the terrain")
        return Refusal(
            "off_terrain", "the ray leaves the elevation model, or terrain.max_range_m, before it meets the ground"
        )


def _clearance_m(station: _Station) -> float:
    column, row, height_m = station.node
    return height_m - station.grid.height(column, row)


def _moved(station: _Station, offset: Callable[[float], float] | None) -> Node:
    column, row, height_m = station.node
    return (column, row, height_m + offset(station.range_m)) if offset else station.node


def _slopes(at: _Station) -> tuple[float, float]:
    """The ground's rise per metre north and east."""
    grid, step_m = at.grid, 0.01
    here = grid.height(at.node[0], at.node[1])
    meridian_m, prime_vertical_m = radii(math, at.lat_deg)
    east_deg = step_m * DEG / max(prime_vertical_m * math.cos(at.lat_deg * RAD), 1.0)
    places = (at.lat_deg + step_m * DEG / meridian_m, at.lon_deg), (at.lat_deg, at.lon_deg + east_deg)
    north, east = ((grid.height(*grid.locate(*place)) - here) / step_m for place in places)
    return (north, east) if math.isfinite(north + east) else (0.0, 0.0)
