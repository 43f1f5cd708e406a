"""The ground that one image shows.

The rays of the image's edge are followed to the ground or to the useful range, which gives the outline. A fan of
profiles then finds what lies inside it and yet is not seen: behind a ridge, beyond the horizon, off the elevation
model, or behind the vehicle. All is in metres east and north of the point under the lens.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import shapely

from fusion.geodesy.algebra import Vec, conjugate, rotate
from fusion.geodesy.ellipsoid import MEAN_RADIUS_M, radii, to_geodetic
from fusion.geodesy.evaluate import DEG, RAD, Array, wrap_180
from fusion.geodesy.frames import aer_of
from fusion.geodesy.lens import Lens
from fusion.geolocation.pose import Pose
from fusion.geolocation.rig import in_sector
from fusion.terrain.ground import Ground, lift_m

Shape = Any
"""A Shapely geometry."""

_SIDE = np.linspace(0, 1, 12, endpoint=False)  # a side of 100° then leaves an arc 0.3 % short of its circle
_EDGE_X = np.concatenate([_SIDE, 1 + 0 * _SIDE, 1 - _SIDE, 0 * _SIDE, [0.5]])
_EDGE_Y = np.concatenate([0 * _SIDE, _SIDE, 1 + 0 * _SIDE, 1 - _SIDE, [0.5]])
"""Clockwise round the image, and then its middle."""
_MOST_STEPS, _BEARINGS = 256, 40  # a few milliseconds at most; a ridge thinner than a step can be missed
_STRIDE, _SEAM_M = 4, 0.05  # three pieces to a side follow a turn closely; a strip overlaps its views by a little
_MOST_CELLS = 2000  # a wide view to this range still fits the cache of elevations
_GRAZE_M = 0.3  # ground this little under the line of sight still shows what lies on it


class View(NamedTuple):
    """`seen` is the `outline`, which runs through the points of `edge`, less what is hidden.

    `centre` is east, north and range. `depth_m` is how far the ground in view lies below the lens, on average.
    """

    eye: Vec
    depth_m: float
    edge: Array
    outline: Shape
    seen: Shape
    centre: Vec | None

    def degrees(self, points: Array) -> Array:
        """Longitudes, which may pass ±180°, and latitudes."""
        lat_deg, lon_deg = _degrees(self.eye, points[..., 0], points[..., 1])
        return np.stack([lon_deg, lat_deg], axis=-1)

    def since(self, before: "View") -> Shape:
        """What is seen, and the strip that the image's edge has passed over outside both views."""
        meridian_m, prime_m = radii(math, self.eye[0])
        turn_deg, rise_deg = wrap_180(before.eye[1] - self.eye[1]), before.eye[0] - self.eye[0]
        shift = np.array([turn_deg * prime_m * math.cos(self.eye[0] * RAD), rise_deg * meridian_m]) * RAD
        now, then = self.edge[::_STRIDE], before.edge[::_STRIDE] + shift
        next_now, next_then = np.roll(now, -1, axis=0), np.roll(then, -1, axis=0)
        triangles = shapely.polygons(
            np.stack([[now, next_now, then], [next_now, next_then, then]]).transpose(0, 2, 1, 3)
        )
        strip = shapely.union_all(triangles[shapely.area(triangles) > 1e-6])
        both = self.outline.union(shapely.transform(before.outline, lambda points: points + shift))
        return self.seen.union(strip.difference(both.buffer(-_SEAM_M, join_style="mitre")))

    def middle(self) -> tuple[float, float] | None:
        return self._published(np.array([self.centre[:2]]))[0] if self.centre else None

    def corners(self) -> list[tuple[float, float]]:
        """Within a hundredth of its size. Ridges can cut an outline into pieces, of which this is the largest."""
        largest = max(shapely.get_parts(self.outline), key=lambda part: part.area)
        ring = shapely.simplify(largest.exterior, 0.01 * math.sqrt(largest.area))
        return self._published(shapely.get_coordinates(ring)[:-1])

    def _published(self, points: Array) -> list[tuple[float, float]]:
        return [(round(lat, 6), round((lon + 180) % 360 - 180, 6)) for lon, lat in self.degrees(points).tolist()]


