"""One step of calibration: robust least squares for boresight, time offset and the objects' places.

The unknowns are changes of yaw, pitch and roll in degrees and of the offset in seconds, then three
coordinates for each object that is not a surveyed landmark.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fusion.geodesy.algebra import Vec, along, apply_inverse, conjugate, cross, quaternion_of, rotate, scale
from fusion.geodesy.evaluate import RAD, Array
from fusion.geolocation.locator import Detection
from fusion.geolocation.ray import Point

PRIOR_SIGMAS = np.array([5.0, 5.0, 5.0, 0.5])
"""How far off a setting is thought to be before any data. It keeps what the drive cannot determine finite."""
_MEDIAN_MISS = {3: 1.538, 2: 1.177}  # the median length of a standard normal vector
_OUTLIER = 7.0  # sigmas; Tukey's 4.685, widened for three dimensions
_LEAST_ERROR_M2 = 0.01**2


@dataclass(slots=True)
class Look:
    """A detection under the settings being tried, and how its lens and direction change with the time offset.

    Rates from noisy samples are noisy, and least squares would take that noise for movement: a parked
    vehicle would seem to fix the offset. So `smooth`, from samples further away, serves as an
    instrumental variable, and only what it shares with `rates` counts.
    """

    name: Hashable
    detection: Detection
    rates: tuple[Vec, Vec]
    smooth: tuple[Vec, Vec]

    @property
    def laser(self) -> Point | None:
        point = self.detection.point
        return point if point and point.slide is None else None


@dataclass(slots=True)
class Step:
    """`scatter` is the residuals' size as a multiple of what the configured errors explain."""

    change: Array
    sigmas: Array
    median_before_m: float
    scatter: float
    outliers: int
    places: dict[Hashable, Vec]


def solve(looks: Sequence[Look], landmarks: Mapping[Hashable, Vec], moved: Array) -> Step:
    """`looks` are in order of time, and `moved` is how far the settings being tried are from the configured ones."""
    names = list(dict.fromkeys(look.name for look in looks))
    places = {name: np.array(landmarks[name]) if name in landmarks else _first_guess(looks, name) for name in names}
    free = [name for name in names if name not in landmarks]
    points = [look.laser or _beside(look, places[look.name]) for look in looks]
    misses = np.array([np.array(point.ecef) - places[look.name] for look, point in zip(looks, points, strict=True)])
    design = np.zeros((len(looks), 3, 4 + 3 * len(free)))
    for row, (look, point) in enumerate(zip(looks, points, strict=True)):
        design[row, :, :4] = _by_settings(look, point)
        if look.name in free:
            start = 4 + 3 * free.index(look.name)
            design[row, :, start : start + 3] = -np.eye(3)
    instruments = design.copy()
    instruments[:, :, 3] = [along(*look.smooth, point.range_m) for look, point in zip(looks, points, strict=True)]
    white, total = (
        np.array(part) + _LEAST_ERROR_M2 * np.eye(3) for part in zip(*map(Point.covariances, points), strict=True)
    )
    prior = np.concatenate([PRIOR_SIGMAS**-2.0, np.full(3 * len(free), 1e-10)])
    pull = prior * np.pad(moved, (0, 3 * len(free)))
    freedom = 3 if 2 * sum(look.laser is not None for look in looks) > len(looks) else 2
    table = np.concatenate([design, instruments, misses[:, :, None]], axis=2)
    # First each sighting by itself, to find the wild ones. Then the rest, with their errors' persistence.
    _, _, tame, scatter = _fit(np.linalg.solve(np.linalg.cholesky(total), table), prior, pull, freedom)
    kept = np.flatnonzero(tame)
    change, covariance, still_tame, _ = _fit(
        _whiten(table[kept], white[kept], [points[k] for k in kept]), prior, pull, freedom
    )
    for index, name in enumerate(free):
        places[name] += change[4 + 3 * index : 7 + 3 * index]
    return Step(
        change[:4],
        np.sqrt(np.diag(covariance)[:4]),
        float(np.median(np.linalg.norm(misses, axis=1))),
        scatter,
        len(looks) - int(np.count_nonzero(still_tame)),
        {name: tuple(place.tolist()) for name, place in places.items()},
    )


