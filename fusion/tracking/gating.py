"""Which pairs of a track and a detection are worth a full comparison."""

import math
from collections.abc import Sequence

import numpy as np

from fusion.geodesy.evaluate import Array
from fusion.geolocation.locator import Detection
from fusion.geolocation.pose import Pose
from fusion.tracking import parameters as p
from fusion.tracking.filters import Filters
from fusion.tracking.motion import MANOEUVRING, POSITION, SHIFT, SIZE, TURN, VELOCITY
from fusion.tracking.state import TrackState

MAX_CANDIDATES = 24  # for one track; it bounds the work in a dense crowd
FEW_PAIRS = 4  # comparing so few costs less than sifting them
_LATE_M2_S2 = 40.0  # the variance of a velocity that the filter has not caught up with

_DIRECT = np.zeros((3, SIZE))
_DIRECT[:, POSITION] = _DIRECT[:, SHIFT] = np.eye(3)
_BY_REACH = (np.cross(np.eye(3), np.eye(3)[:, None]).mT @ np.eye(SIZE)[TURN]).reshape(3, -1)


def apparent_positions(filters: Filters, pose: Pose, lag_s: float = 0.0) -> tuple[Array, Array]:
    """Where the tracks would be measured, navigation errors included; and the design matrices that give that."""
    means = filters.means()
    if lag_s:
        means[:, POSITION] -= lag_s * means[:, VELOCITY]
    design = (means[:, POSITION] - pose.antenna).dot(_BY_REACH).reshape(-1, 3, SIZE) + _DIRECT
    return np.matvec(design, means), design


def near(
    filters: Filters,
    tracks: Sequence[TrackState],
    pose: Pose,
    detections: Sequence[Detection],
    apparent: tuple[Array, Array],
    lag_s: float,
    apart_m2: float,
) -> tuple[list[int], list[int]]:
    """Rows and columns within a cheap bound on the gate: a sphere round each track, or a cone for a bearing."""
    (places, design), count = apparent, len(tracks)
    offsets = places - pose.lens
    ranges2 = np.vecdot(offsets, offsets)
    widest = (design @ filters.joint[:, MANOEUVRING, :, :SIZE]).reshape(count, -1)
    models = filters.joint[:, :, POSITION, SIZE]
    disagreement = (models[:, :MANOEUVRING] - models[:, MANOEUVRING:]).reshape(count, -1)
    variances = np.vecdot(widest, design.reshape(count, -1))
    if pose.residual:  # another camera, or the same from elsewhere, errs otherwise than the track's own sightings did
        own, rig, time = pose.residual.covariance.diagonal().tolist(), pose.rig, pose.time
        unlike = [min(abs(time - track.pose.time), 1.0) if track.pose.rig is rig else 1.0 for track in tracks]
        variances += (sum(own[:3]) + sum(own[3:]) * ranges2) * unlike
    # Each pair's squared distance less its bound is one product of a track's five numbers and a detection's.
    by_track = np.ones((count, 5))
    by_track[:, :3] = offsets
    by_track[:, 3] = ranges2 - p.GATE * variances - np.vecdot(disagreement, disagreement)
    numbers: list[float] = []
    bearings, slack_m2 = [], 0.01 + 3 * apart_m2 + _LATE_M2_S2 * lag_s * lag_s
    for column, detection in enumerate(detections):
        if (point := detection.point) and detection.white and detection.own:
            # On the ground, the navigation errors move a point more than the sphere allows for.
            (xx, _, _), (_, yy, _), (_, _, zz) = detection.own if point.ground_gradient else detection.white
            (x, y, z), k = point.ray.direction, -2 * point.range_m
            numbers += k * x, k * y, k * z, 1.0, k * k / 4 - p.GATE * (xx + yy + zz + slack_m2)
        else:
            numbers += 0.0, 0.0, 0.0, 1.0, -p.GATE * slack_m2
            bearings.append(column)
    excess = by_track.dot(np.array(numbers).reshape(-1, 5).T)
    if bearings:
        depths = offsets.dot(np.array([detections[column].ray.direction for column in bearings]).T)
        errors = *detections[bearings[0]].ray.pixel_errors, *pose.angle_errors
        cones = p.GATE * sum(math.hypot(*error) ** 2 for error in errors) * ranges2
        excess[:, bearings] -= np.where(depths > 0, depths * depths + cones[:, None], -math.inf)
    inside = excess < 0
    if len(detections) > MAX_CANDIDATES and np.count_nonzero(inside) > MAX_CANDIDATES * math.sqrt(count):
        inside &= excess < np.partition(excess, MAX_CANDIDATES, axis=1)[:, MAX_CANDIDATES, None]
    if by_id := {name: k for k, each in enumerate(detections) if (name := each.observation.id) is not None}:
        for row, track in enumerate(tracks):
            if (view := track.views.get(pose.rig.name)) and view.id in by_id:
                inside[row, by_id[view.id]] = True
    rows, columns = np.divmod(np.flatnonzero(inside), len(detections))
    return rows.tolist(), columns.tolist()
