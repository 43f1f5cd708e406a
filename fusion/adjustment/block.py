"""A block of overlapping photos, adjusted together: a pose for each and one lens, with the tags as priors.

Each photo is a keyframe of the same least-squares problem as in flight. docs/vision.md has the method and its limits.
"""

import dataclasses
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csgraph

from fusion.adjustment.bundle import OF_KEYFRAME, OF_SCENE, Bundle, Corners, Scene
from fusion.adjustment.corners import clearance_m, corners_at, rays_at
from fusion.adjustment.equations import cameras_of
from fusion.adjustment.hypotheses import Mask
from fusion.adjustment.keyframes import Keyframe
from fusion.adjustment.model import Prior
from fusion.adjustment.priors import BLUNDERS, by_slot
from fusion.adjustment.solver import WILD_SIGMAS, Problem, Solution
from fusion.adjustment.tied import GROSS_YAW_DEG, TiedPhoto, tied_photos
from fusion.adjustment.trust import WORST_VARIANCE_FACTOR
from fusion.adjustment.yaws import Motion, motion_of, yaw_errors_rad
from fusion.geodesy.algebra import apply_inverse, from_rotation_vector, matrix_of, scale
from fusion.geodesy.evaluate import RAD, Array
from fusion.geolocation.budget import CONSTANT, RANGE_M, VERTICAL_M
from fusion.geolocation.corrections import FOCAL, SLOTS, Indices
from fusion.geolocation.pose import AT_REST, Pose
from fusion.terrain.ground import Ground

Matches: TypeAlias = NDArray[np.float32]
"""Two photos × their shared features × shares of the width and height."""

_DRIFT_SHARE, _OWN_SHARE = 0.65, 0.45
"""Of the position's sigma: what drifts, and what is one photo's own, as the tag is not of the very instant."""
_BAROMETER_M = 1.0  # within a flight, a drone's height is its barometer's. DJI's hover within half of this
_OWN_TILT_RAD, _OWN_YAW_RAD = 0.3 * RAD, 1.0 * RAD  # a gimbal has not settled after each move
_FREED_M, _FREED_RAD = 30.0, 20 * RAD  # a tag that the pictures contradict counts for this little
_BEND = 0.05  # a drone's lens that is corrected in the camera keeps a k1 of some 0.01, and others have up to 0.3
_HEIGHT_RATIO = 8.0  # a pair's motion may put the ground this many times nearer or further than it was guessed
_CELLS, _PER_PAIR = 6, 12  # the longest tie in each cell of a photo, and so many of each pair, go into the adjustment
_LEAST_TIES = 12
_LEAST_WITNESSES, _PLAINLY_WRONG_DEG = 4, 60.0  # among fewer photos, one GPS tag that is 5 m off passes for 15° of yaw
_QUARTILE_SIGMAS = 1.665  # three in four misses in two dimensions are shorter
_IN_BEAM = 0.02  # of the range: a tie this near the axis stands for the laser's spot
_MAX_STEPS, _SETTLED_SIGMAS, _ATTEMPTS = 25, 0.2, 5


class Exposure(NamedTuple):
    """A photo's raw pose, the sigma of a feature's tangent in it, and its laser's range or NaN."""

    pose: Pose
    sigma: float
    range_m: float


def adjust(
    exposures: Sequence[Exposure],
    matches: Mapping[tuple[int, int], Matches],
    wanted: Sequence[int],
    ground: Ground | None,
) -> dict[int, TiedPhoto]:
    """Those of the `wanted` photos that are the better for it. `matches` are by two numbers, the lower first."""
    poses, heights_m = [each.pose for each in exposures], [clearance_m(each.pose, ground) for each in exposures]
    motions = {
        (a, b): motion_of(poses[a], poses[b], np.stack([rays_at(poses[a], places[0]), rays_at(poses[b], places[1])]))
        for (a, b), places in matches.items()
    }
    if not (
        matches := {(a, b): m for (a, b), m in matches.items() if _is_plausible(motions[a, b], poses[a], heights_m[a])}
    ):
        return {}
    yaws_rad = yaw_errors_rad(poses, {pair: motion for pair in matches if (motion := motions[pair])})
    every, chosen = _ties(exposures, matches, heights_m)
    calibrated = bool(poses[0].rig.lens(poses[0].zoom).distortion)
    prior, best, strikes = _prior(max(pose.shared.vertical_m for pose in poses)), None, Counter[int]()
    try:
        # One wild tag can drag the lens away before it is set aside. So it is freed from the start, and then left out.
        for _ in range(_ATTEMPTS):
            kept = (number for number in every if strikes[number] < 2)
            keyframes = {n: _keyframe(poses[n], yaws_rad[n], every[n].only(chosen[every[n].ids])) for n in kept}
            for number in strikes.keys() & keyframes.keys():
                _free(keyframes[number], angles=True)
                _free(keyframes[number], angles=False)
            scene = Scene(ground, 1e-6 if calibrated else _BEND)
            solution, suspect = _solve(keyframes, scene, prior) if len(keyframes) > 1 else (None, None)
            best = (solution, keyframes, scene) if solution else best
            if suspect is None or (solution and not solution.blunders[FOCAL]):
                break
            strikes[suspect] += 1
        if not best:
            return {}
        solution, keyframes, scene = best
        cameras = cameras_of(list(keyframes.values()), solution.likeliest[:SLOTS])
        bundle = Bundle([every[number] for number in keyframes], cameras, scene)
        own = {place: poses[number] for place, number in enumerate(keyframes) if number in wanted}
        covariance = solution.covariance_of_ties() * solution.variance_factor
        doubt_m2 = _gps_doubt_m2([poses[number] for number in keyframes], cameras.lenses)
        tied = tied_photos(own, doubt_m2, cameras, bundle, covariance, 0.0 if calibrated else scene.values[0], ground)
    except np.linalg.LinAlgError:
        return {}
    witnesses = np.bincount(groups := bundle.joined_from())[groups]
    return {
        number: tied[place]
        for place, number in enumerate(keyframes)
        if place in tied
        and (witnesses[place] >= _LEAST_WITNESSES or not GROSS_YAW_DEG < abs(tied[place].yaw_deg) < _PLAINLY_WRONG_DEG)
    }


