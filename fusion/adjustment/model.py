"""What is believed before a window's sightings, and the unknowns that its hypotheses switch on and off."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusion.adjustment.hypotheses import Hypothesis, Mask, Options
from fusion.adjustment.keyframes import Landmark
from fusion.geodesy.evaluate import Array
from fusion.geolocation.corrections import Indices
from fusion.geolocation.repairs import Repairs

_OWN_SPEED_MPS, _COMMON_SPEED_MPS = 0.8, 0.35
"""One sigma on each axis: of a walker, and of a party that dawdles or drifts. Quicker ones show under any prior."""
_MOVER_LOG_ODDS = math.log(10.0)  # a landmark must earn trust: ten to one that it moves, until the data say otherwise
_BLUNDER_LOG_ODDS = math.log(0.003)  # a dozen constants can each be wrong, and one vehicle in thirty has a mistake


class Prior(NamedTuple):
    """The constants' sigmas, and those of a blunder in each. The information is from earlier keyframes."""

    sigmas: Array
    blunders: Array
    information: Array
    information_vector: Array
    mover_log_odds: float = _MOVER_LOG_ODDS

    def with_changes(self, changes: Repairs) -> "Prior":
        means, sigmas = np.array([change.prior for change in changes.changes]).T
        return Prior(
            np.concatenate([self.sigmas, sigmas]),
            np.pad(self.blunders, (0, len(sigmas))),
            np.pad(self.information, (0, len(sigmas))),
            np.concatenate([self.information_vector, means / sigmas**2]),
            self.mover_log_odds,
        )


def too_slow(velocities: Array, variances: Array, moving: Mask) -> float:
    """Log odds against a common motion for being too slow to be one.

    A normal prior is densest at rest, so it could never be ruled out. Weighting it by the squared speed
    (Johnson and Rossell's moment prior) multiplies the evidence by that square's posterior mean over its prior one.
    """
    squares = (velocities**2 + variances)[~moving.repeat(2)]
    return max(-math.log(float(squares.mean()) / _COMMON_SPEED_MPS**2 + 1e-12), 0.0) if len(squares) else 0.0


class Model:
    """The unknowns, scaled: those that are always there, then options for blunders, velocities and a common one."""

    def __init__(self, normal: Array, information_vector: Array, prior: Prior, landmarks: Sequence[Landmark]) -> None:
        size, count = len(prior.sigmas), len(landmarks)
        usual, self._wide = np.flatnonzero(prior.sigmas), np.flatnonzero(prior.blunders * normal.diagonal()[:size])
        self._size, self._always = size, len(usual) + 3 * count
        self.velocities = slice(len(self._wide), len(self._wide) + count)
        self.is_blunder: Mask = np.arange(self.velocities.stop + 1) < self.velocities.start
        self._movable: Mask = np.array([landmark.surveyed is None for landmark in landmarks], bool)
        self._were_moving: Mask = np.array([not landmark.standing for landmark in landmarks], bool)

        scales = self._scales = np.zeros((len(information_vector), self._always + 2 * len(self.is_blunder)))
        places, speeds = np.arange(3 * count), np.arange(2 * count)
        scales[usual, np.arange(len(usual))] = prior.sigmas[usual]
        scales[size + places, len(usual) + places] = 1.0
        scales[self._wide, self._always + 2 * np.arange(len(self._wide))] = prior.blunders[self._wide]
        velocities, movable = size + 3 * count + speeds, self._movable.repeat(2)
        scales[velocities, self._always + 2 * self.velocities.start + speeds] = _OWN_SPEED_MPS * movable
        scales[velocities, speeds % 2 - 2] = _COMMON_SPEED_MPS * movable
        units = np.ones(scales.shape[1])
        units[len(usual) : self._always] = 0.0
        self._normal = scales.T @ normal @ scales + np.diag(units)
        self._information_vector = information_vector @ scales

        always, optional = slice(0, self._always), slice(self._always, None)
        through = np.linalg.solve(self._normal[always, always], self._normal[always, optional]).T
        log_odds = np.append(np.where(self.is_blunder[:-1], _BLUNDER_LOG_ODDS, prior.mover_log_odds), 0.0)
        information = self._normal[optional, optional] - through @ self._normal[always, optional]
        self.options = Options(
            information, self._information_vector[optional] - through @ self._information_vector[always], log_odds
        )

    def search(self, blunders: Mask) -> tuple[Hypothesis, Hypothesis]:
        """The likeliest without the common velocity, and with it; from the last verdicts, and from all standing."""
        free = np.concatenate([np.ones(len(self._wide), dtype=bool), self._movable, [False]])
        starts = [self._were_moving, np.zeros_like(self._movable)] if self._were_moving.any() else [self._were_moving]
        without, with_it = (
            max(
                (
                    self.options.best_from(np.concatenate([blunders[self._wide], start, [common]]), free)
                    for start in starts
                ),
                key=lambda hypothesis: hypothesis.log_evidence,
            )
            for common in (False, True)
        )
        return without, with_it

    def last_verdicts(self, blunders: Mask) -> Mask:
        return np.concatenate([blunders[self._wide], self._were_moving, [False]])

    def log_determinant(self, chosen: Mask) -> float:
        used = self._used(chosen)
        return float(np.linalg.slogdet(self._normal[used][:, used])[1])

    def _used(self, chosen: Mask) -> Indices:
        return np.concatenate([np.arange(self._always), self._always + np.flatnonzero(chosen.repeat(2))])

    def posterior(self, chosen: Mask) -> tuple[Array, Array]:
        used = self._used(chosen)
        scales = self._scales[:, used]
        cross_covariance = scales @ np.linalg.inv(self._normal[used][:, used])
        return cross_covariance @ self._information_vector[used], cross_covariance @ scales.T

    def constants_of(self, chosen: Mask) -> Mask:
        mask = np.zeros(self._size, dtype=bool)
        mask[self._wide] = chosen[self.is_blunder]
        return mask
