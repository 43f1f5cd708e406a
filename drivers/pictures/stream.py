"""A live video's frames, each with its time."""

import contextlib
import io
import queue
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from drivers.decoders.klv import KlvDecoder
from drivers.extras import require
from drivers.pictures.video import klv_time, opened

MAX_DELIVERIES = 4000
"""Some 5 MB of datagrams that the decoder has not taken. Beyond it the picture suffers, and nothing else."""
_OPTIONS = {"probesize": "200000", "analyzeduration": "500000", "rtsp_transport": "tcp", "overrun_nonfatal": "1"}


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

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        while not (self._rest or self.closed):
            with contextlib.suppress(queue.Empty):
                self._rest = self._queue.get(timeout=0.2)
        data, self._rest = self._rest[:size], self._rest[size:]
        return data


def live_frames(
    source: str | Tap, clock: Callable[[], float] = time.time, delay_s: float = 0.0
) -> Iterator[tuple[float, Any]]:
    """KLV in the stream dates them. Without it, the least delayed recent frame is taken to be `delay_s` old.

    Raises ValueError when the stream fails.
    """
    kind = {"format": "mpegts"} if isinstance(source, Tap) else {"timeout": 5.0}
    with opened(source, options=_OPTIONS, **kind) as container:
        video, decoder = container.streams.video[0], KlvDecoder()
        clocks, lags = deque[tuple[int, float]](maxlen=64), deque[float](maxlen=300)
        tick_s, last = float(video.time_base), None
        for packet in container.demux(video, *container.streams.data[:1]):
            if packet.stream is not video:
                if (at := last if packet.pts is None else packet.pts) is not None and (
                    own := klv_time(decoder, packet)
                ):
                    clocks.append((at, own - at * tick_s))
                continue
            if (last := packet.pts) is not None:
                lag_s = clock() - last * tick_s
                lags = deque([lag_s], lags.maxlen) if lags and abs(lag_s - lags[-1]) > 10 else lags
                lags.append(lag_s)
            with contextlib.suppress(require("av", "video").InvalidDataError):
                for frame in (each for each in packet.decode() if each.pts is not None and lags):
                    nearest = min(clocks, key=lambda each: abs(each[0] - frame.pts), default=(0, min(lags) - delay_s))
                    yield round(frame.pts * tick_s + nearest[1], 6), frame
