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

from msgspec.structs import replace

from drivers.links.broker import Credentials, parse_broker
from drivers.links.secrets import redact
from fusion.cli.common import say
from fusion.cli.table import show_briefly
from fusion.config.files import config_from_table
from fusion.config.schema import Mqtt
from fusion.exports.files import Format
from fusion.exports.summary import Summary
from fusion.live.fleet import LiveFleet
from fusion.live.pane import LivePane
from fusion.live.vehicle import Live
from fusion.simulation.camera import SimulatedVideo
from fusion.simulation.devices import Devices, embedded_broker, free_port
from fusion.simulation.search import Search
from fusion.web.board import Board
from fusion.web.feed import Feed
from fusion.web.server import Site, serve


@dataclasses.dataclass(frozen=True, slots=True)
class Demo:
    """`out` are the names that `formats` write to. They get the fleet's results, if there are several vehicles."""

    seconds: float | None
    url: str | None
    site: Site
    platform: str
    summary: Summary
    formats: Sequence[Format]
    out: Sequence[str]
    vehicles: int = 1

    async def run(self, stop: asyncio.Event) -> None:
        logging.getLogger("fusion").setLevel(logging.WARNING)
        port, board, alone = free_port(), Board(), self.vehicles == 1
        url, hilly = self.url or f"mqtt://127.0.0.1:{port}", bool(importlib.util.find_spec("rasterio"))
        searches = [(Search(hilly=hilly, number=k, seed=k + 1), Devices()) for k in range(self.vehicles)]
        async with contextlib.AsyncExitStack() as stack:
            folder, feed = Path(stack.enter_context(tempfile.TemporaryDirectory())), Feed(board, url, Credentials())
            await stack.enter_async_context(contextlib.nullcontext() if self.url else embedded_broker(port))
            lives = []
            for search, devices in searches:
                await stack.enter_async_context(devices.plugged_in())
                name = self.platform if alone else f"{self.platform}-{search.number + 1}"
                table = search.config(name, devices.urls, folder) | {"mqtt": {"url": url, "v5": bool(self.url)}}
                config = config_from_table(table, "the demo")
                if self.platform == "demo":
                    config = replace(config, platform=replace(config.platform, callsign=chr(ord("A") + search.number)))
                lives.append(Live(config, stop, *(self.summary, self.formats) if alone else (Summary(), ())))
            video = SimulatedVideo()
            if pane := LivePane(lives[0], video) if importlib.util.find_spec("PIL") else None:
                stack.callback(pane.close)
            site = dataclasses.replace(self.site, terrain=config.terrain, pane=pane)
            address = await stack.enter_async_context(serve(board, site, feed.send))
            say(introduction := _introduction(hilly, bool(pane), self.vehicles, address, url), self.out)
            async with asyncio.TaskGroup() as group:
                running = [group.create_task(live.run()) for live in lives]
                if not alone:
                    fleet = LiveFleet(Mqtt(url=url, v5=bool(self.url)), stop, self.summary, self.formats)
                    running.append(group.create_task(fleet.run()))
                for live in lives:
                    await live.ready.wait()
                start = round(time.time(), 2)
                jobs = [devices.send(dataclasses.replace(search, start=start)) for search, devices in searches]
                jobs += [feed.follow(), video.play(dataclasses.replace(searches[0][0], start=start))]
                jobs += [] if "-" in self.out else [show_briefly(url, len(introduction), address)]
                helpers = [group.create_task(job) for job in jobs]
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), self.seconds)
                stop.set()
                for helper in helpers:
                    helper.cancel()
                await asyncio.wait(running)


def _introduction(hilly: bool, pictured: bool, vehicles: int, address: str, url: str) -> list[str]:
    ground = "hills" if hilly else "level ground (hills need the terrain extra)"
    return [
        f"A simulated aircraft searches {ground}. Its compass and camera have not been calibrated."
        if vehicles == 1
        else f"{vehicles} simulated aircraft search {ground}, each with its own errors. A fleet makes one picture.",
        *["Its detector misses some of the purple things. Click one in the picture to mark it."] * pictured,
        f"The map is at {address}",
        "To subscribe, in another terminal:",
        f"  mosquitto_sub -h {parse_broker(url).host} -p {parse_broker(url).port} -t 'fusion/v1/+/track/#' -v",
        f"  fusion watch {redact(url)}",
    ]
