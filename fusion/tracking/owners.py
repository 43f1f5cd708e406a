"""Which published track each sighting belongs to, and whether that track contradicts its range."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fusion.geolocation.locator import Detection
from fusion.tracking.association import Matches, Scan, associate
from fusion.tracking.filters import Filters
from fusion.tracking.state import TrackState


class Owner(NamedTuple):
    track_id: str
    contradicts: bool = False


Owners = dict[Detection, Owner]


def disputed(filters: Filters, tracks: Sequence[TrackState], scan: Scan, matches: Matches) -> dict[int, int]:
    """Rows by column: laser sightings that no published track took, but that lie in the direction of one left over.

    The beam has hit a branch or passed behind. Such a sighting may still start a track of its own, which takes over
    if the new range is the lasting one.
    """
    if len(matches.tracks) == len(tracks):
        return {}
    owned = {column for row, column in zip(matches.tracks, matches.detections, strict=True) if tracks[row].track_id}
    columns = [k for k, each in enumerate(scan.detections) if k not in owned and each.point and each.point.ranged]
    left = {row for row, track in enumerate(tracks) if track.track_id} - set(matches.tracks) if columns else ()
    if not left:
        return {}
    bearings = [Detection(scan.detections[k].observation, scan.detections[k].ray) for k in columns]
    found = associate(filters, tracks, dataclasses.replace(scan, detections=bearings, eligible=left))
    pairs = zip(found.tracks, found.detections, found.evidence, strict=True)
    return {columns[k]: row for row, k, evidence in pairs if evidence >= 0}


def owners_of(
    tracks: Sequence[TrackState], scan: Scan, matches: Matches, disputes: Mapping[int, int], started: Sequence[int] = ()
) -> Owners:
    """`started` are the rows of tracks that this frame began."""
    detections, camera = scan.detections, scan.pose.rig.name
    pairs = zip(matches.tracks, matches.detections, strict=True)
    owners = {detections[column]: Owner(name) for row, column in pairs if (name := tracks[row].track_id)}
    for column, row in disputes.items():
        if name := tracks[row].track_id:
            owners.setdefault(detections[column], Owner(name, contradicts=True))
    for row in started:
        if (name := tracks[row].track_id) and (detection := tracks[row].view(camera).detection):
            owners.setdefault(detection, Owner(name))
    return owners
