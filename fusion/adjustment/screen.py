"""Notices in a single frame that the landmarks have all leapt, before the tracker or a find has taken that frame."""

import cmath
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusion.adjustment.keyframes import Landmark
from fusion.geodesy.algebra import Vec, along, apply, dot, norm, sub, unit
from fusion.geolocation.corrections import HEADING
from fusion.geolocation.locator import Detection
from fusion.geolocation.pose import Pose, kept_after, sees
from fusion.geolocation.ray import Ray
from fusion.geolocation.repairs import EAST, NORTH

_LONGEST_S, _LONGEST_OUTAGE_S = 3.0, 120.0
"""Assumed: a landmark that frames have missed for so long is no witness; nor is one after so long with no frames."""
_GATE_SIGMAS = 4.0  # of the change from one frame to the next; a false alarm costs only a trial
_RANGE_SHARE = 0.05  # assumed: a landmark's range is known this well, and the rest shows as parallax
_SHAPE_SHARE = 0.45  # of two landmarks' distance in the image, by which a turn of 25° alters the line between them
_GROUND_SHARE = 0.15  # of their distance on the ground, by which errors that are not yet learned alter it
_ZOOMS = 0.2, 5.0
_LEAST_UNNAMED = 3  # any two points fit a shift with a turn or a scale
_MOST_TRIED = 40  # detections, the nearest to the landmarks; this bounds a frame's work

Pairs = list[tuple[Landmark, Detection]]
Plane = NDArray[np.complex128]
"""Points of the image as right + i down, in tangents; or of the ground as north + i east, in metres from the lens."""
Moves = Iterator[tuple[complex, Plane]]
"""For each landmark taken to be each detection: that detection, and where all the landmarks would then be."""


class Leap(NamedTuple):
    """The landmarks as they have been sighted since `onset`."""

    onset: float
    pairs: Pairs

    def guesses(self) -> dict[int, float]:
        """By slot: the turn about the vehicle, and the shift, that would each bring the sightings back to them."""
        pose = self.pairs[0][1].ray.pose
        known = _on_ground(pose, [tuple(landmark.ecef.tolist()) for landmark, _ in self.pairs])
        seen = _on_ground(pose, [_place_of(detection, landmark) for landmark, detection in self.pairs])
        shift = complex((known - seen).mean())
        return {HEADING: cmath.phase(complex(np.vdot(seen, known))), NORTH: shift.real, EAST: shift.imag}


class Screen:
    """For one camera. It follows the landmarks of the last keyframe from frame to frame."""

    def __init__(self) -> None:
        self._watched: dict[Landmark, Detection] = {}
        self._sound: Sequence[Detection] = ()
        self._onset: float | None = None
        self._time = self._resumed = -math.inf

    def watch(self, pairs: Pairs, detections: Sequence[Detection]) -> None:
        candidates = self._watched | dict(pairs)
        self._watched = {
            a: seen for a, seen in candidates.items() if a.key is not None and (a.is_established or a.surveyed)
        }
        if any(landmark in self._watched for landmark, _ in pairs):
            self._sound, self._onset = detections, None

    def take(self, pose: Pose, detections: Sequence[Detection], positions_resumed: float) -> Leap | None:
        """None unless most landmarks are not where they were, and the frame has their ids or pattern somewhere else."""
        self._resumed, self._time = pose.time if pose.time - self._time > _LONGEST_S else self._resumed, pose.time
        places, in_view, found, gate_rad = dict[Landmark, Vec](), list[Landmark](), Pairs(), 0.0
        for landmark, last in list(self._watched.items()):
            then = last.ray.pose.time
            if not 0 <= pose.time - then < _LONGEST_OUTAGE_S or pose.time - max(then, self._resumed) > _LONGEST_S:
                del self._watched[landmark]
                continue
            places[landmark], range_m = _apparent(last.ray, landmark, pose)
            direction, gate_rad = unit(sub(places[landmark], pose.lens)), gate_rad or _gate_rad(last.ray, pose, range_m)
            nearest = min(detections, key=lambda each: math.dist(each.ray.direction, direction))
            if is_there := math.dist(nearest.ray.direction, direction) < gate_rad:
                found.append((landmark, nearest))
            if is_there or sees(pose, places[landmark]):
                in_view.append(landmark)
        if found and len(in_view) <= 2 * len(found):
            self._watched.update(found)
            self._sound, self._onset = detections, None
        if not places or (found and len(in_view) <= 2 * len(found)):
            return None
        self._onset = self._onset or pose.time
        pairs = self._by_name(places, detections) or self._in_image(
            {a: places[a] for a in in_view}, detections, gate_rad
        )
        outage = positions_resumed > self._sound[0].ray.pose.time
        pairs = pairs or self._on_ground(places, detections, gate_rad, outage)
        return Leap(self._onset, pairs) if pairs else None

    def _by_name(self, landmarks: Iterable[Landmark], detections: Sequence[Detection]) -> Pairs:
        named = {each.observation.id: each for each in detections if each.observation.id is not None}
        return [(a, named[name]) for a in landmarks if (name := self._watched[a].observation.id) in named]

    def _in_image(self, places: dict[Landmark, Vec], detections: Sequence[Detection], gate_rad: float) -> Pairs:
        """A small fault shifts the pattern in the image, or zooms it."""
        if min(len(places), len(detections)) < _LEAST_UNNAMED:
            return []
        pose, first = detections[0].ray.pose, next(iter(places))
        expected, old = _in_image(pose, places.values()), _in_image(pose, self._old_places(first, pose))
        pattern = _Pattern(expected, _in_image(pose, [_place_of(each, first) for each in detections]), old, gate_rad)
        return pattern.pairs(places, detections, [*pattern.shifts(), *pattern.zooms()], _SHAPE_SHARE)

    def _on_ground(
        self, places: dict[Landmark, Vec], detections: Sequence[Detection], gate_rad: float, outage: bool
    ) -> Pairs:
        """A gross one turns it about the vehicle. Only after an `outage` can it have been shifted far: the receiver's
        own course would have shown that, and the next row of a car park has the same pattern.
        """
        if min(len(places), len(placed := [each for each in detections if each.point])) < _LEAST_UNNAMED:
            return []
        pose, first = detections[0].ray.pose, next(iter(places))
        expected, old = _on_ground(pose, places.values()), _on_ground(pose, self._old_places(first, pose))
        gate_m = gate_rad * math.dist(places[first], pose.lens)
        pattern = _Pattern(expected, _on_ground(pose, [_place_of(each, first) for each in placed]), old, gate_m)
        return pattern.pairs(places, placed, [*pattern.turns(), *(pattern.shifts() if outage else ())], _GROUND_SHARE)

    def _old_places(self, landmark: Landmark, pose: Pose) -> list[Vec]:
        return [each.point.ecef if each.point else _apparent(each.ray, landmark, pose)[0] for each in self._sound]


