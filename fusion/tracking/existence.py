"""The probability that a track is a real object.

A track may be real; a *ghost*, which is a false alarm that repeats in one place; or unrelated clutter. That its
sightings line up speaks only against clutter. Against a ghost speak its confidence, its steadiness, and other cameras.
"""

import math

from drivers.messages import Observation
from fusion.tracking.confidence import ConfidenceModel, Moments, logit_of
from fusion.tracking.detector import DetectorModel

SEEN_AFTER_MISSES = (0.9, 0.6, 0.4, 0.3)
"""The chance of a sighting in the next frame. The longer an object is missed, the likelier it is hidden."""
# Ghosts flicker and fade: they are seen again two times in three, and real objects five times in six.
_HIT, _MISS = math.log((5 / 6) / (2 / 3)), math.log((1 / 6) / (1 / 3))
_FLICKERS = 2  # the misses in a row that count against a track; any more are an occlusion
_TOP_FIT = 30.0  # clutter is then ruled out, and the exponential stays finite
_RECENT = 0.35  # the newest sighting's weight in the running confidence, so that a car coming near is soon believed
_INDEPENDENT = 2.0  # a track's confidences are so alike that they count as this many, however many there are
_WORST_CONFIDENCE = -8.0  # so that some five seconds of unbroken sightings outweigh any figure
_LENT = 30  # sightings of one track that teach the detector's model; a parked car must not be all that it knows
_FADED = 0.5  # sigmas below its own mean; confidence falls as an object gets out of a detector's reach
_SETTLED = 6.0  # log odds beyond which a track is not judged again


class Existence:
    """`log_odds` are of being real, on one detector's evidence. `fit` is that of the sightings against clutter."""

    __slots__ = ("_credit", "_detector", "_logit", "_model", "_sightings", "_steadiness", "fit", "log_odds", "repeats")

    def __init__(self, detector: DetectorModel, first: Observation) -> None:
        self._detector = detector
        self._model: ConfidenceModel | None = None if first.confidence is None else detector.confidence(first.label)
        self._sightings, self._logit = Moments(), 0.0
        self._credit = (0.0, 0.0, 0.0)
        self.fit = self._steadiness = self.log_odds = 0.0
        self.repeats = 0.5
        """The chance that it is real or a ghost, and so may be sighted again."""
        self._take(first)

    @property
    def settled(self) -> bool:
        return self.log_odds >= _SETTLED

    def hit(self, observation: Observation, evidence: float) -> None:
        if self.log_odds < _SETTLED:
            self.fit, self._steadiness = min(self.fit + evidence, _TOP_FIT), self._steadiness + _HIT
        if self._model and (self.log_odds < _SETTLED or self._sightings.count < _LENT):
            self._take(observation)

    def miss(self, in_a_row: int, tentative: bool) -> None:
        """`in_a_row` counts those before it. A track that has been believed is hidden, and does not flicker."""
        self.fit += math.log(1 - SEEN_AFTER_MISSES[min(in_a_row, len(SEEN_AFTER_MISSES) - 1)])
        self._steadiness += _MISS * (tentative and in_a_row < _FLICKERS)

    def judge(self, witnesses: float) -> None:
        """Weigh the three origins anew, and tell the detector's model. `witnesses` are other cameras' log odds."""
        if self.log_odds >= _SETTLED:
            return
        model, confidence = self._model, 0.0
        if model:
            weight = min(self._sightings.count**0.5, _INDEPENDENT)
            confidence = max(weight * model.log_ratio(self._logit) + model.face_value(self._logit), _WORST_CONFIDENCE)
        real, ghost, clutter = self._detector.origins(bool(model and model.informative))
        clutter *= math.exp(min(-self.fit, _TOP_FIT))
        self.log_odds = min(math.log(real / (ghost + clutter)) + confidence + self._steadiness, _SETTLED)
        chance = probability(self.log_odds + witnesses)
        credit = chance, (1 - chance) * ghost / (ghost + clutter), (1 - chance) * clutter / (ghost + clutter)
        change = [new - old for new, old in zip(credit, self._credit, strict=True)]
        self._detector.count_origin(*change)
        if model:
            model.lend(self._sightings, change[0], change[1] + change[2])
        self._credit, self.repeats = credit, credit[0] + credit[1]

    def affinity(self, observation: Observation) -> float:
        """Log odds that a sighting of this confidence is of this track, rather than of any."""
        if not self._model or (logit := logit_of(observation.confidence)) is None:
            return 0.0
        ratio, real = math.exp(min(max(0.5 * self._model.log_ratio(logit), -2.0), 2.0)), self._credit[0]
        return math.log((real * ratio + 1 - real) / (0.5 * ratio + 0.5))

    def has_faded(self, last: Observation) -> bool:
        if not self._model or (logit := logit_of(last.confidence)) is None or not self._sightings.count:
            return False
        return self._sightings.total / self._sightings.count - logit > _FADED * self._model.sigma

    def _take(self, observation: Observation) -> None:
        if not self._model or (logit := logit_of(observation.confidence)) is None:
            return
        self._logit += max(_RECENT, 1 / (self._sightings.count + 1)) * (logit - self._logit)
        if self._sightings.count < _LENT:
            one = Moments()
            one.add(1.0, logit, logit * logit)
            self._sightings.add(1.0, logit, logit * logit)
            self._model.lend(one, self._credit[0], self._credit[1] + self._credit[2])


def probability(log_odds: float) -> float:
    return 0.5 + 0.5 * math.tanh(0.5 * log_odds)
