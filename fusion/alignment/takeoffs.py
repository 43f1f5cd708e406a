"""A barometer's height, reckoned from the terrain at the take-off.

Such a height is a guess at the take-off's, which may be 100 m off, plus a good height above it. Where the aircraft
took off is seldom said. So the ground around a flight's first position is weighed: by how near it is, by whether the
aircraft would then be above the ground, and by the guess.
"""

import logging
import math
from collections import deque
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from drivers.messages import Position
from fusion.config import Config
from fusion.geodesy.ellipsoid import MEAN_RADIUS_M
from fusion.geodesy.evaluate import DEG, RAD
from fusion.geodesy.geoid import separation
from fusion.geolocation.budget import VERTICAL_M
from fusion.terrain.ground import Ground

log = logging.getLogger("fusion")

_OUT_PER_UP, _LEAST_OUT_M = 3.0, 5.0
"""Assumed: on average, the first position is three times as far from the take-off as it is above it."""
_RINGS = -np.log1p(-(np.arange(12) + 0.5) / 12)  # equal shares of an exponential distribution
_WAYS = np.exp(2j * np.pi * (np.arange(16) + np.arange(12)[:, None] / 2) / 16)
_BAROMETER_SHARE = 0.03  # of the height flown: air that is 9 °C off the standard atmosphere
_SAME_GUESS_M, _LONGEST_PAUSE_S = 3.0, 1800.0  # within one flight, the guess stays but for its rounding
_GUESS_M = 100.0  # where the message states no error
_MOST_FLIGHTS = 1000


@dataclass(slots=True)
class _Flight:
    """`found` is the take-off's height above the ellipsoid with its sigma, or None off the terrain."""

    source: str
    start: float
    end: float
    guess_m: float
    found: tuple[float, float] | None


class Takeoffs:
    def __init__(self, config: Config, ground: Ground | None) -> None:
        self._given_msl_m, self._ground = config.platform.takeoff_msl_m, ground
        self._flights = deque[_Flight](maxlen=_MOST_FLIGHTS)
        self.muted = False

    def mended(self, source: str, time: float, message: Position) -> Position:
        if (above_m := message.above_takeoff_m) is None or (self._given_msl_m is None and not self._ground):
            return message
        geoid_m = float(separation(math, message.lat_deg, message.lon_deg))
        height_m = message.hae_m if message.msl_m is None else message.msl_m + geoid_m
        if self._given_msl_m is not None:
            found: tuple[float, float] | None = self._given_msl_m + geoid_m, 0.0
        else:
            found = self._flight(source, time, message, math.nan if height_m is None else height_m - above_m).found
        if found is None:
            return message
        sigma_m = math.hypot(found[1], _BAROMETER_SHARE * above_m)
        # Within a plain receiver's error, it is left to the defaults, which let the adjustment learn the rest.
        own_m = None if sigma_m < VERTICAL_M else round(sigma_m, 1)
        return replace(message, hae_m=found[0] + above_m, msl_m=None, sigma_vertical_m=own_m, barometric=False)

    def _flight(self, source: str, time: float, message: Position, guess_m: float) -> _Flight:
        own = (flight for flight in reversed(self._flights) if flight.source == source and flight.start <= time)
        if (last := next(own, None)) and time <= last.end:
            return last
        if last and time - last.end < _LONGEST_PAUSE_S and not abs(guess_m - last.guess_m) > _SAME_GUESS_M:
            last.end, last.guess_m, last.found = time, guess_m, last.found or self._weigh(message, guess_m)
            return last
        self._flights.append(flight := _Flight(source, time, time, guess_m, self._weigh(message, guess_m)))
        if flight.found and not self.muted:
            self.muted = True
            log.warning(
                "%s: its height is barometric, so it is reckoned from the terrain where the flight began; "
                "if it took off from higher or lower ground, set platform.takeoff_msl_m",
                source,
            )
        return flight

    def _weigh(self, message: Position, guess_m: float) -> tuple[float, float] | None:
        assert self._ground and message.above_takeoff_m is not None
        offsets = (max(_OUT_PER_UP * abs(message.above_takeoff_m), _LEAST_OUT_M) * _RINGS[:, None] * _WAYS).ravel()
        offsets = np.append(offsets, 0) * DEG / MEAN_RADIUS_M
        lon_deg = message.lon_deg + offsets.imag / max(math.cos(message.lat_deg * RAD), 1e-3)
        heights = self._ground.heights((message.lat_deg + offsets.real).clip(-90, 90), (lon_deg + 180) % 360 - 180)
        if not len(known := heights[np.isfinite(heights)]):
            return None
        aloft = known + message.above_takeoff_m > heights[-1] - self._ground.sigma_m
        known = known[aloft] if aloft.any() else known
        mean_m, variance_m2 = float(known.mean()), float(known.var())
        if math.isnan(guess_m):
            return mean_m, math.sqrt(variance_m2)
        guess_m2, apart_m = (message.sigma_vertical_m or _GUESS_M) ** 2, guess_m - mean_m
        if apart_m**2 > 9 * (variance_m2 + guess_m2):  # one of the two is wrong, so the bound covers both
            return mean_m + apart_m / 2, abs(apart_m) / 2
        gain = variance_m2 / (variance_m2 + guess_m2)
        return mean_m + gain * apart_m, math.sqrt((1 - gain) * variance_m2)
