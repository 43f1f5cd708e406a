"""Gap and distance between two places, with an error in which what they share cancels."""

import math
from dataclasses import dataclass

import numpy as np
from msgspec import Struct

from fusion.geodesy import ecef_to_geodetic, geodetic_to_ecef, ned_from_ecef
from fusion.geodesy.algebra import Vec
from fusion.geodesy.evaluate import DEG, Array, wrap_360
from fusion.geolocation.pose import kept_after
from fusion.geolocation.ray import Point
from fusion.geolocation.uncertainty import covariance_of
from fusion.results import Fix, Track


class Gap(Struct, frozen=True):
    """From A to B, each with its one-sigma error. `vertical_m` is B's height above A's."""

    slant_m: float
    horizontal_m: float
    vertical_m: float
    bearing_deg: float
    slant_sigma_m: float
    horizontal_sigma_m: float
    vertical_sigma_m: float
    bearing_sigma_deg: float


@dataclass(slots=True)
class Mark:
    """A place in ECEF with all its error. `point` is the sighting behind it, which tells how much of that is shared."""

    ecef: Vec
    covariance: Array
    point: Point | None = None

    @classmethod
    def at(cls, ecef: Vec, fleeting: Array, point: Point) -> "Mark":
        """From the covariance of the errors that are its own alone."""
        lasting: Array = np.array(covariance_of([*point.renewed_errors(), point.ground_error]))
        return cls(ecef, fleeting + lasting + (point.residual_covariance() if point.ray.pose.residual else 0.0), point)


def mark_of(place: Vec | Fix | Track) -> Mark:
    """A bare position is taken as exact."""
    if not isinstance(place, Fix | Track):
        return Mark(geodetic_to_ecef(*place), np.zeros((3, 3)))
    axes = ned_from_ecef(place.lat_deg, place.lon_deg)
    return Mark(geodetic_to_ecef(place.lat_deg, place.lon_deg, place.hae_m), axes.T @ np.array(place.cov_ned_m2) @ axes)


def _shared(a: Point, b: Point) -> Array:
    """The covariance of one point's error with the other's."""
    first, second = a.ray.pose, b.ray.pose
    kept = np.repeat(kept_after(first.time - second.time, first.shared), 3)
    if not (first.residual and second.residual):
        return np.asarray((np.transpose(a.renewed_errors()) * kept) @ b.renewed_errors())
    if (estimate := first.residual.estimate) is second.residual.estimate:
        drifted = (np.transpose(a.renewed_errors()) * kept) @ b.renewed_errors()
        return np.asarray(drifted + a.sensitivity() @ estimate.column_covariance @ b.sensitivity().T)
    # Two estimates share the error that is left in the later one. What they knew of the drifts is not counted on.
    later = (first.residual if first.time > second.time else second.residual).estimate.of_constants
    between = later.covariance[first.residual.estimate.columns][:, second.residual.estimate.columns]
    return np.asarray(a.sensitivity() @ between @ b.sensitivity().T)


def gap_between(a: Mark, b: Mark) -> Gap:
    covariance = a.covariance + b.covariance
    if a.point and b.point:
        shared = _shared(a.point, b.point)
        covariance = covariance - shared - shared.T
    (lat_deg, lon_deg, from_m), to_m = ecef_to_geodetic(*a.ecef), ecef_to_geodetic(*b.ecef).hae_m
    axes = ned_from_ecef(lat_deg, lon_deg)
    offset, covariance = axes @ np.subtract(b.ecef, a.ecef), axes @ covariance @ axes.T
    slant_m, bearing = math.hypot(*offset), math.atan2(offset[1], offset[0])
    horizontal_m = math.sqrt(max(slant_m**2 - (to_m - from_m) ** 2, 0.0))
    ahead, across = (math.cos(bearing), math.sin(bearing), 0.0), (-math.sin(bearing), math.cos(bearing), 0.0)
    directions = np.array([offset / slant_m if slant_m else ahead, ahead, (0.0, 0.0, 1.0), across])
    *sigmas, across_m = np.sqrt(np.abs(np.vecdot(directions @ covariance, directions))).tolist()
    bearing_sigma_deg = min(across_m / max(horizontal_m, 1e-9) * DEG, 180.0)
    values = slant_m, horizontal_m, to_m - from_m, wrap_360(bearing * DEG), *sigmas, bearing_sigma_deg
    return Gap(*(round(value, 6) for value in values))
