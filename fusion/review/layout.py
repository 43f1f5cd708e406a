"""Which ground each picture shows, and which pictures show a place."""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import shapely

from drivers.pictures.owners import Owned
from fusion.geodesy.algebra import sub
from fusion.geodesy.ellipsoid import to_ecef
from fusion.geolocation.pose import Pose, pixel_of
from fusion.playback.poses import Poses
from fusion.results import Refusal
from fusion.search.footprint import View, degrees, view_of
from fusion.search.mapper import level_with_the_takeoff
from fusion.terrain.ground import Ground

Ring = list[tuple[float, float]]
_BEYOND = 1.2  # a place may lie this much further off than the footprint reaches, since that is on assumed ground


class _Still(NamedTuple):
    pose: Pose
    ground: Ground
    reach_m: float


class Layout:
    """`footprints` are by the reel's numbers: the rings of the ground that each still shows, less what is hidden.

    Making it calls `tick` for each still.
    """

    def __init__(self, poses: Poses, tick: Callable[[], None]) -> None:
        self.footprints, self.poses, self._stills = dict[int, list[Ring]](), dict[Owned, Pose](), dict[int, _Still]()
        for owned in poses.shelf.stills:
            tick()
            if pose := poses.corrected(owned):
                self.poses[owned], engine, number = pose, poses.engine(owned), poses.shelf.reel.number_of(owned)
                ground, search = engine.ground or level_with_the_takeoff(pose), engine.config.search
                with contextlib.suppress(Refusal, shapely.errors.GEOSException):
                    lens = pose.rig.lens(pose.zoom)
                    range_m = min(
                        search.range_m, search.coarsest_m * (focal_px := min(lens.focal_px) * pose.focal_scale)
                    )
                    if ground and (view := view_of(pose, lens, ground, focal_px, range_m, 0.0)):
                        reach_m = math.hypot(float(np.hypot(*view.edge.T).max()), view.depth_m)
                        self.footprints[number], self._stills[number] = _rings(view), _Still(pose, ground, reach_m)

    def showing(self, lat_deg: float, lon_deg: float, hae_m: float | None) -> list[tuple[int, float, float]]:
        """Each still's number, and the place in shares of it. With no height, it lies on each one's own ground."""
        found = []
        for number, (pose, ground, reach_m) in self._stills.items():
            height_m = float(ground.heights(np.array([lat_deg]), np.array([lon_deg]))[0]) if hae_m is None else hae_m
            offset = sub(to_ecef(math, lat_deg, lon_deg, height_m), pose.lens)
            if math.hypot(*offset) < _BEYOND * reach_m:
                x_px, y_px = map(float, pixel_of(pose, pose.rig.lens(pose.zoom), offset))
                found += [(number, *pose.rig.shares((x_px, y_px)))] if pose.rig.in_image(x_px, y_px) else []
        return found


def _rings(view: View) -> list[Ring]:
    parts = shapely.get_parts(shapely.simplify(view.seen, 0.003 * math.sqrt(view.seen.area)))
    rings = (shapely.get_coordinates(ring)[:-1].T for ring in shapely.get_rings(parts))
    places = (np.round(degrees(np, *view.eye[:2], *ring), 6).T for ring in rings)
    return [list(map(tuple, each.tolist())) for each in places]
