"""Which tracks a camera should see, and which have left its image for good."""

import math
from collections.abc import Sequence

from fusion.geodesy.algebra import Vec, along, dot, norm, sub
from fusion.geolocation.pose import Pose, pixel_of, sees
from fusion.results import Refusal
from fusion.tracking.filters import Filters
from fusion.tracking.gating import apparent_positions
from fusion.tracking.motion import late_noise_m2
from fusion.tracking.state import TrackState

_ELSEWHERE_S = 1.0  # an object that another camera has seen this lately has not left


def in_view(filters: Filters, pose: Pose) -> list[bool]:
    try:
        lens = pose.rig.lens(pose.zoom)
    except Refusal:
        return [False] * len(filters.mode_probabilities)
    visible: list[bool] = pose.rig.in_image(
        *pixel_of(pose, lens, tuple((apparent_positions(filters, pose)[0] - pose.lens).T))
    ).tolist()
    return visible


def departed(
    tracks: Sequence[TrackState], rows: list[int], filters: Filters, pose: Pose, frame_s: float | None
) -> list[int]:
    """Of these rows, those that left by their own or the vehicle's travel. A camera that turned away may turn back."""
    places, gone = apparent_positions(filters, pose)[0].tolist(), []
    for row in rows:
        track, place = tracks[row], tuple(places[row])
        unseen_s = pose.time - track.pose.time
        if unseen_s > 2.5 * (frame_s or unseen_s):  # it vanished in view: give it the doubt
            place = _towards_axis(pose, place, 2 * math.sqrt(late_noise_m2(unseen_s, pose.shared, 0.0)))
        others = (view for camera, view in track.views.items() if camera != pose.rig.name)
        if not (
            any(pose.time - view.time < _ELSEWHERE_S for view in others)
            or sees(pose, place)
            or sees(track.pose, place, pose.lens)
        ):
            gone.append(row)
    return gone


def _towards_axis(pose: Pose, place: Vec, by_m: float) -> Vec:
    forward = pose.camera_from_ecef[0]
    inwards = sub(along(pose.lens, forward, dot(sub(place, pose.lens), forward)), place)
    return along(place, inwards, min(by_m / (norm(inwards) or 1.0), 1.0))
