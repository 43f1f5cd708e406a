"""What a detector's confidence means, learned from how its sightings turn out.

One detector is sure at 0.5, and another gives its false alarms 0.9. So the figure's logit is modelled as one normal
for real objects and one for false alarms, fitted by expectation-maximisation: each track lends its sightings to the
two classes by its own probability of being real, and takes them back as that changes.
"""

import math

from drivers.messages import share_of

_EDGE = 1e-4  # figures are rounded to about four places, so 1 means this near to it
_PRIOR_SIGHTINGS = 8.0  # the weight of the first guess: that higher is better, and false alarms are below the mean
_PRIOR_SIGMAS = (0.3, -1.2)
_LEAST_SIGMA = 0.3  # of all sightings' sigma; neither class may shrink to a point
_TOWARDS_EVEN = 0.5  # or where every sighting is real, the less sure half would be taken for the false alarms
_MEMORY = 4000.0  # sightings; a detector changes with the light and the scene
# Until 30 real sightings have shown otherwise, a figure under 0.88 is suspect, by at most these log odds.
_FACE_VALUE_LOGIT, _FACE_VALUE_MOST, _FACE_VALUE_SIGHTINGS = 2.0, 2.0, 30.0
_INDIFFERENT_LOGIT, _INDIFFERENT_SLOPE = -1.5, 2.0  # 0.18, which is below any detector's usual threshold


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

    def normal(self, prior_mean: float, prior_variance: float) -> tuple[float, float]:
        count = max(self.count, 0.0) + _PRIOR_SIGHTINGS
        mean = (self.total + _PRIOR_SIGHTINGS * prior_mean) / count
        variance = (self.squares + _PRIOR_SIGHTINGS * (prior_variance + prior_mean**2)) / count - mean * mean
        return mean, max(variance, _LEAST_SIGMA**2 * prior_variance)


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
        if (count := real.count + false.count) > _MEMORY:
            for moments in (real, false):
                moments.add(-moments.count / 4, -moments.total / 4, -moments.squares / 4)
            count *= 0.75
        mean = (real.total + false.total) / max(count, 1e-9)
        if (variance := (real.squares + false.squares) / max(count, 1e-9) - mean * mean) < 1e-6:
            self._fit = None
            return
        high, low = (mean + sigmas * math.sqrt(variance) for sigmas in _PRIOR_SIGMAS)
        low = min(low, _TOWARDS_EVEN * low)
        self._fit = *real.normal(high, variance), *false.normal(low, variance)

    def log_ratio(self, logit: float) -> float:
        """Of the likelihoods of real and false. It never falls as the figure rises."""
        if self._fit is None:
            return 0.0
        high, high_variance, low, low_variance = self._fit
        if high <= low:
            return 0.0
        # Outside the two means a parabola would turn back, so there its tangent takes over.
        near = min(max(logit, low), high)
        below, above = (near - high) / high_variance, (near - low) / low_variance
        inner = 0.5 * (math.log(low_variance / high_variance) + above * (near - low) - below * (near - high))
        return inner + (above - below) * (logit - near)

    def face_value(self, logit: float) -> float:
        """Log odds from the figure taken as it stands, which fade as real objects show what it means.

        One figure for everything is no grade, and counts only where it is very low.
        """
        weight = _FACE_VALUE_SIGHTINGS / (_FACE_VALUE_SIGHTINGS + max(self._real.count, 0.0))
        if self._fit is None:
            return weight * _INDIFFERENT_SLOPE * min(logit - _INDIFFERENT_LOGIT, 0.0)
        return weight * min(max(logit - _FACE_VALUE_LOGIT, -_FACE_VALUE_MOST), _FACE_VALUE_MOST)
