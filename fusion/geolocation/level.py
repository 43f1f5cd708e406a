"""With no terrain: level ground at the height of what the laser hit, or of the take-off."""

import math

from fusion.geodesy.algebra import dot, norm, scale, sub
from fusion.geodesy.ellipsoid import MEAN_RADIUS_M
from fusion.geolocation.pose import Shot
from fusion.geolocation.ray import Point, Ray, axis_ray

_SLOPE = 0.1  # one sigma of open country's rise between two places; mountains need an elevation model
_TAKEOFF_M = 5.0  # the barometer's drift, and the ground's change over the unknown way from the take-off
_TAKEOFF_SHARE = 0.15  # of the height flown, as one flies higher where the ground is rougher or further
SENDERS_GROUND_M = 30.0
"""One sigma of a ground that we cannot see: a coarse model, or one typed-in height."""
_WORST_SHARE = 0.4  # of the range; with a larger sigma it is no position


def on_level_ground(ray: Ray, shot: Shot | None, range_sigma_m: float) -> Point | None:
    """The ground is known from the lens, so the vehicle's height error moves the point up, and not sideways."""
    pose, down = ray.pose, ray.pose.ned_from_ecef[2]
    if (steepness := dot(ray.direction, down)) < 0.02:
        return None
    offers: list[tuple[float, float]] = []
    if shot and shot.message.gives_ground:
        spot = sub(Point(axis_ray(shot.pose), shot.message.range_m * pose.range_scale, 0.0).ecef, pose.lens)
        range_m = dot(spot, down) / steepness
        apart_m = norm(sub(scale(ray.direction, range_m), spot))
        own_m = SENDERS_GROUND_M if shot.message.calculated else range_sigma_m * steepness
        offers.append((math.hypot(own_m, _SLOPE * apart_m) / steepness, range_m))
    if above_m := pose.above_takeoff_m:
        range_m = above_m / steepness
        out_m = range_m * math.sqrt(abs(1 - steepness**2))
        tilt_m = out_m * math.hypot(pose.shared.tilt_rad, out_m / MEAN_RADIUS_M)
        offers.append((math.hypot(_TAKEOFF_M, _TAKEOFF_SHARE * above_m, _SLOPE * out_m, tilt_m) / steepness, range_m))
    sigma_m, range_m = min((offer for offer in offers if offer[1] > 0), default=(1.0, 0.0))
    return (
        Point(ray, range_m, sigma_m, assumed=True)
        if sigma_m < _WORST_SHARE * range_m + _TAKEOFF_M * bool(range_m)
        else None
    )
