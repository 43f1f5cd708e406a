"""Published places as numbers: how far apart two are, their weighted mean, and which lie near."""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from msgspec.structs import replace

from fusion.geodesy.algebra import Mat, Vec, add, apply, apply_inverse, sub
from fusion.geodesy.ellipsoid import ned_axes, to_ecef, to_geodetic
from fusion.geodesy.evaluate import Array
from fusion.geolocation.uncertainty import Spot, describe
from fusion.results import Find, Track

K = TypeVar("K", bound=Hashable)
Placed = TypeVar("Placed", Track, Find)
Flat = tuple[float, float, float]
"""A level covariance: north-north, north-east and east-east."""

_COMMON_SHARE = 0.1  # of the best variance, what no number of vehicles removes: one ground model, one sky of satellites
_CELL_M, _MOST_REACH_M = 100.0, 300.0  # a usual gate spans one or two cells; beyond the reach, a match is a guess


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
    return replace(message, **place._replace(flat=summed(place.flat, (0.0, 0.0, 0.0), 1.0, more_m2)).spot())


def sigmas2(north_m: float, east_m: float, flat: Flat) -> float:
    nn, ne, ee = flat
    return (ee * north_m * north_m - 2 * ne * north_m * east_m + nn * east_m * east_m) / (nn * ee - ne * ne)


def summed(a: Flat, b: Flat, share: float = 1.0, more_m2: float = 0.0) -> Flat:
    return share * (a[0] + b[0]) + more_m2, share * (a[1] + b[1]), share * (a[2] + b[2]) + more_m2


def mean_of(places: Sequence[Place]) -> Place:
    """Of independent estimates. Where they disagree by more than their errors, so much wider is its own."""
    first = places[0]
    if len(places) == 1:
        return first
    offsets = [first.offset_to(place) for place in places]
    a = b = c = p = q = weight = down = 0.0
    for (north, east, below), (_, _, (nn, ne, ee), vertical_m2) in zip(offsets, places, strict=True):
        k = 1 / (nn * ee - ne * ne)
        a, b, c, p, q = (
            a + k * ee,
            b - k * ne,
            c + k * nn,
            p + k * (ee * north - ne * east),
            q + k * (nn * east - ne * north),
        )
        weight, down = weight + 1 / vertical_m2, down + below / vertical_m2
    k = 1 / (a * c - b * b)
    north, east = k * (c * p - b * q), k * (a * q - b * p)
    misfit = sum(sigmas2(n - north, e - east, each.flat) for (n, e, _), each in zip(offsets, places, strict=True))
    k *= max(misfit / (2 * len(places) - 2), 1.0)
    common_m2 = _COMMON_SHARE * min(place.variance_m2 for place in places)
    vertical_m2 = 1 / weight + _COMMON_SHARE * min(place.vertical_m2 for place in places)
    return Place(
        first.moved((north, east, down / weight)).ecef,
        first.axes,
        (k * c + common_m2, -k * b, k * a + common_m2),
        vertical_m2,
    )


class Cells(Generic[K]):
    """So that the cost grows with what lies near, and not with all there is."""

    def __init__(self) -> None:
        self._cells: dict[tuple[int, ...], dict[K, None]] = {}
        self._homes: dict[K, tuple[int, ...]] = {}

    def put(self, key: K, ecef: Vec) -> None:
        if (home := tuple(int(part // _CELL_M) for part in ecef)) != self._homes.get(key):
            self.discard(key)
            self._homes[key] = home
            self._cells.setdefault(home, {})[key] = None

    def discard(self, key: K) -> None:
        if home := self._homes.pop(key, None):
            del self._cells[home][key]
            if not self._cells[home]:
                del self._cells[home]

    def near(self, ecef: Vec, reach_m: float) -> Iterator[K]:
        reach_m = min(reach_m, _MOST_REACH_M)
        xs, ys, zs = (range(int((p - reach_m) // _CELL_M), int((p + reach_m) // _CELL_M) + 1) for p in ecef)
        return (key for x in xs for y in ys for z in zs for key in self._cells.get((x, y, z), ()))
