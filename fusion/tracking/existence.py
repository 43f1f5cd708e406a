"""The probability that a track is a real object.

A track may be real; a *ghost*, which is a false alarm that repeats in one place; or unrelated clutter. That its
sightings line up speaks only against clutter. Against a ghost speak its confidence, its steadiness, and other cameras.
"""

import math

from drivers.messages import Observation
from fusion.tracking import parameters as p
from fusion.tracking.confidence import ConfidenceModel, Moments, logit_of
from fusion.tracking.detector import DetectorModel


class Existence:
    """`log_odds` are of being real, on one detector's evidence. `fit` is that of the sightings against clutter."""

    __slots__ = (
        "_confidence",
        "_credit",
        "_detector",
        "_flickers",
        "_model",
        "_sightings",
        "_steadiness",
        "fit",
        "log_odds",
        "repeats",
    )

    def __init__(self, detector: DetectorModel, first: Observation) -> None:
        self._detector = detector
        self._model: ConfidenceModel | None = None if first.confidence is None else detector.confidence(first.label)
        self._sightings = Moments()
        self._credit, self._flickers = (0.0, 0.0, 0.0), 0
        self.fit = self._confidence = self._steadiness = self.log_odds = 0.0
        self.repeats = 0.5
        """The chance that it is real or a ghost, and so may be sighted again."""
        self._take(first)

    def hit(self, observation: Observation, evidence: float) -> None:
        if evidence:
            self.fit = min(self.fit + evidence, p.TOP_FIT)
        if self.log_odds < p.SETTLED:
            self._steadiness += p.HIT * min(
                max((self._detector.frame_s or 0.0) / p.GHOST_FRAME_S, 1.0) ** 0.5, p.MOST_HITS
            )
        if self._model and (self.log_odds < p.SETTLED or self._sightings.count < p.LENT_SIGHTINGS):
            self._take(observation)

    def miss(self, in_a_row: int, tentative: bool) -> None:
        """`in_a_row` counts those before it. A track that has been believed is hidden, and does not flicker."""
        if self.fit < p.TOP_FIT:
            self.fit += math.log(1 - chance_of_sighting(in_a_row))
        if tentative and in_a_row < p.FLICKERS and self._flickers < p.MOST_FLICKERS:
            self._steadiness, self._flickers = self._steadiness + p.MISS, self._flickers + 1

    def judge(self, witnesses: float) -> None:
        """Weigh the three origins anew, and tell the detector's model. `witnesses` are other cameras' log odds."""
        if self.log_odds >= p.SETTLED:
            return
        model, confidence = self._model, 0.0
        if model:
            confidence = self._confidence + model.face_value(self._sightings.total / self._sightings.count)
        real, ghost, clutter = self._detector.origins(bool(model and model.informative))
        clutter *= math.exp(min(-self.fit, p.TOP_FIT))
        self.log_odds = min(math.log(real / (ghost + clutter)) + confidence + self._steadiness, p.SETTLED)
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
        ratio, real = math.exp(min(max(p.AFFINITY * self._model.log_ratio(logit), -2.0), 2.0)), self._credit[0]
        return math.log((real * ratio + 1 - real) / (0.5 * ratio + 0.5))

    def has_faded(self, last: Observation) -> bool:
        if not self._model or (logit := logit_of(last.confidence)) is None or not self._sightings.count:
            return False
        return self._sightings.total / self._sightings.count - logit > p.FADED_SIGMAS * self._model.sigma

    def _take(self, observation: Observation) -> None:
        if not self._model or (logit := logit_of(observation.confidence)) is None:
            return
        self._confidence = max(self._confidence + p.INDEPENDENCE * self._model.log_ratio(logit), p.WORST_CONFIDENCE)
        if self._sightings.count < p.LENT_SIGHTINGS:
            one = Moments()
            one.add(1.0, logit, logit * logit)
            self._sightings.add(1.0, logit, logit * logit)
            self._model.lend(one, self._credit[0], self._credit[1] + self._credit[2])


def chance_of_sighting(misses: int) -> float:
    """In the next frame, after so many in a row without one. The longer a gap has lasted, the longer it will."""
    return p.HIDING_FRAMES / (misses + p.HIDING_FRAMES / p.SEEN)


def probability(log_odds: float) -> float:
    return 0.5 + 0.5 * math.tanh(0.5 * log_odds)
