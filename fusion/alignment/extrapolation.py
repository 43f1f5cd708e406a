"""Whether a pose that was carried forward is as good as one that was waited for."""

from fusion.geodesy.algebra import dot
from fusion.geolocation.pose import Pose


def is_good_enough(pose: Pose, ranges_m: list[float | None], gimbal_rad: float, share: float) -> bool:
    """At each range, its error may be wider by that share. Constant errors are left out, as they may be learned.

    An unknown range may be short or long, so the place and the direction must then each be good enough.
    """
    shared, (position, tilt, yaw) = pose.shared, (max(factor - 1, 0.0) for factor in pose.factors)
    place_m2, joints_rad2 = 2 * shared.horizontal_m**2, 2 * gimbal_rad**2
    turn_rad2 = shared.yaw_rad**2 + shared.tilt_rad**2 + joints_rad2
    added_m2 = position * place_m2 + sum(dot(error, error) for error in pose.position_errors)
    added_rad2 = yaw * shared.yaw_rad**2 + tilt * shared.tilt_rad**2
    added_rad2 += max(sum(dot(error, error) for error in pose.angle_errors) - joints_rad2, 0.0)
    allowed = (1 + share) ** 2 - 1
    known = [each for each in ranges_m if each]
    ends = [0.0, 1e6] if len(known) < len(ranges_m) else [min(known, default=0.0), max(known, default=0.0)]
    return all(added_m2 + added_rad2 * r * r <= allowed * (place_m2 + turn_rad2 * r * r) for r in ends)
