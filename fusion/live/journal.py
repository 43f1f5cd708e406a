"""The search on disk, so that it outlasts a restart: the last message on each find and searched tile.

See docs/recording.md for the format. Lines are only ever added, so a power cut can damage the last alone.
"""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Callable, Sequence
from pathlib import Path

import msgspec

from drivers.links.supervisor import Supervisor
from fusion.config import ConfigError
from fusion.recording.saved import FORMAT_VERSION, Head, draft_path, read_saved, write_through
from fusion.results import FLEET, Lasting, Removed, Result, Search, Searched, leaf_of
from fusion.sanity import is_sane

log = logging.getLogger("fusion")

_SYNC_S = 0.25
_SLACK_BYTES = 1 << 20  # the file is written anew once it is twice what it must hold, and this much more

_encode, _decode = msgspec.json.Encoder().encode, msgspec.json.Decoder(Lasting | Removed).decode


def request_path(path: Path) -> Path:
    """While this file exists, a new search is asked for."""
    return path.with_name(path.name + ".clear")


def is_journal(path: Path) -> bool:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return b"eoir-fusion-search" in file.readline(200)
    return False


def read_journal(path: Path, of_fleet: bool = False) -> tuple[list[Lasting], int]:
    """What is kept, and the number of lines that could not be used. Raises OSError, or ConfigError if too new."""
    kept, bad = dict[str, Lasting](), 0
    for message in read_saved(path, lambda line: _checked(_decode(line), of_fleet)):
        bad += message is None
        if isinstance(message, Removed):
            kept.pop(f"{message.platform}/{leaf_of(message)}", None)
        elif isinstance(message, Lasting):
            kept[f"{message.platform}/{leaf_of(message)}"] = message
    return list(kept.values()), bad


def _checked(message: Lasting | Removed, of_fleet: bool) -> Lasting | Removed:
    if not (isinstance(message, Removed) or is_sane(message)):
        raise ValueError("a place or a time is out of range")
    if isinstance(message, Searched) and not of_fleet:
        from fusion.search.searched import layers_of

        layers_of(message)
    return message


class Journal:
    """Writing is on a thread. While the disk fails all is held in memory, as it always is, and tried again."""

    def __init__(self, path: Path, on_request: Callable[[], None], platform: str = "") -> None:
        self.fault: str | None = None
        self.saved: list[Lasting] = []
        self._path, self._on_request, self._platform = path, on_request, platform
        self._head: Search | None = None
        self._request_ns: int | None = None
        """The time of the request that was last obeyed. Its file goes once the new search is saved."""
        self._is_new, self._saving = False, asyncio.Lock()
        self._lines: dict[str, bytes] = {}
        self._waiting: dict[str, bytes] = {}
        self._size: int | None = None
        """Of the file, or None if it must be written anew."""
        self._usable = self._open = True
        try:
            self.saved, bad = read_journal(path, platform == FLEET) if path.exists() else ([], 0)
            if bad:
                self._keep_copy("damaged")
        except (OSError, ConfigError) as error:
            self._usable, self.fault = False, f"finds will not survive a restart, as the file is left alone: {error}"
            log.warning("%s", self.fault)
        self._started = False
        self.put(self.saved)
        self._started = True

    def put(self, results: Sequence[Result]) -> None:
        for result in results:
            if isinstance(result, Lasting | Removed):  # a vehicle's are all its own, even if its id has been changed
                key = f"{result.platform * (self._platform == FLEET)}/{leaf_of(result)}"
                self._waiting[key] = self._lines[key] = _encode(self._noted(result)) + b"\n"
                if isinstance(result, Removed):
                    del self._lines[key]

    async def reserve(self, reservation: Search) -> bool:
        """Whether it is now on the disk."""
        if self._head and any(end.search_id == reservation.search_id for end in self._head.cleared):
            return False
        self.put([reservation])
        await self._save()
        return not self.fault

    @contextlib.asynccontextmanager
    async def running(self, tasks: Supervisor) -> AsyncIterator[None]:
        writer = tasks.start("saving the search", self._keep_writing)
        try:
            yield
        finally:
            self._open = False
            await writer

    def take_request(self) -> bool:
        """It is obeyed at once, even if the disk fails: put off, it would clear what is found meanwhile."""
        try:
            before, self._request_ns = self._request_ns, self._requested_ns()
        except OSError:
            return False
        return before != self._request_ns

    def _requested_ns(self) -> int:
        return request_path(self._path).stat().st_mtime_ns

    def _noted(self, message: Lasting | Removed) -> Lasting | Removed:
        """A reservation stands until its search ends."""
        if isinstance(message, Search):
            if self._head and self._head.search_id == message.search_id:
                message = msgspec.structs.replace(message, last_number=max(message.last_number, self._head.last_number))
            elif self._started and message.cleared:
                self._is_new = True
                if self._request_ns is None and self._platform != FLEET:
                    log.warning("the base has begun a new search; the last is kept as %s.previous", self._path)
            self._head = message
        return message

    def _keep_copy(self, suffix: str) -> None:
        """By a link where the disk has those, which needs no room. The file is then written anew."""
        if self._path.exists():
            (copy := self._path.with_name(f"{self._path.name}.{suffix}")).unlink(missing_ok=True)
            try:
                copy.hardlink_to(self._path)
            except OSError:
                copy.write_bytes(self._path.read_bytes())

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
        async with self._saving:
            await self._save_waiting()

    async def _save_waiting(self) -> None:
        waiting, self._waiting = self._waiting, {}
        if not self._usable or not (waiting or self.fault):
            return
        anew = self._is_new or self._size is None or self._size > 2 * sum(map(len, self._lines.values())) + _SLACK_BYTES
        lines = [_encode(Head(FORMAT_VERSION)) + b"\n", *self._lines.values()] if anew else [*waiting.values()]
        is_new, self._is_new = self._is_new, False
        try:
            self._size, self.fault = await asyncio.to_thread(self._write, lines, anew, is_new), None
        except OSError as error:
            self._is_new |= is_new
            self._size, self.fault = None, f"finds cannot be saved in {self._path}: {error.strerror}"
            log.warning("%s", self.fault, extra={"topic": "journal"})

    def _write(self, lines: list[bytes], anew: bool, is_new: bool) -> int:
        path = draft_path(self._path) if anew else self._path
        size = write_through(path, lines, anew)
        if is_new and (self._request_ns is not None or self._platform != FLEET):
            self._keep_copy("previous")
        path.replace(self._path)
        if is_new and self._request_ns is not None:
            with contextlib.suppress(OSError):
                if self._request_ns == self._requested_ns():
                    request_path(self._path).unlink()
                    self._request_ns = None
        return size
