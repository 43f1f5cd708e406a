"""The tracker's step: predict, associate, update, end, start, report."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Hashable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from fusion.config import Config
from fusion.geodesy.algebra import ZERO, Vec, add, along, apply, dot, norm, sub
from fusion.geodesy.evaluate import Array
from fusion.geolocation.corrections import Estimate
from fusion.geolocation.locator import Detection
from fusion.geolocation.pose import Pose, sees
from fusion.geolocation.ray import Point
from fusion.geolocation.uncertainty import describe, rounded, with_floor
from fusion.results import Track
from fusion.tracking.association import Frame, Matches, apparent_positions, associate
from fusion.tracking.filters import Filters
from fusion.tracking.life import CONFIRM_SCORE, Life, Scene
from fusion.tracking.measurements import Measurement, SmoothedRay, as_it_is, measure
from fusion.tracking.motion import DRIFTS, POSITION, VELOCITY, Motion, late_noise_m2
from fusion.tracking.rebase import rebase

MAX_LAG_S = 1.0
"""A frame later than this behind the tracks is counted and left out."""
_LASER_RULES_S = 20.0  # for this long after a range, bearings update a track rather than triangulation
_RANGE_LIFE_S, _TRIANGULATION_LIFE_S = 60.0, 10.0
_LEAST_QUIET_S = 0.1
_STITCH_SCORE = -2.0


class Followed(NamedTuple):
    """`track` is the same for all of one object's sightings."""

    detection: Detection
    track: Hashable
    ecef: Vec
    speed_mps: float
    confirmed: bool


