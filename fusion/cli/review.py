"""`fusion review`."""

import contextlib
import os
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fusion.cli.common import (
    ConfigOption,
    DateOption,
    HostOption,
    MarksOption,
    OutOption,
    PortOption,
    TerrainOption,
    TilesOption,
    progress,
    reader_may_leave,
    run_until_signal,
    say,
)
from fusion.config import ConfigError

if TYPE_CHECKING:
    import asyncio

    from fusion.review.desk import Desk
    from fusion.web.server import Site


def review(
    paths: Annotated[
        list[Path], typer.Argument(metavar="PATH...", help="A card, folders, photos or videos; and others' work.")
    ],
    config: ConfigOption = None,
    terrain: TerrainOption = None,
    out: OutOption = None,
    date: DateOption = None,
    host: HostOption = "127.0.0.1",
    port: PortOption = None,
    tiles: TilesOption = None,
    allow_marks: MarksOption = False,
    browser: Annotated[bool, typer.Option(help="Open the page in the browser.")] = True,
) -> None:
    """Search a flight's photos and video by eye, in the browser.

    All work is saved as it is done. The files of --out are kept current until Ctrl-C.
    """
    from drivers.extras import require
    from fusion.exports.files import check_outputs
    from fusion.playback.plan import make_plan
    from fusion.playback.shelf import Shelf
    from fusion.review.desk import Desk
    from fusion.review.notebook import Notebook
    from fusion.review.passes import Passes
    from fusion.terrain import open_ground
    from fusion.web.server import Site
    from fusion.web.tiles import Tiles

    require("PIL.Image", "video")
    with progress("Reading the pictures' tags") as show:
        plan = make_plan(paths, config, None, terrain, show)
    if not (shelf := Shelf(plan.apart())).reel.pictures:
        raise ConfigError(f"{paths[0]} holds no photo or video that can be reviewed; for logs, use fusion replay --map")
    check_outputs(out or [], plan.inputs)
    open_ground(settled := shelf.plans[0].settled())
    site = Site(host, port, Tiles(tiles) if tiles else None, settled.terrain, allow_marks)
    (work := shelf.work()).read()
    folder = next((path for path in paths if path.is_dir()), shelf.reel.pictures[0].path.parent)
    with reader_may_leave(), contextlib.closing(Notebook(folder)) as notebook:
        desk = Desk(shelf, work, notebook, Passes(plan, date.date() if date else None, shelf))
        run_until_signal(lambda stop: _serve(stop, desk, site, out or [], plan.inputs, browser))
        _sum_up(desk, out or [])


async def _serve(
    stop: "asyncio.Event", desk: "Desk", site: "Site", out: Sequence[str], inputs: Sequence[Path], browser: bool
) -> None:
    import dataclasses

    from fusion.cli.subscribe import until
    from fusion.exports.archive import Rewriter
    from fusion.review.gallery import Gallery
    from fusion.review.routes import Routes
    from fusion.web.server import serve

    rewriter = Rewriter(out, inputs, desk.content)
    desk.on_change = rewriter.touch
    rewriter.touch()
    with contextlib.closing(Gallery()) as gallery:
        routes = Routes(desk, gallery, site.marking)
        site = dataclasses.replace(site, routes=routes.table(), link=routes.link)
        async with rewriter.running(), serve(desk.board, site, desk.mark) as address:
            found = [f"Pictures       {line}" for plan in desk.shelf.plans for line in plan.contents[:1]]
            say([*found, f"Your work is saved in {desk.notebook.path}", f"The map is at {address}"], out)
            say(["Press Ctrl-C here when you have finished."], out)
            if browser:
                threading.Thread(target=_open, args=[address.replace("0.0.0.0", "127.0.0.1")], daemon=True).start()
            await until(stop, desk.run())
            rewriter.touch()


def _open(address: str) -> None:
    """With no screen, Python would start a text browser in our terminal."""
    import webbrowser

    if sys.platform != "linux" or os.environ.keys() & {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"}:
        webbrowser.open(address)


def _sum_up(desk: "Desk", out: Sequence[str]) -> None:
    from fusion.exports.archive import export
    from fusion.exports.files import JsonLines

    batches, summary = desk.content()
    export(batches, [JsonLines(sys.stdout.buffer)] * ("-" in out), summary)
    lines = [f"Finds          {len(summary.search.finds())}", f"Review         {summary.review}"]
    lines += [f"Candidates     {count} have not been judged"] if (count := summary.search.candidate_count) else []
    say(lines + [f"Warning        {line}" for line in summary.vision if not desk.finished.is_set()], out)
    if desk.fault:
        raise OSError(desk.fault)
