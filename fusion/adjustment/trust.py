"""How far a solution is to be doubted: the chance that its landmarks do not stand after all."""

import math

import numpy as np

from fusion.adjustment.keyframes import Landmark
from fusion.adjustment.solver import TRUST_LOG_ODDS, Solution
from fusion.geodesy.evaluate import Array
from fusion.geolocation.corrections import Current, is_timing
from fusion.tracking.existence import probability

UNPROVEN = 0.5
"""The least doubt of landmarks that may still be moving as one. At even odds, a 90 % bound covers both cases."""
WORST_VARIANCE_FACTOR = 9.0  # sightings that scatter three times as far as they should fit no hypothesis of ours
_TIED_VARIANCE_FACTOR = 1.4  # it is 1 on sound flights, and 2 where the subtitles are two seconds off
_KEEP_LOG_ODDS = math.log(5.0)  # a second limit, so that trust does not flicker
_MIMIC_LOG_ODDS, _MIMIC_S = math.log(0.08), 180.0  # few keep step with a vehicle, and none for long
_ADRIFT_LOG_ODDS, _LEAST_ADRIFT = -2.0, 3  # seven to one; and two that keep together are a couple, not a current
_UNNOTICED_S = 180.0  # on lanes over a river, a current of 0.3 m/s takes up to this long to show
_NEGLIGIBLE = 0.1  # so thin a tail would swell a covariance, but hardly moves a 90 % bound


def shows_the_ground(solution: Solution) -> bool:
    """By tie points that agree with the telemetry."""
    return solution.equations.show_the_ground and solution.variance_factor < _TIED_VARIANCE_FACTOR


def doubt_of(
    solution: Solution, known: Array, known_covariance: Array, before: float, movers: int, creeping: bool
) -> float:
    """`known` and `known_covariance` are of the constants, without the solution; `before` the last doubt.

    Among `movers`, a lone landmark is the likelier to be one of them. If the position may be `creeping`,
    that is why trusted landmarks seem to have set off together, and the bounds allow for it in their own way.
    """
    standing = [landmark for landmark in solution.landmarks if landmark.standing]
    if not (standing or shows_the_ground(solution)) or solution.variance_factor > WORST_VARIANCE_FACTOR:
        return 1.0
    if shows_the_ground(solution) or any(landmark.surveyed for landmark in standing):
        return 0.0
    if solution.log_odds < (_KEEP_LOG_ODDS if before < UNPROVEN else TRUST_LOG_ODDS) and (before or not creeping):
        return min(max(probability(-solution.log_odds) + _NEGLIGIBLE, UNPROVEN), 1.0)
    if len(standing) > 1:
        return 0.0
    crowd = 1 + movers + len(solution.landmarks) - len(standing)
    log_odds = _mimic_log_odds(solution, standing[0], known, known_covariance) + 2 * math.log(crowd)
    return min(max(probability(log_odds) - _NEGLIGIBLE, 0.0), UNPROVEN)


def current_of(solution: Solution, doubt: float, before: Current | None, time: float) -> Current | None:
    """It is remembered until landmarks are trusted again, since a window of a minute shows it only now and then."""
    flowing = before and before.until == math.inf
    if not doubt:
        return before._replace(until=time) if before and flowing else before
    if solution.log_odds > _ADRIFT_LOG_ODDS or len(solution.together) < _LEAST_ADRIFT:
        return before
    since = before.since if before and flowing else max(before.until if before else -math.inf, time - _UNNOTICED_S)
    return Current(solution.together.mean(axis=0) @ solution.landmarks[-1].level, since)


def is_proven(solution: Solution, doubt: float) -> bool:
    """Whether it is beyond doubt, or in doubt only because its landmark is alone."""
    return doubt < UNPROVEN or (doubt == UNPROVEN and solution.log_odds >= TRUST_LOG_ODDS)


def _mimic_log_odds(solution: Solution, landmark: Landmark, known: Array, known_covariance: Array) -> float:
    """A walker who circles as the aircraft does gives the very sightings of a post under a wrong compass.

    No test tells them apart. Against a lone landmark there remain odds that grow with how far the solution has
    to move it, in sigmas of where the prior would have put it.
    """
    equations, size = solution.equations, len(known)
    first = solution.size + 3 * solution.landmarks.index(landmark)
    latest = equations.sightings[equations.design[:, first : first + 3].any(axis=1)][-1]
    rows = equations.sightings == latest
    design, by_drift = equations.design[rows, :size] * ~is_timing(size), equations.by_drift[rows]
    drifts = equations.poses.sigmas[equations.frames[rows][0]]
    moved = design @ (solution.unknowns[:size] - known)
    expected = design @ known_covariance @ design.T + by_drift * drifts**2 @ by_drift.T + 1e-12 * np.eye(len(moved))
    watched_s = equations.poses.times[-1] - landmark.time
    return float(_MIMIC_LOG_ODDS - watched_s / _MIMIC_S + 0.5 * moved @ np.linalg.solve(expected, moved))
