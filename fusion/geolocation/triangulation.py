"""The place of a stationary object, from bearings taken as the vehicle moves.

Generalised least squares on the angles, with the navigation errors' correlation in time written out
in full, so the stated error does not shrink by averaging what cannot be averaged. A moving object's
bearings can also cross, at the wrong place. So a steadily moving object is fitted too, and its odds
either refuse the position or widen its error.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fusion.geodesy.algebra import Mat, Vec, cross, dot, norm, sub, unit
from fusion.geodesy.evaluate import Array
from fusion.geolocation.corrections import Estimate
from fusion.geolocation.ray import Point, Ray
from fusion.results import Refusal

MAX_RAYS = 128
_LEAST_RAYS = 6
_FIRST_STRIDE_S, _LONGEST_STRIDE_S = 0.2, 6.4
_MOST_RELATIVE_ERROR = 0.02
_ODDS_TO_START, _ODDS_TO_STOP = 0.1, 0.5  # of moving; two limits, so that fixes do not flicker
_CAUTION = 20.0  # the error allows for motion at this many times its odds: some walks mimic standing
_SPEED_SIGMAS_MPS = np.array([3.0, 3.0, 0.5])
_MODEL_ERROR_M = 0.05
_GATE = 20.0
_LASER_LEAD_S, _MOMENT_S = 5.0, 1.5


@dataclass(slots=True)
class Solution:
    """`error_m` is the largest sigma if the object stands; `covariance` also allows that it may not.

    Both take the constant errors as known. `sensitivity` is the displacement by each column of their `estimate`.
    """

    ecef: Vec
    covariance: Mat
    error_m: float
    estimate: Estimate | None = None
    sensitivity: Array | None = None

    def residual_covariance(self) -> Array:
        assert self.estimate and self.sensitivity is not None
        covariance: Array = self.sensitivity @ self.estimate.column_covariance @ self.sensitivity.T
        return covariance


class Sightline:
    """The bearings of one object: at most MAX_RAYS, thinned evenly as they pile up."""

    def __init__(self, ray: Ray) -> None:
        self.last = ray
        self.solution: Solution | None = None
        self._rays = [_without_drift(ray)]
        self._stride_s = _FIRST_STRIDE_S
        self._why = "the vehicle must move across the line of sight"
        self._misses = 0

    def add(self, ray: Ray, ranged: Iterable[Point] = ()) -> Solution:
        """Raises Refusal until the geometry supports a position. `ranged` are laser points that may be this object."""
        self.last, ray = ray, _without_drift(ray)
        if (residual := ray.pose.residual) and self._rays[-1].under(residual.estimate) is not self._rays[-1]:
            self._rays = [old.under(residual.estimate) for old in self._rays]
            if self.solution:
                self._solve()
        if self.solution and not _passes_through(ray, self.solution, self._a_moment_before(ray)):
            self._misses += 1
            if self._misses >= 5:
                self._rays, self.solution, self._stride_s, self._misses = [ray], None, _FIRST_STRIDE_S, 0
            raise _refusal("this bearing misses the triangulated position; the object may be moving")
        self._misses = 0
        if ray.pose.time - self._rays[-1].pose.time >= self._stride_s - 1e-3:
            self._keep(ray)
            self._solve()
        if self.solution is None:
            raise _refusal(self._why)
        since = self._rays[0].pose.time - _LASER_LEAD_S
        if any(point.ray.pose.time >= since and _contradicts(point, self.solution) for point in ranged):
            raise _refusal("the bearings meet at another range than the laser measured; the object may be moving")
        return self.solution

    def _a_moment_before(self, ray: Ray) -> Ray | None:
        return next((old for old in reversed(self._rays) if ray.pose.time - old.pose.time >= _MOMENT_S), None)

    def _keep(self, ray: Ray) -> None:
        self._rays.append(ray)
        if len(self._rays) > MAX_RAYS and self._stride_s < _LONGEST_STRIDE_S:
            self._rays, self._stride_s = self._rays[::2], 2 * self._stride_s
        del self._rays[:-MAX_RAYS]

    def _solve(self) -> None:
        most_odds, self.solution = _ODDS_TO_STOP if self.solution else _ODDS_TO_START, None
        try:
            self.solution = triangulate(self._rays, most_odds)
        except _Moving:
            self._why = "the bearings do not meet in one place; the object may be moving"
            del self._rays[: len(self._rays) // 2]  # it may have stopped since
            self._stride_s = max(self._stride_s / 2, _FIRST_STRIDE_S)
        except _Weak as why:
            self._why = str(why)


class _Moving(Exception):
    pass


class _Weak(Exception):
    pass


def _without_drift(ray: Ray) -> Ray:
    """The fit allows for the drifts itself, so of the adjustment it takes only the constants."""
    return ray.under(ray.pose.residual.estimate.of_constants) if ray.pose.residual else ray


def _refusal(why: str) -> Refusal:
    return Refusal("no_range", f"no range and no terrain, and no triangulation yet: {why}")


def triangulate(rays: list[Ray], most_odds: float) -> Solution:
    lenses, directions = np.array([ray.pose.lens for ray in rays]), np.array([ray.direction for ray in rays])
    origin, last = lenses[-1].copy(), rays[-1].pose
    lenses -= origin
    spread_rad = float(np.linalg.norm(directions.std(axis=0)))
    noise_rad = math.hypot(last.shared.yaw_rad, *map(norm, rays[-1].pixel_errors))
    baseline_m = float(np.linalg.norm(lenses.std(axis=0)))
    if (
        len(rays) < _LEAST_RAYS
        or spread_rad < max(4 * noise_rad, 0.005)
        or baseline_m < 3 * last.shared.horizontal_m + 0.1
    ):
        raise _Weak("the vehicle must move across the line of sight")
    across = np.array([_across(ray.direction) for ray in rays])
    projectors = across.mT @ across
    place = np.linalg.solve(projectors.sum(axis=0), np.einsum("kij,kj->i", projectors, lenses))
    ranges = np.einsum("ki,ki->k", place - lenses, directions)
    if ranges.min() < 1.0:
        raise _Moving
    points = [Point(ray, range_m, 0.0) for ray, range_m in zip(rays, ranges.tolist(), strict=True)]
    to_angles = across / ranges[:, None, None]
    miss_covariance, to_lens_errors = _covariance(points, to_angles)
    weights = np.linalg.inv(miss_covariance)
    for _ in range(3):
        misses, design = _linearise(place, lenses, across)
        information = design.T @ weights @ design
        place = place - np.linalg.solve(information, design.T @ weights @ misses)
    covariance = np.linalg.inv(information)
    error_m, range_m = math.sqrt(np.linalg.eigvalsh(covariance)[-1]), float(np.linalg.norm(place))
    if not error_m <= max(_MOST_RELATIVE_ERROR * range_m, 1.5 * max(*last.shared[:2], range_m * last.shared.yaw_rad)):
        raise _Weak(f"the bearings give a range of {range_m:.0f} ± {error_m:.0f} m; they must cross at a wider angle")
    # Left in the derivatives, the GPS's wander would pass for a manoeuvre that shows the object to be moving.
    misses = _linearise(place, lenses, across)[0]
    design = _linearise(place, lenses - to_lens_errors @ (weights @ misses), across)[1]
    estimate = sensitivity = None
    if last.residual:
        # A wrong compass bends the bearings as a moving object would, so the test of motion must allow for it.
        estimate = last.residual.estimate
        by_constants = (to_angles @ np.array([point.sensitivity() for point in points])).reshape(len(misses), -1)
        sensitivity = np.linalg.solve(design.T @ weights @ design, design.T @ weights @ by_constants)
        weights = np.linalg.inv(miss_covariance + by_constants @ estimate.column_covariance @ by_constants.T)
    covariance = covariance + _doubt_of_motion(rays, misses, design, weights, most_odds)
    own: Mat = tuple(map(tuple, covariance.tolist()))  # type: ignore[assignment]
    return Solution(tuple((origin + place).tolist()), own, error_m, estimate, sensitivity)


def _across(direction: Vec) -> tuple[Vec, Vec]:
    first = unit(cross(direction, (1.0, 0.0, 0.0) if abs(direction[0]) < 0.6 else (0.0, 1.0, 0.0)))
    return first, cross(direction, first)


def _linearise(place: Array, lenses: Array, across: Array) -> tuple[Array, Array]:
    """The angles by which the rays miss a place, and their derivatives. Distances would draw it nearer."""
    ranges = np.linalg.norm(place - lenses, axis=1)
    towards = (place - lenses) / ranges[:, None]
    misses = np.einsum("kij,kj->ki", across, towards)
    design = (across - misses[:, :, None] * towards[:, None, :]) / ranges[:, None, None]
    return misses.reshape(-1), design.reshape(-1, 3)


def _covariance(points: list[Point], to_angles: Array) -> tuple[Array, Array]:
    """That of the misses; and their covariance with the error of each lens's position."""
    rays = [point.ray for point in points]
    errors = np.array([point.drift_errors() for point in points]).mT
    lasting = (to_angles @ errors).reshape(-1, 6)
    white = np.array([point.covariances()[0] for point in points]) + _MODEL_ERROR_M**2 * np.eye(3)
    times, shared = np.repeat([ray.pose.time for ray in rays], 2), rays[-1].pose.shared
    apart_s = np.abs(times[:, None] - times)
    kept = np.exp(-apart_s / shared.position_s)
    covariance: Array = lasting[:, :3] @ lasting[:, :3].T * kept
    covariance += lasting[:, 3:] @ lasting[:, 3:].T * np.exp(-apart_s / shared.attitude_s)
    each = np.arange(len(rays))
    covariance.reshape(len(rays), 2, len(rays), 2)[each, :, each, :] += to_angles @ white @ to_angles.mT
    return covariance, -errors[:, :, :3] @ lasting[:, :3].T * kept[::2, None]


