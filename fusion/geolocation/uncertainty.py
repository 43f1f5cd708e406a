"""Covariances, and the 90 % bounds that are published."""

import functools
import math
from collections.abc import Iterable
from typing import TypedDict

import numpy as np

from fusion.geodesy.algebra import Mat, Vec, apply, dot
from fusion.geodesy.ellipsoid import ned_axes, to_geodetic
from fusion.geodesy.evaluate import Array
from fusion.geodesy.geoid import separation
from fusion.geolocation.budget import UNDIVIDED_SHARE
from fusion.results import Fix, Row, Track

CE90_SIGMAS = 2.146  # of a circular normal error
LE90_SIGMAS = 1.6448536269514722
_STEPS = 128
_RATIOS = np.linspace(0, 1, _STEPS + 1)
_PER_UNIT = np.array([1e10] * 2 + [1e4] * 2 + [1e8] * 6 + [1e4] * 2)[:, None]


class Spot(TypedDict):
    """The fields that a fix and a track share."""

    lat_deg: float
    lon_deg: float
    hae_m: float
    msl_m: float
    cov_ned_m2: tuple[Row, Row, Row]
    ce90_m: float
    le90_m: float


def covariance_of(errors: Iterable[Vec], start: Mat | None = None) -> Mat:
    """The covariance of independent errors, each given as its one-sigma displacement."""
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = start or ((0.0, 0.0, 0.0),) * 3
    for x, y, z in errors:
        xx, xy, xz = xx + x * x, xy + x * y, xz + x * z
        yy, yz, zz = yy + y * y, yz + y * z, zz + z * z
    return (xx, xy, xz), (xy, yy, yz), (xz, yz, zz)


def with_floor(covariance: Mat, whole: Mat) -> Mat:
    """An average's covariance, given back the part of one fix's `whole` error that may be constant.

    Where averaging has won nothing, nothing is added; where it has won everything, the whole share is.
    For floats or arrays.
    """
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = covariance
    (a, b, c), (_, d, e), (_, _, f) = whole
    won = a + d + f - xx - yy - zz
    k = UNDIVIDED_SHARE * 0.5 * (won + abs(won)) / (a + d + f + 1e-300)
    xy, xz, yz = xy + k * b, xz + k * c, yz + k * e
    return (xx + k * a, xy, xz), (xy, yy + k * d, yz), (xz, yz, zz + k * f)


def ce90(nn: float, ne: float, ee: float) -> float:
    """The radius that holds 90 % of a two-dimensional normal error, within 0.01 % for any ellipse."""
    mean, half_difference = 0.5 * (nn + ee), math.hypot(0.5 * (nn - ee), ne)
    if mean <= 0:
        return 0.0
    place = _STEPS * math.sqrt(max(mean - half_difference, 0.0) / (mean + half_difference))
    step, table = min(int(place), _STEPS - 1), _radii()
    return math.sqrt(mean + half_difference) * (table[step] + (place - step) * (table[step + 1] - table[step]))


def ce90s(nn: Array, ne: Array, ee: Array) -> Array:
    """`ce90` for arrays."""
    mean, half_difference = 0.5 * (nn + ee), np.hypot(0.5 * (nn - ee), ne)
    major2 = mean + half_difference
    ratio = np.sqrt(np.maximum(mean - half_difference, 0.0) / (major2 + 1e-300))
    radii: Array = np.sqrt(major2) * np.interp(ratio, _RATIOS, _radii_array())
    return radii


@functools.cache
def _radii() -> list[float]:
    return list(map(float, _radii_array()))


@functools.cache
def _radii_array() -> Array:
    """CE90 in major sigmas, by the ratio of the axes, from P(r) = 1 - mean over θ of exp(-r² / 2σ(θ)²)."""
    angles = (np.arange(200) + 0.5) * (math.pi / 400)
    variances = np.cos(angles) ** 2 + _RATIOS[:, None] ** 2 * np.sin(angles) ** 2
    half_square = np.ones((_STEPS + 1, 1))
    for _ in range(8):  # Newton's method
        outside = np.exp(-half_square / variances)
        half_square += (outside.mean(axis=1, keepdims=True) - 0.1) / (outside / variances).mean(axis=1, keepdims=True)
    radii: Array = np.sqrt(2 * half_square[:, 0])
    return radii


