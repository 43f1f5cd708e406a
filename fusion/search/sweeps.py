"""Sorts each footprint by resolution, and adds them to the searched ground some seconds' worth at a time."""

import math
from collections import defaultdict

import shapely

from fusion.config import Config
from fusion.geodesy.lens import Lens
from fusion.geolocation.pose import Pose
from fusion.results import Refusal, Removed, Searched
from fusion.search.footprint import Shape, View, view_of
from fusion.search.searched import SearchedGround
from fusion.terrain.ground import Ground

RESOLUTIONS_M = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
"""What a pixel spans on an upright object. A person is 17 pixels tall at the second, and a car 4 long at the fourth."""
_GATHER_S = 4.0  # one union of many footprints is cheaper than many, and a tile is sent at most this often


class Sweeps:
    def __init__(self, config: Config) -> None:
        self.searched, self._search = SearchedGround(config.limits.searched_tiles), config.search
        self._refraction = config.terrain.refraction if config.terrain else 0.0
        self._resolutions_m = [*(m for m in RESOLUTIONS_M if m < config.search.coarsest_m), config.search.coarsest_m]
        self._gathered: defaultdict[float, list[Shape]] = defaultdict(list)
        self._added = -math.inf

    def add(self, pose: Pose, lens: Lens, ground: Ground, before: View | None) -> View | None:
        """`before` is the last view, if the camera came smoothly from it and so has seen what lies between."""
        focal_px = min(lens.focal_px) * pose.focal_scale
        useful_m = min(self._search.range_m, self._search.coarsest_m * focal_px)
        try:
            return self._add(view_of(pose, lens, ground, useful_m, self._refraction), before, focal_px, useful_m)
        except Refusal:
            return None
        except shapely.errors.GEOSException:
            self.searched.dropped["searched_sweeps"] += 1
            return None

    def _add(self, view: View | None, before: View | None, focal_px: float, useful_m: float) -> View | None:
        if view is None:
            return None
        seen = view.since(before) if before else view.seen
        furthest_m = math.sqrt((shapely.get_coordinates(seen) ** 2).sum(axis=1).max(initial=0.0))
        for resolution_m in self._resolutions_m:
            reach_m = math.sqrt(max((resolution_m * focal_px) ** 2 - view.depth_m**2, 0.0))
            whole = reach_m >= furthest_m or resolution_m * focal_px >= useful_m
            part = seen if whole else reach_m and seen.intersection(shapely.Point(0, 0).buffer(reach_m))
            if part and part.area:
                self._gathered[resolution_m].append(shapely.transform(part, view.degrees))
            if whole:
                break
        return view

    def clear(self) -> None:
        self._gathered.clear()
        self.searched.clear()
        self._added = -math.inf

    def updates(self, time: float, last: bool) -> list[Searched | Removed]:
        if abs(time - self._added) < _GATHER_S and not last:
            return []
        gathered, self._gathered, self._added = self._gathered, defaultdict(list), time
        if gathered:
            try:
                self.searched.add({k: shapely.union_all(shapely.make_valid(v)) for k, v in gathered.items()})
            except shapely.errors.GEOSException:  # rounding can defeat an overlay; the next footprints cover most
                self.searched.dropped["searched_sweeps"] += 1
        return self.searched.updates(time)
