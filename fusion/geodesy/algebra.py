"""Three-vectors, matrices and quaternions as plain tuples whose elements are floats or arrays."""

import math
from typing import TypeAlias

from fusion.geodesy.evaluate import DEG, RAD, Namespace, Real, where

Vec: TypeAlias = tuple[Real, Real, Real]
Mat: TypeAlias = tuple[Vec, Vec, Vec]
"""Three rows."""
Quat: TypeAlias = tuple[Real, Real, Real, Real]

ZERO: Vec = (0.0, 0.0, 0.0)
IDENTITY: Quat = (1.0, 0.0, 0.0, 0.0)


def add(a: Vec, b: Vec) -> Vec:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


def sub(a: Vec, b: Vec) -> Vec:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


def scale(a: Vec, k: Real) -> Vec:
    return a[0] * k, a[1] * k, a[2] * k


def along(origin: Vec, direction: Vec, k: Real) -> Vec:
    """origin + k · direction."""
    return origin[0] + k * direction[0], origin[1] + k * direction[1], origin[2] + k * direction[2]


def dot(a: Vec, b: Vec) -> Real:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def cross(a: Vec, b: Vec) -> Vec:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def norm(a: Vec) -> Real:
    return dot(a, a) ** 0.5


def unit(a: Vec) -> Vec:
    return scale(a, 1.0 / norm(a))


def apply(m: Mat, v: Vec) -> Vec:
    """m · v."""
    (a, b, c), (d, e, f), (g, h, i) = m
    x, y, z = v
    return a * x + b * y + c * z, d * x + e * y + f * z, g * x + h * y + i * z


def apply_inverse(m: Mat, v: Vec) -> Vec:
    """mᵀ · v, which undoes a rotation."""
    (a, b, c), (d, e, f), (g, h, i) = m
    x, y, z = v
    return a * x + d * y + g * z, b * x + e * y + h * z, c * x + f * y + i * z


def transpose(m: Mat) -> Mat:
    (a, b, c), (d, e, f), (g, h, i) = m
    return (a, d, g), (b, e, h), (c, f, i)


def compose(a: Quat, b: Quat) -> Quat:
    """The product that reads like matrices: a_from_c = compose(a_from_b, b_from_c)."""
    aw, ax, ay, az = a
    bw, bx, by, bz = b
    return (
        aw * bw - ax * bx - ay * by - az * bz,
        aw * bx + ax * bw + ay * bz - az * by,
        aw * by - ax * bz + ay * bw + az * bx,
        aw * bz + ax * by - ay * bx + az * bw,
    )


def conjugate(q: Quat) -> Quat:
    return q[0], -q[1], -q[2], -q[3]


def rotate(q: Quat, v: Vec) -> Vec:
    """Turn a vector by a unit quaternion."""
    w, x, y, z = q
    a, b, c = v
    tx, ty, tz = 2.0 * (y * c - z * b), 2.0 * (z * a - x * c), 2.0 * (x * b - y * a)
    return a + w * tx + y * tz - z * ty, b + w * ty + z * tx - x * tz, c + w * tz + x * ty - y * tx


def matrix_of(q: Quat) -> Mat:
    w, x, y, z = q
    return (
        (1.0 - 2.0 * (y * y + z * z), 2.0 * (x * y - w * z), 2.0 * (x * z + w * y)),
        (2.0 * (x * y + w * z), 1.0 - 2.0 * (x * x + z * z), 2.0 * (y * z - w * x)),
        (2.0 * (x * z - w * y), 2.0 * (y * z + w * x), 1.0 - 2.0 * (x * x + y * y)),
    )


def quaternion_of(xp: Namespace, yaw_deg: Real, pitch_deg: Real, roll_deg: Real) -> Quat:
    """The rotation of intrinsic Z-Y-X angles."""
    yaw, pitch, roll = yaw_deg * (RAD / 2), pitch_deg * (RAD / 2), roll_deg * (RAD / 2)
    cy, sy, cp, sp, cr, sr = xp.cos(yaw), xp.sin(yaw), xp.cos(pitch), xp.sin(pitch), xp.cos(roll), xp.sin(roll)
    cc, ss, cs, sc = cy * cp, sy * sp, cy * sp, sy * cp
    return cc * cr + ss * sr, cc * sr - ss * cr, cs * cr + sc * sr, sc * cr - cs * sr


def euler_of(xp: Namespace, w: Real, x: Real, y: Real, z: Real) -> Vec:
    """Yaw, pitch and roll of a quaternion of any length, good to rounding at every pitch.

    The half sum and half difference of yaw and roll come from separate pairs of components, so the
    one that still exists at ±90° keeps full precision. There the roll is reported as 0.
    """
    towards_up = xp.hypot(w + y, z - x)
    towards_down = xp.hypot(w - y, z + x)
    half_difference, half_sum = xp.atan2(z - x, w + y), xp.atan2(z + x, w - y)
    half_sum = where(xp, towards_down < 1e-14 * towards_up, half_difference, half_sum)
    half_difference = where(xp, towards_up < 1e-14 * towards_down, half_sum, half_difference)
    yaw, roll = (half_sum + half_difference) * DEG, (half_sum - half_difference) * DEG
    pitch = 2.0 * DEG * xp.atan2(towards_up, towards_down) - 90.0
    return 180.0 - (180.0 - yaw) % 360.0, pitch, 180.0 - (180.0 - roll) % 360.0


def rotation_vector(q: Quat) -> Vec:
    """Axis times angle in radians, the short way round. For floats only, as is its inverse."""
    w, x, y, z = q
    sine = math.hypot(x, y, z)
    k = math.copysign(2.0 * math.atan2(sine, abs(w)) / sine, w) if sine else 0.0
    return k * x, k * y, k * z


def from_rotation_vector(v: Vec) -> Quat:
    angle = math.hypot(*v)
    k = math.sin(angle / 2) / angle if angle else 0.0
    return math.cos(angle / 2), k * v[0], k * v[1], k * v[2]


def axis_quaternion(xp: Namespace, axis: str, angle_deg: Real) -> Quat:
    """A right-handed turn about "x", "y" or "z"; a leading minus reverses the axis."""
    half = angle_deg * (-RAD / 2 if axis[0] == "-" else RAD / 2)
    s, name = xp.sin(half), axis[-1]
    return xp.cos(half), s if name == "x" else 0.0, s if name == "y" else 0.0, s if name == "z" else 0.0
