"""Tracks as they are published."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from fusion.geodesy.algebra import Mat, Vec, apply
from fusion.geodesy.evaluate import Array, Real
from fusion.geolocation.corrections import POSE
from fusion.geolocation.uncertainty import Spot, describe, describe_all, rounded, with_floor
from fusion.results import Row, Track
from fusion.tracking.filters import Filters
from fusion.tracking.motion import DRIFTS, POSITION, VELOCITY
from fusion.tracking.state import TrackState

_FEW = 10  # up to this many tracks, plain floats are quicker than arrays


class Standing(NamedTuple):
    row: int
    state: Literal["confirmed", "coasting", "ended"]
    existence: float
    believed: bool = False


def reports(
    tracks: Sequence[TrackState],
    standings: Sequence[Standing],
    filters: Filters,
    residual: Array | None,
    time: float,
    patience_s: float,
) -> list[Track]:
    """`patience_s` is how long a track may go unseen."""
    if not standings:
        return []
    means, covariances, added = filters.estimates([row for row, *_ in standings if tracks[row].grounded], residual)
    rows, all_own = [row for row, *_ in standings], covariances.tolist()
    own = [with_floor(all_own[row], floor) if (floor := tracks[row].floor) else all_own[row] for row in rows]
    drifted = np.matvec(filters.jacobian[:, :, POSE], means[:, DRIFTS])
    if len(rows) > _FEW:
        places = _describe_together(means[rows], drifted[rows], np.array(own) if added is None else added[rows] + own)
    else:
        totals = own if added is None else (added[rows] + own).tolist()
        states, shifts = means.tolist(), drifted.tolist()
        places = [_describe_one(states[row], shifts[row], total) for row, total in zip(rows, totals, strict=True)]
    messages = []
    for (row, state, existence, believed), (spot, velocity, apparent) in zip(standings, places, strict=True):
        track = tracks[row]
        assert track.track_id
        messages.append(
            Track(
                time=time,
                track_id=track.track_id,
                state=state,
                id=track.id,
                label=track.label,
                velocity_ned_mps=velocity,
                stale_time=rounded(max(time + 1.0, track.pose.time + patience_s), 1e3) if believed else time,
                existence=rounded(existence, 1e3),
                apparent_m=apparent,
                **spot,
            )
        )
    return messages


def _describe_one(mean: Real, drifted: Vec, covariance: Mat) -> tuple[Spot, Row, tuple[float, float]]:
    spot, axes = describe(mean[POSITION], covariance)
    (north, east, down), (north_m, east_m, _) = apply(axes, mean[VELOCITY]), apply(axes, drifted)
    return spot, (rounded(north), rounded(east), rounded(down)), (rounded(north_m, 1e2), rounded(east_m, 1e2))


def _describe_together(means: Array, drifted: Array, covariances: Array) -> list[tuple[Spot, Row, tuple[float, float]]]:
    spots, axes = describe_all(means[:, POSITION], covariances)
    velocities, shifts = np.matvec(axes, means[:, VELOCITY]).round(4), np.matvec(axes[:, :2], drifted).round(2)
    return list(zip(spots, map(tuple, velocities.tolist()), map(tuple, shifts.tolist()), strict=True))
