"""What an adjusted block gives each of its photos: a pose, a lens, and the ground that it shows, with their errors.

Also the ground that a video's window shows.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from fusion.adjustment.bundle import OF_KEYFRAME, Bundle, Cameras
from fusion.adjustment.equations import Equations
from fusion.adjustment.hypotheses import Mask
from fusion.adjustment.keyframes import Keyframe
from fusion.geodesy.algebra import Vec, add, sub
from fusion.geodesy.evaluate import DEG, Array
from fusion.geolocation.budget import Unstated
from fusion.geolocation.level import TiedGround
from fusion.geolocation.pose import AT_REST, Pose, Shared
from fusion.geolocation.relief import Relief
from fusion.terrain.ground import Ground

GROSS_YAW_DEG = 10.0
"""Three sigmas of a gimbal's north. A yaw that is further off is repaired before the adjustment, and named."""
_LASTING_SHARE = 0.6  # of the position's sigma: the receiver's mean error over a flight, which no picture shows
_TILT_RAD = 0.01  # what a straight pass leaves of the camera's tilt, and so of the ground's
_NINE_IN_TEN = 1.645  # sigmas
_LASTING_S = 86_400.0
_AROUND, _STRAY_SIGMAS = 8, 4.0  # a false match along its epipolar line shows only by standing out from its neighbours
_BEYOND = 1.5  # ties are kept up to so many half widths from a photo's middle
_LEAST_POINTS, _MOST_POINTS = 12, 1500
_PLAIN_SLOPES = 0.15, 0.06  # what a fix from the tags alone is off by, over its distance out: with no terrain, and with


class TiedPhoto(NamedTuple):
    """`sigmas` are the first four of `Shared`. `points` are those of a `Relief`, and `yaw_deg` was added to the tag."""

    lens: Array
    camera_from_ecef: Array
    focal: Array
    bend: float
    sigmas: Array
    yaw_deg: float
    points: Array

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any], name: str) -> "TiedPhoto | None":
        return cls(*(arrays[f"{name} {field}"][()] for field in cls._fields)) if f"{name} lens" in arrays else None

    def arrays(self, name: str) -> dict[str, Any]:
        return {f"{name} {field}": value for field, value in self._asdict().items()}

    def pose(self, raw: Pose, ground: Ground | None) -> Pose:
        lens: Vec = tuple(self.lens.tolist())
        forward, right, below = map(tuple, self.camera_from_ecef.tolist())
        words = f"its photo was tied to its neighbours, and moved by {self.moved_m(raw):.1f} m"
        words += f"; its yaw was {abs(self.yaw_deg):.0f}° off" * bool(abs(self.yaw_deg) > GROSS_YAW_DEG)
        return dataclasses.replace(
            raw,
            rig=raw.rig.bent(raw.zoom, float(self.bend)) if self.bend else raw.rig,
            lens=lens,
            antenna=add(raw.antenna, sub(lens, raw.lens)),
            camera_from_ecef=(forward, right, below),
            shared=Shared._make([*self.sigmas.tolist(), _LASTING_S, _LASTING_S]),
            factors=(1.0, 1.0, 1.0),
            angle_errors=[],
            position_errors=[],
            unstated=Unstated(),
            focal_scale=raw.focal_scale * float(self.focal[0]),
            aspect_scale=raw.aspect_scale * float(self.focal[1] / self.focal[0]),
            rates=AT_REST,
            jitter_s=0.0,
            above_takeoff_m=float(np.median(self.points[:, 2])),
            in_doubt=False,
            relief=Relief(lens, raw.ned_from_ecef, self.points, ground, words),
        )

    def moved_m(self, raw: Pose) -> float:
        """On the level."""
        return math.hypot(*np.dot(raw.ned_from_ecef[:2], self.lens - raw.lens))


