"""Publishes to one broker. `put` never waits, whatever the broker does."""

import asyncio
import contextlib
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable
from pathlib import Path
from typing import Literal

import aiomqtt
import msgspec

from drivers.links import mqtt, retry
from drivers.links.secrets import redact
from drivers.links.supervisor import Supervisor
from fusion.config.schema import Mqtt
from fusion.mqtt import greeting
from fusion.mqtt.index import Indexer
from fusion.mqtt.lanes import MAX_FRESH, Lane, Lanes
from fusion.mqtt.outbox import Message, Outbox
from fusion.mqtt.presence import Presence
from fusion.mqtt.recall import Recall, try_subscribing
from fusion.mqtt.sender import Sender
from fusion.mqtt.sizes import Sizes, packet_bytes
from fusion.mqtt.subscriber import read_message
from fusion.mqtt.topics import INDEX_ROOT, ROOT, parts_of, topic_of
from fusion.results import (
    Fix,
    Lasting,
    Mark,
    Published,
    Rejected,
    Removed,
    Status,
    Track,
    leaf_of,
)

log = logging.getLogger("fusion")

_SAVE_S = 0.05
_PARTING_S = 3.0
_INDEX_S = 0.5
_INDEX_HANG_UPS = 3  # one or two may be the radio's doing
_LONGEST_WAIT_S = 0.5  # between attempts; the base should not wait for us once the radio is back

_encode = msgspec.json.Encoder().encode


