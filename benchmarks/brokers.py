"""What a late viewer gets of 1,500 finds from Mosquitto as it comes, and from RabbitMQ if that is installed."""

import asyncio
import shutil
import tempfile
import time
from pathlib import Path

from tests.brokers import Viewer, finds, first_verdict, leave, publishing, stock, waiting
from tests.parts import Processes, accepts, free_port, until

COUNT = 1500


def rabbitmq(processes, server):
    """Its own node on loopback. Debian's `rabbitmq-server` in /usr/sbin is a wrapper for the system's node."""
    folder, port, mapper = processes.folder, free_port(), str(free_port())
    (folder / "rabbitmq.conf").write_text(f"listeners.tcp = none\nmqtt.listeners.tcp.1 = 127.0.0.1:{port}\n")
    (folder / "plugins").write_text("[rabbitmq_mqtt].")
    processes.start("epmd", "-address", "127.0.0.1", "-port", mapper)
    node = processes.start(
        server,
        HOME=str(folder),
        ERL_EPMD_PORT=mapper,
        ERL_EPMD_ADDRESS="127.0.0.1",
        RABBITMQ_NODENAME="fusion@localhost",
        RABBITMQ_DIST_PORT=str(free_port()),
        RABBITMQ_CONFIG_FILE=str(folder / "rabbitmq.conf"),
        RABBITMQ_ENABLED_PLUGINS_FILE=str(folder / "plugins"),
        RABBITMQ_MNESIA_BASE=str(folder / "data"),
        RABBITMQ_LOG_BASE=str(folder / "log"),
        RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS="-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}",
    )
    processes.callback(lambda: (node.terminate(), node.wait(60)))  # the script passes this on, but not a kill
    until(lambda: accepts(port) or node.poll() is not None, 120)
    assert node.poll() is None, node.output()
    return f"mqtt://127.0.0.1:{port}"


async def while_it_runs(url):
    async with publishing(url, platform="b") as publisher:
        publisher.put(*finds(COUNT, "b"))
        await publisher.make_room(30, asyncio.Event(), everything=True)
        await asyncio.sleep(2)
        async with Viewer(url) as viewer:
            await asyncio.sleep(1)
            publisher.put(finds(COUNT + 1, "b")[-1])
            await waiting(lambda: viewer.verdicts and viewer.verdicts[-1][1] > COUNT, 120)
            return viewer.verdicts[-1], publisher.fault


def measure(name, url):
    leave(url, finds(COUNT))
    for words, options in (("stopped, and asked for by name", {"platform": "a"}), ("stopped", {})):
        began = time.monotonic()
        gaps, count = first_verdict(url, 120, **options)
        print(f"{name}, vehicle {words}: {count} finds in {time.monotonic() - began:.1f} s; gaps: {gaps}")
    (gaps, count), fault = asyncio.run(while_it_runs(url))
    print(f"{name}, with a second that runs and has {COUNT + 1}: {count} finds; gaps: {gaps}; its fault: {fault}")


def main():
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        measure("Mosquitto", stock(processes).url)
        if server := shutil.which("/usr/lib/rabbitmq/bin/rabbitmq-server") or shutil.which("rabbitmq-server"):
            measure("RabbitMQ", rabbitmq(processes, server))
        else:
            print("RabbitMQ is not installed")
