"""The motion models, and the drifts that ride with them.

The state has 13 elements, in ECEF: position and velocity; the drift of the vehicle's position and of its
attitude since the adjustment last knew them; and the error of the ground's height under the object, in sigmas.
The last three are first-order Gauss-Markov processes: coloured measurement noise, carried in the state. So a
track's stated error keeps what averaging cannot remove, while its predicted *measurement* stays sharp.

The models are stationary, steady and manoeuvring. Turning and braking both grow with speed, so each track's
acceleration noise is in proportion to the square of its own.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from fusion.geodesy.evaluate import Array, Real
from fusion.geolocation.pose import Pose, Shared
from fusion.tracking import parameters as p

SIZE, MODELS = 13, 3
POSITION, VELOCITY, SHIFT, TURN, GROUND = slice(0, 3), slice(3, 6), slice(6, 9), slice(9, 12), slice(12, 13)
MOTION, DRIFTS = slice(0, VELOCITY.stop), slice(SHIFT.start, TURN.stop)
STATIONARY, MANOEUVRING = 0, 2

_REFRESH_M = 1000.0  # over this, up turns by 0.009°
_MISSED_FRAMES = 2.5  # two or more have been left out
_MAX_STEPS = 256

_ONE, _THREE, _EACH_MODEL = np.eye(1), np.eye(3), np.eye(MODELS)
_ALL = np.ones(MODELS)


def _block(rows: slice, columns: slice, matrix: Array, by_model: Real = _ALL) -> Array:
    whole = np.zeros((MODELS, SIZE, SIZE))
    whole[:, rows, columns] = np.multiply.outer(by_model, matrix)
    return whole.ravel()


def _sum(weights: list[float], terms: Array) -> Array:
    total: Array = np.dot(weights, terms).reshape(MODELS, SIZE, SIZE)
    return total


_GROUND_TERMS = [_block(GROUND, GROUND, _ONE, model) for model in _EACH_MODEL]


class Step(NamedTuple):
    """A transition scales each element, and then moves the position on by the velocity for `dt_s`.

    For each model, laid out as `Filters.joint` is: those factors, and the process noise of all tracks. `acceleration`
    is the noise of the position and velocity at 1 m/s, and `least_speed2` is added to each track's squared speed,
    up to `top_speeds2`.
    """

    dt_s: float
    factors: Array
    noise: Array
    acceleration: Array
    least_speed2: float
    top_speeds2: Array


class Motion:
    """Builds each step's matrices as weighted sums of fixed ones, which depend only on which way is up."""

    def __init__(self) -> None:
        self._where = (math.inf, 0.0, 0.0)
        self._drift_terms = self._acceleration_terms = np.empty(0)
        self._speed_terms: Array = np.empty(0)
        self._shared: Shared | None = None
        self._steps: dict[tuple[float, Shared, Shared, int, float], Step] = {}

    def follow(self, pose: Pose) -> None:
        """Keep "up" current as the vehicle travels."""
        if math.dist(pose.lens, self._where) <= _REFRESH_M:
            return
        self._where, self._steps = pose.lens, {}
        vertical = np.outer(pose.ned_from_ecef[2], pose.ned_from_ecef[2])
        level = _THREE - vertical
        shape, q = level + p.CLIMB * vertical, p.AGILITY_PER_S
        coupled = _block(POSITION, VELOCITY, shape, q) + _block(VELOCITY, POSITION, shape, q)
        self._acceleration_terms = np.array(
            [_block(POSITION, POSITION, shape, q), coupled, _block(VELOCITY, VELOCITY, shape, q)]
        )
        drifts = [_block(drift, drift, part) for drift in (SHIFT, TURN) for part in (level, vertical)]
        self._drift_terms = np.array(drifts + _GROUND_TERMS)
        self._speed_terms = _block(VELOCITY, VELOCITY, shape, np.square(p.FIRST_SPEED_MPS)).reshape(MODELS, SIZE, SIZE)

    def prior(self, pose: Pose) -> Array:
        """Each model's covariance for an object of known position, and nothing else."""
        renewed = pose.residual.renewed if pose.residual else (1.0, 1.0, 1.0, 1.0)
        variances = [*(k * sigma**2 for k, sigma in zip(renewed, pose.shared, strict=False)), *_ALL]
        prior: Array = _sum(variances, self._drift_terms) + self._speed_terms
        return prior

    def step(self, dt_s: float, shared: Shared, width: int, commit: bool, frame_s: float | None = None) -> Step:
        """Frames come at a few intervals again and again, so steps are remembered. `frame_s` is the usual one.

        A longer step is of frames in which nothing was seen, and no slow frame: it must not reach the next person.
        """
        dt_s = round(dt_s * 1e5) / 1e5
        slow_s = dt_s if frame_s is None or dt_s < _MISSED_FRAMES * frame_s else round(frame_s, 2)
        key = dt_s, self._shared or shared, shared, width, slow_s
        if commit:
            self._shared = shared
        if (step := self._steps.get(key)) is None:
            if len(self._steps) >= _MAX_STEPS:
                self._steps.clear()
            step = self._steps[key] = self._build(*key)
        return step

    def _build(self, dt_s: float, before: Shared, shared: Shared, width: int, slow_s: float) -> Step:
        position, attitude = math.exp(-dt_s / shared.position_s), math.exp(-dt_s / shared.attitude_s)
        ground = [math.exp(-dt_s / lasts_s) for lasts_s in p.GROUND_S]
        # When a receiver's own error figure leaps, so may the error itself.
        renewed = [
            new * new * (1 - kept * kept) + kept * kept * max(new * new - old * old, 0.0)
            for new, old, kept in zip(shared[:4], before[:4], (position, position, attitude, attitude), strict=True)
        ]
        factors, noise = np.ones((MODELS, SIZE, width)), np.zeros((MODELS, SIZE, width))
        factors[STATIONARY, VELOCITY], factors[:, SHIFT], factors[:, TURN] = 0.0, position, attitude
        factors[:, GROUND] = np.reshape(ground, (MODELS, 1, 1))
        factors[..., :SIZE] *= factors[:, None, :, SIZE]
        noise[..., :SIZE] = _sum([*renewed, *(1 - kept * kept for kept in ground)], self._drift_terms)
        acceleration = _sum([dt_s**3 / 3, dt_s**2 / 2, dt_s], self._acceleration_terms)[:, MOTION, MOTION]
        least_mps, tops_mps = max(p.LEAST_SPEED_MPS, p.SLOW_FRAME_MPS2 * slow_s), list(p.TOP_SPEED_MPS)
        tops_mps[MANOEUVRING] = max(tops_mps[MANOEUVRING], min(least_mps, p.FIRST_SPEED_MPS[MANOEUVRING]))
        return Step(dt_s, factors, noise, acceleration.copy(), least_mps**2, np.square(tops_mps))


