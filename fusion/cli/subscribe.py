"""Commands for the subscriber's side."""

import json
from collections.abc import Coroutine
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fusion.cli.common import (
    BrokerUrl,
    HostOption,
    LoginOption,
    PortOption,
    TilesOption,
    credentials,
    reader_may_leave,
    run_until_signal,
    say,
)
from fusion.config import ConfigError
from fusion.config.schema import check_name

if TYPE_CHECKING:
    import asyncio


def watch(
    url: BrokerUrl,
    platform: Annotated[str | None, typer.Option(help="Only this vehicle.")] = None,
    login: LoginOption = None,
) -> None:
    """Subscribe to a broker, and show the tracks."""
    from fusion.cli.table import show_tracks

    secrets = credentials(url, login)
    try:
        check_name(platform or "any")
    except ValueError as error:
        raise ConfigError(f"--platform: {error}") from None
    with reader_may_leave():
        run_until_signal(lambda stop: until(stop, show_tracks(url, secrets, platform)))


def live_map(
    url: BrokerUrl,
    host: HostOption = "127.0.0.1",
    port: PortOption = None,
    tiles: TilesOption = None,
    login: LoginOption = None,
) -> None:
    """Subscribe to a broker, and serve a live map."""
    from fusion.web.board import Board
    from fusion.web.server import Site, follow_broker, serve
    from fusion.web.tiles import Tiles

    secrets, board, site = credentials(url, login), Board(), Site(host, port, Tiles(tiles) if tiles else None)

    async def main(stop: "asyncio.Event") -> None:
        async with serve(board, site) as address:
            say([f"The map is at {address}"])
            await until(stop, follow_broker(board, url, secrets))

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
