"""One connection to a live video: its frames, each with its time."""

import contextlib
import io
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from drivers.decoders.klv import KlvDecoder
from drivers.extras import require
from drivers.pictures.lag import LATE_S, Lag
from drivers.pictures.video import klv_time, opened

MAX_DELIVERIES = 4000
"""Some 5 MB of datagrams that the decoder has not taken. Beyond it the picture suffers, and nothing else."""
OPEN_S, SILENT_S = 5.0, 3.0
"""How long a server may take to begin, and a stream may then be silent or late. A frame a second is well within it."""
_HELD = ("h264", "hevc")  # FFmpeg's parser keeps a frame until the next begins: 67 ms at 15 a second, over RTSP and UDP
_OPTIONS = {
    "probesize": "200000",
    "analyzeduration": "500000",
    "rtsp_flags": "prefer_tcp",  # FFmpeg asks for UDP when the server refuses that
    "overrun_nonfatal": "1",
    "merge_pmt_versions": "1",  # an encoder may start again with other PIDs, and PyAV reads no new stream
}


class LiveFrame(NamedTuple):
    """`picture` is PyAV's, and `time` is None where it is in doubt.

    `due` is when it would have been read with no queue on its way, on the monotonic clock.
    """

    time: float | None
    picture: Any
    due: float
    interval_s: float
    by_klv: bool


class Tap(io.RawIOBase):
    """A link's bytes as a file for the decoder's thread."""

    def __init__(self) -> None:
        self.lost = 0
        self._queue, self._rest = queue.Queue[bytes](MAX_DELIVERIES), b""

    def put(self, data: bytes) -> None:
        try:
            self._queue.put_nowait(data)
        except queue.Full:
            self.lost += 1

    def clear(self) -> None:
        with contextlib.suppress(queue.Empty):
            while True:
                self._rest = b""
                self._queue.get_nowait()

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        while not (self._rest or self.closed):
            with contextlib.suppress(queue.Empty):
                self._rest = self._queue.get(timeout=0.2)
        data, self._rest = self._rest[:size], self._rest[size:]
        return data


def live_frames(
    source: str | Tap, clock: Callable[[], float], delay_s: float, over: threading.Event
) -> Iterator[LiveFrame]:
    """KLV in the stream dates them. Without it, the least delayed frame is taken to be `delay_s` old.

    The caller must keep up. Raises ValueError, in words that hold nothing of the URL, when the stream fails.
    """

    def packets(container: Any, unlogged: list[object]) -> Iterator[Any]:
        for packet in container.demux():
            if over.is_set():
                return
            unlogged.clear()
            yield packet

    av = require("av", "video")
    kind = {"format": "mpegts"} if isinstance(source, Tap) else {"timeout": (OPEN_S, SILENT_S)}
    try:
        # Where a program has turned FFmpeg's log on, that would show the URL.
        with av.logging.Capture() as unlogged, opened(source, options=_OPTIONS, **kind) as container:
            yield from _dated(container, packets(container, unlogged), clock, delay_s)
        return
    except ValueError as error:
        cause = "no answer in time" if isinstance(error.__context__, av.ExitError) else str(error)
    raise ValueError(cause)  # out here it has no context, which would hold the URL


def _dated(container: Any, packets: Iterator[Any], clock: Callable[[], float], delay_s: float) -> Iterator[LiveFrame]:
    video, data, decoder = container.streams.video[0], container.streams.data[:1], KlvDecoder()
    clocks, lag = deque[tuple[int, float]](maxlen=64), Lag()
    tick_s, last, idle_since = float(video.time_base), None, time.monotonic()
    held = video.codec_context.name in _HELD
    for packet in packets:
        now = time.monotonic()
        if now - idle_since >= SILENT_S:
            raise ValueError(f"no picture for {SILENT_S:g} s")
        if packet.stream is not video:
            at = last if packet.pts is None else packet.pts
            if packet.stream in data and at is not None and (own := klv_time(decoder, packet)):
                clocks.append((at, own - at * tick_s))
            continue
        if (last := packet.pts) is not None:
            lag.update(last * tick_s, now, now - idle_since)
        if lag.late_for_s > SILENT_S:
            raise ValueError("the picture falls behind: the link or this computer is too slow, or its stamps jumped")
        with contextlib.suppress(require("av", "video").InvalidDataError):
            for picture in (each for each in packet.decode() if each.pts is not None):
                stamp_s, own = picture.pts * tick_s, None
                due = min(stamp_s + lag.value_s, now)
                if clocks:
                    own = round(stamp_s + min(clocks, key=lambda each: abs(each[0] - picture.pts))[1], 6)
                elif lag.settled and lag.late_s <= LATE_S:
                    own = round(clock() - time.monotonic() + due - held * lag.interval_s - delay_s, 6)
                yield LiveFrame(own, picture, due, lag.interval_s, bool(clocks))
        idle_since = time.monotonic()
