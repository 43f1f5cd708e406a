"""Fixes and track ends that the broker has not acknowledged, kept in SQLite across restarts."""

import asyncio
import logging
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple, TypeVar

log = logging.getLogger("fusion")

FORMAT_VERSION = 1
MAX_UNSTORED = 50_000
"""Letters held in memory while the disk fails."""

T = TypeVar("T")


class Letter(NamedTuple):
    """`number` is its place in the outbox, or 0 for a message that is not kept."""

    number: int
    topic: str
    payload: bytes
    qos: int = 1
    retain: bool = False
    ends_track: bool = False


class Store:
    """The database. One process holds it at a time."""

    def __init__(self, path: Path | None, limit: int) -> None:
        self._limit = limit
        self._db = sqlite3.connect(path or ":memory:", timeout=0.2, check_same_thread=False)
        try:
            self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
            if (version := self._db.execute("PRAGMA user_version").fetchone()[0]) > FORMAT_VERSION:
                raise sqlite3.OperationalError(f"its format is version {version}, from a later release")
            self._db.executescript(
                f"""PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
                CREATE TABLE IF NOT EXISTS letters (number INTEGER PRIMARY KEY,
                    topic TEXT NOT NULL, payload BLOB NOT NULL, ends_track INTEGER NOT NULL);
                PRAGMA user_version = {FORMAT_VERSION};"""
            )
            self.count, self.last = self._db.execute(
                "SELECT count(*), coalesce(max(number), 0) FROM letters"
            ).fetchone()
        except sqlite3.Error:
            self._db.close()
            raise

    def change(self, add: list[Letter], remove: list[int]) -> int:
        """One transaction. Returns how many of the oldest letters the limit forced out."""
        with self._db:
            count = (
                self.count
                - self._db.executemany("DELETE FROM letters WHERE number = ?", [(n,) for n in remove]).rowcount
            )
            rows = [(letter.number, letter.topic, letter.payload, letter.ends_track) for letter in add]
            count += self._db.executemany("INSERT OR IGNORE INTO letters VALUES (?, ?, ?, ?)", rows).rowcount
            over: int = max(count - self._limit, 0)
            self._db.execute(
                "DELETE FROM letters WHERE number IN (SELECT number FROM letters ORDER BY number LIMIT ?)", (over,)
            )
        self.count = count - over
        return over

    def read(self, after: int, up_to: int, most: int) -> list[Letter]:
        query = "SELECT * FROM letters WHERE number > ? AND number <= ? ORDER BY number LIMIT ?"
        rows = self._db.execute(query, (after, up_to, most))
        return [Letter(number, topic, payload, ends_track=bool(ends)) for number, topic, payload, ends in rows]

    def ending_topics(self) -> set[str]:
        return {topic for (topic,) in self._db.execute("SELECT topic FROM letters WHERE ends_track")}

    def close(self) -> None:
        self._db.close()


class Outbox:
    """Letters start in memory. `save` stores those that are still waiting, on a thread of its own.

    So while the broker answers promptly the disk is never touched, and a slow disk stalls nothing.
    """

    def __init__(self, path: Path | None, limit: int) -> None:
        self.forced_out = 0
        self.fault: str | None = None
        self._store, self._path = self._open(path, limit), path
        self._memory_only = self.fault
        self.last = int(self._store.last)
        self._unstored: dict[int, Letter] = {}
        self._done: list[int] = []
        self._thread = ThreadPoolExecutor(1, "outbox")
        self._saving = asyncio.Lock()

    def __len__(self) -> int:
        return int(self._store.count) + len(self._unstored) - len(self._done)

    def add(self, topic: str, payload: bytes, ends_track: bool) -> Letter:
        self.last += 1
        letter = self._unstored[self.last] = Letter(self.last, topic, payload, ends_track=ends_track)
        if len(self._unstored) > MAX_UNSTORED:
            del self._unstored[next(iter(self._unstored))]
            self.forced_out += 1
        return letter

    def acknowledge(self, number: int) -> None:
        if self._unstored.pop(number, None) is None:
            self._done.append(number)

    async def save(self, up_to: int) -> None:
        """Store the waiting letters up to a number, and delete the acknowledged."""
        await asyncio.shield(self._save(up_to))

    async def _save(self, up_to: int) -> None:
        async with self._saving:
            add, done = [letter for number, letter in self._unstored.items() if number <= up_to], list(self._done)
            if not add and not done:
                return
            try:
                self.forced_out += await self._call(self._store.change, add, done)
            except sqlite3.Error as error:
                self._report(f"the outbox {self._path} cannot be written ({error}); fixes wait in memory")
                return
            self.fault = self._memory_only
            del self._done[: len(done)]
            # One that was acknowledged meanwhile is in the database now, and must go again.
            self._done += [letter.number for letter in add if self._unstored.pop(letter.number, None) is None]

    async def read(self, after: int, up_to: int, most: int) -> list[Letter]:
        """The oldest waiting letters in a range of numbers."""
        async with self._saving:
            try:
                stored = await self._call(self._store.read, after, up_to, most + len(self._done))
            except sqlite3.Error as error:
                self._report(f"the outbox {self._path} cannot be read ({error})")
                stored = []
            done = set(self._done)
            unstored = [letter for number, letter in self._unstored.items() if after < number <= up_to]
            return sorted([letter for letter in stored if letter.number not in done] + unstored)[:most]

    async def ending_topics(self) -> set[str]:
        """The topics of the tracks whose ends are waiting."""
        async with self._saving:
            try:
                stored = await self._call(self._store.ending_topics)
            except sqlite3.Error:
                stored = set()
            return stored | {letter.topic for letter in self._unstored.values() if letter.ends_track}

    async def close(self) -> None:
        await self.save(self.last)
        await self._call(self._store.close)
        self._thread.shutdown()

    async def _call(self, function: Callable[..., T], *arguments: object) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)

    def _open(self, path: Path | None, limit: int) -> Store:
        """A damaged file is set aside, and one that cannot be used is left alone: the vehicle must still report."""
        try:
            try:
                if path:
                    path.parent.mkdir(parents=True, exist_ok=True)
                return Store(path, limit)
            except sqlite3.DatabaseError as error:
                if not path or isinstance(error, sqlite3.OperationalError):
                    raise
                aside = path.rename(path.with_name(f"{path.name}.damaged-{path.stat().st_mtime_ns}"))
                log.warning("the outbox was damaged (%s), and is kept as %s", error, aside)
                return Store(path, limit)
        except (OSError, sqlite3.Error) as error:
            self._report(
                f"the outbox {path} cannot be used ({error}); fixes wait in memory and will not survive a restart"
            )
            return Store(None, min(limit, MAX_UNSTORED))

    def _report(self, fault: str) -> None:
        self.fault = fault
        log.warning("%s", fault, extra={"topic": "outbox"})
