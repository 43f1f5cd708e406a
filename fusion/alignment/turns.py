"""Interpolating rotations as rotations, so that ±180° and straight down are nothing special."""

import math
from collections.abc import Callable
from typing import TypeVar

from fusion.alignment.series import Span
from fusion.geodesy.algebra import (
    ZERO,
    Quat,
    Vec,
    along,
    compose,
    conjugate,
    from_rotation_vector,
    rotation_vector,
    scale,
)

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


def interpolate(span: Span[T], rotation: Callable[[T], Quat]) -> tuple[Quat, Vec]:
    """The rotation at the instant, and the likely error of a steady turn as a rotation vector in the parent frame."""
    first = rotation(span.first)
    if not span.length_s:
        return first, ZERO
    back = conjugate(first)
    step = rotation_vector(compose(rotation(span.second), back))
    turned = compose(from_rotation_vector(scale(step, span.weight)), first)
    if span.third is None:
        return turned, ZERO
    miss = along(rotation_vector(compose(rotation(span.third), back)), step, -span.third_weight)
    return turned, scale(miss, span.bend)
