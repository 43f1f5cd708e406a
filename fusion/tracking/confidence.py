"""What a detector's confidence means, learned from how its sightings turn out.

One detector is sure at 0.5, and another gives its false alarms 0.9. So the figure's logit is modelled as one normal
for real objects and one for false alarms, fitted by expectation-maximisation: each track lends its sightings to the
two classes by its own probability of being real, and takes them back as that changes.
"""

import math

from drivers.messages import share_of
from fusion.tracking import parameters as p

_EDGE = 1e-4  # figures are rounded to about four places, so 1 means this near to it


def logit_of(confidence: float | None) -> float | None:
    """From 0 to 1, or a percentage."""
    if confidence is None:
        return None
    chance = min(max(share_of(confidence), _EDGE), 1 - _EDGE)
    return math.log(chance / (1 - chance))


class Moments:
    """A weighted count, sum and sum of squares."""

    __slots__ = ("count", "squares", "total")

    def __init__(self) -> None:
        self.count = self.total = self.squares = 0.0

    def add(self, count: float, total: float, squares: float) -> None:
        self.count, self.total, self.squares = self.count + count, self.total + total, self.squares + squares

    def fade(self, kept: float) -> None:
        self.count, self.total, self.squares = kept * self.count, kept * self.total, kept * self.squares

    def normal(self, prior_mean: float, prior_variance: float) -> tuple[float, float]:
        count = max(self.count, 0.0) + p.PRIOR_SIGHTINGS
        mean = (self.total + p.PRIOR_SIGHTINGS * prior_mean) / count
        variance = (self.squares + p.PRIOR_SIGHTINGS * (prior_variance + prior_mean**2)) / count - mean * mean
        return mean, max(variance, p.LEAST_SIGMA**2 * prior_variance)


class ConfidenceModel:
    """For one camera and label."""

    def __init__(self) -> None:
        self._real, self._false = Moments(), Moments()
        self._fit: tuple[float, float, float, float] | None = None
        self._stale = False

    @property
    def informative(self) -> bool:
        """False until it has given more than one figure."""
        return self._fit is not None

    @property
    def sigma(self) -> float:
        """Of real objects' logits."""
        return math.sqrt(self._fit[1]) if self._fit else math.inf

    def lend(self, sightings: Moments, real: float, false: float) -> None:
        for moments, weight in ((self._real, real), (self._false, false)):
            moments.add(weight * sightings.count, weight * sightings.total, weight * sightings.squares)
        self._stale = True

    def refit(self) -> None:
        if not self._stale:
            return
        real, false, self._stale = self._real, self._false, False
        if (count := real.count + false.count) > p.MEMORY_SIGHTINGS:
            for moments in (real, false):
                moments.fade(0.75)
            count *= 0.75
        mean = (real.total + false.total) / max(count, 1e-9)
        if (variance := (real.squares + false.squares) / max(count, 1e-9) - mean * mean) < 1e-6:
            self._fit = None
            return
        high, low = (mean + sigmas * math.sqrt(variance) for sigmas in p.PRIOR_SIGMAS)
        low = min(low, p.TOWARDS_EVEN * low)
        self._fit = *real.normal(high, variance), *false.normal(low, variance)

    def log_ratio(self, logit: float) -> float:
        """Of the likelihoods of real and false. Objects are first seen at the limit of a detector's reach, so it tests
        for a figure a little above the false alarms', however far above them the real ones go on to be.
        """
        if self._fit is None:
            return 0.0
        high, _, low, low_variance = self._fit
        sigma = math.sqrt(low_variance)
        shift = min(max(high - low, 0.0) / sigma, p.SHIFT_SIGMAS)
        return shift * ((logit - low) / sigma - shift / 2)

    def face_value(self, logit: float) -> float:
        """Log odds from the figure taken as it stands, which fade as sightings show what it means.

        One figure for everything is no grade, and counts only where it is very low.
        """
        weight = p.FACE_VALUE_SIGHTINGS / (p.FACE_VALUE_SIGHTINGS + max(self._real.count + self._false.count, 0.0))
        if self._fit is None:
            return weight * p.INDIFFERENT_SLOPE * min(logit - p.INDIFFERENT_LOGIT, 0.0)
        return weight * min(max(logit - p.FACE_VALUE_LOGIT, -p.FACE_VALUE_MOST), p.FACE_VALUE_MOST)
