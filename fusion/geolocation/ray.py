"""A line of sight, a point on it, and how each error moves that point (to first order, in ECEF)."""

import math
from dataclasses import dataclass, field

import msgspec
import numpy as np

from drivers.messages import Observation
from fusion.geodesy.algebra import (
    ZERO,
    Mat,
    Vec,
    add,
    along,
    apply,
    apply_inverse,
    conjugate,
    cross,
    dot,
    rotate,
    scale,
    sub,
    unit,
)
from fusion.geodesy.evaluate import Array
from fusion.geodesy.frames import aer_of
from fusion.geolocation.corrections import Estimate
from fusion.geolocation.pose import Pose, correct
from fusion.geolocation.rig import in_sector
from fusion.geolocation.uncertainty import covariance_of
from fusion.results import Refusal

_OVERHANG = 0.1  # a box's centre may lie this fraction of the image outside it
_BOX_SHARE = 0.05  # of its size, by which a detector's box wanders on its object
_STEEP = 0.3  # within 17° of straight down, no edge is plainly the lowest


@dataclass(slots=True)
class Ray:
    """`pixel_errors` are the one-sigma changes of `direction` that pixel noise makes."""

    pose: Pose
    direction: Vec
    pixel_errors: tuple[Vec, ...] = ()

    def under(self, estimate: Estimate) -> "Ray":
        """The same pixel, with its pose corrected by another estimate."""
        old = self.pose
        if old.residual and old.residual.estimate is estimate:
            return self
        new, (forward, right, down) = correct(old.raw, estimate), apply(old.camera_from_ecef, self.direction)
        direction = unit(
            (forward * new.focal_scale / old.focal_scale, right, down * old.aspect_scale / new.aspect_scale)
        )
        return Ray(new, apply_inverse(new.camera_from_ecef, direction), self.pixel_errors)

    def check_mask(self) -> None:
        """Raises Refusal if the vehicle itself is in the way."""
        pose = self.pose
        if pose.rig.config.masked:
            body = rotate(conjugate(pose.ned_from_body), apply(pose.ned_from_ecef, self.direction))
            az_deg, el_deg, _ = aer_of(math, *body)
            if any(in_sector(sector, az_deg, el_deg) for sector in pose.rig.config.masked):
                raise Refusal("masked", f"azimuth {az_deg:.1f}°, elevation {el_deg:.1f}° in the body frame is masked")


def axis_ray(pose: Pose) -> Ray:
    return Ray(pose, pose.camera_from_ecef[0])


def foot_of(observation: Observation, pose: Pose) -> Observation:
    """The middle of a box's lowest edge; in a rolled image that may be any. A point given beside the box is kept."""
    assert observation.box_px
    (left, top, right, bottom), x, y = observation.box_px, observation.x_px, observation.y_px
    if not (math.isclose(x, (left + right) / 2, abs_tol=1e-6) and math.isclose(y, (top + bottom) / 2, abs_tol=1e-6)):
        return observation
    _, rightwards, downwards = apply(pose.camera_from_ecef, pose.ned_from_ecef[2])
    edges = {(x, bottom): max(downwards, _STEEP), (x, top): -downwards, (right, y): rightwards, (left, y): -rightwards}
    x, y = max(edges, key=edges.__getitem__)
    return msgspec.structs.replace(observation, x_px=x, y_px=y)


