"""How much of a calibration is left after a power cycle, some time and a journey.

Each constant is a Gauss-Markov process about its prior, so with a correlation a between then and now, and in sigmas of
the prior, the mean m becomes A m and the covariance P becomes I - A (I - P) A. Every figure here is assumed: no
vehicle's constants have been followed from flight to flight.
"""

import math
from typing import NamedTuple

import numpy as np

from fusion.adjustment.learned import Learned, Moment
from fusion.geodesy.ellipsoid import to_ecef
from fusion.geodesy.evaluate import Array

_HOUR_S, _SEASON_S = 3600.0, 90 * 86_400.0
UNKNOWN_AGE_S = _SEASON_S
"""Where the date is unknown, or has gone back. It leaves a hint of the hardware, and nothing else."""
_SITE_M = 5000.0  # the ground's error and the local magnetic field are those of one valley
_FORGOTTEN = 0.5  # a blunder that has lost this share is looked for anew, so that its wide prior does not stay


class _Process(NamedTuple):
    """`renewed` is the share of the prior's variance that each power cycle draws anew."""

    correlation_s: float
    renewed: float
    of_the_site: bool = False


_HARDWARE = _Process(_SEASON_S, 0.02)  # a gimbal finds its zero again within 0.1° of the usual 0.7°
_PROCESSES = {
    "heading_deg": _Process(12 * _HOUR_S, 0.02, True),  # another battery beside the compass: 0.3° of 2°
    "height_m": _Process(6 * _HOUR_S, 0.04, True),  # the weather moves a barometer by some 2 m in an hour
    "time_s": _Process(_SEASON_S, 0.1),  # a video's buffers fill anew: most of a frame, of 0.08 s
    "clock_s": _Process(_SEASON_S, 1.0),  # a device sets its clock at each start
}


def distance_m(one: Moment, other: Moment) -> float:
    return math.dist(*(to_ecef(math, each.lat_deg, each.lon_deg, 0.0) for each in (one, other)))


def age_s(then: Moment, now: Moment) -> float | None:
    """None if it cannot be known."""
    return None if then.time is None or now.time is None or now.time < then.time else now.time - then.time


def correlations(learned: Learned, now: Moment, same_site: bool) -> Array:
    """Of each constant, between then and now. `same_site` is the config's word on that."""
    passed_s = UNKNOWN_AGE_S if (known_s := age_s(learned.moment, now)) is None else known_s
    near = math.exp(-2 * (distance_m(learned.moment, now) / _SITE_M) ** 2) * same_site
    kept = []
    for name, blunder in zip(learned.names, learned.blunders, strict=True):
        process = _PROCESSES.get(name.rpartition(".")[2], _HARDWARE)
        share = (1 - process.renewed) * math.exp(-2 * passed_s / process.correlation_s)
        lost = 1 - share * (near if process.of_the_site else 1.0)
        if blunder:  # its prior is several times as wide, and it wanders no faster for that
            lost = lost**2 if lost < _FORGOTTEN else 1.0
        kept.append(1 - lost)
    return np.sqrt(kept)
