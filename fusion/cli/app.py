"""The list of commands. Each imports what it needs when it runs, which keeps the start quick."""

from typing import Annotated

import typer

from fusion.cli import calibrate, convert, fleet, live, places, replay, subscribe

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _summary(command: object) -> str:
    """Unless it is given, the list of commands cuts it off."""
    return (command.__doc__ or "").partition("\n")[0]


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print("eoir-fusion", version("eoir-fusion"))
        raise typer.Exit


@app.callback()
def fusion(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """Turns camera sightings into positions on Earth, tracks them, and publishes the tracks on MQTT."""


for command in (
    live.demo,
    live.run,
    replay.replay,
    subscribe.watch,
    fleet.fleet,
    fleet.batch,
    live.check,
    live.clear,
    calibrate.calibrate,
    subscribe.schema,
):
    app.command(short_help=_summary(command))(command)
app.command("map", short_help=_summary(subscribe.live_map))(subscribe.live_map)
for calculator in (
    convert.convert,
    places.measure,
    places.point,
    places.crest,
    places.coverage,
):  # their arguments may begin with a minus sign
    app.command(short_help=_summary(calculator), context_settings={"ignore_unknown_options": True})(calculator)
