"""A video's frames and their true times, from the stream's own time stamps."""

import bisect
import contextlib
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from drivers.decoders.klv import KlvDecoder
from drivers.decoders.transport import is_transport_stream
from drivers.extras import require
from drivers.pictures.headers import MAX_PIXELS

_RESTART_S = 1.0  # time stamps that run back by more than this begin another recording


def is_video(head: bytes) -> bool:
    return head[4:8] == b"ftyp" or is_transport_stream(head)


def klv_time(decoder: KlvDecoder, packet: Any) -> float | None:
    return next((event.time for event in decoder.feed(bytes(packet)) if event.time), None)


@contextlib.contextmanager
def opened(source: Any, **options: Any) -> Iterator[Any]:
    """Raises ValueError for whatever the library cannot read."""
    av = require("av", "video")
    try:
        with av.open(source, **options) as container:
            if not container.streams.video:
                raise ValueError("it has no video")
            stream = container.streams.video[0]
            if stream.codec_context is None or stream.width * stream.height > MAX_PIXELS / 4:
                raise ValueError("its pictures are too large, or of an unknown kind")
            yield container
    except av.FFmpegError as error:
        raise ValueError(f"the video cannot be read ({error.strerror})") from None


class Video:
    """Frames are numbered from 0 as a player shows them, so a dropped one has no number. That needs no decoding."""

    def __init__(self, path: Path) -> None:
        """Raises ValueError."""
        self.path, self.start = path, 0.0
        """`start` is the first frame's time, for a video with no KLV."""
        with opened(str(path)) as container:
            stream = container.streams.video[0]
            self.size_px: tuple[int, int] = stream.width, stream.height
            self._tick_s = float(stream.time_base)
        self._stamps: list[int] = []
        self._times: list[float] = []
        self._dated = self._restarts = False
        self._lock = threading.Lock()

    def __len__(self) -> int:
        self._index()
        return len(self._times)

    def time_of(self, frame: int) -> float:
        self._index()
        return round(self._times[frame] + (0.0 if self._dated else self.start), 6)

    def frame_at(self, time: float) -> int:
        """The last one that is not later, or else the first."""
        return max(bisect.bisect_right(range(len(self)), time + 1e-4, key=self.time_of) - 1, 0)

    def picture(self, frame: int) -> Any:
        """A Pillow image. Raises ValueError."""
        self._index()
        for back_s in (None,) if self._restarts else (1.0, 5.0, None):  # a seek in MPEG-TS may land after the key frame
            with opened(str(self.path)) as container:
                if back_s:
                    container.seek(
                        max(self._stamps[frame] - round(back_s / self._tick_s), 0), stream=container.streams.video[0]
                    )
                for number, found in self._numbered(container, from_start=back_s is None):
                    if number == frame:
                        return found.to_image()
                    if number > frame:
                        break
        raise ValueError(f"frame {frame} cannot be decoded")

    def frames(self, first: int = 0) -> Iterator[tuple[int, Any]]:
        """Each that can be decoded, after its number. In MPEG-TS, a few from the `first` on may be missing."""
        self._index()
        with opened(str(self.path)) as container:
            if seeks := bool(first) and not self._restarts:
                container.seek(self._stamps[first], stream=container.streams.video[0])
            yield from (each for each in self._numbered(container, from_start=not seeks) if each[0] >= first)

    def _numbered(self, container: Any, from_start: bool) -> Iterator[tuple[int, Any]]:
        numbers: dict[int, list[int]] = {}
        for number, stamp in enumerate(self._stamps):
            numbers.setdefault(stamp, []).append(number)
        container.streams.video[0].thread_type = "AUTO"
        for packet in container.demux(container.streams.video[0]):
            from_start |= packet.is_keyframe
            with contextlib.suppress(require("av", "video").InvalidDataError):
                decoded = packet.decode() if from_start else ()
                yield from ((numbers[each.pts].pop(0), each) for each in decoded if numbers.get(each.pts))

    def _index(self) -> None:
        with self._lock:
            if self._stamps:
                return
            stamps, clocks, decoder, last = list[int](), list[tuple[int, float]](), KlvDecoder(), None
            with (
                contextlib.suppress(ValueError),
                opened(str(self.path)) as container,
            ):  # a cut file has its earlier frames
                video, data = container.streams.video[0], container.streams.data[:1]
                for packet in container.demux(video, *data):
                    if packet.stream is not video:
                        at = last if packet.pts is None else packet.pts  # asynchronous KLV has only its place
                        if at is not None and (time := klv_time(decoder, packet)):
                            clocks.append((at, time - at * self._tick_s))
                    elif packet.pts is not None and not packet.is_discard:
                        if last is not None and (last - packet.pts) * self._tick_s > _RESTART_S:
                            self._add(stamps, clocks)
                            stamps, clocks, self._restarts = [], [], True
                        if stamps or packet.is_keyframe:
                            stamps += [packet.pts] if not stamps or packet.pts > stamps[0] else []
                        last = packet.pts
            self._add(stamps, clocks)

    def _add(self, stamps: list[int], clocks: list[tuple[int, float]]) -> None:
        """Each frame takes the clock of the KLV packet that is nearest to it."""
        self._dated |= bool(clocks)
        stamps, clocks = sorted(stamps), sorted(clocks) or [(0, -min(stamps, default=0) * self._tick_s)]
        for stamp in stamps:
            after = bisect.bisect_left(clocks, (stamp,))
            nearest = min(clocks[max(after - 1, 0) : after + 1], key=lambda clock: abs(clock[0] - stamp))
            self._times.append(stamp * self._tick_s + nearest[1])
        self._stamps += stamps
