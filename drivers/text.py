"""Files as people save them: gzipped, in UTF-16 or UTF-32, with a byte-order mark."""

import codecs
import gzip
import zlib
from collections.abc import Iterator
from io import BufferedIOBase

CHUNK_BYTES = 65_536

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class Damaged(ValueError):
    """The rest of a compressed file cannot be read."""


def read_chunks(file: BufferedIOBase) -> Iterator[bytes]:
    """A seekable file's content, unpacked, with any wide text turned into UTF-8."""
    zipped = file.read(2) == b"\x1f\x8b"
    file.seek(0)
    stream = gzip.GzipFile(fileobj=file) if zipped else file
    try:
        chunk = stream.read1(CHUNK_BYTES)
        encoding = wide_encoding(chunk)
        transcoder = codecs.getincrementaldecoder(encoding)("replace") if encoding else None
        chunk = chunk.removeprefix(codecs.BOM_UTF8)
        while chunk:
            yield transcoder.decode(chunk).encode() if transcoder else chunk
            chunk = stream.read1(CHUNK_BYTES)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise Damaged(f"the gzip data is cut off or damaged ({error}); what came before was read") from error


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32 by its mark, or UTF-16 by a zero beside each character."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:64:2], head[1:64:2]
    for characters, zeros, encoding in ((even, odd, "utf-16-le"), (odd, even, "utf-16-be")):
        if len(zeros) >= 8 and not any(zeros) and all(characters):
            return encoding
    return None


def decode_legacy(data: bytes) -> str:
    """UTF-8, or else Windows-1252, in which Excel saves a plain CSV in the west."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def decode_text(data: bytes, legacy: bool = False) -> str:
    """A whole text file with LF line ends. Unless `legacy`, a code page raises ValueError, naming the line."""
    if legacy and not wide_encoding(data):
        data = decode_legacy(data.removeprefix(codecs.BOM_UTF8)).encode()
    try:
        text = data.decode(wide_encoding(data) or "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
