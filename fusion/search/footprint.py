"""The ground that one image shows.

The rays of the image's edge are followed to the ground or to the useful range, which gives the outline. A fan of
profiles then finds what lies inside it and yet is not seen: behind a ridge, beyond the horizon, off the elevation
model, or behind the vehicle. All is in metres east and north of the point under the lens.
"""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from fusion.geodesy.algebra import Vec, conjugate, rotate
from fusion.geodesy.ellipsoid import MEAN_RADIUS_M, radii, to_geodetic
from fusion.geodesy.evaluate import DEG, RAD, Array, Namespace, Real, wrap_180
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
_SEGMENTS = (np.arange(4 * len(_SIDE))[:, None] + (0, 1)) % (4 * len(_SIDE))
_MOST_STEPS, _BEARINGS = 256, 40  # a few milliseconds at most; a ridge thinner than a step can be missed
_SEAM_M = 0.05  # the strip between two views overlaps them by a little
_ALIKE_SHARE = 0.02  # of the focal length; it is known no better, and the resolutions are a factor of three apart
_MOST_CELLS = 2000  # a wide view to this range still fits the cache of elevations
_GRAZE_M = 0.3  # ground this little under the line of sight still shows what lies on it


class View(NamedTuple):
    """`seen` is the `outline`, which runs through the points of `edge`, less what is hidden.

    `centre` is east, north and range. `depth_m` is how far the ground in view lies below the lens, on average.
    """

    eye: Vec
    focal_px: float
    depth_m: float
    edge: Array
    outline: Shape
    seen: Shape
    centre: Vec | None

    def is_like(self, other: "View") -> bool:
        """They have one zoom, and neither hides any ground."""
        whole = self.seen is self.outline and other.seen is other.outline
        return whole and abs(other.focal_px / self.focal_px - 1) < _ALIKE_SHARE

    def offset_of(self, other: "View") -> Array:
        """Where the other's lens was."""
        meridian_m, prime_m = radii(math, self.eye[0])
        east_rad, north_rad = wrap_180(other.eye[1] - self.eye[1]) * RAD, (other.eye[0] - self.eye[0]) * RAD
        return np.array([east_rad * prime_m * math.cos(self.eye[0] * RAD), north_rad * meridian_m])

    def swept(self, before: "View", offset: Array) -> Shape:
        """Both outlines and what the image's edge has passed over between them."""
        return _polygon(_envelope(self.edge, before.edge + offset), abs(self.depth_m) / self.focal_px)

    def since(self, before: "View") -> Shape:
        """What is seen, and the strip that the image's edge has passed over outside both views."""
        offset = self.offset_of(before)
        both = self.outline.union(shapely.transform(before.outline, lambda points: points + offset))
        return self.seen.union(self.swept(before, offset).difference(both.buffer(-_SEAM_M, join_style="mitre")))

    def middle(self) -> tuple[float, float] | None:
        return self._published([self.centre[:2]])[0] if self.centre else None

    def corners(self) -> list[tuple[float, float]]:
        """Within a hundredth of its size. Ridges can cut an outline into pieces, of which this is the largest."""
        whole = isinstance(self.outline, shapely.Polygon)
        largest = self.outline if whole else max(self.outline.geoms, key=shapely.area)
        ring = shapely.simplify(largest.exterior, 0.01 * math.sqrt(largest.area))
        return self._published(shapely.get_coordinates(ring).tolist()[:-1])

    def _published(self, points: Sequence[Sequence[float]]) -> list[tuple[float, float]]:
        places = (degrees(math, self.eye[0], self.eye[1], east_m, north_m) for east_m, north_m in points)
        return [(round(lat, 6), round((lon + 180) % 360 - 180, 6)) for lat, lon in places]