def pixel_ray(pose: Pose, observation: Observation, sigma_px: float) -> Ray:
    """Raises Refusal."""
    rig = pose.rig
    (x_px, y_px), (width, height) = rig.pixel(observation), rig.size_px
    if rig.config.size_px is None and not observation.unit_image:
        raise Refusal("no_fov", f"the image's size is not known; give --config with camera.{rig.name}.size_px")
    if abs(x_px / width - 0.5) > 0.5 + _OVERHANG or abs(y_px / height - 0.5) > 0.5 + _OVERHANG:
        raise Refusal("bad_pixel", f"pixel ({x_px:g}, {y_px:g}) is outside the {width} × {height} image")
    lens, axes = rig.lens(pose.zoom, observation.image_aspect), pose.camera_from_ecef
    if box := observation.box_px:
        across, down = rig.size_px if observation.unit_image else (1, 1)
        sigma_px = math.hypot(
            sigma_px, _BOX_SHARE * math.sqrt(abs((box[2] - box[0]) * across * (box[3] - box[1]) * down))
        )
    try:
        ray, right, lower = (
            lens.ray(math, x_px, y_px),
            lens.ray(math, x_px + sigma_px, y_px),
            lens.ray(math, x_px, y_px + sigma_px),
        )
    except (ValueError, ArithmeticError) as error:
        raise Refusal("bad_pixel", str(error)) from None
    if pose.focal_scale != 1.0 or pose.aspect_scale != 1.0:
        ray, right, lower = (unit((x * pose.focal_scale, y, z / pose.aspect_scale)) for x, y, z in (ray, right, lower))
    return Ray(
        pose, apply_inverse(axes, ray), (apply_inverse(axes, sub(right, ray)), apply_inverse(axes, sub(lower, ray)))
    )


