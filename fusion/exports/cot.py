"""Sends Cursor-on-Target."""

import asyncio
import contextlib
import logging
import math
import time
from collections import deque
from collections.abc import AsyncIterator

from msgspec.structs import replace

from drivers.links.link import Link
from drivers.links.supervisor import Supervisor
from fusion.config.schema import Cot
from fusion.exports import cot_events
from fusion.exports.cot_markers import Dismissals, Markers
from fusion.results import Find, Footprint, Platform, Removed, Result, Search, Track

log = logging.getLogger("fusion")

_TICK_S, _PER_TICK = 0.05, 20  # markers after an outage: 5,000 take 13 s, and do not overrun a datagram socket
_REPEAT_S = 60.0  # a datagram may be lost, and a TAK that starts later has heard nothing


class CotSender:
    """Markers wait for the link, and are all sent anew when it opens. Other events are then counted and dropped."""

    def __init__(self, config: Cot) -> None:
        self.opened = asyncio.Event()
        self._config, self._now, self._dropped = config, 0.0, 0
        self._markers, self._dismissals = Markers(), Dismissals()
        url = config.url.replace("udp://", "udpout://", 1)
        self._link = Link(url, self._markers.hear, self._on_state, credentials=config)
        self._sent: dict[tuple[str, str], float] = {}
        self._views: dict[str, Footprint] = {}
        self._round: deque[tuple[str, str]] = deque()

    @property
    def lost(self) -> int:
        return self._dropped + self._markers.lost

    def put(self, result: Result) -> None:
        patience_s = self._config.interval_s
        if isinstance(result, Track) and self._dismissals.cover(result):
            if self._sent.pop(("track", result.track_id), None) is not None:
                self._send(cot_events.track_event(replace(result, stale_time=result.time)))
        elif isinstance(result, Track):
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
            self._markers.put(result)
            self._dismissals.put(result)
        elif isinstance(result, Search) or (isinstance(result, Removed) and result.kind == "find"):
            self._now = max(self._now, result.time)
            self._markers.put(result)
            if isinstance(result, Removed):
                self._dismissals.put(result)

    @contextlib.asynccontextmanager
    async def running(self, tasks: Supervisor) -> AsyncIterator[None]:
        jobs = [tasks.start("Cursor-on-Target", job) for job in (self._link.run, self._keep_marking)]
        try:
            yield
            while self._markers.owed and self._pay():
                await asyncio.sleep(_TICK_S)
        finally:
            for task in jobs:
                task.cancel()
            await asyncio.wait(jobs)
            await asyncio.sleep(0)  # closing sends what is buffered

    def _is_due(self, kind: str, key: str, moment: float, interval_s: float) -> bool:
        if 0 <= moment - self._sent.get((kind, key), -math.inf) < interval_s - 1e-6:
            return False
        self._sent[kind, key] = moment
        return True

    def _send(self, event: bytes) -> None:
        self._dropped += not self._link.send(event)

    def _pay(self) -> bool:
        """False if the link took nothing."""
        count = 0
        while count < _PER_TICK and (sent := self._markers.send_next(self._link.send, self._now, time.time())):
            count += sent
        return count > 0

    async def _keep_marking(self) -> None:
        loop = asyncio.get_running_loop()
        repeat_at = loop.time() + _REPEAT_S
        while True:
            await asyncio.sleep(_TICK_S)
            if self._link.address.datagrams and loop.time() >= repeat_at and not self._round:
                self._round, repeat_at = deque(self._markers.shown), loop.time() + _REPEAT_S
            if self._round and not self._markers.owed:
                self._markers.repeat(self._round.popleft())
            self._pay()

    def _on_state(self, fault: str | None) -> None:
        if fault:
            log.warning("Cursor-on-Target: %s; trying again", fault, extra={"topic": "cot"})
        else:
            self._markers.repeat_all()
            self.opened.set()
