"""Polygons as messages carry them: rings as encoded polylines, at six decimals of a degree."""

import functools
import math

import numpy as np
import shapely

from fusion.geodesy.ellipsoid import radii
from fusion.geodesy.evaluate import RAD, Array
from fusion.search.footprint import Shape

_PER_DEGREE = 1e6


def encode(shape: Shape) -> list[list[str]]:
    """From longitudes and latitudes."""
    parts = shapely.get_parts(shape)
    rings, owners = shapely.get_rings(parts[shapely.area(parts) > 0], return_index=True)
    points = np.rint(shapely.get_coordinates(rings)[:, ::-1] * _PER_DEGREE).astype(np.int64)
    steps, start, polygons = (points[1:] - points[:-1]).ravel().tolist(), 0, dict[int, list[str]]()
    for owner, count in zip(owners.tolist(), shapely.get_num_coordinates(rings).tolist(), strict=True):
        ring = points[start].tolist() + steps[2 * start : 2 * (start + count - 2)]  # the step that closes it is implied
        polygons.setdefault(owner, []).append("".join(map(_letters, ring)))
        start += count
    return list(polygons.values())


def decode(polygons: list[list[str]]) -> Shape:
    """Rounding can make a ring touch itself, so the result is mended. Raises ValueError."""
    rings = [[ring for ring in map(_decode_ring, polygon) if len(ring) > 2] for polygon in polygons]
    shape = shapely.MultiPolygon([shapely.Polygon(polygon[0], polygon[1:]) for polygon in rings if polygon])
    return shapely.make_valid(shape, method="structure", keep_collapsed=False)


def metres_per_degree(lat_deg: float) -> Array:
    """Of longitude, and of latitude."""
    meridian_m, prime_m = radii(math, lat_deg)
    return np.array([prime_m * math.cos(lat_deg * RAD) * RAD, meridian_m * RAD])


@functools.lru_cache(maxsize=4096)  # a tile that grows keeps most of its 600 differences
def _letters(step: int) -> str:
    """A difference of latitude or longitude, folded to be positive and written five bits to a letter."""
    letters, rest = "", 2 * step if step >= 0 else -2 * step - 1
    while rest >= 32:
        letters += chr(95 + rest % 32)
        rest //= 32
    return letters + chr(63 + rest)


def _decode_ring(text: str) -> Array:
    steps, value, shift = [], 0, 0
    for letter in text.encode():
        if not 63 <= letter < 127 or shift > 30:
            raise ValueError("a ring is no encoded polyline")
        value, shift = value + ((letter - 63) % 32 << shift), shift + 5
        if letter < 95:
            steps.append(-(value + 1) // 2 if value % 2 else value // 2)
            value = shift = 0
    if shift or len(steps) % 2:
        raise ValueError("a ring is cut off")
    points: Array = np.cumsum(np.reshape(steps, (-1, 2)), axis=0)[:, ::-1] / _PER_DEGREE
    return points