def _first_guess(looks: Sequence[Look], name: Hashable) -> Array:
    """The median of the laser fixes; or, of bearings, the place nearest to most of them."""
    own = [look for look in looks if look.name == name]
    if ranged := [point.ecef for look in own if (point := look.laser)]:
        return np.asarray(np.median(ranged, axis=0))
    lenses, directions = np.transpose(
        [(look.detection.ray.pose.lens, look.detection.ray.direction) for look in own], (1, 0, 2)
    )
    across, weights = np.eye(3) - directions[:, :, None] * directions[:, None, :], np.ones((len(own), 1, 1))
    ahead = lenses[0] + 1000 * directions[0]  # where parallel bearings end up
    for _ in range(10):
        pull = np.matvec(weights * across, lenses - ahead).sum(axis=0)
        place: Array = ahead + np.linalg.solve((weights * across).sum(axis=0) + 1e-9 * np.eye(3), pull)
        apart = np.linalg.norm(np.matvec(across, place - lenses), axis=1)
        weights = 1 / (1 + (apart / (np.median(apart) + 1e-6))[:, None, None] ** 2)
    return place


def _beside(look: Look, place: Array) -> Point:
    """A bearing, as a point whose depth says nothing."""
    ray = look.detection.ray
    range_m = max(float((place - ray.pose.lens) @ ray.direction), 1.0)
    return Point(ray, range_m, 100 * range_m)


def _by_settings(look: Look, point: Point) -> Array:
    pose, direction = point.ray.pose, point.ray.direction
    yaw, pitch, roll = pose.rig.config.boresight_ypr_deg
    axes = (
        rotate(conjugate(quaternion_of(math, yaw, pitch, roll)), (0.0, 0.0, RAD)),
        rotate(conjugate(quaternion_of(math, 0.0, 0.0, roll)), (0.0, RAD, 0.0)),
        (RAD, 0.0, 0.0),
    )
    turns = [cross(apply_inverse(pose.camera_from_ecef, axis), scale(direction, point.range_m)) for axis in axes]
    return np.transpose([*turns, along(*look.rates, point.range_m)])


def _fit(table: Array, prior: Array, pull: Array, freedom: int) -> tuple[Array, Array, Array, float]:
    """From whitened design, instruments and misses side by side: the change, its covariance, the weights, the scatter.

    Cauchy's weights find the basin, and then Tukey's ignore a wild sighting wholly.
    """
    count = len(prior)
    design, instruments, misses, change = table[..., :count], table[..., count:-1], table[..., -1], np.zeros(count)
    for attempt in range(25):
        sizes = np.linalg.norm(misses + design @ change, axis=1)
        scatter = float(np.median(sizes)) / _MEDIAN_MISS[freedom]
        scaled = sizes / max(scatter, 0.5)
        weights = 1 / (1 + (scaled / 2) ** 2) if attempt < 15 else np.maximum(1 - (scaled / _OUTLIER) ** 2, 0) ** 2
        weighted = (instruments * weights[:, None, None]).reshape(-1, count).T
        inverse = np.linalg.inv(weighted @ design.reshape(-1, count) + np.diag(prior))
        change = -inverse @ (weighted @ misses.reshape(-1) + pull)
    noise = max(scatter, 1.0) ** 2 * weighted @ weighted.T + np.diag(prior)
    return change, inverse @ noise @ inverse.T, weights, scatter


def _whiten(table: Array, white: Array, points: Sequence[Point]) -> Array:
    """Generalised least squares in one pass: a Kalman filter on the navigation errors, run over every column."""
    whitened, before = np.empty_like(table), points[0].ray.pose.time
    errors, covariance = np.zeros((6, table.shape[2])), np.eye(6)
    for index, point in enumerate(points):
        pose, effect = point.ray.pose, np.array(point.drift_errors(), dtype=np.float64).T
        kept, before = np.repeat(np.exp(-abs(pose.time - before) / np.array(pose.shared[4:])), 3), pose.time
        errors, covariance = kept[:, None] * errors, np.outer(kept, kept) * covariance + np.diag(1 - kept**2)
        whitener = np.linalg.inv(np.linalg.cholesky(effect @ covariance @ effect.T + white[index]))
        whitened[index], gain = whitener @ (table[index] - effect @ errors), whitener @ effect @ covariance
        errors, covariance = errors + gain.T @ whitened[index], covariance - gain.T @ gain
    return whitened
