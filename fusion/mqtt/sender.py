"""Carries messages over one connection, and takes them out of the outbox only once the broker has accepted them."""

import asyncio
import itertools
from collections import deque
from collections.abc import Callable

from drivers.links import mqtt
from fusion.mqtt.greeting import Connection
from fusion.mqtt.lanes import Lanes
from fusion.mqtt.outbox import Message, Outbox
from fusion.mqtt.sizes import Sizes, packet_bytes
from fusion.mqtt.topics import INDEX_ROOT
from fusion.mqtt.trial import Trial
from fusion.mqtt.wire import Wire

_READ = 500
_AGAIN_S = 5.0  # before a refused topic is tried again
_MOST_UNPROVEN = 50_000


class Sender:
    """MQTT 3.1.1 acknowledges what it refuses. There, a probe that comes back vouches for what went since the last."""

    def __init__(
        self,
        connection: Connection,
        lanes: Lanes,
        outbox: Outbox,
        sizes: Sizes,
        probe: str,
        again: Callable[[Message], None],
        is_current: Callable[[str], bool],
        on_accepted: Callable[[Message], None],
    ) -> None:
        """`again` gets each retained message that was refused, and `on_accepted` each that was not."""
        self.wire = Wire(connection.client, connection.retains, self._on_answer)
        self.trial = Trial(self.wire, None if connection.v5 else f"{probe}/size", self._on_verdict)
        self.unindexed: str | None = None
        """The broker's objection to the index, which an access list of an earlier release does not allow."""
        self._sizes, sizes.stated = sizes, mqtt.limits(connection.client).packet_bytes
        self._next: deque[Message] = deque()
        self._whole = Message(0, "", b"")
        """The message on trial, before it was abridged."""
        self.refused: dict[str, str] = {}
        """The broker's objections, by topic."""
        self.parting = self.open = False
        """It is not open until we are announced, or what waited would go ahead of the current tracks."""
        self._lanes, self._outbox, self._again, self._is_current = lanes, outbox, again, is_current
        self._on_accepted = on_accepted
        self._probe = None if connection.v5 else probe
        self._backlog: deque[Message] = deque()
        self._read_to, self._backlog_to = 0, outbox.last
        self._unproven: dict[int, None] = {}
        self._refused_at, self._echo = 0.0, asyncio.Event()
        self._retained: dict[str, Message] = {}
        """Those that were refused, or did not go whole."""

    @property
    def behind(self) -> bool:
        return self._lanes.behind or self._read_to < self._backlog_to or bool(self._backlog)

    @property
    def busy(self) -> bool:
        unproven = self._unproven and self._probe not in self.refused
        return bool(len(self._lanes) or len(self.wire) or self._next or self.trial.message or unproven)

    def pump(self) -> None:
        if not self.open:
            return
        sent = False
        while self.wire.has_room and not self.trial.message and (whole := self._take()):
            if whole.topic in self.refused:
                self._retained |= {whole.topic: whole} if whole.retain else {}
            elif whole.ends_track and self._is_current(whole.topic):  # an old removal of what has come back
                self._outbox.acknowledge(whole.number)
            elif whole.ends_track and whole.payload:
                self._next += whole._replace(number=0, ends_track=False), whole._replace(payload=b"")
            elif message := self._fit(whole._replace(retain=True) if whole.ends_track else whole):
                sent, self._whole = True, whole
                (self.trial.begin if self.trial.is_needed(message) else self.wire.send)(message)
        if sent:
            self.wire.flush()

    def _take(self) -> Message | None:
        if self._next:
            return self._next.popleft()
        return self._lanes.take() or (self._backlog.popleft() if self._backlog else None)

    def _fit(self, whole: Message) -> Message | None:
        """A fix that is too large leaves the outbox only if the broker has stated its limit."""
        if (message := self._sizes.fit(whole)) is whole:
            self._retained.pop(whole.topic, None)
        elif whole.retain:
            self._retained[whole.topic] = whole
        elif whole.number and packet_bytes(whole) > self._sizes.stated:
            self._outbox.acknowledge(whole.number)
        return message

    def _unanswered(self) -> list[Message]:
        return [*self.wire.messages(), *filter(None, [self.trial.message]), *self._next]

    def unsettled(self) -> list[Message]:
        """The retained messages that the broker has not accepted."""
        return [*self._retained.values(), *(message for message in self._unanswered() if message.retain)]

    def hear_probe(self) -> None:
        self._echo.set()

    async def feed(self) -> None:
        """Until parting, when the rest of a backlog can wait for the next run."""
        loop, generation = asyncio.get_running_loop(), None
        while not self.parting or self.busy:
            if self._lanes.behind:
                self._lanes.behind, self._backlog_to = False, self._outbox.last
            retry = (
                self.refused.keys() - {self._probe} and not self.behind and loop.time() > self._refused_at + _AGAIN_S
            )
            if self._sizes.expire() or retry or generation != self._outbox.generation:
                generation = self._outbox.generation
                await self._start_over()
            if len(self._backlog) < _READ and self._read_to < self._backlog_to and not self.parting:
                up_to, out = self._backlog_to, self._under_way()
                messages, self._read_to = await self._outbox.read_fixes(self._read_to, up_to, _READ)
                self._backlog += [message for message in messages if message.number not in out]
            self.pump()
            await asyncio.sleep(0.02 if self._backlog or self.parting else 0.1)

    async def keep_proving(self) -> None:
        """It goes on sending to a broker that does not let it read, but then nothing leaves the outbox."""
        while self._probe:
            vouched, self._echo = list(self._unproven), asyncio.Event()
            if vouched or self._probe in self.refused:
                self.wire.send(Message(0, self._probe, b""))
                if await self._echoes():
                    await self._vouch(vouched)
                else:
                    self.refused[self._probe] = "it does not come back, so the outbox is kept"
            await asyncio.sleep(0.05 if self.parting else 0.5)

    async def _echoes(self) -> bool:
        try:
            await asyncio.wait_for(self._echo.wait(), mqtt.ANSWER_S)
        except TimeoutError:
            return False
        return True

    async def _vouch(self, numbers: list[int]) -> None:
        if self._probe and self.refused.pop(self._probe, None):  # what was sent meanwhile may have been thrown away
            self._unproven.clear()
            await self._start_over()
            return
        for number in numbers:
            if self._unproven.pop(number, True) is None:
                self._outbox.acknowledge(number)

    async def _start_over(self) -> None:
        """Track ends do not wait behind fixes: until they come, the base shows ghosts."""
        self.refused = {topic: why for topic, why in self.refused.items() if topic == self._probe}
        for message in self._retained.values():
            self._again(message)
        self._retained, self._read_to, out = {}, 0, self._under_way()
        self._backlog.clear()
        self._backlog_to, self._lanes.behind = self._outbox.last, False
        self._lanes.sort_out()
        for message in await self._outbox.read_ends():
            if message.number not in out and message.number <= self._backlog_to:
                self._lanes.keep("news", message)

    def _under_way(self) -> set[int]:
        return {*self._unproven, *(message.number for message in self._unanswered())}

    def _on_answer(self, message: Message | None, objection: str | None) -> None:
        if message and message is self.trial.message:
            self.trial.on_answer(objection)
        else:
            self._settle(message, objection)

    def _on_verdict(self, message: Message, too_large: bool, objection: str | None) -> None:
        if too_large:
            self._sizes.refused(packet_bytes(message))
            self._next.appendleft(self._whole)
        elif not objection:
            self._sizes.passed(packet_bytes(message))
        self._settle(None if too_large else message, objection)

    def _settle(self, message: Message | None, objection: str | None) -> None:
        if message and message.retain and not objection:
            self._on_accepted(message)
        if message and objection and message.topic.startswith(INDEX_ROOT):
            self.unindexed = objection
        elif message and objection:
            self.refused[message.topic], self._refused_at = objection, asyncio.get_running_loop().time()
            self._retained |= {message.topic: message} if message.retain and not message.number else {}
        elif message and message.number and self._probe:
            self._unproven[message.number] = None
            for number in list(itertools.islice(self._unproven, max(len(self._unproven) - _MOST_UNPROVEN, 0))):
                del self._unproven[number]
        elif message and message.number:
            self._outbox.acknowledge(message.number)
        asyncio.get_running_loop().call_soon(self.pump)
