"""The registration of a fleet: each vehicle's remaining errors, from the objects that several see at once.

One error displaces all that a vehicle sees in a way of its own: a heading turns the scene, and a height scales it. So
the places of the objects, which may move, and the sizes of the errors are one least-squares problem. Its prior is what
each vehicle states of itself. It is solved afresh each time, so nothing is counted twice.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, diags_array, eye_array
from scipy.sparse.linalg import spsolve

from fusion.geodesy.evaluate import RAD, Array

ERRORS, TURN = 10, 8
"""How many errors a vehicle has, and which of them is what remains of a wild compass."""
# Only their proportions count. They are those of equipment that nobody has calibrated.
_ACROSS = 2 * RAD, 0.7 * RAD, 0.15 * RAD, 1.7  # heading, the camera's yaw and roll, and the position in metres
_ALONG = 0.7 * RAD, 0.015, 4.5, 1.7  # the camera's pitch and focal length, and the height and position
_LEAST_DIP = 0.02  # a ray that does not descend is taken to, so that it has a ground to slide along
_CHANGE = 0.4  # sigmas by which errors drift in some seconds; with none, a simulated late vehicle costs 0.07 of IDF1
_WILD_SIGMAS, _LARGE_SIGMAS = 3.0, 2.0  # beyond these, the tails are heavy
_PASSES = 3  # with one, spoiled PETS loses 0.004 of IDF1
_SEEDS = 4  # of a vehicle's objects, so many are tried on each of the others'; it bounds the cost
_SHAPE_M, _SHAPE_SIGMAS = 0.5, 0.4  # what the best turn and scale leave of a sound vehicle's errors

Points = NDArray[np.complex128]
"""Metres north and east of a vehicle, so that a factor turns and scales them about it."""


def jacobians(sights: Array, covariances: Array, velocities: Array, turn_rad: float, lag_s: float) -> Array:
    """For each object of a frame, its displacement north and east by one sigma of each error. All is in NED.

    Four errors act across the line of sight and four along it, and each four are scaled to the stated `covariances`.
    That is by one factor for the frame, as a track's own sigma depends on its age. The last two errors are a further
    turn and lag, with the sigmas given.
    """
    ground = sights[:, :2].dot([1, 1j]) + 1e-6
    ahead = np.exp(1j * np.angle(ground.sum()))
    x, y = (ground / ahead).real, (ground / ahead).imag
    z = np.maximum(sights[:, 2], _LEAST_DIP * np.abs(ground) + 1e-3)
    dip = math.atan2(z.sum(), x.sum())
    c, s, one, zero = math.cos(dip), math.sin(dip), np.ones_like(x), np.zeros_like(x)
    depth = c * x + s * z
    across = (-y, x, zero), (-c * y, depth, -s * y), (-s * y, s * x - c * z, c * y), (zero, one, zero)
    along = (z, zero, -x), (x - c * depth, y, z - s * depth), (zero, zero, one), (one, zero, zero)
    forward, right, below = np.array(across + along).swapaxes(0, 1)
    fours = ((forward + 1j * right - (x + 1j * y) * below / z).T * (_ACROSS + _ALONG)).reshape(-1, 2, 4)
    units = _real(np.outer(ground / np.abs(ground), [1j, 1]))
    sigmas_m = np.sqrt(np.abs((units * (covariances[:, :2, :2] @ units)).sum(axis=1)))
    fours *= ahead * np.median(sigmas_m / np.linalg.norm(fours, axis=2), axis=0)[:, None]
    blunders = 1j * turn_rad * ground, lag_s * velocities[:, :2].dot([1, 1j])
    return _real(np.column_stack([fours.reshape(len(x), -1), *blunders]))


def solve(
    objects: NDArray[np.intp],
    sets: NDArray[np.intp],
    places_m: Array,
    jacobian: Array,
    noise_m: Array,
    twins: Sequence[tuple[int, int]],
) -> Array:
    """Each set of errors, in sigmas. Each row sights one of the `objects` under one of the `sets`.

    `twins` are pairs of sets that are one vehicle's, some seconds apart. The equations are sparse, so vehicles that
    share nothing cost no more together than apart. Each pass gives less weight to a sighting that fitted badly, which
    may be of another object, and to the prior of a large error.
    """
    first = 2 * (objects.max() + 1)
    size = first + ERRORS * (1 + max(sets.max(), np.max(twins, initial=0)))
    own = 2 * objects[:, None, None] + np.arange(2)[:, None]
    shared = np.broadcast_to(first + ERRORS * sets[:, None, None] + np.arange(ERRORS), jacobian.shape)
    columns, values = np.dstack([own, shared]).ravel(), np.dstack([np.ones(own.shape), jacobian]).ravel()
    design = csc_array((values, (np.arange(own.size).repeat(1 + ERRORS), columns)), shape=(own.size, size))
    now, then = (
        (first + ERRORS * at[:, None] + np.arange(ERRORS)).ravel() for at in np.reshape(twins, (-1, 2)).T.astype(int)
    )
    each = eye_array(size, format="csr")
    change, has_prior = (each[then] - each[now]) / _CHANGE, np.arange(size) >= first
    has_prior[then] = False
    weights, priors = noise_m**-2.0, has_prior * 1.0
    for _ in range(_PASSES):
        weighed = design.T @ diags_array(weights.repeat(2))
        normal = csc_array(weighed @ design + change.T @ change + diags_array(priors))
        solution: Array = spsolve(normal, weighed @ places_m.ravel(), "MMD_AT_PLUS_A")
        misses_m = np.linalg.norm((design @ solution).reshape(-1, 2) - places_m, axis=1)
        weights = np.maximum(noise_m, misses_m**2 / noise_m / _WILD_SIGMAS**2) ** -2.0
        priors = has_prior / np.maximum(np.abs(solution) / _LARGE_SIGMAS, 1.0) ** 2
    return solution[first:].reshape(-1, ERRORS)


def overlay(ours: Points, theirs: Points, sigma_m: float, most_turn_rad: float | None = None) -> tuple[float, float]:
    """How many of our points the best turn and scale bring near one of theirs, and that turn.

    Each pairing of one of ours with one of theirs gives a factor. Its scale must be within our error, and so must its
    turn unless a limit is given.
    """
    seeds = ours[:: max(len(ours) // _SEEDS, 1), None]
    factors, leeway = theirs / seeds, 3 * sigma_m / np.abs(seeds) + 0.01
    allowed = (np.abs(np.angle(factors)) < (most_turn_rad or leeway)) & (np.abs(np.log(np.abs(factors))) < leeway)
    if not len(factors := factors[allowed]):
        return 0.0, 0.0
    misses = np.abs((factors[:, None] * ours)[:, :, None] - theirs) / math.hypot(_SHAPE_M, _SHAPE_SIGMAS * sigma_m)
    # Counted from both sides, so that a huddle of one's objects round one of the other's is one match.
    counts = np.minimum(*(np.exp(-0.5 * misses.min(axis=side) ** 2).sum(axis=1) for side in (1, 2)))
    return float(counts.max()), float(np.angle(factors[counts.argmax()]))


def _real(points: Points) -> Array:
    return np.stack([points.real, points.imag], axis=1)
