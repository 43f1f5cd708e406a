"""The adjustment as it runs: a keyframe every few seconds, a bounded step, and a new estimate."""

import contextlib
import math
from collections.abc import Hashable, Sequence

import numpy as np

from drivers.messages import Ties
from fusion.adjustment.bundle import Scene
from fusion.adjustment.changes import MAX_ESTIMATED
from fusion.adjustment.corners import CornerSelector
from fusion.adjustment.estimator import Estimator
from fusion.adjustment.findings import corrections_of
from fusion.adjustment.integrity import CLOCK_STEP_S, Integrity
from fusion.adjustment.keyframes import Keyframe, Landmark, follow_ground, landmarks_of, rows_of, without
from fusion.adjustment.learned import Moment
from fusion.adjustment.priors import BLUNDERS, Priors
from fusion.adjustment.screen import Pairs, Screen
from fusion.adjustment.selector import FindOf, LandmarkSelector
from fusion.adjustment.solver import SMALL_STEP, WILD_SIGMAS, Problem, Solution
from fusion.adjustment.tied import tied_ground
from fusion.adjustment.window import Window
from fusion.alignment.sensors import Sensors
from fusion.config import Config
from fusion.geodesy.algebra import Vec
from fusion.geodesy.evaluate import Array
from fusion.geolocation.corrections import FOCAL, Estimate
from fusion.geolocation.level import TiedGround
from fusion.geolocation.locator import Detection
from fusion.geolocation.pose import Pose
from fusion.geolocation.repairs import Change
from fusion.results import Adjustment
from fusion.terrain.ground import Ground
from fusion.tracking.tracker import Followed

KEYFRAME_S = 2.0
"""In this time a drift of 30 s changes by a third of its sigma, which is about what a landmark can show of it."""
_WATCH_S = 10.0  # where nothing may be learned, keyframes serve only to catch a blunder
_WATCHED = 10  # after this many a blunder would mostly have shown, and they come more seldom still
_QUICK_ROWS = 100  # only a window this small is solved twice, so that no frame waits long
_QUICK_TIED = 6  # likewise in keyframes of tie points
_TIED_S = KEYFRAME_S - 0.5  # ties come every second, and not to the instant
_RETRY_S = 0.45  # a frame with no candidates is followed by more of the same
_CONFIRM_S = 0.75  # a fault is looked at again this soon
_ASTRIDE_S = 0.6  # a little more than the half second each way over which rates are taken
_VOUCHED_MPS = 3.0  # under a creep of 0.6 m/s, the tracks of posts reach 2.6 m/s for a moment
_LEAST_BASE = 0.3  # of the range: some 17° of parallax
_MOVING_SIGMAS2 = 20.0  # by chance, one verdict in 20,000
_NO_GROUND = "the video has corrected nothing: its ground was not seen from several sides, or belies the telemetry"
_BEND = 0.03  # a video's lens is corrected in the camera, or else by the config
_CLEAR_LOG_ODDS = 8.0  # a blunder makes posts seem to move as one until the view has turned, so they get the doubt


