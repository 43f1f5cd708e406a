"""What a track knows besides its motion: who it is, how sure we are that it exists, and when it ends."""

import math
from dataclasses import dataclass, field

from drivers.messages import Observation
from fusion.geodesy.algebra import Mat
from fusion.geolocation.locator import Detection
from fusion.geolocation.pose import Pose
from fusion.geolocation.ray import Point
from fusion.geolocation.triangulation import Solution
from fusion.tracking.measurements import SmoothedRay

CONFIRM_SCORE = 3.0
"""Log odds of being real: 95 %."""
SAME_ID_SCORE = 12.0
_OTHER_ID_SCORE, _OTHER_LABEL_SCORE = -3.0, -4.0
_TOP_SCORE = 30.0
_TENTATIVE_LIFE_S, _SLOWEST_FRAME_S = 10.0, 30.0
_MAX_LABELS = 8
_PROVEN_HITS = 4
_SEEN_AFTER_MISSES = (0.9, 0.6, 0.3, 0.1)  # the longer an object is missed, the likelier it is hidden


def confidence_score(observation: Observation) -> float:
    """A detector's confidence (0 to 1, or a percentage) as bounded log odds: detectors are rarely calibrated."""
    if (confidence := observation.confidence) is None:
        return 0.0
    confidence = min(max(confidence / 100 if confidence > 1 else confidence, 0.05), 0.8)
    return math.log(confidence / (1 - confidence))


@dataclass(slots=True, eq=False)
class Life:
    """`pose` is that of the camera that last saw the object, at that instant.

    Bare bearings may sustain it up to `bearings_until`. `point` is its last sighting that had a range,
    and `floor` that one's own covariance. `last` is its last sighting of any kind.
    """

    pose: Pose
    born: float
    score: float
    track_id: str | None = None
    hits: int = 0
    misses: int = 0
    bearings_until: float = -math.inf
    smoothed: SmoothedRay | None = None
    pinned: Solution | None = None
    point: Point | None = None
    last: Detection | None = None
    floor: Mat | None = None
    id: str | int | None = None
    label: str | None = None
    ids: dict[str, str | int] = field(default_factory=dict)
    seen_by: dict[str, float] = field(default_factory=dict)
    _votes: dict[str, float] = field(default_factory=dict)

    def affinity(self, camera: str, observation: Observation) -> float:
        """Log odds from names alone. Each camera's detector has its own ids."""
        score = 0.0
        if observation.id is not None and camera in self.ids:
            score += SAME_ID_SCORE if observation.id == self.ids[camera] else _OTHER_ID_SCORE
        if observation.label is not None and self.label is not None and observation.label != self.label:
            score += _OTHER_LABEL_SCORE
        return score

    def odds_of_being_seen(self) -> float:
        """In the next frame, as log odds."""
        real = 1.0 if self.track_id else 1 / (1 + math.exp(-self.score))
        chance = real * _SEEN_AFTER_MISSES[min(self.misses, 3)]
        return math.log(chance / (1 - chance))

    def hit(self, pose: Pose, observation: Observation, evidence: float) -> None:
        self.score = min(self.score + evidence + confidence_score(observation), _TOP_SCORE)
        self.hits, self.misses = self.hits + 1, 0
        self.seen_by[pose.rig.name] = pose.time
        if pose.time >= self.pose.time:
            self.pose = pose
        if observation.id is not None:
            self.id = self.ids[pose.rig.name] = observation.id
        if observation.label is not None:
            self._vote(observation.label)

    def miss(self) -> None:
        self.score += math.log(1 - _SEEN_AFTER_MISSES[min(self.misses, 3)])
        self.misses += 1

    def coast_s(self, most_s: float, frame_s: float) -> float:
        """How long it may go unseen. A young track has earned less patience, but always a few frames."""
        if not self.track_id:
            return max(_TENTATIVE_LIFE_S, 2.5 * frame_s)
        return max(most_s if self.hits >= _PROVEN_HITS else min(most_s, 0.5), 2.5 * frame_s)

    def inherit(self, old: "Life") -> None:
        """Take over from a coasting track that turns out to be the same object."""
        self.track_id, self.born, self.hits = old.track_id, old.born, self.hits + old.hits
        self.id, self.label = old.id if self.id is None else self.id, self.label or old.label

    def _vote(self, label: str) -> None:
        """Recent labels count most, and one misreading changes nothing."""
        if label == self.label and len(self._votes) == 1:
            self._votes[label] = 0.9 * self._votes[label] + 1.0
            return
        kept = sorted(self._votes.items(), key=lambda vote: -vote[1])[: _MAX_LABELS - 1]
        self._votes = {name: 0.9 * weight for name, weight in kept if weight > 0.05}
        self._votes[label] = self._votes.get(label, 0.0) + 1.0
        self.label = max(self._votes, key=self._votes.__getitem__)


class Scene:
    """What one camera's detector has been like lately: its pace, and how many of its newcomers were real."""

    def __init__(self) -> None:
        self.last: float | None = None
        self.frame_s: float | None = None
        self.quiet_frames = 0
        self._newcomers = 0.5
        self._real, self._false = 0.0, 0.0

    def frame(self, time: float, newcomers: int) -> None:
        if self.last is not None and time > self.last:
            usual_s = self.frame_s or min(time - self.last, _SLOWEST_FRAME_S)
            self.frame_s = usual_s + 0.2 * (min(time - self.last, 2 * usual_s, _SLOWEST_FRAME_S) - usual_s)
            self._newcomers += 0.03 * (newcomers - self._newcomers)
        if self.last is None or time > self.last:
            self.last, self.quiet_frames = time, 0

    def verdict(self, real: bool) -> None:
        self._real, self._false = 0.99 * self._real + real, 0.99 * self._false + (not real)

    def first_score(self) -> float:
        return math.log((self._real + 0.5) / (self._false + 1.0))

    def newcomers_per_frame(self) -> float:
        return max(self._newcomers, 0.05)
