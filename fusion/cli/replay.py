"""`fusion replay`."""

import contextlib
import dataclasses
import gc
import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from msgspec import convert
from msgspec.structs import asdict, replace

from drivers.logfile import UnreadableLog
from fusion.cli.common import (
    ConfigOption,
    DateOption,
    HostOption,
    LoginOption,
    MarksOption,
    OutOption,
    PortOption,
    TerrainOption,
    TilesOption,
    credentials,
    exiting_at_once,
    interruptible,
    moment,
    progress,
    reader_may_leave,
    run_until_signal,
    say,
)
from fusion.config import ConfigError, load_config
from fusion.config.schema import Cot, Mqtt
from fusion.results import Result

if TYPE_CHECKING:
    import asyncio

    from fusion.playback.plan import Plan
    from fusion.playback.replay import Replay
    from fusion.web.pane import Pane

_WHEN = "ISO 8601, seconds since 1970, or seconds from the start"


def replay(
    paths: Annotated[
        list[Path], typer.Argument(metavar="PATH...", help="A folder, a config, a recording, logs, photos or a video.")
    ],
    config: ConfigOption = None,
    calibration: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Lay what fusion calibrate printed over the config.")
    ] = None,
    date: DateOption = None,
    speed: Annotated[
        float | None, typer.Option(min=0.001, help="1 is real time. Without it, as fast as it can.")
    ] = None,
    start: Annotated[str | None, typer.Option(metavar="TIME", help=f"Results from then: {_WHEN}.")] = None,
    end: Annotated[str | None, typer.Option(metavar="TIME", help="Results until then.")] = None,
    out: OutOption = None,
    mqtt: Annotated[
        str | None, typer.Option(metavar="URL", help="Publish to this broker. A config's own is never used.")
    ] = None,
    login: LoginOption = None,
    cot: Annotated[
        str | None, typer.Option(metavar="URL", help="Send Cursor-on-Target there; likewise only if given.")
    ] = None,
    show_map: Annotated[
        bool, typer.Option("--map", help="Then play it on a map, with pause, speed and seeking.")
    ] = False,
    host: HostOption = "127.0.0.1",
    port: PortOption = None,
    tiles: TilesOption = None,
    allow_marks: MarksOption = False,
    clicks: Annotated[
        Path | None,
        typer.Option(metavar="FILE.jsonl", help="Keep the map's clicks in this file, and replay those in it."),
    ] = None,
    terrain: TerrainOption = None,
) -> None:
    """Replay logs or a recording."""
    gc.set_threshold(100_000)  # the pipeline makes next to no cycles, and by default is searched for them often
    from fusion.exports.files import open_outputs
    from fusion.playback.plan import make_plan
    from fusion.playback.replay import Replay, window

    span = moment(start, "--start"), moment(end, "--end")
    broker = convert(asdict(credentials(mqtt, login)) | {"url": mqtt}, Mqtt) if mqtt else None
    try:
        settings = load_config(login).cot if login else None
        receiver = replace(settings or Cot(url=cot), url=cot) if cot else None
    except ValueError as error:
        raise ConfigError(f"--cot: {error}") from None
    if show_map and (mqtt or cot):
        raise ConfigError("--map plays by itself; to see what a replay publishes, run fusion map beside it")
    theatre = _Theatre(speed or 1.0, host, port, tiles, allow_marks, bool(out)) if show_map else None
    with progress("Reading the pictures' tags") as show:
        plan = _with_clicks(lambda *more: make_plan([*paths, *more], config, calibration, terrain, show), clicks)
        run, pane = Replay(plan, date), None
    run.looking, run.every_photo = _tying, bool(theatre)
    pictured = any(plan.pictures for plan in (run.plan, *run.plan.later))
    if pictured and (theatre or any(name.lower().endswith(".html") for name in out or ())):
        from fusion.playback.pane import ReplayPane

        pane = ReplayPane(run, clicks, poses=bool(theatre))
        run.summary.crop = pane.crop
        if theatre:
            pane.on_results, theatre.pane = theatre.timeline.add_late, pane
    gc.freeze()  # what has been imported lasts to the end
    with (
        reader_may_leave(),
        open_outputs(out or [], run.plan.inputs, run.summary) as formats,
        progress("Replaying") as show,
    ):

        def write(results: Sequence[Result]) -> None:
            run.summary.count(results)
            show(run.done)
            if pane:
                pane.sightings.add(results)
            if theatre:
                theatre.timeline.write(results)
            for each in formats:
                each.write(results)

        with contextlib.closing(run.batches()) as everything:
            batches = (
                everything if span == (None, None) else window(everything, *span, not (run.plan.later or run.work))
            )
            if (speed or broker or receiver) and not theatre:
                from fusion.playback.broadcast import play

                run_until_signal(lambda stop: play(batches, write, stop, speed, broker, receiver))
            elif not _hurry(batches, write):
                theatre = None
                say(["Interrupted, so this is only a part of the log."], ["-"])
    say(run.summary.lines(), out)
    if theatre:
        theatre.timeline.on_split = run.mark
        theatre.timeline.faults = run.summary.adjustment.faults if run.summary.adjustment else ()
        run_until_signal(lambda stop: theatre.show(stop, run, out))


