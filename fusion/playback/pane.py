"""A replay's photos or video on the map, and clicks on them."""

import asyncio
import contextlib
import functools
import sqlite3
from collections.abc import Callable, Sequence
from pathlib import Path

import msgspec

from drivers.extras import MissingExtra
from drivers.messages import Gimbal, Message, Observation, Problem, Range
from drivers.pictures.album import Moment
from fusion.alignment.intake import Entry
from fusion.alignment.waiting import Frame
from fusion.playback.replay import Replay
from fusion.results import Find, Rejected, Result
from fusion.web.crops import Sightings, crop_of
from fusion.web.pane import Click, Picture, data_url, drawn, jpeg_of

_AROUND_S = 3.0

_encode, _decode = msgspec.json.Encoder().encode, msgspec.json.Decoder(Message).decode


class ReplayPane:
    """The samples wait in a temporary database, so any picture's pose can be found again."""

    def __init__(self, replay: Replay, clicks: Path | None = None) -> None:
        self.sightings, self._replay, self._album, self._clicks = Sightings(), replay, replay.plan.album, clicks
        self.on_results: Callable[[Sequence[Result]], None] = lambda results: None
        self._db = sqlite3.connect("")
        self._db.execute("CREATE TABLE samples (time REAL, source TEXT, holds INTEGER, payload BLOB)")
        self._db.execute("CREATE INDEX by_time ON samples (holds, time)")
        self._image = functools.lru_cache(2)(self._album.picture)
        self._crop = functools.lru_cache(5000)(self._cut)

    def keep(self, entries: list[Entry]) -> None:
        rows = [
            (t, s, type(m) is Gimbal, _encode(m)) for t, s, m in entries if not isinstance(m, Problem | Observation)
        ]
        self._db.executemany("INSERT INTO samples VALUES (?, ?, ?, ?)", rows)

    async def picture(self, time: float, step: int, finds: list[Find]) -> Picture:
        index = min(max(await asyncio.to_thread(self._album.index_at, time) + step, 0), len(self._album) - 1)
        moment, image = self._album.moment(index), ""
        try:
            image = data_url(await asyncio.to_thread(lambda: jpeg_of(self._image(index))))
        except (ValueError, MissingExtra) as error:  # the next one may be whole
            return Picture(moment.time, f"{moment.name}: {error}", image, [])
        frame = self._frame(moment, Range(0.0, moment.time, moment.camera))
        pose = self._replay.engine.corrected(frame.pose) if isinstance(frame, Frame) else None
        return Picture(moment.time, moment.name, image, drawn(pose, finds))

    async def click(self, click: Click) -> None:
        moment = self._album.moment(self._album.index_at(click.time))
        seen = Observation(click.x, click.y, time=moment.time, camera=moment.camera, unit_image=True, marked=True)
        frame = self._frame(moment, seen)
        results = self._replay.engine.click(frame._replace(ranged=())) if isinstance(frame, Frame) else [frame]
        for rejected in (result for result in results if isinstance(result, Rejected)):
            raise ValueError(rejected.detail)
        self.sightings.add(results)
        self.on_results(results)
        try:
            if self._clicks:
                with self._clicks.open("ab") as file:
                    file.write(_encode(seen) + b"\n")
        except OSError as error:
            raise ValueError(f"the find was made, but {self._clicks} cannot be written: {error.strerror}") from None

    def crop(self, find: Find) -> bytes | None:
        fix = self.sightings.best.get(find.find_id)
        return self._crop(find.find_id, fix.seq) if fix else None

    def _cut(self, find_id: str, seq: int) -> bytes | None:
        fix = self.sightings.best[find_id]
        index = self._album.index_at(fix.time + 0.0004)
        with contextlib.suppress(ValueError, MissingExtra):
            if abs(self._album.moment(index).time - fix.time) < 0.2:
                return crop_of(self._image(index), fix, self._replay.engine.config)
        return None

    def _frame(self, moment: Moment, sighting: Observation | Range) -> Frame | Rejected:
        near = "SELECT * FROM samples WHERE holds IN (0, 1) AND time BETWEEN ? AND ?"
        rows = self._db.execute(near, (moment.time - _AROUND_S, moment.time + _AROUND_S)).fetchall()
        # A zoom, or a mast's angles, may be older.
        earlier = "SELECT * FROM samples WHERE holds = 1 AND time < ? ORDER BY time DESC LIMIT 50"
        rows += self._db.execute(earlier, (moment.time - _AROUND_S,)).fetchall()
        engine = self._replay.engine
        source = next((name for name, each in engine.config.source.items() if each.protocol in ("klv", "srt")), "")
        samples: list[Entry] = [(time, name, _decode(payload)) for time, name, _, payload in rows]
        return engine.frame_of((moment.time, source, sighting), samples)