def view_of(pose: Pose, lens: Lens, ground: Ground, focal_px: float, range_m: float, refraction: float) -> View | None:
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
    ned_from_camera = np.dot(pose.ned_from_ecef, np.transpose(pose.camera_from_ecef))
    rays = ned_from_camera * (pose.focal_scale, 1.0, 1 / pose.aspect_scale) @ _edge_rays(lens, *pose.rig.size_px)
    flat = np.maximum(np.hypot(rays[0], rays[1]), 1e-9)
    ways, slopes = (rays[1::-1] / flat).T, rays[2] / flat
    if level:
        distances, met = _meet_level(clearance_m, slopes, reach_m, refraction)
    else:
        distances, met = _meet(ground, eye, ways, slopes, reach_m, refraction)
    points, depths = ways * distances[:, None], (slopes * distances)[met].tolist()
    depth_m = sum(depths) / max(len(depths), 1)
    if not depths or (outline := _polygon(points[:-1], abs(depth_m) / focal_px)).is_empty:
        return None
    seen = outline
    if not level or pose.rig.config.masked:
        around = bool(shapely.contains_xy(outline, 0.0, 0.0))
        if (hidden := _hidden(pose, ground, eye, points[:-1], around, refraction)) is not None:
            seen = _valid(outline.difference(hidden))
    east_m, north_m = points[-1].tolist()
    centre = (east_m, north_m, math.hypot(east_m, north_m, depths[-1])) if met[-1] else None
    return View(eye, focal_px, depth_m, points[:-1], outline, seen, centre)


def _polygon(ring: Array, pixel_m: float) -> Shape:
    """To half a pixel. On level ground that leaves little but the corners, and every overlay is the quicker."""
    return _valid(shapely.simplify(shapely.polygons(ring), 0.5 * pixel_m, preserve_topology=False))


def _valid(shape: Shape) -> Shape:
    return shape if shape.is_valid else shapely.make_valid(shape, method="structure", keep_collapsed=False)


def _envelope(now: Array, then: Array) -> Array:
    """A ring round what a clockwise edge has swept: each of its segments, at whichever time that was further out.

    Where the choice changes, the ring follows the point between the two segments from one time to the other. So it
    winds only round ground that was in a view, or that a segment has crossed. A convex hull would claim more.
    """
    new, old = now[_SEGMENTS], then[_SEGMENTS]
    one, other = new[:, 1] - old[:, 0], new[:, 0] - old[:, 1]  # the diagonals of what each segment swept
    outwards = one[:, 0] * other[:, 1] > one[:, 1] * other[:, 0]
    return np.where(outwards[:, None, None], new, old).reshape(-1, 2)


def degrees(xp: Namespace, lat_deg: Real, lon_deg: Real, east_m: Real, north_m: Real) -> tuple[Real, Real]:
    """Latitude and longitude, which may pass ±180°. To second order: within 0.1 m at 10 km, up to 60° of latitude."""
    meridian_m, prime_m = radii(xp, lat_deg)
    tangent, across, along = xp.tan(lat_deg * RAD), east_m / prime_m, north_m / meridian_m
    return (
        lat_deg + (along - 0.5 * tangent * across * across) * DEG,
        lon_deg + across * (1 + tangent * along) / xp.cos(lat_deg * RAD) * DEG,
    )


@functools.lru_cache(maxsize=16)
def _edge_rays(lens: Lens, width: int, height: int) -> Array:
    """In the camera's axes. Where a lens's model folds back before the corners, the image is shrunk to avoid that."""
    for share in (1.0, 0.9, 0.75, 0.5):
        x_px, y_px = ((_EDGE_X - 0.5) * share + 0.5) * width - 0.5, ((_EDGE_Y - 0.5) * share + 0.5) * height - 0.5
        with contextlib.suppress(ValueError):
            return np.array(lens.ray(np, x_px, y_px))
    return np.array([np.ones_like(_EDGE_X), 0 * _EDGE_X, 0 * _EDGE_X])


def _meet_level(clearance_m: float, slopes: Array, reach_m: float, refraction: float) -> tuple[Array, Array]:
    """The nearer root of a parabola, in the form that stays exact for steep rays."""
    discriminant = slopes**2 - 2 * clearance_m * (1 - refraction) / MEAN_RADIUS_M
    distances = 2 * clearance_m / np.maximum(slopes + np.sqrt(np.abs(discriminant)), 1e-12)
    met = (slopes > 0) & (discriminant >= 0) & (distances < reach_m)
    return np.where(met, distances, reach_m), met


def _depths(ground: Ground, eye: Vec, ways: Array, distances: Array, refraction: float) -> Array:
    """How far the ground seems to lie below the lens, along each way (rows). NaN where it is unknown."""
    lat_deg, lon_deg = degrees(math, eye[0], eye[1], ways[:, :1] * distances, ways[:, 1:] * distances)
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

    return _valid(shapely.transform(cells, bend))
