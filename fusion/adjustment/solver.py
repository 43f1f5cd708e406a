"""One Gauss-Newton step of the adjustment: generalised least squares, under the likeliest hypothesis of what moves."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fusion.adjustment.bundle import OF_SCENE, Scene
from fusion.adjustment.equations import Equations, linearise
from fusion.adjustment.hypotheses import Hypothesis, Mask
from fusion.adjustment.keyframes import Keyframe, Landmark, landmarks_of, set_errors
from fusion.adjustment.model import Model, Prior, too_slow
from fusion.geodesy.evaluate import Array
from fusion.geolocation.corrections import DRIFT, GROUPS
from fusion.geolocation.repairs import Repairs

_RIVAL_LOG_ODDS = 3.0  # a blunder that is a twentieth as likely as the likeliest is allowed for as well
TRUST_LOG_ODDS = math.log(40.0)  # that the landmarks stand; at lower odds, a slow party is trusted too often
WILD_SIGMAS = 4.0  # by chance, one value in 16,000
SMALL_STEP = 0.05  # of the range; what the linearisation then leaves out is a few pixels
_LOOSE_M, _LOOSE_RANGES = 1000.0, 5.0  # hold a landmark whose range nothing has shown yet, and say next to nothing
_LEAST_REDUNDANCY = 0.02  # a value that the others hardly check cannot be called wild
_MEDIAN_SIGMAS = 0.6745


class Held(NamedTuple):
    """The fit while every landmark and blunder keeps its last verdict.

    `weights` are the inverse covariance of the rows with all unknowns integrated out, and `weighted_misses` the misses
    times those. `log_evidence` leaves out what is the same for any changes.
    """

    unknowns: Array
    weights: Array
    weighted_misses: Array
    chi_square: float
    freedom: float
    log_evidence: float


@dataclass(slots=True)
class Solution:
    """`unknowns` and `covariance` are as in `equations`, for the likeliest hypothesis in which something stands.

    `moving` is that hypothesis's verdict on each landmark. `log_odds` compares it with the likeliest one in which the
    landmarks also move as one, like a party of walkers or flotsam. `speeds2` are their squared speeds in sigmas,
    under whichever is likelier. `rivals` are the constants that could be to blame in place of the `blunders`.
    `together` has the velocities, north and east, of the landmarks that would have only the common one.
    `scene` has the values of what the tie points share, if there are any.
    """

    equations: Equations
    landmarks: list[Landmark]
    normal: Array
    information_vector: Array
    unknowns: Array
    covariance: Array
    moving: Mask
    blunders: Mask
    rivals: Mask
    log_odds: float
    speeds2: Array
    likeliest: Array
    variance_factor: float
    residuals: Array
    errors: Array
    together: Array
    scene: Array

    @property
    def size(self) -> int:
        return len(self.blunders)

    def advance(self, keyframes: Sequence[Keyframe]) -> float:
        """Put landmarks and keyframes where the likeliest hypothesis has them. Gives the longest move over range."""
        set_errors(keyframes, self.errors)
        if not self.landmarks:
            return 0.0
        steps = self.likeliest[self.size : self.size + 3 * len(self.landmarks)].reshape(-1, 3)
        velocities = self.likeliest[self.size + 3 * len(self.landmarks) :].reshape(-1, 2)
        for landmark, step, velocity in zip(self.landmarks, steps, velocities, strict=True):
            landmark.ecef, landmark.velocity_mps = landmark.ecef + step, velocity
        offsets = np.array([landmark.ecef for landmark in self.landmarks]) - self.equations.poses.lenses[-1]
        return math.sqrt((np.vecdot(steps, steps) / (np.vecdot(offsets, offsets) + 1.0)).max())

    def normalised_residuals(self) -> Array:
        """Each sighting's worst residual, in sigmas of the residuals at large: Baarda's data snooping."""
        sizes, worst = np.abs(self.residuals), np.zeros(len(self.equations.metres))
        np.maximum.at(worst, self.equations.sightings, sizes)
        checked = np.sort(sizes[sizes > 0])
        return worst / max(float(checked[len(checked) // 2]) / _MEDIAN_SIGMAS if len(checked) >= 10 else 1.0, 1.0)

    def with_drifts(self, time: float, sigmas: Sequence[float]) -> tuple[Array, Array]:
        """The mean and covariance of all corrections, with the drifts as they were at a time; by kriging."""
        equations, size, own = self.equations, self.size, np.array(sigmas)[GROUPS]
        shared = equations.poses.drift_covariances(np.array([time]), own[None])[:, equations.frames, 0]
        cross = shared * equations.by_drift.T
        gain = cross @ equations.weights
        through = gain @ equations.design
        mean, covariance = self.unknowns[:size].copy(), self.covariance[:size, :size].copy()
        mean[DRIFT] = gain @ equations.observed - through @ self.unknowns
        covariance[DRIFT] = -through @ self.covariance[:, :size]
        covariance[:, DRIFT] = covariance[DRIFT].T
        covariance[DRIFT, DRIFT] = np.diag(own**2) - gain @ cross.T + through @ self.covariance @ through.T
        return mean, covariance

    def covariance_of_ties(self) -> Array:
        """Of the bundle's unknowns: the keyframes' moves, and the scene's. For a variance factor of 1."""
        equations, rows = self.equations, self.equations.tie_rows
        gain = equations.noise[rows] @ equations.weights
        through = equations.design[rows] - gain @ equations.design
        own = equations.noise[rows, rows] - gain @ equations.noise[:, rows]
        covariance: Array = own + through @ self.covariance @ through.T
        return covariance

    def evidence(self, prior: Prior) -> tuple[Array, Array]:
        """What these keyframes alone say of the constants, if every landmark stands: information matrix and vector.

        Any changes are integrated out, under the `prior` that has them.
        """
        size = self.equations.by_slot.shape[1]
        rest, changes = slice(size, self.size + 3 * len(self.landmarks)), np.arange(self.size - size)
        normal, vector = self.normal[rest, rest].copy(), self.information_vector[rest].copy()
        normal[changes, changes] += prior.sigmas[size:] ** -2
        vector[changes] += prior.information_vector[size:]
        through = np.linalg.solve(normal, self.normal[rest, :size]).T
        information = self.normal[:size, :size] - through @ self.normal[rest, :size]
        return information, self.information_vector[:size] - through @ vector


