"""Whether a pose that was carried forward would gain enough from the samples that can still come in time."""

import math

from fusion.geolocation.pose import Carried, Pose


def waiting_pays(pose: Pose, deadline: float, ranges_m: list[float | None], gimbal_rad: float, share: float) -> bool:
    """Whether, at some range, its error is wider by more than that share than it would be at the deadline.

    Constant errors are left out, as they may be learned. An unknown range may be short or long, so the place and
    the direction are then each judged.
    """
    shared = pose.shared
    place_m2, turn_rad2 = 2 * shared.horizontal_m**2, shared.yaw_rad**2 + shared.tilt_rad**2 + 2 * gimbal_rad**2
    gain_m2 = gain_rad2 = 0.0
    for carried in pose.carried:
        left = _share_left(carried, deadline)
        place_m2, gain_m2 = place_m2 + left * carried.added_m2, gain_m2 + (1 - left) * carried.added_m2
        turn_rad2, gain_rad2 = turn_rad2 + left * carried.added_rad2, gain_rad2 + (1 - left) * carried.added_rad2
    allowed = (1 + share) ** 2 - 1
    known = [each for each in ranges_m if each]
    ends = [0.0, 1e6] if len(known) < len(ranges_m) else [min(known, default=0.0), max(known, default=0.0)]
    return any(gain_m2 + gain_rad2 * r * r > allowed * (place_m2 + turn_rad2 * r * r) for r in ends)


def _share_left(carried: Carried, deadline: float) -> float:
    """Of the added variance, once the samples that are due by the deadline have come."""
    if carried.next_arrival > deadline:
        return 1.0
    coming = 1 + math.floor((deadline - carried.next_arrival) / carried.interval_s)
    return max(1 - coming * carried.interval_s / carried.ahead_s, 0.0) ** 2
