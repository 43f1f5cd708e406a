"""Do no harm: a correction is applied only as far as it is significant."""

import functools

import numpy as np

from fusion.geodesy.evaluate import Array
from fusion.geolocation.corrections import ASPECT, BORESIGHT, CLOCK, FOCAL, HEADING, HEIGHT, TIME, Indices, slot_at

_ROLL, _PITCH, _YAW = range(BORESIGHT.start, BORESIGHT.stop)
_GROUPS = ((5, HEADING, _YAW), (2, 3, 4, HEIGHT, _ROLL, _PITCH), (TIME, CLOCK), (FOCAL, ASPECT))
"""The slots that pass for one another, with their drifts. A path often shows their sum and none of its parts."""
_NONE_SIGMAS2, _ALL_SIGMAS2 = 1.0, 4.0  # Gao and Bruce's firm threshold: nothing below one sigma, and all above two


def significant(mean: Array, covariance: Array) -> tuple[Array, Array]:
    """The mean with each group drawn toward zero, and the others made to fit; and its mean squared error.

    Stated errors are a guess, and real sensors are often far better. What is held back is under one sigma a group.
    """
    applied = mean
    for group in _groups(len(mean)):
        if len(used := group[covariance.diagonal()[group] > 0]):
            weighted = np.linalg.lstsq(covariance[used][:, used], applied[used])[0]
            share = (float(applied[used] @ weighted) - _NONE_SIGMAS2) / (_ALL_SIGMAS2 - _NONE_SIGMAS2)
            if share < 1:
                applied = applied - (1 - max(share, 0.0)) * (covariance[:, used] @ weighted)
    return applied, covariance + np.outer(mean - applied, mean - applied)


@functools.cache
def _groups(size: int) -> list[Indices]:
    slots = [slot_at(index)[1] for index in range(size)]
    return [np.flatnonzero(np.isin(slots, group)) for group in _GROUPS]
