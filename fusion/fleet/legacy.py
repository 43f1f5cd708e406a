"""Vehicles on a release that has no adjustment and no finds. Their tracks have no `apparent_m`."""

import math

import msgspec

from fusion.fleet.places import Place
from fusion.results import Find, Track

CONSTANT_SHARE, CONSTANT_M = 0.025, 3.0
"""What they leave out, of the range and besides: an uncalibrated compass, boresight and height."""
_MOVING_MPS, _STEP_S = 0.6, 1.0  # a slow walk; and no oftener than a vehicle tells of its own finds


def find_of(track: Track, before: Find | None) -> Find | None:
    """The find that it would have made of a track, if there is news. It has no number, so two may be one."""
    if track.state == "ended":
        return before and msgspec.structs.replace(before, state="last_seen", track_id=None)
    if track.state != "confirmed" or (before and track.time - before.time < _STEP_S):
        return None
    return Find(
        time=track.time,
        platform=track.platform,
        find_id=track.track_id,
        track_id=track.track_id,
        number=0,
        state="in_view",
        id=track.id,
        label=track.label,
        first_time=before.first_time if before else track.time,
        updated=track.time,
        sightings=before.sightings + 1 if before else 1,
        moving=math.hypot(*track.velocity_ned_mps[:2]) > _MOVING_MPS,
        origin="track",
        **Place.of(track).spot(),
    )
