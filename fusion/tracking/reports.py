"""Tracks as they are published."""

import itertools
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from fusion.geodesy.algebra import ZERO, add, apply
from fusion.geodesy.evaluate import Array
from fusion.geolocation.corrections import POSE
from fusion.geolocation.uncertainty import describe, rounded, tabulate, with_floor
from fusion.results import Track
from fusion.tracking.filters import Filters
from fusion.tracking.motion import DRIFTS, POSITION, VELOCITY
from fusion.tracking.state import TrackState

Standing: TypeAlias = tuple[int, Literal["confirmed", "coasting", "ended"], float, float]
"""A track's row, state, existence and stale time."""

_FEW = 10  # up to this many tracks, plain floats are quicker than arrays
_NO_FLOOR = (ZERO, ZERO, ZERO)


def reports(
    tracks: Sequence[TrackState], standings: Sequence[Standing], filters: Filters, residual: Array | None, time: float
) -> list[Track]:
    if not standings:
        return []
    rows = [each[0] for each in standings]
    means, own, added = filters.estimates([row for row in rows if tracks[row].grounded], residual)
    drifted = np.matvec(filters.jacobian[:, :, POSE], means[:, DRIFTS])
    describe_each = _describe_together if len(rows) > _FEW else _describe_in_turn
    places = describe_each(tracks, rows, means, drifted, own, added)
    return [
        Track(
            time=time,
            track_id=(track := tracks[row]).track_id or "",
            state=state,
            id=track.id,
            label=track.label,
            lat_deg=lat,
            lon_deg=lon,
            hae_m=hae,
            msl_m=msl,
            cov_ned_m2=((nn, ne, nd), (ne, ee, ed), (nd, ed, dd)),
            ce90_m=ce,
            le90_m=le,
            velocity_ned_mps=(north, east, down),
            stale_time=stale_time,
            existence=round(existence * 1e3) / 1e3,
            apparent_m=(north_m, east_m),
        )
        for (row, state, existence, stale_time), place in zip(standings, places, strict=True)
        for lat, lon, hae, msl, nn, ne, nd, ee, ed, dd, ce, le, north, east, down, north_m, east_m in [place]
    ]


def _describe_in_turn(
    tracks: Sequence[TrackState], rows: list[int], means: Array, drifted: Array, own: Array, added: Array | None
) -> list[list[float]]:
    """For each: a column of `tabulate`, the velocity, and the drift north and east."""
    states, shifts, covariances, extras = (
        means.tolist(),
        drifted.tolist(),
        own.tolist(),
        added is not None and added.tolist(),
    )
    places = []
    for row in rows:
        covariance = with_floor(covariances[row], floor) if (floor := tracks[row].floor) else covariances[row]
        if extras:
            covariance = [add(*pair) for pair in zip(covariance, extras[row], strict=True)]
        spot, axes = describe(states[row][POSITION], covariance)
        (nn, ne, nd), (_, ee, ed), (_, _, dd) = spot["cov_ned_m2"]
        (north, east, down), (north_m, east_m, _) = apply(axes, states[row][VELOCITY]), apply(axes, shifts[row])
        place = [spot["lat_deg"], spot["lon_deg"], spot["hae_m"], spot["msl_m"], nn, ne, nd, ee, ed, dd]
        place += spot["ce90_m"], spot["le90_m"], rounded(north), rounded(east), rounded(down)
        places.append([*place, rounded(north_m, 1e2), rounded(east_m, 1e2)])
    return places


def _describe_together(
    tracks: Sequence[TrackState], rows: list[int], means: Array, drifted: Array, own: Array, added: Array | None
) -> list[list[float]]:
    index, flat = slice(None) if len(rows) == len(means) else np.array(rows), itertools.chain.from_iterable
    covariances, states = own[index].transpose(1, 2, 0), means[index].T
    if any(floors := [tracks[row].floor for row in rows]):
        wholes = np.fromiter(flat(flat(each or _NO_FLOOR for each in floors)), np.float64, 9 * len(rows))
        covariances = np.array(with_floor(covariances, wholes.reshape(-1, 3, 3).transpose(1, 2, 0)))  # type: ignore[arg-type]
    table, axes = tabulate(
        states[POSITION], covariances if added is None else covariances + added[index].transpose(1, 2, 0)
    )
    velocities, shifts = (
        (axes * states[VELOCITY]).sum(axis=1).round(4),
        (axes[:2] * drifted[index].T).sum(axis=1).round(2),
    )
    places: list[list[float]] = np.concatenate([table, velocities, shifts]).T.tolist()
    return places
