"""A camera as it is built: where its lens is and looks for given angles, and what it cannot see."""

import copy
import dataclasses
import math
from collections.abc import Mapping

from drivers.decoders.cross_checks import UNKNOWN_FOV
from drivers.messages import Gimbal, Observation, Range
from fusion.config.schema import GIMBAL_JOINTS, Camera, Sector
from fusion.geodesy.algebra import IDENTITY, ZERO, Quat, Vec, add, compose, quaternion_of, rotate
from fusion.geodesy.chain import Link, Mount
from fusion.geodesy.evaluate import Real
from fusion.geodesy.lens import Lens
from fusion.results import Refusal

NOMINAL_SIZE_PX = (1920, 1080)
"""Stands in for an unknown image size where sightings come as fractions of the image."""

_AXES = {"x": (1.0, 0.0, 0.0), "y": (0.0, 1.0, 0.0), "z": (0.0, 0.0, 1.0)}


class Rig:
    def __init__(self, name: str, config: Camera) -> None:
        self.name, self.config = name, config
        self.size_px = config.size_px or NOMINAL_SIZE_PX
        self.body_from_mount = quaternion_of(math, *config.mount_ypr_deg)
        self._gimbal_from_camera = quaternion_of(math, *config.boresight_ypr_deg)
        self.chain: Mount | None = None
        self._found: Lens | None = None
        self._up_to_joints: list[tuple[str, Vec, Mount]] = []
        if config.chain:
            links = (link.link() for link in config.chain)
            base, tip = Link(config.mount_m, config.mount_ypr_deg), Link(config.offset_m, config.boresight_ypr_deg)
            self.chain = Mount((base, *links, tip))
            self._up_to_joints = [
                (link.joint, _AXES[link.axis[-1]], Mount(self.chain.links[:count]))
                for count, link in enumerate(self.chain.links, 1)
                if link.joint and link.axis
            ]
        self.extra_joints = [joint for joint in self.chain.joints if joint not in GIMBAL_JOINTS] if self.chain else []
        self._lenses = {name: Lens.from_fov(self.size_px, *fov) for name, fov in config.fov_deg.items()}
        self.widest = min(self._lenses.values(), key=lambda lens: lens.focal_px, default=None)
        if config.focal_px:
            centre_px = config.centre_px or ((self.size_px[0] - 1) / 2, (self.size_px[1] - 1) / 2)
            self.widest = Lens(config.focal_px, centre_px, config.distortion)

    def bent(self, report: Gimbal | None, k1: float) -> "Rig":
        """For one photo, whose lens has been found to have this radial distortion."""
        rig = copy.copy(self)
        rig._found = dataclasses.replace(self.lens(report), distortion=(k1, 0.0, 0.0, 0.0))
        return rig

    def lens(self, report: Gimbal | None, image_aspect: float | None = None) -> Lens:
        """For the last report of the field of view, if any. Raises Refusal."""
        if self._found:
            return self._found
        if report and report.why_no_fov:  # no lens of the config stands in for a zoom that is said to be unknown
            raise Refusal("no_fov", report.why_no_fov)
        if self.config.focal_px and self.widest and not (report and report.zoom_ratio):
            # A calibration is finer than a reported angle, but holds only at the zoom that it was made at.
            reported = (
                Lens.from_fov(self.size_px, report.hfov_deg, report.vfov_deg)
                if report and report.hfov_deg
                else self.widest
            )
            leeway = 0.35 if self.widest.distortion else 0.12
            return reported if abs(math.log(reported.focal_px[0] / self.widest.focal_px[0])) > leeway else self.widest
        if report is None or (report.fov == UNKNOWN_FOV and report.fov not in self._lenses and not report.hfov_deg):
            if len(self._lenses) == 1 and self.widest:
                return self.widest
            mend = "only one entry in fov_deg" if self._lenses else "size_px and fov_deg = { wide = [ACROSS, DOWN] }"
            raise Refusal(
                "no_fov",
                f"camera {self.name} has not reported its field of view, so its lens is not known; "
                f"give [camera.{self.name}] {mend}",
            )
        if report.fov in self._lenses:
            return self._lenses[report.fov]
        if report.hfov_deg:
            vfov_deg = report.vfov_deg
            if image_aspect and not (vfov_deg or self.config.size_px):
                vfov_deg = 2 * math.degrees(math.atan(math.tan(math.radians(report.hfov_deg / 2)) / image_aspect))
            return Lens.from_fov(self.size_px, report.hfov_deg, vfov_deg)
        if report.zoom_ratio and self.widest:
            fx, fy = self.widest.focal_px
            distortion = self.widest.distortion if report.zoom_ratio == 1 else None
            return Lens((fx * report.zoom_ratio, fy * report.zoom_ratio), self.widest.centre_px, distortion)
        if report.fixed_fov:
            raise Refusal("no_fov", "the camera is zoomed, and the autopilot reports only its widest field of view")
        raise Refusal("no_fov", f"camera.{self.name}.fov_deg has no entry {report.fov or 'to zoom from'!r}")

    def has_range(self, sighting: Observation | Range) -> bool:
        """No return comes as 0, or as the largest number that the device can send."""
        return sighting.range_m is not None and 0 < sighting.range_m < self.config.max_range_m

    def pixel(self, observation: Observation) -> tuple[float, float]:
        if observation.unit_image:
            return observation.x_px * self.size_px[0] - 0.5, observation.y_px * self.size_px[1] - 0.5
        return observation.x_px, observation.y_px

    def shares(self, pixel: tuple[float, float]) -> tuple[float, float]:
        """Of the image's width and height."""
        return round((pixel[0] + 0.5) / self.size_px[0], 6), round((pixel[1] + 0.5) / self.size_px[1], 6)

    def in_image(self, x_px: Real, y_px: Real) -> Real:
        """For floats or arrays."""
        return (x_px >= -0.5) & (x_px <= self.size_px[0] - 0.5) & (y_px >= -0.5) & (y_px <= self.size_px[1] - 0.5)

    def aim(self, ned_from_body: Quat, ned_from_base: Quat, base_from_gimbal: Quat) -> tuple[Vec, Quat]:
        """For a plain gimbal: the lens from the body's origin in NED, and ned_from_camera."""
        ned_from_gimbal = compose(ned_from_base, base_from_gimbal)
        place = add(_rotated(ned_from_body, self.config.mount_m), _rotated(ned_from_gimbal, self.config.offset_m))
        return place, _composed(ned_from_gimbal, self._gimbal_from_camera)

    def aim_chain(self, ned_from_body: Quat, joints_deg: Mapping[str, float]) -> tuple[Vec, Quat, dict[str, Vec]]:
        """As `aim`, and each joint's axis in NED."""
        assert self.chain
        axes = {
            joint: rotate(compose(ned_from_body, part.walk(math, joints_deg)[1]), axis)
            for joint, axis, part in self._up_to_joints
            if joint in joints_deg
        }
        place, turn = self.chain.walk(math, joints_deg)
        return rotate(ned_from_body, place), compose(ned_from_body, turn), axes

    def base(self, kind: str, ned_from_body: Quat, ned_from_level: Quat) -> Quat:
        """The frame that the gimbal's angles start from. For an `earth` gimbal, the level frame has its own north."""
        return ned_from_level if kind in ("level", "earth") else _composed(ned_from_body, self.body_from_mount)

    def needs_body(self, kind: str, antenna_m: Vec) -> bool:
        """Whether a sighting depends on the whole attitude."""
        return kind in ("body", "none") or self.config.mount_m != ZERO or antenna_m != ZERO or bool(self.config.masked)


def _rotated(rotation: Quat, offset_m: Vec) -> Vec:
    """Most rigs leave some of their offsets and angles at 0."""
    return ZERO if offset_m == ZERO else rotate(rotation, offset_m)


def _composed(rotation: Quat, fixed: Quat) -> Quat:
    return rotation if fixed == IDENTITY else compose(rotation, fixed)


def in_sector(sector: Sector, az_deg: Real, el_deg: Real) -> Real:
    """For floats or arrays."""
    (start, end), (low, high) = sector.az_deg, sector.el_deg
    width = 360.0 if abs(end - start) >= 360 else (end - start) % 360
    return ((az_deg - start) % 360 <= width) & (low <= el_deg) & (el_deg <= high)
