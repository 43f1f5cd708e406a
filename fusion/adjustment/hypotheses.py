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
    """It works by the sweep operator on M, bordered by b. Once a set is swept, the diagonal blocks hold its covariance
    negated and the information that is left for the others, so a switch costs an update of rank 2 and no inverse.
    """

    def __init__(self, information: Array, information_vector: Array, log_odds: Array) -> None:
        self._bordered, self._log_odds = np.zeros((len(information) + 1,) * 2), log_odds
        self._bordered[:-1, :-1] = information
        self._bordered[:-1, -1] = self._bordered[-1, :-1] = information_vector

    def best_from(self, start: Mask, free: Mask) -> Hypothesis:
        """Switch the `free` option that gains most, until none gains."""
        chosen, (log_evidence, swept) = start.copy(), self._swept(start)
        for _ in range(_MAX_STEPS):
            gains = np.where(free, self._gains(swept, chosen), -np.inf)
            if not gains[best := int(gains.argmax())] > 0:
                break
            _switch(swept, best, -1.0 if chosen[best] else 1.0)
            chosen[best], log_evidence = not chosen[best], log_evidence + float(gains[best])
        return Hypothesis(log_evidence, chosen)

    def log_evidence(self, chosen: Mask) -> float:
        return self._swept(chosen)[0]

    def rivals(self, chosen: Mask, among: Mask, within: float) -> Mask:
        """Options that would explain the data nearly as well in place of a chosen one."""
        found = np.zeros_like(chosen)
        for option in np.flatnonzero(chosen & among):
            without = chosen.copy()
            without[option] = False
            gains = self._gains(self._swept(without)[1], without)
            found |= among & ~chosen & (gains > gains[option] - within)
        return found

    def _swept(self, chosen: Mask) -> tuple[float, Array]:
        """A set's log evidence, and the matrix with that set swept."""
        if not len(inside := chosen.repeat(2).nonzero()[0]):
            return 0.0, self._bordered.copy()
        rows = self._bordered[inside]
        covariance = np.linalg.inv(rows[:, inside])
        solved = covariance @ rows
        swept = self._bordered - rows.T @ solved
        solved[:, inside] = -covariance
        swept[inside], swept[:, inside] = solved, solved.T
        return float(0.5 * (np.linalg.slogdet(covariance)[1] - swept[-1, -1]) + self._log_odds @ chosen), swept

    def _gains(self, swept: Array, chosen: Mask) -> Array:
        """The change of the log evidence that switching each option would make."""
        a, b, d = swept.diagonal()[:-1:2], swept.diagonal(1)[::2], swept.diagonal()[1::2]
        x, y = swept[-1, :-1:2], swept[-1, 1::2]
        determinants = np.maximum(a * d - b * b, 1e-300)
        squares = (d * x * x - 2 * b * x * y + a * y * y) / determinants
        gains: Array = 0.5 * (squares - np.log(determinants)) + np.where(chosen, -self._log_odds, self._log_odds)
        return gains


def _switch(swept: Array, option: int, sign: float) -> None:
    """Sweep an option in, or with a sign of -1 out again."""
    pair = slice(2 * option, 2 * option + 2)
    rows, inverse = swept[pair], np.linalg.inv(swept[pair, pair])
    solved = inverse @ rows
    swept -= rows.T @ solved
    solved *= sign
    solved[:, pair] = -inverse
    swept[pair], swept[:, pair] = solved, solved.T
