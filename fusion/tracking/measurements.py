"""Detections as the filters' measurements."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from fusion.geodesy.algebra import ZERO, Mat, Vec, dot, norm, scale, sub
from fusion.geodesy.evaluate import Array
from fusion.geolocation.locator import Detection
from fusion.geolocation.pose import Pose
from fusion.geolocation.ray import Point, Ray
from fusion.geolocation.uncertainty import covariance_of
from fusion.tracking import parameters as p
from fusion.tracking.motion import DRIFTS, POSITION, SIZE, VELOCITY, late_noise_m2

_IDENTITY = np.eye(3)
BEARING_DEPTH = 2.0
"""A bearing is a point at the predicted range, with this many times the range as its sigma."""

Measurement: TypeAlias = tuple[Point, Mat, Vec]
"""The point at which errors are reckoned, the covariance of the white ones, and the place measured."""

NOISE, SCALES, PLACE = slice(SIZE, SIZE + 3), slice(SIZE + 3, SIZE + 6), SIZE + 6
JACOBIAN = np.r_[DRIFTS, SCALES]
"""The columns of what `measure` gives, after the design matrix. `JACOBIAN` picks out `Point.jacobian`."""


class SmoothedRay(NamedTuple):
    """A track's line of sight, smoothed by an alpha-beta filter. `rate` is the direction's change in a second."""

    time: float
    direction: Vec
    range_m: float
    rate: Vec = ZERO

    def moved_to(self, point: Point, halfway: bool = False) -> "SmoothedRay":
        """Taken `halfway` through a step, the line's change is uncorrelated with that step's noise."""
        time = point.ray.pose.time
        dt_s = max(time - self.time, 1e-6)
        (x, y, z), (u, v, w), (seen_x, seen_y, seen_z) = self.direction, self.rate, point.ray.direction
        x, y, z = x + u * dt_s, y + v * dt_s, z + w * dt_s
        dx, dy, dz = seen_x - x, seen_y - y, seen_z - z
        if math.hypot(dx, dy, dz) > p.NEW_VIEW_RAD:
            return SmoothedRay(time, point.ray.direction, point.range_m)
        alpha = -math.expm1(-dt_s / p.SMOOTHING_S)
        beta = alpha * alpha / (2 - alpha) / dt_s
        alpha *= (1 + alpha) / 2 if halfway else 1.0
        length = math.hypot(x := x + alpha * dx, y := y + alpha * dy, z := z + alpha * dz)
        range_m = self.range_m + alpha * (point.range_m - self.range_m)
        rate = u + beta * dx, v + beta * dy, w + beta * dz
        return SmoothedRay(time, (x / length, y / length, z / length), range_m, rate)


def measure(points: Sequence[Measurement], pose: Pose, lag_s: float = 0.0, apart_m2: float = 0.0) -> Array:
    """For each, three rows: the design matrix, the noise, the scales' Jacobian, the place, and that place's
    sensitivity to the estimate's columns. A late one is compared with where the track then was.
    """
    numbers: list[float] = []
    extra = least = p.LEAST_NOISE_M**2 + apart_m2
    scales = ZERO * 3
    for point, ((xx, xy, xz), (_, yy, yz), (_, _, zz)), ecef in points:
        if lag_s:
            extra = least + late_noise_m2(lag_s, pose.shared, point.range_m)
        if pose.residual:
            focal, aspect, ranges = point.scale_jacobian()
            scales = focal + aspect + ranges
        a, b, c, d, e, f = point.pose_jacobian()
        noise = xx + extra, xy, xz, xy, yy + extra, yz, xz, yz, zz + extra
        numbers += (*a, *b, *c, *d, *e, *f, *point.ground_error, *noise, *scales, *ecef)
    table = np.zeros((len(points), 3, PLACE + 1 + (pose.residual.design.shape[1] if pose.residual else 0)))
    table[..., POSITION] = _IDENTITY
    if lag_s:
        table[..., VELOCITY] = -lag_s * _IDENTITY
    table[..., DRIFTS.start : PLACE + 1] = np.fromiter(numbers, np.float64, len(numbers)).reshape(len(points), -1, 3).mT
    if pose.residual:
        np.matmul(table.take(JACOBIAN, axis=2), pose.residual.design, out=table[..., PLACE + 1 :])
    return table


def as_it_is(detection: Detection) -> Measurement:
    """A detection that has a position of its own."""
    if detection.point and detection.white:
        return detection.point, detection.white, detection.point.ecef
    ray, solution = detection.ray, detection.solution
    assert solution
    point = Point(ray, dot(sub(solution.ecef, ray.pose.lens), ray.direction), 0.0)
    return point, solution.covariance, solution.ecef


def as_bearing(ray: Ray, expected: Vec) -> Measurement:
    """A point beside where the track expects it, with a depth that is all but unknown.

    The depth lies along the *predicted* direction. Along the measured one, noise in the angle would
    pass for parallax and drag the track towards the camera.
    """
    offset = sub(expected, ray.pose.lens)
    point = Point(ray, max(dot(offset, ray.direction), 0.1 * norm(offset)), 0.0)
    return point, covariance_of([scale(offset, BEARING_DEPTH)], point.covariances()[0]), point.ecef


def on_ground(detection: Detection, smoothed: SmoothedRay | None) -> Measurement:
    """A point on the ground, with its errors reckoned along the track's smoothed line of sight.

    How far a height error moves the point depends on that line. If the line shook with each frame's
    noise, the filter would read the shaking as a measure of the height error, and the track would drift.
    """
    own = detection.point
    assert own and own.ground_gradient and detection.white
    if smoothed:
        _, direction, range_m, _ = smoothed.moved_to(own, halfway=True)
        if 0.2 < (steeper := dot(own.ground_gradient, direction)) < 5.0:
            ground_gradient = scale(own.ground_gradient, 1.0 / steeper)
            rise = scale(direction, dot(ground_gradient, own.ground_error))
            ray = Ray(own.ray.pose, direction, own.ray.pixel_errors)
            point = Point(ray, range_m, own.range_sigma_m, ground_gradient, rise, assumed=own.assumed)
            return point, detection.white, own.ecef
    return as_it_is(detection)