class Tracker:
    """All cameras feed the same tracks. `dropped` counts late frames, and objects beyond the limit on tracks."""

    def __init__(self, config: Config) -> None:
        self.dropped: Counter[str] = Counter()
        self._config = config
        self._motion, self._filters = Motion(), Filters.empty()
        self._estimate: Estimate | None = None
        self._residual: Array | None = None
        self._lives: list[Life] = []
        self._scenes: defaultdict[str, Scene] = defaultdict(Scene)
        self._time = self._reported = -math.inf
        self._named = self._late_in_a_row = 0

    def __len__(self) -> int:
        return sum(life.track_id is not None for life in self._lives)

    def step(self, pose: Pose, detections: Sequence[Detection]) -> list[Track]:
        """Take one frame."""
        ended: list[Track] = []
        if self._time - pose.time > MAX_LAG_S:
            self._late_in_a_row += 1
            if self._late_in_a_row < 20:
                self.dropped["late_frames"] += 1
                return []
            ended = self.end_all()  # the sensors' clock has stepped back
        self._late_in_a_row = 0
        ended += self._end(
            [row for row, life in enumerate(self._lives) if self._overdue(life, pose.time)], self._filters, pose.time
        )
        scene, fresh = self._scenes[pose.rig.name], pose.time > self._time
        frame = self._predict(pose, detections, scene)
        matches = associate(self._filters, self._lives, frame)
        self._update(frame, matches)
        over = self._stitch(matches, scene) + self._miss(pose, scene, set(matches.tracks))
        ended += self._end(over, self._filters, self._time)
        scene.frame(pose.time, self._start(frame, set(matches.detections), scene))
        self._confirm()
        if frame.lag_s:
            return ended
        # The rest of a frame that came in pieces reports only the tracks that it touched.
        rows = [row for row, life in enumerate(self._lives) if life.track_id and (fresh or life.pose is pose)]
        return ended + self._report(rows, self._filters, self._time)

    def adopt(self, estimate: Estimate) -> None:
        """The frames to come are corrected by this."""
        if self._lives and self._estimate:
            rebase(self._filters, [life.pose for life in self._lives], self._estimate, estimate)
        self._estimate, self._residual = estimate, estimate.column_covariance if len(estimate.columns) else None

    def followed(self, pose: Pose) -> list[Followed]:
        """The sightings of a camera's latest frame that belong to a track."""
        means = self._filters.means().tolist()
        return [
            Followed(life.last, life, tuple(mean[POSITION]), norm(mean[VELOCITY]), life.track_id is not None)
            for life, mean in zip(self._lives, means, strict=True)
            if life.last and life.pose is pose
        ]

    def idle(self, time: float, pose_at: Callable[[str, float], Pose | None]) -> list[Track]:
        """Detectors say nothing when they see nothing. Stand in for the frames that should have come by `time`.

        The filters are left as they are, so a frame that was only delayed is still in order.
        """
        results: list[Track] = []
        for camera, scene in self._scenes.items():
            if scene.last is None or scene.frame_s is None:
                continue
            stride_s = max(scene.frame_s, _LEAST_QUIET_S)
            while (
                len(self)
                and (due := round(scene.last + (scene.quiet_frames + 1) * stride_s, 6)) <= time - 1.5 * stride_s
            ):
                scene.quiet_frames += 1
                if due > self._reported + 0.5 * stride_s:
                    results += self._coast(due, camera, pose_at(camera, due))
        return results

    def end_all(self) -> list[Track]:
        """The sightings have stopped."""
        time = max(self._time, self._reported) + min(
            (s.frame_s for s in self._scenes.values() if s.frame_s), default=0.0
        )
        ended = self._end(list(range(len(self._lives))), self._filters, round(time, 6))
        self._scenes.clear()
        self._time = self._reported = -math.inf
        return ended

    def as_measured(self, name: str, pose: Pose) -> tuple[Vec, Array, Point] | None:
        """For a track that this frame gave a range, by its own id or the detector's: its smoothed position
        with the navigation errors left in, the covariance of the other errors, and its sighting.
        """
        for row, life in enumerate(self._lives):
            if (
                life.track_id
                and name in (life.track_id, str(life.id))
                and life.point
                and life.point.ray.pose.time == pose.time
            ):
                design = measure([Measurement(life.point, (ZERO, ZERO, ZERO), ZERO)], pose, 0.0).design[0]
                chances = self._filters.chances[row]
                covariance = np.tensordot(chances, self._filters.covariances[row], 1)
                return (
                    tuple((design @ (chances @ self._filters.states[row, :, :, 0])).tolist()),
                    design @ covariance @ design.T,
                    life.point,
                )
        return None

    def longest_coast_s(self) -> float:
        frame_s = max((scene.frame_s or 4.0 for scene in self._scenes.values()), default=0.0)
        return max(self._config.tracking.coast_s, 2.5 * frame_s)

    def _predict(self, pose: Pose, detections: Sequence[Detection], scene: Scene) -> Frame:
        self._motion.follow(pose)
        lag_s, dt_s = max(self._time - pose.time, 0.0), min(max(pose.time - self._time, 0.0), 1e4)
        transition, noise, switches = self._motion.step(dt_s, pose.shared)
        if dt_s and self._lives:
            self._filters = self._filters.predicted(transition, noise, switches)
        self._time = max(self._time, pose.time)
        return Frame(
            pose, detections, dt_s, lag_s, scene.newcomers_per_frame(), noise[0, DRIFTS, DRIFTS], self._residual
        )

    def _update(self, frame: Frame, matches: Matches) -> None:
        if not matches.tracks or matches.comparison is None:
            return
        self._filters.update(
            slice(None) if len(matches.tracks) == len(self._lives) else np.array(matches.tracks), matches.comparison
        )
        for row, column, evidence in zip(matches.tracks, matches.detections, matches.evidence, strict=True):
            life, detection = self._lives[row], frame.detections[column]
            life.hit(frame.pose, detection.observation, evidence)
            if life.hits == 2 and life.track_id:
                self._scenes[frame.pose.rig.name].verdict(True)
            self._note_range(row, detection)

    def _note_range(self, row: int, detection: Detection) -> None:
        """A new triangulation already holds all its bearings, so it replaces the state instead of updating it."""
        life, pose, solution = self._lives[row], detection.ray.pose, detection.solution
        life.last = detection
        if self._config.errors.constant is None:
            life.floor = detection.own or life.floor
        if point := detection.point:
            life.bearings_until, life.point = pose.time + _RANGE_LIFE_S, point
            if point.ground_gradient:
                life.smoothed = (life.smoothed or SmoothedRay(pose.time, point.ray.direction, point.range_m)).moved_to(
                    point
                )
        elif solution and not (life.point and pose.time - life.point.ray.pose.time <= _LASER_RULES_S):
            if solution is not life.pinned:
                sensitivity = solution.sensitivity
                if sensitivity is not None and solution.estimate and self._estimate:
                    sensitivity = sensitivity @ (solution.estimate.columns[:, None] == self._estimate.columns)
                self._filters.pin(row, solution.ecef, sensitivity, solution.covariance, self._motion.prior(pose.raw))
            life.pinned, life.score = solution, max(life.score, CONFIRM_SCORE)
            life.bearings_until = pose.time + _TRIANGULATION_LIFE_S

    def _stitch(self, matches: Matches, scene: Scene) -> list[int]:
        """Give a coasting track's id to a newcomer that has just proved real where that track could be.

        One sighting far from a long prediction is more likely clutter, so the track did not take it.
        Two or three in a row are not. Returns the rows that have handed over.
        """
        if not matches.passed_over:
            return []
        takers, gone = dict(zip(matches.detections, matches.tracks, strict=True)), []
        for row, column, evidence in sorted(matches.passed_over, key=lambda pair: -pair[2]):
            if column in takers and evidence > scene.first_score() + _STITCH_SCORE:
                old, new = self._lives[row], self._lives[takers[column]]
                if old.track_id and not new.track_id and new.score >= CONFIRM_SCORE and old.pose.time < new.born:
                    new.inherit(old)
                    old.track_id = None
                    gone.append(row)
        return gone

    def _miss(self, pose: Pose, scene: Scene, matched: set[int]) -> list[int]:
        """Count a miss for the tracks that this camera saw last, and give the rows that should end."""
        if len(matched) == len(self._lives) or (scene.last is not None and pose.time <= scene.last):
            return []
        missed = [row for row, life in enumerate(self._lives) if row not in matched and life.pose.rig is pose.rig]
        for row in missed:
            self._lives[row].miss()
        weak = [row for row in missed if not self._lives[row].track_id and self._lives[row].misses >= 3]
        return weak + self._departed([row for row in missed if self._lives[row].track_id], self._filters, pose)

    def _departed(self, rows: list[int], filters: Filters, pose: Pose) -> list[int]:
        """Those that left the image by their own or the vehicle's travel. A camera that turned away may turn back."""
        if not rows:
            return []
        places, gone = apparent_positions(filters, pose).tolist(), []
        for row in rows:
            life, place = self._lives[row], tuple(places[row])
            unseen_s = pose.time - life.pose.time
            if unseen_s > 2.5 * (
                self._scenes[pose.rig.name].frame_s or unseen_s
            ):  # it vanished in view: give it the doubt
                place = _towards_axis(pose, place, 2 * math.sqrt(late_noise_m2(unseen_s, pose.shared, 0.0)))
            elsewhere = any(
                camera != pose.rig.name and pose.time - time < MAX_LAG_S for camera, time in life.seen_by.items()
            )
            if not (elsewhere or sees(pose, place) or sees(life.pose, place, pose.lens)):
                gone.append(row)
        return gone

    def _overdue(self, life: Life, time: float) -> bool:
        return time - life.pose.time > self._coast_s(life)

    def _coast_s(self, life: Life) -> float:
        return life.coast_s(self._config.tracking.coast_s, self._scenes[life.pose.rig.name].frame_s or 0.0)

    def _start(self, frame: Frame, matched: set[int], scene: Scene) -> int:
        """A tentative track for each detection that is left, if it has a position."""
        new = [d for column, d in enumerate(frame.detections) if column not in matched and (d.point or d.solution)]
        room = max(self._config.limits.tracks - len(self._lives), 0)
        if len(new) > room:
            self.dropped["objects_over_track_limit"] += len(new) - room
        if starting := new[:room]:
            measured = measure([as_it_is(detection) for detection in starting], frame.pose, frame.lag_s)
            self._filters.start(measured, self._motion.prior(frame.pose))
            for detection in starting:
                self._lives.append(Life(frame.pose, frame.pose.time, scene.first_score()))
                self._lives[-1].hit(frame.pose, detection.observation, 0.0)
                self._note_range(len(self._lives) - 1, detection)
        return len(new)

    def _confirm(self) -> None:
        """The id is made of the first sighting's time, so that it is new after a restart and the same on replay."""
        for life in self._lives:
            if life.track_id is None and life.score >= CONFIRM_SCORE:
                self._named += 1
                life.track_id = f"{np.base_repr(round(life.born * 1000), 36).lower()}-{self._named}"
                if life.hits > 1:
                    self._scenes[life.pose.rig.name].verdict(True)

    def _coast(self, time: float, camera: str, pose: Pose | None) -> list[Track]:
        ahead = self._filters.predicted(
            *self._motion.step(max(time - self._time, 0.0), self._lives[0].pose.shared, commit=False)
        )
        own = [row for row, life in enumerate(self._lives) if life.track_id and life.pose.rig.name == camera]
        over = {row for row, life in enumerate(self._lives) if self._overdue(life, time)}
        over.update(self._departed(own, ahead, pose) if pose else ())
        rows = [row for row, life in enumerate(self._lives) if life.track_id and row not in over]
        coasting = self._report(rows, ahead, time, unseen=set(own))
        return self._end(sorted(over), ahead, time) + coasting

    def _end(self, rows: list[int], filters: Filters, time: float) -> list[Track]:
        if not rows:
            return []
        for row in rows:
            if self._lives[row].hits <= (1 if self._lives[row].track_id else 3):
                self._scenes[self._lives[row].pose.rig.name].verdict(False)
        ended = self._report([row for row in rows if self._lives[row].track_id], filters, time, ended=True)
        kept = sorted(set(range(len(self._lives))) - set(rows))
        self._filters.keep(kept)
        self._lives = [self._lives[row] for row in kept]
        return ended

    def _report(
        self, rows: list[int], filters: Filters, time: float, unseen: Container[int] = (), ended: bool = False
    ) -> list[Track]:
        if not rows:
            return []
        if not ended:
            self._reported = max(self._reported, time)
        means, covariances, added = filters.estimates(
            [row for row in rows if self._lives[row].smoothed], self._residual
        )
        patience_s, tracks = self.longest_coast_s(), []
        for row in rows:
            life, mean = self._lives[row], means[row]
            covariance = with_floor(covariances[row], life.floor) if life.floor else covariances[row]
            if added:
                (a, b, c), (d, e, f) = covariance, added[row]
                covariance = add(a, d), add(b, e), add(c, f)
            spot, axes = describe(mean[POSITION], covariance)
            north, east, down = apply(axes, mean[VELOCITY])
            state: Literal["confirmed", "coasting"] = "coasting" if life.misses or row in unseen else "confirmed"
            assert life.track_id
            tracks.append(
                Track(
                    time=time,
                    track_id=life.track_id,
                    state="ended" if ended else state,
                    id=life.id,
                    label=life.label,
                    velocity_ned_mps=(rounded(north), rounded(east), rounded(down)),
                    stale_time=time if ended else rounded(max(time + 1.0, life.pose.time + patience_s), 1e3),
                    **spot,
                )
            )
        return tracks


def _towards_axis(pose: Pose, place: Vec, by_m: float) -> Vec:
    forward = pose.camera_from_ecef[0]
    inwards = sub(along(pose.lens, forward, dot(sub(place, pose.lens), forward)), place)
    return along(place, inwards, min(by_m / (norm(inwards) or 1.0), 1.0))
