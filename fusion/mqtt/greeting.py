"""What is settled with a broker before anything is sent: the protocol, the name, and the permission."""

import asyncio
import contextlib
import functools
from collections.abc import AsyncIterator
from dataclasses import dataclass, replace

import aiomqtt

from drivers.links import mqtt
from drivers.links.broker import parse_broker
from fusion.config.schema import Mqtt
from fusion.mqtt.subscriber import read_message
from fusion.mqtt.topics import ROOT
from fusion.results import Health, Status

_RETAINED_S = 0.05  # a retained message follows the subscription's answer at once
_RIVAL_S = 2.2  # a living vehicle sends its health twice in this time


class NameTaken(Exception):
    """Another program is running under our `platform.id`."""


@dataclass(frozen=True, slots=True)
class Connection:
    """Only MQTT 5 says when it refuses a message."""

    client: aiomqtt.Client
    v5: bool
    retains: bool = True


@contextlib.asynccontextmanager
async def connect(config: Mqtt, will: aiomqtt.Will, name: str, old: bool) -> AsyncIterator[Connection]:
    async with contextlib.AsyncExitStack() as stack:

        async def greet(v5: bool) -> Connection:
            opening = functools.partial(mqtt.connect, parse_broker(config.url), config)
            try:
                return Connection(await stack.enter_async_context(opening(will, name, v5)), v5)
            except mqtt.NoRetain:
                passing = replace(will, retain=False)
                return Connection(await stack.enter_async_context(opening(passing, name, v5)), v5, retains=False)

        for v5 in (False,) if old else (True, True, False):  # one hang-up may be the radio's doing
            try:
                connection = await greet(v5)
                break
            except mqtt.Dismissed:
                if not v5:
                    raise
        yield connection


async def last_status(client: aiomqtt.Client, platform: str) -> Status | None:
    """The one that the broker holds, if it holds one and lets us read it. The subscription stays."""
    with contextlib.suppress(ConnectionError, TimeoutError):
        await mqtt.subscribe(client, [f"{ROOT}/{platform}/status"], qos=0)
        async with asyncio.timeout(mqtt.ANSWER_S):  # on a thin link it may come late, but before the next answer
            await client.unsubscribe(f"{ROOT}/{platform}/status/none")
        async with asyncio.timeout(_RETAINED_S if len(client.messages) else 0):
            packet = await anext(client.messages)
        return status if isinstance(status := read_message(packet.topic.value, packet.payload), Status) else None
    return None


async def has_rival(client: aiomqtt.Client, status: Status | None, run_id: str) -> bool:
    """A status of "online" may be left over from a crash, so only a health message is proof."""
    if not status or status.state != "online" or status.replay or status.run_id == run_id:
        return False
    found, topic = False, f"{ROOT}/{status.platform}/health"
    with contextlib.suppress(ConnectionError, TimeoutError):
        await mqtt.subscribe(client, [topic], qos=0)
        async with asyncio.timeout(_RIVAL_S):
            packet = await anext(client.messages)
        found = isinstance(read_message(packet.topic.value, packet.payload), Health)
    async with asyncio.timeout(mqtt.ANSWER_S):
        await client.unsubscribe(topic)
    return found
