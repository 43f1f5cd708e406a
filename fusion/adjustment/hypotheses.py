"""Which optional unknowns the data call for: Bayesian variable selection, by greedy search.

An option is a pair of unknowns that are either exactly zero or drawn from a wide normal prior (spike and slab):
a landmark's velocity, or a blunder in one constant. With everything else integrated out, and the options scaled
to unit priors, the log evidence for a set S of them is ½ bₛᵀ Mₛₛ⁻¹ bₛ - ½ log det Mₛₛ, plus their prior log odds.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusion.geodesy.evaluate import Array

Mask = NDArray[np.bool_]
_MAX_STEPS = 12  # bounds the time; the next keyframe's search goes on from where this one stopped


class Hypothesis(NamedTuple):
    log_evidence: float
    chosen: Mask


class Options:
    def __init__(self, information: Array, information_vector: Array, log_odds: Array) -> None:
        self._information, self._information_vector, self._log_odds = information, information_vector, log_odds
        self._first = np.arange(0, len(information_vector), 2)

    def marginal_likelihood(self, chosen: Mask) -> tuple[float, Array]:
        """A set's log evidence, and the change that switching each option would make."""
        inside = np.flatnonzero(chosen.repeat(2))
        rows = self._information[inside]
        covariance = np.linalg.inv(rows[:, inside])
        mean = covariance @ self._information_vector[inside]
        # The sweep operator: outside the set the information that is left, inside it the covariance.
        swept = self._information - rows.T @ covariance @ rows
        swept_vector = self._information_vector - rows.T @ mean
        swept[inside[:, None], inside], swept_vector[inside] = covariance, mean
        first = self._first
        a, b, d = swept[first, first], swept[first, first + 1], swept[first + 1, first + 1]
        x, y = swept_vector[::2], swept_vector[1::2]
        determinants = np.maximum(a * d - b * b, 1e-300)
        squares, signs = (d * x * x - 2 * b * x * y + a * y * y) / determinants, np.where(chosen, -1.0, 1.0)
        log_evidence = (
            0.5 * (self._information_vector[inside] @ mean + np.linalg.slogdet(covariance)[1]) + self._log_odds @ chosen
        )
        return float(log_evidence), signs * (0.5 * squares + self._log_odds) - 0.5 * np.log(determinants)

    def best_from(self, start: Mask, free: Mask) -> Hypothesis:
        """Switch the `free` option that gains most, until none gains."""
        chosen = start.copy()
        for _ in range(_MAX_STEPS):
            log_evidence, gains = self.marginal_likelihood(chosen)
            best = int(np.argmax(np.where(free, gains, -np.inf)))
            if not (free[best] and gains[best] > 0):
                break
            chosen[best], log_evidence = not chosen[best], log_evidence + float(gains[best])
        return Hypothesis(log_evidence, chosen)

    def rivals(self, chosen: Mask, among: Mask, within: float) -> Mask:
        """Options that would explain the data nearly as well in place of a chosen one."""
        found = np.zeros_like(chosen)
        for option in np.flatnonzero(chosen & among):
            without = chosen.copy()
            without[option] = False
            gains = self.marginal_likelihood(without)[1]
            found |= among & ~chosen & (gains > gains[option] - within)
        return found
