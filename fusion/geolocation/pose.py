"""A camera's place and direction at an instant, with every error that is known by then."""

from dataclasses import dataclass
from typing import NamedTuple

from drivers.messages import Gimbal, Range
from fusion.geodesy.algebra import Mat, Quat, Vec, apply, sub
from fusion.geolocation.rig import Rig
from fusion.results import Refusal


class Shared(NamedTuple):
    """One-sigma navigation errors. All sightings of a frame have the same ones, and they persist."""

    horizontal_m: float
    vertical_m: float
    tilt_rad: float
    yaw_rad: float
    position_s: float
    attitude_s: float


@dataclass(slots=True)
class Pose:
    """Vectors are in ECEF.

    `factors` scale the variances of `shared` (position, tilt, yaw) for interpolation. `twists` (small
    rotation vectors) and `shifts` are independent one-sigma errors that do not persist.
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
    twists: list[Vec]
    shifts: list[Vec]
    zoom: Gimbal | None


class Shot(NamedTuple):
    """A laser shot, and the pose at which it was fired."""

    message: Range
    pose: Pose


def sees(pose: Pose, point: Vec, lens_at: Vec | None = None) -> bool:
    """Whether a point is in the image; with `lens_at`, had the camera moved there without turning."""
    try:
        lens = pose.rig.lens(pose.zoom)
    except Refusal:
        return True
    x_px, y_px = lens.ray_to_pixel(*apply(pose.camera_from_ecef, sub(point, lens_at or pose.lens)))
    return bool(pose.rig.in_image(x_px, y_px))
