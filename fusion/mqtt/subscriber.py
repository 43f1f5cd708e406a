"""The subscriber's side: typed messages from a broker, through outages and without repeats."""

import asyncio
import contextlib
import logging
from collections import OrderedDict
from collections.abc import AsyncGenerator, Callable, Hashable, Iterable
from typing import Any

import aiomqtt
import msgspec

from drivers.links import mqtt, retry
from drivers.links.broker import Credentials, parse_broker
from drivers.links.secrets import redact
from fusion.config.schema import check_name
from fusion.mqtt.audit import DOUBT_S, NOTHING, Audit
from fusion.mqtt.topics import INDEX_ROOT, ROOT, parts_of, topic_of
from fusion.results import Find, Fix, Lasting, Mark, Published, Removed, Search, Searched, Status, Track
from fusion.search.document import Document

log = logging.getLogger("fusion")

MAX_REMEMBERED = 50_000

_decode = msgspec.json.Decoder(Published).decode


async def subscribe(
    url: str,
    *,
    platform: str | None = None,
    username: str | None = None,
    password_env: str | None = None,
    password_file: str | None = None,
    ca_file: str | None = None,
    cert_file: str | None = None,
    key_file: str | None = None,
) -> AsyncGenerator[Track, None]:
    """Every track message on a broker, or those of one vehicle. It reconnects for ever, and drops repeats.

    A track that is cleared without an end, as after a crash, is given once more with state "ended".
    """
    login = Credentials(
        username=username,
        password_env=password_env,
        password_file=password_file,
        ca_file=ca_file,
        cert_file=cert_file,
        key_file=key_file,
    )
    async with contextlib.aclosing(listen(url, login, platform, ("status", "track/+"))) as messages:
        async for message in messages:
            if isinstance(message, Track):
                yield message


async def subscribe_finds(
    url: str,
    *,
    platform: str | None = None,
    on_gaps: Callable[[list[str]], None] = lambda gaps: None,
    **login: str | None,
) -> AsyncGenerator[Find, None]:
    """Every find on a broker, and then each change of one. It takes the same arguments as `subscribe`.

    `on_gaps` gets sentences on what may be missing whenever those change, and an empty list once all finds are given.
    """
    clears, leaves = Document(), ("status", "search", "find/+")
    async with contextlib.aclosing(listen(url, Credentials(**login), platform, leaves, on_gaps=on_gaps)) as messages:
        async for message in messages:
            if isinstance(message, Search):
                clears.put(message)
            elif isinstance(message, Find) and not clears.is_cleared(message):
                yield message


async def listen(
    url: str,
    login: Credentials,
    platform: str | None = None,
    leaves: tuple[str, ...] = ("#",),
    on_state: Callable[[str | None], None] = lambda fault: None,
    on_client: Callable[[aiomqtt.Client | None], None] = lambda client: None,
    qos: int = 1,
    without: str = "",
    on_gaps: Callable[[list[str]], None] | None = None,
    expected: Iterable[str] = (),
) -> AsyncGenerator[Published, None]:
    """`on_state` gets None once subscribed, and the cause after each failure. `on_client` lets the caller publish.

    The platform `without` is passed over. With `on_gaps`, the search is checked and completed, as `Audit` says.
    """
    address, repeats, unwanted = parse_broker(url), Repeats(), (f"{ROOT}/{without}/", INDEX_ROOT)
    if platform is not None:
        check_name(platform)
    patterns = [f"{ROOT}/{platform or '+'}/{leaf}" for leaf in leaves]
    audit = Audit(platform, leaves, on_gaps, expected, without) if on_gaps else None
    for wait_s in retry.waits():
        try:
            async with mqtt.connect(address, login) as client:
                await (audit.subscribe if audit else mqtt.subscribe)(client, patterns, qos)
                on_state(None)
                on_client(client)
                check = asyncio.create_task(audit.run(client, redact(url), qos) if audit else _doubt(redact(url)))
                statuses: dict[str, bytes] = {}
                try:
                    async for topic, payload, retained in mqtt.packets(client, audit.hear if audit else None):
                        again = retained and statuses.get(topic) == payload  # the audit asks for them several times
                        if topic.endswith("/status") and len(statuses) < MAX_REMEMBERED:
                            statuses[topic] = payload
                        if not (again or topic.startswith(unwanted)) and (message := repeats.read(topic, payload)):
                            yield message
                        if audit:
                            audit.unread -= 1
                        else:
                            check.cancel()
                finally:
                    check.cancel()
        except mqtt.FAILURES as error:
            log.warning("broker %s: %s", redact(url), retry.describe(error), extra={"topic": "subscriber"})
            on_state(retry.describe(error))
            on_client(None)
            if audit:
                audit.cut_off()
        await asyncio.sleep(wait_s)


