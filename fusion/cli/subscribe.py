"""Commands for the subscriber's side."""

import json
from collections.abc import Coroutine, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fusion.cli.common import (
    BrokerUrl,
    HostOption,
    LoginOption,
    MarksOption,
    PortOption,
    TilesOption,
    credentials,
    reader_may_leave,
    run_until_signal,
    say,
)
from fusion.config import ConfigError, load_config
from fusion.config.schema import Terrain, check_name

if TYPE_CHECKING:
    import asyncio

ExpectOption = Annotated[
    list[str] | None,
    typer.Option(metavar="PLATFORM", help="A vehicle to ask for by name, as RabbitMQ shows no other that has stopped."),
]


def platform_names(option: str, names: Sequence[str]) -> Sequence[str]:
    try:
        for name in names:
            check_name(name)
    except ValueError as error:
        raise ConfigError(f"{option}: {error}") from None
    return names


def watch(
    url: BrokerUrl,
    platform: Annotated[str | None, typer.Option(help="Only this vehicle.")] = None,
    login: LoginOption = None,
) -> None:
    """Subscribe to a broker, and show the finds and tracks."""
    from fusion.cli.table import show_tracks

    secrets = credentials(url, login)
    platform_names("--platform", [platform or "any"])
    with reader_may_leave():
        run_until_signal(lambda stop: until(stop, show_tracks(url, secrets, platform)))


def live_map(
    url: BrokerUrl,
    host: HostOption = "127.0.0.1",
    port: PortOption = None,
    tiles: TilesOption = None,
    login: LoginOption = None,
    terrain: Annotated[
        Path | None, typer.Option(help="An elevation model, or a config with one, to shade where there are no tiles.")
    ] = None,
    allow_marks: MarksOption = False,
    expect: ExpectOption = None,
) -> None:
    """Subscribe to a broker, and serve a live map."""
    from fusion.web.board import Board
    from fusion.web.feed import Feed
    from fusion.web.server import Site, serve
    from fusion.web.tiles import Tiles

    model, names = None, platform_names("--expect", expect or ())
    if terrain:
        model = load_config(terrain).terrain if terrain.suffix == ".toml" else Terrain(path=str(terrain))
    secrets, board = credentials(url, login), Board()
    site = Site(host, port, Tiles(tiles) if tiles else None, model, allow_marks)

    async def main(stop: "asyncio.Event") -> None:
        feed = Feed(board, url, secrets, names)
        async with serve(board, site, feed.send) as address:
            say([f"The map is at {address}"])
            await until(stop, feed.follow())

    run_until_signal(main)


def schema(
    name: Annotated[str | None, typer.Argument(help="A message's type, for its JSON Schema alone.")] = None,
) -> None:
    """Print the AsyncAPI document, which holds the JSON Schema of every published message."""
    from fusion.mqtt import schemas

    if name not in (None, *schemas.TYPES):
        raise ConfigError(f"{name} is no message type; choose from {', '.join(schemas.TYPES)}")
    with reader_may_leave():
        print(json.dumps(schemas.json_schema(name) if name else schemas.asyncapi(), indent=2), flush=True)


async def until(stop: "asyncio.Event", endless: Coroutine[Any, Any, None]) -> None:
    import asyncio

    async with asyncio.TaskGroup() as group:
        task = group.create_task(endless)
        await stop.wait()
        task.cancel()
