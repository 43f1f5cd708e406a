"""What the adjustment has learned, on disk, so that it outlasts a restart. See docs/recording.md for the format."""

import asyncio
import codecs
import contextlib
import logging
import zlib
from collections.abc import AsyncIterator, Callable
from pathlib import Path

import msgspec

from drivers.links.supervisor import Supervisor
from fusion.adjustment.learned import FORMAT_VERSION, Learned
from fusion.config import ConfigError
from fusion.recording.saved import draft_path, write_through

log = logging.getLogger("fusion")

_SAVE_S = 5.0  # two or three keyframes, which add little; and some 3 kB so often do not wear a memory card out


class _Head(msgspec.Struct, tag="eoir-fusion-calibration", tag_field="type"):
    """A damaged digit is still a digit, so the next line has a checksum."""

    format_version: int
    crc32: int | None = None


def calibration_path(journal: Path) -> Path:
    return journal.with_name(journal.name + ".calibration")


def read_calibration(path: Path) -> Learned:
    """Raises OSError, ValueError if it is damaged, or ConfigError if it is too new."""
    first, _, rest = path.read_bytes().removeprefix(codecs.BOM_UTF8).partition(b"\n")
    try:
        head = msgspec.json.decode(first, type=_Head)
        if head.format_version > FORMAT_VERSION:
            raise ConfigError(f"{path}: its format is version {head.format_version}, from a later release")
        if head.crc32 != zlib.crc32(rest.strip()):
            raise ValueError("its checksum is wrong")
        return msgspec.json.decode(rest, type=Learned)
    except (msgspec.MsgspecError, RecursionError) as error:
        raise ValueError(str(error)) from None


def write_calibration(path: Path, learned: Learned) -> None:
    body = msgspec.json.encode(learned)
    head = msgspec.json.encode(_Head(FORMAT_VERSION, zlib.crc32(body)))
    write_through(draft := draft_path(path), [head + b"\n", body + b"\n"], anew=True)
    draft.replace(path)


class CalibrationFile:
    """`saved` is what the last run left. Writing is on a thread, and is tried again while the disk fails."""

    def __init__(self, path: Path, learned: Callable[[], Learned | None]) -> None:
        self.fault: str | None = None
        self.saved: Learned | None = None
        self._path, self._learned, self._usable = path, learned, True
        self._written: Learned | None = None
        self._closed = asyncio.Event()
        try:
            self.saved = read_calibration(path) if path.exists() else None
        except (OSError, ConfigError) as error:
            self._usable = False
            self.fault = f"the calibration will not survive a restart, as the file is left alone: {error}"
            log.warning("%s", self.fault)
        except ValueError as error:
            log.warning("%s is damaged (%s); the calibration is learned afresh", path, error)

    @contextlib.asynccontextmanager
    async def running(self, tasks: Supervisor) -> AsyncIterator[None]:
        writer = tasks.start("saving the calibration", self._keep_saving)
        try:
            yield
        finally:
            self._closed.set()
            await writer

    async def _keep_saving(self) -> None:
        last = not self._usable
        while not last:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._closed.wait(), _SAVE_S)
            last = self._closed.is_set()
            if (learned := self._learned()) and learned != self._written:
                await self._save(learned)

    async def _save(self, learned: Learned) -> None:
        try:
            await asyncio.to_thread(write_calibration, self._path, learned)
        except OSError as error:
            self.fault = f"the calibration cannot be saved in {self._path}: {error.strerror}"
            log.warning("%s", self.fault, extra={"topic": "calibration file"})
        else:
            self._written, self.fault = learned, None
