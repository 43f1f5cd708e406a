"""Input that waits for the engine, and the rule by which time is shared and input is shed."""

import math
import time
from collections import Counter, deque
from dataclasses import dataclass, field

from fusion.recording.session import Event

PIECE_BYTES = 4096
"""A stream is taken this much at a time, which even as junk is some 40 ms of work."""
MAX_BYTES, MAX_AGE_S = 16 << 20, 3.0
"""For each source. Beyond either, it is cut down to a third, the oldest going first."""
_BEHIND_S = 0.1
_WHOLE_S = 0.25  # a delivery may be one frame, which should not be torn apart
_OVERHEAD_BYTES = 200
_NAMED_S = 10.0


@dataclass(slots=True)
class _Queue:
    events: deque[Event] = field(default_factory=deque)
    size: int = 0
    spent_s: float = 0.0
    """Of about the last second."""
    shed_at: float = -math.inf

    def pop(self, most_bytes: float = math.inf) -> Event:
        event = self.events.popleft()
        if event.source and not event.datagram and len(event.data) > most_bytes:
            self.events.appendleft(event._replace(data=event.data[int(most_bytes) :]))
            self.size -= int(most_bytes)
            return event._replace(data=event.data[: int(most_bytes)])
        self.size -= len(event.data) + _OVERHEAD_BYTES
        return event


def _is_light(queue: _Queue, waiting: dict[str | None, _Queue]) -> bool:
    """Such a source is the victim of a delay, and not its cause."""
    return queue.size <= max(2 * PIECE_BYTES, max(each.size for each in waiting.values()) / 4)


class Inbox:
    """Events go in order of arrival until the engine falls behind. Then a source with little waiting goes first,
    and the others share the time equally. What is shed never reaches the engine, so a recording replays exactly.
    """

    def __init__(self) -> None:
        self.shed_bytes: Counter[str] = Counter()
        self._queues: dict[str | None, _Queue] = {}
        self._aged_at = 0.0
        self._last: tuple[str | None, int, float] = None, 0, 0.0
        """The delivery that is being served, and since when."""

    def __len__(self) -> int:
        return sum(len(queue.events) for queue in self._queues.values())

    @property
    def idle(self) -> bool:
        """Nothing waits, and the engine has time to spare."""
        self._age()
        return not len(self) and sum(queue.spent_s for queue in self._queues.values()) < 0.7

    def faults(self) -> list[str]:
        return [
            f"overload: {name} sends more than can be worked through, and its oldest input is shed"
            for name, queue in self._queues.items()
            if time.monotonic() - queue.shed_at < _NAMED_S
        ]

    def add(self, event: Event) -> None:
        queue = self._queues.setdefault(event.source, _Queue())
        queue.events.append(event)
        queue.size += len(event.data) + _OVERHEAD_BYTES
        if event.source and queue.size > MAX_BYTES:
            self._shed(event.source, queue, event.arrival_ns)

    def take(self, now_ns: int) -> Event | None:
        waiting = {name: queue for name, queue in self._queues.items() if queue.events}
        if not waiting:
            return None
        name = min(waiting, key=lambda each: waiting[each].events[0].arrival_ns)
        if now_ns - waiting[name].events[0].arrival_ns > _BEHIND_S * 1e9:
            name = self._fairest(waiting)
        queue = waiting[name]
        if name and now_ns - queue.events[0].arrival_ns > MAX_AGE_S * 1e9 and not _is_light(queue, waiting):
            self._shed(name, queue, now_ns)
        event = queue.pop(PIECE_BYTES)
        if self._last[:2] != (name, event.arrival_ns):
            self._last = name, event.arrival_ns, time.monotonic()
        return event

    def bill(self, source: str | None, seconds: float) -> None:
        self._age()
        self._queues.setdefault(source, _Queue()).spent_s += seconds

    def _fairest(self, waiting: dict[str | None, _Queue]) -> str | None:
        name, arrival_ns, since = self._last
        if name in waiting and waiting[name].events[0].arrival_ns == arrival_ns and time.monotonic() - since < _WHOLE_S:
            return name
        if light := [name for name, queue in waiting.items() if _is_light(queue, waiting)]:
            return min(light, key=lambda each: waiting[each].events[0].arrival_ns)
        return min(waiting, key=lambda each: waiting[each].spent_s)

    def _shed(self, name: str, queue: _Queue, now_ns: int) -> None:
        """It is as if the link had been cut, so that no half of a message joins another."""
        last = queue.events[0]
        while queue.events and (
            queue.size > MAX_BYTES / 3 or now_ns - queue.events[0].arrival_ns > MAX_AGE_S / 3 * 1e9
        ):
            last = queue.pop()
            self.shed_bytes[name] += len(last.data)
        queue.events.appendleft(last._replace(data=b""))
        queue.size, queue.shed_at = queue.size + _OVERHEAD_BYTES, time.monotonic()

    def _age(self) -> None:
        if (passed_s := time.monotonic() - self._aged_at) > 0.05:
            self._aged_at += passed_s
            for queue in self._queues.values():
                queue.spent_s *= math.exp(-passed_s)
