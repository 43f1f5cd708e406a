"""From tie points in a picture to a keyframe's corners. What a detector has boxed is no ground."""

import math
from collections import defaultdict, deque
from collections.abc import Sequence

import numpy as np

from drivers.messages import Observation, Ties
from fusion.adjustment.bundle import Corners
from fusion.geodesy.ellipsoid import to_geodetic
from fusion.geodesy.evaluate import Array
from fusion.geolocation.corrections import Indices
from fusion.geolocation.pose import Pose
from fusion.results import Refusal
from fusion.terrain.ground import Ground

_USUAL_HEIGHT_M, _LEAST_HEIGHT_M, _LEAST_STEEPNESS = 100.0, 10.0, 0.1  # only a first guess at a depth rests on these
_SIGMA_PX = 0.5  # assumed, for a corner that slips as it is followed; their scatter counts where it is larger
_MOST_CORNERS, _LEAST_CORNERS = 60, 10  # with twice as many, tracks are no closer
_BOX_AGE_S, _MARGIN = 0.6, 0.025  # a detector may be a few frames behind; half a tracking window, of the width
_FRAMES_KEPT, _MOST_BOXED = 128, 5000


def clearance_m(pose: Pose, ground: Ground | None) -> float:
    """A guess at the lens's height above the ground."""
    lat_deg, lon_deg, hae_m = to_geodetic(math, *pose.lens)
    above_m = hae_m - float(ground.heights(np.array([lat_deg]), np.array([lon_deg]))[0]) if ground else math.nan
    return max(above_m if above_m > 0 else pose.above_takeoff_m or _USUAL_HEIGHT_M, _LEAST_HEIGHT_M)


def _in_camera(pose: Pose, places: Array) -> Array:
    """Directions, from shares of the image. Where a lens's model folds back before the corners, they are NaN."""
    lens, (x_px, y_px) = pose.rig.lens(pose.zoom), (places.astype(float) * pose.rig.size_px - 0.5).T
    try:
        rays = np.column_stack(lens.ray(np, x_px, y_px))
    except ValueError:
        half = len(places) // 2
        parts = (_in_camera(pose, part) for part in (places[:half], places[half:]))
        return np.concatenate(list(parts)) if half else np.full((1, 3), np.nan)
    scaled: Array = rays * (pose.focal_scale, 1.0, 1 / pose.aspect_scale)
    return scaled


def rays_at(pose: Pose, places: Array) -> Array:
    """In ECEF, and of about unit length."""
    rays: Array = _in_camera(pose, places) @ np.array(pose.camera_from_ecef)
    return rays


def corners_at(pose: Pose, ids: Indices, places: Array, sigma: float, height_m: float) -> Corners:
    """`places` are shares of the image, and `sigma` is of a tangent. Raises Refusal if the lens is not known."""
    rays, values = _in_camera(pose, places), np.tile([0.0, 0.0, np.nan, sigma, sigma, 1.0], (len(ids), 1))
    values[:, :2] = rays[:, 1:] / rays[:, :1]
    steepness = rays @ np.dot(pose.camera_from_ecef, pose.ned_from_ecef[2])
    return Corners(ids, values, height_m / steepness.clip(_LEAST_STEEPNESS)).only(np.isfinite(steepness))


class CornerSelector:
    """For video. A tie that has once been in a box is not used again."""

    def __init__(self, ground: Ground | None) -> None:
        self._ground = ground
        self._frames = defaultdict[str, deque[tuple[float, Sequence[object]]]](lambda: deque(maxlen=_FRAMES_KEPT))
        self._boxed: dict[int, None] = {}

    def see(self, pose: Pose, sightings: Sequence[object]) -> None:
        self._frames[pose.rig.name].append((pose.time, sightings))

    def choose(self, pose: Pose, ties: Ties, camera: int) -> Corners | None:
        """The oldest, as they tie the most keyframes together. `camera` keeps its ties apart from the others'."""
        if len(ties.points) < _LEAST_CORNERS:
            return None
        ids = np.array([point[0] for point in ties.points]) << 8 | camera
        places = (np.array([point[1:] for point in ties.points]) + 0.5) / ties.size_px
        boxes = self._boxes(pose) + np.array([-1, -1, 1, 1]) * np.tile(
            _MARGIN * ties.size_px[0] / np.array(ties.size_px), 2
        )
        inside = ((places[:, None] >= boxes[:, :2]) & (places[:, None] <= boxes[:, 2:])).all(axis=2).any(axis=1)
        self._boxed |= dict.fromkeys(ids[inside].tolist())
        for old in list(self._boxed)[: max(len(self._boxed) - _MOST_BOXED, 0)]:
            del self._boxed[old]
        free = np.array([place for place in np.argsort(ids) if ids[place] not in self._boxed][:_MOST_CORNERS], np.intp)
        try:
            sigma = _SIGMA_PX * pose.rig.size_px[0] / ties.size_px[0] / pose.rig.lens(pose.zoom).focal_px[0]
            corners = corners_at(pose, ids[free], places[free], sigma, clearance_m(pose, self._ground))
        except Refusal:
            return None
        return corners if len(corners.ids) >= _LEAST_CORNERS else None

    def _boxes(self, pose: Pose) -> Array:
        """In shares of the image, from the frames nearest in time. A sighting with no box is a point."""
        frames, boxes = self._frames[pose.rig.name], []
        nearest_s = min((abs(time - pose.time) for time, _ in frames), default=math.inf)
        for time, sightings in frames if nearest_s < _BOX_AGE_S else ():
            for seen in sightings if abs(time - pose.time) <= nearest_s + 0.05 else ():
                if isinstance(seen, Observation):
                    box = np.array(seen.box_px or (seen.x_px, seen.y_px) * 2)
                    boxes.append(box if seen.unit_image else (box + 0.5) / (pose.rig.size_px * 2))
        return np.reshape(boxes, (-1, 4))
