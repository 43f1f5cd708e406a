"""Tie points from the live video. They are tracked on a thread of their own, and go in as any input does."""

import asyncio
import contextlib
import logging
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

from drivers.messages import Ties
from drivers.pictures.stream import LiveFrame
from fusion.live.vehicle import Live
from fusion.live.video import LiveVideo
from fusion.results import Fix, Result
from fusion.vision.tracker import CornerTracker

log = logging.getLogger("fusion")

_HELD_S = 0.5  # for the samples after their instant, which give its rates, and for a detector's boxes
_PATIENCE_S, _AFTER_FIX_S = 0.25, 0.006
"""Their step of the adjustment goes just after a fix has been sent, so that it is over before the next frame."""


class LiveCorners:
    """A tracker that falls behind skips frames. Raises MissingExtra."""

    def __init__(self, live: Live, video: LiveVideo) -> None:
        self._live, self._tracker, self._loop = live, CornerTracker(video.camera), asyncio.get_running_loop()
        self._newest, self._stirred, self._over = deque[tuple[float, Any]](maxlen=1), threading.Event(), False
        self._ready: Ties | None = None
        video.viewers.append(self._offer)
        live.listeners.append(self._hear)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        (thread := threading.Thread(target=self._track, name="corners", daemon=True)).start()
        try:
            yield
        finally:
            self._over = True
            self._stirred.set()
            thread.join()

    def _offer(self, time: float, frame: LiveFrame) -> None:
        if self._tracker.wants(time):
            self._newest.append((time, frame.picture))
            self._stirred.set()

    def _track(self) -> None:
        while self._stirred.wait() and not self._over:
            self._stirred.clear()
            try:
                if self._newest and (ties := self._tracker.take(*self._newest.pop())):
                    self._loop.call_soon_threadsafe(self._loop.call_later, _HELD_S, self._release, ties)
            except Exception:  # the fixes can do without
                log.exception("internal error in tracking the video; please report this", extra={"topic": "corners"})

    def _release(self, ties: Ties) -> None:
        self._ready = ties
        self._loop.call_later(_PATIENCE_S, self._submit, ties)

    def _hear(self, results: Sequence[Result]) -> None:
        if self._ready and any(type(result) is Fix for result in results):
            self._loop.call_later(_AFTER_FIX_S, self._submit, self._ready)

    def _submit(self, ties: Ties) -> None:
        if ties is self._ready:
            self._ready = None
            self._live.tie(ties)
