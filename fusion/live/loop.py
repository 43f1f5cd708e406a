"""The live loop of a vehicle and of the fleet: the outputs, their health, and an orderly start and end."""

import abc
import asyncio
import contextlib
import math
import time
from collections import Counter
from collections.abc import Callable, Coroutine, Mapping, Sequence
from pathlib import Path
from typing import Any

from drivers.links.supervisor import Supervisor
from fusion.config import ConfigError
from fusion.config.schema import Cot, Mqtt
from fusion.exports.cot import CotSender
from fusion.exports.files import Format
from fusion.exports.summary import Summary
from fusion.live.health import notify_systemd
from fusion.live.journal import Journal
from fusion.live.sinks import Files
from fusion.mqtt.publisher import Publisher
from fusion.results import Health, Lasting, Mark, Result, Search

_HEALTH_S = 1.0
_COPIES_S, _DISK_S = 3.0, 2.0
"""The longest that a new find waits: for the brokers' copies at the start, and for the disk."""

Jobs = dict[str, Callable[[], Coroutine[Any, Any, None]]]


class Loop(abc.ABC):
    """Build it inside the event loop; `run` goes on until `stop` is set. `brokers` have their outboxes' paths."""

    def __init__(
        self,
        platform: str,
        run_id: str,
        stop: asyncio.Event,
        summary: Summary,
        formats: Sequence[Format],
        brokers: Mapping[str, tuple[Mqtt, Path | None]],
        journal: Path | None,
        cot: Cot | None,
    ) -> None:
        self.stop, self.summary, self.ready = stop, summary, asyncio.Event()
        self.listeners: list[Callable[[Sequence[Result]], None]] = []
        self.on_health: Callable[[Health], None] = lambda health: None
        # The wall clock is read once. From then on time is counted, so a step of that clock changes nothing.
        self._epoch_ns = time.time_ns() - time.monotonic_ns()
        self._publishers = {
            key: Publisher(
                broker,
                platform,
                run_id,
                self.sensor_time,
                outbox,
                on_mark=self.mark,
                fresh=not journal,
                on_rival=self._give_way,
                on_copy=self._adopt,
            )
            for key, (broker, outbox) in brokers.items()
        }
        self._journal = Journal(journal, self._clear, platform) if journal else None
        self._files, self._cot = Files(list(formats), stop) if formats else None, CotSender(cot) if cot else None
        self._tasks, self._rival = Supervisor(), ""
        self._reservations = asyncio.Queue[Search](1)
        self._reserving = False

    async def run(self) -> None:
        """Raises ConfigError if another program has our name."""
        async with contextlib.AsyncExitStack() as stack:
            for output in (self._files, self._journal, self._cot, *self._publishers.values()):
                if output:
                    await stack.enter_async_context(output.running(self._tasks))
            await stack.enter_async_context(self._working())
            if journal := self._journal:
                self._reserve(None, True)
                self._restore(journal.saved)
                journal.saved = []
                if journal.take_request():
                    self._clear()
            jobs = self._jobs() | {"health": self._keep_reporting, "numbering": self._keep_reserving}
            tasks = [self._tasks.start(name, job) for name, job in jobs.items()]
            self.ready.set()
            notify_systemd("READY=1")
            try:
                await self.stop.wait()
            finally:
                notify_systemd("STOPPING=1")
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)
        if self._rival:
            raise ConfigError(self._rival)

    @abc.abstractmethod
    def sensor_time(self) -> float: ...

    @abc.abstractmethod
    def mark(self, mark: Mark) -> None: ...

    @abc.abstractmethod
    def _restore(self, saved: list[Lasting]) -> None: ...

    @abc.abstractmethod
    def _adopt(self, copy: list[Lasting]) -> None:
        """What a broker holds of its search."""

    @abc.abstractmethod
    def _reserve(self, reservation: Search | None, saved: bool) -> None: ...

    @abc.abstractmethod
    def _clear(self) -> None: ...

    @abc.abstractmethod
    def _working(self) -> contextlib.AbstractAsyncContextManager[None]:
        """Around the jobs. On leaving, it delivers the last results."""

    @abc.abstractmethod
    def _jobs(self) -> Jobs: ...

    @abc.abstractmethod
    def _own_health(self) -> Health:
        """Without the outputs'."""

    def _is_stalled(self) -> bool:
        return False

    def _now_ns(self) -> int:
        return self._epoch_ns + time.monotonic_ns()

    def _give_way(self, refusal: Exception) -> None:
        self._rival = str(refusal)
        self.stop.set()

    def _deliver(self, results: Sequence[Result]) -> None:
        for publisher in self._publishers.values():
            publisher.put(*results)
        if self._cot:
            for result in results:
                self._cot.put(result)
        self.summary.count(results)
        for listener in self.listeners:
            listener(results)
        for keeper in (self._files, self._journal):
            if keeper:
                keeper.put(results)

    def _ask(self, reservation: Search | None) -> None:
        """Have it saved. One that comes meanwhile is asked for again."""
        if reservation and not self._reserving:
            self._reserving = True
            self._reservations.put_nowait(reservation)

    async def _keep_reserving(self) -> None:
        """A broker may know of numbers that the disk has lost."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_COPIES_S):
                for publisher in self._publishers.values():
                    await publisher.copied.wait()
        while self._journal:
            reservation = await self._reservations.get()
            saving = asyncio.ensure_future(self._journal.reserve(reservation))
            await asyncio.wait([saving], timeout=_DISK_S)
            self._reserving = False
            self._reserve(reservation, saving.done() and saving.result())
        await asyncio.Future()

    async def _keep_reporting(self) -> None:
        began = time.monotonic()
        while True:
            self.on_health(health := self.health())
            for publisher in self._publishers.values():
                publisher.put(health)
            if not (self._tasks.faults() or self._is_stalled()):
                notify_systemd("WATCHDOG=1")
            await asyncio.sleep(_HEALTH_S - math.remainder(time.monotonic() - began, _HEALTH_S))

    def health(self) -> Health:
        health = self._own_health()
        queues, dropped = health.queues, health.dropped
        faults = [*self._tasks.faults(), self._journal.fault if self._journal else None]
        for key, publisher in self._publishers.items():
            own, outbox = "" if key == "mqtt" else f"{key}_", publisher.outbox
            queues |= {key: publisher.queued, f"{own}outbox": len(outbox)}
            losses = publisher.dropped | Counter(outbox=outbox.forced_out + outbox.unreadable)
            dropped |= {own + cause: losses[cause] for cause in (*publisher.dropped, "outbox")}
            faults += [publisher.fault, outbox.fault]
        if self._cot:
            dropped["cot"] = self._cot.lost
        if self._files:
            queues["files"], dropped["files"] = len(self._files.waiting), self._files.lost
            if self._files.error:
                faults.append(f"an output file cannot be written: {self._files.error.strerror}")
        health.faults[:0] = filter(None, faults)
        return health
