"""`fusion fleet` on a broker."""

import asyncio
import contextlib
import secrets
from collections.abc import AsyncIterator, Sequence
from pathlib import Path

from fusion.config.schema import Cot, Mqtt
from fusion.exports.files import Format
from fusion.exports.summary import Summary
from fusion.fleet.picture import FLUSH_S, Fleet
from fusion.live.loop import Jobs, Loop
from fusion.mqtt.subscriber import listen
from fusion.results import FLEET, Footprint, Health, Lasting, Mark, Platform

_LEAVES = ("status", "health", "platform", "footprint", "rejected", "track/+", "find/+", "searched/+")
"""Not the fixes, which are most of the traffic and hold nothing that the tracks do not."""


class LiveFleet(Loop):
    """It publishes on the broker that it listens to."""

    def __init__(
        self,
        broker: Mqtt,
        stop: asyncio.Event,
        summary: Summary,
        formats: Sequence[Format] = (),
        journal: Path | None = None,
        cot: Cot | None = None,
    ) -> None:
        self._broker, self._fleet = broker, Fleet(secrets.token_hex(6))
        super().__init__(FLEET, self._fleet.run_id, stop, summary, formats, {"mqtt": (broker, None)}, journal, cot)
        self._fleet.time = self._now()

    def sensor_time(self) -> float:
        return self._fleet.time

    def mark(self, mark: Mark) -> None:
        self._fleet.put(mark, self._now())

    def _restore(self, saved: list[Lasting]) -> None:
        self._deliver(self._fleet.restore(saved))

    def _clear(self) -> None:
        pass

    @contextlib.asynccontextmanager
    async def _working(self) -> AsyncIterator[None]:
        yield
        self._deliver(self._fleet.flush(self._now(), last=True))

    def _jobs(self) -> Jobs:
        return {"listening": self._listen, "fusing": self._fuse}

    def _now(self) -> float:
        return self._now_ns() / 1e9

    async def _listen(self) -> None:
        """At QoS 0: with no session on the broker, answering each message would save none."""
        messages = listen(self._broker.url, self._broker, None, _LEAVES, qos=0, without=FLEET)
        async with contextlib.aclosing(messages):
            async for message in messages:
                self._fleet.put(message, self._now())
                if self._cot and isinstance(message, Platform | Footprint) and self._fleet.has_view(message):
                    self._cot.put(message)

    async def _fuse(self) -> None:
        while True:
            self._deliver(self._fleet.flush(self._now()))
            await asyncio.sleep(FLUSH_S)

    def _own_health(self) -> Health:
        (fleet := self._fleet).log_faults()
        return Health(
            time=round(fleet.time, 3),
            platform=FLEET,
            run_id=fleet.run_id,
            sources={},
            queues={},
            dropped=dict(+fleet.dropped),
            rejections={},
            tracks=len(fleet),
            latency_ms=None,
            faults=list(fleet.faults().values()),
        )
