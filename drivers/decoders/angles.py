"""Devices' own rotations and courses, as the fields of our messages."""

import math


def euler_of(w: float, x: float, y: float, z: float) -> tuple[float, float, float]:
    """Intrinsic Z-Y-X degrees. Half sums and differences keep the rotation exact looking straight down."""
    half_sum, half_difference = math.atan2(z + x, w - y), math.atan2(z - x, w + y)
    pitch = 2 * math.atan2(math.hypot(w + y, z - x), math.hypot(w - y, z + x)) - math.pi / 2
    yaw, roll = (math.remainder(angle, math.tau) for angle in (half_sum + half_difference, half_sum - half_difference))
    return math.degrees(yaw), math.degrees(pitch), math.degrees(roll)


def reorder_zxy(yaw_deg: float, roll_deg: float, pitch_deg: float) -> tuple[float, float, float]:
    """From a gimbal that turns yaw, roll, pitch."""
    roll, pitch = math.radians(roll_deg) / 2, math.radians(pitch_deg) / 2
    cr, sr, cp, sp = math.cos(roll), math.sin(roll), math.cos(pitch), math.sin(pitch)
    extra_yaw, el_deg, image_roll_deg = euler_of(cr * cp, sr * cp, cr * sp, sr * sp)
    return math.remainder(yaw_deg + extra_yaw, 360), el_deg, image_roll_deg


def north_and_east(speed_mps: float, course_deg: float) -> tuple[float, float]:
    course = math.radians(course_deg)
    return round(speed_mps * math.cos(course), 4), round(speed_mps * math.sin(course), 4)