class Problem:
    """The normal equations, about the last step's corrections, blunders, variance factor and changes.

    The ground is not applied to the `unplaced`. `size` counts the corrections and the changes.
    """

    def __init__(
        self,
        keyframes: Sequence[Keyframe],
        prior: Prior,
        corrections: Array,
        blunders: Mask,
        variance_factor: float = 1.0,
        unplaced: frozenset[Landmark] = frozenset(),
        changes: Repairs | None = None,
        scene: Scene | None = None,
    ) -> None:
        if changes:
            prior, blunders = prior.with_changes(changes), np.pad(blunders, (0, len(changes.sizes)))
        self.landmarks, self.size = landmarks, size = landmarks_of(keyframes), len(blunders)
        self.keyframes = keyframes
        self.equations = equations = linearise(keyframes, landmarks, corrections, changes, scene)
        self._blunders, self._variance_factor = blunders, variance_factor
        self._weighted = equations.weights @ equations.design / variance_factor
        self._normal, self._vector = equations.design.T @ self._weighted, equations.observed @ self._weighted
        _add_places(self._normal, self._vector, landmarks, size, unplaced, equations.poses.lenses[-1])
        whole_normal, self._whole_vector = self._normal.copy(), self._vector.copy()
        whole_normal[:size, :size] += prior.information
        self._whole_vector[:size] += prior.information_vector
        self._model = Model(whole_normal, self._whole_vector, prior, landmarks)

    def held(self) -> Held:
        equations, chosen = self.equations, self._model.last_verdicts(self._blunders)
        unknowns, covariance = self._model.posterior(chosen)
        weights, gains = equations.weights / self._variance_factor, self._weighted @ covariance
        misses = equations.observed - equations.design @ unknowns
        weighted_misses = weights @ misses
        squares = equations.observed @ weights @ equations.observed - self._whole_vector @ unknowns
        return Held(
            unknowns,
            weights - gains @ self._weighted.T,
            weighted_misses,
            float(misses @ weighted_misses),
            max(len(misses) - float(np.vdot(gains, equations.design)), 1.0),
            -0.5 * (float(squares) + self._model.log_determinant(chosen)),
        )

    def errors(self, held: Held) -> Array:
        """Each keyframe's own."""
        return self.equations.errors(held.weighted_misses * self._variance_factor)

    def ordinary_gain(self) -> float:
        """The log odds of the likeliest movers and blunders against the last verdicts."""
        last = self._model.options.log_evidence(self._model.last_verdicts(self._blunders))
        return self._hypotheses[0].log_evidence - last

    @functools.cached_property
    def _hypotheses(self) -> tuple[Hypothesis, Hypothesis]:
        return self._model.search(self._blunders)

    def solve(self) -> Solution:
        equations, model, (standing, together) = self.equations, self._model, self._hypotheses
        suspects = model.options.rivals(standing.chosen, model.is_blunder, _RIVAL_LOG_ODDS)
        unknowns, covariance = likeliest, likeliest_covariance = model.posterior(standing.chosen | suspects)
        moving, first = standing.chosen[model.velocities], self.size + 3 * len(self.landmarks)
        adrift = model.posterior(together.chosen)
        log_odds = standing.log_evidence - together.log_evidence
        log_odds += too_slow(adrift[0][first:], adrift[1].diagonal()[first:], moving)
        if log_odds < 0:
            likeliest, likeliest_covariance = adrift
        if equations.show_the_ground and log_odds < TRUST_LOG_ODDS:  # no landmark need then be trusted
            unknowns, covariance = model.posterior(together.chosen | suspects)
        misses = equations.observed - equations.design @ likeliest
        weighted_misses, own = equations.weights @ misses, equations.weights.diagonal()
        gains = self._weighted @ likeliest_covariance
        left = own - np.vecdot(gains, self._weighted) * self._variance_factor
        residuals = np.where(left > _LEAST_REDUNDANCY * own, weighted_misses / np.sqrt(np.abs(left) + 1e-30), 0.0)
        freedom = max(len(misses) - float(np.vdot(gains, equations.design)), 1.0)
        return Solution(
            equations,
            self.landmarks,
            self._normal,
            self._vector,
            unknowns,
            covariance,
            moving,
            model.constants_of(standing.chosen),
            model.constants_of(suspects),
            log_odds,
            (likeliest[first:] ** 2 / (likeliest_covariance.diagonal()[first:] + 1e-12)).reshape(-1, 2).sum(axis=1),
            likeliest,
            # Only what chance cannot explain counts: the chi-square is set against two sigmas above its mean.
            max(float(misses @ weighted_misses) / (freedom + 2 * math.sqrt(2 * freedom)), 1.0),
            residuals,
            equations.errors(weighted_misses),
            adrift[0][first:].reshape(-1, 2)[~together.chosen[model.velocities]],
            (equations.sigmas**2 * weighted_misses)[-OF_SCENE:] if equations.bundle else np.zeros(OF_SCENE),
        )


def _add_places(
    normal: Array,
    information_vector: Array,
    landmarks: Sequence[Landmark],
    size: int,
    unplaced: frozenset[Landmark],
    lens: Array,
) -> None:
    """What the survey or the ground says of each landmark."""
    places = np.arange(size, size + 3 * len(landmarks))
    ranges_m = np.linalg.norm(np.reshape([landmark.ecef - lens for landmark in landmarks], (-1, 3)), axis=1)
    normal[places, places] += np.maximum(_LOOSE_M, _LOOSE_RANGES * ranges_m).repeat(3) ** -2
    for start, landmark in zip(places[::3].tolist(), landmarks, strict=True):
        own = slice(start, start + 3)
        if landmark.surveyed:
            ecef, sigma_m = landmark.surveyed
            normal[own, own] += np.eye(3) / sigma_m**2
            information_vector[own] += (ecef - landmark.ecef) / sigma_m**2
        elif landmark.plane and landmark not in unplaced:
            gradient = np.divide(landmark.plane.gradient, landmark.plane.sigma_m)
            normal[own, own] += gradient[:, None] * gradient
            information_vector[own] += gradient * gradient.dot(landmark.plane.point - landmark.ecef)
