"""Fixes and track ends that the broker has not accepted, kept across restarts."""

import asyncio
import contextlib
import logging
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from fusion.mqtt.store import Message as Message
from fusion.mqtt.store import Store, salvage

log = logging.getLogger("fusion")

MAX_UNSTORED = 50_000
"""Messages held in memory while the disk fails."""
_RETRY_S = 2.0

T = TypeVar("T")


class Outbox:
    """Messages start in memory. `save` stores those that are still waiting, on a thread of its own.

    So while the broker answers promptly the disk is never touched, and a slow disk stalls nothing.
    """

    def __init__(self, path: Path | None, limit: int) -> None:
        self.forced_out = self.unreadable = 0
        self.generation = 0
        """Goes up when messages have appeared behind those that were read."""
        self._trouble: str | None = None
        self._damage: str | None = None
        self._path, self._limit, self._retry_at = path, limit, 0.0
        self._store = self._open()
        # Without its file, it numbers from where no earlier run can have come to.
        self.last = int(self._store.last) if self._store else time.time_ns() // 1000
        self._unstored: dict[int, Message] = {}
        self._done: list[int] = []
        self._ending: tuple[int, set[str]] = -1, set()
        self._thread = ThreadPoolExecutor(1, "outbox")
        self._saving = asyncio.Lock()

    def __len__(self) -> int:
        return max(int(self._store.count if self._store else 0) + len(self._unstored) - len(self._done), 0)

    @property
    def fault(self) -> str | None:
        return self._trouble or self._damage

    def add(self, topic: str, payload: bytes, ends_track: bool) -> Message:
        self.last += 1
        message = self._unstored[self.last] = Message(self.last, topic, payload, ends_track=ends_track)
        if len(self._unstored) > MAX_UNSTORED:
            del self._unstored[next(iter(self._unstored))]
            self.forced_out += 1
        return message

    def acknowledge(self, number: int) -> None:
        if self._unstored.pop(number, None) is None and self._store:
            self._done.append(number)

    async def save(self, up_to: int) -> None:
        """Store the waiting messages up to a number, and delete the acknowledged."""
        await asyncio.shield(self._save(up_to))

    async def _save(self, up_to: int) -> None:
        async with self._saving:
            if self._store is None and time.monotonic() >= self._retry_at:
                self._adopt(await self._call(self._open))
            add, done = [message for number, message in self._unstored.items() if number <= up_to], list(self._done)
            if self._store is None or not (add or done):
                return
            try:
                self.forced_out += await self._call(self._store.change, add, done)
            except sqlite3.Error as error:
                await self._fail(error, "written")
                return
            self._trouble = None
            del self._done[: len(done)]
            # One that was acknowledged meanwhile is in the database now, and must go again.
            self._done += [message.number for message in add if self._unstored.pop(message.number, None) is None]

    async def read_fixes(self, after: int, up_to: int, most: int) -> tuple[list[Message], int]:
        """The oldest that wait in a range of numbers, and the number up to which those are all."""
        return await self._read(after, up_to, most, ends=False)

    async def read_ends(self) -> list[Message]:
        """They are never more than the outbox's bound, and each is soon sent."""
        return (await self._read(0, self.last, self._limit + MAX_UNSTORED, ends=True))[0]

    async def is_ending(self, topic: str) -> bool:
        """Whether an end on that topic is waiting, or was when first asked."""
        if self._ending[0] != self.generation:
            self._ending = self.generation, {message.topic for message in await self.read_ends()}
        return topic in self._ending[1]

    async def close(self) -> None:
        self._retry_at = 0.0
        await self.save(self.last)
        if self._store:
            await self._call(self._store.close)
        self._thread.shutdown()

    async def _read(self, after: int, up_to: int, most: int, ends: bool) -> tuple[list[Message], int]:
        async with self._saving:
            stored = list[Message]()
            try:
                if self._store:
                    stored, up_to = await self._call(self._store.read, after, up_to, most, ends)
                    await self._call(self._set_bad_rows_aside)
            except sqlite3.Error as error:
                await self._fail(error, "read")
            done = set(self._done)
            unstored = [each for n, each in self._unstored.items() if after < n <= up_to and each.ends_track == ends]
            messages = sorted([message for message in stored if message.number not in done] + unstored)
            return messages[:most], messages[most - 1].number if len(messages) > most else up_to

    def _set_bad_rows_aside(self) -> None:
        if self._store and (rows := self._store.bad):
            self._store.bad, self.unreadable = [], self.unreadable + len(rows)
            self._damage = f"{self.unreadable} rows of the outbox were no messages, and are kept in {self._path}.bad"
            log.warning("%s", self._damage, extra={"topic": "outbox"})
            with contextlib.suppress(OSError), Path(f"{self._path}.bad").open("a", encoding="utf-8") as file:
                file.writelines(f"{row!r}\n" for row in rows)

    async def _fail(self, error: sqlite3.Error, verb: str) -> None:
        if isinstance(error, sqlite3.OperationalError) or not (self._store and self._path):
            self._report(f"the outbox {self._path} cannot be {verb} ({error}); fixes wait in memory")
            return
        await self._call(self._store.close)
        self._adopt(await self._call(self._open, error))

    def _adopt(self, store: Store | None) -> None:
        self._store = store
        if store:
            self.last, self.generation = max(self.last, store.last), self.generation + 1

    async def _call(self, function: Callable[..., T], *arguments: object) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)

    def _open(self, damage: sqlite3.Error | None = None) -> Store | None:
        """A file that cannot be used is left alone and tried again: the vehicle must still report."""
        try:
            if self._path:
                self._path.parent.mkdir(parents=True, exist_ok=True)
            try:
                store = self._rebuilt(damage) if damage else Store(self._path, self._limit)
            except sqlite3.DatabaseError as error:
                if damage or isinstance(error, sqlite3.OperationalError):
                    raise
                store = self._rebuilt(error)
        except (OSError, sqlite3.Error) as error:
            self._retry_at = time.monotonic() + _RETRY_S
            self._report(f"the outbox {self._path} cannot be used ({error}); fixes wait in memory until it can")
            return None
        self._trouble = None
        return store

    def _rebuilt(self, damage: sqlite3.Error) -> Store:
        assert self._path
        aside = self._path.rename(self._path.with_name(f"{self._path.name}.damaged-{self._path.stat().st_mtime_ns}"))
        messages, store = salvage(aside), Store(self._path, self._limit)
        store.change(messages, [])
        store.last = max((message.number for message in messages), default=0)
        self._damage = f"the outbox was damaged ({damage}); {len(messages)} messages were saved from it, now {aside}"
        log.warning("%s", self._damage)
        return store

    def _report(self, fault: str) -> None:
        self._trouble = fault
        log.warning("%s", fault, extra={"topic": "outbox"})
