"""Which of a frame's sightings go into a keyframe."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np

from fusion.adjustment.keyframes import Landmark
from fusion.config.schema import Landmark as SurveyedLandmark
from fusion.geodesy.algebra import norm
from fusion.geolocation.locator import Detection
from fusion.geolocation.pose import Pose
from fusion.tracking.tracker import Followed

MAX_SIGHTINGS = 4
"""In a keyframe. Beyond a handful, more objects say little: the errors that matter move them all alike."""
_MOST_TRUSTED = 3  # so there is always room to try a newcomer
_FASTEST_MPS, _FASTEST_SHARE = 3.0, 0.3  # a gross error makes a post seem to move at this share of the vehicle's speed
_BAN_S = 30.0  # a mover may have stopped by then
# An id that turns up this share of the range from its landmark, so many times running, has gone to something else.
_FURTHEST_SHARE, _MOST_STRAYS = 0.3, 3

FindOf = Callable[[Hashable], Hashable | None]
"""A track's find, once that is known. Through it, a later pass adds to the same landmark."""


class LandmarkSelector:
    def __init__(self, surveyed: Mapping[str, SurveyedLandmark]) -> None:
        self._surveyed = surveyed
        self._banned: dict[Hashable, float] = {}
        self.movers = 0
        """How many of the last frame's tracks were known to move."""

    def ban(self, landmark: Landmark, time: float) -> None:
        self._banned[landmark.key] = time

    def choose(
        self,
        pose: Pose,
        detections: Sequence[Detection],
        followed: Sequence[Followed],
        landmarks: Sequence[Landmark],
        find_of: FindOf,
    ) -> list[tuple[Landmark, Detection]]:
        """Surveyed landmarks, then trusted ones, then those on trial, then the slowest newcomers."""
        self._banned = {key: time for key, time in self._banned.items() if abs(pose.time - time) < _BAN_S}
        known = {landmark.key: landmark for landmark in landmarks}
        chosen = {
            text: (known.get(text) or Landmark.from_survey(text, self._surveyed[text], pose.time), detection)
            for detection in (detections if self._surveyed else ())
            if (text := str(detection.observation.id)) in self._surveyed and text not in self._banned
        }
        fastest_mps = max(_FASTEST_MPS, _FASTEST_SHARE * norm(pose.rates.velocity))
        trusted, on_trial, new = (list[tuple[Landmark, Detection]]() for _ in range(3))
        self.movers = 0
        for each in sorted(followed, key=lambda each: each.speed_mps):
            name = each.detection.observation.id
            key = self._key(each.track, find_of(each.track), known) if name is None else (pose.rig.name, name)
            if str(name) in self._surveyed:
                continue
            if each.speed_mps > fastest_mps or key in self._banned:
                self.movers += each.confirmed
            elif landmark := known.get(key):
                landmark.strays = 0 if _is_near(landmark, each, pose) else landmark.strays + 1
                if not landmark.strays:
                    (trusted if landmark.standing else on_trial).append((landmark, each.detection))
                elif landmark.strays >= min(landmark.seen, _MOST_STRAYS):
                    landmark.key = None
            elif (each.confirmed or name is not None) and len(new) < MAX_SIGHTINGS:
                new.append((Landmark(key, np.array(each.ecef), pose.time), each.detection))
        trusted.sort(key=lambda pair: -pair[0].seen)
        return [*chosen.values(), *trusted[:_MOST_TRUSTED], *on_trial, *new, *trusted[_MOST_TRUSTED:]][:MAX_SIGHTINGS]

    def _key(self, track: Hashable, find: Hashable | None, known: dict[Hashable, Landmark]) -> Hashable:
        """What a track gathered before it had a find goes to that, unless the find has a landmark already."""
        if find is None:
            return track
        if track in self._banned:
            self._banned[find] = self._banned.pop(track)
        if track in known and find not in known:
            known[find] = known.pop(track)
            known[find].key = find
        return find


def _is_near(landmark: Landmark, sighted: Followed, pose: Pose) -> bool:
    return math.dist(landmark.ecef.tolist(), sighted.ecef) <= _FURTHEST_SHARE * math.dist(sighted.ecef, pose.lens)