def tied_photos(
    poses: Mapping[int, Pose],
    doubt_m2: float,
    cameras: Cameras,
    bundle: Bundle,
    covariance: Array,
    bend: float,
    ground: Ground | None,
) -> dict[int, TiedPhoto]:
    """`poses` are raw, by their keyframes. `covariance` is of the bundle's unknowns, and `doubt_m2` is added."""
    if not poses or (placed := bundle.placed()).sum() < _LEAST_POINTS:
        return {}
    shared, own = bundle.covariances(covariance)
    axes: Array = np.array(next(iter(poses.values())).ned_from_ecef)
    tied = {}
    own_m = np.sqrt(own @ axes[2] @ axes[2])
    placed[placed] = ~_are_strays((bundle.points[placed] - cameras.lenses[0]) @ axes.T, own_m[placed])
    level_m2, upright_m2 = _level_m2(axes @ shared @ axes.T), shared @ axes[2] @ axes[2]
    for number, pose in poses.items():
        offsets, lasting_m2 = bundle.points - cameras.lenses[number], (_LASTING_SHARE * pose.shared.horizontal_m) ** 2
        seen = bundle.ties[(bundle.frames == number) & bundle.fitting]
        if len(seen := seen[placed[seen]]) < _LEAST_POINTS:
            continue
        ned, sigmas_m = offsets @ np.transpose(pose.ned_from_ecef), np.sqrt(level_m2 + lasting_m2)
        turn = Rotation.from_matrix(cameras.axes[number].T @ np.array(pose.camera_from_ecef)).as_quat()
        yaw_deg = math.remainder(2 * math.atan2(turn[:3] @ pose.ned_from_ecef[2], turn[3]) * DEG, 360)
        plain_m = np.hypot(pose.shared.horizontal_m, _PLAIN_SLOPES[bool(ground)] * np.hypot(*ned[seen, :2].T))
        if np.median(sigmas_m[seen] / plain_m) > 1 and abs(yaw_deg) < GROSS_YAW_DEG:
            continue
        if len(near := np.flatnonzero(placed & _are_near(pose, offsets @ cameras.axes[number].T))) < _LEAST_POINTS:
            continue
        lasting_m2, sigmas_m = lasting_m2 + doubt_m2, np.sqrt(sigmas_m**2 + doubt_m2)
        near = near[:: len(near) // _MOST_POINTS + 1]
        points = np.column_stack([ned, own_m, sigmas_m, np.sqrt(np.abs(upright_m2))])[near].astype(np.float32)
        moves = covariance[OF_KEYFRAME * number :, OF_KEYFRAME * number :]
        shift, turns = axes @ moves[:3, :3] @ axes.T, axes @ moves[3:6, 3:6] @ axes.T
        sigmas = np.sqrt(np.abs([_level_m2(shift) + lasting_m2, shift[2, 2], _level_m2(turns), turns[2, 2]]))
        tied[number] = TiedPhoto(
            cameras.lenses[number], cameras.axes[number], cameras.focal[number], bend, sigmas, yaw_deg, points
        )
    return tied


def tied_ground(equations: Equations, keyframes: Sequence[Keyframe]) -> TiedGround | None:
    """For a video with no terrain. Its scale is as good as the GPS's error is small against the way flown."""
    bundle = equations.bundle
    assert bundle
    first, last = bundle.joined_from()[-1], keyframes[-1].pose
    placed = np.unique(bundle.ties[(bundle.frames >= first) & bundle.fitting & bundle.placed()[bundle.ties]])
    if len(placed) < _LEAST_POINTS:
        return None
    offsets, down = bundle.points[placed] - bundle.lenses[-1], np.array(last.ned_from_ecef[2])
    middle, flown_m = np.median(offsets, axis=0), float(np.ptp(bundle.lenses[first:], axis=0).max())
    low_m, depth_m, high_m = np.percentile(offsets @ down, (5, 50, 95))
    middle += (depth_m - middle @ down) * down
    share = math.hypot(2 * last.shared.horizontal_m / (flown_m + 1e-3), _TILT_RAD)
    sigma_m = math.hypot(max(high_m - depth_m, depth_m - low_m) / _NINE_IN_TEN, share * float(np.linalg.norm(middle)))
    reach_m = float(np.median(np.linalg.norm(offsets - middle, axis=1)))
    return TiedGround(last.time, add(last.lens, tuple(middle.tolist())), reach_m, sigma_m)


def _level_m2(covariances: Array) -> Array:
    """The variance of the circle that has the same CE90, within 3 %."""
    variances: Array = np.abs(np.linalg.eigvalsh(covariances[..., :2, :2]) @ (0.4, 0.6))
    return variances


def _are_near(pose: Pose, in_camera: Array) -> Mask:
    reach = _BEYOND / 2 * np.divide(pose.rig.size_px, pose.rig.lens(pose.zoom).focal_px)
    return np.asarray((np.abs(in_camera[:, 1:]) < reach * in_camera[:, :1]).all(axis=1))


def _are_strays(ned: Array, own_m: Array) -> Mask:
    apart_m, around = KDTree(ned[:, :2]).query(ned[:, :2], _AROUND + 1)
    middle = np.median(depths := ned[around[:, 1:], 2], axis=1)
    scatter_m = 1.48 * np.median(np.abs(depths - middle[:, None]), axis=1)
    strays: Mask = (
        np.abs(ned[:, 2] - middle) > _STRAY_SIGMAS * np.hypot(scatter_m, own_m) + apart_m[:, _AROUND // 2] / 2
    )
    return strays
