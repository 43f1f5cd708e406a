"""A video with its telemetry."""

import gzip
import hashlib
from dataclasses import dataclass
from pathlib import Path

from drivers.decoders.base import Settings
from drivers.decoders.srt import CUE, SrtDecoder
from drivers.logfile import LogFile
from drivers.messages import Problem
from drivers.pictures.subtitles import embedded_subtitles
from drivers.pictures.video import Video, opened

PROXIES = (".lrf", ".lrv")
"""DJI's and GoPro's small copies of a video."""
_TAIL_BYTES = 16_384
_MISFIT_S = 3.0  # some aircraft write a cue only once a second, and none for the last
_LENSES = {"W": "wide", "V": "wide", "Z": "zoom", "T": "thermal", "S": "screen"}


@dataclass(slots=True, eq=False)
class Film:
    """`log` names the log that dates its frames, if it has one of its own. `offset_s` is that log's `time_offset_s`.

    `zone_shift_s` is its start less what that would be with no settings.
    """

    path: Path
    video: Video
    log: str | None = None
    camera: str | None = None
    offset_s: float = 0.0
    zone_shift_s: float = 0.0

    @property
    def lens(self) -> str:
        """By the letter that DJI puts at the end of the name."""
        return _LENSES.get(self.path.stem.rpartition("_")[2], "")

    def time_of(self, frame: int) -> float:
        return round(self.video.time_of(frame) + self.offset_s, 6)

    def frame_at(self, time: float) -> int:
        return self.video.frame_at(time - self.offset_s)

    def holds(self, time: float) -> bool:
        return bool(len(self.video)) and self.time_of(0) - 1e-3 <= time <= self.time_of(len(self.video) - 1) + 1e-3


def fingerprint_of_file(path: Path) -> str:
    """From its size and its first and last bytes."""
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(1 << 16)
        file.seek(max(size - (1 << 16), 0))
        return hashlib.sha256(b"%d" % size + head + file.read()).hexdigest()[:12]


def subtitles_beside(video: Path) -> Path | None:
    return next((path for suffix in (".SRT", ".srt") if (path := video.with_suffix(suffix)).is_file()), None)


def subtitles_of(video: Path) -> LogFile | None:
    """Beside it, or else within it. Raises ValueError if it cannot be read, and UnreadableLog if they cannot."""
    if (beside := subtitles_beside(video)) and CUE.search((file := LogFile(beside, "srt")).head):
        return file
    within = embedded_subtitles(video)
    return LogFile(video, "srt", contents={video: gzip.compress(within, 1)}) if within else None


def fits_its_subtitles(video: Path) -> bool:
    """Whether those beside it end when it does. Neither file is read through. Raises OSError or ValueError."""
    if not (beside := subtitles_beside(video)):
        return True
    with beside.open("rb") as file:
        file.seek(max(beside.stat().st_size - _TAIL_BYTES, 0))
        cues = CUE.findall(file.read().replace(b"\0", b""))  # the zeros of UTF-16
    with opened(str(video)) as container:
        stream = container.streams.video[0]
        length_s = float((stream.duration or 0) * stream.time_base)
    if not (cues and length_s):
        return True
    hours, minutes, seconds, ms = map(int, cues[-1])
    return abs(3600 * hours + 60 * minutes + seconds + ms / 1000 - length_s) <= _MISFIT_S


def start_of_subtitles(subtitles: LogFile, settings: Settings) -> float:
    decoder = SrtDecoder(settings)
    for delivery in subtitles.deliveries():
        decoder.feed(b"" if isinstance(delivery, Problem) else delivery[1])
        if decoder.start is not None:
            break
    decoder.flush()
    return decoder.start or 0.0
