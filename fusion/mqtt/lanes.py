"""What is to be sent next. In order while the link keeps up, and by importance when it does not."""

import time
from collections import Counter, deque
from collections.abc import Iterable
from typing import Literal

from fusion.mqtt.outbox import Message

MAX_FRESH, MAX_REJECTIONS = 5000, 200
LATE_S = 1.0
"""A message that has waited this long shows that the link is too thin for all."""

Lane = Literal["tracks", "news", "vitals", "ground", "index", "fixes", "rejections"]
_SHARES: dict[Lane, float] = {"tracks": 6.0, "news": 4.0, "vitals": 2.0, "ground": 1.0, "index": 1.0}
_HEAD_START_BYTES = 16_000  # some 25 tracks, which a new connection brings before anything else


class Lanes:
    """A lane keeps only the latest message on each topic. Fixes wait in the outbox, and get what the lanes leave."""

    def __init__(self, dropped: Counter[str], patient: bool) -> None:
        self.behind = False
        """Set when fixes have been left to the outbox."""
        self._dropped, self._patient = dropped, patient
        self._fresh: deque[tuple[float, Lane, Message]] = deque()
        self._lanes: dict[Lane, dict[object, Message]] = {lane: {} for lane in _SHARES}
        self._served = dict.fromkeys(_SHARES, 0.0)
        self._rejections: deque[Message] = deque(maxlen=MAX_REJECTIONS)

    def __len__(self) -> int:
        return len(self._fresh) + sum(map(len, self._lanes.values())) + len(self._rejections)

    def add(self, lane: Lane, message: Message) -> None:
        now, fresh = time.monotonic(), self._fresh
        if fresh and not self._patient and (now - fresh[0][0] > LATE_S or len(fresh) >= MAX_FRESH):
            self.sort_out()
        if fresh or not any(self._lanes.values()):
            fresh.append((now, lane, message))
        else:
            self.keep(lane, message)

    def keep(self, lane: Lane, message: Message) -> None:
        """Straight into its lane."""
        if lane == "fixes":
            self.behind = True
        elif lane == "rejections":
            self._dropped["superseded_in_queue"] += len(self._rejections) == MAX_REJECTIONS
            self._rejections.append(message)
        else:
            if lane == "news":
                self._lanes["tracks"].pop(message.topic, None)
            key = message.number or message.topic
            self._dropped["superseded_in_queue"] += key in self._lanes[lane]
            self._lanes[lane][key] = message

    def sort_out(self) -> None:
        while self._fresh:
            self.keep(*self._fresh.popleft()[1:])

    def begin(self, tracks: Iterable[Message]) -> None:
        """For a new connection. What is numbered is read from the outbox again."""
        self.sort_out()
        self._lanes["tracks"], self._lanes["vitals"] = {message.topic: message for message in tracks}, {}
        self._lanes["news"] = {key: message for key, message in self._lanes["news"].items() if not message.number}
        self._served = dict.fromkeys(_SHARES, 0.0) | {"tracks": -_HEAD_START_BYTES / _SHARES["tracks"]}

    def is_waiting(self, lane: Lane) -> bool:
        return bool(self._lanes[lane]) or any(each == lane for _, each, _ in self._fresh)

    def forget(self, topic: str) -> None:
        for lane in self._lanes.values():
            lane.pop(topic, None)

    def take(self) -> Message | None:
        """Fair queueing by bytes. A lane that was idle saves up nothing."""
        if not (waiting := [lane for lane, messages in self._lanes.items() if messages]):
            return self._fresh.popleft()[2] if self._fresh else self._rejections.popleft() if self._rejections else None
        lane = min(waiting, key=self._served.__getitem__)
        message, start = self._lanes[lane].pop(next(iter(self._lanes[lane]))), self._served[lane]
        self._served = {each: max(served, start) for each, served in self._served.items()}
        self._served[lane] += (len(message.payload) + len(message.topic)) / _SHARES[lane]
        return message
