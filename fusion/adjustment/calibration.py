"""The adjustment over a whole log at once, and which of its corrections are sure enough to be advised."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fusion.adjustment.equations import linearise
from fusion.adjustment.hypotheses import Mask
from fusion.adjustment.keyframes import Keyframe, follow_ground, landmarks_of, rows_of, without
from fusion.adjustment.model import Prior
from fusion.adjustment.priors import BLUNDERS, by_slot
from fusion.adjustment.solver import SMALL_STEP, WILD_SIGMAS, Problem, Solution
from fusion.adjustment.trust import WORST_VARIANCE_FACTOR
from fusion.geodesy.evaluate import RAD, Array
from fusion.geolocation.corrections import BORESIGHT, HEADING, MOUNT, SLOTS
from fusion.terrain.ground import Ground

MAX_ROWS = 2800
"""Measured values in a calibration. A step on this many takes a second or two."""
_ROUGH_ROWS = 600  # enough to find the way; only the last steps need them all
_SOUGHT_DEG, _SOUGHT_S, _TURNED_DEG = 5.0, 0.5, 30.0  # wide enough to leave the answer to the data
_MOVER_LOG_ODDS = math.log(0.05)  # the user has chosen objects that stand
_MOVING_LOG_ODDS = -5.0
_MAX_STEPS = 30
_GOOD_SIGMAS = by_slot(heading=0.0, height=0.0, boresight=0.15, mount=0.0, time=0.015, focal=0.0, ranges=0.0)
"""What is sought is advised once it is known this well: 0.15° is 1.3 m at 500 m, as is 15 ms at 10°/s."""
_SIGNIFICANT_SIGMAS = 3.5
_LEAST_SURVEYED, _STRAIN, _WORST_SURVEY_M = 4, 2.0, 2.5  # the last is a receiver with no corrections
_MOST_WILD = 0.25
_STRAY_MEDIANS, _STRAY_M = 8.0, 3.0


@dataclass(slots=True)
class CalibrationFit:
    """`keyframes` are those that were kept. `outliers` counts the sightings that were wild, or of things that move."""

    solution: Solution
    keyframes: list[Keyframe]
    outliers: int
    settled: bool
    survey_m: float
    """The surveyed landmarks' error, as far as the sightings showed it to be larger than stated."""

    @property
    def mean(self) -> Array:
        return self.solution.unknowns[:SLOTS]

    @property
    def covariance(self) -> Array:
        return self.solution.covariance[:SLOTS, :SLOTS]

    def is_sound(self, sightings: int) -> bool:
        solution = self.solution
        agrees = solution.variance_factor <= WORST_VARIANCE_FACTOR and solution.log_odds > _MOVING_LOG_ODDS
        return self.settled and agrees and not solution.moving.all() and self.outliers <= _MOST_WILD * sightings


def wide_prior(sigmas: Array, time_slot: int) -> Prior:
    """From one camera's usual sigmas: its boresight and one time are sought, and any other constant may be far off."""
    sigmas, blunders = sigmas.copy(), BLUNDERS.copy()
    sigmas[BORESIGHT], sigmas[time_slot] = _SOUGHT_DEG * RAD, _SOUGHT_S
    # Where nothing tells a turned base from a compass, the base is blamed: mending that disturbs nothing else.
    blunders[MOUNT.stop - 1], blunders[HEADING] = _TURNED_DEG * RAD, 2 * _TURNED_DEG * RAD
    blunders[BORESIGHT] = blunders[time_slot] = 0.0
    return Prior(sigmas, blunders, np.zeros((SLOTS, SLOTS)), np.zeros(SLOTS), _MOVER_LOG_ODDS)


def fit(
    keyframes: Sequence[Keyframe], prior: Prior, start: Array, ground: Ground | None, rough: bool
) -> CalibrationFit | None:
    """Step until it settles, throwing out what is wild or moves. None if nothing is left. `rough` uses a part only."""
    part = _thinned(keyframes) if rough else keyframes
    kept = _without_strays([copy.copy(keyframe) for keyframe in part], start)
    corrections, blunders, variance_factor = start, np.zeros(SLOTS, dtype=bool), 1.0
    for step in range(_MAX_STEPS):
        if not kept:
            return None
        if ground:
            follow_ground(landmarks_of(kept), ground)
        solution = Problem(kept, prior, corrections, blunders, variance_factor).solve()
        change = np.abs(solution.likeliest[:SLOTS] - corrections) / (
            np.sqrt(solution.covariance.diagonal()[:SLOTS]) + 1e-12
        )
        steady = abs(math.log(solution.variance_factor / variance_factor)) < 0.2
        corrections, blunders, variance_factor = solution.likeliest[:SLOTS], solution.blunders, solution.variance_factor
        residuals = solution.normalised_residuals()
        near = solution.advance(kept) <= SMALL_STEP or step > _MAX_STEPS // 2
        if near and _doubt_the_survey(solution):
            continue
        wild = set(np.flatnonzero(residuals > max(WILD_SIGMAS, 0.3 * residuals.max())).tolist()) if near else set()
        movers = [
            a for a, moving in zip(solution.landmarks, solution.moving, strict=True) if moving and near and not wild
        ]
        if settled := bool(near and steady and not (wild or movers) and change.max() < 0.3):
            break
        kept = without(kept, movers, wild)
    survey_m = max((landmark.surveyed[1] for landmark in solution.landmarks if landmark.surveyed), default=0.0)
    return CalibrationFit(solution, kept, count_of(part) - count_of(kept), settled, survey_m)


