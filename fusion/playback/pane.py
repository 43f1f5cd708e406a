"""A replay's photos or video on the map, and clicks on them."""

import asyncio
import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import msgspec

from drivers.extras import MissingExtra
from drivers.pictures.reel import image_of
from drivers.pictures.sightings import click_on, dated
from fusion.alignment.waiting import Frame
from fusion.playback.images import Crops, size_of, whole_jpeg
from fusion.playback.poses import Poses
from fusion.playback.replay import Replay
from fusion.recording.work import REVIEW
from fusion.results import Candidate, Find, Rejected, Result
from fusion.web.crops import Sightings
from fusion.web.pane import Click, Picture, data_url, drawn, jpeg_of


class ReplayPane:
    """To show pictures and take clicks, it must be made before the replay runs. Crops alone need no `poses`."""

    def __init__(self, replay: Replay, clicks: Path | None = None, poses: bool = True) -> None:
        self.sightings, self._replay, self._clicks = Sightings(), replay, clicks
        self.on_results: Callable[[Sequence[Result]], None] = lambda results: None
        self._shelf, self.reel = replay.shelf, replay.shelf.reel
        self._poses = replay.poses if poses else Poses(replay.shelf, replay.engines)
        self._image, self._crops = functools.lru_cache(2)(image_of), Crops(replay.shelf)

    async def picture(self, time: float, step: int, finds: list[Find], shown: int | None = None) -> Picture:
        number = await asyncio.to_thread(self.reel.number_at, time, shown)
        owned = self.reel[number := min(max(number + step, 0), len(self.reel) - 1)]
        time, name = self.reel.time_of(owned), owned.picture.path.name
        name = name if owned.frame is None else f"{name} · Frame {owned.frame}"
        try:
            image = data_url(await asyncio.to_thread(lambda: jpeg_of(self._image(owned))))
        except (ValueError, MissingExtra) as error:  # the next one may be whole
            return Picture(time, f"{name}: {error}", "", [], number)
        return Picture(time, name, image, drawn(self._poses.corrected(owned), finds), number, size_of(owned))

    async def click(self, click: Click) -> None:
        owned = self.reel[self.reel.number_at(click.time, click.number)]
        album, folder = self._shelf.plan_of(owned.picture).album, self._clicks.parent if self._clicks else Path()
        saved = msgspec.structs.replace(click_on(album, owned, click.x, click.y, folder), label=click.label)
        frame = self._poses.frame(owned, dated(album, saved, owned))
        results = self._poses.engine(owned).click(frame._replace(ranged=())) if isinstance(frame, Frame) else [frame]
        for rejected in (result for result in results if isinstance(result, Rejected)):
            raise ValueError(rejected.detail)
        self.sightings.add(results)
        self.on_results(results)
        try:
            if self._clicks:
                with self._clicks.open("ab") as file:
                    file.write(msgspec.json.encode(saved) + b"\n")
        except OSError as error:
            raise ValueError(f"the find was made, but {self._clicks} cannot be written: {error.strerror}") from None

    def whole(self, number: int) -> bytes:
        return whole_jpeg(self.reel[number])

    def crop(self, find: Find | Candidate) -> bytes | None:
        """Of a track's best sighting, or else of the picture that it names."""
        seen = find if isinstance(find, Candidate) else self.sightings.best.get(find.find_id)
        if isinstance(find, Find) and (not seen or find.search_id.startswith(REVIEW)):
            return self._crops.of(find.picture)
        for aircraft, engine in enumerate(self._replay.engines):
            if seen and engine.config.platform.id == seen.platform:
                x, y = engine.sensors.cameras[seen.camera].rig.shares(seen.pixel) if seen.pixel else (0.5, 0.5)
                if crop := self._crops.of(self._shelf.spot_at(aircraft, seen.camera, seen.time, x, y)):
                    return crop
        return None
