"""Which detection belongs to which track: each pair's evidence, then the best assignment for the whole frame."""

import math
from collections import defaultdict
from collections.abc import Container, Sequence
from dataclasses import dataclass

import numpy as np

from fusion.geodesy.algebra import ZERO, Vec
from fusion.geodesy.evaluate import Array
from fusion.geolocation.locator import Detection
from fusion.geolocation.pose import Pose
from fusion.results import Refusal
from fusion.tracking import parameters as p
from fusion.tracking.assignment import assign
from fusion.tracking.detector import DetectorModel
from fusion.tracking.filters import DENSITY, DISTANCE2, WHITENER, Comparison, Filters, with_outliers
from fusion.tracking.gating import FEW_PAIRS, apparent_positions, near
from fusion.tracking.measurements import BEARING_DEPTH, as_bearing, as_it_is, measure, on_ground
from fusion.tracking.motion import DRIFTS
from fusion.tracking.state import TrackState


@dataclass(slots=True)
class Matches:
    """Row `tracks[i]` takes detection `detections[i]`, with that log-likelihood ratio as `evidence`.

    `passed_over` has the other pairs within the gate, as (row, detection, evidence).
    """

    tracks: list[int]
    detections: list[int]
    evidence: list[float]
    comparison: Comparison | None = None
    passed_over: Sequence[tuple[int, int, float]] = ()

    def quality(self) -> tuple[int, float]:
        """To compare two predictions of one frame: the number of pairs, and then their log-likelihood."""
        if not (found := self.comparison):
            return 0, 0.0
        return len(self.tracks), float(
            np.log(np.vecdot(found.mode_probabilities, found.likelihoods[..., DENSITY])).sum()
        )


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
    detector: DetectorModel
    renewed: Array
    residual: Array | None
    apart_m2: float
    eligible: Container[int] | None = None


def associate(filters: Filters, tracks: Sequence[TrackState], scan: Scan) -> Matches:
    rows, columns, expected = _candidates(filters, tracks, scan)
    if not rows:
        return Matches([], [], [])
    found = _compare(filters, tracks, scan, rows, columns, expected)
    chosen, doubtful = _sift(tracks, scan, rows, columns, found)
    evidence, passed_over = [0.0] * len(rows), []
    if doubtful:
        pairs, part = [(rows[k], columns[k]) for k in doubtful], found.take(doubtful)
        scorer = _Scorer(tracks, scan, pairs, expected, part.mode_probabilities)
        found.likelihoods[doubtful] = likelihoods = with_outliers(part, part.innovation, part.innovation_covariance)
        picked, scores = scorer.choose(likelihoods)
        if len(picked) < len(pairs) and scorer.blurred and len(chosen) + len(picked) >= p.COMMON_SHIFT_PAIRS:
            sharper = _without_common_shift(found.take(chosen + [doubtful[k] for k in picked]), part, scan.renewed)
            picked, scores = scorer.choose(with_outliers(part, *sharper))
        taken = {doubtful[k] for k in picked}
        for k, score in zip(doubtful, scores, strict=True):
            evidence[k] = score
            if score > -math.inf and k not in taken:
                passed_over.append((rows[k], columns[k], score))
        chosen = sorted([*chosen, *taken])
    if len(chosen) < len(rows):
        rows, columns, evidence = [rows[k] for k in chosen], [columns[k] for k in chosen], [evidence[k] for k in chosen]
        found = found.take(chosen)
    return Matches(rows, columns, evidence, found, passed_over)


