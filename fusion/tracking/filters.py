"""Interacting multiple-model Kalman filters for all tracks at once: one row a track, one column a model.

Beside each state run its sensitivities to the adjustment's residual errors, as in Friedland's two-stage filter:
being linear, the filter treats them just as it treats the state. The tracks consider those errors and never
estimate them, so what the adjustment learned from a sighting cannot come back as evidence.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fusion.geodesy.algebra import Mat, Vec
from fusion.geodesy.evaluate import Array, Namespace, Real
from fusion.geolocation.corrections import MOVES
from fusion.tracking.measurements import Measurements
from fusion.tracking.motion import FIRST_ODDS, MODELS, POSITION, SIZE, STATIONARY, TRIANGULATED_ODDS, VELOCITY

Rows = NDArray[np.intp]

_STANDING, _ONLY_STATIONARY = 0.8, np.eye(MODELS)[STATIONARY]
_FEW = 24  # up to this many matrices, plain floats are quicker than arrays
_NORMAL = (2 * math.pi) ** -1.5
_ONES = np.ones((MODELS, 1))  # a product with it is a sum, and quicker for so few


@dataclass(slots=True)
class Comparison:
    """Measurements against predictions, for each pair (first axis) and model (second).

    `projected` is the filters' `joint` through the design, less what was measured: so the cross covariance, and beside
    it the innovation and its sensitivities, both negated. For the layout of `likelihoods`, see `likelihood`.
    """

    design: Array
    jacobian: Array
    projected: Array
    innovation_covariance: Array
    likelihoods: Array

    def take(self, pairs: Rows) -> "Comparison":
        return Comparison(*(getattr(self, name)[pairs] for name in self.__slots__))


WHITENER, WHITENED, DISTANCE2, DENSITY = slice(0, 9), slice(9, 12), 12, 13


def likelihood(innovation: Array, innovation_covariance: Array, free: Array | None = None) -> Array:
    """Along the last axis: the inverse of the innovation covariance's Cholesky factor, the innovation times that,
    the squared Mahalanobis distance, and the normal density.

    Written out, this is quicker than LAPACK for one matrix and for thousands. A pair's direction in
    `free`, unless zero, is integrated out of its density.
    """
    table = np.concatenate((innovation_covariance, innovation), axis=-1).reshape(-1, 12)
    if len(table) <= _FEW:
        likelihoods = np.array([_likelihood(math, *row) for row in table.tolist()]).reshape(
            *innovation_covariance.shape[:-2], 14
        )
    else:
        likelihoods = np.stack(_likelihood(np, *table.T), axis=-1).reshape(*innovation_covariance.shape[:-2], 14)
    if free is not None:
        pairs = free.any(axis=1)
        likelihoods[pairs, :, DENSITY] = _density_across(likelihoods[pairs], free[pairs])
    return likelihoods


def _density_across(likelihoods: Array, directions: Array) -> Array:
    """That a point lies on the ground is no evidence: it was put there. Only its bearing was measured."""
    whitened = (likelihoods[..., WHITENER].reshape(-1, MODELS, 3, 3) @ directions[:, None, :, None])[..., 0]
    length2 = np.vecdot(whitened, whitened)
    distance2 = np.abs(likelihoods[..., DISTANCE2] - np.vecdot(whitened, likelihoods[..., WHITENED]) ** 2 / length2)
    peak = likelihoods[..., 0] * likelihoods[..., 4] * likelihoods[..., 8] / (2 * math.pi * np.sqrt(length2))
    density: Array = peak * np.exp(-0.5 * distance2) + 1e-250 / (1.0 + distance2)
    return density


def _likelihood(xp: Namespace, *row: Real) -> tuple[Real, ...]:
    xx, xy, xz, x, _, yy, yz, y, _, _, zz, z = row
    a = 1.0 / xp.sqrt(xx)
    yx, zx, zero = xy * a, xz * a, 0.0 * a
    b = 1.0 / xp.sqrt(abs(yy - yx * yx))  # abs() guards against rounding where a bearing's covariance is a needle
    zy = (yz - zx * yx) * b
    c = 1.0 / xp.sqrt(abs(zz - zx * zx - zy * zy))
    ba, cb = -yx * a * b, -zy * b * c
    ca = -(zx * a + zy * ba) * c
    u, v, w = a * x, ba * x + b * y, ca * x + cb * y + c * z
    distance2 = u * u + v * v + w * w
    # The tiny term keeps the models' odds defined when every density has underflowed.
    density = _NORMAL * a * b * c * xp.exp(-0.5 * distance2) + 1e-250 / (1.0 + distance2)
    return a, zero, zero, ba, b, zero, ca, cb, c, u, v, w, distance2, density


class Filters:
    """`joint` is tracks × models × 13 × (13 + 1 + the estimate's columns): covariance, state and sensitivities.

    Side by side, one product moves all three. `jacobian` is that of each track's last measurement.
    """

    __slots__ = ("jacobian", "joint", "mode_probabilities")

    def __init__(self, joint: Array, mode_probabilities: Array, jacobian: Array) -> None:
        self.joint, self.mode_probabilities, self.jacobian = joint, mode_probabilities, jacobian

    @classmethod
    def empty(cls) -> "Filters":
        return cls(*(np.empty((0, *shape)) for shape in ((MODELS, SIZE, SIZE + 1), (MODELS,), (3, MOVES))))

    @property
    def covariances(self) -> Array:
        return self.joint[..., :SIZE]

    @property
    def states(self) -> Array:
        """With their sensitivities."""
        return self.joint[..., SIZE:]

    def predicted(self, transition: Array, noise: Array) -> "Filters":
        joint = transition @ self.joint
        np.add(transition @ joint[..., :SIZE].mT, noise, out=joint[..., :SIZE])
        return Filters(joint, self.mode_probabilities, self.jacobian)

    def mixed(self, switches: Array) -> "Filters":
        """Each model starts again from a blend of all, by the probabilities of switching to it."""
        blend, mode_probabilities = self.mode_probabilities[:, None] * switches, self.mode_probabilities.dot(switches.T)
        blend /= mode_probabilities[:, :, None]
        joint = (blend @ self.joint.reshape(len(blend), MODELS, SIZE * self.joint.shape[3])).reshape(self.joint.shape)
        apart = self.joint[:, None, :, :, SIZE] - joint[:, :, None, :, SIZE]
        joint[..., :SIZE] += (apart.mT * blend[:, :, None]) @ apart
        return Filters(joint, mode_probabilities, self.jacobian)

    def compare(
        self, rows: Rows | slice, measured: Measurements, residual: Array | None, free: Array | None
    ) -> Comparison:
        """Each measurement against its track in `rows`. `residual` is the covariance of the estimate's columns.

        Only as far as it moves the measurement otherwise than the track does that error widen the innovation
        covariance.
        """
        design = measured.design[:, None]
        projected = design @ self.joint[rows]
        projected[..., SIZE:] -= measured.points[:, None]
        innovation_covariance = design @ projected[..., :SIZE].mT + measured.noise[:, None]
        if residual is not None:
            innovation_covariance += projected[..., SIZE + 1 :] @ residual @ projected[..., SIZE + 1 :].mT
        return Comparison(
            design,
            measured.jacobian,
            projected,
            innovation_covariance,
            likelihood(projected[..., SIZE : SIZE + 1], innovation_covariance, free),
        )

    def update(self, rows: Rows | slice, found: Comparison) -> None:
        whitened = found.likelihoods[..., WHITENER].reshape(-1, MODELS, 3, 3) @ found.projected
        self.joint[rows] -= whitened[..., :SIZE].mT @ whitened
        mode_probabilities = self.mode_probabilities[rows] * found.likelihoods[..., DENSITY]
        self.mode_probabilities[rows], self.jacobian[rows] = (
            mode_probabilities / mode_probabilities.dot(_ONES),
            found.jacobian,
        )

    def start(self, measured: Measurements, prior: Array) -> None:
        """Add tracks. Each one's position is its measurement less the errors, so it is correlated with them."""
        count, _, width = measured.points.shape
        from_errors = np.tile(np.eye(SIZE), (count, 1, 1, 1))
        from_errors[:, 0, POSITION, POSITION.stop :] = -measured.design[:, :, POSITION.stop :]
        covariances = from_errors @ prior @ from_errors.mT
        covariances[:, :, POSITION, POSITION] += measured.noise[:, None]
        states = np.zeros((count, MODELS, SIZE, width))
        states[:, :, POSITION] = measured.points[:, None]
        joint = np.concatenate([covariances, states], axis=3)
        self.joint = np.concatenate([self.joint, joint]) if len(self.joint) else joint
        self.mode_probabilities = np.concatenate([self.mode_probabilities, np.tile(FIRST_ODDS, (count, 1))])
        self.jacobian = np.concatenate([self.jacobian, measured.jacobian])

    def pin(self, row: int, position: Vec, sensitivity: Array | None, covariance: Mat, prior: Array) -> None:
        """Replace a track's state with that of an object found to stand at a position."""
        self.states[row], self.covariances[row] = 0.0, prior
        self.states[row, :, POSITION, 0], self.covariances[row, :, POSITION, POSITION] = position, covariance
        if sensitivity is not None:
            self.states[row, :, POSITION, 1:] = sensitivity
        self.mode_probabilities[row] = TRIANGULATED_ODDS

    def keep(self, rows: list[int]) -> None:
        for name in self.__slots__:
            setattr(self, name, getattr(self, name)[rows])

    def means(self) -> Array:
        means: Array = (self.mode_probabilities[:, None] @ self.joint[..., SIZE])[:, 0]
        return means

    def estimates(self, grounded: list[int], residual: Array | None) -> tuple[Array, Array, Array | None]:
        """Each track's mean state, the covariance of its position, and what the `residual` adds to that.

        Where the stationary model is far ahead it speaks alone: the object then shows no drift, and
        the others' thin, wide tails do not swell a 90 % bound that they hardly move. In the `grounded`
        rows the tails are kept: there, a height error can make a walker look still for many seconds.
        """
        if not grounded and min(self.mode_probabilities[:, STATIONARY].tolist()) > _STANDING:
            means, covariances = self.joint[:, STATIONARY, :, SIZE:], self.joint[:, STATIONARY, POSITION, POSITION]
        else:
            standing = self.mode_probabilities[:, STATIONARY, None] > _STANDING
            mode_probabilities = np.where(standing, _ONLY_STATIONARY, self.mode_probabilities)[:, None]
            if grounded:
                mode_probabilities[grounded, 0] = self.mode_probabilities[grounded]
            means = (mode_probabilities @ self.states.reshape(len(mode_probabilities), MODELS, -1)).reshape(
                len(mode_probabilities), SIZE, -1
            )
            if grounded:
                means[standing[:, 0], VELOCITY] = 0.0
            apart = self.states[:, :, POSITION, 0] - means[:, None, POSITION, 0]
            within = mode_probabilities @ self.covariances[:, :, POSITION, POSITION].reshape(-1, MODELS, 9)
            covariances = within.reshape(-1, 3, 3) + (apart.mT * mode_probabilities) @ apart
        added = None if residual is None else means[:, POSITION, 1:] @ residual @ means[:, POSITION, 1:].mT
        return means[..., 0], covariances, added
