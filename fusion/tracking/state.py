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
from fusion.tracking import parameters as p
from fusion.tracking.detector import DetectorModel
from fusion.tracking.existence import Existence, chance_of_sighting, probability
from fusion.tracking.measurements import SmoothedRay

_MAX_LABELS, _LABEL_MEMORY = 8, 0.9
_OF_SIGHTINGS = ("pose", "missed", "views", "witnesses", "bearings_until", "grounded", "pinned", "point", "floor")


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
            1 - p.LOOK_MEMORY * (1 - self.looks),
            p.LOOK_MEMORY * self.seen + (1 - p.LOOK_MEMORY) * seen,
        )
        self.misses = 0 if seen else self.misses + 1

    def look_away(self) -> None:
        self.looks, self.seen = p.LOOK_MEMORY * self.looks, p.LOOK_MEMORY * self.seen


@dataclass(slots=True, eq=False)
class TrackState:
    """`pose` is that of the camera that last saw the object, at that instant.

    Bare bearings may sustain it up to `bearings_until`. `point` is its last sighting that had a range,
    and `floor` that one's own covariance. `chance` is its `probability` at the last report, and `shown` whether that
    was believed.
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
    views: dict[str, CameraHistory] = field(default_factory=dict)
    witnesses: float = 0.0
    bearings_until: float = -math.inf
    grounded: bool = False
    pinned: Solution | None = None
    point: Point | None = None
    floor: Mat | None = None
    id: str | int | None = None
    label: str | None = None
    ended: bool = False
    _fading: bool | None = None
    _votes: dict[str, float] = field(default_factory=dict)

    def view(self, camera: str) -> CameraHistory:
        return self.views.get(camera) or self.views.setdefault(camera, CameraHistory())

    def affinity(self, camera: str, observation: Observation) -> float:
        """Log odds from names, and from a box's height. Each camera's detector has its own ids."""
        score = 0.0
        if observation.id is not None and (known := self.view(camera).id) is not None:
            score += p.SAME_ID if observation.id == known else p.OTHER_ID
        if observation.label is not None and self.label is not None and observation.label != self.label:
            score += p.OTHER_LABEL
        if observation.box_px and (last := self.view(camera).detection) and last.observation.box_px:
            (_, top, _, bottom), (_, was_top, _, was_bottom) = observation.box_px, last.observation.box_px
            growth = abs(math.log((abs(bottom - top) + 1e-9) / (abs(was_bottom - was_top) + 1e-9)))
            score += max(p.OTHER_LABEL * max(growth / math.log(p.USUAL_GROWTH) - 1, 0.0), p.OTHER_LABEL)
        return score

    def odds_of_being_seen(self, camera: str) -> float:
        """In that camera's next frame, as log odds."""
        chance = chance_of_sighting(self.view(camera).misses)
        chance *= max(self.chance if self.track_id and self.missed else self.existence.repeats, 1e-9)
        if self.witnesses < 0:
            chance *= max(
                probability(self.existence.log_odds + self.witnesses), p.OWN_CLAIM * self.view(camera).seen, 0.01
            )
        return math.log(chance / (1 - chance))

    def hit(self, pose: Pose, detection: Detection) -> None:
        observation, view = detection.observation, self.view(pose.rig.name)
        view.detection, view.time = detection, pose.time
        view.look(True)
        self.hits, self.missed, self._fading = self.hits + 1, False, None
        if pose.time >= self.pose.time:
            self.pose = pose
        if observation.id is not None:
            self.id = view.id = observation.id
        if observation.label is not None:
            self._vote(observation.label)

    def score_witnesses(self, detectors: Mapping[str, DetectorModel]) -> None:
        """Log odds from every camera but the one that sees it best, whose ghost it may be.

        Each sees a real object as often as its `cover` says, and another's ghost only by coincidence.
        """
        best, self.witnesses = max(self.views.values(), key=lambda view: view.seen), 0.0
        for camera, view in self.views.items():
            if view is not best and view.looks:
                cover = max(detectors[camera].cover, p.COINCIDENCE)
                missed = (view.looks - view.seen) * math.log((1 - cover) / (1 - p.COINCIDENCE))
                self.witnesses += p.INDEPENDENT_LOOKS * (view.seen * math.log(cover / p.COINCIDENCE) + missed)

    def probability(self, detector: DetectorModel, unseen_s: float) -> float:
        """That it is real, and still there after being missed for so long."""
        real = probability(self.existence.log_odds + self.witnesses)
        if unseen_s <= 0:
            return real
        odds = p.RETURN_FRAMES / detector.frames_in(unseen_s) / (1 + p.YOUNG_HITS / self.hits)
        if self._fading is None:
            self._fading = self._is_fading()
        odds /= p.FADING if self._fading else 1.0
        return real * odds / (1 + odds)

    def _is_fading(self) -> bool:
        """Whether its last sighting was at the image's edge, or much less sure than it has been."""
        detection = self.views[self.pose.rig.name].detection
        assert detection
        (x_px, y_px), (width, height) = self.pose.rig.pixel(detection.observation), self.pose.rig.size_px
        at_edge = max(abs(x_px / width - 0.5), abs(y_px / height - 0.5)) > 0.5 - p.EDGE
        return at_edge or self.existence.has_faded(detection.observation)

    def trade_places(self, other: "TrackState") -> None:
        """Each has been following the other's object. Names and all that is known of the objects stay."""
        for name in (*_OF_SIGHTINGS, "_fading"):
            own = getattr(self, name)
            setattr(self, name, getattr(other, name))
            setattr(other, name, own)

    def _vote(self, label: str) -> None:
        """Recent labels count most, and one misreading changes nothing."""
        if label == self.label and len(self._votes) == 1:
            self._votes[label] = _LABEL_MEMORY * self._votes[label] + 1.0
            return
        kept = sorted(self._votes.items(), key=lambda vote: -vote[1])[: _MAX_LABELS - 1]
        self._votes = {name: _LABEL_MEMORY * weight for name, weight in kept if weight > 0.05}
        self._votes[label] = self._votes.get(label, 0.0) + 1.0
        self.label = max(self._votes, key=self._votes.__getitem__)
