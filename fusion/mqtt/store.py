"""The outbox's file. See docs/recording.md for the format."""

import contextlib
import sqlite3
from pathlib import Path
from typing import Any, NamedTuple

FORMAT_VERSION = 1
_MOST_HOLES = 200


class Message(NamedTuple):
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
        self._db.text_factory = bytes  # a damaged topic must not spoil the reading of other rows
        self.bad: list[Any] = []
        """Rows that were no messages, and have been taken out."""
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

    def change(self, add: list[Message], remove: list[int]) -> int:
        """One transaction. Returns how many of the oldest messages the limit forced out."""
        with self._db:
            count = (
                self.count
                - self._db.executemany("DELETE FROM letters WHERE number = ?", [(n,) for n in remove]).rowcount
            )
            rows = [(message.number, message.topic, message.payload, message.ends_track) for message in add]
            count += self._db.executemany("INSERT OR IGNORE INTO letters VALUES (?, ?, ?, ?)", rows).rowcount
            over: int = max(count - self._limit, 0)
            self._db.execute(
                "DELETE FROM letters WHERE number IN (SELECT number FROM letters ORDER BY number LIMIT ?)", (over,)
            )
        self.count = count - over
        return over

    def read(self, after: int, up_to: int, most: int, ends: bool) -> tuple[list[Message], int]:
        """Of one kind, and the number up to which they were sought."""
        query = (
            "SELECT * FROM letters WHERE number > ? AND number <= ? AND (ends_track IS NOT 0) = ? ORDER BY 1 LIMIT ?"
        )
        rows = self._db.execute(query, (after, up_to, ends, most)).fetchall()
        messages = [_message(row) for row in rows]
        if bad := [row for row, message in zip(rows, messages, strict=True) if message is None]:
            self.bad += bad
            with contextlib.suppress(sqlite3.Error):
                self.change([], [row[0] for row in bad])
        return list(filter(None, messages)), rows[-1][0] if len(rows) == most else up_to

    def close(self) -> None:
        self._db.close()


def salvage(path: Path) -> list[Message]:
    """What can be read of a damaged file. After each unreadable page it tries further on."""
    found: dict[int, Message] = {}
    with contextlib.suppress(sqlite3.Error), contextlib.closing(sqlite3.connect(path)) as database:
        database.text_factory, after, leap = bytes, 0, 1
        for _ in range(_MOST_HOLES):
            try:
                while row := database.execute("SELECT * FROM letters WHERE number > ? LIMIT 1", (after,)).fetchone():
                    after, leap = max(row[0], after + 1), 1
                    found |= {row[0]: message} if (message := _message(row)) else {}
                break
            except sqlite3.DatabaseError:
                after, leap = after + leap, leap + leap // 4 + 1
    return list(found.values())


def _message(row: Any) -> Message | None:
    number, topic, payload, ends = row
    with contextlib.suppress(AttributeError, UnicodeError):
        text = topic.decode()
        if isinstance(payload, bytes) and 0 < len(topic) < 1000 and text.isprintable() and not {"+", "#"} & set(text):
            return Message(number, text, payload, ends_track=ends != 0)
    return None
