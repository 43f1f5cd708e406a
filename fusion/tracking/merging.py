"""Which tracks are one object.

One sighting far from a long prediction is more likely clutter, so the track does not take it, and a second track
begins. So it does when another camera puts the object a little elsewhere. Either way, the two then fit the same
sightings and are never seen together.
"""

from collections.abc import Iterator, Sequence

from fusion.tracking.association import Matches
from fusion.tracking.state import TrackState

_FIT = -1.0  # log odds of the sighting for the track that did not get it: a poor fit, but no miss
_FRAMES = 4  # two tracks that are both alive must fit the same sighting this often
_TOGETHER = 0.3  # a detector now and then gives one object two boxes
_MAX_RIVALS = 8
_RECENT = (1 << 16) - 1  # of the two, the filter that the last frames fed most is kept


def duplicates(tracks: Sequence[TrackState], matches: Matches, frame: int) -> Iterator[tuple[int, int]]:
    """Pairs of rows: the one whose filter is kept, and the one that it absorbs."""
    takers, used = dict(zip(matches.detections, matches.tracks, strict=True)), set[int]()
    for row, column, evidence in sorted(matches.passed_over, key=lambda pair: -pair[2]):
        if evidence < _FIT or (taker := takers.get(column)) is None or not used.isdisjoint((row, taker)):
            continue
        passed, took = tracks[row], tracks[taker]
        if not passed.track_id:
            continue
        own, other = passed.history_at(frame), took.history_at(frame)
        if (own & other).bit_count() > _TOGETHER * min(own.bit_count(), other.bit_count()):
            continue
        succeeds = passed.pose.time < took.born
        if len(passed.rivals) >= _MAX_RIVALS:
            passed.rivals.clear()
        passed.rivals[took.serial] = count = passed.rivals.get(took.serial, 0) + 1
        if (succeeds and took.track_id) or (not succeeds and count >= _FRAMES):
            used.update((row, taker))
            yield (taker, row) if (other & _RECENT).bit_count() >= (own & _RECENT).bit_count() else (row, taker)
