"""What one camera's detector has been like lately."""

import math

from fusion.tracking.confidence import ConfidenceModel

_SLOWEST_FRAME_S = 30.0  # a longer silence is a pause, not a pace
_MAX_LABELS = 16
_MEMORY = 200.0  # tracks
# Pseudo-counts of tracks that were real, ghosts and clutter. Detectors that grade their sightings also pass on the
# doubtful ones, so they have many ghosts; the others have already thrown those out.
_FIRST_ORIGINS, _FIRST_UNGRADED_GHOSTS = (0.5, 0.25, 1.0), 0.015
# Pseudo-counts of gaps of 1, 2, 4, 8, 16 and 32 frames or more after which an object came back.
_FIRST_RETURNS = (4.0, 3.0, 2.0, 1.5, 1.0, 0.5)
_FIRST_LOSSES = (0.3, 3.0)  # and of objects that never did, after vanishing at once and after fading
_FIRST_COVER, _MOST_COVER = 0.5, 0.9  # no camera is trusted to miss nothing


class Gaps:
    """How often objects have come back after being missed for so many frames, and how often never."""

    def __init__(self, losses: float) -> None:
        self._returns, self._losses = list(_FIRST_RETURNS), losses

    def odds_of_return(self, frames: int) -> float:
        return self._returns[min(frames.bit_length(), len(self._returns)) - 1] / self._losses

    def count(self, frames: int | None, weight: float = 1.0) -> None:
        """A gap's length, or None for a loss, which counts by the `weight` that the track was real."""
        kept = 0.5 if self._returns[0] + self._losses > 5 * _MEMORY else 1.0
        longer = (frames or 0).bit_length()
        self._returns = [
            max(kept * n, _FIRST_RETURNS[-1]) + (bucket < longer) for bucket, n in enumerate(self._returns)
        ]
        self._losses = max(kept * self._losses, _FIRST_LOSSES[0]) + weight * (frames is None)


class DetectorModel:
    """`cover` is the share of the objects in its view, and known to other cameras, that it sees too."""

    def __init__(self) -> None:
        self.last: float | None = None
        self.frame_s: float | None = None
        self.quiet_frames = 0
        self.cover = _FIRST_COVER
        self._newcomers = 0.5
        self._origins = [0.0, 0.0, 0.0]
        self.gaps = [Gaps(losses) for losses in _FIRST_LOSSES]
        self._confidences: dict[str | None, ConfidenceModel] = {}

    def frame(self, time: float, newcomers: int) -> None:
        if self.last is not None and time > self.last:
            usual_s = self.frame_s or min(time - self.last, _SLOWEST_FRAME_S)
            self.frame_s = usual_s + 0.2 * (min(time - self.last, 2 * usual_s, _SLOWEST_FRAME_S) - usual_s)
            self._newcomers += 0.03 * (newcomers - self._newcomers)
        if self.last is None or time > self.last:
            self.last, self.quiet_frames = time, 0

    def newcomers_per_frame(self) -> float:
        return max(self._newcomers, 0.05)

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
        (real, ghost, clutter), first = self._origins, _FIRST_ORIGINS
        ghosts = first[1] if graded else _FIRST_UNGRADED_GHOSTS
        return max(real, 0.0) + first[0], max(ghost, 0.0) + ghosts, max(clutter, 0.0) + first[2]

    def count_origin(self, real: float, ghost: float, clutter: float) -> None:
        kept = 0.75 if sum(self._origins) > _MEMORY else 1.0
        self._origins = [kept * old + new for old, new in zip(self._origins, (real, ghost, clutter), strict=True)]

    def count_cover(self, seen: int, known: int) -> None:
        weight = -math.expm1(-known / _MEMORY)
        self.cover = min(self.cover + weight * (seen / known - self.cover), _MOST_COVER)

    def frames_in(self, seconds: float) -> int:
        return max(round(seconds / (self.frame_s or seconds or 1.0)), 1)
