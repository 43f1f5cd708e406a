"""`fusion run --map`: the vehicle's own map, with its picture."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence

from drivers.extras import MissingExtra
from fusion.live.pane import LivePane, log
from fusion.live.vehicle import Live
from fusion.results import Find, Mark, Result
from fusion.web.board import Board
from fusion.web.server import Site, serve


async def run_with_map(live: Live, site: Site, announce: Callable[[str], None]) -> None:
    board, config, pane = Board(), live.config, None

    def show(results: Sequence[Result]) -> None:
        for result in results:
            board.put(result)

    async def mark(wish: Mark) -> None:
        board.put(wish)
        live.mark(wish)

    live.listeners.append(show)
    live.on_health = board.put
    try:
        if config.video or any(source.protocol == "klv" for source in config.source.values()):
            pane = LivePane(live)
            live.summary.crop = lambda find: pane.crop(find) if isinstance(find, Find) else None
    except MissingExtra as error:
        log.warning("the map shows no picture: %s", error)
    async with serve(board, dataclasses.replace(site, terrain=config.terrain, pane=pane), mark) as address:
        announce(address)
        with pane.running() if pane else contextlib.nullcontext():
            await live.run()
