"""The subscriber's side: typed messages from a broker, through outages and without repeats."""

import asyncio
import contextlib
import logging
from collections import OrderedDict
from collections.abc import AsyncGenerator, Callable, Hashable

import msgspec

from drivers.links import mqtt, retry
from drivers.links.address import redact
from drivers.links.broker import Credentials, parse_broker
from fusion.config.schema import check_name
from fusion.mqtt.topics import ROOT
from fusion.results import Fix, Published, Status, Track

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


async def listen(
    url: str,
    login: Credentials,
    platform: str | None = None,
    leaves: tuple[str, ...] = ("#",),
    on_state: Callable[[str | None], None] = lambda fault: None,
) -> AsyncGenerator[Published, None]:
    """`on_state` gets None once subscribed, and the cause after each failure."""
    address, repeats = parse_broker(url), Repeats()
    if platform is not None:
        check_name(platform)
    for wait_s in retry.waits():
        try:
            async with mqtt.connect(address, login) as client:
                async with asyncio.timeout(mqtt.ANSWER_S):
                    await client.subscribe([(f"{ROOT}/{platform or '+'}/{leaf}", 1) for leaf in leaves])
                on_state(None)
                async for packet in client.messages:
                    if message := repeats.read(packet.topic.value, packet.payload):
                        yield message
        except mqtt.FAILURES as error:
            log.warning("broker %s: %s", redact(url), retry.describe(error), extra={"topic": "subscriber"})
            on_state(retry.describe(error))
        await asyncio.sleep(wait_s)


class Repeats:
    """Delivery is at least once, and a backlog arrives after newer messages. `run_id` and `seq` tell which are new."""

    def __init__(self) -> None:
        self._tracks: OrderedDict[Hashable, Track] = OrderedDict()
        self._fixes: OrderedDict[Hashable, None] = OrderedDict()

    def read(self, topic: str, payload: bytes) -> Published | None:
        """None for a repeat, or for what is not one of our messages."""
        if not payload:
            last = self._tracks.get(topic)
            return self._track(topic, msgspec.structs.replace(last, state="ended")) if last else None
        try:
            message: Published = _decode(payload)
        except (msgspec.MsgspecError, UnicodeError, RecursionError) as error:
            log.warning("%s: skipped (%s)", topic, error, extra={"topic": "unreadable"})
            return None
        if isinstance(message, Track):
            return self._track(topic, message)
        if isinstance(message, Fix) and message.run_id:
            if (key := (message.platform, message.run_id, message.seq)) in self._fixes:
                return None
            self._fixes[key] = None
            _bound(self._fixes)
        elif isinstance(message, Status) and message.replay and message.state == "online":
            self._fixes.clear()  # a log that is played again has the same numbers
            self._tracks = OrderedDict(
                (t, track) for t, track in self._tracks.items() if track.run_id != message.run_id
            )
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


def _bound(memory: OrderedDict[Hashable, Track] | OrderedDict[Hashable, None]) -> None:
    if len(memory) > MAX_REMEMBERED:
        memory.popitem(last=False)
