"""Notices in a single frame that the landmarks have all leapt, before the tracker or a find has taken that frame."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fusion.adjustment.keyframes import Landmark
from fusion.geodesy.algebra import Vec, along, apply, dot, norm, sub, unit
from fusion.geolocation.locator import Detection
from fusion.geolocation.pose import Pose, kept_after, sees
from fusion.geolocation.ray import Ray

_LONGEST_S = 3.0  # assumed: a landmark that is unseen for longer is hidden or gone, and no witness
_GATE_SIGMAS = 4.0  # of the change from one frame to the next; a false alarm costs only a trial
_RANGE_SHARE = 0.05  # assumed: a landmark's range is known this well, and the rest shows as parallax
_SHAPE_SHARE = 0.45  # of two landmarks' distance in the image, by which a turn of 25° alters the line between them
_ZOOMS = 0.2, 5.0
_LEAST_UNNAMED = 3  # any two points fit a shift with a turn or a scale
_MOST_TRIED = 40  # detections, the nearest to the landmarks; this bounds a frame's work

Pairs = list[tuple[Landmark, Detection]]


class Leap(NamedTuple):
    """The landmarks as they have been sighted since `onset`."""

    onset: float
    pairs: Pairs


class Screen:
    """For one camera. It follows the landmarks of the last keyframe from frame to frame."""

    def __init__(self) -> None:
        self._watched: dict[Landmark, Detection] = {}
        self._sound: Sequence[Detection] = ()
        self._onset: float | None = None

    def watch(self, pairs: Pairs, detections: Sequence[Detection]) -> None:
        candidates = self._watched | dict(pairs)
        self._watched = {
            a: seen for a, seen in candidates.items() if a.key is not None and (a.is_established or a.surveyed)
        }
        self._sound, self._onset = detections, None

    def take(self, pose: Pose, detections: Sequence[Detection]) -> Leap | None:
        """None unless most landmarks are not where they were, and the frame has their pattern somewhere else."""
        expected, found, gate_rad = dict[Landmark, Vec](), Pairs(), 0.0
        for landmark, last in list(self._watched.items()):
            if not 0 <= pose.time - last.ray.pose.time <= _LONGEST_S:
                del self._watched[landmark]
                continue
            place, range_m = _apparent(last.ray, landmark, pose)
            direction, gate_rad = unit(sub(place, pose.lens)), gate_rad or _gate_rad(last.ray, pose, range_m)
            nearest = min(detections, key=lambda each: math.dist(each.ray.direction, direction))
            if is_there := math.dist(nearest.ray.direction, direction) < gate_rad:
                found.append((landmark, nearest))
            if is_there or sees(pose, place):
                expected[landmark] = direction
        if len(expected) <= 2 * len(found):
            if found:
                self._watched.update(found)
                self._sound, self._onset = detections, None
            return None
        self._onset = self._onset or pose.time
        pairs = self._by_name(expected, detections) or self._by_pattern(expected, detections, pose, gate_rad)
        return Leap(self._onset, pairs) if pairs else None

    def _by_name(self, landmarks: Iterable[Landmark], detections: Sequence[Detection]) -> Pairs:
        named = {each.observation.id: each for each in detections if each.observation.id is not None}
        return [(a, named[name]) for a in landmarks if (name := self._watched[a].observation.id) in named]

    def _by_pattern(
        self, landmarks: dict[Landmark, Vec], detections: Sequence[Detection], pose: Pose, gate_rad: float
    ) -> Pairs:
        """Most of it must be new. What was there before too is something else, such as the next cars in a row."""
        if min(len(landmarks), len(detections)) < _LEAST_UNNAMED:
            return []
        expected, first = _in_image(pose, list(landmarks.values())), next(iter(landmarks))
        seen = _in_image(pose, [each.ray.direction for each in detections])
        seen = seen[nearest := np.argsort(np.abs(seen - expected.mean()), kind="stable")[:_MOST_TRIED]]
        old = _in_image(pose, [sub(_apparent(each.ray, first, pose)[0], pose.lens) for each in self._sound])
        new = np.abs(seen[:, None] - old).min(axis=1) > gate_rad
        best, pairs = (0, 0.0), Pairs()
        for anchor, moved in _moves(expected, seen[new]):
            misses = np.abs(moved[:, None] - seen) / (gate_rad + _SHAPE_SHARE * np.abs(moved - anchor))[:, None]
            columns, shares = misses.argmin(axis=1), misses.min(axis=1)
            taken = columns[shares < 1]
            score = len(set(taken.tolist())), -float(shares[shares < 1].sum())
            if score[0] == len(taken) >= _LEAST_UNNAMED and new[taken].mean() > 0.5 and score > best:
                rows = zip(landmarks, nearest[columns].tolist(), shares.tolist(), strict=True)
                best, pairs = score, [(a, detections[column]) for a, column, share in rows if share < 1]
        return pairs


Image = np.typing.NDArray[np.complex128]
"""Points as right + i down, in tangents of the angle from the axis."""


def _in_image(pose: Pose, directions: Sequence[Vec]) -> Image:
    in_camera = (apply(pose.camera_from_ecef, direction) for direction in directions)
    return np.array([complex(right, down) / max(forward, 1e-6) for forward, right, down in in_camera])


def _moves(expected: Image, seen: Image) -> Iterator[tuple[complex, Image]]:
    """For each landmark taken to be each detection: that detection, and all landmarks shifted so, or zoomed so."""
    for source in expected.tolist():
        for target in seen.tolist():
            yield target, expected + (target - source)
            if source and _ZOOMS[0] < (zoom := (target / source).real) < _ZOOMS[1]:
                yield target, expected * zoom


def _apparent(ray: Ray, landmark: Landmark, now: Pose) -> tuple[Vec, float]:
    """The point on an earlier ray at a landmark's range, under the present corrections; and that range."""
    ray = ray.under(now.residual.estimate) if now.residual else ray
    range_m = max(math.dist(landmark.ecef.tolist(), ray.pose.lens), 1.0)
    return along(ray.pose.lens, ray.direction, range_m), range_m


def _gate_rad(last: Ray, pose: Pose, range_m: float) -> float:
    shared, position, attitude = pose.shared, *kept_after(pose.time - last.pose.time, pose.shared)
    shift_m2 = (1 - position) * max(shared.horizontal_m, shared.vertical_m) ** 2
    shift_m2 += sum(dot(error, error) for error in pose.position_errors)
    turn_rad2 = (1 - attitude) * max(shared.tilt_rad, shared.yaw_rad) ** 2 + (
        pose.jitter_s * norm(pose.rates.turn)
    ) ** 2
    turn_rad2 += sum(dot(error, error) for error in (*pose.angle_errors, *last.pixel_errors[:1]))
    parallax_m = _RANGE_SHARE * math.dist(pose.lens, last.pose.lens)
    return _GATE_SIGMAS * math.sqrt(2 * (shift_m2 / range_m**2 + turn_rad2)) + parallax_m / range_m