def _doubt_the_survey(solution: Solution) -> bool:
    """Double the surveyed landmarks' errors if the sightings move them further than that, by Helmert's estimate."""
    surveyed = [
        (number, landmark, *landmark.surveyed)
        for number, landmark in enumerate(solution.landmarks)
        if landmark.surveyed
    ]
    if len(surveyed) < _LEAST_SURVEYED or (worst_m := max(sigma_m for *_, sigma_m in surveyed)) >= _WORST_SURVEY_M:
        return False
    variances = solution.covariance.diagonal()[SLOTS : SLOTS + 3 * len(solution.landmarks)].reshape(-1, 3).sum(axis=1)
    chi_square = sum(
        (math.dist(landmark.ecef.tolist(), ecef) / sigma_m) ** 2 for _, landmark, ecef, sigma_m in surveyed
    )
    redundancy = sum(3 - variances[number] / sigma_m**2 for number, _, _, sigma_m in surveyed)
    if chi_square <= _STRAIN * redundancy:
        return False
    for _, landmark, ecef, _ in surveyed:
        landmark.surveyed = ecef, 2 * worst_m
    return True


def advised(found: CalibrationFit, time_slot: int) -> Iterator[tuple[Array, Mask]]:
    """Corrections to advise, and which those are: the best, and should that fit badly, ever fewer of the surest."""
    values, sure = _best(found, time_slot)
    yield values, sure
    significance = np.abs(found.mean) / (np.sqrt(found.covariance.diagonal()) + 1e-30)
    for least in np.sort(significance[sure])[:-1]:
        fewer = sure & (significance > max(least, _SIGNIFICANT_SIGMAS))
        if fewer.any():
            yield found.mean * fewer, fewer


def _best(found: CalibrationFit, time_slot: int) -> tuple[Array, Mask]:
    """The corrections that are sure, and which those are. The rest stay at zero, and these allow for that.

    Two constants may each be uncertain while their sum is not, as heading and boresight are on a level gaze.
    So the most significant of the rest is advised too, until leaving the others alone is in keeping with the data.
    """
    mean, covariance = found.mean, found.covariance
    sigmas, sought = np.sqrt(covariance.diagonal()), np.zeros(SLOTS, dtype=bool)
    sought[BORESIGHT] = sought[time_slot] = True
    sure = (sigmas > 0) & ((sought & (sigmas <= _GOOD_SIGMAS)) | (np.abs(mean) > _SIGNIFICANT_SIGMAS * sigmas))
    while len(rest := np.flatnonzero((sigmas > 0) & ~sure)):
        information = np.linalg.inv(covariance[rest][:, rest])
        information_vector = information @ mean[rest]
        if (significance := np.abs(information_vector) / np.sqrt(information.diagonal())).max() <= _SIGNIFICANT_SIGMAS:
            return np.where(sure, mean - covariance[:, rest] @ information_vector, 0.0), sure
        sure[rest[significance.argmax()]] = True
    return mean * sure, sure


def residual_m(keyframes: Sequence[Keyframe], corrections: Array) -> float:
    """The median distance of the sightings from their objects, once each object is put where they agree best."""
    landmarks = landmarks_of(keyframes)
    places = [(landmark.ecef, landmark.velocity_mps) for landmark in landmarks]
    for landmark in landmarks:
        landmark.ecef, landmark.velocity_mps = (
            np.array(landmark.surveyed[0]) if landmark.surveyed else landmark.ecef,
            np.zeros(2),
        )
    for _ in range(4):
        equations = linearise(keyframes, landmarks, corrections)
        misses = equations.observed - equations.design[:, :SLOTS] @ corrections
        for start, landmark in zip(range(SLOTS, SLOTS + 3 * len(landmarks), 3), landmarks, strict=True):
            design = equations.design[:, start : start + 3]
            per_m = np.linalg.norm(design, axis=1)
            rows = per_m > 0
            if not landmark.surveyed:  # each row in metres; a direction that no row shows is left as it is
                step = np.linalg.lstsq(design[rows] / per_m[rows, None], misses[rows] / per_m[rows], rcond=0.02)[0]
                landmark.ecef = landmark.ecef + step
    for landmark, (ecef, velocity_mps) in zip(landmarks, places, strict=True):
        landmark.ecef, landmark.velocity_mps = ecef, velocity_mps
    return float(np.median(equations.metres))


def count_of(keyframes: Sequence[Keyframe]) -> int:
    return sum(len(keyframe.sightings) for keyframe in keyframes)


def _thinned(keyframes: Sequence[Keyframe]) -> list[Keyframe]:
    """Evenly, but every landmark keeps its first sighting."""
    stride = -(-rows_of(keyframes) // _ROUGH_ROWS)
    firsts = set({s.landmark: keyframe for keyframe in reversed(keyframes) for s in keyframe.sightings}.values())
    return [keyframe for number, keyframe in enumerate(keyframes) if number % stride == 0 or keyframe in firsts]


def _without_strays(keyframes: list[Keyframe], corrections: Array) -> list[Keyframe]:
    """A sighting that is many times further off than its fellows would spoil the very first step."""
    landmarks = landmarks_of(keyframes)
    metres = linearise(keyframes, landmarks, corrections).metres
    numbers = {landmark: number for number, landmark in enumerate(landmarks)}
    which = np.array([numbers[sighting.landmark] for keyframe in keyframes for sighting in keyframe.sightings])
    usual_m = np.array([np.median(metres[which == number]) for number in range(len(landmarks))])
    return without(keyframes, (), set(np.flatnonzero(metres > _STRAY_MEDIANS * usual_m[which] + _STRAY_M).tolist()))
