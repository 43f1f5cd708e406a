"""`fusion fleet` on a broker."""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import AsyncIterator, Sequence
from pathlib import Path

from fusion.config.schema import Cot, Mqtt
from fusion.exports.files import Format
from fusion.exports.summary import Summary
from fusion.fleet.picture import FLUSH_S, Fleet
from fusion.live.loop import Jobs, Loop
from fusion.mqtt.subscriber import listen
from fusion.results import FLEET, Footprint, Health, Lasting, Mark, Platform, Search

log = logging.getLogger("fusion")

_LEAVES = (
    "status",
    "search",
    "health",
    "platform",
    "footprint",
    "rejected",
    "track/+",
    "find/+",
    "searched/+",
    "mark/+",
)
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
        expected: Sequence[str] = (),
    ) -> None:
        """It asks by name for the vehicles that are `expected`, and for those of its saved search."""
        self.gaps: list[str] = []
        """What its copy of the vehicles' searches may lack."""
        self._expected = expected
        self._broker, self._fleet = broker, Fleet(secrets.token_hex(6))
        super().__init__(FLEET, self._fleet.run_id, stop, summary, formats, {"mqtt": (broker, None)}, journal, cot)
        self._fleet.time = self._now()

    def sensor_time(self) -> float:
        return self._fleet.time

    def mark(self, mark: Mark) -> None:
        self._fleet.put(mark, self._now())

    def _restore(self, saved: list[Lasting]) -> None:
        assert self._journal
        self._fleet.search.finds.on_heard = self._journal.put
        self._fleet.search.restore(saved)

    def _adopt(self, copy: list[Lasting]) -> None:
        self._fleet.search.adopt(copy)

    def _reserve(self, reservation: Search | None, saved: bool) -> None:
        self._fleet.search.author.reserve(reservation, saved)

    def _clear(self) -> None:
        log.info("a new search begins")
        self._fleet.clear()

    @contextlib.asynccontextmanager
    async def _working(self) -> AsyncIterator[None]:
        yield
        self._deliver(self._fleet.flush(self._now(), last=True))

    def _jobs(self) -> Jobs:
        return {"listening": self._listen, "fusing": self._fuse, "marks": self._pass_marks_on}

    def _now(self) -> float:
        return self._now_ns() / 1e9

    def _on_state(self, fault: str | None) -> None:
        self._fleet.search.document.reconnect()

    def _on_gaps(self, gaps: list[str]) -> None:
        self.gaps = gaps

    async def _listen(self) -> None:
        """At QoS 0: with no session on the broker, answering each message would save none."""
        known = {*self._expected, *(each.platform for each in self._fleet.search.document.entries())}
        messages = listen(
            self._broker.url,
            self._broker,
            None,
            _LEAVES,
            self._on_state,
            qos=0,
            without=FLEET,
            on_gaps=self._on_gaps,
            expected=sorted(known),
        )
        async with contextlib.aclosing(messages):
            async for message in messages:
                self._fleet.put(message, self._now())
                if self._cot and isinstance(message, Platform | Footprint) and self._fleet.has_view(message):
                    self._cot.put(message)

    async def _fuse(self) -> None:
        while True:
            self._deliver(self._fleet.flush(self._now()))
            self._ask(self._fleet.search.author.reservation(self._fleet.time))
            await asyncio.sleep(FLUSH_S)

    async def _pass_marks_on(self) -> None:
        """Once a second, which gives a vehicle time to take up a mark by itself."""
        while True:
            await asyncio.sleep(1.0)
            marks = self._fleet.search.document.unposted(round(self._fleet.time, 3))
            self._publishers["mqtt"].put(*(mark for mark in marks if mark.platform != FLEET))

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
            faults=[*self.gaps, *fleet.faults().values()],
        )
