"""The list of commands. Each imports what it needs when it runs, which keeps the start quick."""

import importlib
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

_GROUPS = {
    "Pictures and logs": {
        "review": "review:review",
        "replay": "replay:replay",
        "batch": "batch:batch",
    },
    "On the vehicle": {
        "demo": "live:demo",
        "check": "live:check",
        "run": "live:run",
        "calibrate": "calibrate:calibrate",
        "clear": "live:clear",
    },
    "At the base": {
        "map": "subscribe:live_map",
        "watch": "subscribe:watch",
        "fleet": "fleet:fleet",
        "schema": "subscribe:schema",
    },
    "Calculators": {
        "convert": "convert:convert",
        "measure": "places:measure",
        "point": "places:point",
        "crest": "places:crest",
        "coverage": "places:coverage",
    },
}
_COMMANDS = {name: where for group in _GROUPS.values() for name, where in group.items()}
_CALCULATORS = ("convert", "places")  # their arguments may begin with a minus sign


class _Grouped(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for title, names in _GROUPS.items():
            with formatter.section(title):
                formatter.write_dl([(name, self.commands[name].short_help) for name in names if name in self.commands])


def make_app(asked: str | None = None) -> typer.Typer:
    """With the command that is asked for, or with all if that is none of them."""
    app = typer.Typer(
        cls=_Grouped, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    app.callback()(fusion)
    for name in [asked] if asked in _COMMANDS else _COMMANDS:
        module, _, function = _COMMANDS[name].partition(":")
        command = getattr(importlib.import_module(f"fusion.cli.{module}"), function)
        summary = (command.__doc__ or "").partition("\n")[0]  # unless it is given, the list of commands cuts it off
        settings = {"ignore_unknown_options": True} if module in _CALCULATORS else None
        app.command(name, short_help=summary, context_settings=settings)(command)
    return app


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print("eoir-fusion", version("eoir-fusion"))
        raise typer.Exit


def fusion(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """Turns camera sightings into positions on Earth, tracks them, and publishes the tracks on MQTT."""
