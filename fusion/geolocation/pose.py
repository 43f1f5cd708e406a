"""A camera's place and direction at an instant, with every error that is known by then, and how corrections move it."""

import dataclasses
import math
import operator
import struct
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drivers.messages import Gimbal, Range
from fusion.geodesy.algebra import (
    ZERO,
    Mat,
    Quat,
    Vec,
    add,
    apply,
    apply_inverse,
    conjugate,
    cross,
    from_rotation_vector,
    matrix_of,
    sub,
)
from fusion.geodesy.evaluate import Array, Real
from fusion.geodesy.lens import Lens
from fusion.geolocation.budget import Unstated
from fusion.geolocation.corrections import (
    CLOCK,
    FOCAL,
    MOVES,
    POSE,
    SHIFT,
    SLOTS,
    TIME,
    TURN,
    CameraCorrections,
    Estimate,
)
from fusion.geolocation.relief import Relief
from fusion.geolocation.rig import Rig
from fusion.results import Refusal

_SCALES = np.eye(SLOTS)[-MOVES:] * (np.arange(MOVES) >= POSE.stop)[:, None]
_COLUMNS = struct.Struct(f"{POSE.stop * FOCAL}d")  # NumPy takes packed floats twice as quickly as a list
_ALL_NEW = (1.0, 1.0, 1.0, 1.0)


class Shared(NamedTuple):
    """One-sigma navigation errors. All sightings of a frame have the same ones, and they persist."""

    horizontal_m: float
    vertical_m: float
    tilt_rad: float
    yaw_rad: float
    position_s: float
    attitude_s: float


class Rates(NamedTuple):
    """How a pose changes in a second: the lens's velocity, and turns as rotation vectors.

    `by_clock` is the velocity and the turn for each second by which the gimbal's source is re-dated.
    `lopsided` says that the samples after the instant were missing.
    """

    velocity: Vec = ZERO
    turn: Vec = ZERO
    by_clock: tuple[Vec, Vec] = (ZERO, ZERO)
    lopsided: bool = False


AT_REST = Rates()


class Carried(NamedTuple):
    """An instrument that was carried forward past its last sample, and the variance that this added.

    `next_arrival` is the earliest that its next sample is expected, on the clock of arrivals.
    """

    added_m2: float
    added_rad2: float
    ahead_s: float
    interval_s: float
    next_arrival: float


class Residual(NamedTuple):
    """What a pose was corrected by, and the error that this leaves.

    `design` says how each of the estimate's columns moves the camera, and `covariance` is that of the camera's
    movement; see `design_of`. `renewed` is the share of each variance in `Shared` that has arisen
    since the estimate, and so is not in it.
    """

    raw: "Pose"
    estimate: Estimate
    design: Array
    covariance: Array
    renewed: tuple[float, float, float, float]


@dataclass(slots=True)
class Pose:
    """Vectors are in ECEF.

    `factors` scale the variances of `shared` (position, tilt, yaw) for interpolation. `angle_errors` (small
    rotation vectors) and `position_errors` are independent one-sigma errors that do not persist. `lags_s` are the
    corrections of the sightings' and of the gimbal's time under which the samples were read.
    """

    time: float
    rig: Rig
    lens: Vec
    antenna: Vec
    camera_from_ecef: Mat
    ned_from_ecef: Mat
    ned_from_body: Quat
    shared: Shared
    factors: Vec
    angle_errors: list[Vec]
    position_errors: list[Vec]
    zoom: Gimbal | None
    unstated: Unstated
    on_mount: bool
    """The gimbal's angles start from its mount."""
    focal_scale: float
    aspect_scale: float
    range_scale: float
    lags_s: tuple[float, float] = (0.0, 0.0)
    rates: Rates = AT_REST
    jitter_s: float = 0.0
    residual: Residual | None = None
    above_takeoff_m: float | None = None
    carried: tuple[Carried, ...] = ()
    in_doubt: bool = False
    """Two instruments are at odds, and `shared` is widened by an error that no averaging removes."""
    relief: Relief | None = None
    """Of a photo that is tied to its neighbours. Its pose is then final, and no correction moves it."""

    @property
    def raw(self) -> "Pose":
        """As the sensors gave it."""
        return self.residual.raw if self.residual else self


_FIELDS = operator.attrgetter(*(field.name for field in dataclasses.fields(Pose)))
"""For a copy, which `dataclasses.replace` makes five times more slowly."""


class Shot(NamedTuple):
    """A laser shot, and the pose at which it was fired."""

    message: Range
    pose: Pose


def pixel_of(pose: Pose, lens: Lens, offset: Vec) -> tuple[Real, Real]:
    """Where an offset from the lens is imaged. For floats or arrays."""
    forward, right, down = apply(pose.camera_from_ecef, offset)
    return lens.ray_to_pixel(forward / pose.focal_scale, right, down * pose.aspect_scale)


