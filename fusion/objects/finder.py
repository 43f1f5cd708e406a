"""Turns a vehicle's tracks, clicks and laser shots into objects, and offers each to the listing as a newcomer."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

from fusion.config import Config
from fusion.geodesy.algebra import ZERO, dot
from fusion.geodesy.evaluate import RAD
from fusion.geolocation.budget import UNDIVIDED_SHARE
from fusion.geolocation.locator import Detection, Located
from fusion.geolocation.pose import Pose
from fusion.geolocation.ray import Point
from fusion.geolocation.uncertainty import describe
from fusion.objects.listing import REMINDER_S, Listing
from fusion.objects.object import Object
from fusion.objects.observations import Observation, fit_of, observation_at, observation_of, observation_of_solution
from fusion.objects.shots import Shots, Spot
from fusion.results import Candidate, InPicture, Lasting, Origin, Removed, Track
from fusion.tracking.state import TrackState
from fusion.tracking.tracker import Tracker

_TICK_S = 0.5
_CHECK_S = 1.0  # how often a track's motion is asked, and a mover or a newcomer observed
_STANDING_S, _PER_VISIT = 4.0, 4.0
"""A standing find is observed no sooner than the first after its last observation, nor than its visit so far over the
second, so a long visit costs little. Over 200 finds the mean error is 1.64 m, whether the first is 1 s or 4 s.
"""
_LEAST_HITS = 4  # two or three false alarms can line up for a moment, and a find is for good
_DECIDE_S = 3.0  # a track that may be a known find waits this long for more evidence
_SLOW_FRAME_S = 1.5  # photographs are too far apart for every sighting to reach a track
_ON_AXIS = math.cos(1.0 * RAD)

PictureOf = Callable[[str, float, float, float], InPicture | None]
"""From a camera, a time, and shares of the image."""
Speeds = Callable[[TrackState], float]
"""How fast each track may seem to move though it stands."""


@dataclass(slots=True)
class _Visit:
    """One track's time with an object. `detection` is its last sighting, until that has been made an observation.

    `first` is the observation that it began with, until the object has taken that.
    """

    thing: Object
    began: float
    first: Observation | None
    detection: Detection | None = None
    report: Track | None = None
    checked: float = -math.inf
    observed: float = -math.inf


class Finder:
    def __init__(self, config: Config, listing: Listing, tracker: Tracker, vision_at: Callable[[float], str]) -> None:
        self._vision_at = vision_at
        self.picture_of: PictureOf = lambda camera, time, x, y: None
        self.urgent = False
        """The next `updates` are not to wait for a tick."""
        self._listing, self._tracker, self._uses_shots = listing, tracker, config.search.shots
        self._lasting_share = UNDIVIDED_SHARE if config.errors.constant is None else 0.0
        self._visits, self._shots = dict[TrackState, _Visit](), defaultdict[str, Shots](Shots)
        self._ticked = -math.inf

    def find_of(self, track: Hashable) -> Hashable:
        """For the adjustment: the same for every pass over one object. None while it is not known which that is."""
        visit = self._visits.get(track) if isinstance(track, TrackState) else None
        return next(iter((visit.thing.cover or visit.thing).group), None) if visit else None

    def shoot(self, located: Sequence[Located]) -> bool:
        """Whether there was a laser shot among them."""
        shots = (each for each in located if not each.detection and "unaimed" not in getattr(each.answer, "flags", ()))
        points = [point for _, point, _ in shots if point and point.ranged]
        for point in points if self._uses_shots else ():
            self._lase(self._shots[point.ray.pose.rig.name].add(point))
        return bool(points)

    def end_bursts(self, time: float = math.inf) -> None:
        for shots in self._shots.values():
            self._lase(shots.until(time))

    def see(self, pose: Pose, detections: Sequence[Detection], reports: Sequence[Track], apparent_mps: Speeds) -> None:
        """A whole frame, after the tracker has had it."""
        camera, time, sighted = pose.rig.name, pose.time, self._tracker.sighted(pose)
        slow = (self._tracker.frame_s(camera) or math.inf) > _SLOW_FRAME_S or _is_in_a_photo(detections[0])
        report_of, due, taken = {report.track_id: report for report in reports}, [], set()
        in_frame: dict[Object, None] = {}
        for row, track, detection in sighted:
            visit, report = self._visits.get(track), report_of.get(track.track_id or "")
            # Of two tracks of one find in one frame, the younger is another object. A dismissed find is left as it was.
            over = (
                not visit or visit.thing in in_frame or (visit.thing.verdict == "dismissed" and not visit.thing.moving)
            )
            if not (visit := self._begin(track, detection, report, slow) if over else visit):
                continue
            thing, visit.detection, visit.report = visit.thing, detection, report
            thing.sightings, thing.time = thing.sightings + 1, max(thing.time, time)
            in_frame[thing.cover or thing] = None
            taken.add(detection)
            if abs(time - visit.checked) >= _CHECK_S:
                due.append((row, track, visit))
        if due:
            self._check(time, due, in_frame, apparent_mps)
        if camera in self._shots and any(dot(d.ray.direction, pose.camera_from_ecef[0]) > _ON_AXIS for d in taken):
            self._shots[camera].aimed_at = time
        if len(taken) < len(detections):
            self.take([d for d in detections if d not in taken and (slow or d.observation.marked)], list(in_frame))

    def take(self, detections: Sequence[Detection], in_frame: list[Object]) -> None:
        """Sightings that no find's track has. A click needs no proof, and may be on an object that is tracked."""
        clicked: list[Object] = []
        for detection in detections:
            if observation := self._observation(detection, None):
                marked = detection.observation.marked
                new = _newcomer(observation, "marked" if marked else "track", observation.time)
                new.label, new.sightings, neighbours = detection.observation.label, 1, clicked if marked else in_frame
                new.photographed = _candidate(detection) if _is_in_a_photo(detection) else None
                self._add(new, observation, detection)
                self._listing.seen_together(new, neighbours)
                if found := self._listing.admit({new: False})[new] if marked else self._listing.propose(new):
                    neighbours.append(found)
                    self.urgent = True

    def updates(self, time: float, closing: bool = False) -> list[Lasting | Removed | Candidate]:
        """Close what has ended, and give what subscribers should hear."""
        if abs(time - self._ticked) < _TICK_S and not (closing or self.urgent):
            return []
        self.end_bursts(math.inf if closing else time)
        for track in [track for track in self._visits if track.ended]:
            self._end(track)
        self._ticked, self.urgent = time, False
        return [*self._listing.updates(time, closing), *self._listing.candidates(closing)]

    def begin_anew(self) -> None:
        """After a clear. A track whose find has gone makes a new one."""
        finds = {track: visit.thing.cover or visit.thing for track, visit in self._visits.items()}
        self._visits = {
            t: v for t, v in self._visits.items() if finds[t] in self._listing.objects or not finds[t].group
        }

    def _begin(self, track: TrackState, detection: Detection, report: Track | None, slow: bool) -> _Visit | None:
        """With slow frames, the track's earlier sightings have been candidates, and were counted as such."""
        if left := self._visits.pop(track, None):
            (left.thing.cover or left.thing).viewers -= 1
        if (track.hits < _LEAST_HITS and not slow) or not (observation := self._observation(detection, report)):
            return None
        new = _newcomer(observation, "marked" if detection.observation.marked else "track", track.born)
        new.viewers, new.sightings = 1, 0 if slow or left or detection.observation.marked else track.hits - 1
        if left and left.thing.verdict == "dismissed":
            new.origin, new.cover, left.thing.viewers = "track", left.thing, left.thing.viewers + 1
        visit = self._visits[track] = _Visit(new, observation.time, observation)
        return visit

    def _check(
        self, time: float, due: list[tuple[int, TrackState, _Visit]], in_frame: dict[Object, None], apparent_mps: Speeds
    ) -> None:
        listing = self._listing
        for row, track, visit in due:
            thing, visit.checked, was_unsettled = visit.thing, time, visit.thing.unsettled
            thing.follow(*self._tracker.motion(row), listing.estimate, apparent_mps(track))
            thing.label, thing.track_id = track.label or thing.label, track.track_id
            spacing_s = max((time - visit.began) / _PER_VISIT, _STANDING_S * bool(thing.group))
            if thing.unsettled or was_unsettled or abs(time - visit.observed) >= spacing_s:
                self._observe(visit)
                listing.seen_together(thing, in_frame)
                listing.reconsider(thing)
            elif thing.published and time - thing.published.time >= REMINDER_S:
                listing.touch(thing)
            if thing.cover and any(_is_nearer(other, thing, thing.cover) for other in in_frame):
                thing.stand_beside(thing.cover)
        if not (newcomers := {visit.thing: visit for *_, visit in due if not visit.thing.group}):
            return
        admitted = listing.admit({new: 0 <= time - visit.began < _DECIDE_S for new, visit in newcomers.items()})
        for new, found in admitted.items():
            if not new.cover:
                newcomers[new].thing, self.urgent = found, True

    def _observe(self, visit: _Visit) -> None:
        detection, first, visit.detection, visit.first = visit.detection, visit.first, None, None
        if detection and (observation := first or self._observation(detection, visit.report)):
            visit.observed = observation.time
            self._add(visit.thing, observation, detection)

    def _observation(self, detection: Detection, report: Track | None) -> Observation | None:
        """A bare bearing has its track's place."""
        estimate = self._listing.estimate
        if detection.point:
            return observation_at(detection.point, estimate, self._share_of(detection.ray.pose))
        if detection.solution:
            return observation_of_solution(detection.ray.pose, detection.solution, detection.own, estimate)
        return observation_of(report, estimate) if report else None

    def _share_of(self, pose: Pose) -> float:
        return UNDIVIDED_SHARE if pose.in_doubt else self._lasting_share

    def _add(self, thing: Object, observation: Observation, detection: Detection | None = None) -> None:
        if detection and (name := detection.observation.id) is not None:
            thing.call(detection.ray.pose.rig.name, name)
        if detection:
            self._describe(
                thing, detection.ray.pose, detection.point, detection.ray.pose.rig.pixel(detection.observation)
            )
        thing.add(observation, self._listing.estimate)
        self._listing.touch(thing)

    def _describe(self, thing: Object, pose: Pose, point: Point | None, pixel: tuple[float, float] | None) -> None:
        """With no pixel, it is a laser's spot."""
        thing.vision = pose.relief.words if pose.relief else self._vision_at(pose.time) or thing.vision
        x, y = pose.rig.shares(pixel) if pixel else (0.5, 0.5)
        thing.note(self.picture_of(pose.rig.name, pose.time, x, y), bool(point and point.assumed and not pose.relief))

    def _end(self, track: TrackState) -> None:
        visit, listing = self._visits.pop(track), self._listing
        self._observe(visit)
        found = thing = visit.thing
        if not thing.group and thing.unsettled and not thing.cover:
            found = listing.admit({thing: False})[thing]
            thing = thing if thing.cover else found
        if thing.cover and thing.unsettled:  # it may have been setting off, and there will be no more evidence
            thing.rested = None
            listing.touch(thing)
        if not thing.group:
            found = listing.admit({thing: False}, over=True)[thing]
        found.viewers -= 1
        listing.touch(found)
        listing.reconsider(found)

    def _lase(self, spots: list[Spot]) -> None:
        for point, since, count in spots:
            observation = observation_at(point, self._listing.estimate, self._share_of(point.ray.pose))
            new = _newcomer(observation, "laser", since)
            new.sightings, self.urgent = count, True
            self._describe(new, point.ray.pose, point, None)
            self._add(new, observation)
            self._listing.admit({new: False})


def _is_in_a_photo(detection: Detection) -> bool:
    return detection.observation.file is not None and detection.observation.frame is None


def _candidate(detection: Detection) -> Candidate:
    """Its place is filled in when it is given."""
    seen, pose = detection.observation, detection.ray.pose
    return Candidate(
        time=pose.time,
        camera=pose.rig.name,
        file=seen.file or "",
        pixel=pose.rig.pixel(seen),
        label=seen.label,
        confidence=seen.confidence,
        sightings=1,
        **describe(pose.lens, (ZERO,) * 3)[0],
    )


def _is_nearer(other: Object, candidate: Object, cover: Object) -> bool:
    """A new find beside it fits its cover better, so it may itself be something else."""
    new = bool(other.group) and other is not cover and other.first_time > candidate.first_time - _DECIDE_S
    return (
        new and other.label == cover.label and math.dist(other.ecef, cover.ecef) < math.dist(candidate.ecef, cover.ecef)
    )


def _newcomer(observation: Observation, origin: Origin, since: float) -> Object:
    return Object(origin, since, observation.time, fit_of([observation]))
