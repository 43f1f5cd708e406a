"""Tells which of a finished replay's logs could not be read, wholly or mostly."""

import heapq
from pathlib import Path

from mcap.records import Message

from drivers.decoders import make_decoder
from drivers.logfile import LogFile
from drivers.messages import Problem
from drivers.pictures.derived import Derived
from drivers.sniff import describe
from fusion.config.files import FILE_NAME
from fusion.config.schema import Source
from fusion.exports.summary import SourceSummary
from fusion.playback.plan import Plan
from fusion.playback.replay import Replay
from fusion.recording import salvage

_LOG_SUFFIXES = {".nmea", ".jsonl", ".klv", ".tlog"}
"""Nothing else has these, whereas a .txt, .csv or .bin beside the logs may be anything."""
_DATA_END = b"\x0f\x04" + bytes(7)  # MCAP's opcode and length; a checksum of four bytes follows
_PIECE_BYTES, _STRETCHES = 1024, 5
"""A stretch without a message is damage if it is a fifth of the log. Video or foreign frames leave far shorter ones."""


def unread_logs(drive: Path, replay: Replay) -> list[str]:
    """A line on each."""
    plan, lines = replay.plan, []
    for source in replay.summary.sources:
        settings, log = plan.logs.get(source.name, (None, None))
        why = _by_counts(source)
        if log and not source.messages:
            why = "nothing usable" + (f"; it seems to be {describe(log.head)}" if not source.kinds else "")
        elif settings and log and not why and not isinstance(log, Derived):
            why = _by_share(_share_read(settings, log))
        lines += [f"{log.path if log else f'source {source.name}'}: {why}"] if why else []
    lines += [f"{path}: {why}" for path in plan.recordings if (why := _by_share(_share_salvaged(path)))]
    return lines + [f"{path}: nothing usable, so it was skipped" for path in skipped_logs(drive, plan)]


def skipped_logs(drive: Path, plan: Plan) -> list[Path]:
    """In a folder with no config of its own, a log that is past recognition is passed over like any other file."""
    if not drive.is_dir() or plan.recordings or (drive / FILE_NAME).is_file():
        return []
    named = {Path(source.url).name for source in plan.config.source.values()} if plan.config else set()
    others = sorted(path for path in set(drive.iterdir()) - set(plan.inputs) if not path.name.startswith("."))
    return [path for path in others if path.is_file() and (path.name in named or _LOG_SUFFIXES & set(path.suffixes))]


def _by_counts(source: SourceSummary) -> str | None:
    """Many sound sentences or frames may go into one message, or into none."""
    lines = source.protocol in ("json", "csv")
    good, bad = max(source.messages, source.unused.total() if lines else source.kinds.total()), source.problems.total()
    return f"mostly unusable; {bad} of {good + bad} messages could not be read" if bad > good else None


def _by_share(share: float) -> str | None:
    return f"mostly unusable; only {share:.0%} of it could be read" if share < 0.5 else None


def _share_salvaged(path: Path) -> float:
    """Of a recording's bytes. The chunk after a hole is counted with it."""
    with path.open("rb") as file:
        lost, reached, hole = 0, 0, False
        for record in salvage.records(file, path):
            hole |= record is None
            if isinstance(record, Message):
                lost, reached, hole = lost + (file.tell() - reached) * hole, file.tell(), False
        file.seek(max(file.tell() - len(_DATA_END) - 4, 0))
        whole = not hole and file.read(len(_DATA_END)) == _DATA_END
    size = path.stat().st_size
    return 1 - (lost + (0 if whole else size - reached)) / (size or 1)


def _share_read(source: Source, log: LogFile) -> float:
    """By bytes. Decoders pass over what a failed card leaves, such as zeros, with one complaint or none."""
    decoder = make_decoder(log.format.protocol, source)
    size, stretch, longest = 0, 0, [0] * _STRETCHES
    for delivery in log.deliveries():
        data = b"" if isinstance(delivery, Problem) else delivery[1]
        for piece in (data[at : at + _PIECE_BYTES] for at in range(0, len(data), _PIECE_BYTES)):
            before, size = decoder.kinds.total(), size + len(piece)
            decoder.feed(piece)
            if decoder.kinds.total() == before:
                stretch += len(piece)
            elif stretch:
                heapq.heappushpop(longest, stretch)
                stretch = 0
    lost = sum(each for each in (*longest, stretch) if each > max(size / _STRETCHES, 2 * _PIECE_BYTES))
    return (1 - lost / (size or 1)) * log.position / (log.size or 1)  # reading stops at damage in a compressed file
