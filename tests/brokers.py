"""Brokers as they come, a vehicle's publisher, and a viewer, for the tests of brokers' limits."""

import asyncio
import contextlib
import getpass
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import msgspec

import fusion
from drivers.links.supervisor import Supervisor
from fusion.config.schema import Mqtt
from fusion.mqtt.publisher import Publisher
from fusion.results import Member, Status
from tests.fleet.making import START, find
from tests.parts import Mosquitto, free_port, until


def stock(processes, settings=""):
    """Mosquitto with its own limits."""
    broker = Mosquitto(processes)
    head = f"user {getpass.getuser()}\nset_tcp_nodelay true\nlistener {broker.port} 127.0.0.1\nallow_anonymous true"
    broker.config.write_text(f"{head}\n{settings}\n")
    return broker.start()


class Relay:
    """Stands before a broker, and passes on those of its packets that `passes(packet, filters)` lets through.

    The filters are those of the client's last SUBSCRIBE that the broker has answered. MQTT 3.1.1 only.
    """

    def __init__(self, processes, broker, passes):
        self._server = processes.enter_context(socket.create_server(("127.0.0.1", port := free_port())))
        self.url, self._to, self._passes = f"mqtt://127.0.0.1:{port}", broker.port, passes
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                ends, asked = (self._server.accept()[0], socket.create_connection(("127.0.0.1", self._to))), {}
                for pair in (ends, ends[::-1]):
                    pair[1].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._carry, args=(*pair, asked, pair is not ends), daemon=True).start()

    def _carry(self, source, sink, asked, down):
        filters = b""
        with contextlib.suppress(OSError, IndexError), source, source.makefile("rb") as stream:
            while head := stream.read(2):
                while head[-1] & 128:
                    head += bytes([stream.read(1)[0]])
                body = stream.read(sum((byte & 127) << 7 * n for n, byte in enumerate(head[1:])))
                if head[0] == 0x82:
                    asked[body[:2]] = body[2:]
                filters = asked[body[:2]] if head[0] == 0x90 else filters
                if not down or self._passes(head + body, filters):
                    sink.sendall(head + body)
                elif head[0] & 6:
                    source.sendall(b"\x40\2" + body[2 + int.from_bytes(body[:2]) :][:2])
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


def like_rabbitmq(packet, filters):
    """A retained message goes only to one who has asked for its very topic."""
    if packet[0] & 0xF1 != 0x31:
        return True
    start = packet.index(b"fusion") - 2
    return packet[start : start + 2 + int.from_bytes(packet[start : start + 2])] in filters


def finds(count, platform="a", **changes):
    def one(n):
        name, callsign = f"mmq8xk00-f{n}", f"{platform.upper()}{n}"
        own = dict(number=n, seq=n, callsign=callsign, search_id="s", run_id="run", label="person")
        return find(
            platform, name, 100j * n, **own | {"members": (Member(f"{platform}/{name}", callsign, START),)} | changes
        )

    return [one(n) for n in range(1, count + 1)]


def run(coroutine):
    """On a thread, as a browser's fixture keeps an event loop running on this one."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(asyncio.run, coroutine).result()


async def waiting(condition, seconds=30.0):
    return await asyncio.to_thread(until, condition, seconds)


@contextlib.asynccontextmanager
async def publishing(url, v5=True, platform="a", **options):
    publisher = Publisher(Mqtt(url=url, v5=v5), platform, "run", time.time, None, **options)
    async with publisher.running(Supervisor()):
        await waiting(lambda: "not yet" not in (publisher.fault or ""))
        yield publisher


def leave(url, messages, v5=True):
    """As a vehicle that publishes them, and is switched off."""

    async def main():
        async with publishing(url, v5, messages[0].platform) as publisher:
            publisher.put(*messages)
            await publisher.make_room(30, asyncio.Event(), everything=True)

    run(main())


def leave_unindexed(broker, messages):
    """As a vehicle of a release with no index."""
    client, root = (
        broker.subscriber(lambda c: setattr(c, "on_connect", lambda *_: c.subscribe("none"))).client,
        "fusion/v1/a",
    )
    for message in messages:
        client.publish(f"{root}/find/{message.find_id}", msgspec.json.encode(message), 1, retain=True)
    status = Status(time=START, platform="a", run_id="run", state="offline")
    client.publish(f"{root}/status", msgspec.json.encode(status), 1, retain=True).wait_for_publish(60)


class Viewer:
    """`verdicts` has each list of gaps, with the number of finds that had been given by then."""

    def __init__(self, url, **options):
        self.finds, self.verdicts, self._url, self._options = {}, [], url, options

    async def __aenter__(self):
        self._task = asyncio.create_task(self._follow())
        return self

    async def __aexit__(self, *_):
        self._task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await self._task

    async def _follow(self):
        async for each in fusion.subscribe_finds(self._url, on_gaps=self._on_gaps, **self._options):
            self.finds[each.callsign] = each

    def _on_gaps(self, gaps):
        if "still arriving" not in "".join(gaps):
            self.verdicts.append((gaps, len(self.finds)))


def first_verdict(url, seconds=30.0, **options):
    async def main():
        async with Viewer(url, **options) as viewer:
            return (await waiting(lambda: viewer.verdicts, seconds))[0]

    return run(main())
