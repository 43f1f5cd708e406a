"""Undoes a swap of identities once the two objects have parted.

Each frame is assigned at once, so two tracks that pass close may each leave with the other's object. After a close
call their velocities are remembered. If each later has the other's, far more likely than its own, they trade back.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from fusion.geodesy.algebra import Vec
from fusion.tracking import parameters as p
from fusion.tracking.association import Matches
from fusion.tracking.filters import Filters
from fusion.tracking.state import TrackState

MAX_ENCOUNTERS = 1000  # in a denser crowd, further close calls are not reviewed

Velocity = tuple[Vec, float]


@dataclass(slots=True)
class _Encounter:
    began: float
    last: float
    before: tuple[Velocity, Velocity]


class Swaps:
    def __init__(self) -> None:
        self._open: dict[tuple[TrackState, TrackState], _Encounter] = {}

    def note(self, tracks: Sequence[TrackState], filters: Filters, matches: Matches, time: float) -> None:
        """Before the update: the close calls between published tracks."""
        if not matches.passed_over:
            return
        winners = dict(zip(matches.detections, zip(matches.tracks, matches.evidence, strict=True), strict=True))
        for row, column, evidence in matches.passed_over:
            taker, best = winners.get(column, (row, math.inf))
            if evidence > best - p.CLOSE_CALL and tracks[row].track_id and tracks[taker].track_id:
                i, j = (row, taker) if tracks[row].serial < tracks[taker].serial else (taker, row)
                if encounter := self._open.get(pair := (tracks[i], tracks[j])):
                    encounter.last = time
                elif len(self._open) < MAX_ENCOUNTERS:
                    began = min(track.pose.time for track in pair)
                    self._open[pair] = _Encounter(began, time, (filters.velocity(i), filters.velocity(j)))

    def undo(self, tracks: list[TrackState], filters: Filters, time: float) -> None:
        """Review the encounters that are over. Tracks that had swapped change rows."""
        for (one, other), encounter in list(self._open.items()):
            if one.ended or other.ended:
                self._open.pop((one, other), None)
            elif min(one.pose.time, other.pose.time) >= encounter.last + p.REVIEW_S and (one, other) in self._open:
                del self._open[one, other]
                i, j, elapsed_s = tracks.index(one), tracks.index(other), time - encounter.began
                now = filters.velocity(i), filters.velocity(j)
                kept, swapped = (
                    sum(_log_density(*pair, elapsed_s) for pair in zip(encounter.before, each, strict=True))
                    for each in (now, now[::-1])
                )
                if swapped - kept > p.SWAPPED:
                    tracks[i], tracks[j] = other, one
                    one.trade_places(other)
                    self._open = {pair: each for pair, each in self._open.items() if not {one, other} & set(pair)}


def _log_density(before: Velocity, after: Velocity, elapsed_s: float) -> float:
    """Of a change of velocity: the object held its course, or manoeuvred by a Student's t of four degrees."""
    change2, speed2 = math.dist(before[0], after[0]) ** 2, math.hypot(*before[0]) ** 2 + p.LEAST_SPEED_MPS**2
    steady, manoeuvring = (before[1] + after[1] + q * speed2 * elapsed_s for q in p.AGILITY_PER_S[1:])
    held = math.exp(-elapsed_s / p.COURSE_S)
    usual = held * math.exp(-change2 / (2 * steady)) / steady
    return math.log(usual + (1 - held) * (1 + change2 / (4 * manoeuvring)) ** -3 / manoeuvring)
