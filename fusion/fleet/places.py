"""A published place as numbers."""

import math
from typing import NamedTuple, TypeVar

import numpy as np
from msgspec.structs import replace

from fusion.geodesy.algebra import Mat, Vec, add, apply, apply_inverse, sub
from fusion.geodesy.ellipsoid import ned_axes, to_ecef, to_geodetic
from fusion.geodesy.evaluate import Array
from fusion.geolocation.uncertainty import Spot, describe
from fusion.results import Find, Track

Placed = TypeVar("Placed", Track, Find)
Flat = tuple[float, float, float]
"""A level covariance: north-north, north-east and east-east."""


class Place(NamedTuple):
    ecef: Vec
    axes: Mat
    flat: Flat
    vertical_m2: float

    @classmethod
    def of(cls, message: Track | Find) -> "Place":
        (nn, ne, _), (_, ee, _), (_, _, dd) = message.cov_ned_m2
        ecef, axes = (
            to_ecef(math, message.lat_deg, message.lon_deg, message.hae_m),
            ned_axes(math, message.lat_deg, message.lon_deg),
        )
        return cls(ecef, axes, (nn + 1e-4, ne, ee + 1e-4), abs(dd) + 1e-4)

    @classmethod
    def at(cls, ecef: Vec, covariance: Array) -> "Place":
        """Of a covariance in ECEF."""
        axes = ned_axes(math, *to_geodetic(math, *ecef)[:2])
        (nn, ne, _), (_, ee, _), (_, _, dd) = (axes @ covariance @ np.transpose(axes)).tolist()
        return cls(ecef, axes, (nn, ne, ee), dd)

    def moved(self, ned: Vec) -> "Place":
        return Place(add(self.ecef, apply_inverse(self.axes, ned)), *self[1:])

    def offset_to(self, other: "Place") -> Vec:
        return apply(self.axes, sub(other.ecef, self.ecef))

    @property
    def variance_m2(self) -> float:
        return (self.flat[0] + self.flat[2]) / 2

    def spot(self) -> Spot:
        (nn, ne, ee), columns = self.flat, tuple(zip(*self.axes, strict=True))
        halves = [apply(((nn, ne, 0.0), (ne, ee, 0.0), (0.0, 0.0, self.vertical_m2)), column) for column in columns]
        x, y, z = (apply_inverse(self.axes, half) for half in halves)
        return describe(self.ecef, (x, y, z))[0]


def widened(message: Placed, eye: Vec | None, share: float, more_m: float = 0.0) -> Placed:
    """With a further sigma on the level: this share of its distance from the eye, and so much more."""
    place = Place.of(message)
    more_m2 = more_m**2 + (share * math.dist(place.ecef, eye or place.ecef)) ** 2
    nn, ne, ee = place.flat
    return replace(message, **place._replace(flat=(nn + more_m2, ne, ee + more_m2)).spot())