@dataclass(slots=True)
class Point:
    """A point on a ray, placed by a measured range or by meeting the ground.

    On the ground, `ground_gradient` is the surface's normal divided by its product with the direction: an error
    e then moves the point by e - direction · (ground_gradient · e), which is what grows at grazing angles.
    `ground_error` is the displacement by a one-sigma error of the ground's height.
    """

    ray: Ray
    range_m: float
    range_sigma_m: float
    ground_gradient: Vec | None = None
    ground_error: Vec = ZERO
    ranged: bool = False
    """The range was measured, so an error of the rangefinder's scale moves it."""
    assumed: bool = False
    """On level ground that is reckoned from the lens, and so shifts with it."""
    ecef: Vec = field(init=False)
    # The locator, the tracker and the finds each ask for these, so they are worked out once.
    _covariances: tuple[Mat, Mat] | None = field(init=False, default=None, compare=False)
    _jacobian: list[Vec] | None = field(init=False, default=None, compare=False)

    def __post_init__(self) -> None:
        self.ecef = along(self.ray.pose.lens, self.ray.direction, self.range_m)

    def covariances(self) -> tuple[Mat, Mat]:
        """Of the errors that do not persist; and of those, the drifts and the ground. The residual is in neither."""
        if self._covariances is None:
            fleeting = self._along_ground(self._fleeting_errors())
            white = covariance_of([*fleeting, scale(self.ray.direction, self.range_sigma_m)])
            lasting = self.renewed_errors()
            if self.ground_error is not ZERO:
                lasting.append(self.ground_error)
            self._covariances = white, covariance_of(lasting, white)
        return self._covariances

    def sensitivity(self) -> Array:
        """The displacement by one unit of each of the estimate's columns, for a pose that has a residual."""
        assert self.ray.pose.residual
        sensitivity: Array = np.array(self.jacobian()).T.dot(self.ray.pose.residual.design)
        return sensitivity

    def residual_covariance(self) -> Array:
        """Of what the adjustment has left, for a pose that has a residual."""
        assert self.ray.pose.residual
        jacobian: Array = np.array(self.jacobian())
        covariance: Array = jacobian.T.dot(self.ray.pose.residual.covariance).dot(jacobian)
        return covariance

    def residual_errors(self) -> list[Vec]:
        """The same as independent one-sigma displacements, which serves a point of arrays too."""
        assert self.ray.pose.residual
        variances, axes = np.linalg.eigh(self.ray.pose.residual.covariance)
        jacobian, errors = self.jacobian(), []
        for moves in (axes * np.sqrt(variances.clip(0))).T.tolist():
            x, y, z = (sum(move * column[k] for move, column in zip(moves, jacobian, strict=True)) for k in range(3))
            errors.append((x, y, z))
        return errors

    def drift_errors(self) -> list[Vec]:
        """The displacements by one sigma of position north, east, down and of attitude about the same."""
        return self._drift_errors(1.0, 1.0, 1.0, 1.0)

    def renewed_errors(self) -> list[Vec]:
        """As `drift_errors`, of what is neither averaged out by interpolation nor known to the adjustment."""
        pose = self.ray.pose
        horizontal, vertical, tilt, yaw = pose.residual.renewed if pose.residual else (1.0, 1.0, 1.0, 1.0)
        position, tilted, turned = pose.factors
        return self._drift_errors(position * horizontal, position * vertical, tilted * tilt, turned * yaw)

    def pose_jacobian(self) -> list[Vec]:
        """The displacements by a metre of shift along x, y and z, and by a radian about them."""
        if self._jacobian:
            return self._jacobian[:6]
        x, y, z = sub(self.ecef, self.ray.pose.antenna)
        return self._of_pose(
            [(1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0), (0.0, -z, y), (z, 0.0, -x), (-y, x, 0.0)]
        )

    def scale_jacobian(self) -> list[Vec]:
        """The displacements by a relative change of the focal length, of the aspect, and of the range."""
        if self._jacobian:
            return self._jacobian[6:]
        direction, range_m, (forward, _, below) = self.ray.direction, self.range_m, self.ray.pose.camera_from_ecef
        depth, drop = dot(forward, direction), dot(below, direction)
        inwards, upwards = (
            scale(along(forward, direction, -depth), depth * range_m),
            scale(along(below, direction, -drop), -drop * range_m),
        )
        return [*self._along_ground([inwards, upwards]), scale(direction, range_m) if self.ranged else ZERO]

    def jacobian(self) -> list[Vec]:
        """Transposed: the displacement by each of the camera's moves; see `corrections.MOVES`."""
        if self._jacobian is None:
            self._jacobian = self.pose_jacobian() + self.scale_jacobian()
        return self._jacobian

    def _fleeting_errors(self) -> list[Vec]:
        """Before they are slid along the ground."""
        pose, range_m = self.ray.pose, self.range_m
        x, y, z = sight = scale(self.ray.direction, range_m)
        errors = [(b * z - c * y, c * x - a * z, a * y - b * x) for a, b, c in pose.angle_errors]
        for a, b, c in self.ray.pixel_errors:
            errors.append((a * range_m, b * range_m, c * range_m))
        errors += pose.position_errors
        if pose.jitter_s:  # as one error: where the gimbal follows the object, travel and turn cancel
            errors.append(scale(add(pose.rates.velocity, cross(pose.rates.turn, sight)), pose.jitter_s))
        return errors

    def _drift_errors(self, horizontal: float, vertical: float, tilt: float, yaw: float) -> list[Vec]:
        """For these shares of the variances."""
        pose = self.ray.pose
        (north, east, down), shared, reach = pose.ned_from_ecef, pose.shared, sub(self.ecef, pose.antenna)
        horizontal_m = math.sqrt(horizontal) * shared.horizontal_m
        tilted = scale(reach, math.sqrt(tilt) * shared.tilt_rad)
        errors = [
            scale(north, horizontal_m),
            scale(east, horizontal_m),
            scale(down, math.sqrt(vertical) * shared.vertical_m),
            cross(north, tilted),
            cross(east, tilted),
            cross(down, scale(reach, math.sqrt(yaw) * shared.yaw_rad)),
        ]
        return self._of_pose(errors)

    def _of_pose(self, errors: list[Vec]) -> list[Vec]:
        """Three shifts, then three turns."""
        return errors[:3] + self._along_ground(errors[3:]) if self.assumed else self._along_ground(errors)

    def _along_ground(self, errors: list[Vec]) -> list[Vec]:
        if self.ground_gradient is None:
            return errors
        (a, b, c), (u, v, w), slid = self.ground_gradient, self.ray.direction, []
        for x, y, z in errors:
            depth = a * x + b * y + c * z
            slid.append((x - depth * u, y - depth * v, z - depth * w))
        return slid
