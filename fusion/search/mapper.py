"""Follows where each camera looks, whether or not it sees anything."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from fusion.config.schema import Config, Terrain
from fusion.geodesy.algebra import apply
from fusion.geodesy.ellipsoid import to_geodetic
from fusion.geodesy.evaluate import DEG
from fusion.geodesy.frames import aer_of
from fusion.geodesy.lens import Lens
from fusion.geolocation.pose import Pose
from fusion.geolocation.uncertainty import rounded
from fusion.results import Footprint, Refusal, Removed, Searched
from fusion.terrain.ground import Ground
from fusion.terrain.surface import Surface

if TYPE_CHECKING:
    from fusion.search.footprint import View
    from fusion.search.sweeps import Sweeps

_PUBLISH_S = 1.0
_GLANCE_S, _MOST_GLANCES = 0.25, 8  # a sweep of four image widths a second leaves no gap, and nobody sees more in it
_LAG_S = 0.25  # live, the gimbal's sample after a position has seldom come; a slow one's may be a position behind
_MOVED_SHARE, _STILL_SHARE, _JOINED_SHARE = 0.25, 0.01, 1.0
"""Of the image. A view that has moved by the first is swept at once, and one within the second not again. Up to
the third, the ground between two views is taken as seen.
"""
_SAME_SHOT_S = 0.01  # the photos of one shot through several lenses lie a millisecond apart
_HIGHEST_DEG = 89.0  # nearer a pole, longitudes are no map

PoseAt = Callable[[str, float], Pose | None]


@dataclass(slots=True)
class _Camera:
    """`pose`, `lens` and `view` are those last swept. `rate` is the share of the image that it moves in a second."""

    published: float = -math.inf
    glanced: float = -math.inf
    pose: Pose | None = None
    lens: Lens | None = None
    view: "View | None" = None
    rate: float = math.inf
    missed: bool = False
    """It had no pose at the last instant at which it was due."""


@dataclass(slots=True)
class CoverageMapper:
    config: Config
    ground: Ground | None
    pose_at: PoseAt
    _cameras: defaultdict[str, _Camera] = field(default_factory=lambda: defaultdict(_Camera))
    _sweeps: "Sweeps | None" = None
    _last: float = -math.inf

    def __post_init__(self) -> None:
        if self.ground:
            self._swept()

    @property
    def dropped(self) -> Counter[str]:
        return self._sweeps.searched.dropped if self._sweeps else Counter()

    def look(self, cameras: Iterable[str], time: float) -> list[Footprint | Searched | Removed]:
        """At each position of the vehicle."""
        results: list[Footprint | Searched | Removed] = []
        for name in cameras:
            camera = self._cameras[name]
            due = abs(time - camera.published) >= _PUBLISH_S - 1e-3
            due |= camera.missed and abs(time - self._last) < _SAME_SHOT_S
            if self._sweeps and (due or abs(time - camera.glanced) * camera.rate >= _MOVED_SHARE):
                self._catch_up(name, camera, time)
            if due:
                camera.published, camera.missed = time, True
                if (
                    sight := self._sight(name, time)
                    or self._sight(name, time - _LAG_S)
                    or self._sight(name, self._last)
                ):
                    camera.missed = sight[0].time != time
                    self._sweep(camera, *sight, _STILL_SHARE)
                    results.append(_footprint(*sight, camera.view))
        self._last = time
        return results + self.updates(time)

    def updates(self, time: float, last: bool = False) -> list[Searched | Removed]:
        return self._sweeps.updates(time, last) if self._sweeps else []

    def everything(self, time: float) -> list[Searched]:
        return self._sweeps.searched.everything(time) if self._sweeps else []

    def restore(self, tile: Searched, cleared: bool) -> None:
        try:
            self._swept().searched.restore(tile, cleared)
        except ValueError:
            self.dropped["searched_tiles_unreadable"] += 1

    def clear(self) -> None:
        self._cameras.clear()
        if self._sweeps:
            self._sweeps.clear()

    def _swept(self) -> "Sweeps":
        """Shapely takes a tenth of a replay's start to import, so only those with ground wait for it."""
        from fusion.search.sweeps import Sweeps

        self._sweeps = self._sweeps or Sweeps(self.config)
        return self._sweeps

    def _catch_up(self, name: str, camera: _Camera, time: float) -> None:
        """Glance at the instants since the last, as closely as the view's speed asks."""
        step_s = max(_MOVED_SHARE / (camera.rate + 1e-9), _GLANCE_S)
        count = min(int(min(max(time - _LAG_S - camera.glanced, 0.0), 10.0) / step_s), _MOST_GLANCES)
        for back in range(count - 1, -1, -1):
            if sight := self._sight(name, time - _LAG_S - back * step_s):
                self._sweep(camera, *sight, _MOVED_SHARE / 2)

    def _sight(self, name: str, time: float) -> tuple[Pose, Lens] | None:
        try:
            return (pose, pose.rig.lens(pose.zoom)) if (pose := self.pose_at(name, time)) else None
        except Refusal:
            return None

    def _sweep(self, camera: _Camera, pose: Pose, lens: Lens, least_share: float) -> None:
        if not (ground := self.ground or level_with_the_takeoff(pose)):
            return
        steady = abs(pose.time - camera.glanced) < 1.5 * _PUBLISH_S  # not so photographs
        moved, camera.glanced = _moved(camera, pose, lens), pose.time
        camera.rate = moved / max(abs(pose.time - camera.pose.time), _GLANCE_S) if camera.pose else math.inf
        if moved >= least_share:
            polar = abs(pose.ned_from_ecef[2][2]) > math.sin(_HIGHEST_DEG / DEG)
            before = camera.view if steady and moved < _JOINED_SHARE else None
            camera.pose, camera.lens = pose, lens
            camera.view = None if polar else self._swept().add(pose, lens, ground, before)


