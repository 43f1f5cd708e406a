"""The adjustment as it runs: a keyframe every few seconds, a bounded step, and a new estimate."""

import logging
import math
from collections.abc import Mapping, Sequence

import numpy as np

from fusion.adjustment.carryover import Carryover
from fusion.adjustment.findings import corrections_of, warnings_of
from fusion.adjustment.hypotheses import Mask
from fusion.adjustment.keyframes import Keyframe, Landmark, follow_ground, landmarks_of, rows_of, without
from fusion.adjustment.learned import Moment
from fusion.adjustment.priors import BLUNDERS, Priors
from fusion.adjustment.selector import FindOf, LandmarkSelector
from fusion.adjustment.solver import SMALL_STEP, WILD_SIGMAS, Prior, Solution, solve
from fusion.adjustment.trust import UNPROVEN, doubt_of, is_proven
from fusion.adjustment.window import Window
from fusion.alignment.camera import CameraState
from fusion.config import Config
from fusion.geodesy.algebra import Vec
from fusion.geodesy.evaluate import Array
from fusion.geolocation.budget import Unstated
from fusion.geolocation.corrections import DRIFT, FOCAL, GROUPS, Estimate
from fusion.geolocation.locator import Detection
from fusion.geolocation.pose import Pose
from fusion.results import Adjustment
from fusion.terrain.ground import Ground
from fusion.tracking.tracker import Followed

log = logging.getLogger("fusion")

KEYFRAME_S = 2.0
"""In this time a drift of 30 s changes by a third of its sigma, which is about what a landmark can show of it."""
_WATCH_S = 10.0  # where nothing may be learned, keyframes serve only to catch a blunder
_WATCHED = 10  # after this many a blunder would mostly have shown, and they come more seldom still
_QUICK_ROWS = 100  # only a window this small is solved twice, so that no frame waits long
_RETRY_S = 0.45  # a frame with no candidates is followed by more of the same
_UNSTATED_S = 30.0  # a figure that a device gives only now and then is not relied on
_CLOCK_STEP_S = 30.0  # no frame is this late, so the clock has stepped back
_LEAST_BASE = 0.3  # of the range: some 17° of parallax
_MOVING_SIGMAS2 = 20.0  # by chance, one verdict in 20,000
_CLEAR_LOG_ODDS = 8.0  # a blunder makes posts seem to move as one until the view has turned, so they get the doubt


