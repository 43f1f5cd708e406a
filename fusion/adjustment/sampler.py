"""Gathers one camera's sightings from a whole log into keyframes, in bounded memory."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fusion.adjustment.calibration import MAX_ROWS
from fusion.adjustment.keyframes import Keyframe, Landmark
from fusion.alignment.camera import CameraState
from fusion.config.schema import Landmark as SurveyedLandmark
from fusion.geodesy.evaluate import Array
from fusion.geolocation.locator import Detection
from fusion.geolocation.pose import Pose, Rates
from fusion.tracking.tracker import Followed

MAX_OBJECTS = 100
_MAX_NAMES = 10_000
_FIRST_FEW = 3  # each object's first sightings are always kept, so that a glimpse of a surveyed landmark counts


class _Look(NamedTuple):
    """`name` is the detector's id as text; `track` stands in for it where there is none."""

    detection: Detection
    name: str | None
    track: Hashable
    early: bool


class _SampledFrame(NamedTuple):
    number: int
    pose: Pose
    rates: Rates
    looks: list[_Look]


class KeyframeSampler:
    """`names` counts every sighting by its id."""

    def __init__(self) -> None:
        self.names: Counter[str | None] = Counter()
        self._frames: list[_SampledFrame] = []
        self._count, self._stride, self._rows = 0, 1, 0

    def add(
        self, pose: Pose, detections: Sequence[Detection], followed: Sequence[Followed], camera: CameraState
    ) -> None:
        tracks, looks = {each.detection: each.track for each in followed if each.confirmed}, []
        for detection in detections:
            name = None if detection.observation.id is None else str(detection.observation.id)
            if name in self.names or len(self.names) < _MAX_NAMES:
                self.names[name] += 1
                early = self.names[name] <= _FIRST_FEW and len(self.names) <= MAX_OBJECTS
                looks.append(_Look(detection, name, tracks.get(detection), early))
        if looks := [look for look in looks if look.early or self._count % self._stride == 0][:MAX_OBJECTS]:
            self._frames.append(_SampledFrame(self._count, pose.raw, camera.rates_around(pose), looks))
            self._rows += _rows(looks)
        self._count += 1
        while self._rows > MAX_ROWS:
            self._thin()

    @property
    def is_of_one_object(self) -> bool:
        """With no ids, and one sighting in most frames."""
        return set(self.names) == {None} and self.names[None] < 1.5 * self._count

    def keyframes(
        self, surveyed: Mapping[str, SurveyedLandmark], lags_s: tuple[float, float], focal_sigma: float
    ) -> list[Keyframe]:
        """`lags_s` are what the log's times were corrected by. Beside named objects, unnamed ones are clutter."""
        named, only = set(self.names) != {None}, self.is_of_one_object
        looks: defaultdict[Hashable, list[_Look]] = defaultdict(list)
        for frame in self._frames:
            for look in frame.looks:
                if (key := look.name if named else "unnamed" if only else look.track) is not None:
                    looks[key].append(look)
        landmarks: dict[Detection, Landmark] = {}
        for key in sorted(looks, key=lambda key: (key not in surveyed, -len(looks[key])))[:MAX_OBJECTS]:
            detections = [look.detection for look in looks[key]]
            time = detections[len(detections) // 2].ray.pose.time
            if isinstance(key, str) and key in surveyed:
                landmarks |= dict.fromkeys(detections, Landmark.from_survey(key, surveyed[key], time))
            elif len(detections) > 1:
                landmarks |= dict.fromkeys(detections, Landmark(key, _first_guess(detections), time, standing=True))
        keyframes = []
        for _, pose, rates, seen in self._frames:
            total_s = pose.lags_s[0] + lags_s[0], pose.lags_s[1] + lags_s[1]
            keyframes.append(keyframe := Keyframe(dataclasses.replace(pose, lags_s=total_s), 0))
            keyframe.set_rates(rates)
            for look in seen:
                if look.detection in landmarks:
                    keyframe.add(landmarks[look.detection], look.detection, focal_sigma)
        return [keyframe for keyframe in keyframes if keyframe.sightings]

    def _thin(self) -> None:
        self._stride *= 2
        for frame in self._frames:
            frame.looks[:] = [look for look in frame.looks if look.early or frame.number % self._stride == 0]
        self._frames = [frame for frame in self._frames if frame.looks]
        self._rows = sum(_rows(frame.looks) for frame in self._frames)


def _rows(looks: Sequence[_Look]) -> int:
    return sum(3 if look.detection.point and look.detection.point.ranged else 2 for look in looks)


def _first_guess(detections: Sequence[Detection]) -> Array:
    """The median of the fixes; or, of bare bearings, the place nearest to most of them."""
    if placed := [detection.point.ecef for detection in detections if detection.point]:
        return np.asarray(np.median(placed, axis=0))
    lenses, directions = np.transpose([(each.ray.pose.lens, each.ray.direction) for each in detections], (1, 0, 2))
    across, weights = np.eye(3) - directions[:, :, None] * directions[:, None, :], np.ones((len(detections), 1, 1))
    ahead = lenses[0] + 1000 * directions[0]  # where parallel bearings end up
    for _ in range(10):
        information_vector = np.matvec(weights * across, lenses - ahead).sum(axis=0)
        place: Array = ahead + np.linalg.solve((weights * across).sum(axis=0) + 1e-9 * np.eye(3), information_vector)
        apart = np.linalg.norm(np.matvec(across, place - lenses), axis=1)
        weights = 1 / (1 + (apart / (np.median(apart) + 1e-6))[:, None, None] ** 2)
    return place
