"""Whether a sensor has gone wrong within the window, which, and when: Willsky and Jones's test, with Bayesian odds.

Each way of going wrong is tried at each of a dozen onsets, as more unknowns in the equations, while every landmark
keeps its last verdict. It must explain the sightings better than one landmark doing the same by itself.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fusion.adjustment.keyframes import Keyframe, Landmark, set_errors
from fusion.adjustment.modes import MODES, SLOTS_OF, FaultMode, least_fault
from fusion.adjustment.solver import Held, Problem
from fusion.geodesy.evaluate import Array
from fusion.geolocation.corrections import slots_of
from fusion.geolocation.repairs import COVERING_SIGMAS, LEVEL, Change
from fusion.results import Sensor

_AGES_S = np.array([0.0, 2.0, 4.0, 6.5, 10.0, 15.0, 22.0, 30.0, 40.0, 52.0, 68.0, 90.0, 120.0, 160.0])
_FAULT_LOG_ODDS, _AGAIN_LOG_ODDS = -9.5, -4.5
"""Of a sound sensor going wrong at one onset, and of a faulty one changing again. docs/faults.md has the alarms."""
_SUSPECT_S, _SUSPECT_M = 130.0, 0.4
"""For the bounds, a creep that began the first so long ago is as likely as none. That widens a sound flight's by 2 %,
and takes the slowest creep's first minute from 79 to 92 % inside. Less than the second is not worth adding.
"""
_OWN_LOG_ODDS, _OWN_M, _OWN_MPS = -3.0, 10.0, 0.8  # assumed: one landmark's box slips, or it sets off at a walk
_RIVAL_LOG_ODDS = 3.0
FASTEST_CREEP_MPS = 1.0
"""What sets off together faster than this is a party of walkers far more often than it is a receiver's fault."""
_STOOD_S = 15.0  # a drift of 0.3 m/s is then three sigmas of a receiver's, so they did not drift from the start
_LONE_SIGHTINGS = 8
_UNEXPLAINED_SIGMAS, _PASSES = 6.0, 3

_CREEP = next(number for number, mode in enumerate(MODES) if mode.ramp)
_COLUMNS = sorted({(mode.ramp, slot) for mode in MODES for slot in mode.sigmas})
_SLOTS, _RAMPS = np.array([slot for _, slot in _COLUMNS]), np.array([ramp for ramp, _ in _COLUMNS])
_SIGMAS = np.array([[mode.sigmas.get(slot, 0.0) * (ramp == mode.ramp) for ramp, slot in _COLUMNS] for mode in MODES])


class Diagnosis(NamedTuple):
    """`rivals` are the other sensors that would explain it nearly as well.

    `errors` are the keyframes' under it, and `tied` says that tie points then fit across its onset.
    """

    mode: FaultMode
    changes: list[Change]
    log_odds: float
    rivals: tuple[Sensor, ...] = ()
    errors: Sequence[Array] = ()
    tied: bool = False


class Suspicion(NamedTuple):
    """The position may be creeping. `level_m2` is the covariance north and east that allows for that.

    `speed_mps` is 0 unless the sightings favour it.
    """

    time: float
    speed_mps: float
    level_m2: Array


Trial = Callable[[Sequence[Change]], Problem]
"""The window's problem with these changes added."""