class Adjuster:
    def __init__(self, config: Config, sensors: Sensors, ground: Ground | None) -> None:
        self._sensors, cameras = sensors, sensors.cameras
        self._ground, self._enabled = ground, config.adjustment.enabled
        self._priors, self._selector = Priors(config, list(cameras)), LandmarkSelector(config.landmark)
        self._window = Window(size := len(self._priors.for_each_camera(BLUNDERS)), Scene(ground, _BEND))
        self.corners, self.has_ties, self._tied_at = CornerSelector(ground), False, dict[str, float]()
        self.tied_ground: TiedGround | None = None
        self._uses_vision, self._tied_step = config.uses_vision, -math.inf
        jumps = sensors.positions.lasting_jumps, sensors.attitudes.lasting_jumps
        self.integrity = Integrity(list(cameras), size, jumps, self._enabled)
        self._estimator = Estimator(config, self._priors, self._window, self.integrity)
        self.carryover, self._screens = self._estimator.carryover, {name: Screen() for name in cameras}
        self._clocked, self._asked = [False] * len(cameras), dict[str, int]()
        self._vouched, self._has_had_landmarks = set[Hashable](), False
        self._first_lens: Vec | None = None
        self._corrections: Array = np.zeros(size)
        self._blunders, self._variance_factor = self._window.blunders, 1.0
        self._due, self._tried, self._turns = -math.inf, -math.inf, dict[str, float]()

    @property
    def estimate(self) -> Estimate:
        """What fixes and tracks use."""
        return self._estimator.estimate

    def vision_at(self, time: float) -> str:
        """What tie points have corrected, if they were in view of late."""
        return self._estimator.vision if abs(time - self._tied_step) < _WATCH_S else ""

    def findings(self) -> Adjustment:
        """It only reads, so another thread may ask."""
        estimator = self._estimator
        faults = sorted([*self.integrity.alarms.faults, *self._sensors.faults()], key=lambda fault: fault.time)
        return Adjustment(
            anchors=estimator.standing,
            doubt=round(estimator.doubt, 3),
            scatter=round(math.sqrt(self._variance_factor), 2),
            corrections=corrections_of(estimator.sound, estimator.learned, estimator.sigmas, self._clocked),
            warnings=[*(fault.text for fault in faults), *estimator.warnings.values()],
            faults=faults,
            tie_points=estimator.tie_points,
            vision=estimator.vision or (_NO_GROUND if self.has_ties else ""),
        )

    def mute(self) -> None:
        self.integrity.alarms.muted = self.carryover.muted = True

    def estimate_at(self, now: Moment) -> Estimate:
        if self._estimator.has_aged(now):
            self._fall_back()
        if jump := self.carryover.take_jump():
            self.integrity.faults.recall(jump, now.time or jump.time)
        return self.estimate

    def estimate_for(self, pose: Pose) -> Estimate:
        self.integrity.shared = pose.shared
        if self._estimator.has_other_figures(pose):
            self._fall_back()
        return self.estimate

    def attend(self, time: float) -> None:
        """Let time pass, with frames or without."""
        window, estimate = self._window, self.estimate
        if self.integrity.attend(time, estimate.lags_s(estimate.cameras[0])[0], self._has_had_landmarks):
            leaving, window.keyframes = window.keyframes, []
            self._remember(leaving)
            window.tied = []
        for keyframes in (window.keyframes, window.tied):
            while keyframes and self._is_astride_a_jump(keyframes[-1].pose):
                keyframes.pop()
        self._estimator.take_repairs()

    def _is_astride_a_jump(self, pose: Pose) -> bool:
        """Its rates are taken from both sides, so the jump would pass for a violent motion, and then for a delay."""
        return abs(pose.time - self.integrity.jumped) < _ASTRIDE_S

    def examine(self, pose: Pose, detections: Sequence[Detection]) -> bool:
        """Before a frame is tracked. True if it shows a fault, so that it must be located again."""
        if pose.relief:
            return False
        screen, window, before = self._screens[pose.rig.name], self._window, self.estimate
        leap = screen.take(pose, detections, self._sensors.positions.resumed)
        if not leap or abs(pose.time - self._tried) < _RETRY_S or self._is_astride_a_jump(pose):
            return False
        if (passing := self.integrity.faults.end_untold(pose.time)) is not None:
            window.keyframes = [keyframe for keyframe in window.keyframes if keyframe.pose.time < passing]
        known = set(landmarks_of(window.keyframes))
        if pairs := [pair for pair in leap.pairs if pair[0] in known]:
            window.keyframes.append(keyframe := self._keyframe(pose, pairs))
            try:
                found = self.integrity.diagnose(self._problem(), keyframe, self._problem, leap)
            except np.linalg.LinAlgError:
                found = False
            if found:
                self._advance(pose, passes=3)
                self._due = pose.time + _CONFIRM_S
            else:
                window.keyframes.pop()
                self._tried = pose.time if passing is None else self._tried
            if found or passing is not None:
                screen.watch(pairs, detections)
        self._estimator.take_repairs()
        return self.estimate is not before

    def is_due(self, pose: Pose) -> bool:
        """The cameras take turns."""
        if pose.time < self._due - 3 * _WATCH_S - CLOCK_STEP_S:
            self._window.keyframes, self._turns, self._due = [], {}, -math.inf
        if pose.time < self._due or not self._enabled or pose.relief or self._is_astride_a_jump(pose):
            return False
        recent = sum(pose.time - time < 3 * _WATCH_S for time in self._turns.values())
        return pose.time - self._turns.get(pose.rig.name, -math.inf) >= (recent - 1) * KEYFRAME_S

    def apparent_mps(self, track: Hashable) -> float:
        """How fast a track may seem to move while it stands, for the position's errors.

        The adjustment sees landmarks move against each other long before a track can, so its word on them counts.
        """
        return max(2 * self.integrity.creep_mps, _VOUCHED_MPS * (track in self._vouched))

    def last_asked(self, pose: Pose) -> int:
        """Of cameras whose frames come together, the one with the least has the next turn."""
        return self._asked.get(pose.rig.name, 0)

    def add(self, pose: Pose, detections: Sequence[Detection], followed: Sequence[Followed], find_of: FindOf) -> None:
        """Make a keyframe of a frame, if it has anything that may stand still, and take a step."""
        window, self._asked[pose.rig.name] = self._window, max(self._asked.values(), default=0) + 1
        if self._too_soon(pose, detections) or not (
            chosen := self._selector.choose(pose, detections, followed, landmarks_of(window.keyframes), find_of)
        ):
            self._due, self._vouched = pose.time + _RETRY_S, set()
            return
        learning = self._estimator.may_learn(pose)
        interval_s = KEYFRAME_S if learning else _WATCH_S * (1 if len(window.keyframes) < _WATCHED else 3)
        self._due, self._turns[pose.rig.name] = (pose.time // interval_s + 1) * interval_s, pose.time
        window.keyframes.append(self._keyframe(pose, chosen))
        if not abs(pose.time - self._tied_step) < 2 * KEYFRAME_S:
            self._advance(pose, passes=1 if rows_of(window.keyframes) > _QUICK_ROWS or window.tied else 2)
        self._screens[pose.rig.name].watch(chosen, detections)
        standing = {detection for landmark, detection in chosen if landmark.is_established and not landmark.on_foot}
        self._has_had_landmarks |= any(landmark.is_established or landmark.surveyed for landmark, _ in chosen)
        trusted = len(standing) > 1 and not self._estimator.doubt
        self._vouched = {each.track for each in followed if trusted and each.detection in standing}

    def add_ties(self, pose: Pose, ties: Ties) -> None:
        """Make a keyframe of a video's corners if one is due, and take a step. No fix waits for such a step, so while
        they come, the landmarks' keyframes take none of their own.
        """
        window, name, self.has_ties = self._window, pose.rig.name, self._uses_vision
        if (since_s := pose.time - self._tied_at.get(name, -math.inf)) < -CLOCK_STEP_S:
            window.tied, self._tied_at = [], {}
        elif since_s < _TIED_S or not self.has_ties or self._is_astride_a_jump(pose):
            return
        if corners := self.corners.choose(pose, ties, self._priors.cameras.index(name)):
            keyframe, self._tied_at[name] = self._keyframe(pose, []), pose.time
            keyframe.corners = corners
            if window.add_tied(keyframe):
                self._advance(pose, passes=1 + (len(window.tied) < _QUICK_TIED))
                self._tied_step = pose.time

    def _keyframe(self, pose: Pose, chosen: Pairs) -> Keyframe:
        window, keyframe = self._window, Keyframe(pose.raw, self._priors.cameras.index(pose.rig.name))
        for each in (keyframe, *(last for last in window.keyframes[-1:] if last.pose.rates.lopsided)):
            each.set_rates(self._sensors.cameras[each.pose.rig.name].rates_around(each.pose))
        self._estimator.take_figures(pose)
        self._clocked[keyframe.camera] = self._sensors.cameras[pose.rig.name].clock is not None
        for landmark, detection in chosen:
            keyframe.add(landmark, detection, self._estimator.sigmas[FOCAL])
        return keyframe

    def _advance(self, pose: Pose, passes: int) -> None:
        window, faults = self._window, self.integrity.faults
        if len(faults.changes.estimated.changes) > MAX_ESTIMATED:
            leaving, window.keyframes = window.keyframes[:-2], window.keyframes[-2:]
            window.tied = window.tied[-2:]
        else:
            leaving = window.make_room() if window.keyframes else []
        self._remember(leaving)
        self._remember(window.make_room_for_ties(pose.time))
        faults.changes.settle(window.all[0].pose.time)
        try:
            self._step(pose, 1 if leaving else passes)
        except np.linalg.LinAlgError:
            window.keyframes, window.tied = [], []
            self._fall_back()
        self._estimator.take_repairs()

    def _remember(self, leaving: Sequence[Keyframe]) -> None:
        if leaving and not self._estimator.doubt:
            prior, changes = self._estimator.prior(), self.integrity.faults.changes.estimated
            with contextlib.suppress(np.linalg.LinAlgError):
                self._window.remember(leaving, prior, self._corrections, self._blunders, self._variance_factor, changes)

    def _problem(self, more: Sequence[Change] = ()) -> Problem:
        """The window's, and with `more` changes on trial."""
        faults, keyframes, prior = self.integrity.faults, self._window.all, self._estimator.prior()
        changes = faults.changes.with_changes(more) if more else faults.changes.estimated
        return Problem(
            keyframes,
            prior,
            self._corrections,
            self._blunders,
            self._variance_factor,
            changes=changes,
            scene=self._window.scene,
        )

    def _too_soon(self, pose: Pose, detections: Sequence[Detection]) -> bool:
        """Assumed ground gives the adjustment bearings alone, and those tell nothing until the view has changed."""
        self._first_lens = self._first_lens or pose.lens
        travel_m = math.dist(self._first_lens, pose.lens)
        return all(d.point and d.point.assumed and travel_m < _LEAST_BASE * d.point.range_m for d in detections)

    def _step(self, pose: Pose, passes: int) -> None:
        """If the last pass is not clean, the estimate waits for the next keyframe."""
        window, faults, diagnosed = self._window, self.integrity.faults, False
        while (passes := passes - 1) >= 0:
            if not window.all:
                self._fall_back()
                return
            if self._ground:
                follow_ground(landmarks_of(window.keyframes), self._ground)
            problem = self._problem()
            if not diagnosed and self.integrity.diagnose(problem, window.all[-1], self._problem):
                problem, passes, self._due = self._problem(), passes + 1, pose.time + _CONFIRM_S
            solution, diagnosed = problem.solve(), True
            if not np.isfinite(solution.likeliest).all():
                raise np.linalg.LinAlgError
            size, changes = len(self._corrections), slice(len(self._corrections), solution.size)
            self._corrections, self._blunders = solution.likeliest[:size], solution.blunders[:size]
            if faults.changes.estimated and faults.changes.take(
                solution.unknowns[changes], solution.covariance[changes, changes]
            ):
                passes += 1
                continue
            window.scene.values = solution.scene
            for landmark, moving in zip(solution.landmarks, solution.moving.tolist(), strict=True):
                landmark.standing = not moving
            if not self._purge(solution, solution.advance(window.all), pose.time):
                self._variance_factor = solution.variance_factor
                self._estimator.publish(solution, pose, self._selector.movers)
                if self._estimator.tie_points and not self._ground:
                    self.tied_ground = tied_ground(solution.equations, window.tied) or self.tied_ground
                return

    def _purge(self, solution: Solution, step: float, time: float) -> bool:
        """Throw out the worst sighting, or else the landmarks that move. False if the solution stands as it is."""
        if SMALL_STEP < step < 1:  # the residuals mean little yet; a step of a whole range has a wild cause
            return True
        residuals, lost = solution.normalised_residuals(), list[Landmark]()
        worst = int(residuals.argmax())
        if wild := [worst] if residuals[worst] > WILD_SIGMAS else []:
            sightings = [sighting for keyframe in self._window.keyframes for sighting in keyframe.sightings]
            if worst >= len(sightings):
                del self._window.tied[worst - len(sightings)]
                return True
            landmark = sightings[worst].landmark
            landmark.wild += 1
            lost = [landmark] if landmark.wild >= 3 and landmark.wild > 0.25 * landmark.seen else []
        else:
            sure = solution.log_odds > 0 or solution.log_odds < -_CLEAR_LOG_ODDS
            lost = [
                a
                for a, speed2 in zip(solution.landmarks, solution.speeds2, strict=True)
                if sure and speed2 > _MOVING_SIGMAS2
            ]
        for landmark in lost:
            self._selector.ban(landmark, time)
        if wild or lost:
            self._window.keyframes = without(self._window.keyframes, lost, wild)
        return bool(wild or lost or step > SMALL_STEP)

    def _fall_back(self) -> None:
        self._corrections = self._estimator.fall_back()
        self._blunders, self._variance_factor = self._window.blunders, 1.0