def _with_clicks(planned: Callable[..., "Plan"], clicks: Path | None) -> "Plan":
    """The same command again goes on with the earlier clicks, so that its exports do not lose them."""
    plan = planned()
    if not (clicks and clicks.is_file() and clicks.stat().st_size and any(each.pictures for each in plan.apart())):
        return plan
    if clicks.resolve() not in {path.resolve() for path in plan.inputs}:
        try:
            return planned(clicks)
        except (ConfigError, UnreadableLog) as error:
            logging.getLogger("fusion").warning("the earlier clicks are left out: %s", error)
    return plan


class _Theatre:
    def __init__(
        self, speed: float, host: str, port: int | None, tiles: str | None, allow_marks: bool, out: bool
    ) -> None:
        from fusion.exports.archive import Archive
        from fusion.playback.timeline import Timeline
        from fusion.web.server import Site
        from fusion.web.tiles import Tiles

        self.pane: Pane | None = None
        self.timeline, self._site = (
            Timeline(speed, Archive() if out else None),
            Site(host, port, Tiles(tiles) if tiles else None, None, allow_marks),
        )

    async def show(self, stop: "asyncio.Event", run: "Replay", out: list[str] | None) -> None:
        """What is clicked and marked on the map is added to the files of `--out`."""
        from fusion.cli.subscribe import until
        from fusion.exports.archive import Rewriter
        from fusion.exports.files import JsonLines
        from fusion.web.server import serve

        timeline, site = (
            self.timeline,
            dataclasses.replace(self._site, terrain=run.engine.config.terrain, pane=self.pane),
        )
        rewriter = Rewriter(out or [], run.plan.inputs, lambda: (timeline.archived(), run.summary.uncounted()))

        def changed(results: Sequence[Result]) -> None:
            rewriter.touch()
            for each in [JsonLines(sys.stdout.buffer)] * ("-" in (out or ())):
                each.write(results)

        timeline.on_change = changed
        async with rewriter.running(), serve(timeline.board, site, timeline.mark, timeline.control) as address:
            say([f"The map is at {address}"], out)
            await until(stop, self.timeline.play())


@contextlib.contextmanager
def _tying() -> Iterator[Callable[[float], None]]:
    with exiting_at_once(), progress("Tying the pictures together") as show:
        yield show


def _hurry(batches: Iterator[list[Result]], write: Callable[[Sequence[Result]], None]) -> bool:
    """False if it was interrupted."""
    with interruptible() as signals:
        for results in batches:
            write(results)
            if signals:
                break
    return not signals
