"""How fast a camera moves and turns, which is what an error of time costs."""

import math
from typing import NamedTuple

from msgspec import Struct

from fusion.alignment.turns import between
from fusion.geodesy.algebra import ZERO, Quat, Vec, add, apply_inverse, dot, scale, sub
from fusion.geolocation.pose import Pose, Rates

_SIGNIFICANT = 3.0  # sigmas; a rate below this is taken for noise


class GimbalClock(NamedTuple):
    """The gimbal's source, where that is not the GPS's; and what else it dates."""

    source: str
    dates_sightings: bool
    dates_attitude: bool


class Sample(Struct, gc=False):
    time: float
    lens: Vec
    ned_from_camera: Quat
    ned_from_base: Quat


Pair = tuple[Sample, Sample]


def rates_between(
    turning: Pair, moving: Pair, pose: Pose, clock: GimbalClock | None, gimbal_rad: float | None = None
) -> Rates:
    """Given the gimbal's noise, rates that the samples' noise could have made are shrunk to nothing.

    Least squares would otherwise take that noise for movement, and a parked vehicle would seem to show its clock.
    """
    (first, last), axes, shared = turning, pose.ned_from_ecef, pose.shared
    turn_s, move_s = last.time - first.time, moving[1].time - moving[0].time
    travel = sub(moving[1].lens, moving[0].lens)
    turn = between(first.ned_from_camera, last.ned_from_camera)
    base = between(first.ned_from_base, last.ned_from_base) if clock else ZERO
    gimbal = sub(turn, base)
    if gimbal_rad is not None:
        attitude_rad2 = max(shared[2:4]) ** 2 * -math.expm1(-turn_s / shared.attitude_s)
        travel = _shrunk(
            travel, (2 * shared.horizontal_m**2 + shared.vertical_m**2) / 3 * -math.expm1(-move_s / shared.position_s)
        )
        turn, base = _shrunk(turn, attitude_rad2 + gimbal_rad**2), _shrunk(base, attitude_rad2)
        gimbal = _shrunk(gimbal, gimbal_rad**2)
    velocity = scale(travel, 1 / move_s)
    by_clock = ZERO, ZERO
    if clock:  # re-dating the sightings moves the instant on; re-dating a sensor takes its own part of that back
        others = ZERO if clock.dates_attitude else base
        moved = others if clock.dates_sightings else sub(others, add(base, gimbal))
        by_clock = velocity if clock.dates_sightings else ZERO, apply_inverse(axes, scale(moved, 1 / turn_s))
    return Rates(velocity, apply_inverse(axes, scale(turn, 1 / turn_s)), by_clock)


def _shrunk(change: Vec, variance: float) -> Vec:
    """`variance` is what is new in each of the two samples. A fourth power leaves a clear rate nearly whole."""
    noise2, size2 = 2 * variance * _SIGNIFICANT**2, dot(change, change)
    return scale(change, 1 - (noise2 / size2) ** 2) if size2 > noise2 else ZERO