def rounded(value: float, per_unit: float = 1e4) -> float:
    """Short numbers for thin links, several times quicker than round(value, digits)."""
    return round(value * per_unit) / per_unit


def describe(point: Vec, covariance: Mat) -> tuple[Spot, Mat]:
    """An ECEF point and covariance as they are published, and ned_from_ecef there."""
    lat_deg, lon_deg, hae_m = to_geodetic(math, *point)
    axes = north, east, down = ned_axes(math, lat_deg, lon_deg)
    nn, ne, nd = apply(axes, apply(covariance, north))
    eastwards = apply(covariance, east)
    ee, ed, dd = dot(east, eastwards), dot(down, eastwards), dot(down, apply(covariance, down))
    ne, nd, ed = round(ne * 1e8) / 1e8, round(nd * 1e8) / 1e8, round(ed * 1e8) / 1e8
    spot: Spot = {
        "lat_deg": round(lat_deg * 1e10) / 1e10,
        "lon_deg": round(lon_deg * 1e10) / 1e10,
        "hae_m": round(hae_m * 1e4) / 1e4,
        "msl_m": round((hae_m - separation(math, lat_deg, lon_deg)) * 1e4) / 1e4,
        "cov_ned_m2": (
            (round(nn * 1e8) / 1e8, ne, nd),
            (ne, round(ee * 1e8) / 1e8, ed),
            (nd, ed, round(dd * 1e8) / 1e8),
        ),
        "ce90_m": round(ce90(nn, ne, ee) * 1e4) / 1e4,
        "le90_m": round(LE90_SIGMAS * math.sqrt(abs(dd)) * 1e4) / 1e4,
    }
    return spot, axes


def widen(message: Fix | Track, level_m2: Array) -> None:
    """Add a covariance north and east."""
    ((nn, ne, nd), (_, ee, ed), down), ((north, across), (_, east)) = message.cov_ned_m2, level_m2.tolist()
    nn, ne, ee = rounded(nn + north, 1e8), rounded(ne + across, 1e8), rounded(ee + east, 1e8)
    if north or east:
        message.cov_ned_m2, message.ce90_m = ((nn, ne, nd), (ne, ee, ed), down), rounded(ce90(nn, ne, ee))


def tabulate(points: Array, covariances: Array) -> tuple[Array, Array]:
    """`describe` for many, which run along the last axis. The rows are in the order of `Spot`'s fields, and
    the covariance is its upper triangle.
    """
    lat_deg, lon_deg, hae_m = to_geodetic(np, *points)
    north, (east_x, east_y, _), down = ned_axes(np, lat_deg, lon_deg)
    axes = np.array([*north, east_x, east_y, 0 * east_x, *down]).reshape(3, 3, -1)
    (nn, ne, nd), (_, ee, ed), (_, _, dd) = np.einsum(
        "ikn,jkn->ijn", np.einsum("ijn,jkn->ikn", axes, covariances), axes
    )
    msl_m, le90_m = hae_m - separation(np, lat_deg, lon_deg), LE90_SIGMAS * np.sqrt(np.abs(dd))
    table = np.array([lat_deg, lon_deg, hae_m, msl_m, nn, ne, nd, ee, ed, dd, ce90s(nn, ne, ee), le90_m])
    return np.rint(table * _PER_UNIT) / _PER_UNIT, axes


def describe_all(points: Array, covariances: Array) -> list[Spot]:
    """`describe` for many, which run along the first axis."""
    table, _ = tabulate(points.T, covariances.transpose(1, 2, 0))
    return [
        {
            "lat_deg": lat,
            "lon_deg": lon,
            "hae_m": hae,
            "msl_m": msl,
            "cov_ned_m2": ((nn, ne, nd), (ne, ee, ed), (nd, ed, dd)),
            "ce90_m": ce,
            "le90_m": le,
        }
        for lat, lon, hae, msl, nn, ne, nd, ee, ed, dd, ce, le in table.T.tolist()
    ]
