"""Follows corners of the ground through a video, by Lucas and Kanade's optical flow."""

import math
from typing import Any

import numpy as np

from drivers.extras import require
from drivers.messages import Ties

_PIXELS = 640 * 360
_STEP_S, _REPORT_S = 0.09, 1.0  # ten frames a second are followed
_BREAK_S = 1.0  # and across no longer gap than this
_COLUMNS, _ROWS, _PER_CELL = 8, 5, 2
_WINDOW_PX, _LEVELS = 15, 3  # together they follow 60 pixels a step: a swing of a picture's width in a second
_RETURN_PX = 0.5  # followed back again, a corner must come this near to where it was
_EPIPOLAR_PX = 1.0
_LEAST_LIKENESS = 0.7  # a patch's correlation with itself a second before; waves, smoke and noise fall below it
_LONGEST_S = 20.0  # a corner slips as the view turns
_MOVED_PX = 2.0
_BURNT_PX, _BURNT_LIKENESS = 9, 0.6  # edges within such a square that are so like those of a second before stood still
_MOST_BURNT = 0.9  # of the picture. With more, it is the camera that stands still
_LEAST_CORNERS = 10


class CornerTracker:
    """A corner is reported once it has been followed for a second and has moved. What is burnt in never moves."""

    def __init__(self, camera: str | None, first_id: int = 0) -> None:
        self._cv2, self._camera, self._next_id = require("cv2", "vision"), camera, first_id
        self._time = self._reported = -math.inf
        self._grey: Any = None
        self._start(np.zeros((1, 1), np.uint8))

    def wants(self, time: float) -> bool:
        return not 0 <= time - self._time < _STEP_S

    def take(self, time: float, frame: Any) -> Ties | None:
        """`frame` is PyAV's."""
        scale = min(math.sqrt(_PIXELS / (frame.width * frame.height)), 1.0)
        size = max(round(frame.width * scale), 1), max(round(frame.height * scale), 1)
        grey = np.ascontiguousarray(frame.reformat(*size, "gray", interpolation="AREA").to_ndarray())
        if grey.shape != self._grey.shape or not 0 < time - self._time <= _BREAK_S:
            self._start(grey)
        elif len(self._corners):
            self._follow(grey)
        self._grey, self._time = grey, time
        if 0 <= time - self._reported < _REPORT_S - _STEP_S / 2 or min(size) < 4 * _WINDOW_PX:
            return None
        free = self._unburnt()
        self._check(free)
        moved = self._corners[self._corners["moved"]]
        points = [
            (name, round(x, 2), round(y, 2))
            for name, (x, y) in zip(moved["id"].tolist(), moved["now"].tolist(), strict=True)
        ]
        self._replenish(free)
        self._corners["then"], self._earlier, self._reported = self._corners["now"], grey, time
        return Ties(time, self._camera, size, points)

    def _start(self, grey: Any) -> None:
        fields = [
            ("id", np.int64),
            ("born", float),
            ("moved", bool),
            *((name, np.float32, 2) for name in ("first", "then", "now")),
        ]
        self._corners = np.zeros(0, fields)
        self._grey, self._earlier, self._reported = grey, grey, -math.inf

    def _follow(self, grey: Any) -> None:
        flow, before = self._cv2.calcOpticalFlowPyrLK, np.ascontiguousarray(self._corners["now"])
        settings = {"winSize": (_WINDOW_PX, _WINDOW_PX), "maxLevel": _LEVELS}
        now, found, _ = flow(self._grey, grey, before, None, **settings)
        back, returned, _ = flow(grey, self._grey, now, None, **settings)
        inside = ((now > _WINDOW_PX / 2) & (now < np.subtract(grey.shape[::-1], _WINDOW_PX / 2))).all(axis=1)
        self._corners["now"] = now
        self._corners = self._corners[
            (found & returned).ravel().astype(bool) & inside & (np.hypot(*(back - before).T) < _RETURN_PX)
        ]

    def _unburnt(self) -> Any:
        """Where a corner's window holds no lettering or reticle, which would drag it along."""
        cv2, size = self._cv2, (_BURNT_PX, _BURNT_PX)
        now, then = (cv2.Laplacian(each, cv2.CV_32F, ksize=3) for each in (self._grey, self._earlier))
        same = cv2.blur(2 * now * then - _BURNT_LIKENESS * (now * now + then * then), size) > 1.0
        burnt = cv2.dilate(same.astype(np.uint8), np.ones((_WINDOW_PX - _BURNT_PX + 3,) * 2, np.uint8))
        return (burnt == 0).astype(np.uint8) if burnt.mean() < _MOST_BURNT else np.ones_like(burnt)

    def _check(self, free: Any) -> None:
        """Against the last report: each must look the same, and all must move as one rigid scene."""
        cv2, corners = self._cv2, self._corners
        corners = corners[np.array([self._likeness(each) > _LEAST_LIKENESS for each in corners], bool)]
        corners = corners[free[tuple(corners["now"].round().astype(int).T[::-1])] > 0]
        corners["moved"] |= np.hypot(*(corners["now"] - corners["first"]).T) > _MOVED_PX
        if len(corners) >= _LEAST_CORNERS:
            try:
                pair = (corners[name].astype(float) for name in ("then", "now"))
                fitting = cv2.findFundamentalMat(*pair, cv2.FM_RANSAC, _EPIPOLAR_PX, 0.99, 200)[1]
            except cv2.error:
                fitting = None
            corners = corners if fitting is None or not fitting.any() else corners[fitting.ravel() > 0]
        # They retire at different ages, or all would go at once and leave a gap.
        self._corners = corners[self._time - corners["born"] < _LONGEST_S * (1 - corners["id"] % 8 / 16)]

    def _likeness(self, corner: Any) -> float:
        cv2, size = self._cv2, (_WINDOW_PX, _WINDOW_PX)
        then = cv2.getRectSubPix(self._earlier, size, tuple(corner["then"].tolist()))
        now = cv2.getRectSubPix(self._grey, size, tuple(corner["now"].tolist()))
        return float(cv2.matchTemplate(now, then, cv2.TM_CCOEFF_NORMED)[0, 0])

    def _replenish(self, free: Any) -> None:
        """Each cell of a grid gets its own best, so that bright lettering does not take them all."""
        cv2, (height, width), new = self._cv2, self._grey.shape, list[list[float]]()
        free[:_WINDOW_PX] = free[-_WINDOW_PX:] = free[:, :_WINDOW_PX] = free[:, -_WINDOW_PX:] = 0
        for x, y in self._corners["now"].tolist():
            cv2.circle(free, (round(x), round(y)), _WINDOW_PX, 0, -1)
        cells = (self._corners["now"] * (_COLUMNS / width, _ROWS / height)).astype(int) @ (1, _COLUMNS)
        for cell, count in enumerate(np.bincount(cells, minlength=_COLUMNS * _ROWS).tolist()):
            row, column = divmod(cell, _COLUMNS)
            top, left = row * height // _ROWS, column * width // _COLUMNS
            part = np.s_[top : top + height // _ROWS, left : left + width // _COLUMNS]
            if count < _PER_CELL:
                found = cv2.goodFeaturesToTrack(
                    self._grey[part], _PER_CELL - count, 0.1, _WINDOW_PX, mask=free[part], blockSize=5
                )
                new += [] if found is None else (found.reshape(-1, 2) + np.array([left, top])).tolist()
        born = [(self._next_id + number, self._time, False, *[place] * 3) for number, place in enumerate(new)]
        self._corners, self._next_id = (
            np.append(self._corners, np.array(born, self._corners.dtype)),
            self._next_id + len(new),
        )
