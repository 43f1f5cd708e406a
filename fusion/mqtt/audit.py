"""Finds out whether a viewer's copy of the search is whole, asks the broker for the rest, and says what is lacking.

A wildcard cannot be trusted for retained messages. Mosquitto cuts them off when the viewer's queue is full, and
RabbitMQ gives none. Both give one that is asked for by its topic, and the index has the topics.
"""

import asyncio
import contextlib
import logging
import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import aiomqtt

from drivers.links import mqtt
from fusion.config.schema import check_name
from fusion.mqtt.holdings import Holdings, stamp_of
from fusion.mqtt.index import index_topic
from fusion.mqtt.topics import INDEX_ROOT, ROOT, parts_of
from fusion.results import FLEET

log = logging.getLogger("fusion")

DOUBT_S = 5.0  # Mosquitto grants a subscription that its access list forbids, and then sends nothing
NOTHING = "nothing has come. Either no vehicle has been there, or its access list does not let us read"
MAX_PLATFORMS = 1000
_LISTED = frozenset(("search", "find", "searched"))
_BATCH = 20  # topics asked for at once: 20 kB, or 2.5 s of 64 kbit/s
_ROUND_S, _QUIET_S = 0.5, 0.05
_POLL_S, _LONGEST_WAIT_S = 10.0, 60.0  # a poll is some 200 bytes for each vehicle
_STOCK_QUEUE = 1000  # Mosquitto's max_queued_messages
_PASSES = 4  # two are enough unless messages are dropped, or new ones come
_HANG_UPS = 2  # one may be the radio's doing
_ARRIVING = "the search is still arriving, so finds may be missing"


@dataclass(slots=True)
class _Progress:
    """With one platform, on one connection. `whole` is whether all that the broker held of it has come."""

    statuses: int = 0
    heard: bool = False
    surveyed: bool = False
    whole: bool = False
    retry_at: float = 0.0
    wait_s: float = _ROUND_S
    lacking: set[str] = field(default_factory=set)


