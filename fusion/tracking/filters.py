"""Interacting multiple-model Kalman filters for all tracks at once: one row a track, one column a model.

Beside each state run its sensitivities to the adjustment's residual errors, as in Friedland's two-stage filter:
being linear, the filter treats them just as it treats the state. The tracks consider those errors and never
estimate them, so what the adjustment learned from a sighting cannot come back as evidence.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.geodesy.algebra import Mat, Vec
from fusion.geodesy.evaluate import Array, Namespace, Real
from fusion.geolocation.corrections import MOVES
from fusion.tracking import parameters as p
from fusion.tracking.measurements import JACOBIAN, NOISE, PLACE
from fusion.tracking.motion import MODELS, MOTION, POSITION, SIZE, STATIONARY, VELOCITY, Step

Rows = list[int] | slice

_STANDING, _ONLY_STATIONARY = 0.8, np.eye(MODELS)[STATIONARY]
_FEW = 24  # up to this many matrices, plain floats are quicker than arrays
_NORMAL = (2 * math.pi) ** -1.5
_ONES = np.ones((MODELS, 1))  # a product with it is a sum, and quicker for so few


@dataclass(slots=True)
class Comparison:
    """Measurements against predictions, for each pair (first axis) and model (second).

    `measured` is as `measure` gives it. `projected` is the filters' `joint` through the design, less what was measured:
    so the cross covariance, and beside it the innovation and its sensitivities, both negated. For `likelihoods` and
    `free`, see `likelihood`.
    """

    measured: Array
    mode_probabilities: Array
    projected: Array
    innovation_covariance: Array
    likelihoods: Array
    free: Sequence[Vec] | None

    @property
    def innovation(self) -> Array:
        return self.projected[..., SIZE : SIZE + 1]

    def take(self, pairs: list[int]) -> "Comparison":
        index = np.array(pairs, dtype=np.intp)
        return Comparison(
            self.measured.take(index, 0),
            self.mode_probabilities.take(index, 0),
            self.projected.take(index, 0),
            self.innovation_covariance.take(index, 0),
            self.likelihoods.take(index, 0),
            self.free and [self.free[k] for k in pairs],
        )


WHITENER, DISTANCE2, DENSITY = slice(0, 9), 9, 10


def likelihood(innovation: Array, innovation_covariance: Array, free: Sequence[Vec] | None) -> Array:
    """Along the last axis: the inverse of the innovation covariance's Cholesky factor, the squared Mahalanobis
    distance, and the normal density. Written out, this is quicker than LAPACK for one matrix and for thousands.

    A pair's direction in `free`, unless zero, is integrated out of its density. That a point lies on the ground is
    no evidence: it was put there. Only its bearing was measured.
    """
    table = np.concatenate((innovation_covariance, innovation), axis=-1).reshape(-1, 12)
    if len(table) > _FEW:
        directions: Array | None = np.repeat(free, MODELS, axis=0).T if free else None
        likelihoods = np.array(_likelihood(np, np.ascontiguousarray(table.T), directions)).T
    else:
        rows = enumerate(table.tolist())
        likelihoods = np.array([_likelihood(math, row, free and free[k // MODELS]) for k, row in rows])
    return likelihoods.reshape(-1, MODELS, DENSITY + 1)


def _likelihood(xp: Namespace, row: Real, free: Real) -> tuple[Real, ...]:
    xx, xy, xz, x, _, yy, yz, y, _, _, zz, z = row
    a = 1.0 / xp.sqrt(xx)
    yx, zx, zero = xy * a, xz * a, 0.0 * a
    b = 1.0 / xp.sqrt(abs(yy - yx * yx))  # abs() guards against rounding where a bearing's covariance is a needle
    zy = (yz - zx * yx) * b
    c = 1.0 / xp.sqrt(abs(zz - zx * zx - zy * zy))
    ba, cb = -yx * a * b, -zy * b * c
    ca = -(zx * a + zy * ba) * c
    u, v, w = a * x, ba * x + b * y, ca * x + cb * y + c * z
    across2 = distance2 = u * u + v * v + w * w
    peak = _NORMAL * a * b * c
    if free is not None:
        x, y, z = free
        x, y, z = a * x, ba * x + b * y, ca * x + cb * y + c * z
        length2 = x * x + y * y + z * z
        length2 += 2 * math.pi * (length2 == 0)  # which leaves the density of a pair with no such direction as it is
        across2, peak = abs(distance2 - (u * x + v * y + w * z) ** 2 / length2), peak * xp.sqrt(2 * math.pi / length2)
    # The tiny term keeps the models' odds defined when every density has underflowed.
    return a, zero, zero, ba, b, zero, ca, cb, c, distance2, peak * xp.exp(-0.5 * across2) + 1e-250 / (1.0 + across2)


def with_outliers(found: Comparison, innovation: Array, innovation_covariance: Array) -> Array:
    """`likelihood` for a detector that now and then errs far more, as when an object's foot is hidden.

    The densities of the two cases add up. The rest is that of the likelier, so an outlier moves a track little.
    """
    same = innovation_covariance is found.innovation_covariance
    usual = found.likelihoods if same else likelihood(innovation, innovation_covariance, found.free)
    widened = innovation_covariance + p.OUTLIER_VARIANCES * found.measured[:, None, :, NOISE]
    wide = likelihood(innovation, widened, found.free)
    densities = p.OUTLIERS * wide[..., DENSITY:]
    likelier = np.where(densities > usual[..., DENSITY:], wide, usual)
    likelier[..., DENSITY:] = densities + usual[..., DENSITY:]
    return likelier


class Filters:
    """`joint` is tracks × models × 13 × (13 + 1 + the estimate's columns): covariance, state and sensitivities.

    Side by side, one product moves all three. `jacobian` is that of each track's last measurement.
    `mobile` is 1 for a track that has moved, or whose label says that it will.
    """

    __slots__ = ("jacobian", "joint", "mobile", "mode_probabilities")

    def __init__(self, joint: Array, mode_probabilities: Array, jacobian: Array, mobile: Array) -> None:
        self.joint, self.mode_probabilities, self.jacobian, self.mobile = joint, mode_probabilities, jacobian, mobile

    @classmethod
    def empty(cls) -> "Filters":
        return cls(*(np.empty((0, *shape)) for shape in ((MODELS, SIZE, SIZE + 1), (MODELS,), (3, MOVES), ())))

    @property
    def width(self) -> int:
        return int(self.joint.shape[3])

    @property
    def covariances(self) -> Array:
        return self.joint[..., :SIZE]

    @property
    def states(self) -> Array:
        """With their sensitivities."""
        return self.joint[..., SIZE:]

    def predicted(self, step: Step) -> "Filters":
        joint = self.joint * step.factors
        positions, across = joint[:, :, POSITION], joint[..., POSITION]
        positions += step.dt_s * joint[:, :, VELOCITY]
        across += step.dt_s * joint[..., VELOCITY]
        joint += step.noise
        velocities, motion = joint[..., VELOCITY, SIZE], joint[..., MOTION, MOTION]
        speeds2 = np.minimum(np.vecdot(velocities, velocities) + step.least_speed2, step.top_speeds2)
        motion += speeds2[..., None, None] * step.acceleration
        return Filters(joint, self.mode_probabilities, self.jacobian, self.mobile)

    def mixed(self, switches: Array) -> "Filters":
        """Each model starts again from a blend of all, by the probabilities of switching to it."""
        mobile = np.maximum(self.mobile, self.mode_probabilities[:, STATIONARY] < p.MOVED)
        blend = self.mode_probabilities[:, None] * switches.take(mobile.astype(np.intp), 0)
        mode_probabilities = blend.sum(axis=2)
        blend /= mode_probabilities[:, :, None]
        joint = (blend @ self.joint.reshape(len(blend), MODELS, SIZE * self.joint.shape[3])).reshape(self.joint.shape)
        apart = self.joint[:, None, :, :, SIZE] - joint[:, :, None, :, SIZE]
        joint[..., :SIZE] += (apart.mT * blend[:, :, None]) @ apart
        return Filters(joint, mode_probabilities, self.jacobian, mobile)

    def compare(self, rows: Rows, measured: Array, residual: Array | None, free: Sequence[Vec] | None) -> Comparison:
        """Each measurement against its track in `rows`. `residual` is the covariance of the estimate's columns.

        Only as far as it moves the measurement otherwise than the track does that error widen the innovation
        covariance.
        """
        each, index = measured[:, None], rows if isinstance(rows, slice) else np.array(rows)
        design = each[..., :SIZE]
        projected = design @ self.joint[index]
        projected[..., SIZE:] -= each[..., PLACE:]
        covariance = design @ projected[..., :SIZE].mT + each[..., NOISE]
        if residual is not None:
            sensitivities = projected[..., SIZE + 1 :]
            covariance += sensitivities @ residual @ sensitivities.mT
        likelihoods = likelihood(projected[..., SIZE : SIZE + 1], covariance, free)
        return Comparison(measured, self.mode_probabilities[index], projected, covariance, likelihoods, free)

    def update(self, rows: list[int], found: Comparison) -> None:
        whitened = found.likelihoods[..., WHITENER].reshape(-1, MODELS, 3, 3) @ found.projected
        weights = found.mode_probabilities * found.likelihoods[..., DENSITY]
        index = slice(None) if len(rows) == len(self.joint) else np.array(rows)
        self.joint[index] -= whitened[..., :SIZE].mT @ whitened
        self.mode_probabilities[index] = weights / weights.dot(_ONES)
        self.jacobian[index] = found.measured.take(JACOBIAN, axis=2)

    def start(self, measured: Array, prior: Array, on_foot: list[bool]) -> None:
        """Add tracks. Each one's position is its measurement less the errors, so it is correlated with them."""
        count, _, width = measured.shape
        from_errors = np.empty((count, 1, SIZE, SIZE))
        from_errors[:] = np.eye(SIZE)
        from_errors[:, 0, POSITION, POSITION.stop :] = -measured[..., POSITION.stop : SIZE]
        joint = np.zeros((count, MODELS, SIZE, SIZE + width - PLACE))
        joint[..., :SIZE] = from_errors @ prior @ from_errors.mT
        joint[:, :, POSITION, POSITION] += measured[:, None, :, NOISE]
        joint[:, :, POSITION, SIZE:] = measured[:, None, :, PLACE:]
        self.joint = np.concatenate([self.joint, joint]) if len(self.joint) else joint
        self.mode_probabilities = np.concatenate(
            [
                self.mode_probabilities,
                [p.FIRST_MODE_PROBABILITIES] * count,
            ]
        )
        self.mobile = np.concatenate([self.mobile, on_foot])
        self.jacobian = np.concatenate([self.jacobian, measured.take(JACOBIAN, axis=2)])

    def leapt(self, leap: Vec) -> "Filters":
        """With every track moved as the vehicle's position was."""
        joint = self.joint.copy()
        joint[..., POSITION, SIZE] += leap
        joint[..., POSITION, POSITION] += p.LEAP_DOUBT**2 * np.outer(leap, leap)
        return Filters(joint, self.mode_probabilities, self.jacobian, self.mobile)

    def pin(self, row: int, position: Vec, sensitivity: Array | None, covariance: Mat, prior: Array) -> None:
        """Replace a track's state with that of an object found to stand at a position."""
        self.states[row], self.covariances[row] = 0.0, prior
        self.states[row, :, POSITION, 0], self.covariances[row, :, POSITION, POSITION] = position, covariance
        if sensitivity is not None:
            self.states[row, :, POSITION, 1:] = sensitivity
        self.mode_probabilities[row] = p.TRIANGULATED_MODE_PROBABILITIES

    def velocity(self, row: int) -> tuple[Vec, float]:
        """A track's mean velocity, and the variance of each horizontal part."""
        probabilities, velocities = self.mode_probabilities[row], self.joint[row, :, VELOCITY, SIZE]
        mean = probabilities.dot(velocities)
        within, between = self.joint[row, :, VELOCITY, VELOCITY].trace(axis1=1, axis2=2), velocities - mean
        return tuple(mean.tolist()), float(probabilities.dot(within + np.vecdot(between, between))) / 2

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
