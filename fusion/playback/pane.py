"""A replay's photos or video on the map, and clicks on them."""

import asyncio
import contextlib
import functools
import sqlite3
from collections.abc import Callable, Sequence
from pathlib import Path

import msgspec

from drivers.extras import MissingExtra
from drivers.messages import Gimbal, Message, Observation, Problem, Range, Ties
from drivers.pictures.owners import Owned
from drivers.pictures.photo import Photo
from drivers.pictures.reel import Reel, image_of
from drivers.pictures.sightings import click_on, dated
from fusion.alignment.intake import Entry
from fusion.alignment.waiting import Frame
from fusion.engine import Engine
from fusion.playback.replay import Replay
from fusion.results import Candidate, Find, Fix, Rejected, Result
from fusion.web.crops import Sightings, crop_of
from fusion.web.pane import Click, Picture, data_url, drawn, jpeg_of

_AROUND_S = 3.0

_encode, _decode = msgspec.json.Encoder().encode, msgspec.json.Decoder(Message).decode


class ReplayPane:
    """The samples wait in a temporary database, so any picture's pose can be found again."""

    def __init__(self, replay: Replay, clicks: Path | None = None) -> None:
        self.sightings, self._replay, self._clicks = Sightings(), replay, clicks
        self.on_results: Callable[[Sequence[Result]], None] = lambda results: None
        self._plans = [plan for plan in (replay.plan, *replay.plan.later) if plan.pictures]
        self._aircraft = {picture: number for number, plan in enumerate(self._plans) for picture in plan.pictures}
        self.reel = Reel({picture: plan.album.offset_s for plan in self._plans for picture in plan.pictures})
        self._db = sqlite3.connect("")
        self._db.execute("CREATE TABLE samples (aircraft INTEGER, time REAL, source TEXT, holds INTEGER, payload BLOB)")
        self._db.execute("CREATE INDEX by_time ON samples (aircraft, holds, time)")
        self._image = functools.lru_cache(2)(image_of)
        self._crop = functools.lru_cache(5000)(lambda find_id, seq: self._cut(self.sightings.best[find_id]))

    def keep(self, entries: list[Entry]) -> None:
        if self._replay.engines[-1:] == [self._replay.engine]:
            samples = (entry for entry in entries if not isinstance(entry[2], Problem | Observation | Ties))
            rows = [(len(self._replay.engines) - 1, t, s, type(m) is Gimbal, _encode(m)) for t, s, m in samples]
            self._db.executemany("INSERT INTO samples VALUES (?, ?, ?, ?, ?)", rows)

    async def picture(self, time: float, step: int, finds: list[Find], shown: int | None = None) -> Picture:
        number = await asyncio.to_thread(self.reel.number_at, time, shown)
        owned = self.reel[number := min(max(number + step, 0), len(self.reel) - 1)]
        time, name = self.reel.time_of(owned), owned.picture.path.name
        name = name if owned.frame is None else f"{name} · Frame {owned.frame}"
        try:
            image = data_url(await asyncio.to_thread(lambda: jpeg_of(self._image(owned))))
        except (ValueError, MissingExtra) as error:  # the next one may be whole
            return Picture(time, f"{name}: {error}", "", [], number)
        frame = self._frame(owned, Range(0.0, time, owned.picture.camera))
        pose = self._engine(owned).corrected(frame.pose) if isinstance(frame, Frame) else None
        return Picture(time, name, image, drawn(pose, finds), number)

    async def click(self, click: Click) -> None:
        owned = self.reel[self.reel.number_at(click.time, click.number)]
        plan, folder = self._plans[self._aircraft[owned.picture]], self._clicks.parent if self._clicks else Path()
        if isinstance(photo := owned.picture, Photo) and not photo.angles_deg and len(plan.logs) == 1:
            raise ValueError("; ".join(photo.lacks))
        saved = click_on(plan.album, owned, click.x, click.y, folder)
        frame = self._frame(owned, dated(plan.album, saved, owned))
        results = self._engine(owned).click(frame._replace(ranged=())) if isinstance(frame, Frame) else [frame]
        for rejected in (result for result in results if isinstance(result, Rejected)):
            raise ValueError(rejected.detail)
        self.sightings.add(results)
        self.on_results(results)
        try:
            if self._clicks:
                with self._clicks.open("ab") as file:
                    file.write(_encode(saved) + b"\n")
        except OSError as error:
            raise ValueError(f"the find was made, but {self._clicks} cannot be written: {error.strerror}") from None

    def crop(self, find: Find | Candidate) -> bytes | None:
        if isinstance(find, Candidate):
            return self._cut(find)
        fix = self.sightings.best.get(find.find_id)
        return self._crop(find.find_id, fix.seq) if fix else None

    def _engine(self, owned: Owned) -> Engine:
        return self._replay.engines[self._aircraft[owned.picture]]

    def _cut(self, fix: Fix | Candidate) -> bytes | None:
        for owned in self.reel.around(fix.time):
            config = self._engine(owned).config
            if config.platform.id == fix.platform and owned.picture.camera in (None, fix.camera):
                with contextlib.suppress(ValueError, MissingExtra):
                    return crop_of(self._image(owned), fix, config)
        return None

    def _frame(self, owned: Owned, sighting: Observation | Range) -> Frame | Rejected:
        aircraft, time = self._aircraft[owned.picture], self.reel.time_of(owned)
        near = "SELECT * FROM samples WHERE aircraft = ? AND holds IN (0, 1) AND time BETWEEN ? AND ?"
        rows = self._db.execute(near, (aircraft, time - _AROUND_S, time + _AROUND_S)).fetchall()
        # A zoom, or a mast's angles, may be older.
        earlier = "SELECT * FROM samples WHERE aircraft = ? AND holds = 1 AND time < ? ORDER BY time DESC LIMIT 50"
        rows += self._db.execute(earlier, (aircraft, time - _AROUND_S)).fetchall()
        samples: list[Entry] = [(at, name, _decode(payload)) for _, at, name, _, payload in rows]
        source = "" if isinstance(owned.picture, Photo) else owned.picture.log or ""
        return self._engine(owned).frame_of((time, source, sighting), samples)