def _doubt_of_motion(rays: list[Ray], misses: Array, design: Array, weights: Array, most_odds: float) -> Array:
    """The Bayes factor of "moves steadily" against "stands", and what their mixture adds to the covariance."""
    last, freedom = rays[-1].pose, len(misses) - 3
    covariance = np.linalg.inv(design.T @ weights @ design)
    misses = misses - design @ (covariance @ (design.T @ weights @ misses))
    ago_s = np.repeat([ray.pose.time - last.time for ray in rays], 2)[:, None]
    design = np.hstack([design, ago_s * (design @ np.array(last.ned_from_ecef).T) * _SPEED_SIGMAS_MPS])
    information, information_vector = (
        design.T @ weights @ design + np.diag([0, 0, 0, 1, 1, 1]),
        design.T @ weights @ misses,
    )
    moving = np.linalg.inv(information)
    log_odds = 0.5 * (
        information_vector @ moving @ information_vector
        - np.linalg.slogdet(information)[1]
        - np.linalg.slogdet(covariance)[1]
    )
    if log_odds > 5 or misses @ weights @ misses > 2 * freedom + 6 * math.sqrt(2 * freedom):
        raise _Moving
    if (odds := math.exp(log_odds)) > most_odds:
        raise _Weak("the bearings would fit a moving object as well; drive on, in a curve")
    shift, doubt = (moving @ information_vector)[:3], min(_CAUTION * odds, 1.0)
    added: Array = doubt * (moving[:3, :3] - covariance + np.outer(shift, shift))
    return added