def _gps_doubt_m2(poses: Sequence[Pose], lenses: Array) -> float:
    """Where a quarter of the tags lie far from their photos, the GPS has stepped, and either side may be right."""
    moved_m = [math.hypot(*np.dot(p.ned_from_ecef[:2], at - p.lens)) for p, at in zip(poses, lenses, strict=True)]
    usual_m = float(np.median([pose.shared.horizontal_m for pose in poses]))
    return max((float(np.percentile(moved_m, 75)) / _QUARTILE_SIGMAS) ** 2 - usual_m**2, 0.0)


def _is_plausible(motion: Motion | None, pose: Pose, height_m: float) -> bool:
    """Not so where the picture stood still while the GPS went on, as a watermark does, or the other way round."""
    if motion is None:
        return True
    slack_m, base_m, shift_m = (
        3 * pose.shared.horizontal_m + 0.02 * height_m,
        abs(motion.base),
        abs(motion.shift) * height_m,
    )
    return base_m < _HEIGHT_RATIO * shift_m + slack_m and shift_m < _HEIGHT_RATIO * (base_m + slack_m)


def _ties(
    exposures: Sequence[Exposure], matches: Mapping[tuple[int, int], Matches], heights_m: Sequence[float]
) -> tuple[dict[int, Corners], Mask]:
    """Matches that share a feature are one tie. Gives each photo's, and which ties are enough to adjust by."""
    rows = [
        np.column_stack([np.full(places.shape[1], pair[side]), places[side]])
        for side in (0, 1)
        for pair, places in matches.items()
    ]
    features, ends = np.unique(np.concatenate(rows), axis=0, return_inverse=True)
    photos, places, ends = features[:, 0].astype(np.intp), features[:, 1:], ends.reshape(2, -1)
    links = coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(features),) * 2)
    ids: Indices = csgraph.connected_components(links, directed=False)[1].astype(np.intp)
    keys, counts = np.unique(ids * len(exposures) + photos, return_counts=True)
    sound = ~np.isin(ids, keys[counts > 1] // len(exposures))  # a tie that is twice in one photo joins two things
    lengths, chosen = np.bincount(ids)[ids] * sound, np.zeros(ids.max() + 1, bool)
    order = np.argsort(-lengths, kind="stable")
    cells = photos * (_CELLS + 1) ** 2 + (places * _CELLS).astype(int) @ (1, _CELLS + 1)
    chosen[ids[order[np.unique(cells[order], return_index=True)[1]]]] = True
    for own in np.split(ids[ends[0]], np.cumsum([each.shape[1] for each in matches.values()])[:-1]):
        chosen[own[:: max(len(own) // _PER_PAIR, 1)]] |= chosen[own].sum() < _PER_PAIR
    every = {}
    for number in np.unique(photos[sound]).tolist():
        (pose, sigma, range_m), inside = exposures[number], sound & (photos == number)
        corners = every[number] = corners_at(pose, ids[inside], places[inside], sigma, heights_m[number])
        off_axis = np.hypot(*corners.values[:, :2].T)
        if range_m > 0 and off_axis[spot := off_axis.argmin()] < _IN_BEAM:
            corners.values[spot, [2, 5]] = range_m * pose.range_scale, math.hypot(RANGE_M, off_axis[spot] * range_m)
            chosen[corners.ids[spot]] = True
    return every, chosen


def _keyframe(pose: Pose, yaw_rad: float, corners: Corners) -> Keyframe:
    """The tags' errors are shared out among what drifts and what is each photo's own; `_prior` has the constants."""
    (north, east, down), shared, gross = pose.ned_from_ecef, pose.shared, abs(yaw_rad) > GROSS_YAW_DEG * RAD
    vertical_m = min(shared.vertical_m, VERTICAL_M if pose.above_takeoff_m is None else _BAROMETER_M)
    turn = matrix_of(from_rotation_vector(scale(down, -yaw_rad * gross)))
    forward, right, below = (apply_inverse(turn, axis) for axis in pose.camera_from_ecef)
    own_m = _OWN_SHARE * shared.horizontal_m, _OWN_SHARE * vertical_m
    keyframe = Keyframe(
        dataclasses.replace(
            pose,
            camera_from_ecef=(forward, right, below),
            shared=shared._replace(
                horizontal_m=_DRIFT_SHARE * shared.horizontal_m, vertical_m=_DRIFT_SHARE * vertical_m
            ),
            position_errors=[scale(north, own_m[0]), scale(east, own_m[0]), scale(down, own_m[1])],
            angle_errors=[
                scale(north, _OWN_TILT_RAD),
                scale(east, _OWN_TILT_RAD),
                scale(down, _FREED_RAD if gross else _OWN_YAW_RAD),
            ],
        ),
        0,
        corners=corners,
    )
    keyframe.set_rates(AT_REST)
    return keyframe


def _prior(vertical_m: float) -> Prior:
    sigmas = by_slot(CONSTANT.heading_deg, vertical_m, CONSTANT.boresight_deg, 0.0, 0.0, CONSTANT.focal_pct, 0.0)
    return Prior(sigmas, BLUNDERS, np.zeros((SLOTS, SLOTS)), np.zeros(SLOTS))


def _solve(keyframes: dict[int, Keyframe], scene: Scene, prior: Prior) -> tuple[Solution | None, int | None]:
    """Step until it settles. Photos that do not fit are taken out of `keyframes`, and tags that do not are freed.

    Also gives the first photo whose tags seemed wild.
    """
    corrections: Array = np.zeros(SLOTS)
    blunders, before, suspect = np.zeros(SLOTS, dtype=bool), np.zeros(0), None
    for step in range(_MAX_STEPS):
        frames = list(keyframes.values())
        solution = Problem(frames, prior, corrections, blunders, scene=scene).solve()
        assert solution.equations.bundle
        corrections, blunders, scene.values = solution.likeliest[:SLOTS], solution.blunders, solution.scene
        solution.advance(frames)
        if suspect is None and (sizes := _tag_residuals(solution)).max() > WILD_SIGMAS:
            suspect = list(keyframes)[int(sizes.max(axis=1).argmax())]
        bundle, now = solution.equations.bundle, solution.equations.design @ solution.likeliest
        now[:-OF_SCENE].reshape(-1, OF_KEYFRAME)[:, :6] += solution.errors
        moved = (
            np.abs(now - before) / np.sqrt(solution.covariance_of_ties().diagonal().clip(1e-12))
            if len(before)
            else [np.inf]
        )
        before = now
        if max(moved) > _SETTLED_SIGMAS and step < _MAX_STEPS - 8:
            continue
        counts = np.bincount(bundle.frames[bundle.fitting], minlength=len(frames))
        if loose := [number for number, count in zip(keyframes, counts, strict=True) if count < _LEAST_TIES]:
            for number in loose:
                del keyframes[number]
            if len(keyframes) < 2:
                return None, suspect
            before = np.zeros(0)
        elif not _free_wild_tags(frames, solution):
            sound = max(moved) < 1 and max(solution.variance_factor, bundle.scatter**2 / 4) < WORST_VARIANCE_FACTOR
            return solution if sound else None, suspect
    return None, suspect


def _tag_residuals(solution: Solution) -> Array:
    """Baarda's test, on each photo's place and on its angles."""
    sizes: Array = np.abs(solution.residuals[:-OF_SCENE].reshape(-1, OF_KEYFRAME)[:, :6].reshape(-1, 2, 3)).max(axis=2)
    return sizes


def _free_wild_tags(keyframes: Sequence[Keyframe], solution: Solution) -> bool:
    sizes = _tag_residuals(solution)
    wild = np.argwhere(sizes > max(WILD_SIGMAS, sizes.max() / 2)).tolist()
    return sum(_free(keyframes[number], bool(angles)) for number, angles in wild) > 0


def _free(keyframe: Keyframe, angles: bool) -> bool:
    """Its tagged angles, or else its tagged place. False if that has been done."""
    if len(errors := keyframe.pose.angle_errors if angles else keyframe.pose.position_errors) > 3:
        return False
    errors += [scale(axis, _FREED_RAD if angles else _FREED_M) for axis in keyframe.pose.ned_from_ecef]
    keyframe.set_rates(AT_REST)
    return True
