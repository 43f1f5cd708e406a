"""The replays behind a review. Each knows more than the last, and the reviewer waits for none of them.

The first goes by the tags alone, and is quick. The second is what `fusion replay` does, and gives the finds. The third
ties every photo, for the footprints.
"""

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from datetime import date
from typing import NamedTuple

from drivers.pictures.photo import Photo
from fusion.exports.archive import Archive
from fusion.exports.summary import Summary
from fusion.playback.placing import Placer
from fusion.playback.plan import Plan
from fusion.playback.replay import Replay
from fusion.playback.reviewed import Reviewed
from fusion.playback.shelf import Shelf
from fusion.review.layout import Layout
from fusion.vision import is_installed


class Stopped(Exception):
    """The program is ending."""


class Pass(NamedTuple):
    """`archive` has its results but for the finds and candidates, which are in `reviewed`."""

    placer: Placer
    layout: Layout
    reviewed: Reviewed
    archive: Archive
    summary: Summary


class Passes:
    """`status` says what is under way, for the page."""

    def __init__(self, plan: Plan, day: date | None, shelf: Shelf) -> None:
        self._plan, self._day, self._shelf = plan, day, shelf
        self.status, self.stopping = "", threading.Event()
        self.use_vision = is_installed() and any(each.config and each.config.uses_vision for each in shelf.plans)
        self.has_photos = sum(isinstance(each, Photo) for each in shelf.aircraft) > 1

    def run(self, words: str, vision: bool, every_photo: bool = False, quiet: bool = True) -> Pass:
        """It blocks. Raises Stopped, and what a replay does."""
        run, archive, self.status = Replay(self._plan, self._day, quiet, vision), Archive(), words
        run.shelf, run.every_photo, run.looking = self._shelf, every_photo, lambda: self._looking(words)
        with contextlib.closing(run.holding(reviewed := Reviewed(run.poses))) as batches:
            for results in batches:
                self.tick()
                archive.write(results)
        return Pass(Placer(run.poses), Layout(run.poses, self.tick), reviewed, archive, run.summary)

    def tick(self) -> None:
        if self.stopping.is_set():
            raise Stopped

    @contextlib.contextmanager
    def _looking(self, words: str) -> Iterator[Callable[[float], None]]:
        def show(done: float) -> None:
            self.tick()
            self.status = f"{words}, {done:.0%}"

        yield show


def give_way() -> None:
    """This thread, and those that it starts, yield the processor to the pictures. Only Linux can do that."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), 10)
