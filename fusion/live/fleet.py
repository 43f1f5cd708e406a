"""`fusion fleet` on a broker."""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Sequence
from pathlib import Path

from drivers.links.supervisor import Supervisor
from fusion.config import ConfigError
from fusion.config.schema import Cot, Mqtt
from fusion.exports.cot import CotSender
from fusion.exports.files import Format
from fusion.exports.summary import Summary
from fusion.fleet.picture import FLUSH_S, Fleet
from fusion.live.health import notify_systemd
from fusion.live.journal import Journal
from fusion.live.sinks import Files
from fusion.mqtt.publisher import Publisher
from fusion.mqtt.subscriber import listen
from fusion.results import FLEET, Footprint, Health, Platform, Result

_LEAVES = ("status", "health", "platform", "footprint", "rejected", "track/+", "find/+", "searched/+")
"""Not the fixes, which are most of the traffic and hold nothing that the tracks do not."""


class LiveFleet:
    """Build it inside the event loop. It publishes on the broker that it listens to."""

    def __init__(
        self,
        broker: Mqtt,
        stop: asyncio.Event,
        summary: Summary,
        formats: Sequence[Format] = (),
        journal: Path | None = None,
        cot: Cot | None = None,
    ) -> None:
        self._broker, self._stop, self._summary, self._fleet = broker, stop, summary, Fleet(secrets.token_hex(6))
        self._refusal: Exception | None = None
        self._publisher = Publisher(
            broker,
            FLEET,
            self._fleet.run_id,
            lambda: self._fleet.time,
            None,
            on_mark=lambda mark: self._fleet.put(mark, self._now()),
            fresh=not journal,
            on_rival=self._give_way,
        )
        self._journal = Journal(journal, lambda: None) if journal else None
        self._files, self._cot = Files(list(formats), stop) if formats else None, CotSender(cot) if cot else None
        self._epoch_s, self._tasks = time.time() - time.monotonic(), Supervisor()

    async def run(self) -> None:
        self._fleet.time = self._now()
        async with contextlib.AsyncExitStack() as stack:
            for output in (self._files, self._journal, self._cot, self._publisher):
                if output:
                    await stack.enter_async_context(output.running(self._tasks))
            self._deliver(self._fleet.restore(self._journal.saved if self._journal else []))
            jobs = [self._tasks.start("listening", self._listen), self._tasks.start("fusing", self._fuse)]
            notify_systemd("READY=1")
            try:
                await self._stop.wait()
            finally:
                for job in jobs:
                    job.cancel()
                await asyncio.wait(jobs)
            self._deliver(self._fleet.flush(self._now(), last=True))
        if self._refusal:
            raise ConfigError(str(self._refusal))

    def _give_way(self, refusal: Exception) -> None:
        self._refusal = refusal
        self._stop.set()

    def _now(self) -> float:
        return self._epoch_s + time.monotonic()

    async def _listen(self) -> None:
        """At QoS 0: with no session on the broker, answering each message would save none."""
        messages = listen(self._broker.url, self._broker, None, _LEAVES, qos=0, without=FLEET)
        async with contextlib.aclosing(messages):
            async for message in messages:
                self._fleet.put(message, self._now())
                if self._cot and isinstance(message, Platform | Footprint) and self._fleet.has_view(message):
                    self._cot.put(message)

    async def _fuse(self) -> None:
        fleet, reported = self._fleet, 0.0
        while True:
            self._deliver(fleet.flush(now := self._now()))
            if now - reported >= 1:
                reported, own = now, [self._publisher.fault, self._journal.fault if self._journal else None]
                self._publisher.put(
                    Health(
                        time=round(fleet.time, 3),
                        platform=FLEET,
                        run_id=fleet.run_id,
                        sources={},
                        queues={"mqtt": self._publisher.queued},
                        dropped=dict(fleet.dropped + self._publisher.dropped),
                        rejections={},
                        tracks=len(fleet),
                        latency_ms=None,
                        faults=[*self._tasks.faults(), *filter(None, own), *fleet.faults().values()],
                    )
                )
                fleet.log_faults()
                notify_systemd("STATUS=failing" if self._tasks.faults() else "WATCHDOG=1")
            await asyncio.sleep(FLUSH_S)

    def _deliver(self, results: list[Result]) -> None:
        self._publisher.put(*results)
        self._summary.count(results)
        for keeper in (self._files, self._journal):
            if keeper:
                keeper.put(results)
        if self._cot:
            for result in results:
                self._cot.put(result)
