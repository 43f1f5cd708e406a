"""The live loop: links in, the engine in the middle, outputs out."""

import asyncio
import contextlib
import functools
import importlib
import logging
import math
import secrets
import time
from collections.abc import Sequence
from pathlib import Path

import msgspec

from drivers.decoders import make_decoder
from drivers.links.address import parse_address, redact
from drivers.links.link import Link
from fusion.config import Config
from fusion.exports.cot import CotSender
from fusion.exports.files import Format
from fusion.exports.summary import Summary
from fusion.geodesy.geoid import geoid_height
from fusion.mqtt.publisher import Publisher
from fusion.results import Find, Health, Mark, Result
from fusion.runtime.health import Watch, notify_systemd
from fusion.runtime.journal import Journal
from fusion.runtime.recorder import Recorder
from fusion.runtime.session import ADVANCE, CLEAR, CLOSE, MARK, RESTORE, Event, Session, summarise
from fusion.runtime.sinks import Files

log = logging.getLogger("fusion")

MAX_QUEUED_BYTES = 16 << 20
"""Input that may wait while the engine reads terrain."""
_HEALTH_S = 1.0


class Live:
    """Build it inside the event loop; `run` goes on until `stop` is set."""

    def __init__(
        self,
        config: Config,
        stop: asyncio.Event,
        summary: Summary,
        formats: Sequence[Format] = (),
        outbox: Path | None = None,
        journal: Path | None = None,
    ) -> None:
        self.config, self.stop, self.summary = config, stop, summary
        self.ready = asyncio.Event()
        self.watches = {name: Watch() for name in config.source}
        run_id = secrets.token_hex(6)
        self.session = Session(config, run_id)
        # The wall clock is read once. From then on time is counted, so a step of that clock changes nothing.
        self._epoch_ns = time.time_ns() - time.monotonic_ns()
        self._publisher = (
            Publisher(
                config.mqtt,
                config.platform.id,
                run_id,
                self._sensor_time,
                outbox,
                on_mark=self._mark,
                fresh=not journal,
            )
            if config.mqtt
            else None
        )
        self._journal = Journal(journal, self._clear) if journal else None
        self._recorder = Recorder(config.record, config, run_id) if config.record else None
        self._cot = CotSender(config.cot) if config.cot else None
        self._files = Files(list(formats), stop) if formats else None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._threaded = bool(config.terrain and config.terrain.path)
        self._queue: list[Event] = []
        self._queued_bytes = self._overrun = self._longest_work_ns = 0
        self._worker: asyncio.Task[None] | None = None
        self._busy_since: float | None = None

    async def run(self) -> None:
        importlib.import_module("scipy.sparse.csgraph")  # now, rather than when two objects first cross
        geoid_height(0.0, 0.0)
        async with contextlib.AsyncExitStack() as stack:
            for output in (self._files, self._recorder, self._journal, self._cot, self._publisher):
                if output:
                    await stack.enter_async_context(output.running())
            self._resume()
            if self.config.site:  # its epochs begin without any input
                self._submit(Event(self._now_ns(), None, ADVANCE))
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(self._link(name).run()) for name in self.config.source]
                tasks.append(group.create_task(self._keep_reporting()))
                self.ready.set()
                notify_systemd("READY=1")
                await self.stop.wait()
                notify_systemd("STOPPING=1")
                for task in tasks:
                    task.cancel()
            self._submit(Event(self._now_ns(), None, CLOSE))
            if self._worker:
                await self._worker
            if self._timer:
                self._timer.cancel()
            summarise(self.summary, self.session.engine, list(self.session.engine.intakes.values()))

    def _resume(self) -> None:
        if self._journal and (saved := self._journal.saved):
            count = sum(isinstance(each, Find) and each.state != "merged" for each in saved)
            log.info("the search goes on, with %d finds; fusion clear begins a new one", count)
            self._submit(Event(self._now_ns(), None, RESTORE + msgspec.json.encode(saved)))
            self._journal.saved = []
        if self._journal and self._journal.take_request():
            self._clear()

    def _mark(self, mark: Mark) -> None:
        self._submit(Event(self._now_ns(), None, MARK + msgspec.json.encode(mark)))

    def _clear(self) -> None:
        log.info("a new search begins")
        self._submit(Event(self._now_ns(), None, CLEAR))

    def _now_ns(self) -> int:
        return self._epoch_ns + time.monotonic_ns()

    def _sensor_time(self) -> float:
        return self._now_ns() / 1e9 + self.session.engine.clock.offset_s

    def _link(self, name: str) -> Link:
        source = self.config.source[name]
        datagrams, decoder = parse_address(source.url).datagrams, make_decoder(source.protocol or "json", source)
        return Link(
            source.url,
            lambda data: self._submit(Event(self._now_ns(), name, data, datagrams)),
            functools.partial(self._on_state, name, datagrams),
            credentials=source.login,
            requests=decoder.REQUESTS,
            asker=decoder.asker(),
        )

    def _on_state(self, name: str, datagrams: bool, fault: str | None) -> None:
        watch, url = self.watches[name], redact(self.config.source[name].url)
        if fault is None:
            log.info("%s: %s is open", name, url, extra={"topic": (name, "open")})
        elif fault != watch.fault:
            log.warning("%s: %s: %s; trying again", name, url, fault, extra={"topic": (name, "down")})
        if fault and watch.fault is None:  # half a message must not join the first bytes after the cut
            watch.link_errors += 1
            self._submit(Event(self._now_ns(), name, b"", datagrams))
        watch.fault = fault

    def _submit(self, event: Event) -> None:
        """The engine runs right here, unless it may have to read terrain from disk: then on a thread."""
        if not self._threaded:
            self._deliver(event, self.session.apply(event))
            self._arm()
        elif self._queued_bytes > MAX_QUEUED_BYTES and event.source:
            self._overrun += 1
        else:
            self._queue.append(event)
            self._queued_bytes += len(event.data) + 200
            self._worker = self._worker or asyncio.create_task(self._work())

    async def _work(self) -> None:
        while self._queue:
            events, self._queue, self._queued_bytes, self._busy_since = self._queue, [], 0, time.monotonic()
            for event, results in await asyncio.to_thread(self._apply_all, events):
                self._deliver(event, results)
            self._arm()
        self._worker = self._busy_since = None

    def _apply_all(self, events: list[Event]) -> list[tuple[Event, list[Result]]]:
        return [(event, self.session.apply(event)) for event in events]

    def _deliver(self, event: Event, results: list[Result]) -> None:
        for result in results:
            for sender in (self._publisher, self._cot):
                if sender:
                    sender.put(result)
        if self._recorder:
            self._recorder.add(event, results)
        if results:
            self._longest_work_ns = max(self._longest_work_ns, self._now_ns() - event.arrival_ns)
            self.summary.count(results)
            for keeper in (self._files, self._journal):
                if keeper:
                    keeper.put(results)

    def _arm(self) -> None:
        deadline = self.session.engine.next_deadline()
        if deadline < self._timer_at and not self.stop.is_set():
            if self._timer:
                self._timer.cancel()
            self._timer_at = deadline
            self._timer = asyncio.get_running_loop().call_later(deadline - self._now_ns() / 1e9, self._on_timer)

    def _on_timer(self) -> None:
        self._timer, self._timer_at = None, math.inf
        self._submit(Event(self._now_ns(), None, ADVANCE))

    async def _keep_reporting(self) -> None:
        while True:
            if self._publisher:
                self._publisher.put(self.health())
            if self._busy_since is None or time.monotonic() - self._busy_since < 5:
                notify_systemd("WATCHDOG=1")
            await asyncio.sleep(_HEALTH_S)

    def health(self) -> Health:
        engine, now = self.session.engine, self._now_ns() / 1e9
        queues = {"input": len(self._queue), "waiting_for_pose": engine.waiting}
        dropped, waiting = engine.dropped(), engine.aligner.waiting
        dropped["input"], dropped["engine_restarts"] = self._overrun, self.session.restarts
        faults = [self._journal.fault if self._journal else None]
        if publisher := self._publisher:
            queues |= {"mqtt": publisher.queued, "outbox": len(publisher.outbox)}
            dropped.update(publisher.dropped, outbox=publisher.outbox.forced_out)
            faults.append(publisher.outbox.fault)
        if self._recorder:
            queues["recording_bytes"], dropped["recording"] = self._recorder.behind_bytes, self._recorder.lost
            faults.append(self._recorder.fault)
        if self._cot:
            dropped["cot"] = self._cot.lost
        if self._files:
            queues["files"], dropped["files"] = len(self._files.waiting), self._files.lost
            if self._files.error:
                faults.append(f"an output file cannot be written: {self._files.error.strerror}")
        adjustment = engine.adjuster.findings()
        wait_s, waiting.longest_wait_s = waiting.longest_wait_s, None
        return Health(
            time=round(self._sensor_time(), 6),
            platform=self.config.platform.id,
            run_id=engine.run_id,
            sources={name: watch.health(engine.intakes.get(name), now) for name, watch in self.watches.items()},
            queues=queues,
            dropped=dict(dropped),
            rejections=dict(engine.rejections),
            tracks=len(engine.tracker),
            latency_ms=None if wait_s is None else round(1000 * max(wait_s + self._longest_work_s(), 0.0), 2),
            faults=[*filter(None, faults), *adjustment.warnings],
            adjustment=adjustment,
        )

    def _longest_work_s(self) -> float:
        longest_ns, self._longest_work_ns = self._longest_work_ns, 0
        return longest_ns / 1e9
