"""A track that is no longer believed is taken off every screen, whatever the limits on rates."""

import asyncio
import socket
import time
from xml.etree import ElementTree

from drivers.links.supervisor import Supervisor
from fusion import Track
from fusion.config.schema import Cot, Mqtt
from fusion.exports.cot import CotSender
from fusion.mqtt.publisher import Publisher
from tests.bench import Bench
from tests.parts import Mosquitto, until


def shown_and_withdrawn():
    bench = Bench()
    for k in range(15):
        bench.pose(k / 10)
        bench.sight(k / 10, x_px=20 if k < 8 else 900)
    bench.wait()
    first, *_, withdrawal = [track for track in bench.of(Track) if track.track_id.endswith("-1")]
    assert (first.believed, withdrawal.believed, withdrawal.state) == (True, False, "coasting")
    return first, withdrawal


def test_on_mqtt(processes):
    async def main():
        publisher = Publisher(Mqtt(url=broker.url, track_interval_s=60), tracks[0].platform, "run", time.time, None)
        async with publisher.running(Supervisor()):
            for count, track in enumerate(tracks, 1):
                publisher.put(track)
                await asyncio.to_thread(until, lambda count=count: len(subscriber.got("track")) >= count)

    broker, tracks = Mosquitto(processes).start(), shown_and_withdrawn()
    subscriber = broker.subscriber()
    asyncio.run(main())
    first, last = subscriber.got("track")[:2]
    assert first["stale_time"] > first["time"] + 60
    assert last["stale_time"] == last["time"] == tracks[1].time


def test_in_cursor_on_target():
    async def main():
        sender = CotSender(Cot(url=f"udp://127.0.0.1:{tak.getsockname()[1]}", interval_s=60))
        async with sender.running(Supervisor()):
            await sender.opened.wait()
            for track in shown_and_withdrawn():
                sender.put(track)

    with socket.socket(type=socket.SOCK_DGRAM) as tak:
        tak.bind(("127.0.0.1", 0))
        tak.settimeout(30)
        asyncio.run(main())
        first, last = (ElementTree.fromstring(tak.recv(9999)) for _ in range(2))
    assert first.get("stale") > last.get("stale") == last.get("time")
