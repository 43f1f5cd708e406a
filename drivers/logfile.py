"""Streams a log, of one file or several, as the deliveries that a link would have made."""

import io
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from drivers.decoders.lines import MAX_LINE_BYTES
from drivers.decoders.mavlink import frame_length
from drivers.fields import read_time
from drivers.messages import LATEST_TIME_S, Problem
from drivers.sniff import Format, describe, sniff, split_stamp
from drivers.text import Damaged, read_chunks

_HEAD_BYTES = 262_144
_TLOG_RECORD = re.compile(rb"(?s)\x00.{7}[\xfd\xfe]..")
_COMMENTS = re.compile(rb"(?:#[^\r\n]*[\r\n]+)+")

Delivery = tuple[float | None, bytes] | Problem
"""Bytes, after the host's time stamp if the log has any."""


class UnreadableLog(Exception):
    """A file that holds nothing usable."""


class LogFile:
    """The protocol is told from the content; `protocol` settles it where the content does not.

    `later` are the files that go on from `path`, wherever it was cut. While they are read, `reading` is the present
    one, and `lines_before` the number of lines in those before it. `contents` stand for those of a file, as its
    subtitles do for a video.
    """

    def __init__(
        self,
        path: Path,
        protocol: str | None = None,
        later: Sequence[Path] = (),
        contents: Mapping[Path, bytes] | None = None,
    ) -> None:
        self.path, self.paths, self.contents = path, [path, *later], contents or {}
        self.size, self.position = sum(map(self._size, self.paths)), 0
        self.reading, self.lines_before, self.head = path, 0, b""
        self.format, self._damage = Format(""), list[Problem]()
        for chunk in self._chunks():
            self.head += chunk
            if len(self.head) >= _HEAD_BYTES:
                break
        if self._damage and not self.head:
            raise UnreadableLog(f"{path}: {self._damage[0].cause}")
        found = sniff(self.head)
        if protocol and (
            found is None or {found.protocol, protocol} not in ({"csv", "json"}, {"mavlink", "ardupilot"})
        ):
            found = Format(protocol, found.stamps if found and found.protocol == protocol else None)
        if found is None:
            raise UnreadableLog(f"{path}: nothing usable; it seems to be {describe(self.head)}")
        self.format, self.position = found, 0

    def deliveries(self) -> Iterator[Delivery]:
        """From the start. `position` follows, in bytes of the files."""
        self._damage, chunks = [], self._chunks()
        if self.format.stamps == "tlog":
            yield from _tlog_records(chunks)
        elif self.format.stamps == "lines":
            yield from _stamped_lines(chunks)
        else:
            first = next(chunks, b"")
            if self.format.protocol == "nmea" and (header := _COMMENTS.match(first)):
                first = b"\n" * header[0].count(b"\n") + first[header.end() :]
            yield from ((None, chunk) for chunk in itertools.chain([first], chunks))
        yield from self._damage

    def _chunks(self) -> Iterator[bytes]:
        before, lines, ended = 0, 0, True
        for path in self.paths:
            try:
                with io.BytesIO(self.contents[path]) if path in self.contents else path.open("rb") as file:
                    for number, chunk in enumerate(read_chunks(file)):
                        if not number and not ended and self._begins_a_line(chunk):
                            lines += 1
                            yield b"\n"
                        if not number:
                            self.reading, self.lines_before = path, lines
                        self.position, ended = before + file.tell(), chunk.endswith((b"\n", b"\r"))
                        lines += (chunk.count(b"\n") or chunk.count(b"\r")) if self.paths[1:] else 0
                        yield chunk
            except Damaged as error:
                self._damage.append(Problem("malformed", f"in {path.name}, {error}" if self.paths[1:] else str(error)))
            before += self._size(path)

    def _size(self, path: Path) -> int:
        return len(self.contents[path]) if path in self.contents else path.stat().st_size

    def _begins_a_line(self, chunk: bytes) -> bool:
        """Or else the file before it was cut in the middle of one."""
        first = chunk.partition(b"\n")[0]
        if self.format.protocol == "csv":
            return first.count(b",") + first.count(b";") >= max(map(self.head.partition(b"\n")[0].count, (b",", b";")))
        if self.format.stamps == "lines":
            return split_stamp(first)[0] is not None
        if self.format.protocol == "srt":
            return True
        return self.format.protocol in ("nmea", "json") and first.startswith((b"{", b"$"))


def _lines(chunks: Iterable[bytes]) -> Iterator[bytes]:
    rest = b""
    for chunk in chunks:
        *lines, rest = (rest + chunk).splitlines(keepends=True) or [b""]
        yield from lines
        if len(rest) > MAX_LINE_BYTES + 100:
            yield rest
            rest = b""
    yield rest + b"\n"


def _stamped_lines(chunks: Iterable[bytes]) -> Iterator[Delivery]:
    stamp = None
    for number, whole in enumerate(_lines(chunks), 1):
        text, line = split_stamp(whole)
        try:  # thirteen digits are milliseconds, and sixteen microseconds
            digits = len(text) if text and text.isdigit() else 0
            stamp = int(text or 0) / 10 ** (digits - 10) if digits in (13, 16, 19) else read_time(text) or stamp
        except ValueError as error:
            yield Problem("malformed", f"the host's stamp: {error}", number)
            line = b"\n"
        yield stamp, b"\n" if line.startswith(b"#") else line


def _tlog_records(chunks: Iterable[bytes]) -> Iterator[Delivery]:
    """Each frame follows eight bytes of microseconds since 1970."""
    data = b""
    for chunk in chunks:
        data, at = data + chunk, 0
        while found := _TLOG_RECORD.search(data, at):
            at = found.start()
            stamp, end = int.from_bytes(data[at : at + 8]) / 1e6, at + 8 + frame_length(found[0][8:])
            if end > len(data):
                break
            if stamp <= LATEST_TIME_S:
                yield stamp, data[at + 8 : end]
            at = end if stamp <= LATEST_TIME_S else at + 1
        data = data[at if found else max(at, len(data) - 10) :]
