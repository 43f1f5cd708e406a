"""A place for a pixel of a camera that recorded no angles, from a person's guess at them.

The errors are far too large to be linear, so the place and its bound come from seeded samples.
"""

import math

import numpy as np

from drivers.messages import Position
from fusion.geodesy.ellipsoid import ned_axes, to_ecef
from fusion.geodesy.evaluate import Array
from fusion.geodesy.geoid import separation
from fusion.geolocation.budget import HORIZONTAL_M, VERTICAL_M
from fusion.geolocation.level import SLOPE, TAKEOFF_M, TAKEOFF_SHARE
from fusion.geolocation.uncertainty import CE90_SIGMAS, Spot, describe
from fusion.results import Guess, Refusal
from fusion.terrain.ground import Ground

_SAMPLES = 4000
_PITCH_DEG, _HEADING_DEG = 7.0, 15.0  # assumed, one sigma: a guess by eye, or from memory of the controller's screen
_ANY_PITCH_DEG = -90.0, -15.0  # of a camera that is searching the ground
_WIDE_TANGENT, _MOST_ZOOM = 0.72, 2.0  # half the width of a 24 mm lens's picture, which may be zoomed or cropped
_ANY_HEIGHT_M = 30.0, 120.0  # where nothing tells it: from above the trees to the usual legal limit
_LEAST_HEIGHT_M, _FURTHEST_HEIGHTS = 5.0, 15.0


def guessed_place(
    position: Position, ground: Ground | None, right: float, down: float, tangent: float | None, guess: Guess
) -> Spot:
    """`right` and `down` are from the picture's middle in half widths, and `tangent` is of a half width, if known.

    Without both angles it is the ground under the aircraft, with a bound that reaches the object. Raises Refusal.
    """
    rng, (lat_deg, lon_deg) = np.random.default_rng(0), (position.lat_deg, position.lon_deg)
    ground_m, above_m, known = _heights(position, ground)
    heights_m = np.abs(rng.normal(above_m, math.hypot(TAKEOFF_M, TAKEOFF_SHARE * above_m), _SAMPLES))
    heights_m = heights_m if known else rng.uniform(*_ANY_HEIGHT_M, _SAMPLES)
    pitches = np.radians(
        rng.uniform(*_ANY_PITCH_DEG, _SAMPLES)
        if guess.pitch_deg is None
        else rng.normal(guess.pitch_deg, _PITCH_DEG, _SAMPLES)
    )
    tangents = tangent or _WIDE_TANGENT / _MOST_ZOOM ** (rng.random(_SAMPLES) ** 2)
    ahead = np.cos(pitches) + down * tangents * np.sin(pitches) + 1j * right * tangents
    drop = down * tangents * np.cos(pitches) - np.sin(pitches) + np.abs(ahead) * rng.normal(0, SLOPE, _SAMPLES)
    reach = ahead / np.maximum(drop, np.abs(ahead) / _FURTHEST_HEIGHTS)
    if guess.pitch_deg is not None and np.percentile(np.abs(reach), 85) > 0.99 * _FURTHEST_HEIGHTS:
        raise Refusal("above_horizon", "at that pitch the spot is too near the horizon to be placed")
    offsets, middle = heights_m * reach, 0j
    if guess.pitch_deg is not None and guess.heading_deg is not None:
        offsets = offsets * np.exp(1j * np.radians(rng.normal(guess.heading_deg, _HEADING_DEG, _SAMPLES)))
        middle = complex(np.median(offsets.real), np.median(offsets.imag))
    radius_m = float(np.percentile(np.abs(offsets - middle), 90))
    level_m2 = (radius_m / CE90_SIGMAS) ** 2 + (position.sigma_horizontal_m or HORIZONTAL_M) ** 2
    upright_m2 = (position.sigma_vertical_m or VERTICAL_M) ** 2 + (SLOPE * radius_m) ** 2 + np.var(heights_m)
    axes: Array = np.array(ned_axes(math, lat_deg, lon_deg))
    point = to_ecef(math, lat_deg, lon_deg, ground_m) + np.array([middle.real, middle.imag]) @ axes[:2]
    return describe(tuple(point.tolist()), (axes.T * (level_m2, level_m2, upright_m2) @ axes).tolist())[0]


def _heights(position: Position, ground: Ground | None) -> tuple[float, float, bool]:
    """The ground's above the ellipsoid, the aircraft's above that, and whether the second is known."""
    lat_deg, lon_deg = position.lat_deg, position.lon_deg
    geoid_m = float(separation(math, lat_deg, lon_deg))
    own_m = position.hae_m if position.msl_m is None else position.msl_m + geoid_m
    under_m = float(ground.heights(np.array([lat_deg]), np.array([lon_deg]))[0]) if ground else math.nan
    above_m = position.above_takeoff_m
    if own_m is not None and own_m > under_m and not position.barometric:
        above_m = own_m - under_m
    known, above_m = (above_m or 0.0) > 0, max(above_m or sum(_ANY_HEIGHT_M) / 2, _LEAST_HEIGHT_M)
    return under_m if math.isfinite(under_m) else geoid_m if own_m is None else own_m - above_m, above_m, known
