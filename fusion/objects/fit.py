"""The one fit of a place: generalised least squares. Leading axes are so many fits at once."""

import numpy as np

from fusion.geodesy.evaluate import Array

_COMMON_SHARE = 0.1  # of the best variance, what no number of vehicles removes: one ground model, one sky of satellites


def fit(places: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The likeliest place, its covariance, and each observation's gain: the matrix by which it moves that place.

    `places` are (..., k, 3). An observation's weight (..., k, 3, 3) is the sum of its row of blocks in the inverse of
    the covariance of them all. One of weight 0 is left out, so that fits of unequal size can share an array.
    """
    covariance = np.linalg.inv(weights.sum(axis=-3))
    gains = covariance[..., None, :, :] @ weights.mT
    first = places[..., 0, :]  # ECEF is too large to be multiplied as it is
    return first + np.matvec(gains, places - first[..., None, :]).sum(axis=-2), covariance, gains


def fit_independent(places: Array, covariances: Array, present: Array | None = None) -> tuple[Array, Array]:
    """Of several platforms' estimates, of which the first must be `present` (1, not 0).

    Where they disagree by more than their errors, the covariance is so much wider (Birge's ratio, counted on the two
    axes that are well observed).
    """
    present = np.ones(places.shape[:-1]) if present is None else present
    weights = np.linalg.inv(covariances) * present[..., None, None]
    place, covariance, _ = fit(places, weights)
    misses, count = places - place[..., None, :], present.sum(axis=-1)
    misfit = np.vecdot(misses, np.matvec(weights, misses)).sum(axis=-1) / np.maximum(2 * count - 2, 1)
    sizes = np.where(present > 0, np.trace(covariances, axis1=-2, axis2=-1), np.inf)
    best = np.take_along_axis(covariances, sizes.argmin(axis=-1)[..., None, None, None], axis=-3)[..., 0, :, :]
    widening, common = np.maximum(misfit, 1.0), _COMMON_SHARE * (count > 1)
    return place, covariance * widening[..., None, None] + best * common[..., None, None]
