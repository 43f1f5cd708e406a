"""A bounded window of keyframes, and the memory of those that have left it."""

import bisect
import heapq
import math
from collections.abc import Sequence

import numpy as np

from fusion.adjustment.bundle import Scene, shares_ties
from fusion.adjustment.hypotheses import Mask
from fusion.adjustment.keyframes import Keyframe, landmarks_of, rows_of, without
from fusion.adjustment.model import Prior
from fusion.adjustment.solver import Problem
from fusion.geodesy.evaluate import Array
from fusion.geolocation.repairs import Repairs

MAX_ROWS, MAX_KEYFRAMES, MAX_LANDMARKS = 156, 32, 16
"""A step's cost grows with the cube of the rows. These keep it to a few milliseconds."""
MAX_TIED = 20
"""Keyframes of tie points, each of which brings eight rows."""
_LEAST_SHARED = 0.4  # of its ties, a keyframe must share so many with the next for the one between them to go
_TIED_S = 240.0
_WIDEST_GAP_S = 12.5  # thinned further, an object that is passed in ten seconds would keep a single sighting
_LONGEST_S = 1200.0
_MEMORY_S = 1800.0  # no error is truly constant: a compass changes with the load, a barometer with the weather


class Window:
    """`information` and `information_vector` are what former keyframes said of the constants.

    `keyframes` are those of landmarks, and `tied` those of tie points.
    """

    def __init__(self, size: int, scene: Scene) -> None:
        self.tied, self.scene = list[Keyframe](), scene
        self.keyframes: list[Keyframe] = []
        self.information, self.information_vector = np.zeros((size, size)), np.zeros(size)
        self.blunders: Mask = np.zeros(size, dtype=bool)
        """Those that were accepted when the memory last grew."""
        self._remembered_at = -math.inf

    @property
    def all(self) -> list[Keyframe]:
        return (
            list(heapq.merge(self.keyframes, self.tied, key=lambda frame: frame.pose.time))
            if self.tied
            else self.keyframes
        )

    def add_tied(self, keyframe: Keyframe) -> bool:
        """Whether it shares ties with its camera's last. If not, and that shares none either, that goes."""
        own = [each for each in self.tied if each.camera == keyframe.camera]
        if joined := bool(own) and shares_ties(own[-1].corners, keyframe.corners):
            keyframe.error = own[-1].error
        elif own and not (own[1:] and shares_ties(own[-2].corners, own[-1].corners)):
            self.tied.remove(own[-1])
        bisect.insort(self.tied, keyframe, key=lambda each: each.pose.time)
        return joined

    def make_room_for_ties(self, time: float) -> list[Keyframe]:
        """As `make_room`. A keyframe can be spared only if its neighbours still share their ties."""
        frames = self.tied
        if len(frames) > MAX_TIED:
            spare: dict[Keyframe, float] = {}
            for camera in {frame.camera for frame in frames}:
                own = [frame for frame in frames if frame.camera == camera]
                spare |= {b: share for a, b, c in zip(own, own[1:], own[2:], strict=False) if (share := _shared(a, c))}
            if max(spare.values(), default=0.0) >= _LEAST_SHARED:
                frames.remove(max(spare, key=spare.__getitem__))
        stale = sum(frame.pose.time < time - _TIED_S for frame in frames)
        count = max(len(frames) // 3, stale) if stale or len(frames) > MAX_TIED else 0
        self.tied = frames[count:]
        return frames[:count]

    def remembered(self, sigmas: Array, blunders: Array) -> tuple[Array, Array]:
        """The constants' mean and covariance from the prior and the memory alone."""
        scales = np.hypot(sigmas, blunders * self.blunders)
        outer = scales[:, None] * scales
        covariance = np.linalg.inv(np.eye(len(scales)) + self.information * outer) * outer
        return covariance @ self.information_vector, covariance

    def make_room(self) -> list[Keyframe]:
        """Thin the keyframes where they are densest. Where that will not do, the oldest third leaves, and is given."""
        frames, rows = self.keyframes, rows_of(self.keyframes)
        while len(frames) > MAX_KEYFRAMES or rows > MAX_ROWS:
            times = [frame.pose.time for frame in frames]
            gaps = [after - before for before, after in zip(times, times[2:-1], strict=False)]
            if not gaps or min(gaps) > _WIDEST_GAP_S:
                break
            rows -= rows_of([frames.pop(1 + gaps.index(min(gaps)))])
        crowded = len(frames) > MAX_KEYFRAMES or rows > MAX_ROWS or len(landmarks_of(frames)) > MAX_LANDMARKS
        stale = sum(frame.pose.time < frames[-1].pose.time - _LONGEST_S for frame in frames)
        count = max(len(frames) // 3, stale) if crowded or stale else 0
        self.keyframes = frames[count:]
        return frames[:count]

    def remember(
        self,
        leaving: Sequence[Keyframe],
        prior: Prior,
        corrections: Array,
        blunders: Mask,
        variance_factor: float,
        changes: Repairs,
    ) -> None:
        """Keep what the trusted landmarks of these keyframes said. The ground under one counts once, when it leaves."""
        movers = [landmark for landmark in landmarks_of(leaving) if not landmark.standing]
        if not (leaving := leaving if leaving[0].corners else without(leaving, movers)):
            return
        staying, time = frozenset(landmarks_of(self.keyframes)), leaving[-1].pose.time
        solution = Problem(leaving, prior, corrections, blunders, variance_factor, staying, changes, self.scene).solve()
        information, information_vector = solution.evidence(prior.with_changes(changes) if changes else prior)
        kept = math.exp(-abs(time - self._remembered_at) / _MEMORY_S)
        self.information = kept * self.information + information
        self.information_vector = kept * self.information_vector + information_vector
        self.blunders, self._remembered_at = blunders, time


def _shared(one: Keyframe, other: Keyframe) -> float:
    assert one.corners and other.corners
    return float(np.isin(one.corners.ids, other.corners.ids).mean())
