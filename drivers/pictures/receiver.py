"""A live video on a thread of its own, which stamps frames as they arrive and connects again when it must."""

import logging
import sys
import threading
import time
from collections.abc import Callable

from drivers.extras import require
from drivers.links.secrets import redact
from drivers.pictures.lag import LATE_S
from drivers.pictures.stream import OPEN_S, SILENT_S, LiveFrame, Tap, live_frames

log = logging.getLogger("fusion")

_FROZEN_S = 2 * LATE_S
_BEHIND_S, _CATCH_UP_S = 0.05, 0.3  # ten of Python's turns between threads; and the time to decode a second of full HD
_RETRY_S = 1.0
_ENDING_S = 2 * OPEN_S + SILENT_S  # PyAV cannot be interrupted, and times connecting, probing and reading apart


class Receiver:
    """`frames` counts all that were decoded, and `fault` is why the last connection failed, until a picture comes."""

    def __init__(self, source: str | Tap, clock: Callable[[], float] = time.time, delay_s: float = 0.0) -> None:
        require("av", "video")
        self.name = "video" if isinstance(source, Tap) else f"video {redact(source)}"
        self.newest: LiveFrame | None = None
        self.fault: str | None = None
        self.frames = self.failures = 0
        self.on_frame: Callable[[LiveFrame], None] = lambda frame: None
        """It is called on the thread, and must be quick."""
        self._source, self._clock, self._delay_s = source, clock, delay_s
        self._number, self._patient = -1, True
        self._changed, self._over = threading.Condition(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="video", daemon=True)

    def start(self, patient: bool = True) -> None:
        """Unless `patient`, it waits for a picture, and raises ValueError if the first connection gives none."""
        self._patient = patient
        self._thread.start()
        with self._changed:
            self._changed.wait_for(lambda: patient or self.newest or self.fault)
            if not (patient or self.newest):
                raise ValueError(f"{self.name}: {self.fault}")

    def close(self, patience_s: float = _ENDING_S) -> None:
        """Waits for the thread, which ends with the next packet, or else when its read times out."""
        self._over.set()
        if isinstance(self._source, Tap):
            self._source.close()
        if not sys.is_finalizing() and threading.current_thread() is not self._thread:
            self._thread.join(patience_s)

    @property
    def age_s(self) -> float | None:
        """Of the newest frame, beyond the stream's own delay."""
        return None if self.newest is None else time.monotonic() - self.newest.due

    def why_not_live(self) -> str | None:
        if self.fault or self.newest is None:
            return self.fault or "no picture has come yet"
        return None if self._is_within(_FROZEN_S) else "the picture is frozen"

    def after(self, number: int) -> tuple[int, LiveFrame]:
        """The newest and its number, once that is greater. A caller that has starved the thread lets it catch up."""
        with self._changed:
            self._changed.wait_for(lambda: self._number > number)
            self._changed.wait_for(lambda: self._is_within(_BEHIND_S), _CATCH_UP_S)
            assert self.newest
            return self._number, self.newest

    def _is_within(self, overdue_s: float) -> bool:
        """Whether the next frame is overdue by less than this."""
        newest = self.newest
        return newest is not None and time.monotonic() < newest.due + newest.interval_s + overdue_s

    def _run(self) -> None:
        while not self._over.is_set():
            try:
                for frame in live_frames(self._source, self._clock, self._delay_s, self._over):
                    self._take(frame)
                self._fail("the stream has ended")
            except ValueError as error:
                self._fail(str(error))
            except Exception as error:  # its text might hold the URL
                self._fail(f"internal error ({type(error).__name__}); please report this")
            self._over.wait(_RETRY_S)
            if isinstance(self._source, Tap):
                self._source.clear()

    def _take(self, frame: LiveFrame) -> None:
        if frame.time is None:
            self.frames += self.newest is not None
            return
        if self.fault:
            log.info("%s: pictures are coming", self.name, extra={"topic": "video up"})
        self.on_frame(frame)
        with self._changed:
            self.newest, self.fault, self._number, self.frames = frame, None, self.frames, self.frames + 1
            self._changed.notify_all()

    def _fail(self, fault: str) -> None:
        if self._over.is_set():
            return
        if fault != self.fault and (self._patient or self.newest):
            log.warning("%s: %s; trying again", self.name, fault, extra={"topic": "video down"})
        with self._changed:
            self.failures += self.fault is None
            self.fault = fault
            self._changed.notify_all()
