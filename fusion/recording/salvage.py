"""An MCAP file's records, with damage costing only the chunk that it is in."""

import contextlib
import io
import logging
import mmap
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from mcap.data_stream import ReadDataStream
from mcap.opcode import Opcode
from mcap.reader import make_reader
from mcap.records import Channel, Chunk, McapRecord, Metadata
from mcap.stream_reader import breakup_chunk

from fusion.recording.series import MAGIC

log = logging.getLogger("fusion")

SPARE_CHANNEL = "eoir-fusion-channel"
_MOST_BYTES = 1 << 28
_COMPRESSION, _ITS_PLACE = b"\x04\0\0\0zstd", 37  # in every chunk of ours, so one can be found without the last


def records(file: BinaryIO, path: Path) -> Iterator[McapRecord | None]:
    """Metadata, channels and messages, and None for each hole."""
    file.seek(len(MAGIC))
    while True:
        start = file.tell()
        try:
            found = _next_records(file)
        except Exception:  # damage may fall anywhere, and the library raises whatever it then meets
            resume = _next_chunk(file, start + 1)
            fate = "it is replayed up to there" if resume is None else f"it goes on at byte {resume}"
            log.warning("%s: at byte %d the recording is cut off or damaged; %s", path, start, fate)
            if resume is None:
                return
            yield from (*_summarised_channels(file), None)
            file.seek(resume)
            continue
        if found is None:
            return
        yield from found


def _next_records(file: BinaryIO) -> list[McapRecord] | None:
    opcode, length = file.read(1)[0], int.from_bytes(file.read(8), "little")
    if not 0 < opcode <= Opcode.DATA_END or length > _MOST_BYTES or len(body := file.read(length)) < length:
        raise ValueError
    stream = ReadDataStream(io.BytesIO(body))
    if opcode == Opcode.CHUNK:
        if (chunk := Chunk.read(stream)).uncompressed_size > _MOST_BYTES:
            raise ValueError
        return breakup_chunk(chunk, validate_crc=True)
    if opcode == Opcode.METADATA and (record := Metadata.read(stream)).name == SPARE_CHANNEL:
        return [Channel(int(record.metadata["id"]), record.metadata["topic"], "", record.metadata, 0)]
    if opcode in (Opcode.METADATA, Opcode.CHANNEL):
        return [record if opcode == Opcode.METADATA else Channel.read(stream)]
    return None if opcode == Opcode.DATA_END and length == 4 else []


def _next_chunk(file: BinaryIO, after: int) -> int | None:
    with contextlib.suppress(OSError, ValueError), mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        at = after + _ITS_PLACE
        while (at := data.find(_COMPRESSION, at)) >= 0:
            if data[at - _ITS_PLACE] == Opcode.CHUNK:
                return at - _ITS_PLACE
            at += 1
    return None


def _summarised_channels(file: BinaryIO) -> list[Channel]:
    """A file that was closed lists them again at its end."""
    file.seek(0)
    with contextlib.suppress(Exception):
        return list(summary.channels.values()) if (summary := make_reader(file).get_summary()) else []
    return []
