"""Serial, TCP, TLS, UDP, MQTT and gpsd links that reconnect by themselves."""

import asyncio
import contextlib
import errno
import socket
from collections.abc import Callable, Sequence
from typing import Any

from serial_asyncio_fast import create_serial_connection

from drivers.decoders.base import Asker
from drivers.links import mqtt, retry, udp
from drivers.links.address import parse_address
from drivers.links.broker import Credentials

CONNECT_S = 5.0
MAX_UNSENT_BYTES = 65_536
_ASK_S = 0.1
_MOST_AT_ONCE = 256
_GPSD_GREETING = b'{"class":"VERSION","release":'


class Link:
    """Calls `on_data` with each delivery, and `on_state` with None when it opens or the cause when it fails.

    `requests` are sent again and again while the link is open, each after its own number of seconds. An
    `asker` sends what it finds to be due.
    """

    def __init__(
        self,
        url: str,
        on_data: Callable[[bytes], None],
        on_state: Callable[[str | None], None] = lambda cause: None,
        *,
        credentials: Credentials | None = None,
        requests: Sequence[tuple[float, bytes]] = (),
        asker: Asker | None = None,
    ) -> None:
        self.address = parse_address(url)
        if self.address.scheme == "file":
            raise ValueError(f"{url} is a file, not a link")
        self._on_data, self._on_state = on_data, on_state
        self._credentials, self._requests = credentials or Credentials(), requests
        self._asker = asker
        self._open_link: tuple[Any, _Receiver] | None = None
        self._asks_gpsd = False

    async def run(self) -> None:
        """Until cancelled."""
        for wait_s in retry.waits():
            try:
                await (self._subscribe() if self.address.scheme.startswith("mqtt") else self._listen())
            except mqtt.FAILURES as error:
                self._on_state(self._cause(error))
            await asyncio.sleep(wait_s)

    def send(self, data: bytes) -> bool:
        """False if the link is down, full or MQTT. A UDP listener answers whoever spoke last."""
        if self._open_link is None:
            return False
        transport, receiver = self._open_link
        self._asks_gpsd |= data.startswith(b"?")
        if transport.get_write_buffer_size() > MAX_UNSENT_BYTES or (self.address.scheme == "udp" and not receiver.peer):
            return False
        if self.address.datagrams:
            transport.sendto(data, receiver.peer if self.address.scheme == "udp" else None)
        else:
            transport.write(data)
        return True

    def _cause(self, error: Exception) -> str:
        if self.address.scheme == "serial" and getattr(error, "errno", None) in (errno.EAGAIN, errno.EBUSY):
            return "the port is in use by another program, such as a fusion run"
        if self.address.scheme == "gpsd" and isinstance(error, ConnectionRefusedError):
            return "gpsd is not running there, or listens only to its own computer"
        renumbered = self.address.path.startswith(("/dev/ttyUSB", "/dev/ttyACM"))
        return retry.describe(error) + "; a name under /dev/serial/by-id survives replugging" * renumbered

    async def _subscribe(self) -> None:
        async with mqtt.connect(self.address, self._credentials) as client:
            await mqtt.subscribe(client, [self.address.path], qos=1)
            self._on_state(None)
            async for message in client.messages:
                if message.payload and not message.retain:  # a retained reading is of unknown age
                    self._on_data(message.payload)

    async def _listen(self) -> None:
        receiver = _Receiver(self._hear if self._asker else self._on_data)
        async with asyncio.timeout(CONNECT_S):
            transport = await self._open(receiver)
        self._open_link = transport, receiver
        askers = [asyncio.create_task(self._ask(*request)) for request in self._requests]
        askers += [asyncio.create_task(self._converse(self._asker))] if self._asker else []
        try:
            self._on_state(None)
            askers += [asyncio.create_task(self._notice_gpsd(receiver))] if self.address.scheme == "tcp" else []
            cause = await receiver.lost
        finally:
            self._open_link = None
            for asker in askers:
                asker.cancel()
            transport.close()  # before reopening, or a replugged device comes back under another name
        raise ConnectionError(str(cause or "closed by the other end"))

    async def _open(self, receiver: "_Receiver") -> asyncio.BaseTransport:
        loop, address = asyncio.get_running_loop(), self.address
        transport: asyncio.BaseTransport
        if address.scheme == "serial":
            transport, _ = await create_serial_connection(
                loop, lambda: receiver, address.path, baudrate=address.baud, exclusive=True
            )
        elif address.scheme in ("tcp", "tls", "gpsd"):
            context = mqtt.tls_context(self._credentials) if address.scheme == "tls" else None
            name = self._credentials.server_name if context else None
            transport, _ = await loop.create_connection(
                lambda: receiver, address.host, address.port, ssl=context, server_hostname=name
            )
            _keep_alive(transport.get_extra_info("socket"))
        else:
            receiver.socket = await udp.open_socket(address)
            transport, _ = await loop.create_datagram_endpoint(lambda: receiver, sock=receiver.socket)
        return transport

    def _hear(self, data: bytes) -> None:
        assert self._asker
        self._on_data(data)
        self._asker.hear(data)

    async def _notice_gpsd(self, receiver: "_Receiver") -> None:
        """It greets each client, and then says nothing until it is asked."""
        if (await receiver.greeting).startswith(_GPSD_GREETING) and not self._asks_gpsd:
            host = f"[{self.address.host}]" if ":" in self.address.host else self.address.host
            self._on_state(f'this is gpsd; write url = "gpsd://{host}:{self.address.port}", with no protocol')

    async def _converse(self, asker: Asker) -> None:
        while True:
            for request in asker.due(asyncio.get_running_loop().time()):
                self.send(request)
            await asyncio.sleep(_ASK_S)

    async def _ask(self, period_s: float, request: bytes) -> None:
        while True:
            self.send(request)
            await asyncio.sleep(period_s)


class _Receiver(asyncio.Protocol, asyncio.DatagramProtocol):
    """Hands bytes on at once, so that their arrival time is true and nothing queues here."""

    def __init__(self, on_data: Callable[[bytes], None]) -> None:
        self._on_data = on_data
        self.peer: Any = None
        self.socket: socket.socket | None = None
        self.lost: asyncio.Future[Exception | None] = asyncio.get_running_loop().create_future()
        self.greeting: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()

    def data_received(self, data: bytes) -> None:
        if not self.greeting.done():
            self.greeting.set_result(data[:100])
        self._on_data(data)

    def datagram_received(self, data: bytes, addr: Any) -> None:
        """asyncio reads one in each turn of the loop. In a busy loop the rest would overflow in the kernel, unseen."""
        self.peer, more = addr, list[bytes]()
        with contextlib.suppress(OSError):
            while self.socket and len(more) < _MOST_AT_ONCE:
                datagram, self.peer = self.socket.recvfrom(65_536)
                more.append(datagram)
        for datagram in filter(None, (data, *more)):
            self._on_data(datagram)

    def connection_lost(self, exc: Exception | None) -> None:
        if not self.lost.done():
            self.lost.set_result(exc)


def _keep_alive(connection: socket.socket) -> None:
    """A pulled cable sends no goodbye. Probes notice it in about ten seconds."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in (("TCP_KEEPIDLE", 4), ("TCP_KEEPINTVL", 2), ("TCP_KEEPCNT", 3)):
        if hasattr(socket, name):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
