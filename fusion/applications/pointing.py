"""Follow-up: where a known position is from the vehicle. It reports, and moves nothing."""

import itertools
import math

import numpy as np
from msgspec import Struct

from fusion.applications.stance import Stance
from fusion.config import Config, ConfigError
from fusion.geodesy import geodetic_to_ecef, ned_to_aer
from fusion.geodesy.algebra import Vec, apply, sub, unit
from fusion.geodesy.evaluate import wrap_180
from fusion.geolocation.pose import Pose, pixel_of, sees
from fusion.geolocation.ray import Ray
from fusion.geolocation.rig import in_sector
from fusion.results import Refusal

_NEAREST_M = 1.0


class Pointing(Struct, frozen=True):
    """Direction and range are from the lens, in NED.

    The gimbal angles put the target on the camera's axis, with the gimbal's roll at 0; they are None
    for a fixed camera, or where no angles do. `pixel` is None unless the target is in the image now.
    """

    azimuth_deg: float
    elevation_deg: float
    range_m: float
    gimbal_az_deg: float | None
    gimbal_el_deg: float | None
    within_limits: bool
    masked: bool
    pixel: tuple[float, float] | None


def point(
    config: Config,
    target: Vec,
    position: Vec,
    attitude_deg: Vec,
    *,
    camera: str | None = None,
    gimbal_deg: tuple[float, float] | None = None,
    fov: str | None = None,
    joints_deg: dict[str, float] | None = None,
) -> Pointing:
    """`target` and the antenna's `position` are latitude, longitude and ellipsoid height.

    For a pixel, give the gimbal's present azimuth and elevation, and the field of view's name.
    """
    stance = Stance(config, position, attitude_deg, camera, joints_deg)
    known = gimbal_deg or stance.rig.config.gimbal == "none"
    return point_from(stance, target, stance.pose(*gimbal_deg or (0.0, 0.0), fov) if known else None)


def point_from(stance: Stance, target: Vec, now: Pose | None) -> Pointing:
    """`now` is the camera as it is at present, if that is known."""
    ecef, steered = geodetic_to_ecef(*target), stance.rig.config.gimbal != "none"
    if math.dist(ecef, (now or stance.pose()).lens) < _NEAREST_M:
        raise ConfigError(f"the target is within {_NEAREST_M:.0f} m of the camera's own lens, so it has no direction")
    angles = _centre(stance, ecef) if steered else None
    pose = stance.pose(*angles) if angles else now or stance.pose()
    offset, pixel = sub(ecef, pose.lens), None
    if now and now.rig.config.size_px:
        lens = now.rig.lens(now.zoom)
        pixel = tuple(pixel_of(now, lens, sub(ecef, now.lens))) if sees(now, ecef) else None
    try:
        Ray(pose, unit(offset)).check_mask()
        masked = False
    except Refusal:
        masked = True
    reachable = bool(angles and in_sector(stance.rig.config.limits, *angles)) if steered else pixel is not None
    az_deg, el_deg = angles or (None, None)
    return Pointing(*ned_to_aer(*apply(pose.ned_from_ecef, offset)), az_deg, el_deg, reachable, masked, pixel)


def _centre(stance: Stance, target: Vec) -> tuple[float, float] | None:
    """Gauss-Newton from the best of a coarse search, which serves any chain of joints."""

    def miss(az_deg: float, el_deg: float) -> Vec:
        pose = stance.pose(az_deg, el_deg)
        return sub(unit(apply(pose.camera_from_ecef, sub(target, pose.lens))), (1.0, 0.0, 0.0))

    starts = sorted(
        itertools.product(range(-180, 180, 30), range(-75, 90, 30)), key=lambda start: math.hypot(*miss(*start))
    )
    solutions = []
    for start in starts[:4]:
        angles = np.array(start, dtype=float)
        for _ in range(40):
            here = np.array(miss(*angles))
            if np.linalg.norm(here) < 1e-9:
                solutions.append((float(wrap_180(angles[0])), float(wrap_180(angles[1]))))
                break
            slopes = np.column_stack([(miss(*angles + step) - here) / 1e-3 for step in 1e-3 * np.eye(2)])
            angles -= np.linalg.lstsq(slopes, here)[0].clip(-30, 30)
    return min(solutions, key=lambda angles: abs(angles[1]), default=None)  # rather than over the top
