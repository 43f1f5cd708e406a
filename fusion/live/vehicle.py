"""A vehicle's live loop: links in, the engine in the middle, outputs out."""

import asyncio
import contextlib
import functools
import logging
import math
import secrets
import time
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from pathlib import Path

import msgspec

from drivers.decoders import make_decoder
from drivers.links.address import parse_address
from drivers.links.link import Link
from drivers.links.secrets import redact
from drivers.messages import Observation, Ties
from drivers.pictures.receiver import Receiver
from fusion.config import Config
from fusion.exports.files import Format
from fusion.exports.summary import Summary
from fusion.geodesy.geoid import geoid_height
from fusion.live.calibration_file import CalibrationFile, calibration_path
from fusion.live.health import Rate, Watch, video_health
from fusion.live.inbox import PIECE_BYTES, Inbox
from fusion.live.loop import Jobs, Loop
from fusion.recording.recorder import Recorder
from fusion.recording.session import (
    ADVANCE,
    CLEAR,
    CLOSE,
    MARK,
    RECALL,
    RESERVE,
    RESTORE,
    SEE,
    TIES,
    Event,
    Session,
    summarise,
)
from fusion.results import Find, Health, Lasting, Mark, Result, Search

log = logging.getLogger("fusion")

_FEW = 200  # sightings and tracks; so many take some 20 ms
_OVER_S = 300.0  # a fault that has ended stays in sight for so long, and then only under `adjustment`
_STALLED_S = 5.0  # a third of the service's watchdog time


