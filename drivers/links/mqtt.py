"""One connection to an MQTT broker."""

import asyncio
import contextlib
import logging
import math
import socket
import ssl
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Any, NamedTuple

import aiomqtt

from drivers.links.address import Address
from drivers.links.broker import Credentials
from drivers.links.readiness import watching

ANSWER_S = 4.0
"""A broker that takes longer than this over anything counts as gone."""
MAX_IN_FLIGHT = 64
MAX_INCOMING = 20_000
_BURST = 200  # packets read in one turn of the loop; some milliseconds of work
FAILURES = (aiomqtt.MqttError, OSError, ValueError)

log = logging.getLogger("fusion")
_quiet = logging.getLogger("drivers.paho")
_quiet.setLevel(logging.CRITICAL)  # failures reach the caller as exceptions


class Dismissed(ConnectionError):
    """The broker hung up on our greeting, or refused its version."""


class NoRetain(ConnectionError):
    """The broker keeps no retained messages, and refuses a will that is one."""


class Limits(NamedTuple):
    """What a broker says of itself in MQTT 5."""

    in_flight: int
    packet_bytes: float


@contextlib.asynccontextmanager
async def connect(
    address: Address,
    credentials: Credentials,
    will: aiomqtt.Will | None = None,
    identifier: str | None = None,
    v5: bool = False,
) -> AsyncIterator[aiomqtt.Client]:
    """A new client each time, as one that has timed out can stick. Its calls never time out by themselves.

    Leaving the block by an exception cuts the socket, so the broker publishes the will.
    """
    password = credentials.read_password()
    client = aiomqtt.Client(
        address.host,
        address.port,
        username=credentials.username or address.username,
        password=address.password if password is None else password,
        identifier=identifier,
        will=will,
        protocol=aiomqtt.ProtocolVersion.V5 if v5 else aiomqtt.ProtocolVersion.V311,
        keepalive=5,
        timeout=math.inf,
        logger=_quiet,
        tls_context=tls_context(credentials) if address.scheme == "mqtts" else None,
        max_inflight_messages=MAX_IN_FLIGHT + 1,
        max_queued_incoming_messages=MAX_INCOMING,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    client._loop = watching(client._loop)
    client.pending_calls_threshold = 2 * MAX_IN_FLIGHT
    _watch_greeting(client)
    try:
        async with asyncio.timeout(ANSWER_S):
            await client.__aenter__()
        yield client
        async with asyncio.timeout(ANSWER_S):
            await client.__aexit__(None, None, None)
    finally:
        _cut(client)


async def subscribe(client: aiomqtt.Client, patterns: Sequence[str], qos: int) -> None:
    """Raises ConnectionError if the broker refuses one."""
    async with asyncio.timeout(ANSWER_S):
        codes: Sequence[Any] = await client.subscribe([(pattern, qos) for pattern in patterns])
    for pattern, code in zip(patterns, codes, strict=False):
        if getattr(code, "value", code) >= 0x80:
            raise ConnectionError(f"the broker refuses the subscription to {pattern}; see its access list")


def limits(client: aiomqtt.Client) -> Limits:
    stated: Limits = client._client.user_data_get()
    return stated


async def packets(
    client: aiomqtt.Client, on_arrival: Callable[[str, bytes, bool], None] | None = None
) -> AsyncIterator[tuple[str, bytes, bool]]:
    """Topics, payloads and whether they were retained, until the connection fails. `on_arrival` gets each at once.

    aiomqtt's own iterator costs a task and several turns of the loop for each message, more than fusing it does.
    """
    paho: Any = client._client
    waiting, arrived = deque[tuple[str, bytes, bool]](), asyncio.Event()

    def keep(topic: str, payload: bytes, retained: bool) -> None:
        waiting.append((topic, payload, retained))
        if on_arrival:
            on_arrival(topic, payload, retained)

    def take(_: Any, __: Any, packet: Any) -> None:
        if len(waiting) < MAX_INCOMING:
            keep(packet.topic, packet.payload, packet.retain)
        else:
            log.warning("messages come faster than they are read, and some are dropped", extra={"topic": "incoming"})
        arrived.set()

    while not client._queue.empty():
        early: Any = client._queue.get_nowait()
        keep(early.topic.value, early.payload, early.retain)
    paho.on_message = take
    client._disconnected.add_done_callback(lambda _: arrived.set())
    while waiting or not client._disconnected.done():
        count = 0
        while count < len(waiting) < _BURST and not client._disconnected.done():
            count = len(waiting)
            paho.loop_read()
        arrived.clear()
        while waiting:
            yield waiting.popleft()
        if not client._disconnected.done():
            await arrived.wait()
    raise aiomqtt.MqttError("Disconnected") from client._disconnected.exception()


def _watch_greeting(client: aiomqtt.Client) -> None:
    """aiomqtt would wait for ever on a connection that closes unanswered, and ignores the broker's limits."""
    paho: Any = client._client
    on_connect, on_disconnect = paho.on_connect, paho.on_disconnect

    def dismiss(cause: str, kind: type[ConnectionError] = Dismissed) -> None:
        if not client._connected.done():
            client._connected.set_exception(kind(cause))
            client._connected.exception()  # nobody may be waiting any longer

    def connected(*arguments: Any) -> None:
        if arguments[3] == "Unsupported protocol version":
            dismiss("the broker does not speak this version of MQTT")
        elif arguments[3] == "Retain not supported":
            dismiss("the broker keeps no retained messages", NoRetain)
        in_flight = min(getattr(arguments[4], "ReceiveMaximum", MAX_IN_FLIGHT), MAX_IN_FLIGHT)
        paho.user_data_set(Limits(in_flight, getattr(arguments[4], "MaximumPacketSize", math.inf)))
        # From now on it is called in the loop's thread. aiomqtt's would register a socket that has since closed.
        paho.on_socket_register_write = lambda _, __, link: client._loop.add_writer(link.fileno(), write)
        on_connect(*arguments)

    def write() -> None:
        with contextlib.suppress(OSError):  # the reader notices
            paho.loop_write()

    def disconnected(*arguments: Any) -> None:
        if not client._connected.done():
            client._loop.call_soon_threadsafe(dismiss, "closed by the other end")
        on_disconnect(*arguments)

    paho.on_connect, paho.on_disconnect = connected, disconnected


def tls_context(credentials: Credentials) -> ssl.SSLContext:
    """The broker's certificate and name are always verified."""
    context = ssl.create_default_context(cafile=credentials.ca_file)
    if credentials.cert_file:
        context.load_cert_chain(credentials.cert_file, credentials.key_file, password="")
    return context


def _cut(client: aiomqtt.Client) -> None:
    """aiomqtt has no way to drop a connection, and leaves the socket open when the broker never answers."""
    client._disconnected.add_done_callback(lambda done: done.cancelled() or done.exception())
    client._client.on_disconnect = None
    if client._connected.cancelled():  # its callbacks would raise CancelledError into the event loop
        client._connected = asyncio.get_running_loop().create_future()
    client._client.on_connect = lambda paho, *_: paho.disconnect()  # should a slow attempt still succeed
    if isinstance(open_socket := client._client.socket(), socket.socket):
        with contextlib.suppress(OSError):
            open_socket.shutdown(socket.SHUT_RDWR)
