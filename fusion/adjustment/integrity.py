"""Integrity monitoring: what is known and suspected of faults, and what that does to the estimate and the bounds.

docs/faults.md has the theory.
"""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from fusion.adjustment.alarms import Alarms
from fusion.adjustment.diagnosis import Diagnostician, Suspicion, Trial
from fusion.adjustment.faults import Faults
from fusion.adjustment.keyframes import Keyframe, set_errors
from fusion.adjustment.screen import Leap
from fusion.adjustment.solver import Problem, Solution
from fusion.adjustment.trust import current_of
from fusion.alignment.jumps import Jump
from fusion.geodesy.evaluate import Array
from fusion.geolocation.corrections import Current, Estimate
from fusion.geolocation.pose import Shared
from fusion.geolocation.uncertainty import widen
from fusion.results import Fix, Track

CLOCK_STEP_S = 30.0  # no frame is this late, so the clock has stepped back
_SUSPECT_S = 10.0  # a suspicion is of the landmarks in view
_REVIEW_S = 4.0  # two keyframes have failed to come


class Integrity:
    """`shared` are the navigation's stated errors, by the latest frame. Unless `enabled`, faults are only told.

    `jumped` is when an instrument last jumped.
    """

    def __init__(self, cameras: Sequence[str], slots: int, jumps: Sequence[deque[Jump]], enabled: bool) -> None:
        self.alarms = Alarms(cameras, enabled)
        self.faults, self.shared = Faults(slots, self.alarms), Shared(0.0, 0.0, 0.0, 0.0, 1.0, 1.0)
        self._jumps, self._enabled = jumps, enabled
        self._suspicion: Suspicion | None = None
        self._current: Current | None = None
        self.jumped = self._time = self._reviewed = self._seen = self._trusted = -math.inf

    @property
    def creep_mps(self) -> float:
        """How fast the position seems to be creeping, while that is not sure."""
        return self._suspicion.speed_mps if self._suspicion else 0.0

    @property
    def widens(self) -> bool:
        """False where `widen` is sure to add nothing."""
        return self._enabled and bool(self._suspicion or self.faults.changes.repairs)

    def widen(self, message: Fix | Track) -> None:
        """Add what every place shares, and so is kept out of the estimate, where it would blur their differences."""
        level_m2, time = self._suspicion.level_m2 if self._suspicion else np.zeros((2, 2)), message.time
        if repairs := self.faults.changes.repairs:
            own_m2 = np.array(message.cov_ned_m2)[:2, :2]
            level_m2 = level_m2 + repairs.dispute_m2(time, time) + repairs.widening(time) * own_m2
            if isinstance(message, Fix) and repairs.widening(time):
                message.flags = (*message.flags, "sensor_fault")
        widen(message, level_m2)

    def attend(self, time: float, lag_s: float, landmarks: bool) -> bool:
        """Let time pass, and take the instruments' jumps. A frame's samples are read `lag_s` after its own time.

        True if places have left the `landmarks` behind, to go by the receiver.
        """
        if time < self._time - CLOCK_STEP_S:
            self.faults.forget(self._time)
            self._time, self._current = time, None
        time = self._time = max(time, self._time)
        if self._suspicion and abs(time - self._suspicion.time) > _SUSPECT_S:
            self._suspicion = None
        followed = False
        for jumps in self._jumps:
            while jumps and not 0 < jumps[0].time - lag_s - time < CLOCK_STEP_S:
                jump, self._reviewed = jumps.popleft(), -math.inf
                self.jumped = jump.time - lag_s
                # An autopilot often sets its heading right by a jump, so only trusted landmarks vouch for the old one.
                vouched = self._trusted > -math.inf if jump.yaw_deg else landmarks
                followed |= self.faults.add_jump(jump._replace(time=self.jumped), self.shared, vouched)
        if abs(time - self._reviewed) > _REVIEW_S:
            self._reviewed = time
            followed |= self.faults.believe_again(time)
            self.faults.review(time, self._seen, self.shared)
        return followed

    def diagnose(self, problem: Problem, newest: Keyframe, trial: Trial, leap: Leap | None = None) -> bool:
        """Whether the window shows a new fault, which is then among the `faults`."""
        faults, onsets = self.faults, [leap.onset] if leap else []
        diagnostician = Diagnostician(
            problem, newest, faults.faulty(), [*onsets, *faults.changes.onsets()], self._trusted
        )
        if found := diagnostician.diagnosis(trial, leap.guesses() if leap else {}):
            faults.add(found)
            set_errors(problem.keyframes, found.errors)
        self._suspicion = None if found or onsets else diagnostician.suspicion()
        return bool(found)

    def follow(self, solution: Solution, newest: Keyframe, doubt: float) -> None:
        """Take a solution that stands."""
        seen, landmarks = newest.pose.time, [sighting.landmark for sighting in newest.sightings]
        self._current = current_of(solution, doubt, self._current, seen)
        self._trusted = self._trusted if doubt else seen
        self._seen, self._time = seen, max(self._time, seen)
        known_since = min((a.time for a in landmarks), default=seen)
        self.faults.witnessed(seen, min(known_since, solution.equations.tied_since), any(a.surveyed for a in landmarks))
        self.faults.review(self._time, seen, self.shared)

    def is_in(self, estimate: Estimate) -> bool:
        """Whether an estimate has the repairs as they now are."""
        return not self._enabled or (self.faults.changes.repairs or None) is estimate.repairs

    def repaired(self, sound: Estimate, cross: Array | None = None) -> Estimate:
        """`cross` is the covariance between the `sound` corrections and the sizes of the changes."""
        repairs, estimated = self.faults.changes.repairs or None, self.faults.changes.estimated
        if not (self._enabled and (repairs or self._current)):
            return sound
        now = estimated.selection * estimated.profiles(self._time)[:, None]
        shared = np.zeros_like(sound.covariance) if cross is None else cross @ now
        covariance = sound.covariance + shared + shared.T + now.T @ estimated.covariance @ now
        drifts = sound.since, sound.drift_sigmas
        return Estimate(sound.cameras, sound.mean, covariance, *drifts, repairs, sound.covariance, self._current)
