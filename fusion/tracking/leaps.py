"""Notices when the vehicle's position leaps, as it does when a receiver gains or loses satellites.

If it really has, every sighting leaps with it. Nothing here says which side of the leap is right, so tracks follow
it as fixes do.
"""

import math

from fusion.geodesy.algebra import ZERO, Vec, along, dot, scale, sub
from fusion.geolocation.pose import Pose, Shared
from fusion.tracking import parameters as p

_LEAST_LEG_S = 0.03  # two cameras' frames may be too close in time to give the vehicle's velocity
_MOST_IN_A_ROW = 2  # interpolation spreads a leap over a frame or two; after that it is a new velocity


class Leaps:
    def __init__(self) -> None:
        self._time, self._place = -math.inf, ZERO
        self._velocity, self._leg_s, self._leaps = ZERO, math.inf, 0
        self._usual_m2_s4 = (p.LEAP_MPS2 / p.LEAP_SIGMAS) ** 2

    def take(self, pose: Pose, commit: bool) -> Vec | None:
        """How far it is from where it was heading, if neither its usual motion nor its stated errors explain that."""
        if (dt_s := pose.time - self._time) < _LEAST_LEG_S:
            return None
        moved = sub(pose.raw.antenna, self._place)
        miss = along(moved, self._velocity, -dt_s) if self._leg_s < math.inf else ZERO
        acceleration2 = dot(miss, miss) / (0.5 * dt_s * (dt_s + self._leg_s)) ** 2
        limit2 = max(p.LEAP_MPS2**2, p.LEAP_SIGMAS**2 * self._usual_m2_s4)
        leapt = acceleration2 > limit2 and dot(miss, miss) > p.LEAP_VARIANCES * _renewed_m2(pose.shared, dt_s)
        if commit:
            if not leapt or self._leaps >= _MOST_IN_A_ROW:
                self._velocity, self._leg_s = scale(moved, 1 / dt_s), dt_s
            self._time, self._place, self._leaps = pose.time, pose.raw.antenna, leapt * (self._leaps + 1)
            self._usual_m2_s4 += (min(acceleration2, limit2) - self._usual_m2_s4) / p.LEAP_FRAMES
        return miss if leapt else None


def _renewed_m2(shared: Shared, dt_s: float) -> float:
    return (2 * shared.horizontal_m**2 + shared.vertical_m**2) * -math.expm1(-2 * dt_s / shared.position_s)