def view_of(pose: Pose, lens: Lens, ground: Ground, range_m: float, refraction: float) -> View | None:
    """None if no ground is within the range. Raises Refusal if the lens is far under the ground."""
    lat_deg, lon_deg, hae_m = to_geodetic(math, *pose.lens)
    under_m = float(ground.heights(np.array([lat_deg]), np.array([lon_deg]))[0])
    hae_m += lift_m(hae_m - under_m, pose.shared.vertical_m, ground.sigma_m)
    eye, clearance_m = (lat_deg, lon_deg, hae_m), hae_m - under_m if math.isfinite(under_m) else 0.0
    if clearance_m >= range_m:
        return None
    reach_m = math.sqrt(range_m**2 - clearance_m**2)
    if level := ground.method == "surface":
        reach_m = min(reach_m, math.sqrt(2 * clearance_m * MEAN_RADIUS_M / (1 - refraction)))
    else:
        reach_m = min(reach_m, _MOST_CELLS * ground.cell_m)
    north, east, down = _edge_rays(pose, lens)
    flat = np.maximum(np.hypot(north, east), 1e-9)
    ways, slopes = np.stack([east, north], axis=1) / flat[:, None], down / flat
    if level:
        distances, met = _meet_level(clearance_m, slopes, reach_m, refraction)
    else:
        distances, met = _meet(ground, eye, ways, slopes, reach_m, refraction)
    points = ways * distances[:, None]
    outline = _polygons(shapely.polygons(points[:-1]))
    if outline.is_empty or not met.any():
        return None
    seen = outline
    if not level or pose.rig.config.masked:
        around = bool(shapely.contains_xy(outline, 0.0, 0.0))
        if (hidden := _hidden(pose, ground, eye, points[:-1], around, refraction)) is not None:
            seen = _polygons(outline.difference(hidden))
    centre = (float(points[-1, 0]), float(points[-1, 1]), float(distances[-1] / flat[-1])) if met[-1] else None
    return View(eye, float(np.mean((slopes * distances)[met])), points[:-1], outline, seen, centre)


def _polygons(shape: Shape) -> Shape:
    return shape if shape.is_valid else shapely.make_valid(shape, method="structure", keep_collapsed=False)


def _degrees(eye: Vec, east_m: Array, north_m: Array) -> tuple[Array, Array]:
    """To second order in the distance: within 0.1 m at 10 km, up to 60° of latitude."""
    meridian_m, prime_m = radii(math, eye[0])
    tangent, across = math.tan(eye[0] * RAD), east_m / prime_m
    along = north_m / meridian_m
    lat_deg = eye[0] + (along - 0.5 * tangent * across * across) * DEG
    return lat_deg, eye[1] + across * (1 + tangent * along) / math.cos(eye[0] * RAD) * DEG


def _edge_rays(pose: Pose, lens: Lens) -> Array:
    """In NED. Where a lens's model folds back before the corners, the image is shrunk until it does not."""
    (width, height), rays = pose.rig.size_px, (np.ones_like(_EDGE_X), 0 * _EDGE_X, 0 * _EDGE_X)
    for share in (1.0, 0.9, 0.75, 0.5):
        try:
            rays = lens.ray(
                np, ((_EDGE_X - 0.5) * share + 0.5) * width - 0.5, ((_EDGE_Y - 0.5) * share + 0.5) * height - 0.5
            )
            break
        except ValueError:
            continue
    in_camera = np.array([rays[0] * pose.focal_scale, rays[1], rays[2] / pose.aspect_scale])
    ned: Array = np.array(pose.ned_from_ecef) @ np.array(pose.camera_from_ecef).T @ in_camera
    return ned / np.linalg.norm(ned, axis=0)  # type: ignore[no-any-return]


