"""Plays a replay's results on the map, with pause, speed and seeking."""

import asyncio
import math
import sqlite3
from collections.abc import Callable, Iterable, Sequence
from typing import TypeGuard

import msgspec

from fusion.exports.archive import Archive
from fusion.playback.player import Player
from fusion.recording.work import REVIEW
from fusion.results import Find, Fix, Lasting, Mark, Rejected, Removed, Result, SensorFault, leaf_of
from fusion.search.document import Document
from fusion.web.board import MAX_TRAIL, TRAIL_STEP_S, Board
from fusion.web.server import Control

_TICK_S = 0.05
_MOST_PER_TICK = 5000

_encode, _decode = msgspec.json.Encoder().encode, msgspec.json.Decoder(Result).decode


class Timeline:
    """The results wait in a temporary database on disk, so a log of any length can be sought in."""

    def __init__(self, speed: float, archive: Archive | None = None) -> None:
        """The `archive` gets every result, and every find anew when people have marked it."""
        self._archive, self._final = archive, Document()
        self.on_change: Callable[[Sequence[Result]], None] = lambda results: None
        self.board = Board(lambda: self._position)
        self.on_split: Callable[[Mark], Sequence[Result]] = lambda mark: ()
        self.faults: Sequence[SensorFault] = ()
        """Each is shown from its own time on."""
        self._db = sqlite3.connect("")
        self._db.execute("CREATE TABLE results (time REAL, leaf TEXT, payload BLOB)")
        self._start, self._end = math.inf, -math.inf
        self._reached = 0.0
        self._player, self._position = Player(speed), 0.0
        """The second is how far the map has been shown."""

    def archived(self) -> Iterable[list[Result]]:
        return self._archive.batches() if self._archive else ()

    def write(self, results: Sequence[Result]) -> None:
        if self._archive:
            self._archive.write(results)
            for find in (each for each in results if isinstance(each, Find)):
                self._final.put(find)
        self._store(results)

    def _store(self, results: Sequence[Result]) -> None:
        if times := [r.time for r in results if not isinstance(r, Rejected | Lasting | Removed)]:
            self._start, self._end = min(self._start, *times), max(self._end, *times)
        rows: list[tuple[float, str | None, bytes]] = []
        for result in results:
            if isinstance(result, Lasting | Removed):  # in the order given, however long ago the object was seen
                time = result.first_time if _is_reviewed(result) else self._reached
                rows.append((min(time, self._reached), f"{result.platform}/{leaf_of(result)}", _encode(result)))
            elif not isinstance(result, Fix):
                self._reached = self._reached if isinstance(result, Rejected) else result.time
                rows.append((result.time, None, _encode(result)))
        self._db.executemany("INSERT INTO results VALUES (?, ?, ?)", rows)

    def add_late(self, results: Sequence[Result]) -> None:
        """What a click has found is known from the log's start on."""
        self._reached = self._start
        self._store(lasting := [result for result in results if isinstance(result, Lasting | Removed)])
        for result in lasting:
            self.board.put(result)
        self._amend(
            [each for result in results for each in (self._final.put(result) if result in lasting else [result])]
        )

    def _amend(self, results: Sequence[Result]) -> None:
        if self._archive:
            self._archive.write(results)
            self.on_change(results)

    async def mark(self, mark: Mark) -> None:
        """With no broker, it lasts only in the exports."""
        self.board.put(mark)
        self._amend(self._final.put(mark))
        if any(word.field == "split" for word in mark.words):
            self.add_late(self.on_split(mark))

    async def play(self) -> None:
        """Until cancelled. At the end it pauses."""
        self._db.execute("CREATE INDEX by_time ON results (time)")
        self._db.execute("CREATE INDEX by_leaf ON results (leaf, time) WHERE leaf NOT NULL")
        self._start, self._end = (self._start, self._end) if self._start <= self._end else (0.0, 0.0)
        self.control(Control(seek=self._start))
        while True:
            span = {"start": self._start, "end": self._end, "position": self._position}
            self.board.link = {
                "replay": span | {"speed": self._player.speed, "paused": self._player.paused},
                "faults": [fault.text for fault in self.faults if fault.time <= self._position],
            }
            await asyncio.sleep(_TICK_S)
            self._advance(min(self._player.position, self._end))
            if self._position >= self._end:
                self._player.set(self._end, paused=True)

    def control(self, wish: Control) -> None:
        if wish.seek is not None or (wish.paused is False and self._position >= self._end):
            self._seek(self._start if wish.seek is None else min(max(wish.seek, self._start), self._end))
        self._player.set(self._position, wish.speed, wish.paused)

    def _seek(self, time: float) -> None:
        """Enough of the past is shown again to give the trails, and the last word on each find and tile."""
        self.board.clear()
        self._position = time
        latest = "SELECT max(rowid) FROM results WHERE leaf NOT NULL AND time <= ? GROUP BY leaf"
        self._show(self._db.execute(f"SELECT payload FROM results WHERE rowid IN ({latest})", (time,)).fetchall())
        query = "SELECT payload FROM results WHERE time BETWEEN ? AND ? AND leaf IS NULL"
        query += " ORDER BY time DESC, rowid DESC LIMIT ?"
        rows = self._db.execute(query, (time - MAX_TRAIL * TRAIL_STEP_S, time, 4 * _MOST_PER_TICK))
        self._show(rows.fetchall()[::-1])

    def _advance(self, time: float) -> None:
        query = "SELECT payload FROM results WHERE time > ? AND time <= ? ORDER BY time, rowid LIMIT ?"
        rows = self._db.execute(query, (self._position, time, _MOST_PER_TICK)).fetchall()
        if len(rows) == _MOST_PER_TICK:  # too fast to show all that happens on the way
            self._seek(time)
        else:
            self._position = time
            self._show(rows)

    def _show(self, rows: list[tuple[bytes]]) -> None:
        for (payload,) in rows:
            result = _decode(payload)
            self.board.put(result, at=result.time)


def _is_reviewed(result: Result) -> TypeGuard[Find]:
    """Those all come at a replay's end."""
    return isinstance(result, Find) and result.search_id.startswith(REVIEW)
