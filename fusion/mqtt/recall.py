"""What a publisher reads from its broker: marks, the base's clears, and what earlier runs left there."""

import asyncio
import logging
from collections.abc import Callable, Sequence

import aiomqtt

from drivers.links import mqtt
from fusion.mqtt.holdings import stamp_of
from fusion.mqtt.mirror import Mirror
from fusion.mqtt.outbox import Message
from fusion.mqtt.subscriber import read_message
from fusion.mqtt.topics import ROOT, parts_of, topic_of
from fusion.results import FLEET, Find, Lasting, Mark, Published, Removed, Search, Status
from fusion.sanity import is_sane
from fusion.search.document import MAX_ENTRIES

log = logging.getLogger("fusion")

_RETAINED_S, _LAST_S = 1.0, 0.05


class Recall:
    """A `fresh` run has saved no search, and takes that of earlier runs off the broker. For any other, `on_copy`
    gets what the broker holds of it, whenever that may not be what we left there.
    """

    def __init__(
        self,
        platform: str,
        fresh: bool,
        on_mark: Callable[[Mark], None] | None,
        on_copy: Callable[[list[Lasting]], None],
        is_current: Callable[[str], bool],
    ) -> None:
        self.copied = asyncio.Event()
        """Set once that has first been given, or the broker has failed."""
        self._platform, self._fresh, self._on_copy = platform, fresh, on_copy
        self._mirror, self._wants_marks = Mirror(on_mark or (lambda mark: None)), on_mark is not None
        self._copy, self._marked = list[Lasting](), set[str]()
        self._is_current, self._abridged = is_current, set[str]()
        self._leftovers: Sequence[str] = ()
        self._marks_later = False
        self._replayed_run: str | None = None

    @property
    def copying(self) -> bool:
        return bool(self._leftovers)

    async def subscribe(self, client: aiomqtt.Client, broker: str, held: Status | None, known: bool) -> None:
        """Before anything is sent, which would take the place of what the broker holds, unless that is `known`."""
        root = f"{ROOT}/{self._platform}"
        self._leftovers = [] if known else [f"{root}/{leaf}" for leaf in ("search", "find/+", "searched/+", "track/+")]
        self._replayed_run = held.run_id if held and held.replay else None
        if held is None:  # no run has been here, so new finds need not wait for what one left
            self.copied.set()
        await try_subscribing(client, broker, self._leftovers, 0)
        # The next answer comes only after all that the broker holds, which on a thin link may take too long.
        self._marks_later = bool(held and self._leftovers)
        if self._wants_marks and not self._marks_later:
            await self._subscribe_to_marks(client, broker)

    async def _subscribe_to_marks(self, client: aiomqtt.Client, broker: str) -> None:
        """At QoS 1 Mosquitto drops the retained messages that its queue cannot hold, and the same ones each time.

        At QoS 0 it queues only what the socket cannot hold, so the answer to one more request first lets that empty.
        A mark that is lost with the connection comes with the next.
        """
        if self._platform == FLEET:
            await client.unsubscribe(f"{ROOT}/none")
        else:
            await try_subscribing(client, broker, [f"{ROOT}/{FLEET}/search"], 1)
        await try_subscribing(client, broker, [f"{ROOT}/{self._platform}/mark/+"], 0)

    async def take_copy(self, client: aiomqtt.Client, broker: str) -> None:
        if self._wants_marks and self._marks_later:
            await self._subscribe_to_marks(client, broker)
        if self._leftovers:
            await asyncio.sleep(_RETAINED_S)
            await client.unsubscribe(list(self._leftovers))
            await asyncio.sleep(_LAST_S)
        outdone = set(filter(self._is_current, self._abridged))  # we have these whole
        copy = [each for each in self._copy if topic_of(each) not in outdone]
        self._copy, self._abridged, self._fresh, self._leftovers = [], set(), False, ()
        if copy:
            self._on_copy(copy)
        self.copied.set()

    def hear(self, topic: str, payload: bytes, retained: bool) -> bool:
        """Whether it should be taken off the broker, unless this run has put something in its place."""
        platform, kind, _ = parts_of(topic)
        own = platform == self._platform
        if own and kind != "mark" and not retained:
            return False
        if kind == "track" or (self._fresh and retained and own):
            return True
        message = read_message(topic, payload)
        if isinstance(message, Lasting) and own and message.run_id == self._replayed_run:
            return True
        if isinstance(message, Find) and (stamp := stamp_of(payload)) and stamp.abridged:
            self._abridged.add(topic)
        self._take(topic, message)
        return False

    def _take(self, topic: str, message: Published | None) -> None:
        if isinstance(message, Mark):
            self._marked.add(topic)
            if len(self._marked) > MAX_ENTRIES:
                self._marked.pop()
            self._mirror.put(message)
        elif isinstance(message, Search) and message.platform != self._platform:
            self._on_copy([message])
        elif isinstance(message, Lasting) and is_sane(message) and len(self._copy) < MAX_ENTRIES:
            if isinstance(message, Find):
                self._mirror.put(message)
            self._copy.append(message)

    def on_accepted(self, outgoing: Message) -> None:
        if parts_of(outgoing.topic)[1] == "find" and (find := read_message(outgoing.topic, outgoing.payload)):
            self._mirror.put(find)

    def remove(self, removed: Removed) -> list[str]:
        """Gives the topics to clear: its mark's if it has one, and its own."""
        self._mirror.put(removed)
        marked = {f"{ROOT}/{self._platform}/mark/{removed.key}"} & self._marked
        self._marked -= marked
        return [*marked, topic_of(removed)]


async def try_subscribing(client: aiomqtt.Client, broker: str, patterns: Sequence[str], qos: int) -> None:
    try:
        if patterns:
            await mqtt.subscribe(client, patterns, qos)
    except ConnectionError as error:
        log.warning("broker %s: %s", broker, error)
