"""From the window's solution to the estimate that fixes use, and to the warnings on constants that are far off."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from fusion.adjustment.carryover import Carryover
from fusion.adjustment.findings import vision_words, warnings_of
from fusion.adjustment.hypotheses import Mask
from fusion.adjustment.integrity import Integrity
from fusion.adjustment.learned import Moment
from fusion.adjustment.model import Prior
from fusion.adjustment.priors import BLUNDERS, Priors
from fusion.adjustment.significance import significant
from fusion.adjustment.solver import Solution
from fusion.adjustment.trust import UNPROVEN, doubt_of, is_proven, shows_the_ground
from fusion.adjustment.window import Window
from fusion.config import Config
from fusion.geodesy.evaluate import Array
from fusion.geolocation.budget import Unstated
from fusion.geolocation.corrections import DRIFT, GROUPS, Estimate
from fusion.geolocation.pose import Pose

log = logging.getLogger("fusion")

_TIED_S = 4.0  # two keyframes have failed to come
_BELIED = "the video moves otherwise than its telemetry says, so its ground is not used; the two may be out of step"
_UNSTATED_S = 30.0  # a figure that a device gives only now and then is not relied on


class Estimator:
    """`sound` is the `estimate` without any fault's repairs. `sigmas` are the constants' priors."""

    def __init__(self, config: Config, priors: Priors, window: Window, integrity: Integrity) -> None:
        self._priors, self._window, self._integrity = priors, window, integrity
        self._unstated, self._unstated_at = Unstated(), [-math.inf] * len(Unstated())
        self.estimate = self.sound = priors.estimate(self._unstated)
        self.sigmas, self._blunder_sigmas = np.sqrt(self.sound.covariance.diagonal()), priors.for_each_camera(BLUNDERS)
        self.carryover, self.doubt, self.standing = Carryover(config, priors), 1.0, 0
        self.learned = self.sound.mean, self.sound.covariance
        """Before what is insignificant is held back."""
        self.tie_points, self.vision = 0, ""
        """How many the last solution had, and words on what the last that had any corrected."""
        self.warnings, self._logged = dict[str, str](), set[str]()

    def prior(self) -> Prior:
        return Prior(self.sigmas, self._blunder_sigmas, self._window.information, self._window.information_vector)

    def may_learn(self, pose: Pose) -> bool:
        return bool(len(self.estimate.columns)) or any(self._priors.drift_sigmas(self._unstated, pose))

    def take_figures(self, pose: Pose) -> None:
        self.sigmas = self._priors.sigmas(self._unstated, pose)

    def has_other_figures(self, pose: Pose) -> bool:
        """Which constants are in the bounds depends on which figures the devices give."""
        if not (any(pose.unstated) or any(self._unstated)):
            return False
        self._unstated_at = [
            pose.time if now else then for now, then in zip(pose.unstated, self._unstated_at, strict=True)
        ]
        before, self._unstated = (
            self._unstated,
            Unstated(*(abs(pose.time - t) < _UNSTATED_S for t in self._unstated_at)),
        )
        if changed := before != self._unstated:
            self.take_figures(pose)
        return changed

    def has_aged(self, now: Moment) -> bool:
        """What is carried over from the last run ages. Where there are keyframes, the next one takes that up."""
        if aged := self.carryover.move_to(now) and not self._window.all:
            self.sigmas = np.maximum(self.sigmas, self._priors.learnable(self._unstated))
        return aged

    def publish(self, solution: Solution, pose: Pose, movers: int) -> None:
        """The mixture of the solution and of what was known without it, by the doubt that its landmarks stand."""
        window, integrity, newest = self._window, self._integrity, self._window.all[-1]
        known, known_covariance = window.remembered(self.sigmas, self._blunder_sigmas)
        doubt = self.doubt = doubt_of(solution, known, known_covariance, self.doubt, movers, integrity.creep_mps > 0)
        since, drift_sigmas, size = self.sound.since, self.sound.drift_sigmas, len(known)
        in_view = newest.pose.time == pose.time and any(sighting.landmark.standing for sighting in newest.sightings)
        tied = shows_the_ground(solution) and pose.time - window.tied[-1].pose.time < _TIED_S
        if (
            doubt < UNPROVEN
            and (in_view or tied)
            and any(learnable := self._priors.drift_sigmas(self._unstated, pose, tied))
        ):
            since, drift_sigmas = pose.time, learnable
        mean, joint = solution.with_drifts(since, drift_sigmas)
        mean, covariance, cross = mean[:size], joint[:size, :size], (1 - doubt) * joint[:size, size:]
        blunders, rivals, proven = solution.blunders[:size], solution.rivals[:size], is_proven(solution, doubt)
        self.carryover.jump = integrity.faults.lasting_jump(pose.time)
        self.carryover.check(mean, covariance, proven)
        if doubt:
            self.carryover.keep(known, known_covariance, self.sigmas, window.blunders, trusted=False)
        else:
            self.carryover.keep(mean, covariance, self.sigmas, blunders | rivals, trusted=True)
        self.standing = sum(landmark.standing for landmark in solution.landmarks)
        if proven:
            self._warn(mean, covariance, blunders, rivals)
        else:
            self._warn(known, known_covariance, window.blunders, np.zeros_like(rivals))
        known_covariance[DRIFT, DRIFT] = np.diag(np.array(drift_sigmas)[GROUPS] ** 2)
        learned = _mixed(mean, covariance, known, known_covariance, doubt)
        # Ground that is seen from several sides is evidence enough: holding back takes a walker from 2.3 to 2.7 m.
        mean, covariance = learned if tied else _mixed(*significant(mean, covariance), known, known_covariance, doubt)
        blamed = ((blunders | rivals) & (doubt <= UNPROVEN)) | window.blunders
        integrity.follow(solution, newest, doubt)
        same = len(integrity.faults.changes.estimated.changes) == cross.shape[1]
        self._adopt(mean, covariance, blamed, since, drift_sigmas, cross if same else None)
        self.learned = self.carryover.joined(*learned)
        self.tie_points = len(solution.equations.bundle or ()) * (tied and not doubt)
        if self.tie_points:
            self.vision = vision_words(self.sound, window.tied[-1].camera)
        elif solution.equations.show_the_ground and not shows_the_ground(solution):
            self.vision = _BELIED

    def fall_back(self) -> Array:
        """To the prior and the memory. Gives their mean."""
        old, window = self.sound, self._window
        mean, covariance = window.remembered(self.sigmas, self._blunder_sigmas)
        covariance[DRIFT, DRIFT] = np.diag(np.array(old.drift_sigmas)[GROUPS] ** 2)
        self.doubt, self.standing, self.tie_points = 1.0, 0, 0
        self._adopt(mean, covariance, window.blunders, old.since, old.drift_sigmas, None)
        self.learned = self.sound.mean, self.sound.covariance
        self._warn(mean, covariance, window.blunders, np.zeros_like(window.blunders))
        return mean

    def take_repairs(self) -> None:
        """Those that have changed since the last solution."""
        if not self._integrity.is_in(self.estimate):
            self.estimate = self._integrity.repaired(self.sound)

    def _warn(self, mean: Array, covariance: Array, blunders: Mask, rivals: Mask) -> None:
        lone = self.standing == 1 and self.doubt > 0
        warnings = warnings_of(self._priors.cameras, mean, covariance, self.sigmas, blunders, rivals, lone)
        self.warnings = self.carryover.warnings | warnings
        for name in sorted(self.warnings.keys() - self._logged) if not self._integrity.alarms.muted else ():
            self._logged.add(name)
            log.warning("%s", self.warnings[name], extra={"topic": name})

    def _adopt(
        self, mean: Array, covariance: Array, blamed: Mask, since: float, drifts: Sequence[float], cross: Array | None
    ) -> None:
        """What a figure already holds is neither corrected nor counted again, unless it has proved a blunder."""
        cross = None if cross is None else self.carryover.joined_cross(cross, covariance)
        mean, covariance = self.carryover.joined(mean, covariance)
        used = (self._priors.learnable(self._unstated) > 0) | blamed
        used[DRIFT] = True
        if len(self.sound.columns) or covariance.diagonal()[used].any():
            self.sound = Estimate(self._priors.cameras, mean * used, covariance * np.outer(used, used), since, drifts)
        self.estimate = self._integrity.repaired(self.sound, None if cross is None else cross * used[:, None])


def _mixed(mean: Array, covariance: Array, known: Array, known_covariance: Array, doubt: float) -> tuple[Array, Array]:
    apart = mean - known
    between = doubt * (1 - doubt) * np.outer(apart, apart)
    return mean - doubt * apart, (1 - doubt) * covariance + doubt * known_covariance + between
