"""Which detection belongs to which track: gating, then the best assignment for the whole frame."""

import math
from collections.abc import Container, Sequence
from dataclasses import dataclass

import numpy as np

from fusion.geodesy.algebra import ZERO, Vec, cross
from fusion.geodesy.evaluate import Array
from fusion.geolocation.locator import Detection
from fusion.geolocation.pose import Pose
from fusion.results import Refusal
from fusion.tracking.assignment import assign
from fusion.tracking.filters import DENSITY, DISTANCE2, WHITENER, Comparison, Filters, Rows, likelihood
from fusion.tracking.measurements import BEARING_DEPTH, Measurements, as_bearing, as_it_is, measure, on_ground
from fusion.tracking.motion import DRIFTS, MANOEUVRING, POSITION, SHIFT, SIZE, TURN, VELOCITY
from fusion.tracking.state import SAME_ID_SCORE, TrackState

GATE, NAMED_GATE = 25.0, 150.0
"""Squared Mahalanobis distances. A detector's id is believed further, but not across a jump."""
_CLOSE = 9.0  # 97 % of true pairs
MAX_CANDIDATES = 24  # for one track; it bounds the work in a dense crowd
_FEW_PAIRS = 4  # comparing so few costs less than sifting them
_CLUTTER_DEPTH_M = 40.0  # false ranges scatter over about the depth of a scene
_SMEAR = 12.0  # navigation noise scatters clutter over this many sigmas, however narrow the view


@dataclass(slots=True)
class Matches:
    """Row `tracks[i]` takes detection `detections[i]`, with that log-likelihood ratio as `evidence`.

    `passed_over` has the other pairs within the gate whose track was left with nothing: (row, detection, evidence).
    """

    tracks: list[int]
    detections: list[int]
    evidence: list[float]
    comparison: Comparison | None = None
    passed_over: Sequence[tuple[int, int, float]] = ()


@dataclass(slots=True)
class Scan:
    """One frame's detections, with all that their association depends on.

    `renewed` is the covariance of what the navigation errors have changed by since the last frame.
    `residual` is that of the adjustment's columns. `apart_m2` is the variance by which this camera's sightings
    differ from other cameras', or 0 if it is alone. `eligible` are the only rows that may be matched, if given.
    """

    pose: Pose
    detections: Sequence[Detection]
    dt_s: float
    lag_s: float
    newcomers: float
    renewed: Array
    residual: Array | None
    apart_m2: float
    eligible: Container[int] | None = None


def associate(filters: Filters, tracks: Sequence[TrackState], scan: Scan) -> Matches:
    rows, columns, expected = _candidates(filters, tracks, scan)
    if not rows:
        return Matches([], [], [])
    index = slice(None) if rows == list(range(len(tracks))) else np.array(rows)
    measured, free = _measure_pairs(scan, tracks, rows, columns, expected)
    found = filters.compare(index, measured, scan.residual, free)
    if _is_plain(tracks, scan, rows, columns, found):
        return Matches(rows, columns, [0.0] * len(rows), found)
    scorer = _Scorer(tracks, scan, rows, columns, expected, filters.mode_probabilities[index])
    chosen, evidence = scorer.choose(found.likelihoods)
    if len(chosen) >= 3 and scan.dt_s:
        for _ in range(2):
            if (
                sharper := _without_common_shift(found, np.array(chosen), scorer.mode_probabilities, scan.renewed)
            ) is None:
                break
            before, (chosen, evidence) = chosen, scorer.choose(likelihood(*sharper, free))
            if chosen == before or len(chosen) < 3:
                break
    taken = found if len(chosen) == len(rows) else found.take(np.array(chosen, dtype=np.intp))
    matches = Matches([rows[k] for k in chosen], [columns[k] for k in chosen], [evidence[k] for k in chosen], taken)
    if len(chosen) < len(rows):
        served = set(matches.tracks)
        matches.passed_over = [pair for pair in zip(rows, columns, evidence, strict=True) if pair[0] not in served]
    return matches


def _is_plain(tracks: Sequence[TrackState], scan: Scan, rows: list[int], columns: list[int], found: Comparison) -> bool:
    """Whether there is nothing to score: no pair has a rival, and each is a close fit of a track beyond doubt."""
    if not len(rows) == len(set(rows)) == len(set(columns)):
        return False
    camera = scan.pose.rig.name
    return all(
        min(distances2) < _CLOSE
        and (track := tracks[row]).existence.settled
        and not track.missed
        and track.witnesses >= 0
        and track.affinity(camera, scan.detections[column].observation) >= 0
        for row, column, distances2 in zip(rows, columns, found.likelihoods[..., DISTANCE2].tolist(), strict=True)
    )