def _meet_level(clearance_m: float, slopes: Array, reach_m: float, refraction: float) -> tuple[Array, Array]:
    """The nearer root of a parabola, in the form that stays exact for steep rays."""
    discriminant = slopes**2 - 2 * clearance_m * (1 - refraction) / MEAN_RADIUS_M
    distances = 2 * clearance_m / np.maximum(slopes + np.sqrt(np.abs(discriminant)), 1e-12)
    met = (slopes > 0) & (discriminant >= 0) & (distances < reach_m)
    return np.where(met, distances, reach_m), met


def _depths(ground: Ground, eye: Vec, ways: Array, distances: Array, refraction: float) -> Array:
    """How far the ground seems to lie below the lens, along each way (rows). NaN where it is unknown."""
    lat_deg, lon_deg = _degrees(eye, ways[:, :1] * distances, ways[:, 1:] * distances)
    heights = ground.heights(lat_deg.ravel(), (lon_deg.ravel() + 180) % 360 - 180).reshape(lat_deg.shape)
    depths: Array = eye[2] - heights + (1 - refraction) * distances**2 / (2 * MEAN_RADIUS_M)
    return depths


def _steps(ground: Ground, far_m: float) -> Array:
    return np.linspace(0, far_m, min(max(math.ceil(2 * far_m / ground.cell_m), 24), _MOST_STEPS) + 1)


def _meet(
    ground: Ground, eye: Vec, ways: Array, slopes: Array, reach_m: float, refraction: float
) -> tuple[Array, Array]:
    """How far each ray runs, and whether it meets the ground. No more of the model is read than they need."""
    far_m, rows = min(reach_m, 12 * ground.cell_m), np.arange(len(ways))
    while True:
        distances = _steps(ground, far_m)
        gaps = _depths(ground, eye, ways, distances, refraction) - slopes[:, None] * distances
        after = np.maximum((gaps <= 0).argmax(axis=1), 1)
        met = gaps[rows, after] <= 0
        if met.all() or far_m >= reach_m:
            break
        far_m = min(4 * far_m, reach_m) if slopes.min() > 0 else reach_m
    above, below = np.nan_to_num(gaps[rows, after - 1]), gaps[rows, after]
    return np.where(met, distances[after - 1] + distances[1] * above / np.maximum(above - below, 1e-9), reach_m), met


def _hidden(pose: Pose, ground: Ground, eye: Vec, edge: Array, around: bool, refraction: float) -> Shape | None:
    """Each sample stands for a cell of the fan. `around` says that the view takes in every bearing."""
    bearings = np.unwrap(np.arctan2(*edge.T))
    first, last = (0.0, math.tau) if around else (float(bearings.min()), float(bearings.max()))
    sides = np.linspace(first, last, _BEARINGS * (1 + around) + 1)
    middles = (sides[1:] + sides[:-1]) / 2
    ways, rims = np.stack([np.sin(middles), np.cos(middles)], axis=1), _steps(ground, float(np.hypot(*edge.T).max()))
    distances = (rims[1:] + rims[:-1]) / 2
    depths = _depths(ground, eye, ways, distances, refraction)
    skyline = np.fmin.accumulate(depths / distances, axis=1)
    hidden = ~(depths - _GRAZE_M <= skyline * distances)
    if masked := pose.rig.config.masked:
        ned = ways[:, 1:] * distances, ways[:, :1] * distances, np.nan_to_num(depths)
        az_deg, el_deg, _ = aer_of(np, *rotate(conjugate(pose.ned_from_body), ned))
        hidden |= np.logical_or.reduce([in_sector(sector, az_deg, el_deg) for sector in masked])
    if not hidden.any():
        return None
    # As boxes of bearing and distance, which join exactly, and are then bent round.
    row, at = np.nonzero(np.diff(hidden, axis=1, prepend=False, append=False))
    boxes = shapely.box(row[::2], at[::2], row[::2] + 1, np.where(at[1::2] == len(distances), 1.1 * at[1::2], at[1::2]))
    cells = shapely.union_all(boxes)

    def bend(points: Array) -> Array:
        angles = sides[0] + points[:, 0] * (sides[1] - sides[0])
        return np.stack([np.sin(angles), np.cos(angles)], axis=1) * points[:, 1:] * rims[1]  # type: ignore[no-any-return]

    return _polygons(shapely.transform(cells, bend))
