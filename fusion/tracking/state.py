"""What a track knows besides its motion: who it is, which cameras have seen it, and how likely it is to be there."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from drivers.messages import Observation
from fusion.geodesy.algebra import Mat
from fusion.geolocation.locator import Detection
from fusion.geolocation.pose import Pose
from fusion.geolocation.ray import Point
from fusion.geolocation.triangulation import Solution
from fusion.tracking.detector import DetectorModel
from fusion.tracking.existence import SEEN_AFTER_MISSES, Existence, probability
from fusion.tracking.measurements import SmoothedRay

SAME_ID_SCORE = 12.0
"""Log odds. A detector's id outweighs any fit but an impossible one."""
_OTHER_ID_SCORE, _OTHER_LABEL_SCORE = -3.0, -4.0  # detectors change an id one time in twenty, and a label more seldom
_USUAL_GROWTH = math.log(1.5)  # from frame to frame; a box that changes more is hidden in part, or another object's
_MAX_LABELS, _LABEL_MEMORY = 8, 0.9
_USUAL_ODDS = math.log(SEEN_AFTER_MISSES[0] / (1 - SEEN_AFTER_MISSES[0]))
_HISTORY = (1 << 256) - 1
_COINCIDENCE = 0.2  # in a crowd, the chance that a camera has some sighting to spare for a false track
_LOOK_MEMORY, _INDEPENDENT_LOOKS = 0.8, 3.0  # the last five frames or so, which are as good as three: hiding lasts
_OWN = 0.5  # a doubted track keeps this much claim on its own camera's sightings, or they would start another
_EDGE = 0.05  # of the image; an object whose middle is this near the edge is partly outside
_YOUNG_HITS = 20.0  # an object seen this often is twice as likely to vanish for good as one that has always been there


@dataclass(slots=True)
class CameraHistory:
    """One camera's part in a track. `misses` are its frames in a row that should have shown the object and did not."""

    detection: Detection | None = None
    time: float = -math.inf
    misses: int = 0
    id: str | int | None = None
    smoothed: SmoothedRay | None = None
    looks: float = 0.0
    seen: float = 0.0

    def look(self, seen: bool) -> None:
        """`looks` and `seen` are running shares of its frames: with the object in view, and with a sighting of it."""
        self.looks, self.seen = (
            1 - _LOOK_MEMORY * (1 - self.looks),
            _LOOK_MEMORY * self.seen + (1 - _LOOK_MEMORY) * seen,
        )
        self.misses = 0 if seen else self.misses + 1

    def look_away(self) -> None:
        self.looks, self.seen = _LOOK_MEMORY * self.looks, _LOOK_MEMORY * self.seen