def level_with_the_takeoff(pose: Pose) -> Ground | None:
    """The ground on which a pixel is placed where there is no terrain."""
    if (pose.above_takeoff_m or 0.0) <= 0:
        return None
    return Surface(Terrain(surface_hae_m=to_geodetic(math, *pose.lens)[2] - (pose.above_takeoff_m or 0.0)), None)


def _moved(camera: _Camera, pose: Pose, lens: Lens) -> float:
    """Since the last sweep, as a share of the image's shorter side."""
    if camera.pose is None or camera.lens is None:
        return math.inf
    before, view, side_rad = camera.pose, camera.view, min(pose.rig.size_px) / lens.focal_px[0]
    range_m = view.centre[2] if view and view.centre else 10 * max(view.depth_m, 1.0) if view else 1000.0
    turn_rad = math.dist(pose.camera_from_ecef[0], before.camera_from_ecef[0])
    roll_rad = math.dist(pose.camera_from_ecef[1], before.camera_from_ecef[1])
    zoom = abs(math.log(lens.focal_px[0] / camera.lens.focal_px[0]))
    return (turn_rad + math.dist(pose.lens, before.lens) / max(range_m, 1.0)) / side_rad + 0.5 * roll_rad + zoom


def _footprint(pose: Pose, lens: Lens, view: "View | None") -> Footprint:
    lat_deg, lon_deg, hae_m = to_geodetic(math, *pose.lens)
    azimuth_deg, elevation_deg, _ = aer_of(math, *apply(pose.ned_from_ecef, pose.camera_from_ecef[0]))
    wide, high = (
        2 * math.atan(px / 2 / focal) * DEG for px, focal in zip(pose.rig.size_px, lens.focal_px, strict=True)
    )
    return Footprint(
        time=rounded(pose.time, 1e6),
        camera=pose.rig.name,
        lat_deg=rounded(lat_deg, 1e7),
        lon_deg=rounded(lon_deg, 1e7),
        hae_m=rounded(hae_m, 10),
        azimuth_deg=rounded(azimuth_deg, 100) % 360,
        elevation_deg=rounded(elevation_deg, 100),
        fov_deg=(rounded(wide, 100), rounded(high, 100)),
        centre=view.middle() if view else None,
        range_m=rounded(view.centre[2], 10) if view and view.centre else None,
        outline=view.corners() if view else [],
    )
