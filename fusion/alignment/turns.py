"""Interpolating rotations as rotations, so that ±180° and straight down are nothing special."""

import math
from collections.abc import Callable
from typing import TypeVar

from fusion.alignment.series import Span
from fusion.geodesy.algebra import ZERO, Quat, Vec, along, compose, conjugate, scale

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


def rotation_vector(q: Quat) -> Vec:
    """Axis times angle in radians, the short way round."""
    w, x, y, z = q
    sine = math.hypot(x, y, z)
    k = math.copysign(2.0 * math.atan2(sine, abs(w)) / sine, w) if sine else 0.0
    return k * x, k * y, k * z


def from_rotation_vector(v: Vec) -> Quat:
    angle = math.hypot(*v)
    k = math.sin(angle / 2) / angle if angle else 0.0
    return math.cos(angle / 2), k * v[0], k * v[1], k * v[2]
