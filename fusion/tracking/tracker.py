"""The tracker's step: predict, associate, update, start, judge, end, report."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from fusion.config import Config
from fusion.geodesy.algebra import ZERO, Vec, norm
from fusion.geodesy.evaluate import Array
from fusion.geolocation.corrections import Estimate
from fusion.geolocation.locator import Detection
from fusion.geolocation.pose import Pose
from fusion.geolocation.ray import Point
from fusion.geolocation.uncertainty import covariance_of, rounded
from fusion.results import Track
from fusion.tracking import parameters as p
from fusion.tracking.association import Matches, Scan, associate
from fusion.tracking.detector import DetectorModel
from fusion.tracking.existence import Existence
from fusion.tracking.filters import Filters
from fusion.tracking.leaps import Leaps
from fusion.tracking.measurements import SmoothedRay, as_it_is, measure
from fusion.tracking.motion import DRIFTS, POSITION, SIZE, STATIONARY, VELOCITY, Motion, is_on_foot, switches
from fusion.tracking.names import lasting_id
from fusion.tracking.owners import Owners, disputed, owners_of
from fusion.tracking.rebase import rebase
from fusion.tracking.reports import Standing, reports
from fusion.tracking.state import TrackState
from fusion.tracking.swaps import Swaps
from fusion.tracking.visibility import departed, in_view

MAX_LAG_S = 1.0
"""A frame later than this behind the tracks is counted and left out."""
_LATE_FRAMES = 20  # so many in a row are no delay: the sensors' clock has stepped back
_LEAST_QUIET_S = 0.1  # no subscriber needs more news than this of what is not seen
_LONGEST_S = 1e4  # of one prediction, so that a wild time stamp cannot overflow it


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
        self._tracks: list[TrackState] = []
        self._detectors: defaultdict[str, DetectorModel] = defaultdict(DetectorModel)
        self._time = self._reported = -math.inf
        self._named = self._late_in_a_row = 0
        self._unmixed_s = 0.0
        self._serials, self._swaps, self._leaps = itertools.count(), Swaps(), Leaps()

    def __len__(self) -> int:
        return sum(track.track_id is not None for track in self._tracks)

    def step(self, pose: Pose, detections: Sequence[Detection]) -> tuple[list[Track], Owners]:
        """Take one frame."""
        ended: list[Track] = []
        if self._time - pose.time > MAX_LAG_S:
            self._late_in_a_row += 1
            if self._late_in_a_row < _LATE_FRAMES:
                self.dropped["late_frames"] += 1
                return [], {}
            ended = self.end_all()
        self._late_in_a_row = 0
        ended += self._end(self._overdue(pose.time), self._filters, pose.time)
        detector, fresh = self._detectors[pose.rig.name], pose.time > self._time
        scan, self._filters, matches = self._match(pose, detections, detector, commit=True)
        self._time = max(self._time, pose.time)
        disputes = disputed(self._filters, self._tracks, scan, matches)
        self._swaps.note(self._tracks, self._filters, matches, self._time)
        self._update(scan, matches, disputes)
        missed = self._miss(pose, detector, {*matches.tracks, *disputes.values()})
        first_new = len(self._tracks)
        detector.frame(pose.time, self._start(scan, set(matches.detections), detector))
        self._judge([*matches.tracks, *missed, *range(first_new, len(self._tracks))], detector)
        over = self._lost(missed, pose)
        owners = owners_of(self._tracks, scan, matches, disputes, range(first_new, len(self._tracks)))
        ended += self._end(over, self._filters, self._time)
        self._swaps.undo(self._tracks, self._filters, self._time)
        if scan.lag_s:
            return ended, owners
        # The rest of a frame that came in pieces reports only the tracks that it touched.
        rows = [row for row, track in enumerate(self._tracks) if track.track_id and (fresh or track.pose is pose)]
        return ended + self._report(rows, self._filters, self._time), owners

    def preview(self, pose: Pose, detections: Sequence[Detection]) -> Owners:
        """For part of a frame, where no other track could claim a sighting. Nothing is changed."""
        if not len(self) or self._time - pose.time > MAX_LAG_S or pose.rig.name not in self._detectors:
            return {}
        scan, filters, matches = self._match(pose, detections, self._detectors[pose.rig.name], commit=False)
        owners = owners_of(self._tracks, scan, matches, disputed(filters, self._tracks, scan, matches))
        served = set(matches.tracks)
        contested = {detections[column] for row, column, fit in matches.passed_over if fit > 0 and row not in served}
        return {detection: owner for detection, owner in owners.items() if detection not in contested}

    def adopt(self, estimate: Estimate) -> None:
        """The frames to come are corrected by this."""
        if self._tracks and self._estimate:
            for row, track in enumerate(self._tracks if self._residual is None else ()):
                if track.point:  # with no residual, measurements leave out what the scales do
                    self._filters.jacobian[row] = np.transpose(track.point.jacobian())
            rebase(self._filters, [track.pose for track in self._tracks], self._estimate, estimate)
        self._estimate, self._residual = estimate, estimate.column_covariance if len(estimate.columns) else None

    def followed(self, pose: Pose) -> list[Followed]:
        """The sightings of a camera's latest frame that belong to a track."""
        means, camera = self._filters.means().tolist(), pose.rig.name
        return [
            Followed(view.detection, track, tuple(mean[POSITION]), norm(mean[VELOCITY]), track.track_id is not None)
            for track, mean in zip(self._tracks, means, strict=True)
            if (view := track.view(camera)).detection and view.time == pose.time
        ]

    def sighted(self, pose: Pose) -> list[tuple[int, TrackState, Detection]]:
        """The published tracks in a camera's latest frame: row, state and sighting. It is quicker than `followed`."""
        camera, time = pose.rig.name, pose.time
        return [
            (row, track, view.detection)
            for row, track in enumerate(self._tracks)
            if track.track_id and (view := track.views.get(camera)) and view.time == time and view.detection
        ]

    def frame_s(self, camera: str) -> float | None:
        return self._detectors[camera].frame_s if camera in self._detectors else None

    def motion(self, row: int) -> tuple[float, Vec]:
        """The chance that a track stands, and its mean velocity."""
        return float(self._filters.mode_probabilities[row, STATIONARY]), self._filters.velocity(row)[0]

    def idle(self, time: float, pose_at: Callable[[str, float], Pose | None]) -> list[Track]:
        """Detectors say nothing when they see nothing. Stand in for the frames that should have come by `time`.

        The filters are left as they are, so a frame that was only delayed is still in order.
        """
        results: list[Track] = []
        for camera, detector in self._detectors.items():
            if detector.last is None or detector.frame_s is None:
                continue
            stride_s = max(detector.frame_s, _LEAST_QUIET_S)
            while (
                due := round(detector.last + (detector.quiet_frames + 1) * stride_s, 6)
            ) <= time - 1.5 * stride_s and len(self):
                detector.quiet_frames += 1
                if due > self._reported + 0.5 * stride_s:
                    results += self._coast(due, camera, pose_at(camera, due))
        return results

    def end_all(self) -> list[Track]:
        """The sightings have stopped. What was learned of the detectors is kept."""
        frame_s = min((each.frame_s for each in self._detectors.values() if each.frame_s), default=0.0)
        time = round(max(self._time, self._reported) + frame_s, 6)
        ended = self._end(list(range(len(self._tracks))), self._filters, time)
        for detector in self._detectors.values():
            detector.last = None
        self._time = self._reported = -math.inf
        self._leaps = Leaps()
        return ended

    def as_measured(self, name: str, pose: Pose) -> tuple[Vec, Array, Point] | None:
        """For a track that this frame gave a range, by its own id or the detector's: its smoothed position
        with the navigation errors left in, the covariance of the other errors, and its sighting.
        """
        for row, track in enumerate(self._tracks):
            point = track.point
            if (
                track.track_id
                and name in (track.track_id, str(track.id))
                and point
                and point.ray.pose.time == pose.time
            ):
                design = measure([(point, (ZERO, ZERO, ZERO), ZERO)], pose)[0, :, :SIZE]
                covariance = np.tensordot(self._filters.mode_probabilities[row], self._filters.covariances[row], 1)
                return tuple((design @ self._filters.means()[row]).tolist()), design @ covariance @ design.T, point
        return None

    def longest_coast_s(self) -> float:
        frame_s = max((detector.frame_s or 4.0 for detector in self._detectors.values()), default=0.0)
        return max(self._config.tracking.coast_s, p.LEAST_FRAMES * frame_s)

    def _match(
        self, pose: Pose, detections: Sequence[Detection], detector: DetectorModel, commit: bool
    ) -> tuple[Scan, Filters, Matches]:
        """Uneven time stamps look like leaps too, so one is followed only if the sightings fit no worse with it."""
        scan, filters = self._predict(pose, detections, detector, commit)
        matches = associate(filters, self._tracks, scan)
        if (leap := self._leaps.take(pose, commit)) and self._tracks:
            after = associate(leapt := filters.leapt(leap), self._tracks, scan)
            if after.quality() >= matches.quality():
                return scan, leapt, after
        return scan, filters, matches

    def _predict(
        self, pose: Pose, detections: Sequence[Detection], detector: DetectorModel, commit: bool
    ) -> tuple[Scan, Filters]:
        self._motion.follow(pose)
        lag_s, dt_s = max(self._time - pose.time, 0.0), min(max(pose.time - self._time, 0.0), _LONGEST_S)
        step = self._motion.step(dt_s, pose.shared, self._filters.width, commit, detector.frame_s)
        filters, unmixed_s = self._filters, min(self._unmixed_s + dt_s, _LONGEST_S)
        if dt_s and self._tracks:
            filters = filters.mixed(switches(round(unmixed_s, 2))) if unmixed_s >= p.MIXING_S else filters
            filters = filters.predicted(step)
        if commit:
            self._unmixed_s = unmixed_s * (unmixed_s < p.MIXING_S)
        apart_m2 = p.APART_M**2 if len(self._detectors) > 1 else 0.0
        renewed = step.noise[0, DRIFTS, DRIFTS]
        return Scan(pose, detections, dt_s, lag_s, detector, renewed, self._residual, apart_m2), filters

    def _update(self, scan: Scan, matches: Matches, disputes: Container[int]) -> None:
        if not matches.tracks or matches.comparison is None:
            return
        self._filters.update(matches.tracks, matches.comparison)
        for row, column, evidence in zip(matches.tracks, matches.detections, matches.evidence, strict=True):
            track, detection = self._tracks[row], scan.detections[column]
            track.existence.hit(
                detection.observation, min(evidence, p.DISPUTED_FIT) if column in disputes else evidence
            )
            track.hit(scan.pose, detection)
            self._note_range(row, detection)

    def _note_range(self, row: int, detection: Detection) -> None:
        """A new triangulation already holds all its bearings, so it replaces the state instead of updating it."""
        track, pose, solution = self._tracks[row], detection.ray.pose, detection.solution
        if self._config.errors.constant is None:
            track.floor = detection.own or track.floor
        elif detection.point:
            track.floor = covariance_of(detection.point.drift_errors()) if pose.in_doubt else None
        if point := detection.point:
            track.bearings_until, track.point = pose.time + p.RANGE_LIFE_S, point
            if point.ground_gradient:
                view, track.grounded = track.view(pose.rig.name), True
                view.smoothed = (view.smoothed or SmoothedRay(pose.time, point.ray.direction, point.range_m)).moved_to(
                    point
                )
        elif solution and not (track.point and pose.time - track.point.ray.pose.time <= p.LASER_RULES_S):
            if solution is not track.pinned:
                sensitivity = solution.sensitivity
                if sensitivity is not None and solution.estimate and self._estimate:
                    sensitivity = sensitivity @ (solution.estimate.columns[:, None] == self._estimate.columns)
                self._filters.pin(row, solution.ecef, sensitivity, solution.covariance, self._motion.prior(pose.raw))
            track.pinned, track.existence.fit = solution, max(track.existence.fit, p.TRIANGULATED_FIT)
            track.bearings_until = pose.time + p.TRIANGULATION_LIFE_S

    def _miss(self, pose: Pose, detector: DetectorModel, matched: set[int]) -> list[int]:
        """Count a miss for each track that this camera should have seen, or was the last to see. Gives their rows."""
        if (detector.last is not None and pose.time <= detector.last) or len(matched) == len(self._tracks):
            return []
        tracks, camera = self._tracks, pose.rig.name
        missed = [row for row in range(len(tracks)) if row not in matched]
        if len(self._detectors) > 1:
            visible = in_view(self._filters, pose)
            for row in missed:
                if not visible[row] and tracks[row].pose.rig is not pose.rig:
                    tracks[row].view(camera).look_away()
            missed = [row for row in missed if visible[row] or tracks[row].pose.rig is pose.rig]
            known = [row for row in (*matched, *missed) if visible[row] and tracks[row].witnesses > 0]
            if known:
                detector.count_cover(sum(row in matched for row in known), len(known))
        for row in missed:
            track, view = tracks[row], tracks[row].view(camera)
            if track.pose.rig is pose.rig:
                track.existence.miss(view.misses, track.track_id is None)
                track.missed = True
            view.look(False)
        return missed

    def _start(self, scan: Scan, matched: set[int], detector: DetectorModel) -> int:
        """A tentative track for each detection that is left, if it has a position."""
        if len(matched) == len(scan.detections):
            return 0
        new = [d for column, d in enumerate(scan.detections) if column not in matched and (d.point or d.solution)]
        room = max(self._config.limits.tracks - len(self._tracks), 0)
        if len(new) > room:
            self.dropped["objects_over_track_limit"] += len(new) - room
        if starting := new[:room]:
            measured = measure([as_it_is(detection) for detection in starting], scan.pose, scan.lag_s, scan.apart_m2)
            on_foot = [is_on_foot(detection.observation.label) for detection in starting]
            self._filters.start(measured, self._motion.prior(scan.pose), on_foot)
            for detection in starting:
                self._tracks.append(
                    TrackState(
                        scan.pose, scan.pose.time, Existence(detector, detection.observation), next(self._serials)
                    )
                )
                self._tracks[-1].hit(scan.pose, detection)
                self._note_range(len(self._tracks) - 1, detection)
        return len(new)

    def _judge(self, rows: list[int], detector: DetectorModel) -> None:
        """The id is made of the first sighting's time, so that it is new after a restart and the same on replay."""
        detector.refit()
        for row in rows:
            track = self._tracks[row]
            if len(self._detectors) > 1:
                track.score_witnesses(self._detectors)
            elif track.track_id and track.existence.log_odds >= p.SETTLED:
                continue
            track.existence.judge(track.witnesses)
            if (
                track.track_id is None
                and not track.missed
                and track.probability(detector, 0.0) >= p.CONFIRM
                and track.existence.repeats >= p.NO_CLUTTER
            ):
                self._named += 1
                track.track_id = lasting_id(track.born, self._named)

    def _lost(self, missed: list[int], pose: Pose) -> list[int]:
        """Those that have left the image, and tentative ones that have stayed away."""
        if not missed:
            return []
        own = [row for row in missed if self._tracks[row].pose.rig is pose.rig]
        camera = pose.rig.name
        weak = [
            r for r in own if not self._tracks[r].track_id and self._tracks[r].view(camera).misses >= p.TENTATIVE_MISSES
        ]
        return weak + self._departed([row for row in own if self._tracks[row].track_id], self._filters, pose)

    def _departed(self, rows: list[int], filters: Filters, pose: Pose) -> list[int]:
        return departed(self._tracks, rows, filters, pose, self._detectors[pose.rig.name].frame_s) if rows else []

    def _overdue(self, time: float) -> list[int]:
        """Those that have gone unseen for too long."""
        rows, least_s = [], min(self._config.tracking.coast_s, p.TENTATIVE_LIFE_S)
        for row, track in enumerate(self._tracks):
            if (unseen_s := time - track.pose.time) > least_s:
                detector = self._detectors[track.pose.rig.name]
                most_s = self._config.tracking.coast_s if track.track_id else p.TENTATIVE_LIFE_S
                if unseen_s > max(most_s, p.LEAST_FRAMES * (detector.frame_s or 0.0)):
                    rows.append(row)
        return rows

    def _coast(self, time: float, camera: str, pose: Pose | None) -> list[Track]:
        dt_s = max(time - self._time, 0.0)
        step = self._motion.step(dt_s, self._tracks[0].pose.shared, self._filters.width, commit=False)
        ahead = self._filters.mixed(switches(self._unmixed_s + dt_s)).predicted(step)
        own = [row for row, track in enumerate(self._tracks) if track.track_id and track.pose.rig.name == camera]
        over = {*self._overdue(time), *(self._departed(own, ahead, pose) if pose else ())}
        rows = [row for row, track in enumerate(self._tracks) if track.track_id and row not in over]
        coasting = self._report(rows, ahead, time, unseen=set(own))
        return self._end(list(over), ahead, time) + coasting

    def _end(self, rows: list[int], filters: Filters, time: float) -> list[Track]:
        if not rows:
            return []
        named: list[Standing] = [
            (row, "ended", 0.0, time)
            for row in sorted(set(rows))
            if self._tracks[row].track_id and self._tracks[row].published
        ]
        ended = reports(self._tracks, named, filters, self._residual, time)
        for row in rows:
            self._tracks[row].ended = True
        kept = sorted(set(range(len(self._tracks))) - set(rows))
        self._filters.keep(kept)
        self._tracks = [self._tracks[row] for row in kept]
        return ended

    def _report(self, rows: list[int], filters: Filters, time: float, unseen: Container[int] = ()) -> list[Track]:
        standings: list[Standing] = []
        patience_s, last, stale_time = self.longest_coast_s(), None, time
        for row in rows:
            track = self._tracks[row]
            coasting = track.missed or row in unseen
            track.chance = track.probability(self._detectors[track.pose.rig.name], (time - track.pose.time) * coasting)
            if track.chance >= p.SHOW:
                if track.pose is not last:
                    last, stale_time = track.pose, rounded(max(time + 1.0, track.pose.time + patience_s), 1e3)
                standings.append((row, "coasting" if coasting else "confirmed", track.chance, stale_time))
                track.published = track.shown = True
            elif track.shown:
                standings.append((row, "coasting", track.chance, time))
                track.shown = False
        self._reported = max(self._reported, time) if rows else self._reported
        return reports(self._tracks, standings, filters, self._residual, time)
