"""Interpolating rotations as rotations, so that ±180° and straight down are nothing special."""

import math
from collections.abc import Callable
from typing import TypeVar

from fusion.alignment.series import Span
from fusion.geodesy.algebra import ZERO, Quat, Vec, compose, conjugate, rotation_vector

T = TypeVar("T")

UNSEEN_TURN_RAD_S2 = math.radians(30.0)
"""The one-sigma angular acceleration assumed where the samples have not shown it."""

_RESTING_DEG = 0.5  # what has turned less in two seconds is not being steered


def movement(*pairs_deg: tuple[float | None, float | None]) -> float:
    """For a `Series` of angles."""
    return max(abs(math.remainder((one or 0.0) - (other or 0.0), 360)) for one, other in pairs_deg) / _RESTING_DEG


def between(one: Quat, other: Quat) -> Vec:
    """The turn from one rotation to another, as a rotation vector in their parent frame."""
    return rotation_vector(compose(other, conjugate(one)))


def interpolate(span: Span[T], rotation: Callable[[T], Quat], with_bend: bool = True) -> tuple[Quat, Vec]:
    """The rotation at the instant, and the likely error of a steady turn as a rotation vector in the parent frame.

    The first is Shoemake's slerp. The second is the turn `between` the first and third samples, less the steady
    turn's share. Each turn is linear in its quaternion once that is scaled by its arc, so one product gives both.
    """
    aw, ax, ay, az = first = rotation(span.first)
    if not span.length_s:
        return first, ZERO
    bw, bx, by, bz = rotation(span.second)
    arc, sine = _arc(aw * bw + ax * bx + ay * by + az * bz)
    a, b = math.sin((1.0 - span.weight) * arc) / abs(sine), math.sin(span.weight * arc) / sine
    turned = a * aw + b * bw, a * ax + b * bx, a * ay + b * by, a * az + b * bz
    if span.third is None or not with_bend:
        return turned, ZERO
    cw, cx, cy, cz = rotation(span.third)
    third_arc, third_sine = _arc(aw * cw + ax * cx + ay * cy + az * cz)
    twice_bend = 2.0 * span.bend
    b, c = twice_bend * span.third_weight * arc / sine, twice_bend * third_arc / third_sine
    w, x, y, z = c * cw - b * bw, c * cx - b * bx, c * cy - b * by, c * cz - b * bz
    return turned, (
        x * aw - w * ax - y * az + z * ay,
        y * aw - w * ay - z * ax + x * az,
        z * aw - w * az - x * ay + y * ax,
    )


def _arc(cosine: float) -> tuple[float, float]:
    """The shorter arc between two quaternions from their product, and its sine, negative if one must be negated.

    A tiny arc is known only to 1e-8, but it is used only in ratios, which that leaves exact to rounding.
    """
    arc = math.acos(abs(cosine)) if -1.0 < cosine < 1.0 else 1e-8
    return arc, math.copysign(math.sin(arc), cosine)
