"""A review under way: what the reviewer does, and what the map shows. Each deed is saved before it is answered."""

import asyncio
import functools
import itertools
import logging
import secrets
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from drivers.pictures.owners import Owned
from fusion.config import ConfigError
from fusion.exports.summary import Summary
from fusion.playback.images import Crops
from fusion.playback.reviewed import Queued, named
from fusion.playback.shelf import Shelf
from fusion.recording.work import REVIEW, Deed, Judged, Looked, Work
from fusion.results import Field, Find, InPicture, Mark, Removed, Result
from fusion.review.notebook import Notebook
from fusion.review.passes import Pass, Passes, give_way
from fusion.search.document import key_of
from fusion.search.words import Words, spoken
from fusion.web.board import Board

log = logging.getLogger("fusion")

T = TypeVar("T")
_LOOK_S = 2.0  # between looks for other reviewers' work


class Desk:
    """`current` is the pass by which marks are placed, and `drawn` the one whose footprints are the best so far.

    `editions` count the changes of what the page fetches whole. `finished` is set once the program's own finds are in.
    """

    def __init__(self, shelf: Shelf, work: Work, notebook: Notebook, passes: Passes) -> None:
        self.shelf, self.work, self.notebook, self.passes = shelf, work, notebook, passes
        self.board, self.crops, self.finished = Board(), Crops(shelf), asyncio.Event()
        self.current: Pass | None = None
        self.drawn: Pass | None = None
        self.editions, self.fault, self.queue = {"footprints": 0, "progress": 0}, "", list[Queued]()
        self.on_change: Callable[[], None] = lambda: None
        self._placed, self._shown = dict[str, Find](), dict[str, Find]()
        self._ready, self._adding = asyncio.Event(), set[asyncio.Task[Find]]()
        self._placing, self._saving = ThreadPoolExecutor(1, "placing"), ThreadPoolExecutor(1, "saving")
        self._background = ThreadPoolExecutor(1, "passes", give_way)
        self._show()

    @property
    def warnings(self) -> list[str]:
        """For the page, since a reviewer does not watch the terminal."""
        damaged = [f"a line of {path.name} is damaged, so a mark may be missing" for path in self.work.damaged]
        return [*damaged, *(self.current.reviewed.warnings if self.current else ())]

    async def run(self) -> None:
        """Until cancelled, and then until the marks that are under way are saved. Raises what a replay does."""
        working = asyncio.create_task(self._work())
        try:
            await asyncio.shield(working)
        finally:
            while self._adding and not working.done():
                await asyncio.wait([working, *self._adding], return_when=asyncio.FIRST_COMPLETED)
            working.cancel()
            self.passes.stopping.set()
            self._background.shutdown(wait=False)
            self._placing.shutdown(wait=False, cancel_futures=True)

    async def placing(self, job: Callable[[Pass], T]) -> T:
        """On the one thread that may use the passes, once there is one."""
        await self._ready.wait()
        assert self.current
        return await asyncio.get_running_loop().run_in_executor(self._placing, job, self.current)

    async def add(self, owned: Owned, spot: InPicture, said: dict[Field, str], by: str, label: str | None) -> Find:
        """A new find, which is made even if its page has gone meanwhile. Raises Refusal."""
        self._adding.add(task := asyncio.create_task(self._add(owned, spot, said, by, label)))
        task.add_done_callback(self._adding.discard)
        return await asyncio.shield(task)

    async def _add(self, owned: Owned, spot: InPicture, said: dict[Field, str], by: str, label: str | None) -> Find:
        fields = await self.placing(lambda current: current.placer.fields(owned, spot))
        letters, moment, plan = self.notebook.letters, self.shelf.reel.time_of(owned), self.shelf.plan_of(owned.picture)
        assert plan.config
        fields |= {"time": moment, "first_time": moment, "updated": moment, "state": "last_seen", "origin": "marked"}
        fields |= {"id": None, "label": label, "sightings": 1, "moving": False}
        find = Find(platform=plan.config.platform.id, find_id="", number=0, **fields)
        find = named(find, letters, self.work.last_number(letters) + 1, f"{REVIEW}-{letters}")
        words = spoken(find, said, by, round(time.time(), 3), secrets.token_hex(3)) if said else Words()
        await self._do([find := words.shown_on(find)])
        return find

    async def take_back(self, key: str) -> None:
        """Only a mark of this reviewer's own. Its callsign is not given again. Raises ValueError."""
        if not (find := self._shown.get(key)) or find.search_id != f"{REVIEW}-{self.notebook.letters}":
            raise ValueError("Only your own marks can be removed. Dismiss it instead.")
        await self._do([Removed(time=round(time.time(), 3), platform=find.platform, kind="find", key=find.find_id)])
        if key in self._shown:
            raise ValueError("Another reviewer has said something of it, so it stays. Dismiss it instead.")

    async def mark(self, mark: Mark) -> None:
        """A name, note or verdict. Raises ConnectionError if it cannot be saved."""
        if find := self._shown.get(key_of(mark)):
            await self._do([Words.of(find).join(Words.of(mark)).shown_on(find)])
        if self.fault:
            raise ConnectionError(self.fault)

    async def look(self, owned: Owned) -> None:
        if (spot := self.shelf.spot(self.shelf.still_of(owned))) not in self.work.looked:
            await self._do([Looked(spot)])

    async def judge(self, spot: InPicture, dismissed: bool) -> None:
        """It comes after all that it may undo, whatever the clocks say."""
        latest = max((each.time for each in self.work.judged.values()), default=0.0)
        await self._do([Judged(spot, dismissed, round(max(time.time(), latest + 0.002), 3))])

    def content(self) -> tuple[Iterable[list[Result]], Summary]:
        """For an export: all results as they now stand."""
        summary = self.current.summary.uncounted() if self.current else Summary()
        summary.review = self.shelf.words_on(self.work)
        summary.crop = lambda each: self.crops.of(each.picture if isinstance(each, Find) else spots.get(id(each)))
        if not self.finished.is_set():
            summary.vision = [
                "the pictures were still being tied, so the laser's and a detector's finds may be missing"
            ]
        spots = {id(each.candidate): each.picture for each in self.queue}
        last: list[Result] = [*self._shown.values(), *(each.candidate for each in self.queue if not each.dismissed)]
        return itertools.chain(self.current.archive.batches() if self.current else (), [last]), summary

    async def _do(self, deeds: Sequence[Deed]) -> None:
        """What cannot be saved still stands, is said on the page, and is saved with the next."""
        for deed in deeds:
            self.work.take(self.notebook.letters, deed)
        try:
            await asyncio.get_running_loop().run_in_executor(self._saving, self.notebook.add, deeds)
            self.fault, self.work.files[self.notebook.path] = "", None
        except OSError as error:
            self.fault = f"Your work cannot be saved: {error.strerror}. Make room, or export it now."
            log.warning("%s", self.fault)
        self._show(finds=not all(isinstance(deed, Looked) for deed in deeds))

    def _show(self, finds: bool = True) -> None:
        self.editions["progress"] += 1
        if finds:
            before, self._shown = (
                self._shown,
                {k: self.work.shown(self._placed.get(k, f)) for k, f in self.work.finds.items()},
            )
            for find in (find for key, find in self._shown.items() if before.get(key) != find):
                self.board.put(find)
            for gone in (find for key, find in before.items() if key not in self._shown):
                self.board.put(Removed(time=gone.time, platform=gone.platform, kind="find", key=gone.find_id))
            self.queue = self.current.reviewed.queue(self.work) if self.current and self.finished.is_set() else []
            self.on_change()

    async def _work(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._keep_looking())
            await self._run_passes()

    async def _run_passes(self) -> None:
        passes = self.passes
        if passes.use_vision:
            self._adopt(await self._behind(passes.run, "Placing the pictures", vision=False))
        final = await self._behind(passes.run, "Looking for finds", vision=True, quiet=False)
        saved = list(self.work.finds.values())
        finds = await self._behind(final.reviewed.finds, saved, self.work, final.placer)
        self._adopt(final)
        self.finished.set()
        await self._keep(finds)
        if late := [find for key, find in self.work.finds.items() if key not in self._placed]:
            await self._keep(await self.placing(lambda now: [now.reviewed.placed(f, now.placer) for f in late]))
        if passes.use_vision and passes.has_photos:
            self.drawn = await self._behind(passes.run, "Refining the footprints", vision=True, every_photo=True)
            self.editions["footprints"] += 1
        passes.status = ""

    def _adopt(self, current: Pass) -> None:
        self.current = self.drawn = current
        self.editions["footprints"] += 1
        self._ready.set()

    async def _keep(self, finds: Sequence[Find]) -> None:
        """The program's own finds go into every reviewer's file, so that each file is whole by itself."""
        self._placed |= {key_of(find): find for find in finds}
        letters, known = self.notebook.letters, self.work.finds
        ours = (self.work.shown(f) for f in finds if f.search_id in (REVIEW, f"{REVIEW}-{letters}"))
        taken_back = {key_of(f) for f in finds if f.search_id != REVIEW} - known.keys()
        await self._do(
            [
                f
                for f in ours
                if key_of(f) not in taken_back and not (self.work.holds(letters, key_of(f)) and known[key_of(f)] == f)
            ]
        )
        self._show()

    async def _behind(self, job: Callable[..., T], *arguments: Any, **options: Any) -> T:
        call = functools.partial(job, *arguments, **options)
        return await asyncio.get_running_loop().run_in_executor(self._background, call)

    async def _keep_looking(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_S)
            if self.fault:
                await self._do([])
            try:
                if self.work.take_in(await asyncio.to_thread(self.work.news, self.notebook.path)):
                    self._show()
            except (OSError, ConfigError) as error:
                log.warning("another reviewer's work cannot be read: %s", error)