class Adjuster:
    """`estimate` is what fixes and tracks use."""

    def __init__(self, config: Config, cameras: Mapping[str, CameraState], ground: Ground | None) -> None:
        self._cameras, self._ground, self._enabled = cameras, ground, config.adjustment.enabled
        self._priors, self._selector = Priors(config, list(cameras)), LandmarkSelector(config.landmark)
        self._unstated, self._unstated_at = Unstated(), [-math.inf] * len(Unstated())
        self.estimate = self._priors.estimate(self._unstated)
        self._blunder_sigmas, size = self._priors.for_each_camera(BLUNDERS), len(self.estimate.mean)
        self._sigmas, self._standing = np.sqrt(self.estimate.covariance.diagonal()), 0
        self._clocked = [False] * len(cameras)
        self.muted, self._logged = False, set[str]()
        self._warnings: dict[str, str] = {}
        self._first_lens: Vec | None = None
        self._window, self.carryover = Window(size), Carryover(config, self._priors)
        self._corrections: Array = np.zeros(size)
        self._blunders, self._variance_factor = self._window.blunders, 1.0
        self._doubt, self._due, self._turns = 1.0, -math.inf, dict[str, float]()

    def findings(self) -> Adjustment:
        """It only reads, so another thread may ask."""
        return Adjustment(
            anchors=self._standing,
            doubt=round(self._doubt, 3),
            scatter=round(math.sqrt(self._variance_factor), 2),
            corrections=corrections_of(self.estimate, self._sigmas, self._clocked),
            warnings=list(self._warnings.values()),
        )

    def estimate_for(self, pose: Pose) -> Estimate:
        """Which constants are in the bounds depends on which figures the devices give."""
        if any(pose.unstated) or any(self._unstated):
            self._unstated_at = [
                pose.time if now else then for now, then in zip(pose.unstated, self._unstated_at, strict=True)
            ]
            unstated = Unstated(*(abs(pose.time - then) < _UNSTATED_S for then in self._unstated_at))
            if unstated != self._unstated:
                self._unstated = unstated
                self._sigmas = self._priors.sigmas(unstated, pose)
                self._fall_back()
        return self.estimate

    def estimate_at(self, now: Moment) -> Estimate:
        """What is carried over from the last run ages. Where there are keyframes, the next one takes that up."""
        if self.carryover.move_to(now) and not self._window.keyframes:
            self._sigmas = np.maximum(self._sigmas, self._priors.learnable(self._unstated))
            self._fall_back()
        return self.estimate

    def is_due(self, pose: Pose) -> bool:
        """The cameras take turns."""
        if pose.time < self._due - 3 * _WATCH_S - _CLOCK_STEP_S:
            self._window.keyframes, self._turns, self._due = [], {}, -math.inf
        if pose.time < self._due or not self._enabled:
            return False
        recent = sum(pose.time - time < 3 * _WATCH_S for time in self._turns.values())
        return pose.time - self._turns.get(pose.rig.name, -math.inf) >= (recent - 1) * KEYFRAME_S

    def add(self, pose: Pose, detections: Sequence[Detection], followed: Sequence[Followed], find_of: FindOf) -> None:
        """Make a keyframe of a frame, if it has anything that may stand still, and take a step."""
        window = self._window
        if self._too_soon(pose, detections) or not (
            chosen := self._selector.choose(pose, detections, followed, landmarks_of(window.keyframes), find_of)
        ):
            self._due = pose.time + _RETRY_S
            return
        learning = len(self.estimate.columns) or any(self._priors.drift_sigmas(self._unstated, pose))
        interval_s = KEYFRAME_S if learning else _WATCH_S * (1 if len(window.keyframes) < _WATCHED else 3)
        self._due, self._turns[pose.rig.name] = (pose.time // interval_s + 1) * interval_s, pose.time
        keyframe = Keyframe(pose.raw, self._priors.cameras.index(pose.rig.name))
        for each in (keyframe, *(last for last in window.keyframes[-1:] if last.pose.rates.lopsided)):
            each.set_rates(self._cameras[each.pose.rig.name].rates_around(each.pose))
        self._sigmas = self._priors.sigmas(self._unstated, pose)
        self._clocked[keyframe.camera] = self._cameras[pose.rig.name].clock is not None
        for landmark, detection in chosen:
            keyframe.add(landmark, detection, self._sigmas[FOCAL])
        window.keyframes.append(keyframe)
        try:
            if (leaving := window.make_room()) and not self._doubt:
                window.remember(leaving, self._prior(), self._corrections, self._blunders, self._variance_factor)
            self._step(pose, passes=1 if leaving or rows_of(window.keyframes) > _QUICK_ROWS else 2)
        except np.linalg.LinAlgError:
            window.keyframes = []
            self._fall_back()

    def _too_soon(self, pose: Pose, detections: Sequence[Detection]) -> bool:
        """Assumed ground gives the adjustment bearings alone, and those tell nothing until the view has changed."""
        self._first_lens = self._first_lens or pose.lens
        travel_m = math.dist(self._first_lens, pose.lens)
        return all(d.point and d.point.assumed and travel_m < _LEAST_BASE * d.point.range_m for d in detections)

    def _prior(self) -> Prior:
        return Prior(self._sigmas, self._blunder_sigmas, self._window.information, self._window.information_vector)

    def _step(self, pose: Pose, passes: int) -> None:
        """If the last pass is not clean, the estimate waits for the next keyframe."""
        window = self._window
        for _ in range(passes):
            if not window.keyframes:
                self._fall_back()
                return
            if self._ground:
                follow_ground(landmarks_of(window.keyframes), self._ground)
            solution = solve(window.keyframes, self._prior(), self._corrections, self._blunders, self._variance_factor)
            if not np.isfinite(solution.likeliest).all():
                raise np.linalg.LinAlgError
            self._corrections, self._blunders = solution.likeliest[: solution.size], solution.blunders
            for landmark, moving in zip(solution.landmarks, solution.moving.tolist(), strict=True):
                landmark.standing = not moving
            if not self._purge(solution, solution.advance(window.keyframes), pose.time):
                self._variance_factor = solution.variance_factor
                self._publish(solution, pose)
                return

    def _purge(self, solution: Solution, step: float, time: float) -> bool:
        """Throw out the worst sighting, or else the landmarks that move. False if the solution stands as it is."""
        if SMALL_STEP < step < 1:  # the residuals mean little yet; a step of a whole range has a wild cause
            return True
        residuals, lost = solution.normalised_residuals(), list[Landmark]()
        worst = int(residuals.argmax())
        if wild := [worst] if residuals[worst] > WILD_SIGMAS else []:
            sightings = [sighting for keyframe in self._window.keyframes for sighting in keyframe.sightings]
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

    def _publish(self, solution: Solution, pose: Pose) -> None:
        """The mixture of the solution and of what was known without it, by the doubt that its landmarks stand."""
        known, known_covariance = self._window.remembered(self._sigmas, self._blunder_sigmas)
        doubt = self._doubt = doubt_of(solution, known, known_covariance, self._doubt, self._selector.movers)
        since, drift_sigmas = self.estimate.since, self.estimate.drift_sigmas
        newest = self._window.keyframes[-1]
        in_view = newest.pose.time == pose.time and any(sighting.landmark.standing for sighting in newest.sightings)
        if doubt < UNPROVEN and in_view and any(learnable := self._priors.drift_sigmas(self._unstated, pose)):
            since, drift_sigmas = pose.time, learnable
        mean, covariance = solution.with_drifts(since, drift_sigmas)
        self.carryover.check(mean, covariance, is_proven(solution, doubt))
        if doubt:
            self.carryover.keep(known, known_covariance, self._sigmas, self._window.blunders, trusted=False)
        else:
            self.carryover.keep(mean, covariance, self._sigmas, solution.blunders | solution.rivals, trusted=True)
        self._standing = sum(landmark.standing for landmark in solution.landmarks)
        if is_proven(solution, doubt):
            self._warn(mean, covariance, solution.blunders, solution.rivals)
        else:
            self._warn(known, known_covariance, self._window.blunders, np.zeros_like(solution.rivals))
        known_covariance[DRIFT, DRIFT], apart = np.diag(np.array(drift_sigmas)[GROUPS] ** 2), mean - known
        mean = mean - doubt * apart
        covariance = (1 - doubt) * covariance + doubt * known_covariance + doubt * (1 - doubt) * np.outer(apart, apart)
        blamed = ((solution.blunders | solution.rivals) & (doubt <= UNPROVEN)) | self._window.blunders
        self._adopt(mean, covariance, blamed, since, drift_sigmas)

    def _warn(self, mean: Array, covariance: Array, blunders: Mask, rivals: Mask) -> None:
        lone = self._standing == 1 and self._doubt > 0
        warnings = warnings_of(self._priors.cameras, mean, covariance, self._sigmas, blunders, rivals, lone)
        warnings = self.carryover.warnings | warnings
        for name in sorted(warnings.keys() - self._logged) if not self.muted else ():
            self._logged.add(name)
            log.warning("%s", warnings[name], extra={"topic": name})
        self._warnings = warnings

    def _fall_back(self) -> None:
        """To the prior and the memory."""
        old, (mean, covariance) = self.estimate, self._window.remembered(self._sigmas, self._blunder_sigmas)
        covariance[DRIFT, DRIFT] = np.diag(np.array(old.drift_sigmas)[GROUPS] ** 2)
        self._corrections, self._blunders, self._variance_factor, self._doubt = mean, self._window.blunders, 1.0, 1.0
        self._adopt(mean, covariance, self._blunders, old.since, old.drift_sigmas)
        self._standing = 0
        self._warn(mean, covariance, self._blunders, np.zeros_like(self._blunders))

    def _adopt(self, mean: Array, covariance: Array, blamed: Mask, since: float, drift_sigmas: Sequence[float]) -> None:
        """What a figure already holds is neither corrected nor counted again, unless it has proved a blunder."""
        mean, covariance = self.carryover.joined(mean, covariance)
        used = (self._priors.learnable(self._unstated) > 0) | blamed
        used[DRIFT] = True
        if len(self.estimate.columns) or covariance.diagonal()[used].any():
            self.estimate = Estimate(
                self._priors.cameras, mean * used, covariance * np.outer(used, used), since, drift_sigmas
            )