def _candidates(filters: Filters, tracks: Sequence[TrackState], scan: Scan) -> tuple[list[int], list[int], list[Vec]]:
    """Pairs worth a full comparison, and where each track should appear."""
    detections, pose = scan.detections, scan.pose
    expected: list[Vec] = []
    few = len(tracks) * len(detections) <= _FEW_PAIRS
    if not few or any(detection.point is None for detection in detections):
        apparent = apparent_positions(filters, pose, scan.lag_s)
        expected = list(map(tuple, apparent.tolist()))
    if few:
        pairs = [(row, column) for row in range(len(tracks)) for column in range(len(detections))]
    else:
        pairs = _near(filters, tracks, scan, apparent)
    camera = pose.rig.name
    pairs = [
        (row, column)
        for row, column in pairs
        if tracks[row].view(camera).time != pose.time
        and (scan.eligible is None or row in scan.eligible)
        and (detections[column].point or detections[column].solution or pose.time <= tracks[row].bearings_until)
    ]
    return [row for row, _ in pairs], [column for _, column in pairs], expected


def apparent_positions(filters: Filters, pose: Pose, lag_s: float = 0.0) -> Array:
    """Where the tracks would be measured, navigation errors included."""
    means = filters.means()
    positions = means[:, POSITION] - lag_s * means[:, VELOCITY]
    apparent: Array = positions + means[:, SHIFT] + np.array(cross(means[:, TURN].T, (positions - pose.antenna).T)).T  # type: ignore[arg-type]
    return apparent


def _near(filters: Filters, tracks: Sequence[TrackState], scan: Scan, apparent: Array) -> list[tuple[int, int]]:
    """A cheap bound on the gate: a sphere round each track, or a cone for a bearing."""
    if not tracks or not scan.detections:
        return []
    pose, detections = scan.pose, scan.detections
    offsets = apparent - pose.lens
    ranges2 = np.square(offsets).sum(axis=1)
    x, y, z = offsets.T
    design = np.zeros((len(tracks), 3, SIZE))
    design[..., POSITION] = design[..., SHIFT] = np.eye(3)
    design[:, [0, 0, 1, 1, 2, 2], TURN.start + np.array([1, 2, 0, 2, 0, 1])] = np.array([z, -y, -z, x, y, -x]).T
    variance = ((design @ filters.covariances[:, MANOEUVRING]) * design).sum(axis=(1, 2))  # the widest model
    variance += np.square(np.ptp(filters.states[:, :, POSITION, 0], axis=1)).sum(axis=1) / GATE + 40 * scan.lag_s**2
    if pose.residual:  # another camera, or the same from elsewhere, errs otherwise than the track's own sightings did
        variances = pose.residual.covariance.diagonal()
        unlike = [1.0 if track.pose.rig is not pose.rig else min(pose.time - track.pose.time, 1.0) for track in tracks]
        variance += np.abs(unlike) * (variances[:3].sum() + variances[3:].sum() * ranges2)
    directions = np.array([detection.ray.direction for detection in detections])
    depths = offsets @ directions.T
    ranges = np.array([detection.point.range_m if detection.point else math.nan for detection in detections])
    beyond2 = np.fmax(np.square(depths - ranges), 0.0)
    angles2 = sum(np.square(part).sum() for part in (detections[0].ray.pixel_errors, pose.angle_errors))
    noises = np.array([_noise_m2(detection) for detection in detections])
    scaled = (ranges2[:, None] - np.square(depths) + beyond2) / (
        (variance + angles2 * ranges2 + 0.01 + 3 * scan.apart_m2)[:, None] + noises
    )
    if len(detections) > MAX_CANDIDATES and ((scaled < GATE).sum(axis=1) > MAX_CANDIDATES).any():
        limit = np.minimum(np.partition(scaled, MAX_CANDIDATES, axis=1)[:, MAX_CANDIDATES, None], GATE)
    else:
        limit = np.array(GATE)
    pairs = set(zip(*(part.tolist() for part in np.nonzero((scaled < limit) & (depths > 0))), strict=True))
    if by_id := {
        detection.observation.id: j for j, detection in enumerate(detections) if detection.observation.id is not None
    }:
        pairs |= {(i, by_id[key]) for i, track in enumerate(tracks) if (key := track.view(pose.rig.name).id) in by_id}
    return sorted(pairs)


def _noise_m2(detection: Detection) -> float:
    """On the ground, the navigation errors move a point more than the sphere allows for."""
    if not (detection.point and detection.white and detection.own):
        return 0.0
    (xx, _, _), (_, yy, _), (_, _, zz) = detection.own if detection.point.ground_gradient else detection.white
    return float(xx + yy + zz)


def _measure_pairs(
    scan: Scan, tracks: Sequence[TrackState], rows: list[int], columns: list[int], expected: list[Vec]
) -> tuple[Measurements, Array | None]:
    """Also each pair's line of sight if the ground gave its range, else zero; or None if the ground gave none."""
    detections = scan.detections
    if len(columns) > len(detections) and all(d.point and not d.point.ground_gradient for d in detections):
        each = measure([as_it_is(detection) for detection in detections], scan.pose, scan.lag_s, scan.apart_m2)
        return Measurements(*(part[columns] for part in each)), None
    points, free = [], []
    for row, column in zip(rows, columns, strict=True):
        detection = detections[column]
        if detection.point is None:
            points.append(as_bearing(detection.ray, expected[row]))
        else:
            points.append(
                on_ground(detection, tracks[row].view(scan.pose.rig.name).smoothed)
                if detection.point.ground_gradient
                else as_it_is(detection)
            )
        free.append(points[-1].point.ray.direction if points[-1].point.ground_gradient else ZERO)
    return measure(points, scan.pose, scan.lag_s, scan.apart_m2), None if free.count(ZERO) == len(free) else np.array(
        free
    )


