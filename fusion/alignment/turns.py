"""Interpolating rotations as rotations, so that ±180° and straight down are nothing special."""

import math
from collections.abc import Callable
from typing import TypeVar

from fusion.alignment.series import Span
from fusion.geodesy.algebra import ZERO, Quat, Vec, compose, from_rotation_vector, rotation_vector

T = TypeVar("T")

UNSEEN_TURN_RAD_S2 = math.radians(30.0)
"""The one-sigma angular acceleration assumed where the samples have not shown it."""

_RESTING_DEG = 0.5  # what has turned less in two seconds is not being steered


def movement(*pairs_deg: tuple[float | None, float | None]) -> float:
    """For a `Series` of angles."""
    return max(abs(math.remainder((one or 0.0) - (other or 0.0), 360)) for one, other in pairs_deg) / _RESTING_DEG


def between(one: Quat, other: Quat) -> Vec:
    """The turn from one rotation to another, as a rotation vector in their parent frame.

    It is `compose(other, conjugate(one))` written out, as every pose takes four of them.
    """
    aw, ax, ay, az = other
    bw, bx, by, bz = one
    return rotation_vector(
        (
            aw * bw + ax * bx + ay * by + az * bz,
            ax * bw - aw * bx - ay * bz + az * by,
            ax * bz - aw * by + ay * bw - az * bx,
            ay * bx - (aw * bz + ax * by) + az * bw,
        )
    )


def interpolate(span: Span[T], rotation: Callable[[T], Quat], with_bend: bool = True) -> tuple[Quat, Vec]:
    """The rotation at the instant, and the likely error of a steady turn as a rotation vector in the parent frame."""
    first = rotation(span.first)
    if not span.length_s:
        return first, ZERO
    (x, y, z), weight = between(first, rotation(span.second)), span.weight
    turned = compose(from_rotation_vector((x * weight, y * weight, z * weight)), first)
    if span.third is None or not with_bend:
        return turned, ZERO
    (u, v, w), reach, bend = between(first, rotation(span.third)), span.third_weight, span.bend
    return turned, ((u - reach * x) * bend, (v - reach * y) * bend, (w - reach * z) * bend)