class _Pattern:
    """Most of a match must be new. What was there before too is something else, such as the next cars in a row."""

    def __init__(self, expected: Plane, seen: Plane, old: Plane, gate: float) -> None:
        self._nearest = np.argsort(np.abs(seen - expected.mean()), kind="stable")[:_MOST_TRIED]
        self._expected, self._seen, self._gate = expected, seen[self._nearest], gate
        self._new = np.abs(self._seen[:, None] - old).min(axis=1) > gate
        self._anchors = [(a, b) for a in expected.tolist() for b in self._seen[self._new].tolist() if a and b]

    def shifts(self) -> Moves:
        return ((target, self._expected + (target - source)) for source, target in self._anchors)

    def zooms(self) -> Moves:
        zooms = ((target, (target / source).real) for source, target in self._anchors)
        return ((target, self._expected * zoom) for target, zoom in zooms if _ZOOMS[0] < zoom < _ZOOMS[1])

    def turns(self) -> Moves:
        ratios = ((target, target / source) for source, target in self._anchors)
        return ((target, self._expected * ratio) for target, ratio in ratios if abs(abs(ratio) - 1) < _RANGE_SHARE)

    def pairs(
        self,
        landmarks: Iterable[Landmark],
        detections: Sequence[Detection],
        moves: Iterable[tuple[complex, Plane]],
        share: float,
    ) -> Pairs:
        """Under the move that matches most. A landmark may be off by a `share` of its distance from the anchor."""
        best, pairs = (0, 0.0), Pairs()
        for anchor, moved in moves:
            misses = np.abs(moved[:, None] - self._seen) / (self._gate + share * np.abs(moved - anchor))[:, None]
            columns, shares = misses.argmin(axis=1), misses.min(axis=1)
            taken = columns[shares < 1]
            score = len(set(taken.tolist())), -float(shares[shares < 1].sum())
            if score[0] == len(taken) >= _LEAST_UNNAMED and self._new[taken].mean() > 0.5 and score > best:
                rows = zip(landmarks, self._nearest[columns].tolist(), shares.tolist(), strict=True)
                best, pairs = score, [(a, detections[column]) for a, column, miss in rows if miss < 1]
        return pairs


def _in_image(pose: Pose, places: Iterable[Vec]) -> Plane:
    in_camera = (apply(pose.camera_from_ecef, sub(place, pose.lens)) for place in places)
    return np.array([complex(right, down) / max(forward, 1e-6) for forward, right, down in in_camera])


def _on_ground(pose: Pose, places: Iterable[Vec]) -> Plane:
    return np.array([complex(*apply(pose.ned_from_ecef, sub(place, pose.lens))[:2]) for place in places])


def _place_of(detection: Detection, landmark: Landmark) -> Vec:
    """A bare bearing is given the landmark's range."""
    return detection.point.ecef if detection.point else _apparent(detection.ray, landmark, detection.ray.pose)[0]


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
