"""For a detector: a video's frames as arrays."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from drivers.decoders.base import Settings
from drivers.pictures.film import start_of_subtitles, subtitles_of
from drivers.pictures.receiver import Receiver
from drivers.pictures.video import Video


class _Fields(NamedTuple):
    number: int
    time: float
    image: Any


class Frame(_Fields):
    """`image` is height × width × 3 bytes, red first. `time` is on the clock of the video's own telemetry.

    `skipped` counts a stream's frames between the last one given and this. It is no part of the tuple, which
    unpacks as `number, time, image`.
    """

    skipped: int = 0


def frames(source: str | Path, *, delay_s: float = 0.0, wait: bool = False) -> Iterator[Frame]:
    """Each frame of a file, or always the newest of a udp:// or rtsp:// stream, which without KLV is `delay_s` late.

    Raises ValueError if it cannot be read. A stream that fails after its first picture, or with `wait` before it,
    is logged and opened again for as long as it takes.
    """
    if "://" in (source := str(source).removeprefix("file://")):
        yield from _newest(Receiver(source, delay_s=delay_s), wait)
        return
    video = Video(Path(source))
    if subtitles := subtitles_of(video.path):
        video.start = start_of_subtitles(subtitles, Settings())
    for number, frame in video.frames():
        yield Frame(number, video.time_of(number), frame.to_ndarray(format="rgb24"))


def _newest(receiver: Receiver, wait: bool) -> Iterator[Frame]:
    try:
        receiver.start(patient=wait)
        last = -1
        while True:
            number, newest = receiver.after(last)
            assert newest.time is not None
            frame = Frame(number, newest.time, newest.picture.to_ndarray(format="rgb24"))
            frame.skipped, last = number - last - 1, number
            yield frame
    finally:
        receiver.close()