class Publisher:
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
        on_rival: Callable[[greeting.NameTaken], None] = lambda error: None,
        on_copy: Callable[[list[Lasting]], None] = lambda copy: None,
    ) -> None:
        """See `Recall` for `fresh` and `on_copy`."""
        self._recall = Recall(platform, fresh, on_mark, on_copy, self._is_current)
        self.copied = self._recall.copied
        self._presence = Presence(platform, run_id, clock, replay)
        self.outbox = Outbox(outbox, config.outbox_messages)
        self.dropped: Counter[str] = Counter()
        self._down: str | None = "not yet connected"
        self._config, self._platform, self._run_id, self._replay = config, platform, run_id, replay
        self._lanes, self._root = Lanes(self.dropped, patient=replay), f"{ROOT}/{platform}"
        self._sender: Sender | None = None
        self._tracks: dict[str, Message] = {}
        self._lasting: dict[str, Message] = {}
        self._on_rival, self._name = on_rival, redact(config.url)
        self._last_sent: dict[str, Track] = {}
        self._last_will: bytes | None = None
        """That of the last connection on which we were online."""
        self._sizes, self._index = Sizes(self._name, self.dropped), Indexer(platform, run_id, time.monotonic)
        self._index_hang_ups, self._retains, self._parting = 0, True, False

    @property
    def queued(self) -> int:
        return len(self._lanes) + (len(self._sender.wire) if self._sender else 0)

    @property
    def fault(self) -> str | None:
        cause = self._sizes.fault or (
            None if self._retains else "it keeps no retained messages, so a late viewer lacks finds"
        )
        return self._blocked or (cause and f"broker {self._name}: {cause}")

    @property
    def _blocked(self) -> str | None:
        refused = self._sender.refused.items() if self._sender else ()
        cause = self._down or next((f"it refuses {topic} ({why}); see its access list" for topic, why in refused), None)
        cause = cause or self._presence.fault
        return cause and f"broker {self._name}: {cause}"

    def put(self, *messages: Published) -> None:
        for message in messages:
            self._put(message)
        if self._sender:
            self._sender.pump()

    def _put(self, message: Published) -> None:
        topic = topic_of(message)
        if isinstance(message, Track) and message.state != "ended":
            self._queue("tracks", self._track_message(topic, message))
        elif isinstance(message, Mark):  # another's, which its sender repeats until it has arrived
            self._queue("news", Message(0, topic, _encode(message), retain=True))
        elif isinstance(message, Lasting):
            outgoing = self._lasting[topic] = Message(0, topic, _encode(message), retain=True)
            self._index.put(leaf_of(message), message.seq * (message.run_id == self._run_id))
            self._queue(_lane_of(topic), outgoing)
        elif isinstance(message, Removed):
            self._lasting.pop(topic, None)
            self._lanes.forget(topic)
            self._index.remove(leaf_of(message))
            for each in self._recall.remove(message):
                self._queue("news", self.outbox.add(each, b"", ends_track=True))
        elif isinstance(message, Track):
            self._tracks.pop(topic, None)
            self._last_sent.pop(topic, None)
            self._queue("news", self.outbox.add(topic, _encode(message), ends_track=True))
        elif isinstance(message, Fix):
            self._queue("fixes", self.outbox.add(topic, _encode(message), ends_track=False))
        else:
            self._queue(
                "rejections" if isinstance(message, Rejected) else "vitals", Message(0, topic, _encode(message), 0)
            )

    def _queue(self, lane: Lane, outgoing: Message | None) -> None:
        if outgoing and self._sender:
            self._lanes.add(lane, outgoing)
        elif outgoing and outgoing.topic in self._lasting:
            self._lanes.keep(lane, outgoing)
        elif outgoing:
            self.dropped["unsent_while_offline"] += not outgoing.qos

    async def make_room(self, patience_s: float, stop: asyncio.Event, everything: bool = False) -> None:
        """For a replay, which can wait for the broker. Raises ConnectionError if that makes no progress."""
        left, waited_s = None, 0.0
        while not stop.is_set():
            sender, before, left = self._sender, left, (self.queued, len(self.outbox))
            if sender and not (
                sender.behind or self._blocked or (sender.busy if everything else left[0] > MAX_FRESH // 10)
            ):
                return
            await asyncio.sleep(0.01)
            if (waited_s := waited_s + 0.01 if self._blocked or left == before else 0.0) > patience_s:
                raise ConnectionError(self._blocked or f"broker {self._name}: no answer in time")

    @contextlib.asynccontextmanager
    async def running(self, tasks: Supervisor) -> AsyncIterator[None]:
        """On leaving, what is queued gets a few seconds, and the rest stays in the outbox."""
        saver, keeper = tasks.start("the outbox", self._keep_saving), tasks.start("publishing", self._keep_connected)
        try:
            yield
        finally:
            self._parting = True
            if self._sender:
                self._clear(self._tracks)
                self._send_index(self._sender)
                self._sender.parting = True
                await asyncio.wait([keeper], timeout=_PARTING_S)
            for task in (saver, keeper):
                task.cancel()
            await asyncio.wait([saver, keeper])
            await self.outbox.close()

    def _clear(self, topics: Iterable[str]) -> None:
        for topic in topics:
            self._lanes.add("news", Message(0, topic, b"", retain=True))

    def _track_message(self, topic: str, track: Track) -> Message | None:
        """None if the rate limit holds it back, which a withdrawal passes. It is still sent after an outage."""
        last, interval_s = self._last_sent.get(topic), self._config.track_interval_s
        patient = track
        if interval_s and track.believed:
            patient = msgspec.structs.replace(track, stale_time=track.stale_time + interval_s)
        outgoing = self._tracks[topic] = Message(0, topic, _encode(patient), retain=True)
        if interval_s:
            if last and 0 <= track.time - last.time < interval_s - 1e-6 and track.believed >= last.believed:
                return None
            self._last_sent[topic] = track
        return outgoing

    def _is_current(self, topic: str) -> bool:
        return topic in self._lasting or topic in self._tracks

    def _again(self, outgoing: Message) -> None:
        """A retained message that may not have arrived. What is current on its topic goes in its place."""
        if current := self._lasting.get(outgoing.topic) or self._tracks.get(outgoing.topic):
            self._lanes.keep(_lane_of(outgoing.topic), current)
        elif outgoing.topic.startswith(INDEX_ROOT):
            self._index.repeat(outgoing.topic)
        elif not (outgoing.payload or outgoing.number):
            self._lanes.keep("news", outgoing)

    async def _keep_saving(self) -> None:
        while True:
            overdue = self.outbox.last
            await asyncio.sleep(_SAVE_S)
            await self.outbox.save(overdue if self._sender else self.outbox.last)

    async def _keep_connected(self) -> None:
        # Within a run the name is fixed, so that the broker drops our dead connection before we say "online".
        name = f"fusion-{self._platform}-{'replay-' * self._replay}{self._run_id}"
        old, proven = not self._config.v5, not self._config.v5
        for wait_s in retry.waits(_LONGEST_WAIT_S):
            will = self._presence.status("lost")
            try:
                async with greeting.connect(
                    self._config, aiomqtt.Will(will.topic, will.payload, 1, True), name, old
                ) as link:
                    proven |= link.v5
                    taken = not await self._serve(link, will.payload)
                if taken:  # after a clean goodbye, as our will would be taken for the other's
                    self._give_way()
                    return
            except* mqtt.FAILURES as errors:
                # Some brokers answer MQTT 5 with silence, as a dead radio does.
                old = not old and bool(errors.subgroup(TimeoutError)) if not proven else not self._config.v5
                self._down = retry.describe(errors)
                self.copied.set()
                log.warning("%s", self.fault, extra={"topic": ("broker", self._config.url)})
            if self._parting:
                return
            await asyncio.sleep(wait_s)

    async def _serve(self, link: greeting.Connection, will: bytes) -> bool:
        """False if the name is taken."""
        held = await greeting.last_status(link.client, self._platform)
        if not (self._last_will or self._replay) and await greeting.has_rival(link.client, held, self._run_id):
            return False
        probe, kept = f"{self._root}/probe", held is not None and _encode(held) == self._last_will
        sender = Sender(
            link, self._lanes, self.outbox, self._sizes, probe, self._again, self._is_current, self._recall.on_accepted
        )
        self._retains = link.retains
        try:
            async with asyncio.TaskGroup() as group:
                helpers = [group.create_task(job) for job in (self._listen(link, sender), sender.wire.watch())]
                await try_subscribing(link.client, self._name, [probe] * (not link.v5), 0)
                await self._recall.subscribe(link.client, self._name, held, known=kept or self._replay)
                await self._announce(sender, "online")
                log.info("broker %s: connected", self._name, extra={"topic": "broker up"})
                self._lanes.begin(self._tracks.values())
                if not kept:  # or else it has kept all that it acknowledged
                    self._index.repeat()
                    for outgoing in self._lasting.values():
                        self._again(outgoing)
                self._sender, self._down, self._last_will, sender.open = sender, None, will, True
                jobs = sender.keep_proving(), self._keep_indexing(link, sender), self._keep_warning()
                helpers += [group.create_task(job) for job in jobs]
                await sender.feed()
                await self._announce(sender, "offline")
                for helper in helpers:
                    helper.cancel()
        except* (aiomqtt.MqttError, ConnectionError):
            self._note_hang_up(sender.trial.message)
            raise
        finally:
            self._sender, sender.open = None, False
            sender.trial.cancel()
            self._lanes.sort_out()
            for outgoing in sender.unsettled():
                self._again(outgoing)
        return True

    def _note_hang_up(self, on_trial: Message | None) -> None:
        if on_trial and on_trial.topic.startswith(INDEX_ROOT):
            self._index_hang_ups += 1
        else:
            self._sizes.hung_up(packet_bytes(on_trial) if on_trial else None)
            self._index_hang_ups *= on_trial is not None

    async def _keep_indexing(self, link: greeting.Connection, sender: Sender) -> None:
        """Not before the broker's copy is taken, or the last run's index would give way to a shorter one."""
        await self._recall.take_copy(link.client, self._name)
        while not (sender.unindexed or self._index_hang_ups >= _INDEX_HANG_UPS):
            await asyncio.sleep(_INDEX_S)
            if not self._lanes.is_waiting("index"):
                self._send_index(sender)
        self._index.repeat()
        cause = f"let this login write {INDEX_ROOT}/{self._platform}/#, so that viewers can check their copies"
        log.warning("broker %s: it refuses the index of the search; %s", self._name, cause)

    def _send_index(self, sender: Sender) -> None:
        if not sender.unindexed and self._index_hang_ups < _INDEX_HANG_UPS:
            for outgoing in self._index.updates(at_once=self._parting):
                self._lanes.add("index", outgoing)
            sender.pump()

    async def _announce(self, sender: Sender, state: Literal["online", "offline"]) -> None:
        sender.wire.send(status := self._presence.status(state))
        while len(sender.wire):
            await asyncio.sleep(0.002)
        if objection := sender.refused.get(status.topic):
            mend = "its access list must let this login write under our platform.id"
            raise ConnectionError(f"it refuses {status.topic} ({objection}); {mend}. Nothing leaves the outbox")

    async def _keep_warning(self) -> None:
        while True:
            await asyncio.sleep(1.0)
            if self._blocked or not self._retains:
                log.warning("%s", self.fault, extra={"topic": ("broker", self._config.url)})

    async def _listen(self, link: greeting.Connection, sender: Sender) -> None:
        """Reading also notices a lost connection."""
        async for packet in link.client.messages:
            topic, kind = packet.topic.value, parts_of(packet.topic.value)[1]
            sender.wire.answers += 1  # on a thin link, the broker's answers may wait behind what it sends us
            if sender.trial.hear(topic, packet.payload, packet.retain) and not (packet.retain and self._recall.copying):
                continue
            if kind == "probe":
                sender.hear_probe()
            elif kind == "status":
                self._hear_status(read_message(topic, packet.payload), packet.retain)
            elif self._recall.hear(topic, packet.payload, packet.retain):
                stays = self._is_current(topic.replace("/mark/", "/find/")) or await self.outbox.is_ending(topic)
                self._clear([] if stays else [topic])

    def _hear_status(self, status: Published | None, retained: bool) -> None:
        if isinstance(status, Status) and not self._parting:
            if (answer := self._presence.hear(status, retained)) == "give way":
                self._give_way()
            elif answer and self._sender:
                self._queue("news", self._presence.status("online"))

    def _give_way(self) -> None:
        self._on_rival(greeting.NameTaken(f"broker {self._name}: {self._presence.taken}"))


def _lane_of(topic: str) -> Lane:
    kind = parts_of(topic)[1]
    return "tracks" if kind == "track" else "ground" if kind == "searched" else "news"
