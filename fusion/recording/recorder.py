"""Records a live run without ever holding it up."""

import asyncio
import contextlib
import logging
import math
import os
from collections.abc import AsyncIterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import BinaryIO

from drivers.links.supervisor import Supervisor
from fusion.config.schema import Config, Record
from fusion.recording import series
from fusion.recording.format import Part
from fusion.recording.session import Event
from fusion.results import Result

log = logging.getLogger("fusion")

MAX_BEHIND_BYTES = 32 << 20
"""How far the disk may fall behind before recording pauses."""
_SYNC_S, _RETRY_S = 0.4, 5.0


class Disk:
    """The blocking part, run on one thread. After a failure it takes nothing until a new file begins."""

    def __init__(self, config: Record) -> None:
        self._config = config
        self._file: BinaryIO | None = None

    def write(self, data: bytes, first: bool, last: bool) -> None:
        try:
            if first:
                self._begin()
            if self._file:
                self._file.write(data)
                self._file.flush()
                os.fsync(self._file.fileno())
                if last:
                    self._make_room(0)
        except OSError:
            last = True
            raise
        finally:
            if last:
                self._close()

    def _begin(self) -> None:
        self._close()
        first = Path(self._config.path)
        first.parent.mkdir(parents=True, exist_ok=True)
        path = series.next_part(first)
        self._make_room(self._config.file_mb * 1e6)
        self._file = path.open("xb")

    def _close(self) -> None:
        if file := self._file:
            self._file, path = None, Path(file.name)
            with contextlib.suppress(OSError):
                file.close()
            with contextlib.suppress(OSError):
                if not path.stat().st_size:
                    path.unlink()

    def _make_room(self, needed: float) -> None:
        ours = [path for path in series.parts(Path(self._config.path)) if series.is_ours(path)]
        total = needed + sum(path.stat().st_size for path in ours)
        for path in ours if needed else ours[:-1]:
            if total <= self._config.total_mb * 1e6:
                break
            total -= path.stat().st_size
            path.unlink()
            log.info("recording: %s was deleted to stay under record.total_mb", path)


class Recorder:
    """`add` costs next to nothing: events are packed a moment later, when their results are on their way."""

    def __init__(self, record: Record, config: Config, run_id: str) -> None:
        self.fault: str | None = None
        self.lost = 0
        self.behind_bytes = 0
        self._config, self._run_id, self._file_bytes = config, run_id, record.file_mb * 1e6
        self._disk, self._thread = Disk(record), ThreadPoolExecutor(1, "recorder")
        self._waiting: list[tuple[Event, Sequence[Result]]] = []
        self._part: Part | None = None
        self._parts = 0
        self._is_new, self._retry_at = True, -math.inf

    def add(self, event: Event, results: Sequence[Result]) -> None:
        if not self._waiting:
            asyncio.get_running_loop().call_later(0.002, self._pack)
        self._waiting.append((event, results))

    @contextlib.asynccontextmanager
    async def running(self, tasks: Supervisor) -> AsyncIterator[None]:
        self._begin()
        syncer = tasks.start("recording", self._keep_syncing)
        try:
            yield
        finally:
            syncer.cancel()
            self._pack()
            self._hand_over(last=True)
            await asyncio.to_thread(self._thread.shutdown)

    def _begin(self) -> None:
        self._parts += 1
        self._part, self._is_new = Part(self._config, self._run_id, self._parts), True

    def _pack(self) -> None:
        waiting, self._waiting = self._waiting, []
        for event, results in waiting:
            if self._part is None and asyncio.get_running_loop().time() >= self._retry_at:
                self._begin()
            if self._part is None:
                self.lost += 1
                continue
            self._part.add(event, results)
            if self._part.size >= self._file_bytes:
                self._hand_over(last=True)

    async def _keep_syncing(self) -> None:
        while True:
            self._hand_over(last=False)
            await asyncio.sleep(_SYNC_S)

    def _hand_over(self, last: bool) -> None:
        if (part := self._part) is None or not (data := part.take(last)):
            return
        first, self._is_new, self._part = self._is_new, False, None if last else part
        self.behind_bytes += len(data)
        written = asyncio.wrap_future(self._thread.submit(self._disk.write, data, first, last))
        written.add_done_callback(lambda done: self._written(done.exception(), len(data), first))
        if self.behind_bytes > MAX_BEHIND_BYTES:
            self._pause("the disk is too slow")

    def _written(self, error: BaseException | None, size: int, first: bool) -> None:
        self.behind_bytes -= size
        if error:
            self._pause(getattr(error, "strerror", None) or str(error))
        elif first and self.fault and self._part:
            self.fault = None
            log.info("recording again", extra={"topic": "recording again"})

    def _pause(self, cause: str) -> None:
        self.fault = f"recording is paused: {cause}"
        self._part, self._retry_at = None, asyncio.get_running_loop().time() + _RETRY_S
        log.warning("%s; the pipeline goes on", self.fault, extra={"topic": "recording"})
