"""A camera's place and direction at an instant, with every error that is known by then."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from drivers.messages import Gimbal, Range
from fusion.geodesy.algebra import ZERO, Mat, Quat, Vec, apply, sub
from fusion.geodesy.evaluate import Array, Real
from fusion.geodesy.lens import Lens
from fusion.geolocation.budget import Unstated
from fusion.geolocation.rig import Rig
from fusion.results import Refusal

if TYPE_CHECKING:
    from fusion.geolocation.corrections import Estimate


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


class Residual(NamedTuple):
    """What a pose was corrected by, and the error that this leaves.

    `design` says how each of the estimate's columns moves the camera, and `covariance` is that of the camera's
    movement; see `corrections.design_of`. `renewed` is the share of each variance in `Shared` that has arisen
    since the estimate, and so is not in it.
    """

    raw: "Pose"
    estimate: "Estimate"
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

    @property
    def raw(self) -> "Pose":
        """As the sensors gave it."""
        return self.residual.raw if self.residual else self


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
