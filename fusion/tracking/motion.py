"""The motion models, and the drifts that ride with them.

The state has 13 elements, in ECEF: position and velocity; the drift of the vehicle's position and of its
attitude since the adjustment last knew them; and the error of the ground's height under the object, in sigmas.
The last three are first-order Gauss-Markov processes: coloured measurement noise, carried in the state. So a
track's stated error keeps what averaging cannot remove, while its predicted *measurement* stays sharp.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from fusion.geodesy.evaluate import Array, Real
from fusion.geolocation.pose import Pose, Shared

SIZE, MODELS = 13, 4
POSITION, VELOCITY, SHIFT, TURN, GROUND = slice(0, 3), slice(3, 6), slice(6, 9), slice(9, 12), slice(12, 13)
DRIFTS = slice(SHIFT.start, TURN.stop)
STATIONARY, MANOEUVRING = 0, 3

# By model: stationary, steady (a walker or a boat), turning (a car in town), manoeuvring (braking, a sharp bend).
FIRST_ODDS = np.array([0.4, 0.25, 0.15, 0.2])  # no kind is favoured so far that a few frames cannot overrule it
TRIANGULATED_ODDS = np.array([0.97, 0.02, 0.007, 0.003])  # triangulation has already tested that it stands
_FIRST_SPEED_MPS = (0.0, 1.5, 6.0, 22.0)  # one sigma; twice the last is a car on a motorway
_ACCELERATION_M2_S3 = (0.0, 0.02, 1.5, 20.0)  # in a second, speeds change by 0.14, 1.2 and 4.5 m/s
_GROUND_S = (math.inf, 60.0, 20.0, 10.0)  # a moving object passes on to ground with another error
# From row to column. An object stands for minutes, keeps its course for some 15 s, and manoeuvres for 3 s.
_SWITCHES_PER_S = np.array(
    [[0.0, 0.001, 0.001, 0.0003], [0.015, 0.0, 0.04, 0.005], [0.01, 0.06, 0.0, 0.02], [0.01, 0.15, 0.2, 0.0]]
)
_CLIMB = 0.05  # the share of the variances of speed and acceleration that is vertical
_REFRESH_M = 1000.0  # over this, up turns by 0.009°
_MAX_STEPS = 256

_ONE, _THREE, _EACH_MODEL = np.eye(1), np.eye(3), np.eye(MODELS)
_ALL, _MOVING = np.ones(MODELS), 1 - _EACH_MODEL[STATIONARY]


def _block(rows: slice, columns: slice, matrix: Array, by_model: Real = _ALL) -> Array:
    whole = np.zeros((MODELS, SIZE, SIZE))
    whole[:, rows, columns] = np.multiply.outer(by_model, matrix)
    return whole


_GROUND_TERMS = [_block(GROUND, GROUND, _ONE, model) for model in _EACH_MODEL]
_TRANSITION_TERMS = [
    _block(POSITION, POSITION, _THREE) + _block(VELOCITY, VELOCITY, _THREE, _MOVING),
    _block(POSITION, VELOCITY, _THREE, _MOVING),
    _block(SHIFT, SHIFT, _THREE),
    _block(TURN, TURN, _THREE),
    *_GROUND_TERMS,
]
_FASTEST_SWITCH = float(_SWITCHES_PER_S.sum(axis=1).max())
_SWITCHING = (_SWITCHES_PER_S - np.diag(_SWITCHES_PER_S.sum(axis=1))).T / _FASTEST_SWITCH


class Step(NamedTuple):
    """For each model its transition matrix and process noise."""

    transition: Array
    noise: Array


class Motion:
    """Builds each step's matrices as weighted sums of fixed ones, which depend only on which way is up."""

    def __init__(self) -> None:
        self._where = (math.inf, 0.0, 0.0)
        self._transition_terms = np.reshape(_TRANSITION_TERMS, (len(_TRANSITION_TERMS), -1))
        self._noise_terms: Array = np.empty(0)
        self._speed_terms: Array = np.empty(0)
        self._shared: Shared | None = None
        self._steps: dict[tuple[float, Shared, Shared], Step] = {}

    def follow(self, pose: Pose) -> None:
        """Keep "up" current as the vehicle travels."""
        if math.dist(pose.lens, self._where) <= _REFRESH_M:
            return
        self._where, self._steps = pose.lens, {}
        vertical = np.outer(pose.ned_from_ecef[2], pose.ned_from_ecef[2])
        level = _THREE - vertical
        shape, q = level + _CLIMB * vertical, _ACCELERATION_M2_S3
        coupled = _block(POSITION, VELOCITY, shape, q)
        terms = [_block(POSITION, POSITION, shape, q), coupled + coupled.mT, _block(VELOCITY, VELOCITY, shape, q)]
        terms += [_block(drift, drift, part) for drift in (SHIFT, TURN) for part in (level, vertical)] + _GROUND_TERMS
        self._noise_terms = np.array(terms).reshape(len(terms), -1)
        self._speed_terms = _block(VELOCITY, VELOCITY, shape, tuple(speed**2 for speed in _FIRST_SPEED_MPS))

    def prior(self, pose: Pose) -> Array:
        """Each model's covariance for an object of known position and nothing else."""
        renewed = pose.residual.renewed if pose.residual else _ALL
        variances = [0.0, 0.0, 0.0, *(k * sigma**2 for k, sigma in zip(renewed, pose.shared, strict=False)), *_ALL]
        prior: Array = np.dot(variances, self._noise_terms).reshape(MODELS, SIZE, SIZE) + self._speed_terms
        return prior

    def step(self, dt_s: float, shared: Shared, commit: bool = True) -> Step:
        """Frames come at a few intervals again and again, so steps are remembered."""
        key = round(dt_s * 1e5) / 1e5, self._shared or shared, shared
        if commit:
            self._shared = shared
        if (step := self._steps.get(key)) is None:
            if len(self._steps) >= _MAX_STEPS:
                self._steps.clear()
            step = self._steps[key] = self._build(*key)
        return step

    def _build(self, dt_s: float, before: Shared, shared: Shared) -> Step:
        position, attitude = math.exp(-dt_s / shared.position_s), math.exp(-dt_s / shared.attitude_s)
        ground = [math.exp(-dt_s / lasts_s) for lasts_s in _GROUND_S]
        # When a receiver's own error figure leaps, so may the error itself.
        renewed = [
            new * new * (1 - kept * kept) + kept * kept * max(new * new - old * old, 0.0)
            for new, old, kept in zip(shared[:4], before[:4], (position, position, attitude, attitude), strict=True)
        ]
        weights = [dt_s**3 / 3, dt_s**2 / 2, dt_s, *renewed, *(1 - kept * kept for kept in ground)]
        return Step(
            np.dot([1.0, dt_s, position, attitude, *ground], self._transition_terms).reshape(MODELS, SIZE, SIZE),
            np.dot(weights, self._noise_terms).reshape(MODELS, SIZE, SIZE),
        )


@functools.lru_cache(_MAX_STEPS)
def switches(dt_s: float) -> Array:
    """The probabilities of switching between models in a time, to row from column."""
    probabilities: Array = _EACH_MODEL - math.expm1(-_FASTEST_SWITCH * dt_s) * _SWITCHING + 1e-30
    return probabilities


def late_noise_m2(lag_s: float, shared: Shared, range_m: float) -> float:
    """A bound on the variance that a measurement gains by being compared with a later state."""
    position = 2 * max(shared[:2]) ** 2 * -math.expm1(-lag_s / shared.position_s)
    attitude = 2 * (range_m * max(shared[2:4])) ** 2 * -math.expm1(-lag_s / shared.attitude_s)
    return position + attitude + _ACCELERATION_M2_S3[-1] * lag_s**3 / 3
