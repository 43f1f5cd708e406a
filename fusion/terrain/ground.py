"""What the rest of the product asks of the ground."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from fusion.geodesy.algebra import Vec, along, dot, norm, scale
from fusion.geodesy.ellipsoid import MEAN_RADIUS_M
from fusion.geodesy.evaluate import Array
from fusion.results import Refusal

LIFTED_TO_M = 2.0
"""A lens that is a little under the ground is taken to be this far above it."""
_REFRACTION_SIGMA = 0.1  # k runs from about 0 on a sunny afternoon to 0.3 at night and over water


@dataclass(slots=True)
class Hit:
    """Where a ray first meets the ground, in ECEF: `range_m` along the straight `chord` from `lens`.

    The lens may have been lifted, and the air bends the ray, so neither need be as it was given.
    `normal` is that of the slope which governs the error: not of one cell, but of all the stretch that
    the errors could move the hit over. `sigma_m` is the vertical error of the ground and the bending.
    """

    lens: Vec
    chord: Vec
    range_m: float
    normal: Vec
    up: Vec
    sigma_m: float


class Ground(Protocol):
    @property
    def method(self) -> Literal["terrain", "surface"]: ...

    @property
    def cell_m(self) -> float: ...

    @property
    def sigma_m(self) -> float: ...

    def cast(self, lens: Vec, direction: Vec, height_sigma_m: float, pointing_sigma_rad: float) -> Hit:
        """Raises Refusal."""

    def hides(self, lens: Vec, point: Vec, le90_m: float) -> bool:
        """Whether a point lies so far behind or under the ground that no error explains it."""

    def heights(self, lat_deg: Array, lon_deg: Array) -> Array:
        """Above the ellipsoid; NaN where unknown."""


class Path(NamedTuple):
    """A ray through the air: at range r it has fallen `sag` · r² below the straight line from the lens.

    That is a circle of k times the Earth's curvature.
    """

    lens: Vec
    direction: Vec
    up: Vec
    sag: float

    @classmethod
    def of(cls, lens: Vec, direction: Vec, up: Vec, refraction: float) -> "Path":
        """Only the level part of a ray crosses the air's layers sideways, and is bent."""
        return cls(lens, direction, up, refraction * (1 - dot(up, direction) ** 2) / (2 * MEAN_RADIUS_M))

    def at(self, range_m: float) -> Vec:
        return along(along(self.lens, self.direction, range_m), self.up, -self.sag * range_m * range_m)

    def tangent(self, range_m: float) -> Vec:
        return along(self.direction, self.up, -2 * self.sag * range_m)

    def hit(self, range_m: float, normal: Vec, up: Vec, ground_sigma_m: float) -> Hit:
        """The normal is tilted so that the chord meets it at the angle at which the ray meets the ground."""
        if not self.sag:
            return Hit(self.lens, self.direction, range_m, normal, up, ground_sigma_m)
        chord = along(self.direction, self.up, -self.sag * range_m)
        length = norm(chord)
        tilted = along(normal, self.direction, -self.sag * range_m * dot(normal, self.up))
        bending_m = _REFRACTION_SIGMA * (1 - dot(self.up, self.direction) ** 2) * range_m**2 / (2 * MEAN_RADIUS_M)
        sigma_m = math.hypot(ground_sigma_m, bending_m)
        return Hit(self.lens, scale(chord, 1 / length), range_m * length, tilted, up, sigma_m)


def lift_m(clearance_m: float, height_sigma_m: float, ground_sigma_m: float) -> float:
    """How far to raise a lens. A truck's GPS height is under the model half of the time. Raises Refusal."""
    if not clearance_m < 0.05:
        return 0.0
    if -clearance_m > max(3 * math.hypot(height_sigma_m, ground_sigma_m), 5.0):
        raise Refusal("below_ground", f"the camera is {-clearance_m:.0f} m below the ground; check the height datums")
    return LIFTED_TO_M - clearance_m


def margin_m(le90_m: float, ground_sigma_m: float) -> float:
    """How far under the ground the errors could put a laser's point or its ray."""
    return 2 * le90_m + 3 * ground_sigma_m + 5
