"""What the adjustment works on: landmarks, and the keyframes in which they were sighted."""

import dataclasses
import math
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fusion.adjustment.bundle import Corners
from fusion.config.schema import Landmark as SurveyedLandmark
from fusion.geodesy.algebra import ZERO, Vec, add, apply, cross, dot, norm, scale, sub
from fusion.geodesy.ellipsoid import ned_axes, to_ecef, to_geodetic
from fusion.geodesy.evaluate import Array
from fusion.geodesy.geoid import separation
from fusion.geolocation.corrections import GROUPS
from fusion.geolocation.locator import Detection
from fusion.geolocation.pose import Pose, Rates, design_of
from fusion.terrain.ground import Ground
from fusion.tracking.motion import is_on_foot

_SIZE_M = 0.05  # the point that is picked on an object moves as it is seen from other sides
_LENS_SHARE = 0.5  # where a focal length is in doubt so is the distortion, by about this share of it
_ESTABLISHED = 4  # sightings; with fewer, people in a crowd pass for posts
_SAME_GROUND_M = 1.0  # within this, the plane that touches the ground still stands for it


class Plane(NamedTuple):
    """The ground near a landmark. Its height above the plane is `gradient` · (place - `point`)."""

    point: Vec
    gradient: Vec
    sigma_m: float


@dataclass(slots=True, eq=False)
class Landmark:
    """An object that may stand still. It is at `ecef` at `time`; `velocity_mps` is north and east.

    `standing` is the latest verdict. `wild` counts its sightings that were thrown out, and `seen` all of them.
    `strays` counts the last ones in a row that were too far off to be taken at all. People are `on_foot`,
    and what the detector gives an id is `named`.
    """

    key: Hashable
    ecef: Array
    time: float
    velocity_mps: Array = field(default_factory=lambda: np.zeros(2))
    surveyed: tuple[Vec, float] | None = None
    plane: Plane | None = None
    standing: bool = False
    seen: int = 0
    wild: int = 0
    strays: int = 0
    on_foot: bool = False
    named: bool = False
    level: Array = field(init=False)

    def __post_init__(self) -> None:
        self.level = np.array(ned_axes(math, *to_geodetic(math, *self.ecef.tolist())[:2])[:2])

    @property
    def is_established(self) -> bool:
        return self.standing and self.seen >= _ESTABLISHED

    @classmethod
    def from_survey(cls, key: Hashable, surveyed: SurveyedLandmark, time: float) -> "Landmark":
        lat_deg, lon_deg = surveyed.lat_deg, surveyed.lon_deg
        hae_m = surveyed.hae_m if surveyed.msl_m is None else surveyed.msl_m + separation(math, lat_deg, lon_deg)
        ecef = to_ecef(math, lat_deg, lon_deg, hae_m)
        return cls(key, np.array(ecef), time, surveyed=(ecef, max(surveyed.sigma_m, 1e-3)), standing=True)


class Sighting(NamedTuple):
    """As the raw camera measured it: the tangents right and down of its axis, and a range or NaN. Then their sigmas."""

    landmark: Landmark
    values: tuple[float, ...]