async def _doubt(broker: str) -> None:
    await asyncio.sleep(DOUBT_S)
    log.warning("broker %s: %s", broker, NOTHING)


def read_message(topic: str, payload: bytes) -> Published | None:
    """Viewers may write to the topics of marks, so nothing else is believed there, and a mark nowhere else.

    Nor is a clear, on any topic but its sender's own.
    """
    try:
        message: Published | None = _decode(payload) if payload else None
        guarded = isinstance(message, Mark | Search) or parts_of(topic)[1] == "mark"
        if message and guarded and topic_of(message) != topic:
            raise ValueError("it belongs on another topic")
    except (msgspec.MsgspecError, ValueError, RecursionError) as error:
        log.warning("%s: skipped (%s)", topic, error, extra={"topic": "unreadable"})
        return None
    return message


class Repeats:
    """Delivery is at least once, and a backlog arrives after newer messages. `run_id` and `seq` tell which are new."""

    def __init__(self) -> None:
        self._tracks: OrderedDict[Hashable, Track] = OrderedDict()
        self._fixes: OrderedDict[Hashable, None] = OrderedDict()
        self._lasting: OrderedDict[Hashable, tuple[str, int]] = OrderedDict()

    def read(self, topic: str, payload: bytes) -> Published | None:
        """None for a repeat, or for what is not one of our messages."""
        if not payload:
            return self._cleared(topic)
        if isinstance(message := read_message(topic, payload), Find | Searched):
            return self._latest(topic, message)
        if isinstance(message, Track):
            return self._track(topic, message)
        if isinstance(message, Fix) and message.run_id:
            if (key := (message.platform, message.run_id, message.seq)) in self._fixes:
                return None
            self._fixes[key] = None
            _bound(self._fixes)
        elif isinstance(message, Status) and message.replay and message.state == "online":
            self._fixes.clear()  # a log that is played again has the same numbers
            self._lasting.clear()
            self._tracks = OrderedDict(
                (t, track) for t, track in self._tracks.items() if track.run_id != message.run_id
            )
        return message

    def _cleared(self, topic: str) -> Track | Removed | None:
        if last := self._tracks.get(topic):
            return self._track(topic, msgspec.structs.replace(last, state="ended"))
        platform, kind, key = parts_of(topic)
        if self._lasting.pop(topic, None) is None:
            return None
        return Removed(time=0.0, platform=platform, kind="find" if kind == "find" else "searched", key=key)

    def _latest(self, topic: str, message: Lasting) -> Lasting | None:
        run_id, seq = self._lasting.get(topic, (None, 0))
        if run_id == message.run_id and 0 < message.seq <= seq:
            return None
        self._lasting[topic] = message.run_id, message.seq
        _bound(self._lasting)
        return message

    def _track(self, topic: str, track: Track) -> Track | None:
        last = self._tracks.get(topic)
        if last and last.run_id == track.run_id:
            older = track.state != "ended" and (track.seq, track.time) <= (last.seq, last.time)
            if older or last.state == "ended":
                return None
        self._tracks[topic] = track
        self._tracks.move_to_end(topic)
        _bound(self._tracks)
        return track


def _bound(memory: OrderedDict[Hashable, Any]) -> None:
    if len(memory) > MAX_REMEMBERED:
        memory.popitem(last=False)
