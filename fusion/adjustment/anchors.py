"""Which of a frame's sightings go into a keyframe."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np

from fusion.adjustment.keyframes import Anchor
from fusion.config.schema import Landmark
from fusion.geodesy.algebra import norm
from fusion.geolocation.locator import Detection
from fusion.geolocation.pose import Pose
from fusion.tracking.tracker import Followed

MAX_SIGHTINGS = 4
"""In a keyframe. Beyond a handful, more objects say little: the errors that matter move them all alike."""
_MOST_TRUSTED = 3  # so there is always room to try a newcomer
_FASTEST_MPS, _FASTEST_SHARE = 3.0, 0.3  # a gross error makes a post seem to move at this share of the vehicle's speed
_BAN_S = 30.0  # a mover may have stopped by then
# An id that turns up this share of the range from its anchor, so many times running, has gone to something else.
_FURTHEST_SHARE, _MOST_STRAYS = 0.3, 3

FindOf = Callable[[Hashable], Hashable | None]
"""A track's find, once that is known. Through it, a later pass adds to the same anchor."""


class Recruiter:
    def __init__(self, landmarks: Mapping[str, Landmark]) -> None:
        self._landmarks = landmarks
        self._banned: dict[Hashable, float] = {}
        self.movers = 0
        """How many of the last frame's tracks were known to move."""

    def ban(self, anchor: Anchor, time: float) -> None:
        self._banned[anchor.key] = time

    def choose(
        self,
        pose: Pose,
        detections: Sequence[Detection],
        followed: Sequence[Followed],
        anchors: Sequence[Anchor],
        find_of: FindOf,
    ) -> list[tuple[Anchor, Detection]]:
        """Landmarks, then trusted anchors, then those on trial, then the slowest newcomers."""
        self._banned = {key: time for key, time in self._banned.items() if abs(pose.time - time) < _BAN_S}
        known = {anchor.key: anchor for anchor in anchors}
        chosen = {
            text: (known.get(text) or Anchor.of_landmark(text, self._landmarks[text], pose.time), detection)
            for detection in (detections if self._landmarks else ())
            if (text := str(detection.observation.id)) in self._landmarks and text not in self._banned
        }
        fastest_mps = max(_FASTEST_MPS, _FASTEST_SHARE * norm(pose.rates.velocity))
        trusted, on_trial, new = (list[tuple[Anchor, Detection]]() for _ in range(3))
        self.movers = 0
        for each in sorted(followed, key=lambda each: each.speed_mps):
            name = each.detection.observation.id
            key = self._key(each.track, find_of(each.track), known) if name is None else (pose.rig.name, name)
            if str(name) in self._landmarks:
                continue
            if each.speed_mps > fastest_mps or key in self._banned:
                self.movers += each.confirmed
            elif anchor := known.get(key):
                anchor.strays = 0 if _is_near(anchor, each, pose) else anchor.strays + 1
                if not anchor.strays:
                    (trusted if anchor.standing else on_trial).append((anchor, each.detection))
                elif anchor.strays >= min(anchor.seen, _MOST_STRAYS):
                    anchor.key = None
            elif (each.confirmed or name is not None) and len(new) < MAX_SIGHTINGS:
                new.append((Anchor(key, np.array(each.ecef), pose.time), each.detection))
        trusted.sort(key=lambda pair: -pair[0].seen)
        return [*chosen.values(), *trusted[:_MOST_TRUSTED], *on_trial, *new, *trusted[_MOST_TRUSTED:]][:MAX_SIGHTINGS]

    def _key(self, track: Hashable, find: Hashable | None, known: dict[Hashable, Anchor]) -> Hashable:
        """What a track gathered before it had a find goes to that, unless the find has an anchor already."""
        if find is None:
            return track
        if track in self._banned:
            self._banned[find] = self._banned.pop(track)
        if track in known and find not in known:
            known[find] = known.pop(track)
            known[find].key = find
        return find


def _is_near(anchor: Anchor, sighted: Followed, pose: Pose) -> bool:
    return math.dist(anchor.ecef.tolist(), sighted.ecef) <= _FURTHEST_SHARE * math.dist(sighted.ecef, pose.lens)
