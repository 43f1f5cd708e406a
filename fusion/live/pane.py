"""A live picture on the map. It is decoded on a thread of its own, which the sensors never wait for."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

from msgspec.structs import replace

from drivers.messages import Observation
from drivers.pictures.stream import LiveFrame
from fusion.live.vehicle import Live
from fusion.results import Find, Fix, Rejected, Result
from fusion.web.crops import Sightings, crop_of
from fusion.web.pane import Click, Picture, data_url, drawn, jpeg_of

_KEPT_BYTES = 200 << 20  # of decoded frames, for the crops: two seconds of full HD
_SHOWN, _MOST_PX = 8, 4096
_DATED = 4000  # a minute at 60 frames a second, which is longer than poses are kept
_STEP_S = 0.6  # the sensors' clock moves by up to 0.5 s as it takes or leaves the computer's; more is a step


class Video(Protocol):
    camera: str
    viewers: list[Callable[[float, LiveFrame], None]]

    def why_not_live(self) -> str | None: ...


class LivePane:
    def __init__(self, live: Live, video: Video) -> None:
        self._live, self._video, self._camera = live, video, video.camera
        video.viewers.append(self._keep)
        live.listeners.append(self._hear)
        self._frames, self._shown = deque[tuple[float, Any]](), deque[tuple[float, Any]](maxlen=_SHOWN)
        self._sightings, self._crops = Sightings(), dict[str, tuple[int, bytes]]()
        self._owed: dict[str, Fix] = {}
        self._cutter = ThreadPoolExecutor(1, "crops")
        self._offsets_s: dict[float, float] = {}
        """By a frame's time, the offset of the sensors' clock that dated it."""
        self._aspect: float | None = None
        self._answers: dict[float, asyncio.Future[Fix | Rejected]] = {}

    def close(self) -> None:
        self._cutter.shutdown()

    async def picture(self, time: float, step: int, finds: list[Find], shown: int | None = None) -> Picture:
        if why := self._video.why_not_live():
            raise ValueError(f"Not live: {why}")
        self._shown.append(latest := self._frames[-1])
        image, pose = await asyncio.to_thread(lambda: jpeg_of(latest[1].to_image(), _MOST_PX)), None
        with contextlib.suppress(IndexError, RuntimeError):  # the engine's thread may be changing the samples
            pose = self._live.session.engine.pose_at(self._camera, latest[0])
        return Picture(latest[0], "Live", data_url(image), drawn(pose, finds, self._aspect))

    async def click(self, click: Click) -> None:
        """It goes the way of any input, and so is recorded."""
        offset_s = self._live.session.engine.clock.offset_s
        if abs(self._offsets_s.get(click.time, offset_s) - offset_s) > _STEP_S:
            raise ValueError("the sensors' clock has stepped since this picture, so its pose is not known")
        answer = self._answers[click.time] = asyncio.get_running_loop().create_future()
        seen = Observation(click.x, click.y, time=click.time, camera=self._camera, unit_image=True, marked=True)
        self._live.see(replace(seen, image_aspect=self._aspect, label=click.label))
        try:
            with contextlib.suppress(TimeoutError):
                if isinstance(result := await asyncio.wait_for(answer, 3.0), Rejected):
                    raise ValueError(result.detail)
        finally:
            self._answers.pop(click.time, None)

    def whole(self, number: int) -> bytes:
        raise ValueError("a live picture is sent whole")

    def crop(self, find: Find) -> bytes | None:
        return self._crops.get(find.find_id, (0, None))[1]

    def _hear(self, results: Sequence[Result]) -> None:
        self._sightings.add(results)
        for result in results:
            if isinstance(result, Fix | Rejected) and (answer := self._answers.get(result.time)) and not answer.done():
                if isinstance(result, Rejected) or result.pixel:
                    answer.set_result(result)
            elif isinstance(result, Find) and (fix := self._sightings.best.get(result.find_id)):
                self._owed[result.find_id] = fix
                self._cutter.submit(self._pay_crops)

    def _keep(self, time: float, frame: LiveFrame) -> None:
        picture = frame.picture
        self._aspect = picture.width / picture.height
        self._frames.append((time, picture))
        while len(self._frames) > min(_KEPT_BYTES / (1.5 * picture.width * picture.height), 300):
            self._frames.popleft()
        if not frame.by_klv:
            self._offsets_s[self._frames[-1][0]] = self._live.session.engine.clock.offset_s
        if len(self._offsets_s) > _DATED:
            del self._offsets_s[next(iter(self._offsets_s))]

    def _pay_crops(self) -> None:
        while self._owed and self._frames:
            find_id, fix = self._owed.popitem()
            time, frame = min((*self._frames.copy(), *self._shown.copy()), key=lambda each: abs(each[0] - fix.time))
            if abs(time - fix.time) < 0.1 and self._crops.get(find_id, (0,))[0] != fix.seq:
                self._crops[find_id] = fix.seq, crop_of(frame.to_image(), fix, self._live.config)
        for find_id in self._crops.keys() - self._sightings.best.keys() if len(self._crops) > 10_000 else ():
            del self._crops[find_id]
