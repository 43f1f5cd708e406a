"""Tracks as they are published."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from fusion.geodesy.algebra import Mat, apply
from fusion.geodesy.evaluate import Array, Real
from fusion.geolocation.uncertainty import Spot, describe, describe_all, rounded, with_floor
from fusion.results import Row, Track
from fusion.tracking.filters import Filters
from fusion.tracking.motion import POSITION, VELOCITY
from fusion.tracking.record import Record

_FEW = 10  # up to this many tracks, plain floats are quicker than arrays


class Standing(NamedTuple):
    row: int
    state: Literal["confirmed", "coasting", "ended"]
    existence: float


def reports(
    records: Sequence[Record],
    standings: Sequence[Standing],
    filters: Filters,
    residual: Array | None,
    time: float,
    patience_s: float,
) -> list[Track]:
    """`patience_s` is how long a track may go unseen."""
    if not standings:
        return []
    means, covariances, added = filters.estimates([row for row, _, _ in standings if records[row].grounded], residual)
    rows, all_own = [row for row, _, _ in standings], covariances.tolist()
    own = [with_floor(all_own[row], floor) if (floor := records[row].floor) else all_own[row] for row in rows]
    if len(rows) > _FEW:
        places = _describe_together(means[rows], np.array(own) if added is None else added[rows] + own)
    else:
        totals = own if added is None else (added[rows] + own).tolist()
        places = [_describe_one(means[row].tolist(), total) for row, total in zip(rows, totals, strict=True)]
    tracks = []
    for (row, state, existence), (spot, velocity) in zip(standings, places, strict=True):
        record = records[row]
        assert record.track_id
        tracks.append(
            Track(
                time=time,
                track_id=record.track_id,
                state=state,
                id=record.id,
                label=record.label,
                velocity_ned_mps=velocity,
                stale_time=time if state == "ended" else rounded(max(time + 1.0, record.pose.time + patience_s), 1e3),
                existence=rounded(existence, 1e3),
                **spot,
            )
        )
    return tracks


def _describe_one(mean: Real, covariance: Mat) -> tuple[Spot, Row]:
    spot, axes = describe(mean[POSITION], covariance)
    north, east, down = apply(axes, mean[VELOCITY])
    return spot, (rounded(north), rounded(east), rounded(down))


def _describe_together(means: Array, covariances: Array) -> list[tuple[Spot, Row]]:
    spots, axes = describe_all(means[:, POSITION], covariances)
    return list(zip(spots, map(tuple, np.matvec(axes, means[:, VELOCITY]).round(4).tolist()), strict=True))