class Diagnostician:
    """For one step of the adjustment. `faulty` are the sensors that have stepped, or with True crept, already.

    The `onsets` are tried as well. The landmarks were last trusted at `trusted_at`.
    """

    def __init__(
        self,
        problem: Problem,
        newest: Keyframe,
        faulty: Collection[tuple[Sensor, bool]],
        onsets: Sequence[float],
        trusted_at: float,
    ) -> None:
        self._problem, self._held, self._newest = problem, problem.held(), newest
        self._faulty, self._trusted_at, self._slots = faulty, trusted_at, slots_of(newest.camera)
        equations = problem.equations
        self._times = equations.poses.times[equations.frames]
        given = [onset for onset in onsets if onset > equations.poses.times[0]]
        grid = newest.pose.time - _AGES_S
        self._given, self._onsets = len(given), np.concatenate([given, grid[grid > equations.poses.times[0]]])
        ages = (self._times[:, None] - self._onsets)[..., None]
        columns = equations.by_slot[:, None, self._slots[_SLOTS]] * (ages >= 0) * np.where(_RAMPS, ages, 1.0)
        self._gains, self._sizes = _gains(self._held, columns, _SIGMAS)

    def suspicion(self) -> Suspicion | None:
        """A slow creep does harm long before it can be named, so the bounds take every onset by its chance."""
        found, time = self._best(_CREEP), self._newest.pose.time
        if not found or any(each.landmark.surveyed for each in self._newest.sightings):
            return None
        ages, gains = time - self._onsets, self._gains[_CREEP]
        odds, crept = np.exp(gains.clip(max=100)) * ages / _SUSPECT_S, self._sizes[_CREEP][:, _RAMPS] * ages[:, None]
        level_m2 = crept.T * odds @ crept / (len(odds) + odds.sum()) / COVERING_SIGMAS**2
        if level_m2.trace() < _SUSPECT_M**2 or not self._is_witnessed(found):
            return None
        return Suspicion(time, math.hypot(*(change.size for change in found.changes)) * bool(gains.max() > 0), level_m2)

    def diagnosis(self, trial: Trial, guesses: Mapping[int, float]) -> Diagnosis | None:
        """It must also beat what movers and blunders that were there all along would explain.

        `guesses` are sizes by slot for a step at the first onset. They count where it is too large to be linear.
        """
        if not len(self._onsets):
            return None
        found = {each.mode.sensor: each for mode in MODES if (each := self._guessed(mode, guesses))}
        if not (candidates := [*found.values(), *self._promising(found)]):
            return None
        tried = sorted((self._settled(each, trial) for each in candidates), key=lambda pair: -pair[0].log_odds)
        best, held = tried[0]
        explained = held.chi_square < held.freedom + _UNEXPLAINED_SIGMAS * math.sqrt(2 * held.freedom)
        alternative = max(self._problem.ordinary_gain(), self._own_gain(best), 0.0)
        if not (explained and best.log_odds > alternative and self._is_large(best) and self._is_witnessed(best)):
            return None
        close = (each.mode.sensor for each, _ in tried if each.log_odds > best.log_odds - _RIVAL_LOG_ODDS)
        return best._replace(rivals=tuple(sensor for sensor in dict.fromkeys(close) if sensor != best.mode.sensor))

    def _guessed(self, mode: FaultMode, guesses: Mapping[int, float]) -> Diagnosis | None:
        size = math.hypot(*(guesses.get(slot, 0.0) for slot in mode.sigmas))
        if mode.ramp or not self._given or size < max(mode.sigmas.values()):
            return None
        onset, widening = float(self._onsets[0]), size / max(mode.sigmas.values())
        changes = [Change(k, onset, guesses.get(k, 0.0), (0.0, sigma * widening)) for k, sigma in mode.sigmas.items()]
        return Diagnosis(mode, changes, 0.0)

    def _promising(self, guessed: Collection[Sensor]) -> list[Diagnosis]:
        """By the linear test, which costs next to nothing."""
        if self._gains.max() + max(map(self._prior_log_odds, MODES)) < 0:
            return []
        found = [each for number in range(len(MODES)) if (each := self._best(number)) and each.log_odds > 0]
        if not any(map(self._is_large, found)):
            return []
        likeliest = max(found, key=lambda each: each.log_odds)
        if likeliest.log_odds < max(self._problem.ordinary_gain(), self._own_gain(likeliest)) / 2:
            return []
        return [each for each in found if each.mode.ramp or each.mode.sensor not in guessed]

    def _is_again(self, mode: FaultMode) -> bool:
        return (mode.sensor, mode.ramp) in self._faulty

    def _prior_log_odds(self, mode: FaultMode) -> float:
        return _AGAIN_LOG_ODDS if self._is_again(mode) else _FAULT_LOG_ODDS

    def _best(self, number: int) -> Diagnosis | None:
        """A mode at its likeliest onset. A step is dated at the first keyframe that shows it, or where it was seen."""
        if not len(self._onsets):
            return None
        mode, place = MODES[number], int(self._gains[number].argmax())
        onset = float(self._onsets[place])
        if not mode.ramp and place >= self._given:
            onset = float(self._times[self._times >= onset].min())
        changes = [
            Change(int(self._slots[slot]), onset, float(size), (0.0, float(sigma)), mode.ramp)
            for slot, size, sigma in zip(_SLOTS, self._sizes[number, place], _SIGMAS[number], strict=True)
            if sigma
        ]
        return Diagnosis(mode, changes, float(self._gains[number, place]) + self._prior_log_odds(mode))

    def _settled(self, found: Diagnosis, trial: Trial) -> tuple[Diagnosis, Held]:
        """A large fault is far from linear, so each mode is judged where it has converged.

        Ties draw a fault into the keyframes' own errors until it is named, so those must give it up again.
        """
        changes, keyframes = found.changes, self._problem.keyframes
        before = errors = [keyframe.error for keyframe in keyframes]
        for _ in range(_PASSES):
            held = (problem := trial(changes)).held()
            sizes = held.unknowns[problem.size - len(changes) : problem.size].tolist()
            changes = [change._replace(size=size) for change, size in zip(changes, sizes, strict=True)]
            if problem.equations.bundle:
                set_errors(keyframes, errors := list(problem.errors(held)))
        set_errors(keyframes, before)
        tied = problem.equations.are_tied_across(changes[0].onset)
        log_odds = held.log_evidence - self._held.log_evidence + self._prior_log_odds(found.mode)
        return Diagnosis(found.mode, changes, log_odds, (), errors, tied), held

    def _is_large(self, found: Diagnosis) -> bool:
        sensor, pose = found.mode.sensor, self._newest.pose
        own = self._slots[list(SLOTS_OF[sensor])]
        size = math.hypot(*(change.size for change in found.changes if change.slot in own))
        size *= pose.time - found.changes[0].onset if found.mode.ramp else 1.0
        return size > least_fault(sensor, pose.shared) / (2 if self._is_again(found.mode) else 1)

    def _witnesses(self, found: Diagnosis) -> list[tuple[Landmark, Array]]:
        """The landmarks that were seen on both sides of the onset, each with the design of its place."""
        after, problem = self._times >= found.changes[0].onset, self._problem
        places = problem.equations.design[:, problem.size : problem.size + 3 * len(problem.landmarks)]
        designs = places.reshape(len(places), len(problem.landmarks), 3).swapaxes(0, 1)
        both = designs[:, after].any(axis=(1, 2)) & designs[:, ~after].any(axis=(1, 2))
        return [(problem.landmarks[number], designs[number]) for number in np.flatnonzero(both).tolist()]

    def _is_witnessed(self, found: Diagnosis) -> bool:
        """A lone landmark can do by itself all that a fault with two unknowns does to it, and one with no id may be
        another object by now.

        Those on trial are no witnesses: on a real street, two of them made a false alarm in two minutes.
        """
        witnesses = [a for a, _ in self._witnesses(found) if a.surveyed or a.is_established]
        if any(landmark.surveyed for landmark in witnesses):
            return True
        if not found.mode.ramp and found.tied:
            return True
        if not found.mode.ramp:
            return len(witnesses) > 1 or (
                len(found.changes) == 1 and any(a.named and a.seen >= _LONE_SIGHTINGS for a in witnesses)
            )
        if self._is_again(found.mode):
            return len(witnesses) > 1
        stood = [a for a in witnesses if not a.on_foot and a.time < found.changes[0].onset - _STOOD_S]
        slow = math.hypot(*(change.size for change in found.changes if change.slot in LEVEL)) < FASTEST_CREEP_MPS
        return self._trusted_at > found.changes[0].onset - _STOOD_S and slow and len(stood) > 1

    def _own_gain(self, found: Diagnosis) -> float:
        """The log odds of the likeliest one of several landmarks having leapt, or set off, at that onset."""
        if len(movable := [design for landmark, design in self._witnesses(found) if not landmark.surveyed]) < 2:
            return -math.inf
        ages = self._times - found.changes[0].onset
        columns = np.stack(movable, axis=1) * ((ages >= 0) * (ages if found.mode.ramp else 1.0))[:, None, None]
        sigmas = np.full((1, 3), _OWN_MPS if found.mode.ramp else _OWN_M)
        return float(_gains(self._held, columns, sigmas)[0].max()) + _OWN_LOG_ODDS


def _gains(held: Held, columns: Array, sigmas: Array) -> tuple[Array, Array]:
    """What more unknowns add to the log evidence, and their sizes: for each row of prior `sigmas` (first axis) and
    each set of `columns` (second axis). The columns are rows × sets × unknowns.
    """
    flat, by_set = columns.reshape(len(columns), -1), columns.transpose(1, 2, 0)
    information = by_set @ (held.weights @ flat).reshape(columns.shape).swapaxes(0, 1)
    vectors = (by_set @ held.weighted_misses) * sigmas[:, None]
    normal = information * (sigmas[:, :, None] * sigmas[:, None])[:, None] + np.eye(sigmas.shape[1])
    solved = np.linalg.solve(normal, vectors[..., None])[..., 0]
    return 0.5 * (np.vecdot(vectors, solved) - np.linalg.slogdet(normal)[1]), solved * sigmas[:, None]
