"""Turns tracks, people's clicks and laser shots into finds.

Each begins as a newcomer: an item with no number. The memory then takes it for a known find, or gives it one.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from fusion.config import Config
from fusion.geodesy.algebra import dot, norm
from fusion.geodesy.evaluate import RAD
from fusion.geolocation.budget import UNDIVIDED_SHARE
from fusion.geolocation.corrections import Estimate
from fusion.geolocation.locator import Detection, Located
from fusion.geolocation.pose import Pose
from fusion.objects.item import Item
from fusion.objects.memory import Memory
from fusion.objects.news import REMINDER_S
from fusion.objects.observations import Look, fit_of, look_at, look_of_message, look_of_solution
from fusion.objects.shots import Shots, Spot
from fusion.results import Find, Origin, Removed, Track
from fusion.tracking.state import TrackState
from fusion.tracking.tracker import Tracker

_TICK_S = 0.5
_CHECK_S = 1.0  # how often a track's motion is asked, and the least time between its looks
_LOOKS_PER_VISIT = 4.0  # looks are spaced by this share of the visit so far, so a long one costs little
_LEAST_HITS = 4  # two or three false alarms can line up for a moment, and a find is for good
_DECIDE_S = 3.0  # a track that may be a known find waits this long for more evidence
_SLOW_FRAME_S = 1.5  # photographs are too far apart for every sighting to reach a track
_MOVES, _STANDS = 0.05, 0.5  # the tracker's chance of standing; two limits, so that the verdict does not flicker
_LEAST_MPS = 0.3
_ON_AXIS = math.cos(1.0 * RAD)


@dataclass(slots=True)
class _Visit:
    """One track's time with a find. `detection` is its last sighting, until a look has been made of that."""

    item: Item
    began: float
    detection: Detection | None = None
    report: Track | None = None
    checked: float = -math.inf
    looked: float = -math.inf


