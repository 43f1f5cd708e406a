"""`fusion fleet`."""

import gc
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from msgspec import convert
from msgspec.structs import asdict, replace

from fusion.cli.common import (
    ConfigOption,
    DateOption,
    LoginOption,
    OutOption,
    credentials,
    reader_may_leave,
    run_until_signal,
    say,
)
from fusion.cli.live import alone, fleet_journal
from fusion.cli.subscribe import ExpectOption, platform_names
from fusion.config import ConfigError, load_config
from fusion.config.schema import Cot, Mqtt
from fusion.exports.summary import Summary
from fusion.results import FLEET

if TYPE_CHECKING:
    import asyncio


def fleet(
    sources: Annotated[
        list[str], typer.Argument(metavar="SOURCE...", help="A broker's URL, or one thing to replay for each vehicle.")
    ],
    out: OutOption = None,
    login: LoginOption = None,
    search: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Live: where the finds are saved; fleet.finds by default.")
    ] = None,
    cot: Annotated[str | None, typer.Option(metavar="URL", help="Live: send Cursor-on-Target there.")] = None,
    config: ConfigOption = None,
    date: DateOption = None,
    expect: ExpectOption = None,
) -> None:
    """Make one picture from several vehicles."""
    from fusion.exports.files import open_outputs
    from fusion.live.fleet import LiveFleet
    from fusion.playback.fleet import replay_fleet
    from fusion.playback.plan import make_plan
    from fusion.playback.replay import Replay

    faults: list[str] = []
    summary, live = Summary(), any("://" in source for source in sources)
    if (live and len(sources) > 1) or (not live and (cot or search or expect)):
        raise ConfigError("give one broker, or else logs; --cot, --search and --expect are for a broker")
    if live:
        broker = convert(asdict(credentials(sources[0], login)) | {"url": sources[0]}, Mqtt)
        try:
            receiver = replace((load_config(login).cot if login else None) or Cot(url=cot), url=cot) if cot else None
        except ValueError as error:
            raise ConfigError(f"--cot: {error}") from None
        journal, names = search or fleet_journal(), platform_names("--expect", expect or ())

        async def run(stop: "asyncio.Event") -> list[str]:
            await (loop := LiveFleet(broker, stop, summary, formats, journal, receiver, names)).run()
            return [f"Warning        {gap}" for gap in loop.gaps]

        with (
            alone(journal, FLEET),
            reader_may_leave(),
            open_outputs(out or [], [], summary, live=True, keep=True) as formats,
        ):
            faults = run_until_signal(run)
    else:
        replays = [Replay(each, date) for source in sources for each in make_plan([Path(source)], config).apart()]
        gc.set_threshold(100_000)
        inputs = [path for replay in replays for path in replay.plan.inputs]
        with reader_may_leave(), open_outputs(out or [], inputs, summary) as formats:
            for results in filter(None, replay_fleet(replays)):
                summary.count(results)
                for each in formats:
                    each.write(results)
        faults = [
            f"Warning        {replay.engine.config.platform.id}: {fault.text}"
            for replay in replays
            for fault in (replay.summary.adjustment.faults if replay.summary.adjustment else ())
        ]
    say([*summary.fleet_lines(), *faults], out)
