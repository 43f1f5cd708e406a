"""One connection's sending side. It keeps no more under way than the link carries in a moment."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import aiomqtt

from drivers.links import mqtt
from fusion.mqtt.outbox import Message

_LEAST_BYTES, _FIRST_BYTES = 1500, 4000  # half a second at 64 kbit/s
_QUEUED_S = 0.4  # an answer that is this much later than the quickest has waited in a queue
_UNANSWERED_BYTES = 1200


class _Flight(NamedTuple):
    message: Message | None
    size: int
    began: float


class Wire:
    """`on_answer` gets each message of QoS 1 with the broker's objection if any, or None when there is merely room.

    What waits in a socket or a radio can no longer be overtaken, so the window shrinks when answers come late.
    """

    def __init__(
        self, client: aiomqtt.Client, retains: bool, on_answer: Callable[[Message | None, str | None], None]
    ) -> None:
        self.answers = 0
        self._paho: Any = client._client  # aiomqtt hides the reason codes, and costs a task for each message
        self._on_answer, self._clock = on_answer, asyncio.get_running_loop().time
        self._flights: dict[int, _Flight] = {}
        self._most, self._retains = mqtt.limits(client).in_flight, retains
        self._bytes = self._loose = 0
        self._window, self._quickest_s = _FIRST_BYTES, mqtt.ANSWER_S
        self._on_unsubscribe: Any = self._paho.on_unsubscribe
        self._paho.on_publish, self._paho.on_unsubscribe = self._published, self._unsubscribed

    def __len__(self) -> int:
        return len(self._flights)

    @property
    def has_room(self) -> bool:
        return self._bytes + self._loose < self._window and len(self._flights) < self._most

    def messages(self) -> list[Message]:
        return [flight.message for flight in self._flights.values() if flight.message]

    def send(self, message: Message, answered: bool = False) -> None:
        """QoS 0 has no answer, so a run of it is followed by a request that does nothing, and has one.

        So is a message that must be `answered`.
        """
        number = self._paho.publish(message.topic, message.payload, message.qos, message.retain and self._retains).mid
        self._loose += len(message.topic) + len(message.payload) + 10
        if not message.qos:
            if self._loose < _UNANSWERED_BYTES and not answered:
                return
            number = self._paho.unsubscribe(message.topic + "/none")[1]
        self._flights[number] = _Flight(message if message.qos or answered else None, self._loose, self._clock())
        self._bytes, self._loose = self._bytes + self._loose, 0

    def subscribe(self, topic: str) -> None:
        """In order with what is sent. aiomqtt passes over the answer."""
        self._paho.subscribe(topic, 0)

    def unsubscribe(self, topic: str) -> None:
        self._paho.unsubscribe(topic)

    def flush(self) -> None:
        """Now, and not in a later turn of the loop. The reader notices a broken connection."""
        with contextlib.suppress(OSError):
            self._paho.loop_write()

    async def watch(self) -> None:
        """Raises TimeoutError. A broker that stops answering is gone, even if its socket stays open."""
        while True:
            answers, waiting = self.answers, bool(self._flights)
            await asyncio.sleep(mqtt.ANSWER_S)
            if waiting and answers == self.answers:
                raise TimeoutError

    def _published(self, _: Any, __: Any, number: int, reason: Any, ___: Any) -> None:
        self._land(number, str(reason) if reason.is_failure else None)

    def _unsubscribed(self, *arguments: Any) -> None:
        if not self._land(arguments[2], None):
            self._on_unsubscribe(*arguments)

    def _land(self, number: int, objection: str | None) -> bool:
        if (flight := self._flights.pop(number, None)) is None:
            return False
        took_s, full = self._clock() - flight.began, self._bytes >= self._window
        self.answers, self._bytes, self._quickest_s = (
            self.answers + 1,
            self._bytes - flight.size,
            min(self._quickest_s, took_s),
        )
        if took_s > self._quickest_s + _QUEUED_S:
            self._window = max(self._window - flight.size, _LEAST_BYTES)
        elif full and took_s < self._quickest_s + _QUEUED_S / 2:
            self._window += flight.size
        self._on_answer(flight.message, objection)
        return True