@dataclass(slots=True, eq=False)
class TrackState:
    """`pose` is that of the camera that last saw the object, at that instant.

    Bare bearings may sustain it up to `bearings_until`. `point` is its last sighting that had a range,
    and `floor` that one's own covariance. `history` has a bit for each frame with a hit, the lowest for `frame`.
    `chance` is its `probability` at the last report.
    """

    pose: Pose
    born: float
    existence: Existence
    serial: int
    track_id: str | None = None
    hits: int = 0
    missed: bool = False
    published: bool = False
    shown: bool = False
    chance: float = 1.0
    history: int = 0
    frame: int = 0
    views: dict[str, CameraHistory] = field(default_factory=dict)
    witnesses: float = 0.0
    rivals: dict[int, int] = field(default_factory=dict)
    bearings_until: float = -math.inf
    grounded: bool = False
    pinned: Solution | None = None
    point: Point | None = None
    floor: Mat | None = None
    id: str | int | None = None
    label: str | None = None
    ended: bool = False
    heir: "TrackState | None" = None
    """The track that absorbed it."""
    _votes: dict[str, float] = field(default_factory=dict)

    def view(self, camera: str) -> CameraHistory:
        return self.views.get(camera) or self.views.setdefault(camera, CameraHistory())

    def affinity(self, camera: str, observation: Observation) -> float:
        """Log odds from names, and from a box's height. Each camera's detector has its own ids."""
        score = 0.0
        if observation.id is not None and (known := self.view(camera).id) is not None:
            score += SAME_ID_SCORE if observation.id == known else _OTHER_ID_SCORE
        if observation.label is not None and self.label is not None and observation.label != self.label:
            score += _OTHER_LABEL_SCORE
        if observation.box_px and (last := self.view(camera).detection) and last.observation.box_px:
            (_, top, _, bottom), (_, was_top, _, was_bottom) = observation.box_px, last.observation.box_px
            growth = abs(math.log((abs(bottom - top) + 1e-9) / (abs(was_bottom - was_top) + 1e-9)))
            score += max(_OTHER_LABEL_SCORE * max(growth / _USUAL_GROWTH - 1, 0.0), _OTHER_LABEL_SCORE)
        return score

    def odds_of_being_seen(self, camera: str) -> float:
        """In that camera's next frame, as log odds."""
        misses = self.view(camera).misses
        if self.track_id and not misses and self.witnesses >= 0:
            return _USUAL_ODDS
        chance = SEEN_AFTER_MISSES[min(misses, len(SEEN_AFTER_MISSES) - 1)]
        chance *= max(self.chance if self.track_id and self.missed else self.existence.repeats, 1e-9)
        if self.witnesses < 0:
            chance *= max(probability(self.existence.log_odds + self.witnesses), _OWN * self.view(camera).seen, 0.01)
        return math.log(chance / (1 - chance))

    def hit(self, pose: Pose, detection: Detection, frame: int) -> None:
        observation, view = detection.observation, self.view(pose.rig.name)
        view.detection, view.time = detection, pose.time
        view.look(True)
        self.hits, self.missed = self.hits + 1, False
        self.history, self.frame = self.history_at(frame) | 1, frame
        if pose.time >= self.pose.time:
            self.pose = pose
        if observation.id is not None:
            self.id = view.id = observation.id
        if observation.label is not None:
            self._vote(observation.label)

    def history_at(self, frame: int) -> int:
        return self.history << min(frame - self.frame, 256) & _HISTORY

    def score_witnesses(self, detectors: Mapping[str, DetectorModel]) -> None:
        """Log odds from every camera but the one that sees it best, whose ghost it may be.

        Each sees a real object as often as its `cover` says, and another's ghost only by coincidence.
        """
        best, self.witnesses = max(self.views.values(), key=lambda view: view.seen), 0.0
        for camera, view in self.views.items():
            if view is not best and view.looks:
                cover = max(detectors[camera].cover, _COINCIDENCE)
                missed = (view.looks - view.seen) * math.log((1 - cover) / (1 - _COINCIDENCE))
                self.witnesses += _INDEPENDENT_LOOKS * (view.seen * math.log(cover / _COINCIDENCE) + missed)

    def probability(self, detector: DetectorModel, unseen_s: float) -> float:
        """That it is real, and still there after being missed for so long."""
        real = probability(self.existence.log_odds + self.witnesses)
        if unseen_s <= 0:
            return real
        odds = detector.gaps[self.fading()].odds_of_return(detector.frames_in(unseen_s)) / (1 + _YOUNG_HITS / self.hits)
        return real * odds / (1 + odds)

    def fading(self) -> bool:
        """Whether its last sighting was at the image's edge, or much less sure than it has been."""
        detection = self.views[self.pose.rig.name].detection
        assert detection
        (x_px, y_px), (width, height) = self.pose.rig.pixel(detection.observation), self.pose.rig.size_px
        at_edge = max(abs(x_px / width - 0.5), abs(y_px / height - 0.5)) > 0.5 - _EDGE
        return at_edge or self.existence.has_faded(detection.observation)

    def absorb(self, other: "TrackState") -> None:
        """Another track has proved to be the same object. The longer-lived one gives its name."""
        other.heir = self
        if other.track_id and (not self.track_id or other.hits > self.hits):
            self.track_id, other.track_id = other.track_id, self.track_id
            self.published, other.published = other.published, self.published
            self.shown, other.shown = other.shown, self.shown
        if other.existence.log_odds > self.existence.log_odds:
            self.existence = other.existence
        self.born, self.hits = min(self.born, other.born), self.hits + other.hits
        self.frame, self.history = (
            (frame := max(self.frame, other.frame)),
            self.history_at(frame) | other.history_at(frame),
        )
        self.views = other.views | {
            name: view for name, view in self.views.items() if view.detection or name not in other.views
        }
        self.id, self.label = other.id if self.id is None else self.id, self.label or other.label

    def _vote(self, label: str) -> None:
        """Recent labels count most, and one misreading changes nothing."""
        if label == self.label and len(self._votes) == 1:
            self._votes[label] = _LABEL_MEMORY * self._votes[label] + 1.0
            return
        kept = sorted(self._votes.items(), key=lambda vote: -vote[1])[: _MAX_LABELS - 1]
        self._votes = {name: _LABEL_MEMORY * weight for name, weight in kept if weight > 0.05}
        self._votes[label] = self._votes.get(label, 0.0) + 1.0
        self.label = max(self._votes, key=self._votes.__getitem__)
