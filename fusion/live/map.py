"""`fusion run --map`: the vehicle's own map, with its picture."""

import contextlib
import dataclasses
from collections.abc import AsyncIterator, Sequence

from fusion.live.pane import LivePane
from fusion.live.vehicle import Live
from fusion.live.video import LiveVideo
from fusion.results import Find, Mark, Result
from fusion.web.board import Board
from fusion.web.server import Site, serve


@contextlib.asynccontextmanager
async def serving_map(live: Live, site: Site, video: LiveVideo | None) -> AsyncIterator[str]:
    """Gives its address."""
    board, pane = Board(), LivePane(live, video) if video else None

    def show(results: Sequence[Result]) -> None:
        for result in results:
            board.put(result)

    async def mark(wish: Mark) -> None:
        board.put(wish)
        live.mark(wish)

    live.listeners.append(show)
    live.on_health = board.put
    if pane:
        live.summary.crop = lambda find: pane.crop(find) if isinstance(find, Find) else None
    async with serve(board, dataclasses.replace(site, terrain=live.config.terrain, pane=pane), mark) as address:
        try:
            yield address
        finally:
            if pane:
                pane.close()
