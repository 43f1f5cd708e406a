"""For a detector: a video's frames as arrays."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from drivers.decoders.base import Settings
from drivers.decoders.srt import SrtDecoder
from drivers.pictures.stream import live_frames
from drivers.pictures.video import Video
from drivers.text import read_chunks


class Frame(NamedTuple):
    """`image` is height × width × 3 bytes, red first. `time` is on the clock of the video's own telemetry."""

    number: int
    time: float
    image: Any


def frames(source: str | Path, *, delay_s: float = 0.0) -> Iterator[Frame]:
    """Of a file, or of a udp:// or rtsp:// stream, which without KLV is taken to be `delay_s` late.

    Raises ValueError if it cannot be read.
    """
    if "://" in str(source):
        for number, (time, frame) in enumerate(live_frames(str(source), delay_s=delay_s)):
            yield Frame(number, time, frame.to_ndarray(format="rgb24"))
        return
    video = Video(Path(source))
    if subtitles := subtitles_of(video.path):
        video.start = start_of_subtitles(subtitles, Settings())
    for number, frame in video.frames():
        yield Frame(number, video.time_of(number), frame.to_ndarray(format="rgb24"))


def subtitles_of(video: Path) -> Path | None:
    return next((path for suffix in (".SRT", ".srt") if (path := video.with_suffix(suffix)).is_file()), None)


def start_of_subtitles(path: Path, settings: Settings) -> float:
    decoder = SrtDecoder(settings)
    with path.open("rb") as file:
        for chunk in read_chunks(file):
            decoder.feed(chunk)
            if decoder.start is not None:
                break
    decoder.flush()
    return decoder.start or 0.0