def _candidates(filters: Filters, tracks: Sequence[TrackState], scan: Scan) -> tuple[list[int], list[int], list[Vec]]:
    """Rows and columns of the pairs to compare; and, if there are bearings, where each track should appear."""
    detections, pose = scan.detections, scan.pose
    if not tracks:
        return [], [], []
    few, bearings = len(tracks) * len(detections) <= FEW_PAIRS, not all(each.point for each in detections)
    apparent = apparent_positions(filters, pose, scan.lag_s) if bearings or not few else None
    if apparent and not few:
        rows, columns = near(filters, tracks, pose, detections, apparent, scan.lag_s, scan.apart_m2)
    else:
        rows, columns = sorted([*range(len(tracks))] * len(detections)), [*range(len(detections))] * len(tracks)
    if bearings or not scan.dt_s or scan.eligible is not None:
        allowed = [
            k
            for k, (row, column) in enumerate(zip(rows, columns, strict=True))
            if tracks[row].view(pose.rig.name).time != pose.time
            and (scan.eligible is None or row in scan.eligible)
            and (detections[column].point or detections[column].solution or pose.time <= tracks[row].bearings_until)
        ]
        rows, columns = [rows[k] for k in allowed], [columns[k] for k in allowed]
    return rows, columns, list(map(tuple, apparent[0].tolist())) if apparent and bearings else []


def _compare(
    filters: Filters, tracks: Sequence[TrackState], scan: Scan, rows: list[int], columns: list[int], expected: list[Vec]
) -> Comparison:
    detections, camera = scan.detections, scan.pose.rig.name
    index = slice(None) if rows == list(range(len(tracks))) else rows
    if len(columns) > len(detections) and all(d.point and not d.point.ground_gradient for d in detections):
        each = measure([as_it_is(detection) for detection in detections], scan.pose, scan.lag_s, scan.apart_m2)
        return filters.compare(index, each[columns], scan.residual, None)
    points, free = [], []
    for row, column in zip(rows, columns, strict=True):
        detection, direction = detections[column], ZERO
        if detection.point is None:
            points.append(as_bearing(detection.ray, expected[row]))
        elif detection.point.ground_gradient:
            points.append(on_ground(detection, tracks[row].view(camera).smoothed))
            direction = points[-1][0].ray.direction
        else:
            points.append(as_it_is(detection))
        free.append(direction)
    measured = measure(points, scan.pose, scan.lag_s, scan.apart_m2)
    return filters.compare(index, measured, scan.residual, None if free.count(ZERO) == len(free) else free)


def _sift(
    tracks: Sequence[TrackState], scan: Scan, rows: list[int], columns: list[int], found: Comparison
) -> tuple[list[int], list[int]]:
    """The pairs that are plain, being a close fit of a proven track with no rival; and those that need a score."""
    distances2, camera = list(map(min, found.likelihoods[..., DISTANCE2].tolist())), scan.pose.rig.name
    in_row, in_column = [0] * len(tracks), [0] * len(scan.detections)
    for row, column, distance2 in zip(rows, columns, distances2, strict=True):
        if distance2 < p.GATE:
            in_row[row] += 1
            in_column[column] += 1
    plain = []
    for k, (row, column, distance2) in enumerate(zip(rows, columns, distances2, strict=True)):
        if distance2 < p.CLOSE and in_row[row] == in_column[column] == 1:
            track = tracks[row]
            if (
                track.shown
                and track.existence.fit >= p.TOP_FIT
                and track.witnesses >= 0
                and (not track.missed or track.view(camera).misses <= p.FLICKERS)
                and track.affinity(camera, scan.detections[column].observation) >= 0
            ):
                in_row[row] = in_column[column] = -1
                plain.append(k)
    if len(plain) == len(rows):
        return plain, []
    return plain, [k for k, row in enumerate(rows) if in_row[row] >= 0 and in_column[columns[k]] >= 0]


