"""The search on disk, so that it outlasts a restart: the last message on each find and searched tile.

See docs/recording.md for the format. Lines are only ever added, so a power cut can damage the last alone.
"""

import asyncio
import contextlib
import logging
import os
from collections.abc import AsyncIterator, Callable, Sequence
from pathlib import Path

import msgspec

from drivers.links.supervisor import Supervisor
from drivers.messages import LATEST_TIME_S
from fusion.config import ConfigError
from fusion.results import Find, Lasting, Removed, Result, Searched, leaf_of

log = logging.getLogger("fusion")

FORMAT_VERSION = 1
_SYNC_S = 0.25
_SLACK_BYTES = 1 << 20  # the file is written anew once it is twice what it must hold, and this much more

_encode, _decode = msgspec.json.Encoder().encode, msgspec.json.Decoder(Lasting | Removed).decode


class _Head(msgspec.Struct, tag="eoir-fusion-search", tag_field="type"):
    format_version: int


def request_path(path: Path) -> Path:
    """While this file exists, a new search is asked for."""
    return path.with_name(path.name + ".clear")


def read_journal(path: Path) -> tuple[list[Lasting], int]:
    """What is kept, and the number of lines that could not be used. Raises OSError, or ConfigError if too new."""
    kept: dict[str, Lasting] = {}
    bad = 0
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            try:
                if number == 1:
                    if (version := msgspec.json.decode(line, type=_Head).format_version) > FORMAT_VERSION:
                        raise ConfigError(f"{path}: its format is version {version}, from a later release")
                elif isinstance(message := _decode(line), Removed):
                    kept.pop(leaf_of(message), None)
                else:
                    kept[leaf_of(message)] = _checked(message)
            except (msgspec.MsgspecError, ValueError, RecursionError) as error:
                bad += 1
                log.warning("%s, line %d: %s; the rest is read", path, number, error, extra={"topic": "journal"})
    return list(kept.values()), bad


def _checked(message: Lasting) -> Lasting:
    if not 0 <= message.time <= LATEST_TIME_S:
        raise ValueError("the time is out of range")
    if isinstance(message, Searched):
        from fusion.search.searched import layers_of

        layers_of(message)
    elif not (
        abs(message.lat_deg) <= 90
        and abs(message.lon_deg) <= 180
        and max(abs(message.hae_m), *(abs(value) ** 0.5 for row in message.cov_ned_m2 for value in row)) < 1e7
        and all(0 <= time <= LATEST_TIME_S for time in (message.first_time, message.updated))
    ):
        raise ValueError("the find's place or time is out of range")
    return message


class Journal:
    """Writing is on a thread. While the disk fails all is held in memory, as it always is, and tried again."""

    def __init__(self, path: Path, on_request: Callable[[], None]) -> None:
        self.fault: str | None = None
        self.saved: list[Lasting] = []
        self._path, self._on_request = path, on_request
        self._lines: dict[str, bytes] = {}
        self._waiting: dict[str, bytes] = {}
        self._size: int | None = None
        """Of the file, or None if it must be written anew."""
        self._usable = self._open = True
        try:
            self.saved, bad = read_journal(path) if path.exists() else ([], 0)
            if bad:
                self._keep_copy("damaged")
        except (OSError, ConfigError) as error:
            self._usable, self.fault = False, f"finds will not survive a restart, as the file is left alone: {error}"
            log.warning("%s", self.fault)
        self.put(self.saved)

    def put(self, results: Sequence[Result]) -> None:
        for result in results:
            if isinstance(result, Find | Searched):
                self._waiting[leaf_of(result)] = self._lines[leaf_of(result)] = _encode(result) + b"\n"
            elif isinstance(result, Removed) and leaf_of(result) in self._lines:
                del self._lines[leaf_of(result)]
                self._waiting[leaf_of(result)] = _encode(result) + b"\n"

    @contextlib.asynccontextmanager
    async def running(self, tasks: Supervisor) -> AsyncIterator[None]:
        writer = tasks.start("saving the search", self._keep_writing)
        try:
            yield
        finally:
            self._open = False
            await writer

    def take_request(self) -> bool:
        """The search that is given up stays as NAME.previous."""
        try:
            if not request_path(self._path).exists():
                return False
            self._keep_copy("previous")
            request_path(self._path).unlink()
        except OSError as error:
            log.warning("a new search cannot be begun: %s", error, extra={"topic": "journal"})
            return False
        return True

    def _keep_copy(self, suffix: str) -> None:
        if self._path.exists():
            self._path.with_name(f"{self._path.name}.{suffix}").write_bytes(self._path.read_bytes())

    async def _keep_writing(self) -> None:
        while True:
            await asyncio.sleep(_SYNC_S)
            last = not self._open
            await self._save()
            if last:
                return
            requested = await asyncio.to_thread(self.take_request)
            if requested:
                self._on_request()

    async def _save(self) -> None:
        waiting, self._waiting = self._waiting, {}
        if not self._usable or not (waiting or self.fault):
            return
        anew = self._size is None or self._size > 2 * sum(map(len, self._lines.values())) + _SLACK_BYTES
        lines = [_encode(_Head(FORMAT_VERSION)) + b"\n", *self._lines.values()] if anew else [*waiting.values()]
        try:
            self._size, self.fault = await asyncio.to_thread(self._write, lines, anew), None
        except OSError as error:
            self._size, self.fault = None, f"finds cannot be saved in {self._path}: {error.strerror}"
            log.warning("%s", self.fault, extra={"topic": "journal"})

    def _write(self, lines: list[bytes], anew: bool) -> int:
        path = self._path.with_name(self._path.name + ".part") if anew else self._path
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb" if anew else "ab") as file:
            file.writelines(lines)
            file.flush()
            os.fsync(file.fileno())
            size = file.tell()
        path.replace(self._path)
        return size
