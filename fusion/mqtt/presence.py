"""One run's `status` on a broker, and which of two runs with one id gives way."""

import math
import time
from collections.abc import Callable
from typing import Literal

import msgspec

from fusion.mqtt.outbox import Message
from fusion.mqtt.topics import topic_of
from fusion.results import Status

_TWIN_S = 60.0  # for so long, health tells of another program with our id


class Presence:
    def __init__(self, platform: str, run_id: str, clock: Callable[[], float], replay: bool) -> None:
        self._own = Status(time=0.0, platform=platform, run_id=run_id, state="lost", replay=replay)
        self._clock, self._twin_heard = clock, -math.inf
        self._since: float | None = None
        self.taken = f"another program is running as {platform}; give each its own platform.id"

    @property
    def fault(self) -> str | None:
        return self.taken if time.monotonic() - self._twin_heard < _TWIN_S else None

    def status(self, state: Literal["online", "offline", "lost"]) -> Message:
        if state == "online":
            self._since = self._since or round(time.time(), 3)
        since = self._since if state == "online" else None
        status = msgspec.structs.replace(self._own, time=round(self._clock(), 6), state=state, since=since)
        return Message(0, topic_of(status), msgspec.json.encode(status), retain=True)

    def hear(self, other: Status, retained: bool) -> Literal["give way", "answer"] | None:
        """A crashed run's late will is answered, and so is a twin that came later, which then gives way."""
        online = other.state == "online"
        if other.run_id == self._own.run_id or self._own.replay or (online and (retained or other.replay)):
            return None
        if online and other.since and (other.since, other.run_id) < (self._since or 0.0, self._own.run_id):
            return "give way"
        if other.state != "lost" and not (retained or other.replay):
            self._twin_heard = time.monotonic()
        return "answer"
