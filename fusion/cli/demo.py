"""What `fusion demo` runs."""

import asyncio
import contextlib
import logging
import time
import tomllib

from drivers.links.address import redact
from drivers.links.broker import Credentials, parse_broker
from fusion.cli.common import say
from fusion.cli.table import show_tracks
from fusion.config.files import config_from_table
from fusion.exports.summary import Summary
from fusion.runtime.live import Live
from fusion.simulation.devices import Devices, embedded_broker, free_port
from fusion.simulation.drive import CONFIG, Drive
from fusion.web.board import Board
from fusion.web.server import Site, follow_broker, serve


async def run_demo(stop: asyncio.Event, seconds: float | None, url: str | None, site: Site) -> Summary:
    logging.getLogger("fusion").setLevel(logging.WARNING)
    port, devices, summary, board = free_port(), Devices(), Summary(), Board()
    broker, url = contextlib.nullcontext() if url else embedded_broker(port), url or f"mqtt://127.0.0.1:{port}"
    async with broker, devices.plugged_in(), serve(board, site) as address:
        table = tomllib.loads(CONFIG.format(platform="demo", **devices.urls)) | {"mqtt": {"url": url}}
        live = Live(config_from_table(table, "the demo"), stop, summary)
        say(
            [
                "A simulated aircraft circles a person, a hiker and a truck.",
                *(f"  {name:<5}{link}" for name, link in devices.urls.items()),
                f"The map is at {address}",
                "To subscribe, in another terminal:",
                f"  mosquitto_sub -h {parse_broker(url).host} -p {parse_broker(url).port} -t 'fusion/v1/+/track/#' -v",
                f"  fusion watch {redact(url)}",
            ]
        )
        async with asyncio.TaskGroup() as group:
            running = group.create_task(live.run())
            await live.ready.wait()
            jobs = (
                devices.send(Drive(start=round(time.time(), 2))),
                show_tracks(url, Credentials()),
                follow_broker(board, url, Credentials()),
            )
            helpers = [group.create_task(job) for job in jobs]
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), seconds)
            stop.set()
            for helper in helpers:
                helper.cancel()
            await running
    return summary
