"""The few sightings that a find keeps, and the place that they give.

An observation holds how its place depends on every lasting error, so it need never be located again: when the
adjustment learns more, the place follows by a product. They are fitted with the constants held, which is the last step
of a bundle adjustment. The constants' own covariance is added afterwards, so it is never averaged away.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusion.geodesy.algebra import Mat, Vec
from fusion.geodesy.ellipsoid import ned_axes, to_ecef, to_geodetic
from fusion.geodesy.evaluate import Array
from fusion.geolocation.corrections import DRIFT, Estimate, slots_of
from fusion.geolocation.pose import Pose, design_of
from fusion.geolocation.ray import Point
from fusion.geolocation.repairs import LEVEL
from fusion.geolocation.triangulation import Solution
from fusion.geolocation.uncertainty import describe, with_floor
from fusion.objects.fit import fit, fit_independent
from fusion.results import Find, Track

MAX_OBSERVATIONS = 12
"""Drifts last some tens of seconds, so more observations than this at one pass or orbit say little more."""
_LEAST_M = 0.05  # the point that is picked on an object moves as it is seen from other sides
SIZE_M = 0.3
"""A find is an object and not a point: one sigma of the picked part about its middle, as for a person."""
_PICKED_SHARE = 0.002  # of the range; another pass may pick a part that is a few pixels off, however far it is
_ARC_SIGMAS2 = 9.0  # what lies further off is no error of angle
_WORST_TILT_RAD = 0.05  # more error in height than this makes is a barometer's, and bends nothing
_ANY_HEIGHT_M = 100.0
_UNIT = np.eye(3)


class Observation(NamedTuple):
    """`ecef` is the place under the constants `mean`, and moves by `sensitivity` for a change of those.

    `drifts` (3 × 6) and `ground` are its one-sigma displacements by the navigation's drifts and by the ground's
    height, of which drifts `lasting_share` never fades. `white` is the covariance of all else. A `whole` one
    sums up many sightings, and has only that. `repair` is what faults had added to the corrections, if anything.
    """

    time: float
    ecef: Array
    mean: Array
    sensitivity: Array
    white: Array
    drifts: Array = np.zeros((3, 6))
    ground: Array = np.zeros(3)
    lasts_s: Array = np.ones(6)
    lasting_share: float = 0.0
    range_m: float = math.inf
    repair: Array | float = 0.0

    @property
    def whole(self) -> bool:
        return self.range_m == math.inf

    def covariance(self) -> Array:
        """Were the constants exact."""
        covariance: Array = self.white + self.drifts @ self.drifts.T + self.ground[:, None] * self.ground
        return covariance


def observation_at(point: Point, current: Estimate, lasting_share: float) -> Observation:
    """What the adjustment knew of the drifts is taken out again: it is true of one moment, and a find of many."""
    pose, ecef = point.ray.pose, np.array(point.ecef)
    sensitivity, mean = np.zeros((3, len(current.mean))), 0 * current.mean
    slots = slots_of(current.cameras.index(pose.rig.name))
    sensitivity[:, slots], repair = np.array(point.jacobian()).T @ design_of(pose), _repair_of(pose)
    if pose.residual:
        used = pose.residual.estimate
        ecef -= point.sensitivity() @ (used.mean[used.columns] * (used.columns < DRIFT.stop))
        mean = used.of_constants.mean
    white = np.array(point.covariances()[0]) + _LEAST_M**2 * _UNIT
    lasts_s = np.repeat(pose.shared[4:], 3)
    drifts: Array = np.array(point.drift_errors()).T
    ground = np.array(point.ground_error)
    if point.ground_gradient and not ground.any():  # ground that is said to be exact is still ground
        ground = _LEAST_M * np.array(point.ray.direction)
    lasting = drifts, ground, lasts_s, lasting_share
    return Observation(pose.time, ecef, mean, sensitivity, white, *lasting, point.range_m, repair)


def _repair_of(pose: Pose) -> Array | float:
    repairs = pose.residual and pose.residual.estimate.repairs
    return repairs.at(pose.time) if repairs else 0.0


def observation_of_solution(pose: Pose, solution: Solution, floor: Mat | None, current: Estimate) -> Observation:
    """A triangulation. It already holds all its bearings, so it stands alone."""
    sensitivity, mean = np.zeros((3, len(current.mean))), 0 * current.mean
    if solution.estimate and solution.sensitivity is not None:
        sensitivity[:, solution.estimate.columns], mean = solution.sensitivity, solution.estimate.of_constants.mean
    covariance = with_floor(solution.covariance, floor) if floor else solution.covariance
    sensitivity[:, LEVEL] = np.transpose(pose.ned_from_ecef[:2])
    return Observation(
        pose.time, np.array(solution.ecef), mean, sensitivity, np.array(covariance), repair=_repair_of(pose)
    )


def observation_of(message: Find | Track, current: Estimate) -> Observation:
    """A place that was published with its whole error, and that nothing can move any more."""
    axes: Array = np.array(ned_axes(math, message.lat_deg, message.lon_deg))
    ecef = np.array(to_ecef(math, message.lat_deg, message.lon_deg, message.hae_m))
    white = axes.T @ np.array(message.cov_ned_m2) @ axes
    return Observation(message.time, ecef, current.mean, np.zeros((3, len(current.mean))), white)


def thinned(observations: list[Observation]) -> list[Observation]:
    """The one goes that is most like the one before it: nearest in time, and from the most similar view."""
    while len(observations) > MAX_OBSERVATIONS:
        drifts = np.array([each.drifts.ravel() for each in observations])
        sizes = np.vecdot(drifts, drifts) + 1e-12
        turns = drifts[1:] - drifts[:-1]
        turned = np.vecdot(turns, turns) / sizes[1:]
        apart = turned + np.abs(np.diff([each.time for each in observations])) / observations[-1].lasts_s.max()
        del observations[1 + int(apart.argmin())]
    return observations


@dataclasses.dataclass(slots=True)
class Fit:
    """Under constants c, the place is `origin` + `sensitivity` · c, and `own` its covariance if c were exact.

    `drifts` are each observation's share in the place's drift errors, at `times`. `bare` is `own` without the floor
    that undivided figures get. `mean` is typical of the observations, and `range_m` the shortest.
    `repair` is their mean one.
    """

    origin: Array
    sensitivity: Array
    own: Array
    bare: Array
    times: Array
    drifts: Array
    lasts_s: Array
    lasting_share: float
    ground: Array
    mean: Array
    range_m: float
    repair: Array | float = 0.0

    def place(self, estimate: Estimate) -> tuple[Vec, Array]:
        """Its ECEF and whole covariance. A move of s at range r leaves out a term of s² / 2r, which is added."""
        moved = self.sensitivity @ (estimate.mean - self.mean)
        covariance: Array = self.own + self.sensitivity @ estimate.covariance @ self.sensitivity.T
        covariance += ((moved.dot(moved) / (2 * self.range_m)) ** 2 + SIZE_M**2 * (self.range_m < math.inf)) * _UNIT
        return tuple((self.origin + self.sensitivity @ estimate.mean).tolist()), covariance

    def ce90_m(self, estimate: Estimate) -> float:
        ecef, covariance = self.place(estimate)
        return describe(ecef, covariance.tolist())[0]["ce90_m"]


def fit_of(observations: Sequence[Observation]) -> Fit:
    count, last = len(observations), observations[-1]
    if count == 1:
        return _fit_of_one(last)
    times, ecefs, means, sensitivities, whites, drifts, ground = map(
        np.array, list(zip(*observations, strict=True))[:7]
    )
    blocks = _drift_blocks(times, drifts, times, drifts, last.lasts_s, last.lasting_share)
    blocks[np.arange(count), np.arange(count)] += whites + _bearings_only(observations, ground)
    noise = blocks.transpose(0, 2, 1, 3).reshape(3 * count, -1) + np.outer(ground, ground)
    weighted = np.linalg.solve(noise, np.tile(_UNIT, (count, 1))).astype(float).reshape(count, 3, 3)
    origin, own, shares = fit(ecefs - np.matvec(sensitivities, means), weighted)
    return Fit(
        origin,
        (shares @ sensitivities).sum(axis=0),
        np.array(with_floor(own.tolist(), _best(observations).tolist())) if last.lasting_share else own,
        own,
        times,
        shares @ drifts,
        last.lasts_s,
        last.lasting_share,
        np.matvec(shares, ground).sum(axis=0),
        means.sum(axis=0) / count,
        max(min(each.range_m for each in observations), 1.0),
        sum(each.repair for each in observations) / count,
    )


def _best(observations: Sequence[Observation]) -> Array:
    """The least covariance that any has by itself."""
    return min((each.covariance() for each in observations), key=lambda covariance: covariance.trace())


def _fit_of_one(only: Observation) -> Fit:
    own = only.covariance()
    return Fit(
        only.ecef - only.sensitivity @ only.mean,
        only.sensitivity,
        own,
        own,
        np.array([only.time]),
        only.drifts[None],
        only.lasts_s,
        only.lasting_share,
        only.ground,
        only.mean,
        max(only.range_m, 1.0),
        only.repair,
    )


def _bearings_only(observations: Sequence[Observation], ground: Array) -> Array:
    """Variances that free each observation on the ground along its ray, but for the one that met it most squarely.

    Each has its own tangent plane. Taken together, planes that differ by the ground's curvature would seem to cross.
    """
    lengths = np.sqrt(np.vecdot(ground, ground))
    free = lengths > 0
    if free.any():
        free[np.where(free, lengths, math.inf).argmin()] = False
    rays = ground * (free * [each.range_m for each in observations] / (lengths + 1e-30))[:, None]
    variances: Array = rays[:, :, None] * rays[:, None]
    return variances


def separation(a: Fit, b: Fit, estimate: Estimate) -> tuple[Array, Array]:
    """From `b` to `a`, and the covariance of that were they one object. What errors they share cancels."""
    by_constants = a.sensitivity - b.sensitivity
    shared = _drift_blocks(a.times, a.drifts, b.times, b.drifts, np.minimum(a.lasts_s, b.lasts_s), a.lasting_share)
    common = shared.sum(axis=(0, 1)) + a.ground[:, None] * b.ground
    covariance = a.bare + b.bare - common - common.T + by_constants @ estimate.covariance @ by_constants.T
    upright_m2 = a.origin @ covariance @ a.origin / a.origin.dot(a.origin)
    own_m2 = covariance.trace() - max(upright_m2 - (_WORST_TILT_RAD * max(a.range_m, b.range_m)) ** 2, 0.0)
    if a.ground.any() and b.ground.any():  # both were put on the ground, so their heights say nothing more
        covariance += a.origin[:, None] * (a.origin * (_ANY_HEIGHT_M**2 / a.origin.dot(a.origin)))
    range_m = min(a.range_m, b.range_m)
    picked_m2 = SIZE_M**2 + ((_PICKED_SHARE * range_m) ** 2 if range_m < math.inf else 0.0)
    offset = a.origin - b.origin + by_constants @ estimate.mean
    # An error of angle moves a place along an arc, and 200 m of that at 4 km is 5 m nearer than a laser would allow.
    bent_m = min(offset.dot(offset), _ARC_SIGMAS2 * own_m2) / (2 * max(a.range_m, b.range_m))
    return offset, covariance + (picked_m2 + bent_m**2) * _UNIT


def better(a: Fit | None, b: Fit | None, estimate: Estimate) -> Fit | None:
    """Two places whose errors are related in an unknown way are worth no more than the better."""
    return min(a, b, key=lambda fit: fit.place(estimate)[1].trace()) if a and b else a or b


def across_platforms(fits: Sequence[Fit], estimate: Estimate) -> Fit | None:
    """Heights are fitted by themselves: each platform has its own ground, and their quarrel must not move the place."""
    if len(fits) < 2:
        return fits[0] if fits else None
    first = fits[0]
    axes: Array = np.array(ned_axes(math, *to_geodetic(math, *first.origin.tolist())[:2]))
    places = (np.array([each.origin for each in fits]) - first.origin) @ axes.T
    covariances, place, covariance = axes @ np.array([each.own for each in fits]) @ axes.T, np.empty(3), 0 * _UNIT
    for part in (slice(0, 2), slice(2, 3)):
        place[part], covariance[part, part] = fit_independent(places[:, part], covariances[:, part, part])
    own = axes.T @ covariance @ axes
    return dataclasses.replace(first, origin=first.origin + place @ axes, own=own, bare=own)


def distance2(a: Fit, b: Fit, estimate: Estimate) -> float:
    """Mahalanobis's, squared."""
    offset, covariance = separation(a, b, estimate)
    return float(offset @ np.linalg.solve(covariance, offset))


def _drift_blocks(
    times: Array, drifts: Array, other_times: Array, other_drifts: Array, lasts_s: Array, lasting_share: float
) -> Array:
    """The 3 × 3 covariance by the drifts between each observation of one set and each of another."""
    kept = lasting_share + (1 - lasting_share) * np.exp(-np.abs(times[:, None] - other_times)[..., None] / lasts_s)
    blocks: Array = (drifts[:, None] * kept[:, :, None]) @ other_drifts.mT
    return blocks
