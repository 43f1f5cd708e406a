"""A vehicle's lasting errors as one vector of corrections: how they move a camera, and an estimate of them.

A correction is what must be added to a reading to make it true. The vector holds the six drifts, two constants
of the vehicle, and eleven constants for each camera. Units are metres, radians, seconds and ratios.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusion.geodesy.algebra import ZERO, Vec, add, apply_inverse, cross, from_rotation_vector, matrix_of, sub, transpose
from fusion.geodesy.evaluate import Array
from fusion.geolocation.pose import Pose, Residual, Shared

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
_SCALES = np.eye(SLOTS)[-MOVES:] * (np.arange(MOVES) >= POSE.stop)[:, None]
_ALL_NEW = (1.0, 1.0, 1.0, 1.0)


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


def design_of(pose: Pose) -> Array:
    """The moves of a camera (rows) that one unit of each slot (columns) makes."""
    north, east, down = axes = pose.ned_from_ecef
    (forward, right, below), rates, arm = pose.camera_from_ecef, pose.rates, sub(pose.lens, pose.antenna)
    body = [apply_inverse(axes, axis) for axis in transpose(matrix_of(pose.ned_from_body))] if pose.on_mount else None
    nose, wing, keel = body or (ZERO, ZERO, ZERO)
    clock_velocity, clock_turn = rates.by_clock
    # fmt: off
    columns: list[float] = [
        *north, *ZERO,  *east, *ZERO,  *down, *ZERO,
        *ZERO, *north,  *ZERO, *east,  *ZERO, *down,
        *ZERO, *down,  -down[0], -down[1], -down[2], *ZERO,
        *cross(arm, forward), *forward,  *cross(arm, right), *right,  *cross(arm, below), *below,
        *cross(arm, nose), *nose,  *cross(arm, wing), *wing,  *cross(arm, keel), *keel,
        *add(rates.velocity, cross(arm, rates.turn)), *rates.turn,
        *add(clock_velocity, cross(arm, clock_turn)), *clock_turn,
    ]
    # fmt: on
    design: Array = _SCALES.copy()
    design[POSE, :FOCAL] = np.array(columns).reshape(FOCAL, -1).T
    return design


def kept_after(elapsed_s: float, shared: Shared) -> tuple[float, float]:
    """The correlation of the position's drift, and of the attitude's, across a time."""
    return math.exp(-abs(elapsed_s) / shared.position_s), math.exp(-abs(elapsed_s) / shared.attitude_s)


class _View(NamedTuple):
    """An estimate as one camera needs it. `select` takes slots to columns.

    `linear` is the mean but for the boresight, which is applied as a rotation, and the lags, which alignment applies.
    """

    linear: Array
    lags_s: tuple[float, float]
    corrected_from_camera: Array
    select: Array


class Estimate:
    """The corrections' mean and covariance. Those with any variance are its `columns`.

    The drifts are as they were at `since`, when their sigmas were `drift_sigmas`; a sigma of 0 is a drift that is
    not estimated. What they have changed by since then is no part of this, and each track follows it by itself.
    """

    def __init__(
        self,
        cameras: Sequence[str],
        mean: Array,
        covariance: Array,
        since: float = -math.inf,
        drift_sigmas: Sequence[float] = (0.0, 0.0, 0.0, 0.0),
    ) -> None:
        self.cameras = cameras
        self.mean, self.covariance, self.since, self.drift_sigmas = mean, covariance, since, drift_sigmas
        self.columns: Indices = np.flatnonzero(covariance.diagonal())
        self.column_covariance: Array = covariance[self.columns][:, self.columns]
        self._views = {name: self._view(slots_of(index)) for index, name in enumerate(cameras)}
        self._moves = bool(mean.any())

    @functools.cached_property
    def of_constants(self) -> "Estimate":
        """This without the drifts."""
        if self.since == -math.inf:
            return self
        constant = np.arange(len(self.mean)) >= DRIFT.stop
        return Estimate(self.cameras, self.mean * constant, self.covariance * np.outer(constant, constant))

    def lags_s(self, camera: str) -> tuple[float, float]:
        return self._views[camera].lags_s

    def is_timed(self, camera: str) -> bool:
        """Whether the camera's time is in doubt."""
        return bool(self._views[camera].select[TIME : CLOCK + 1].any())

    def correct(self, pose: Pose) -> Pose:
        """A raw pose with the mean applied, and the covariance as its `residual`."""
        if not len(self.columns):
            return pose
        view, design, renewed = self._views[pose.rig.name], design_of(pose), _ALL_NEW
        if self.since > -math.inf:
            position, attitude = kept_after(pose.time - self.since, pose.shared)
            design[:, :3] *= position
            design[:, 3:6] *= attitude
            horizontal, vertical, tilt, yaw = (
                1.0 - (kept * min(then / now, 1.0)) ** 2 if now else 1.0
                for kept, then, now in zip(
                    (position, position, attitude, attitude), self.drift_sigmas, pose.shared, strict=False
                )
            )
            renewed = horizontal, vertical, tilt, yaw
        selected = design.dot(view.select)
        corrected = dataclasses.replace(pose)
        corrected.residual = Residual(
            pose, self, selected, selected.dot(self.column_covariance).dot(selected.T), renewed
        )
        if self._moves or pose.lags_s != view.lags_s:
            self._move(corrected, view, design)
        return corrected

    def _move(self, pose: Pose, view: _View, design: Array) -> None:
        moves = design.dot(view.linear)
        if pose.lags_s != view.lags_s:
            moves += design[:, TIME : CLOCK + 1].dot(np.subtract(view.lags_s, pose.lags_s))
        x, y, z, *turn, focal, aspect, ranges = moves.tolist()
        about: Vec = turn[0], turn[1], turn[2]
        shift = add((x, y, z), cross(about, sub(pose.lens, pose.antenna)))
        pose.lens, pose.antenna = add(pose.lens, shift), add(pose.antenna, shift)
        turned = view.corrected_from_camera.dot(pose.camera_from_ecef).dot(_undoing(about))
        pose.camera_from_ecef = tuple(map(tuple, turned.tolist()))  # type: ignore[assignment]
        pose.focal_scale *= 1 + focal
        pose.aspect_scale *= 1 + aspect
        pose.range_scale *= 1 + ranges

    def _view(self, slots: Indices) -> _View:
        mean = self.mean[slots]
        linear, (roll, pitch, yaw) = mean.copy(), mean[BORESIGHT].tolist()
        linear[BORESIGHT] = linear[TIME : CLOCK + 1] = 0.0
        select = (slots[:, None] == self.columns).astype(np.float64)
        return _View(linear, (float(mean[TIME]), float(mean[CLOCK])), _undoing((roll, pitch, yaw)), select)


def _undoing(turn: Vec) -> Array:
    """The inverse of a rotation vector's matrix."""
    return np.array(matrix_of(from_rotation_vector(turn))).T
