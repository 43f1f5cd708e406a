"""Detections as the filters' measurements."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusion.geodesy.algebra import ZERO, Mat, Vec, along, dot, norm, scale, sub, unit
from fusion.geodesy.evaluate import Array
from fusion.geolocation.locator import Detection
from fusion.geolocation.pose import Pose
from fusion.geolocation.ray import Point, Ray
from fusion.geolocation.uncertainty import covariance_of
from fusion.tracking.motion import DRIFTS, SIZE, late_noise_m2

_LEAST_NOISE_M2 = 0.02**2  # no object is a point, and it keeps the innovation's covariance invertible
_SMOOTHING_S = 4.0  # tens of frames, and still a small part of an orbit
_MOST_LAG_RAD = 0.3  # a line of sight that jumps by more is a new view, and starts again
_JACOBIAN: NDArray[np.intp] = np.r_[DRIFTS, SIZE + 4 : SIZE + 7]
BEARING_DEPTH = 2.0
"""A bearing is a point at the predicted range, with this many times the range as its sigma."""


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
        ahead = along(self.direction, self.rate, dt_s)
        turn = sub(point.ray.direction, ahead)
        if norm(turn) > _MOST_LAG_RAD:
            return SmoothedRay(time, point.ray.direction, point.range_m)
        gain = -math.expm1(-dt_s / _SMOOTHING_S)
        rate = along(self.rate, turn, gain * gain / (2 - gain) / dt_s)
        gain *= (1 + gain) / 2 if halfway else 1.0
        return SmoothedRay(
            time, unit(along(ahead, turn, gain)), self.range_m + gain * (point.range_m - self.range_m), rate
        )


class Measurement(NamedTuple):
    """The point at which errors are reckoned, the covariance of the white ones, and the place measured."""

    point: Point
    white: Mat
    ecef: Vec


class Measurements(NamedTuple):
    """For each: the place measured, and beside it that place's sensitivity to the estimate's columns (3 × 1+n);
    the design matrix (3 × 13); the noise (3 × 3); and its `Point.jacobian` (3 × 9).
    """

    points: Array
    design: Array
    noise: Array
    jacobian: Array


def measure(points: Sequence[Measurement], pose: Pose, lag_s: float = 0.0, apart_m2: float = 0.0) -> Measurements:
    """A late one is compared with where the track then was."""
    numbers: list[float] = []
    by_state = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0, -lag_s, 0.0, 0.0, 0.0, -lag_s, 0.0, 0.0, 0.0, -lag_s)
    for point, ((xx, xy, xz), (_, yy, yz), (_, _, zz)), ecef in points:
        extra = _LEAST_NOISE_M2 + apart_m2 + (late_noise_m2(lag_s, pose.shared, point.range_m) if lag_s else 0.0)
        a, b, c, d, e, f = point.pose_jacobian()
        focal, aspect, ranges = point.scale_jacobian() if pose.residual else (ZERO, ZERO, ZERO)
        numbers += by_state + a + b + c + d + e + f + point.ground_error
        numbers += (xx + extra, xy, xz, xy, yy + extra, yz, xz, yz, zz + extra, *ecef, *focal, *aspect, *ranges)
    # Three numbers each for the design's columns, the noise's, the place, and the scales' Jacobian.
    table: Array = np.fromiter(numbers, np.float64, len(numbers)).reshape(len(points), -1, 3).mT.copy()
    measured, jacobian = table[..., SIZE + 3 : SIZE + 4], table.take(_JACOBIAN, axis=2)
    if pose.residual:
        measured = np.concatenate([measured, jacobian @ pose.residual.design], axis=2)
    return Measurements(measured, table[..., :SIZE], table[..., SIZE : SIZE + 3], jacobian)


def as_it_is(detection: Detection) -> Measurement:
    """A detection that has a position of its own."""
    if detection.point and detection.white:
        return Measurement(detection.point, detection.white, detection.point.ecef)
    ray, solution = detection.ray, detection.solution
    assert solution
    point = Point(ray, dot(sub(solution.ecef, ray.pose.lens), ray.direction), 0.0)
    return Measurement(point, solution.covariance, solution.ecef)


def as_bearing(ray: Ray, expected: Vec) -> Measurement:
    """A point beside where the track expects it, with a depth that is all but unknown.

    The depth lies along the *predicted* direction. Along the measured one, noise in the angle would
    pass for parallax and drag the track towards the camera.
    """
    offset = sub(expected, ray.pose.lens)
    point = Point(ray, max(dot(offset, ray.direction), 0.1 * norm(offset)), 0.0)
    return Measurement(point, covariance_of([scale(offset, BEARING_DEPTH)], point.covariances()[0]), point.ecef)


def on_ground(detection: Detection, smoothed: SmoothedRay | None) -> Measurement:
    """A point on the ground, with its errors reckoned along the track's smoothed line of sight.

    How far a height error moves the point depends on that line. If the line shook with each frame's
    noise, the filter would read the shaking as a measure of the height error, and the track would drift.
    """
    own = detection.point
    assert own and own.ground_gradient
    if smoothed:
        _, direction, range_m, _ = smoothed.moved_to(own, halfway=True)
        if 0.2 < (steeper := dot(own.ground_gradient, direction)) < 5.0:
            ground_gradient = scale(own.ground_gradient, 1.0 / steeper)
            rise = scale(direction, dot(ground_gradient, own.ground_error))
            ray = Ray(own.ray.pose, direction, own.ray.pixel_errors)
            point = Point(ray, range_m, own.range_sigma_m, ground_gradient, rise, assumed=own.assumed)
            return Measurement(point, point.covariances()[0], own.ecef)
    return as_it_is(detection)