class _Scorer:
    """Log odds that a pair is right, against the detection being a newcomer or clutter."""

    def __init__(
        self,
        tracks: Sequence[TrackState],
        scan: Scan,
        pairs: list[tuple[int, int]],
        expected: list[Vec],
        mode_probabilities: Array,
    ) -> None:
        self._pairs, self._mode_probabilities = pairs, mode_probabilities
        self.blurred = False
        """Whether the navigation errors have changed by more than the pixels' own, at some pair's range."""
        self._terms: list[tuple[float, float, float]] = []
        pose, camera = scan.pose, scan.pose.rig.name
        solid_angle, renewed = _solid_angle(pose), scan.renewed.diagonal().tolist()
        shift_m2, turn_rad2 = sum(renewed[:3]) / 3, sum(renewed[3:]) / 3
        for row, column in pairs:
            track, detection = tracks[row], scan.detections[column]
            range_m = point.range_m if (point := detection.point) else math.dist(expected[row], pose.lens)
            changed_m = math.sqrt(shift_m2 + turn_rad2 * range_m * range_m)
            smear_m, pixel_errors = p.SMEAR * changed_m, detection.ray.pixel_errors or (ZERO,)
            self.blurred |= 2 * changed_m > range_m * math.hypot(*pixel_errors[0])
            area_m2 = max((range_m * range_m + 1.0) * solid_angle, smear_m * smear_m)
            if point is None:
                depth_m = 2.5 * BEARING_DEPTH * range_m
            elif point.ground_gradient:
                depth_m = 1.0
            else:
                depth_m = max(p.CLUTTER_DEPTH_M, smear_m)
            sparseness = math.log(area_m2 * depth_m / scan.detector.newcomers_per_frame())
            seen = detection.observation
            sparseness += track.existence.affinity(seen)
            self._terms.append((sparseness, track.affinity(camera, seen), track.odds_of_being_seen(camera)))

    def choose(self, likelihoods: Array) -> tuple[list[int], list[float]]:
        """The chosen pairs, and every pair's evidence: minus infinity outside the gate."""
        densities = np.vecdot(self._mode_probabilities, likelihoods[..., DENSITY]).tolist()
        evidence: list[float] = []
        worth: dict[int, dict[int, float]] = defaultdict(dict)
        for (row, column), (sparseness, names, seen), density, distances2 in zip(
            self._pairs, self._terms, densities, likelihoods[..., DISTANCE2].tolist(), strict=True
        ):
            fit, named = math.log(density) + sparseness, names > p.SAME_ID / 2
            # However badly a named pair fits, it stays worth taking, and fit still ranks such pairs.
            inside = min(distances2) <= (p.NAMED_GATE if named else p.GATE)
            evidence.append(names + (max(fit, 0.01 * fit) if named else fit) if inside else -math.inf)
            if evidence[-1] + seen > 0:
                worth[row][column] = evidence[-1] + seen
        takers = assign(worth)
        return [k for k, (row, column) in enumerate(self._pairs) if takers.get(column) == row], evidence


def _solid_angle(pose: Pose) -> float:
    try:
        fx, fy = pose.rig.lens(pose.zoom).focal_px
    except Refusal:
        return 1.0
    return min(pose.rig.size_px[0] * pose.rig.size_px[1] / (fx * fy), 3.0)


def _without_common_shift(taken: Comparison, doubtful: Comparison, renewed: Array) -> tuple[Array, Array]:
    """The doubtful pairs' innovations and covariances, without the frame's own change of navigation error.

    That change moves every detection alike, so the pairs first `taken` show it, and it need not blur who is who.
    It serves association only: the filters still treat it as unknown, or their errors would shrink on their own say-so.
    """
    each = np.arange(len(taken.measured))
    best = (taken.mode_probabilities * taken.likelihoods[..., DENSITY]).argmax(axis=1)
    own, whitener = taken.measured[..., DRIFTS], taken.likelihoods[each, best, WHITENER].reshape(-1, 3, 3)
    common = own @ renewed @ own.mT
    weighted = own.mT @ np.linalg.inv(np.linalg.inv(whitener.mT @ whitener) - common)
    left = renewed @ np.linalg.inv(np.eye(6) + (weighted @ own).sum(axis=0) @ renewed)
    shift = left @ (weighted @ taken.innovation[each, best]).sum(axis=0)
    by_errors = doubtful.measured[:, None, :, DRIFTS]
    explained = by_errors @ (renewed - left) @ by_errors.mT
    return doubtful.innovation - by_errors @ shift, doubtful.innovation_covariance - explained