class Finder:
    def __init__(self, config: Config, estimate: Estimate, tracker: Tracker) -> None:
        self.memory = Memory(config.limits.finds, estimate.of_constants)
        self.urgent = False
        """The next `news` is not to wait for a tick."""
        self._tracker, self._uses_shots = tracker, config.search.shots
        self._lasting_share = UNDIVIDED_SHARE if config.errors.constant is None else 0.0
        self._visits: dict[TrackState, _Visit] = {}
        self._shots: defaultdict[str, Shots] = defaultdict(Shots)
        self._ticked = -math.inf

    def adopt(self, estimate: Estimate) -> None:
        self.memory.estimate = estimate.of_constants

    def find_of(self, track: Hashable) -> Hashable:
        """For the adjustment: the same for every pass over one object. None while it is not known which that is."""
        visit = self._visits.get(track) if isinstance(track, TrackState) else None
        return visit.item.survivor() if visit and visit.item.number else None

    def shoot(self, located: Sequence[Located]) -> bool:
        """Whether there was a laser shot among them."""
        points = [point for _, point, detection in located if point and point.ranged and not detection]
        for point in points if self._uses_shots else ():
            self._lase(self._shots[point.ray.pose.rig.name].add(point))
        return bool(points)

    def end_bursts(self, time: float = math.inf) -> None:
        for shots in self._shots.values():
            self._lase(shots.until(time))

    def see(self, pose: Pose, detections: Sequence[Detection], tracks: Sequence[Track]) -> None:
        """A whole frame, after the tracker has had it."""
        camera, time, sighted = pose.rig.name, pose.time, self._tracker.sighted(pose)
        slow = (self._tracker.frame_s(camera) or math.inf) > _SLOW_FRAME_S
        reports, due, taken = {track.track_id: track for track in tracks}, [], set()
        in_frame: dict[Item, None] = {}
        for row, record, detection in sighted:
            visit, report = self._visits.get(record), reports.get(record.track_id or "")
            # Where two tracks of one find are in one frame, the younger is another object after all.
            if (visit is None or visit.item.survivor() in in_frame) and not (
                visit := self._begin(record, detection, report, slow)
            ):
                continue
            item = visit.item = visit.item.survivor()
            item.sightings, item.time, in_frame[item] = item.sightings + 1, max(item.time, time), None
            visit.detection, visit.report = detection, report
            taken.add(id(detection))
            if abs(time - visit.checked) >= _CHECK_S:
                due.append((row, record, visit))
        if due:
            self._check(time, due, in_frame)
        if camera in self._shots and any(
            dot(d.ray.direction, pose.camera_from_ecef[0]) > _ON_AXIS for *_, d in sighted
        ):
            self._shots[camera].aimed_at = time
        if len(taken) < len(detections):
            loose = [each for each in detections if id(each) not in taken and (slow or each.observation.marked)]
            self._take_loose(loose, [item.survivor() for item in in_frame] if loose else [])

    def take_clicks(self, detections: Sequence[Detection]) -> None:
        self._take_loose(list(detections), [])

    def news(self, time: float, last: bool = False) -> list[Find | Removed]:
        """Close what has ended, and give what subscribers should hear."""
        if abs(time - self._ticked) < _TICK_S and not (last or self.urgent):
            return []
        self.end_bursts(math.inf if last else time)
        for record in [record for record in self._visits if record.ended]:
            self._end(record)
        self._ticked, self.urgent = time, False
        return self.memory.news(time, last)

    def clear(self) -> None:
        self._visits.clear()
        self._shots.clear()
        self.memory.clear()

    def _begin(self, record: TrackState, detection: Detection, report: Track | None, slow: bool) -> _Visit | None:
        """With slow frames, the track's earlier sightings have been glimpses, and were counted as such."""
        if left := self._visits.pop(record, None):
            left.item.survivor().viewers -= 1
        if (record.hits < _LEAST_HITS and not slow) or not (look := self._look(detection, report)):
            return None
        item = self._newcomer(look, "marked" if detection.observation.marked else "track", record.born)
        item.viewers, item.sightings = 1, 0 if slow or left or detection.observation.marked else record.hits - 1
        visit = self._visits[record] = _Visit(item, look.time)
        return visit

    def _newcomer(self, look: Look, origin: Origin, since: float) -> Item:
        return Item(origin, since, look.time, fit_of([look]))

    def _check(self, time: float, due: list[tuple[int, TrackState, _Visit]], in_frame: dict[Item, None]) -> None:
        memory = self.memory
        for row, record, visit in due:
            item, visit.checked = visit.item.survivor(), time
            (standing, item.velocity), was_restless = self._tracker.motion(row), item.restless
            restless = standing < (_STANDS if was_restless else _MOVES) and norm(item.velocity) > _LEAST_MPS
            item.set_restless(restless, memory.estimate)
            item.label, item.track_id = record.label or item.label, record.track_id
            if restless or was_restless or abs(time - visit.looked) * _LOOKS_PER_VISIT >= time - visit.began:
                self._take_look(visit)
                if not item.moving:
                    memory.seen_together(item, in_frame)
                memory.reconsider(item)
            elif item.said and time - item.said.time >= REMINDER_S:
                memory.touch(item)
        newcomers = [visit for *_, visit in due if not visit.item.number]
        if len(newcomers) > 1:  # the clearest choose first
            newcomers.sort(key=lambda visit: -memory.clarity(visit.item))
        for visit in newcomers:
            memory.seen_together(visit.item, in_frame)
            if found := memory.admit(visit.item, can_wait=0 <= time - visit.began < _DECIDE_S):
                visit.item, in_frame[found], self.urgent = found, None, True

    def _take_look(self, visit: _Visit) -> None:
        detection, visit.detection = visit.detection, None
        if detection and (look := self._look(detection, visit.report)):
            visit.looked = look.time
            self._add(visit.item.survivor(), look, detection)

    def _look(self, detection: Detection, report: Track | None) -> Look | None:
        """A bare bearing has its track's place."""
        estimate = self.memory.estimate
        if detection.point:
            return look_at(detection.point, estimate, self._lasting_share)
        if detection.solution:
            return look_of_solution(detection.ray.pose.time, detection.solution, detection.own, estimate)
        return look_of_message(report, estimate) if report else None

    def _add(self, item: Item, look: Look, detection: Detection | None = None) -> None:
        if detection and (name := detection.observation.id) is not None:
            item.call(detection.ray.pose.rig.name, name)
        item.add(look, self.memory.estimate)
        self.memory.touch(item)

    def _end(self, record: TrackState) -> None:
        visit, memory = self._visits.pop(record), self.memory
        self._take_look(visit)
        found = visit.item.survivor() if visit.item.number else memory.admit(visit.item)
        assert found
        found.viewers -= 1
        memory.touch(found)
        if record.heir and (heir := self._visits.get(record.heir)):
            memory.merge(found, heir.item.survivor())
        memory.reconsider(found.survivor())

    def _take_loose(self, detections: list[Detection], in_frame: list[Item]) -> None:
        """Sightings that no find's track has. A click needs no proof, and may be on an object that is tracked."""
        clicked: list[Item] = []
        for detection in detections:
            observation = detection.observation
            if look := self._look(detection, None):
                item = self._newcomer(look, "marked" if observation.marked else "track", look.time)
                item.label, item.sightings = observation.label, 1
                self._add(item, look, detection)
                neighbours = clicked if observation.marked else in_frame
                self.memory.seen_together(item, neighbours)
                if found := self.memory.admit(item) if observation.marked else self.memory.glimpse(item):
                    neighbours.append(found)
                    self.urgent = True

    def _lase(self, spots: list[Spot]) -> None:
        for point, since, count in spots:
            look = look_at(point, self.memory.estimate, self._lasting_share)
            item = self._newcomer(look, "laser", since)
            item.sightings, self.urgent = count, True
            self._add(item, look)
            self.memory.admit(item)