class Audit:
    """`on_gaps` gets sentences on what may be missing whenever those change, and none when the copy is whole.

    `expected` are platforms to ask for by name. The platform `without` is passed over.
    """

    def __init__(
        self,
        platform: str | None,
        leaves: Sequence[str],
        on_gaps: Callable[[list[str]], None],
        expected: Iterable[str] = (),
        without: str = "",
    ) -> None:
        self.unread = 0
        """Messages that have come and are not yet with the viewer. It hears of no verdict before it has them."""
        self._only, self._without, self._on_gaps = platform, without, on_gaps
        self._kinds = _LISTED | {"mark"} if "#" in leaves else frozenset(leaf.split("/")[0] for leaf in leaves)
        self._holdings: dict[str, Holdings] = {}
        self._progress: dict[str, _Progress] = {}
        self._gaps: list[str] | None = None
        self._retained = self._arrived = self._hang_ups = 0
        self._blind = self._indexes = self._warned = False
        self._standing: Sequence[str] = ()
        for name in [platform] if platform else [FLEET, *expected]:
            self._meet(name)

    def hear(self, topic: str, payload: bytes, retained: bool) -> None:
        """Every message, as it comes."""
        self.unread, self._arrived, self._retained = self.unread + 1, self._arrived + 1, self._retained + retained
        platform, kind, key = parts_of(topic.removeprefix(f"{INDEX_ROOT}/"))
        if not (holdings := self._holdings.get(platform) or self._meet(platform)):
            return
        progress = self._progress[platform]
        if topic.startswith(INDEX_ROOT):
            holdings.hear_index(kind, payload)
            return
        if kind != "mark" and not progress.heard:
            progress.heard, progress.surveyed = True, False
        if kind == "status":
            holdings.status = stamp_of(payload)
            progress.surveyed &= progress.statuses > 0 or retained
            progress.statuses += retained
        elif kind in _LISTED and (stamp := holdings.hear(f"{kind}/{key}" if key else kind, payload)):
            for name in stamp.seen_by:
                self._meet(name)

    async def subscribe(self, client: aiomqtt.Client, patterns: Sequence[str], qos: int) -> None:
        """The statuses are asked for again, behind the rest. If the broker's queue overflows, they come only once."""
        self._progress, self._standing = {name: _Progress() for name in self._holdings}, patterns
        self._retained = self.unread = 0
        last = asyncio.ensure_future(mqtt.subscribe(client, [self._statuses], qos))
        try:
            await mqtt.subscribe(client, patterns, qos)  # both leave before anything is acknowledged
            with contextlib.suppress(ConnectionError):
                await last
        finally:
            last.cancel()

    async def run(self, client: aiomqtt.Client, broker: str, qos: int) -> None:
        """On one connection, until cancelled."""
        loop = asyncio.get_running_loop()
        began = polled = loop.time()
        slow = loop.call_later(DOUBT_S / 2, self._report, [_ARRIVING])
        try:
            await self._begin(client, qos)
            while True:
                for name in [name for name, progress in self._progress.items() if not progress.surveyed]:
                    await self._survey(client, name, qos)
                if loop.time() > polled + _POLL_S:  # a broker drops live messages, too, when the viewer is slow
                    heard = [name for name, progress in self._progress.items() if progress.heard and self._indexes]
                    await self._fetch(client, [index_topic(name) for name in heard])
                    polled = loop.time()
                for name in list(self._holdings):
                    await self._mend(client, name)
                slow.cancel()
                arrived = self._arrived
                while self._arrived - self.unread < arrived:
                    await asyncio.sleep(_QUIET_S)
                if not all(progress.surveyed for progress in self._progress.values()):
                    continue
                if any(progress.heard for progress in self._progress.values()):
                    self._report(self._describe(), broker)
                elif loop.time() > began + DOUBT_S:
                    self._report([f"{NOTHING}, or it shows a stopped vehicle only to those who name it"], broker)
                await asyncio.sleep(_ROUND_S)
        except* mqtt.FAILURES:
            pass  # the reader notices
        finally:
            slow.cancel()

    def cut_off(self) -> None:
        self._report(["the broker cannot be reached, so finds may be missing"])

    @property
    def _statuses(self) -> str:
        return f"{ROOT}/{self._only or '+'}/status"

    def _meet(self, name: str) -> Holdings | None:
        with contextlib.suppress(ValueError):
            check_name(name)
            wanted = name != self._without and self._only in (None, name)
            if wanted and name not in self._holdings and len(self._holdings) < MAX_PLATFORMS:
                self._holdings[name], self._progress[name] = Holdings(name, self._kinds), _Progress()
        return self._holdings.get(name)

    async def _begin(self, client: aiomqtt.Client, qos: int) -> None:
        """Judges the first wildcards, and subscribes to the indexes."""
        await self._settle(client)
        # At QoS 0 the queue drains as it fills, so the last can come though others did not.
        sure = qos > 0 or self._retained < _STOCK_QUEUE
        for progress in self._progress.values():
            progress.whole = sure and progress.statuses > 1
        await self._fetch(client, [self._statuses], qos)  # a whole vehicle may have been cut off
        self._hang_ups = (self._hang_ups + 1) % (_HANG_UPS + 1)
        self._indexes = self._hang_ups > 0
        if self._indexes:  # some brokers hang up on a subscription that their access list refuses
            await client.subscribe(f"{INDEX_ROOT}/{self._only or '+'}/+")
            await self._settle(client)
            self._hang_ups = 0

    async def _survey(self, client: aiomqtt.Client, name: str, qos: int) -> None:
        """What the first wildcards may have left out of one platform."""
        holdings, progress, root = self._holdings[name], self._progress[name], f"{ROOT}/{name}"
        progress.surveyed = True
        if progress.whole and not self._only:
            return
        await self._fetch(client, [f"{root}/status"], qos)
        if statuses := progress.statuses:
            await self._fetch(client, [f"{root}/status/#"])
            self._blind = progress.statuses == statuses
        progress.surveyed, progress.whole = True, progress.whole and not self._blind
        if progress.whole or not statuses:
            return
        await self._fetch(
            client, [f"{root}/search"] * ("search" in self._kinds) + [index_topic(name)] * self._indexes, qos
        )
        await self._mend(client, name)
        if not (holdings.indexed or self._blind):
            progress.whole = await self._take_all(client, name)
        elif "mark" in self._kinds:
            await self._fetch(client, [f"{root}/mark/{leaf[5:]}" for leaf in holdings.held if leaf.startswith("find/")])

    async def _take_all(self, client: aiomqtt.Client, name: str) -> bool:
        """For a release with no index. At QoS 0 Mosquitto queues only what the socket cannot hold: some 4 MB more."""
        holdings, progress = self._holdings[name], self._progress[name]
        leaves = [*(f"{kind}/+" for kind in ("find", "mark", "searched") if kind in self._kinds), "status"]
        for _ in range(_PASSES):
            count, statuses = len(holdings.held), progress.statuses
            await self._fetch(client, [f"{ROOT}/{name}/{leaf}" for leaf in leaves])
            if len(holdings.held) == count and progress.statuses > statuses:
                return True
        return False

    async def _mend(self, client: aiomqtt.Client, name: str) -> None:
        """Asks for what the index lists and has not come, and ever more rarely while the broker does not have it."""
        holdings, progress, now = self._holdings[name], self._progress[name], asyncio.get_running_loop().time
        if now() >= progress.retry_at:
            await self._fetch(client, pages := holdings.pages_lacking())
            await self._fetch(client, entries := holdings.lacking())
            progress.lacking = {*pages, *entries}
            progress.retry_at, progress.wait_s = now() + progress.wait_s, min(2 * progress.wait_s, _LONGEST_WAIT_S)
        progress.lacking &= {*holdings.pages_lacking(), *holdings.lacking()}  # what is new may be under way
        if not progress.lacking:
            progress.retry_at, progress.wait_s = -math.inf, _ROUND_S
            progress.whole |= holdings.indexed and progress.surveyed and progress.statuses > 0

    async def _fetch(self, client: aiomqtt.Client, topics: Sequence[str], qos: int = 0) -> None:
        """Their retained messages. Answers have no time limit, as on a thin link they wait behind those."""
        for start in range(0, len(topics), _BATCH):
            batch = topics[start : start + _BATCH]
            await client.subscribe([(topic, qos) for topic in batch])
            await client.unsubscribe([each for each in batch if each not in self._standing] or f"{ROOT}/none")
        if topics:
            await self._settle(client)

    async def _settle(self, client: aiomqtt.Client) -> None:
        """Until a request has gone there and back with no retained message meanwhile."""
        retained = None
        while retained != self._retained:
            retained = self._retained
            await asyncio.sleep(_QUIET_S)
            await client.unsubscribe(f"{ROOT}/none")

    def _describe(self) -> list[str]:
        gaps = [f"{name}: {gap}" for name in self._holdings for gap in self._gaps_of(name)]
        if self._blind and not self._only:
            gaps.append("the broker shows a stopped vehicle only to those who name it, so one may be missing")
        return gaps

    def _gaps_of(self, name: str) -> Iterable[str]:
        holdings, progress = self._holdings[name], self._progress[name]
        kinds = Counter("index" if t.startswith(INDEX_ROOT) else parts_of(t)[1] for t in progress.lacking)
        if not progress.heard:
            return
        if not progress.statuses:
            yield "the broker does not keep its messages, so finds from before we connected may be missing"
        elif kinds["index"] or not (progress.whole or holdings.indexed):
            yield "the broker may not have given all its finds, and has no whole index of them to check by"
        elif self._blind and holdings.status and holdings.status.state == "lost":
            yield "contact was lost, so its last finds may be missing"
        for kind, words in (("find", "finds"), ("searched", "searched tiles"), ("search", "list of clears")):
            if kinds[kind]:
                yield f"missing or out of date, as the broker does not have them: {kinds[kind]} of its {words}"
        if holdings.abridged:
            yield f"too large for the broker, and so without some notes or marks: {len(holdings.abridged)} of its finds"

    def _report(self, gaps: list[str], broker: str | None = None) -> None:
        """With a `broker`, in the log as well."""
        if gaps != self._gaps:
            for gap in (gap for gap in gaps if broker and gap not in (self._gaps or ())):
                log.warning("broker %s: %s", broker, gap, extra={"topic": ("gaps", gap.partition(":")[0])})
            if broker and self._warned and not gaps:
                log.info("broker %s: the copy of the search is whole", broker)
            self._gaps, self._warned = gaps, bool(gaps) and (self._warned or bool(broker))
            self._on_gaps(list(gaps))
