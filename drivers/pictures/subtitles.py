"""The subtitles inside a video, where Autel and some DJI aircraft keep their telemetry."""

import contextlib
from pathlib import Path
from typing import Any

from drivers.extras import require
from drivers.pictures.video import opened

MAX_BYTES = 128 << 20  # an hour at 60 cues a second takes 80 MB


def embedded_subtitles(path: Path) -> bytes | None:
    """As SubRip text, timed from the first frame. Of several tracks it is the longest, and with none it is None.

    A video that is cut off gives its earlier cues. Raises ValueError or MissingExtra.
    """
    av = require("av", "video")
    with opened(str(path)) as container:
        tracks = {s.index: list[bytes]() for s in container.streams.subtitles if _codec(s) in ("mov_text", "subrip")}
        if not tracks:
            return None
        video, size = container.streams.video[0], 0
        start_s = float((video.start_time or 0) * video.time_base)
        for stream in container.streams:
            if stream.index not in tracks:
                stream.discard = av.stream.Discard.all  # or every picture would be read from the disk
        with contextlib.suppress(av.FFmpegError):
            for packet in container.demux([container.streams[index] for index in tracks]):
                if packet.pts is None or not (text := _text(packet)):
                    continue
                cues, from_s = tracks[packet.stream.index], float(packet.pts * packet.time_base) - start_s
                to_s = from_s + float((packet.duration or 0) * packet.time_base)
                cues.append(b"%d\n%s --> %s\n%s\n\n" % (len(cues) + 1, _clock(from_s), _clock(to_s), text))
                if (size := size + len(cues[-1])) > MAX_BYTES:
                    raise ValueError(f"its subtitles are longer than {MAX_BYTES >> 20} MB")
    return max((b"".join(cues) for cues in tracks.values()), key=len) or None


def _codec(stream: Any) -> str | None:
    return stream.codec_context.name if stream.codec_context else None


def _text(packet: Any) -> bytes:
    """A sample of 3GPP timed text is a length, the text, and then its styles."""
    data = bytes(packet)
    if _codec(packet.stream) == "mov_text":
        data = data[2 : 2 + int.from_bytes(data[:2])]
    return b"\n".join(line for line in data.replace(b"\0", b"").splitlines() if line.strip())


def _clock(time_s: float) -> bytes:
    ms = max(round(time_s * 1000), 0)
    return b"%02d:%02d:%02d,%03d" % (ms // 3_600_000, ms // 60_000 % 60, ms // 1000 % 60, ms % 1000)