class Live(Loop):
    def __init__(
        self,
        config: Config,
        stop: asyncio.Event,
        summary: Summary,
        formats: Sequence[Format] = (),
        outboxes: Mapping[str, Path] | None = None,
        journal: Path | None = None,
    ) -> None:
        run_id = secrets.token_hex(6)
        self.config, self.session = config, Session(config, run_id)
        brokers = {key: (broker, (outboxes or {}).get(key)) for key, broker in config.brokers().items()}
        super().__init__(config.platform.id, run_id, stop, summary, formats, brokers, journal, config.cot)
        self.watches = {name: Watch() for name in config.source}
        self.taps: dict[str, Callable[[bytes], None]] = {}
        """Each gets a source's bytes as well."""
        self.video: Receiver | None = None
        """Set by whoever reads the live picture, for `health`."""
        self._video_rate = Rate()
        self._recorder = Recorder(config.record, config, run_id) if config.record else None
        self._calibration: CalibrationFile | None = None
        if journal and config.adjustment.enabled:
            self._calibration = CalibrationFile(calibration_path(journal), lambda: self.session.engine.learned())
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._threaded = bool(config.terrain and config.terrain.path)
        self._inbox, self._stirred = Inbox(), asyncio.Event()
        self._longest_work_ns, self._closed = 0, False
        self._busy_since: float | None = None

    @contextlib.asynccontextmanager
    async def _working(self) -> AsyncIterator[None]:
        geoid_height(0.0, 0.0)
        async with contextlib.AsyncExitStack() as stack:
            for keeper in (self._calibration, self._recorder):
                if keeper:
                    await stack.enter_async_context(keeper.running(self._tasks))
            worker = self._tasks.start("the engine", self._work)
            if self._calibration and (learned := self._calibration.saved):
                self._submit(Event(self._now_ns(), None, RECALL + msgspec.json.encode(learned)))
            try:
                yield
            finally:
                self._closed = True
                self._stirred.set()
                await worker
            if self._timer:
                self._timer.cancel()
            self._apply(Event(self._now_ns(), None, CLOSE))
        summarise(self.summary, self.session.engine, list(self.session.engine.intakes.values()))
        self.summary.dropped["bytes_of_input"] += self._inbox.shed_bytes.total()

    def _jobs(self) -> Jobs:
        if self.config.site:  # its epochs begin without any input
            self._submit(Event(self._now_ns(), None, ADVANCE))
        return {f"source {name}": self._link(name).run for name in self.config.source}

    def _restore(self, saved: list[Lasting]) -> None:
        if saved:
            count = sum(isinstance(each, Find) and each.state != "merged" for each in saved)
            log.info("the search goes on, with %d finds; fusion clear begins a new one", count)
            self._adopt(saved)

    def _adopt(self, copy: list[Lasting]) -> None:
        self._submit(Event(self._now_ns(), None, RESTORE + msgspec.json.encode(copy)))

    def _reserve(self, reservation: Search | None, saved: bool) -> None:
        self._submit(Event(self._now_ns(), None, RESERVE + msgspec.json.encode([reservation, saved])))

    def see(self, observation: Observation) -> None:
        self._submit(Event(self._now_ns(), None, SEE + msgspec.json.encode(observation)))

    def tie(self, ties: Ties) -> None:
        self._submit(Event(self._now_ns(), None, TIES + msgspec.json.encode(ties)))

    def mark(self, mark: Mark) -> None:
        self._submit(Event(self._now_ns(), None, MARK + msgspec.json.encode(mark)))

    def _clear(self) -> None:
        log.info("a new search begins")
        self._submit(Event(self._now_ns(), None, CLEAR))

    def sensor_time(self) -> float:
        return self._now_ns() / 1e9 + self.session.engine.clock.offset_s

    def _link(self, name: str) -> Link:
        source = self.config.source[name]
        datagrams, decoder = parse_address(source.url).datagrams, make_decoder(source.protocol or "json", source)
        return Link(
            source.url,
            functools.partial(self._on_data, name, datagrams),
            functools.partial(self._on_state, name, datagrams),
            credentials=source.login,
            requests=decoder.REQUESTS,
            asker=decoder.asker(),
        )

    def _on_data(self, name: str, datagrams: bool, data: bytes) -> None:
        self._submit(Event(self._now_ns(), name, data, datagrams))
        if tap := self.taps.get(name):
            tap(data)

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
        """A small delivery to an idle engine is worked on right here, which is the quickest."""
        if self._closed:
            return
        quick = not (self._threaded or self._busy_since) and len(event.data) <= PIECE_BYTES and self._inbox.idle
        if quick and self.session.engine.load < _FEW:
            self._apply(event)
        else:
            self._inbox.add(event)
            self._stirred.set()

    def _apply(self, event: Event) -> None:
        began = time.monotonic()
        self._hand_over(event, self.session.apply(event))
        self._arm()
        self._inbox.bill(event.source, time.monotonic() - began)

    async def _work(self) -> None:
        """On a thread, so that neither terrain on disk nor a huge frame holds up the links and `health`."""
        while len(self._inbox) or not self._closed:
            if event := self._inbox.take(self._now_ns()):
                await self._apply_on_thread(event)
            else:
                self._stirred.clear()
                await self._stirred.wait()

    async def _apply_on_thread(self, first: Event) -> None:
        """Small events go together, as the way to the thread and back costs more than one of them."""
        events, size, self._busy_since = [first], len(first.data), time.monotonic()
        while size < PIECE_BYTES and len(events) < 50 and (event := self._inbox.take(self._now_ns())):
            events.append(event)
            size += len(event.data)
        try:
            answers = await asyncio.to_thread(list, map(self._timed, events))
        finally:
            self._busy_since = None
        for event, (results, took_s) in zip(events, answers, strict=True):
            self._hand_over(event, results)
            self._inbox.bill(event.source, took_s)
        self._arm()

    def _timed(self, event: Event) -> tuple[list[Result], float]:
        began = time.monotonic()
        return self.session.apply(event), time.monotonic() - began

    def _hand_over(self, event: Event, results: list[Result]) -> None:
        if results:
            self._deliver(results)
            self._longest_work_ns = max(self._longest_work_ns, self._now_ns() - event.arrival_ns)
        if self._recorder:
            self._recorder.add(event, results)

    def _arm(self) -> None:
        self._ask(self.session.engine.reservation())
        deadline = self.session.engine.next_deadline()
        if deadline < self._timer_at and not self.stop.is_set():
            if self._timer:
                self._timer.cancel()
            self._timer_at = deadline
            self._timer = asyncio.get_running_loop().call_later(deadline - self._now_ns() / 1e9, self._on_timer)

    def _on_timer(self) -> None:
        self._timer, self._timer_at = None, math.inf
        self._submit(Event(self._now_ns(), None, ADVANCE))

    def _is_stalled(self) -> bool:
        return self._busy_since is not None and time.monotonic() - self._busy_since >= _STALLED_S

    def _own_health(self) -> Health:
        engine, now = self.session.engine, self._now_ns() / 1e9
        queues = {"input": len(self._inbox), "waiting_for_pose": engine.waiting}
        dropped = engine.dropped()
        dropped["input"], dropped["engine_restarts"] = self._inbox.shed_bytes.total(), self.session.restarts
        faults: list[str | None] = [*self._inbox.faults()]
        for fault in faults:
            log.warning("%s", fault, extra={"topic": fault})
        if self._recorder:
            queues["recording_bytes"], dropped["recording"] = self._recorder.behind_bytes, self._recorder.lost
            faults.append(self._recorder.fault)
        faults.append(self._calibration.fault if self._calibration else None)
        video = None
        if self.video and (self.config.video or self.video.newest):  # KLV may come with no picture
            video = video_health(self.video, self._video_rate, now)
            faults.append(video.last_error and f"{self.video.name}: {video.last_error}")
        adjustment, wait_s = engine.adjustment(), engine.take_longest_wait_s()
        over = [each.text for each in adjustment.faults if each.until and self.sensor_time() > each.until + _OVER_S]
        return Health(
            time=round(self.sensor_time(), 6),
            platform=self.config.platform.id,
            run_id=engine.run_id,
            sources={name: watch.health(engine.intakes.get(name), now) for name, watch in self.watches.items()},
            queues=queues,
            dropped=dict(dropped),
            rejections=dict(engine.rejections),
            tracks=engine.track_count,
            latency_ms=None if wait_s is None else round(1000 * max(wait_s + self._longest_work_s(), 0.0), 2),
            faults=[*filter(None, faults), *(warning for warning in adjustment.warnings if warning not in over)],
            adjustment=adjustment,
            video=video,
        )

    def _longest_work_s(self) -> float:
        longest_ns, self._longest_work_ns = self._longest_work_ns, 0
        return longest_ns / 1e9
