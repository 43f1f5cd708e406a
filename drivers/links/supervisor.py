"""Tasks that must not die unseen."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable

from drivers.links import retry

log = logging.getLogger("fusion")

_PROBATION_S = 5.0  # longer than the wait before a restart, so that a task that keeps failing is never counted well


class Supervisor:
    """Starts a job again when it raises."""

    def __init__(self) -> None:
        self._failures: dict[str, tuple[float, str]] = {}

    def start(self, name: str, job: Callable[[], Awaitable[object]]) -> asyncio.Task[None]:
        return asyncio.create_task(self._keep(name, job), name=name)

    def faults(self) -> list[str]:
        """Empty while they all live."""
        return [words for at, words in self._failures.values() if time.monotonic() - at < _PROBATION_S]

    async def _keep(self, name: str, job: Callable[[], Awaitable[object]]) -> None:
        for wait_s in retry.waits():
            try:
                await job()
                return
            except Exception as error:
                words = f"internal error in {name} ({retry.describe(error)}); it starts again"
                self._failures[name] = time.monotonic(), words
                log.exception("%s. Please report this", words, extra={"topic": ("internal", name)})
            await asyncio.sleep(wait_s)
