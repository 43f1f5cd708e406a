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
"""The one-sigma angular acceleration assumed where the samples cannot show it."""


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
