"""What one camera's detector has been like lately."""

import math

from fusion.tracking import parameters as p
from fusion.tracking.confidence import ConfidenceModel

_SLOWEST_FRAME_S = 30.0  # a longer silence is a pause, not a pace
_MAX_LABELS = 16


class DetectorModel:
    """`cover` is the share of the objects in its view, and known to other cameras, that it sees too."""

    def __init__(self) -> None:
        self.last: float | None = None
        self.frame_s: float | None = None
        self.quiet_frames = 0
        self.cover = p.FIRST_COVER
        self._newcomers = p.FIRST_NEWCOMERS
        self._origins = [0.0, 0.0, 0.0]
        self._confidences: dict[str | None, ConfidenceModel] = {}

    def frame(self, time: float, newcomers: int) -> None:
        if self.last is not None and time > self.last:
            usual_s = self.frame_s or min(time - self.last, _SLOWEST_FRAME_S)
            self.frame_s = usual_s + 0.2 * (min(time - self.last, 2 * usual_s, _SLOWEST_FRAME_S) - usual_s)
            self._newcomers += (newcomers - self._newcomers) / p.NEWCOMER_FRAMES
        if self.last is None or time > self.last:
            self.last, self.quiet_frames = time, 0

    def newcomers_per_frame(self) -> float:
        return max(self._newcomers, p.LEAST_NEWCOMERS)

    def confidence(self, label: str | None) -> ConfidenceModel:
        """Labels beyond the first few share one."""
        if label not in self._confidences:
            label = label if len(self._confidences) < _MAX_LABELS else None
            self._confidences.setdefault(label, ConfidenceModel())
        return self._confidences[label]

    def refit(self) -> None:
        for model in self._confidences.values():
            model.refit()

    def origins(self, graded: bool) -> tuple[float, float, float]:
        """In proportion to the probabilities that a new track is real, a ghost, or clutter."""
        (real, ghost, clutter), first = self._origins, p.FIRST_ORIGINS
        ghosts = first[1] if graded else p.FIRST_UNGRADED_GHOSTS
        return max(real, 0.0) + first[0], max(ghost, 0.0) + ghosts, max(clutter, 0.0) + first[2]

    def count_origin(self, real: float, ghost: float, clutter: float) -> None:
        kept = 0.75 if sum(self._origins) > p.MEMORY_TRACKS else 1.0
        self._origins = [kept * old + new for old, new in zip(self._origins, (real, ghost, clutter), strict=True)]

    def count_cover(self, seen: int, known: int) -> None:
        weight = -math.expm1(-known / p.MEMORY_TRACKS)
        self.cover = min(self.cover + weight * (seen / known - self.cover), p.MOST_COVER)

    def frames_in(self, seconds: float) -> int:
        """A quick camera's are counted as a slower one's, since an object hides for as long from either."""
        return max(round(seconds / max(self.frame_s or seconds, p.LEAST_FRAME_S)), 1)
