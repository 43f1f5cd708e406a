"""Publishes on MQTT. `put` never waits, whatever the broker does."""

import asyncio
import contextlib
import logging
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Literal

import aiomqtt
import msgspec

from drivers.links import mqtt, retry
from drivers.links.address import redact
from drivers.links.broker import parse_broker
from fusion.config.schema import Mqtt
from fusion.mqtt.outbox import Letter, Outbox
from fusion.mqtt.subscriber import read_message
from fusion.mqtt.topics import ROOT, topic_of
from fusion.results import Find, Fix, Mark, Published, Removed, Searched, Status, Track

log = logging.getLogger("fusion")

MAX_FRESH = 5000
"""Messages queued for a connected broker. Beyond it the queue is handled as after an outage."""
_SAVE_S = 0.05
_PARTING_S = 3.0
_RETAINED_S = 1.0

_encode = msgspec.json.Encoder().encode


class Publisher:
    """Order of service: fresh messages, which after an outage begin with each current track; then the backlog."""

    def __init__(
        self,
        config: Mqtt,
        platform: str,
        run_id: str,
        clock: Callable[[], float],
        outbox: Path | None,
        replay: bool = False,
        on_mark: Callable[[Mark], None] | None = None,
        fresh: bool = False,
    ) -> None:
        """A `fresh` run has saved no search, and takes that of earlier runs off the broker."""
        self._kinds = ("track", "find", "searched", "mark") if fresh else ("track",)
        self.outbox = Outbox(outbox, config.outbox_messages)
        self.dropped: Counter[str] = Counter()
        self.fault: str | None = "not yet connected"
        self._config, self._platform, self._run_id, self._clock, self._replay = config, platform, run_id, clock, replay
        self._client: aiomqtt.Client | None = None
        self._fresh: deque[Letter] = deque()
        self._backlog: deque[Letter] = deque()
        self._tracks: dict[str, Letter] = {}
        self._lasting: dict[str, Letter] = {}
        self._on_mark, self._marked = on_mark, set[str]()
        self._last_sent: dict[str, Track] = {}
        self._read_to = self._backlog_to = 0
        self._sending: set[asyncio.Task[None]] = set()
        self._answers = 0
        self._parting = False

    @property
    def queued(self) -> int:
        return len(self._fresh) + len(self._sending)

    def put(self, message: Published) -> None:
        topic = topic_of(message)
        if isinstance(message, Track) and message.state != "ended":
            if not (letter := self._track_letter(topic, message)):
                return
        elif isinstance(message, Find | Searched):
            letter = self._lasting[topic] = Letter(0, topic, _encode(message), retain=True)
        elif isinstance(message, Removed):
            self._lasting.pop(topic, None)
            if (marked := f"{ROOT}/{self._platform}/mark/{message.key}") in self._marked:
                self._marked.remove(marked)
                self._queue(self.outbox.add(marked, b"", ends_track=True))
            letter = self.outbox.add(topic, b"", ends_track=True)
        elif isinstance(message, Fix | Track):
            self._tracks.pop(topic, None)
            self._last_sent.pop(topic, None)
            letter = self.outbox.add(topic, _encode(message), ends_track=isinstance(message, Track))
        else:
            letter = Letter(0, topic, _encode(message), qos=0)
        self._queue(letter)

    def _queue(self, letter: Letter) -> None:
        if self._client is None:
            self.dropped["unsent_while_offline"] += not letter.qos
        elif len(self._fresh) < MAX_FRESH + len(self._lasting):
            self._fresh.append(letter)
            self._pump()
        else:
            self._start_over()

    async def make_room(self, patience_s: float, stop: asyncio.Event, everything: bool = False) -> None:
        """For a replay, which can wait for the broker. Raises ConnectionError if that makes no progress."""
        answers, waited_s = self._answers, 0.0
        while (self._client is None or self._behind(everything)) and not stop.is_set():
            await asyncio.sleep(0.01)
            answers, waited_s = self._answers, waited_s + 0.01 if answers == self._answers else 0.0
            if waited_s > patience_s:
                raise ConnectionError(f"broker {redact(self._config.url)}: {self.fault or 'no answer in time'}")

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """On leaving, what is queued gets a few seconds, and the rest stays in the outbox."""
        saver, keeper = asyncio.create_task(self._keep_saving()), asyncio.create_task(self._keep_connected())
        try:
            yield
        finally:
            self._fresh += [Letter(0, topic, b"", retain=True) for topic in self._tracks]
            self._tracks.clear()
            self._parting = True
            self._pump()
            if self._client:
                await asyncio.wait([keeper], timeout=_PARTING_S)
            for task in (saver, keeper):
                task.cancel()
            await asyncio.wait([saver, keeper])
            await self.outbox.close()

    def _behind(self, everything: bool) -> bool:
        backlog = self._read_to < self._backlog_to or bool(self._backlog)
        return backlog or self.queued > (0 if everything else MAX_FRESH // 10)

    def _track_letter(self, topic: str, track: Track) -> Letter | None:
        """None if the rate limit holds it back. It is still the one to send after an outage."""
        last, interval_s = self._last_sent.get(topic), self._config.track_interval_s
        patient = msgspec.structs.replace(track, stale_time=track.stale_time + interval_s) if interval_s else track
        letter = self._tracks[topic] = Letter(0, topic, _encode(patient), retain=True)
        if interval_s:
            if last and 0 <= track.time - last.time < interval_s - 1e-6:
                return None
            self._last_sent[topic] = track
        return letter

    def _start_over(self) -> None:
        """Only each track's latest message matters now, and the fixes are safe in the outbox."""
        self.dropped["superseded_in_queue"] += sum(not letter.number for letter in self._fresh)
        self._fresh = deque([*self._tracks.values(), *self._lasting.values()])
        self._backlog_to = self.outbox.last

    def _pump(self) -> None:
        # The backlog gets part of the window only, so that a fresh message never queues behind all of it.
        while self._client and len(self._sending) < (mqtt.MAX_IN_FLIGHT if self._fresh else mqtt.MAX_IN_FLIGHT // 2):
            if not (queue := self._fresh or self._backlog):
                break
            task = asyncio.create_task(self._send(self._client, queue.popleft()))
            self._sending.add(task)
            task.add_done_callback(self._sent)

    async def _send(self, client: aiomqtt.Client, letter: Letter) -> None:
        if letter.payload or not letter.ends_track:
            await client.publish(letter.topic, letter.payload, letter.qos, letter.retain)
        if letter.ends_track and letter.topic not in self._tracks and letter.topic not in self._lasting:
            await client.publish(letter.topic, b"", 1, retain=True)
        if letter.number:
            self.outbox.acknowledge(letter.number)
        self._answers += letter.qos

    def _sent(self, task: asyncio.Task[None]) -> None:
        self._sending.discard(task)
        if not task.cancelled() and task.exception() is None:
            self._pump()

    async def _keep_saving(self) -> None:
        while True:
            overdue = self.outbox.last
            await asyncio.sleep(_SAVE_S)
            await self.outbox.save(overdue if self._client else self.outbox.last)

    async def _keep_connected(self) -> None:
        address = parse_broker(self._config.url)
        # A fixed name makes the broker drop our dead connection, and send its will, before we say "online".
        name = f"fusion-{self._platform}" + (f"-replay-{self._run_id}" if self._replay else "")
        for wait_s in retry.waits():
            topic, lost = self._status("lost")
            try:
                async with mqtt.connect(address, self._config, aiomqtt.Will(topic, lost, 1, True), name) as client:
                    await self._serve(client)
            except* mqtt.FAILURES as errors:
                self.fault = retry.describe(errors)
                log.warning("broker %s: %s", redact(self._config.url), self.fault, extra={"topic": "broker"})
            if self._parting:
                return
            await asyncio.sleep(wait_s)

    async def _serve(self, client: aiomqtt.Client) -> None:
        async with asyncio.timeout(mqtt.ANSWER_S):
            await client.publish(*self._status("online"), qos=1, retain=True)
        log.info("broker %s: connected", redact(self._config.url), extra={"topic": "broker up"})
        self._client, self.fault, self._read_to = client, None, 0
        self._start_over()
        try:
            async with asyncio.TaskGroup() as group:
                helpers = [group.create_task(job) for job in (self._clear_leftovers(client), self._watch_answers())]
                await self._feed_backlog()
                for helper in helpers:
                    helper.cancel()
        finally:
            self._client = None
            self._backlog.clear()
            for task in self._sending:
                task.cancel()
        async with asyncio.timeout(mqtt.ANSWER_S):
            await client.publish(*self._status("offline"), qos=1, retain=True)

    async def _feed_backlog(self) -> None:
        """Until parting, when the rest of a backlog can wait for the next run."""
        while not self._parting or self.queued:
            if len(self._backlog) < 500 and self._read_to < self._backlog_to and not self._parting:
                up_to = self._backlog_to
                letters = await self.outbox.read(self._read_to, up_to, 500)
                self._read_to = letters[-1].number if len(letters) == 500 else up_to
                self._backlog += letters
            self._pump()
            await asyncio.sleep(0.02 if self._backlog or self._parting else 0.1)

    async def _watch_answers(self) -> None:
        """A broker that stops acknowledging is gone, even if its socket stays open."""
        while True:
            answers, waiting = self._answers, set(self._sending)
            await asyncio.sleep(mqtt.ANSWER_S)
            if answers == self._answers and waiting & self._sending:
                raise TimeoutError

    async def _clear_leftovers(self, client: aiomqtt.Client) -> None:
        """Clear the tracks that a crash left retained, and then hear marks. Reading also notices a lost connection."""
        patterns = [f"{ROOT}/{self._platform}/{kind}/+" for kind in self._kinds]
        if not self._replay:
            ending = await self.outbox.ending_topics()
            await client.subscribe([(pattern, 0) for pattern in patterns])
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_RETAINED_S):
                    async for message in client.messages:
                        if (
                            message.retain
                            and (topic := message.topic.value) not in self._tracks
                            and topic not in ending
                            and topic.replace("/mark/", "/find/") not in self._lasting
                        ):
                            self._fresh.append(Letter(0, topic, b"", retain=True))
            await client.unsubscribe(patterns)
        if self._on_mark:
            await client.subscribe(f"{ROOT}/{self._platform}/mark/+", qos=1)
        async for message in client.messages:
            if self._on_mark and isinstance(mark := read_message(message.topic.value, message.payload), Mark):
                if f"{ROOT}/{self._platform}/find/{mark.find_id}" in self._lasting:
                    self._marked.add(message.topic.value)
                self._on_mark(mark)

    def _status(self, state: Literal["online", "offline", "lost"]) -> tuple[str, bytes]:
        status = Status(
            time=round(self._clock(), 6), platform=self._platform, run_id=self._run_id, state=state, replay=self._replay
        )
        return topic_of(status), _encode(status)
