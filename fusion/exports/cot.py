"""Sends Cursor-on-Target."""

import asyncio
import contextlib
import logging
import math
from collections import deque
from collections.abc import AsyncIterator

from drivers.links.link import Link
from drivers.links.supervisor import Supervisor
from fusion.config.schema import Cot
from fusion.exports import cot_events
from fusion.results import Find, Footprint, Platform, Removed, Result, Track

log = logging.getLogger("fusion")

MAX_OWED = 20_000
_TICK_S, _PER_TICK = 0.05, 20  # markers after an outage: 5,000 take 13 s, and do not overrun a datagram socket
_REPEAT_S = 60.0  # a datagram may be lost, and a TAK that starts later has heard nothing


class CotSender:
    """Markers wait for the link, and are all sent anew when it opens. Other events are then counted and dropped."""

    def __init__(self, config: Cot) -> None:
        self.lost = 0
        self.opened = asyncio.Event()
        self._config, self._now = config, 0.0
        url = config.url.replace("udp://", "udpout://", 1)
        self._link = Link(url, lambda data: None, self._on_state, credentials=config)
        self._sent: dict[tuple[str, str], float] = {}
        self._views: dict[str, Footprint] = {}
        self._finds: dict[str, Find] = {}
        self._owed: dict[str, str] = {}
        """The platform of each find whose marker, or its deletion, is still to be sent."""
        self._round: deque[str] = deque()

    def put(self, result: Result) -> None:
        patience_s = self._config.interval_s
        if isinstance(result, Track):
            if not result.believed:
                self._sent.pop(("track", result.track_id), None)
            if not result.believed or self._is_due("track", result.track_id, result.time, patience_s):
                self._send(cot_events.track_event(result, patience_s))
        elif isinstance(result, Platform):
            self._now = result.time
            if self._is_due("vehicle", result.platform, result.time, max(patience_s, 1.0)):
                view = self._views.get(result.platform)
                view = view if view and abs(result.time - view.time) < 3 else None
                self._send(cot_events.vehicle_event(result, view, self._config.vehicle_type, patience_s))
        elif isinstance(result, Footprint):
            self._views[result.platform] = result
            if result.outline and self._is_due(
                "footprint", f"{result.platform}/{result.camera}", result.time, patience_s
            ):
                self._send(cot_events.footprint_event(result, patience_s))
        elif isinstance(result, Find):
            self._now = max(self._now, result.updated)
            self._owe(result.platform, result.find_id, result)
        elif isinstance(result, Removed) and result.kind == "find":
            self._owe(result.platform, result.key, None)

    @contextlib.asynccontextmanager
    async def running(self, tasks: Supervisor) -> AsyncIterator[None]:
        jobs = [tasks.start("Cursor-on-Target", job) for job in (self._link.run, self._keep_marking)]
        try:
            yield
            while self._owed and self._pay():
                await asyncio.sleep(_TICK_S)
        finally:
            for task in jobs:
                task.cancel()
            await asyncio.wait(jobs)
            await asyncio.sleep(0)  # closing sends what is buffered

    def _is_due(self, kind: str, key: str, time: float, interval_s: float) -> bool:
        if 0 <= time - self._sent.get((kind, key), -math.inf) < interval_s - 1e-6:
            return False
        self._sent[kind, key] = time
        return True

    def _send(self, event: bytes) -> None:
        self.lost += not self._link.send(event)

    def _owe(self, platform: str, find_id: str, find: Find | None) -> None:
        if find and find.state != "merged" and find.verdict != "dismissed":
            self._finds[find_id] = find
        else:
            self._finds.pop(find_id, None)
        self._owed[find_id] = platform
        if len(self._owed) > MAX_OWED:
            del self._owed[next(iter(self._owed))]
            self.lost += 1

    def _pay(self) -> bool:
        """False if the link took nothing."""
        for count, (find_id, platform) in enumerate(list(self._owed.items())[:_PER_TICK]):
            find = self._finds.get(find_id)
            event = (
                cot_events.find_event(find, self._now) if find else cot_events.deletion(platform, find_id, self._now)
            )
            if not self._link.send(event):
                return count > 0
            del self._owed[find_id]
        return True

    async def _keep_marking(self) -> None:
        loop = asyncio.get_running_loop()
        repeat_at = loop.time() + _REPEAT_S
        while True:
            await asyncio.sleep(_TICK_S)
            if self._link.address.datagrams and loop.time() >= repeat_at and not self._round:
                self._round, repeat_at = deque(self._finds), loop.time() + _REPEAT_S
            if self._round and not self._owed and (find := self._finds.get(self._round.popleft())):
                self._owed[find.find_id] = find.platform
            self._pay()

    def _on_state(self, fault: str | None) -> None:
        if fault:
            log.warning("Cursor-on-Target: %s; trying again", fault, extra={"topic": "cot"})
        else:
            self._owed |= {find_id: find.platform for find_id, find in self._finds.items()}
            self.opened.set()
