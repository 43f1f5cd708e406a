"""A vehicle's lasting errors as one vector of corrections, and an estimate of them.

A correction is what must be added to a reading to make it true. The vector holds the six drifts, two constants
of the vehicle, and eleven constants for each camera. Units are metres, radians, seconds and ratios.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusion.geodesy.algebra import Vec, from_rotation_vector, matrix_of
from fusion.geodesy.evaluate import Array
from fusion.geolocation.repairs import Repairs

DRIFT = slice(0, 6)
"""Of the position north, east and down, and of the attitude about the same."""
HEADING, HEIGHT = 6, 7
BORESIGHT, MOUNT = slice(8, 11), slice(11, 14)
"""About the camera's and the body's axes: roll, pitch and yaw."""
TIME, CLOCK, FOCAL, ASPECT, RANGE = 14, 15, 16, 17, 18
OF_VEHICLE, OF_CAMERA, SLOTS = 8, 11, 19
"""The indices above are slots: those of the vehicle, then those of one camera."""

SHIFT, TURN, POSE = slice(0, 3), slice(3, 6), slice(0, 6)
MOVES = 9
"""A camera is moved by a shift, a turn about the antenna, and relative changes of focal length, aspect and range."""

GROUPS = np.array([0, 0, 1, 2, 2, 3])
"""For each drift, its sigma's place in `Shared`."""
Indices = NDArray[np.intp]


def slots_of(camera: int) -> Indices:
    """Where a camera's slots are in the vector."""
    slots = np.arange(SLOTS)
    slots[OF_VEHICLE:] += OF_CAMERA * camera
    return slots


def slot_at(index: int) -> tuple[int | None, int]:
    """The camera, if any, and the slot of a place in the vector."""
    camera, slot = divmod(index - OF_VEHICLE, OF_CAMERA)
    return (None, index) if camera < 0 else (camera, OF_VEHICLE + slot)


def is_timing(size: int) -> NDArray[np.bool_]:
    """Which places of the vector are errors of time."""
    return np.array([slot_at(index)[1] in (TIME, CLOCK) for index in range(size)])


class CameraCorrections(NamedTuple):
    """An estimate as one camera needs it. `select` takes slots to columns.

    `linear` is the mean but for the boresight, which is applied as a rotation, and the lags, which alignment applies.
    """

    linear: Array
    lags_s: tuple[float, float]
    corrected_from_camera: Array
    select: Array
    slots: Indices


class Current(NamedTuple):
    """What was in view from `since` to `until` was drifting as one. The velocity is in ECEF."""

    velocity: Array
    since: float
    until: float = math.inf


class Estimate:
    """The corrections' mean and covariance. Those with any variance are its `columns`.

    The drifts are as they were at `since`, when their sigmas were `drift_sigmas`; a sigma of 0 is a drift that is
    not estimated. What they have changed by since then is no part of this, and each track follows it by itself.

    `repairs` come on top of the mean, from each fault's onset. Their error as it is now is in the covariance, and
    `sound` is then the covariance without it. `current` is the last drift of the whole scene.
    """

    def __init__(
        self,
        cameras: Sequence[str],
        mean: Array,
        covariance: Array,
        since: float = -math.inf,
        drift_sigmas: Sequence[float] = (0.0, 0.0, 0.0, 0.0),
        repairs: Repairs | None = None,
        sound: Array | None = None,
        current: Current | None = None,
    ) -> None:
        self.cameras, self.repairs, self._sound, self.current = cameras, repairs, sound, current
        self.mean, self.covariance, self.since, self.drift_sigmas = mean, covariance, since, drift_sigmas
        self.columns: Indices = np.flatnonzero(covariance.diagonal())
        self.column_covariance: Array = covariance[self.columns][:, self.columns]
        self.by_camera = {name: self._for_camera(slots_of(index)) for index, name in enumerate(cameras)}
        self.is_nonzero = bool(mean.any())

    @functools.cached_property
    def of_constants(self) -> "Estimate":
        """This without the drifts, and without the repairs' error."""
        if self.since == -math.inf and self._sound is None:
            return self
        constant = np.arange(len(self.mean)) >= DRIFT.stop
        covariance = (self.covariance if self._sound is None else self._sound) * np.outer(constant, constant)
        return Estimate(self.cameras, self.mean * constant, covariance, repairs=self.repairs, current=self.current)

    def repair_at(self, times: Array | float) -> Array:
        return self.repairs.at(times) if self.repairs else np.zeros((*np.shape(times), len(self.mean)))

    def lags_s(self, camera: str) -> tuple[float, float]:
        return self.by_camera[camera].lags_s

    def is_timed(self, camera: str) -> bool:
        """Whether the camera's time is in doubt."""
        return bool(self.by_camera[camera].select[TIME : CLOCK + 1].any())

    def _for_camera(self, slots: Indices) -> CameraCorrections:
        mean = self.mean[slots]
        linear, (roll, pitch, yaw) = mean.copy(), mean[BORESIGHT].tolist()
        linear[BORESIGHT] = linear[TIME : CLOCK + 1] = 0.0
        select = (slots[:, None] == self.columns).astype(np.float64)
        lags_s = float(mean[TIME]), float(mean[CLOCK])
        return CameraCorrections(linear, lags_s, inverse_rotation((roll, pitch, yaw)), select, slots)


def inverse_rotation(turn: Vec) -> Array:
    """The inverse of a rotation vector's matrix."""
    return np.array(matrix_of(from_rotation_vector(turn))).T