class _Scorer:
    """Log odds that a pair is right, against the detection being a newcomer or clutter."""

    def __init__(
        self,
        tracks: Sequence[TrackState],
        scan: Scan,
        rows: list[int],
        columns: list[int],
        expected: list[Vec],
        mode_probabilities: Array,
    ) -> None:
        self.mode_probabilities, self._rows, self._columns = mode_probabilities, rows, columns
        pose, detections = scan.pose, scan.detections
        solid_angle, renewed = _solid_angle(pose), scan.renewed.diagonal().tolist()
        shift_m2, turn_rad2 = sum(renewed[:3]) / 3, sum(renewed[3:]) / 3
        camera, sparseness = pose.rig.name, dict[int, float]()
        self._names: list[float] = []
        self._sparseness: list[float] = []
        for row, column in zip(rows, columns, strict=True):
            track, detection = tracks[row], detections[column]
            if (point := detection.point) is None or column not in sparseness:
                range_m = point.range_m if point else math.dist(expected[row], pose.lens)
                smear_m = _SMEAR * math.sqrt(shift_m2 + turn_rad2 * range_m * range_m)
                if point is None:
                    depth_m = 2.5 * BEARING_DEPTH * range_m
                else:
                    depth_m = 1.0 if point.ground_gradient else max(_CLUTTER_DEPTH_M, smear_m)
                area_m2 = max((range_m * range_m + 1.0) * solid_angle, smear_m * smear_m)
                sparseness[column] = math.log(area_m2 * depth_m / scan.newcomers)
            seen = detection.observation
            self._sparseness.append(
                sparseness[column] + (0.0 if seen.confidence is None else track.existence.affinity(seen))
            )
            self._names.append(track.affinity(camera, seen))
        self._seen = {row: tracks[row].odds_of_being_seen(camera) for row in set(rows)}

    def choose(self, likelihoods: Array) -> tuple[list[int], list[float]]:
        """The chosen pairs, and every pair's evidence: minus infinity outside the gate."""
        densities, distances2 = (
            np.vecdot(self.mode_probabilities, likelihoods[..., DENSITY]).tolist(),
            likelihoods[..., DISTANCE2].tolist(),
        )
        evidence: list[float] = []
        worth: dict[int, dict[int, float]] = {row: {} for row in self._seen}
        for k, (row, names) in enumerate(zip(self._rows, self._names, strict=True)):
            fit, named = math.log(densities[k]) + self._sparseness[k], names > SAME_ID_SCORE / 2
            # However badly a named pair fits, it stays worth taking, and fit still ranks such pairs.
            inside = min(distances2[k]) <= (NAMED_GATE if named else GATE)
            evidence.append(names + (max(fit, 0.01 * fit) if named else fit) if inside else -math.inf)
            worth[row][self._columns[k]] = evidence[k] + self._seen[row]
        takers, pairs = assign(worth), enumerate(zip(self._rows, self._columns, strict=True))
        return [k for k, (row, column) in pairs if takers.get(column) == row], evidence


def _solid_angle(pose: Pose) -> float:
    try:
        fx, fy = pose.rig.lens(pose.zoom).focal_px
    except Refusal:
        return 1.0
    return min(pose.rig.size_px[0] * pose.rig.size_px[1] / (fx * fy), 3.0)


def _without_common_shift(
    found: Comparison, chosen: Rows, mode_probabilities: Array, renewed: Array
) -> tuple[Array, Array] | None:
    """The pairs' innovations and their covariances, without the frame's own change of navigation error, as estimated.

    That change moves every detection alike, so it need not blur who is who. It serves association
    only: the filters still treat it as unknown, or their errors would shrink on their own say-so.
    None where it is too small to matter.
    """
    by_errors, innovation = found.design[:, 0, :, DRIFTS], found.projected[..., SIZE : SIZE + 1]
    best = (mode_probabilities[chosen] * found.likelihoods[chosen, :, DENSITY]).argmax(axis=1)
    own, common = by_errors[chosen], by_errors[chosen] @ renewed @ by_errors[chosen].mT
    whitener = found.likelihoods[chosen, best, WHITENER].reshape(-1, 3, 3)
    if np.vecdot(whitener @ common, whitener).sum() < len(chosen):
        return None
    weighted = own.mT @ np.linalg.inv(found.innovation_covariance[chosen, best] - common)
    left = renewed @ np.linalg.inv(np.eye(6) + (weighted @ own).sum(axis=0) @ renewed)
    shift = left @ (weighted @ innovation[chosen, best]).sum(axis=0)
    innovation_covariance = found.innovation_covariance - (by_errors @ (renewed - left) @ by_errors.mT)[:, None]
    return innovation - (by_errors @ shift)[:, None], innovation_covariance