@dataclass(slots=True, eq=False)
class Keyframe:
    """`pose` is raw. `numbers` holds what the equations need of it, as `equations.Poses` unpacks them.

    `error` is the shift and turn that the last step found the drifts and the fleeting errors to have made.
    It has `sightings` of landmarks, or else `corners` of tie points.
    """

    pose: Pose
    camera: int
    sightings: list[Sighting] = field(default_factory=list)
    error: Array = field(default_factory=lambda: np.zeros(6))
    corners: Corners | None = None
    numbers: Array = field(init=False)

    def set_rates(self, rates: Rates) -> None:
        pose = self.pose = dataclasses.replace(self.pose, rates=rates)
        position, tilt, yaw = pose.factors
        sigmas = np.multiply(pose.shared[:4], np.sqrt([position, position, tilt, yaw]))[GROUPS]
        arm, jitter_s = sub(pose.lens, pose.antenna), pose.jitter_s
        fleeting = [(*shift, *ZERO) for shift in pose.position_errors] + [
            (*cross(arm, turn), *turn) for turn in pose.angle_errors
        ]
        fleeting.append((*scale(add(rates.velocity, cross(arm, rates.turn)), jitter_s), *scale(rates.turn, jitter_s)))
        errors: Array = np.array(fleeting)
        self.numbers = np.concatenate(
            [
                (pose.time, *pose.lens, *arm, *pose.lags_s, *pose.shared[4:]),
                sigmas,
                np.ravel(pose.camera_from_ecef),
                (errors.T @ errors).ravel(),
                design_of(pose)[:6].ravel(),
            ]
        )

    def add(self, landmark: Landmark, detection: Detection, focal_sigma: float) -> None:
        ray, point, pose = detection.ray, detection.point, detection.ray.pose
        forward, right, down = apply(pose.camera_from_ecef, ray.direction)
        focal = pose.focal_scale / self.pose.focal_scale / forward
        down *= pose.aspect_scale / self.pose.aspect_scale
        size_rad = _SIZE_M / max(math.dist(landmark.ecef.tolist(), pose.lens), 1.0)
        bent = _LENS_SHARE * focal_sigma * math.hypot(right, down) / forward
        across, up = (math.hypot(norm(error) / forward**1.5, size_rad, bent) for error in ray.pixel_errors)
        ranged = point if point and point.ranged else None
        range_m = ranged.range_m * self.pose.range_scale / pose.range_scale if ranged else math.nan
        along_m = math.hypot(ranged.range_sigma_m if ranged else 0.0, _SIZE_M)
        self.sightings.append(Sighting(landmark, (right * focal, down * focal, range_m, across, up, along_m)))
        landmark.seen, landmark.on_foot = landmark.seen + 1, is_on_foot(detection.observation.label)
        landmark.named = detection.observation.id is not None
        if point and point.ground_gradient and not (point.assumed or landmark.plane or landmark.surveyed):
            upwards = scale(pose.ned_from_ecef[2], -1.0)
            sigma_m = abs(dot(point.ground_gradient, point.ground_error) / (dot(point.ground_gradient, upwards) or 1.0))
            landmark.plane = Plane(point.ecef, upwards, math.hypot(sigma_m, _SIZE_M))


def landmarks_of(keyframes: Sequence[Keyframe]) -> list[Landmark]:
    """In the order of their first sightings."""
    return list(dict.fromkeys(sighting.landmark for keyframe in keyframes for sighting in keyframe.sightings))


def without(
    keyframes: Sequence[Keyframe], landmarks: Collection[Landmark], sightings: Collection[int] = ()
) -> list[Keyframe]:
    """Take out every sighting of these landmarks, and these others by their place among all. Gives what is left."""
    place = 0
    for keyframe in keyframes:
        numbered, place = enumerate(keyframe.sightings, place), place + len(keyframe.sightings)
        keyframe.sightings = [s for number, s in numbered if not (s.landmark in landmarks or number in sightings)]
    return [keyframe for keyframe in keyframes if keyframe.sightings]


def rows_of(keyframes: Sequence[Keyframe]) -> int:
    """The number of measured values."""
    return sum(2 if math.isnan(sighting.values[2]) else 3 for keyframe in keyframes for sighting in keyframe.sightings)


def follow_ground(landmarks: Sequence[Landmark], ground: Ground) -> None:
    """Lay each plane on the ground under where its landmark now is, with the slope across a cell."""
    moved = [a for a in landmarks if a.plane and math.hypot(*a.level.dot(a.ecef - a.plane.point)) > _SAME_GROUND_M]
    if not moved:
        return
    levels, step_m = np.array([landmark.level for landmark in moved]), ground.cell_m / 2
    stencil = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)]) * step_m
    places = np.array([landmark.ecef for landmark in moved])[:, None] + stencil @ levels
    lat_deg, lon_deg, _ = to_geodetic(np, *places.reshape(-1, 3).T)
    heights = ground.heights(lat_deg, lon_deg).reshape(-1, len(stencil))
    for index, (landmark, (here, north, south, east, west)) in enumerate(zip(moved, heights.tolist(), strict=True)):
        if landmark.plane and math.isfinite(here + north + south + east + west):
            lat, lon = float(lat_deg[index * len(stencil)]), float(lon_deg[index * len(stencil)])
            slopes = (south - north) / (2 * step_m), (west - east) / (2 * step_m), -1.0
            gradient = tuple(np.dot(slopes, ned_axes(math, lat, lon)).tolist())
            landmark.plane = Plane(to_ecef(math, lat, lon, here), gradient, landmark.plane.sigma_m)


def set_errors(keyframes: Sequence[Keyframe], errors: Iterable[Array]) -> None:
    for keyframe, error in zip(keyframes, errors, strict=True):
        keyframe.error = error
