"""What `fusion demo` runs."""

import asyncio
import contextlib
import dataclasses
import importlib.util
import logging
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from drivers.links.address import redact
from drivers.links.broker import Credentials, parse_broker
from fusion.cli.common import say
from fusion.cli.table import show_tracks
from fusion.config.files import config_from_table
from fusion.exports.files import Format
from fusion.exports.summary import Summary
from fusion.runtime.live import Live
from fusion.simulation.devices import Devices, embedded_broker, free_port
from fusion.simulation.search import Search
from fusion.web.board import Board
from fusion.web.feed import Feed
from fusion.web.server import Site, serve


@dataclasses.dataclass(frozen=True, slots=True)
class Demo:
    """`out` are the names that `formats` write to."""

    seconds: float | None
    url: str | None
    site: Site
    platform: str
    summary: Summary
    formats: Sequence[Format]
    out: Sequence[str]

    async def run(self, stop: asyncio.Event) -> None:
        logging.getLogger("fusion").setLevel(logging.WARNING)
        port, devices, board = free_port(), Devices(), Board()
        url, search = self.url or f"mqtt://127.0.0.1:{port}", Search(hilly=bool(importlib.util.find_spec("rasterio")))
        async with contextlib.AsyncExitStack() as stack:
            folder, feed = Path(stack.enter_context(tempfile.TemporaryDirectory())), Feed(board, url, Credentials())
            await stack.enter_async_context(contextlib.nullcontext() if self.url else embedded_broker(port))
            await stack.enter_async_context(devices.plugged_in())
            table = search.config(self.platform, devices.urls, folder) | {"mqtt": {"url": url, "v5": bool(self.url)}}
            config = config_from_table(table, "the demo")
            site = dataclasses.replace(self.site, terrain=config.terrain)
            address = await stack.enter_async_context(serve(board, site, feed.send))
            live = Live(config, stop, self.summary, self.formats)
            say(_introduction(search.hilly, devices.urls, address, url), self.out)
            async with asyncio.TaskGroup() as group:
                running = group.create_task(live.run())
                await live.ready.wait()
                jobs = [devices.send(dataclasses.replace(search, start=round(time.time(), 2))), feed.follow()]
                jobs += [] if "-" in self.out else [show_tracks(url, Credentials())]
                helpers = [group.create_task(job) for job in jobs]
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), self.seconds)
                stop.set()
                for helper in helpers:
                    helper.cancel()
                await running


def _introduction(hilly: bool, links: dict[str, str], address: str, url: str) -> list[str]:
    ground = "hills" if hilly else "level ground (hills need the terrain extra)"
    return [
        f"A simulated aircraft searches {ground}. Its compass and camera have not been calibrated.",
        *(f"  {name:<5}{link}" for name, link in links.items()),
        f"The map is at {address}",
        "To subscribe, in another terminal:",
        f"  mosquitto_sub -h {parse_broker(url).host} -p {parse_broker(url).port} -t 'fusion/v1/+/track/#' -v",
        f"  fusion watch {redact(url)}",
    ]
