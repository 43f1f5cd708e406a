"""A run's results kept on disk, so that its exports can be written again whenever people have changed the finds."""

import asyncio
import contextlib
import itertools
import logging
import tempfile
import threading
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from pathlib import Path

import msgspec

from fusion.config import ConfigError
from fusion.exports.files import Format, open_outputs
from fusion.exports.summary import Summary
from fusion.results import Result

log = logging.getLogger("fusion")

_SETTLE_S, _BATCH = 0.5, 2000
_encode, _decode = msgspec.json.Encoder().encode_lines, msgspec.json.Decoder(Result).decode


class Archive:
    """One thread may write while others read."""

    def __init__(self) -> None:
        self._file, self._lock = tempfile.TemporaryFile(), threading.Lock()  # noqa: SIM115 (it lasts as long as we do)

    def write(self, results: Sequence[Result]) -> None:
        with self._lock:
            self._file.seek(0, 2)
            self._file.write(_encode(results))

    def batches(self) -> Iterator[list[Result]]:
        position = 0
        while True:
            with self._lock:
                self._file.seek(position)
                lines, position = list(itertools.islice(self._file, _BATCH)), self._file.tell()
            if not lines:
                return
            yield list(map(_decode, lines))


def export(batches: Iterable[list[Result]], formats: Sequence[Format], summary: Summary) -> None:
    for results in batches:
        summary.count(results)
        for each in formats:
            each.write(results)


class Rewriter:
    """Keeps the files of `--out` current. `content` is called on the loop, and what it gives is read on a thread."""

    def __init__(
        self,
        names: Sequence[str],
        inputs: Sequence[Path],
        content: Callable[[], tuple[Iterable[list[Result]], Summary]],
    ) -> None:
        self._names, self._inputs, self._content = [name for name in names if name != "-"], inputs, content
        self._changed, self._over = asyncio.Event(), False
        self.fault = ""

    def touch(self) -> None:
        self._changed.set()

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """At its end the files have every change. Raises OSError if they cannot."""
        task = asyncio.create_task(self._keep_writing())
        try:
            yield
        finally:
            stale, self._over = self._changed.is_set(), True
            self._changed.set()
            await task
            if stale or self.fault:
                await asyncio.to_thread(self._write, *self._content())

    async def _keep_writing(self) -> None:
        while await self._changed.wait() and not self._over:
            await asyncio.sleep(_SETTLE_S)
            if self._over:
                return
            self._changed.clear()
            try:
                await asyncio.to_thread(self._write, *self._content())
                self.fault = ""
            except (OSError, ConfigError) as error:  # on Windows, so is a file that another program has open
                self.fault = f"--out cannot be written: {error}"
                log.warning("%s", self.fault, extra={"topic": "out"})

    def _write(self, batches: Iterable[list[Result]], summary: Summary) -> None:
        with open_outputs(self._names, self._inputs, summary) as formats:
            export(batches if formats else (), formats, summary)