def sees(pose: Pose, point: Vec, lens_at: Vec | None = None) -> bool:
    """Whether a point is in the image; with `lens_at`, had the camera moved there without turning."""
    try:
        lens = pose.rig.lens(pose.zoom)
    except Refusal:
        return True
    return bool(pose.rig.in_image(*pixel_of(pose, lens, sub(point, lens_at or pose.lens))))


def design_of(pose: Pose) -> Array:
    """The moves of a camera (rows) that one unit of each slot (columns) makes."""
    if pose.relief:
        return np.zeros_like(_SCALES)
    north, east, down = axes = pose.ned_from_ecef
    (forward, right, below), rates, arm = pose.camera_from_ecef, pose.rates, sub(pose.lens, pose.antenna)
    nose = wing = keel = ZERO
    if pose.on_mount:
        nose, wing, keel = matrix_of(conjugate(pose.ned_from_body))
        nose, wing, keel = apply_inverse(axes, nose), apply_inverse(axes, wing), apply_inverse(axes, keel)
    clock_velocity, clock_turn = rates.by_clock
    # fmt: off
    columns = _COLUMNS.pack(
        *north, *ZERO,  *east, *ZERO,  *down, *ZERO,
        *ZERO, *north,  *ZERO, *east,  *ZERO, *down,
        *ZERO, *down,  -down[0], -down[1], -down[2], *ZERO,
        *cross(arm, forward), *forward,  *cross(arm, right), *right,  *cross(arm, below), *below,
        *cross(arm, nose), *nose,  *cross(arm, wing), *wing,  *cross(arm, keel), *keel,
        *add(rates.velocity, cross(arm, rates.turn)), *rates.turn,
        *add(clock_velocity, cross(arm, clock_turn)), *clock_turn,
    )
    # fmt: on
    design: Array = _SCALES.copy()
    design[POSE, :FOCAL] = np.frombuffer(columns).reshape(FOCAL, -1).T
    return design


def kept_after(elapsed_s: float, shared: Shared) -> tuple[float, float]:
    """The correlation of the position's drift, and of the attitude's, across a time."""
    return math.exp(-abs(elapsed_s) / shared.position_s), math.exp(-abs(elapsed_s) / shared.attitude_s)


def correct(pose: Pose, estimate: Estimate) -> Pose:
    """A raw pose with the estimate's mean applied, and its covariance as its `residual`."""
    if not (len(estimate.columns) or estimate.repairs):
        return pose
    camera, design, renewed = estimate.by_camera[pose.rig.name], design_of(pose), _ALL_NEW
    repair = design.dot(estimate.repairs.at(pose.time)[camera.slots]) if estimate.repairs else None
    if estimate.since > -math.inf and not pose.relief:
        position, attitude = kept_after(pose.time - estimate.since, pose.shared)
        design[SHIFT, :3] *= position
        design[TURN, 3:6] *= attitude
        (horizontal, vertical, tilt, yaw), now = estimate.drift_sigmas, pose.shared
        renewed = (
            _renewed(position, horizontal, now.horizontal_m),
            _renewed(position, vertical, now.vertical_m),
            _renewed(attitude, tilt, now.tilt_rad),
            _renewed(attitude, yaw, now.yaw_rad),
        )
    selected = design.dot(camera.select)
    corrected = Pose(*_FIELDS(pose))
    corrected.residual = Residual(
        pose, estimate, selected, selected.dot(estimate.column_covariance).dot(selected.T), renewed
    )
    if (estimate.is_nonzero or pose.lags_s != camera.lags_s or repair is not None) and not pose.relief:
        _move(corrected, camera, design, repair)
    return corrected


def _renewed(kept: float, sigma_then: float, sigma_now: float) -> float:
    return 1.0 - (kept * min(sigma_then / sigma_now, 1.0)) ** 2 if sigma_now else 1.0


def _move(pose: Pose, camera: CameraCorrections, design: Array, repair: Array | None) -> None:
    moves = design.dot(camera.linear)
    if repair is not None:
        moves += repair
    if pose.lags_s != camera.lags_s:
        moves += design[:, TIME : CLOCK + 1].dot(np.subtract(camera.lags_s, pose.lags_s))
    x, y, z, *turn, focal, aspect, ranges = moves.tolist()
    about: Vec = turn[0], turn[1], turn[2]
    shift = add((x, y, z), cross(about, sub(pose.lens, pose.antenna)))
    pose.lens, pose.antenna = add(pose.lens, shift), add(pose.antenna, shift)
    turned = camera.corrected_from_camera.dot(pose.camera_from_ecef).tolist()
    rotation = matrix_of(from_rotation_vector(about))
    pose.camera_from_ecef = apply(rotation, turned[0]), apply(rotation, turned[1]), apply(rotation, turned[2])
    pose.focal_scale *= 1 + focal
    pose.aspect_scale *= 1 + aspect
    pose.range_scale *= 1 + ranges
