"""A message that is larger than any before it on a connection goes alone, so that its fate shows the broker's limit."""

import asyncio
import math
from collections.abc import Callable

from drivers.links import mqtt
from fusion.mqtt.outbox import Message
from fusion.mqtt.sizes import packet_bytes
from fusion.mqtt.topics import INDEX_ROOT
from fusion.mqtt.wire import Wire

_SMALL_BYTES = 150  # as a status, which the broker has taken by then
_ECHO_S = 0.2  # a broker may route a message after it has answered
_SIZE_OBJECTIONS = ("Packet too large", "Implementation specific error")


class Trial:
    """On MQTT 3.1.1 the message must also come back. If it does not, and an empty one on `control` does, it was too
    large. `on_end` gets the message, whether it was too large, and any other objection.
    """

    def __init__(self, wire: Wire, control: str | None, on_end: Callable[[Message, bool, str | None], None]) -> None:
        self.message: Message | None = None
        self._wire, self._control, self._on_end = wire, control, on_end
        self._payload_bytes = self._packet_bytes = float(_SMALL_BYTES)  # brokers limit the one or the other
        self._indexed = self._listening = self._echoed = False
        self._controls, self._controlled = 0, False
        self._timer: asyncio.TimerHandle | None = None

    def is_needed(self, message: Message) -> bool:
        """Also for the first of the index, as some brokers hang up on what their access list refuses."""
        if message.topic.startswith(INDEX_ROOT) and not self._indexed:
            return True
        larger = len(message.payload) > self._payload_bytes or packet_bytes(message) > self._packet_bytes
        return larger and not message.topic.endswith("/status")

    def begin(self, message: Message) -> None:
        self.message, self._echoed, self._controlled = message, False, False
        self._listening = bool(self._control and message.topic.startswith(self._control.rsplit("/", 2)[0] + "/"))
        if self._listening:
            self._wire.subscribe(message.topic)
        self._wire.send(message, answered=True)

    def on_answer(self, objection: str | None) -> None:
        if self._listening and not self._echoed:
            self._timer = asyncio.get_running_loop().call_later(_ECHO_S, self._send_control)
        else:
            too_large = objection in _SIZE_OBJECTIONS
            self._end(too_large, None if too_large else objection)

    def hear(self, topic: str, payload: bytes, retained: bool) -> bool:
        """Whether it came for the trial's sake alone."""
        if self.message and topic == self.message.topic and self._listening:
            self._echoed |= not retained and payload == self.message.payload
            if self._echoed and self._timer:
                self._end(False, None)
            return True
        if topic != self._control:
            return False
        self._controls -= 1
        if self.message and self._controlled and self._controls <= 0:  # or else it is an earlier trial's
            self._end(True, None)
        return True

    def cancel(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None

    def _send_control(self) -> None:
        assert self.message and self._control
        self._controls, self._controlled = max(self._controls, 0) + 1, True
        self._wire.subscribe(self._control)
        self._wire.send(Message(0, self._control, b"", self.message.qos))
        self._timer = asyncio.get_running_loop().call_later(mqtt.ANSWER_S, self._give_up)

    def _give_up(self) -> None:
        """It does not let us read, so nothing can be learned on this connection."""
        self._payload_bytes = self._packet_bytes = math.inf
        self._end(False, None)

    def _end(self, too_large: bool, objection: str | None) -> None:
        assert self.message
        message, self.message = self.message, None
        self.cancel()
        if self._listening:
            self._wire.unsubscribe(message.topic)
        self._indexed |= message.topic.startswith(INDEX_ROOT)
        if not (too_large or objection) and (self._listening or not self._control):
            self._payload_bytes = max(self._payload_bytes, len(message.payload))
            self._packet_bytes = max(self._packet_bytes, packet_bytes(message))
        self._on_end(message, too_large, objection)