@functools.lru_cache(_MAX_STEPS)
def switches(dt_s: float) -> Array:
    """The probabilities of switching between models in a time, to row from column; by whether a track is mobile."""
    rates = np.array([p.SWITCHES_PER_S] * 2)
    rates[1, STATIONARY, MANOEUVRING] = p.SETTING_OFF_PER_S
    leaving = rates.sum(axis=2, keepdims=True)
    share = -math.expm1(-leaving.max() * dt_s) / leaving.max()
    probabilities: Array = _EACH_MODEL + share * (rates - leaving * _EACH_MODEL).mT + 1e-30
    return probabilities


def is_on_foot(label: str | None) -> bool:
    return label is not None and label.casefold() in p.ON_FOOT


def late_noise_m2(lag_s: float, shared: Shared, range_m: float) -> float:
    """A bound on the variance that a measurement gains by being compared with a later state."""
    position = 2 * max(shared[:2]) ** 2 * -math.expm1(-lag_s / shared.position_s)
    attitude = 2 * (range_m * max(shared[2:4])) ** 2 * -math.expm1(-lag_s / shared.attitude_s)
    return position + attitude + p.AGILITY_PER_S[MANOEUVRING] * p.FIRST_SPEED_MPS[MANOEUVRING] ** 2 * lag_s**3 / 3
