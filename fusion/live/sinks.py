"""Writes a live run's `--out` files on a thread, so that a full pipe or a slow disk stalls no sensor."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Sequence

from drivers.links.supervisor import Supervisor
from fusion.exports.files import Format
from fusion.results import Result

log = logging.getLogger("fusion")

MAX_WAITING = 100_000


class Files:
    """An output that fails is dropped, and its error is raised when the run ends."""

    def __init__(self, formats: list[Format], on_closed_pipe: asyncio.Event) -> None:
        self.waiting: list[Result] = []
        self.lost = 0
        self.error: OSError | None = None
        self._formats, self._stop = list(formats), on_closed_pipe
        self._open = True

    def put(self, results: Sequence[Result]) -> None:
        if len(self.waiting) < MAX_WAITING:
            self.waiting += results
        else:
            self.lost += len(results)

    @contextlib.asynccontextmanager
    async def running(self, tasks: Supervisor) -> AsyncIterator[None]:
        writer = tasks.start("writing --out", self._keep_writing)
        try:
            yield
        finally:
            self._open = False
            await writer
        if self.error:
            raise self.error

    async def _keep_writing(self) -> None:
        while self._open or self.waiting:
            await asyncio.sleep(0.05)
            results, self.waiting = self.waiting, []
            if results:
                await asyncio.to_thread(self._write, results)
            if isinstance(self.error, BrokenPipeError):
                self._stop.set()

    def _write(self, results: list[Result]) -> None:
        for each in list(self._formats):
            try:
                each.write(results)
            except OSError as error:
                self._formats.remove(each)
                self.error = error
                if not isinstance(error, BrokenPipeError):
                    log.warning("an --out file cannot be written (%s); the pipeline goes on", error.strerror)
