"""One device's log that comes as several files."""

import contextlib
import itertools
import re
import statistics
from collections import deque
from collections.abc import Sequence
from pathlib import Path

from drivers.decoders import make_decoder
from drivers.logfile import LogFile, UnreadableLog
from drivers.messages import Problem
from drivers.times import DAY_S
from fusion.playback.merge import start_of

_OVERLAP_S = 2.0  # files that share more time than this are of different devices
_TAIL_BYTES = 131_072


def matching(pattern: Path) -> list[Path]:
    """The file of that very name, or else those that its * ? and [ ] match."""
    if pattern.exists():
        return [pattern] * pattern.is_file()
    base = next(folder for folder in pattern.absolute().parents if folder.is_dir())
    found = base.glob(re.sub(r"\*+", "*", str(pattern.absolute().relative_to(base))))
    return sorted((path for path in found if path.is_file() and not path.name.startswith(".")), key=_natural)


def family_of(path: Path) -> str:
    """A name without what loggers add to it: eoir-07.jsonl.gz and eoir.jsonl.2 are both eoir.jsonl."""
    stem, dot, rest = re.sub(r"(\.\d+|\.gz)+$", "", path.name).rpartition(".")
    return re.sub(r"[-_. (]*\d[-_.:\dTZ)]*", "", stem or rest) + (dot + rest if stem else "")


def joined(paths: Sequence[Path], protocol: str | None) -> LogFile:
    """In order of their times. A file whose start tells none follows the one whose name comes before its own."""
    if len(paths) == 1:
        return LogFile(paths[0], protocol)
    paths = sorted(paths, key=_natural)
    starts: dict[Path, float] = {}
    for path in paths:
        with contextlib.suppress(UnreadableLog):
            if (start := start_of(LogFile(path, protocol))) is not None:
                starts[path] = start
    if starts and min(starts.values()) < 30 * DAY_S:  # times of day: the log begins after their longest pause
        days = sorted(start % DAY_S for start in starts.values())
        first = max(zip(days, [days[-1], *days], strict=False), key=lambda pair: (pair[0] - pair[1]) % DAY_S)[0]
        starts = {path: (start - first) % DAY_S for path, start in starts.items()}
    for before, path in itertools.pairwise([Path(), *paths]):
        starts.setdefault(path, starts.get(before, -1.0))
    first_path, *later = sorted(paths, key=starts.__getitem__)
    return LogFile(first_path, protocol, later)


def follow_each_other(logs: Sequence[LogFile]) -> bool:
    """Or else they were written side by side, as by two cameras."""
    if len({log.format for log in logs}) > 1:
        return False
    spans = [(start, _end_of(log, start)) for log in logs if (start := start_of(log)) is not None]
    return len(spans) == len(logs) and all(
        before[0] < after[0] >= before[1] - _OVERLAP_S for before, after in itertools.pairwise(sorted(spans))
    )


def _end_of(log: LogFile, start: float) -> float:
    """Only its head, which may hold a header, and its tail are decoded."""
    deliveries = (each for each in log.deliveries() if not isinstance(each, Problem))
    head, tail, size = list(itertools.islice(deliveries, 1)), deque[tuple[float | None, bytes]](), 0
    for delivery in deliveries:
        tail.append(delivery)
        size += len(delivery[1])
        while size - len(tail[0][1]) > _TAIL_BYTES:
            size -= len(tail.popleft()[1])
    decoder, log.position = make_decoder(log.format.protocol, None, start), 0
    times = [event.time or stamp for stamp, data in (*head, *tail) for event in decoder.feed(data, stamp)]
    return statistics.median([time for time in times if time][-5:] or [start])


def _natural(path: Path) -> list[str]:
    """So that 10 comes after 9."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]