def _passes_through(ray: Ray, solution: Solution, earlier: Ray | None = None) -> bool:
    """What an earlier ray's miss shows of the lasting errors is taken out, so a sudden change stands out."""
    if (range_m := dot(sub(solution.ecef, ray.pose.lens), ray.direction)) <= 0:
        return False
    across: Array = np.array(_across(ray.direction))
    white, total = np.array((point := Point(ray, range_m, 0.0)).covariances())
    by_place, miss = across, across @ sub(solution.ecef, ray.pose.lens)
    by_constants = across @ point.sensitivity() if ray.pose.residual else None
    if earlier:
        lasts_s = min(ray.pose.shared.position_s, ray.pose.shared.attitude_s)
        kept = math.exp((earlier.pose.time - ray.pose.time) / lasts_s)
        then = kept * across @ (np.eye(3) - np.outer(earlier.direction, earlier.direction))
        by_place, miss = across - then, miss - then @ sub(solution.ecef, earlier.pose.lens)
        if by_constants is not None:
            by_constants = by_constants - then @ Point(earlier, range_m, 0.0).sensitivity()
        turned = math.dist(ray.direction, earlier.direction)
        total = (
            white
            + kept**2 * np.array(Point(earlier, range_m, 0.0).covariances()[0])
            + (1 - kept**2 + turned**2) * (total - white)
        )
    innovation_covariance = (
        across @ total @ across.T + by_place @ solution.covariance @ by_place.T + 2 * _MODEL_ERROR_M**2 * np.eye(2)
    )
    if solution.estimate and solution.sensitivity is not None and by_constants is not None:
        by_constants = by_constants - by_place @ solution.sensitivity
        innovation_covariance += by_constants @ solution.estimate.column_covariance @ by_constants.T
    return bool(miss @ np.linalg.solve(innovation_covariance, miss) <= _GATE)


def _contradicts(point: Point, solution: Solution) -> bool:
    """The laser hit something in the direction of the solution, at a different range."""
    ray = point.ray.under(solution.estimate) if solution.estimate else point.ray
    sigma_m = math.hypot(solution.error_m, point.range_sigma_m, ray.pose.shared.horizontal_m)
    if solution.estimate:
        sigma_m = math.sqrt(sigma_m**2 + solution.residual_covariance() @ ray.direction @ ray.direction)
    apart_m = abs(dot(sub(solution.ecef, ray.pose.lens), ray.direction) - point.range_m)
    return apart_m > 4 * sigma_m and _passes_through(ray, solution)
