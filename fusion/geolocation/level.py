"""With no terrain: level ground at the height of a video's tie points, of what the laser hit, or of the take-off."""

import dataclasses
import math
from typing import NamedTuple

from fusion.geodesy.algebra import ZERO, Vec, dot, norm, scale, sub
from fusion.geodesy.ellipsoid import MEAN_RADIUS_M
from fusion.geolocation.pose import Shot
from fusion.geolocation.ray import Point, Ray, axis_ray

SLOPE = 0.1  # one sigma of open country's rise between two places; mountains need an elevation model
TAKEOFF_M = 5.0  # the barometer's drift, and the ground's change over the unknown way from the take-off
TAKEOFF_SHARE = 0.15  # of the height flown, as one flies higher where the ground is rougher or further
SENDERS_GROUND_M = 30.0
"""One sigma of a ground that we cannot see: a coarse model, or one typed-in height."""
_ROUGH_SHARE = 0.3  # of that, what changes from place to place
WORST_SHARE = 0.4  # of the range; with a larger sigma it is no position
_TIED_S = 60.0  # after so long, the vehicle's height has drifted


class TiedGround(NamedTuple):
    """The level of a video's tie points: their `middle`, as it lies from the uncorrected lens, and their `reach_m`.

    It is one level and no relief, since a track takes the ground's error to change smoothly.
    """

    time: float
    middle: Vec
    reach_m: float
    sigma_m: float


def on_level_ground(ray: Ray, shot: Shot | None, range_sigma_m: float, tied: TiedGround | None = None) -> Point | None:
    """The ground is known from the lens, so the vehicle's height error moves the point up, and not sideways."""
    pose, down = ray.pose, ray.pose.ned_from_ecef[2]
    if (steepness := dot(ray.direction, down)) < 0.02:
        return None
    offers: list[Point] = []

    def offer(range_m: float, passing_m: float, lasting_m: float) -> None:
        """The errors are of the ground's height. Only a measured range turns with the camera, and does not slide."""
        gradient = scale(down, 1 / steepness) if lasting_m else None
        rise = scale(ray.direction, lasting_m / steepness)
        offers.extend([Point(ray, range_m, passing_m / steepness, gradient, rise, assumed=True)] * (range_m > 0))

    if shot and shot.message.gives_ground:
        spot = sub(Point(axis_ray(shot.pose), shot.message.range_m * pose.range_scale, 0.0).ecef, pose.lens)
        range_m = dot(spot, down) / steepness
        slope_m = SLOPE * norm(sub(scale(ray.direction, range_m), spot))  # it changes as the gimbal moves
        if shot.message.calculated:
            offer(range_m, math.hypot(slope_m, _ROUGH_SHARE * SENDERS_GROUND_M), SENDERS_GROUND_M)
        else:
            offer(range_m, math.hypot(slope_m, range_sigma_m * steepness), 0.0)
    if tied and abs(pose.time - tied.time) < _TIED_S:
        middle = sub(tied.middle, pose.raw.lens)
        range_m = dot(middle, down) / steepness
        beyond_m = max(math.dist(scale(ray.direction, range_m), middle) - tied.reach_m, 0.0)
        offer(range_m, 0.0, math.hypot(tied.sigma_m, SLOPE * beyond_m))
    if above_m := pose.above_takeoff_m:
        out_m = above_m / steepness * math.sqrt(abs(1 - steepness**2))
        curve_m = out_m * out_m / MEAN_RADIUS_M
        offer(above_m / steepness, 0.0, math.hypot(TAKEOFF_M, TAKEOFF_SHARE * above_m, SLOPE * out_m, curve_m))
    best = min(offers, key=_sigma_m, default=None)
    return best if best and _sigma_m(best) < WORST_SHARE * best.range_m + TAKEOFF_M else None


def for_averaging(point: Point) -> Point:
    """The way from the laser's spot slopes alike in every frame. So a track may not take such ranges as measured anew,
    and triangulate with them: for it, the point lies on a ground whose height is off by that slope and by the tilt.
    """
    if point.ground_gradient:
        return point
    direction, pose = point.ray.direction, point.ray.pose
    gradient = scale(pose.ned_from_ecef[2], 1 / dot(direction, pose.ned_from_ecef[2]))
    tilt_m = point.range_m * pose.shared.tilt_rad * norm(sub(gradient, direction))
    rise = scale(direction, math.hypot(point.range_sigma_m, tilt_m))
    return dataclasses.replace(point, ground_gradient=gradient, ground_error=rise)


def _sigma_m(point: Point) -> float:
    slide_m = point.range_m * point.ray.pose.shared.tilt_rad * norm(point.ground_gradient or ZERO)
    return math.hypot(point.range_sigma_m, norm(point.ground_error), slide_m)
