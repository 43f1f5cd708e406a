"""Sorts each footprint by resolution, and adds them to the searched ground some seconds' worth at a time."""

import math
from collections.abc import Iterator

import numpy as np
import shapely

from fusion.config import Config
from fusion.geodesy.algebra import Vec
from fusion.geodesy.evaluate import Array
from fusion.geodesy.lens import Lens
from fusion.geolocation.pose import Pose
from fusion.results import Refusal, Removed, Searched
from fusion.search.footprint import Shape, View, degrees, view_of
from fusion.search.searched import Layers, SearchedGround
from fusion.terrain.ground import Ground

RESOLUTIONS_M = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
"""What a pixel spans on an upright object. A person is 17 pixels tall at the second, and a car 4 long at the fourth."""
_GATHER_S = 4.0  # one union of many footprints is cheaper than many, and a tile is sent at most this often
_WAYS = shapely.get_coordinates(shapely.Point(0, 0).buffer(1.0))[:-1]  # 64 chords leave out 0.16 % of a circle


class Sweeps:
    def __init__(self, config: Config) -> None:
        self.searched, self._search = SearchedGround(config.limits.searched_tiles), config.search
        self._refraction = config.terrain.refraction if config.terrain else 0.0
        self._resolutions_m = [*(m for m in RESOLUTIONS_M if m < config.search.coarsest_m), config.search.coarsest_m]
        self._gathered: list[tuple[View, View | None]] = []
        self._added = -math.inf

    def add(self, pose: Pose, lens: Lens, ground: Ground, before: View | None) -> View | None:
        """`before` is the last view, if the camera came smoothly from it and so has seen what lies between."""
        focal_px = min(lens.focal_px) * pose.focal_scale
        try:
            view = view_of(pose, lens, ground, focal_px, self._useful_m(focal_px), self._refraction)
        except Refusal:
            return None
        except shapely.errors.GEOSException:
            self.searched.dropped["searched_sweeps"] += 1
            return None
        if view:
            self._gathered.append((view, before))
        return view

    def clear(self) -> None:
        self._gathered.clear()
        self.searched.clear()
        self._added = -math.inf

    def updates(self, time: float, last: bool) -> list[Searched | Removed]:
        if abs(time - self._added) < _GATHER_S and not last:
            return []
        gathered, self._gathered, self._added = self._gathered, [], time
        try:
            parts = [(k, shape, view.eye) for view, before in gathered for k, shape in self._parts(view, before)]
            if layers := parts and _layers(parts):
                self.searched.add(layers)
        except shapely.errors.GEOSException:  # rounding can defeat an overlay; the next footprints cover most
            self.searched.dropped["searched_sweeps"] += 1
        return self.searched.updates(time)

    def _useful_m(self, focal_px: float) -> float:
        return min(self._search.range_m, self._search.coarsest_m * focal_px)

    def _parts(self, view: View, before: View | None) -> Iterator[tuple[float, Shape]]:
        """What was seen at each resolution or finer, up to the first that holds it all.

        Two like views are one shape, which needs no overlay. It counts at the range from the further of their lenses.
        """
        if before and view.is_like(before):
            offset = view.offset_of(before)
            own, seen = view.seen, view.swept(before, offset)
        else:
            offset, own = np.zeros(2), view.since(before) if before else view.seen
            seen = own
        points, travel_m = shapely.get_coordinates(seen), math.hypot(*offset)
        furthest_m = math.sqrt(np.vecdot(points, points).max(initial=0.0)) + travel_m
        for resolution_m in self._resolutions_m:
            range_m = resolution_m * view.focal_px
            reach_m = math.sqrt(max(range_m**2 - view.depth_m**2, 0.0))
            if reach_m >= furthest_m or range_m >= self._useful_m(view.focal_px):
                yield resolution_m, seen
                return
            if reach_m:
                yield resolution_m, own.intersection(shapely.polygons(reach_m * _WAYS))
            if seen is not own and reach_m > travel_m / 2:
                yield resolution_m, seen.intersection(_within(reach_m, offset))


def _within(reach_m: float, offset: Array) -> Shape:
    """The ground within reach both of the origin and of the offset."""
    half = offset / 2
    along = np.abs(_WAYS @ half)
    return shapely.polygons(half + _WAYS * (np.sqrt(reach_m**2 - half @ half + along**2) - along)[:, None])


def _layers(parts: list[tuple[float, Shape, Vec]]) -> Layers:
    """From shapes in metres about their eyes."""
    resolutions_m, shapes, eyes = map(np.array, zip(*parts, strict=True))
    points, owners = shapely.get_coordinates(shapes, return_index=True)
    lat_deg, lon_deg = degrees(np, eyes[owners, 0], eyes[owners, 1], points[:, 0], points[:, 1])
    shapes = shapely.make_valid(shapely.set_coordinates(shapes, np.column_stack([lon_deg, lat_deg])))
    layers = {k: shapely.union_all(shapes[resolutions_m == k]) for k in sorted(set(resolutions_m.tolist()))}
    return {k: shape for k, shape in layers.items() if shape.area}
