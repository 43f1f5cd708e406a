"""The largest message that one broker takes, and what becomes of larger ones.

Only MQTT 5 can state a limit, and Mosquitto 2.0.11 states only `max_packet_size`. Over that it hangs up. Over
`message_size_limit` it hangs up on MQTT 5, and on 3.1.1 it acknowledges the message and throws it away.
"""

import logging
import math
import time
from collections import Counter

from fusion.mqtt.abridge import abridged
from fusion.mqtt.outbox import Message

log = logging.getLogger("fusion")

_HANG_UPS = 3  # one or two may be the radio's doing
_FIRST_TRUST_S, _LONGEST_TRUST_S = 30.0, 3600.0  # finding a limit again can cost a connection
_SHOWN_S = 60.0  # for so long, health tells of a message that was too large
_MOST_NAMED = 100


def packet_bytes(message: Message) -> int:
    """Of its PUBLISH in MQTT 5 (section 3.3), which is one byte longer than in 3.1.1."""
    rest = 2 + len(message.topic.encode()) + 2 * bool(message.qos) + 1 + len(message.payload)
    return 1 + (rest.bit_length() + 6) // 7 + rest


class Sizes:
    """A limit that was not stated may be a mistake, or be raised, so it is tried again after ever longer times."""

    def __init__(self, broker: str, dropped: Counter[str]) -> None:
        self.stated = self._found = self._last_found = math.inf
        self._broker, self._dropped = broker, dropped
        self._hang_ups: list[int] = []
        self._found_at, self._trust_s = 0.0, _FIRST_TRUST_S
        self._cut: dict[str, tuple[float, str]] = {}

    @property
    def fault(self) -> str | None:
        """A retained message stays at fault until it has gone whole."""
        now = time.monotonic()
        return next((text for until, text in self._cut.values() if now < until), None)

    def fit(self, message: Message) -> Message | None:
        """Itself, or else a shorter form if there is one. Anything but itself is counted and named."""
        if (size := packet_bytes(message)) <= (limit := min(self.stated, self._found)):
            if message.retain:
                self._cut.pop(message.topic, None)
            return message
        forms = (message._replace(payload=payload) for payload in abridged(message.topic, message.payload))
        shorter = next((form for form in forms if packet_bytes(form) <= limit), None)
        self._dropped["abridged" if shorter else "too_large"] += 1
        text = f"{message.topic} is too large for it at {size} bytes, and is {'abridged' if shorter else 'not sent'}"
        text += "; raise its max_packet_size or message_size_limit"
        log.warning("broker %s: %s", self._broker, text, extra={"topic": ("too large", self._broker)})
        self._cut[message.topic] = math.inf if message.retain else time.monotonic() + _SHOWN_S, text
        if len(self._cut) > _MOST_NAMED:
            del self._cut[next(iter(self._cut))]
        return shorter

    def passed(self, size: int) -> None:
        self._hang_ups = [each for each in self._hang_ups if each > size]
        if size > self._last_found:
            self._trust_s = _FIRST_TRUST_S

    def refused(self, size: int) -> None:
        self._found = self._last_found = min(self._found, size - 1)
        self._found_at = time.monotonic()

    def hung_up(self, size: int | None) -> None:
        """On a message of that size. None, when none was on trial, shows that the link breaks by itself."""
        self._hang_ups = [*self._hang_ups[1 - _HANG_UPS :], size] if size else []
        if not size:
            self._found, self._trust_s = math.inf, _FIRST_TRUST_S
        elif len(self._hang_ups) == _HANG_UPS:
            self.refused(max(self._hang_ups))
            self._hang_ups = [min(self._hang_ups)] * (_HANG_UPS - 1)  # the next needs no second proof

    def expire(self) -> bool:
        """Whether what was too large should now be tried again."""
        if self._found == math.inf or time.monotonic() < self._found_at + self._trust_s:
            return False
        self._found, self._trust_s = math.inf, min(4 * self._trust_s, _LONGEST_TRUST_S)
        return True
