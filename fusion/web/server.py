"""Serves the map's page and its data."""

import asyncio
import contextlib
import errno
import ipaddress
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import msgspec
from aiohttp import web

from drivers.links.address import redact
from drivers.links.broker import Credentials
from fusion.mqtt.subscriber import listen
from fusion.web.board import Board
from fusion.web.tiles import Tiles

USUAL_PORT = 8470
_STATIC = Path(__file__).parent / "static"
_PICTURES = {b"\x89P": "image/png", b"\xff\xd8": "image/jpeg", b"RI": "image/webp"}


@dataclass(frozen=True, slots=True)
class Site:
    """With no port: the usual one if it is free, else any."""

    host: str = "127.0.0.1"
    port: int | None = None
    tiles: Tiles | None = None


class Control(msgspec.Struct, forbid_unknown_fields=True):
    """A browser's wish for a replay."""

    paused: bool | None = None
    speed: Annotated[float, msgspec.Meta(ge=0.01, le=1000)] | None = None
    seek: float | None = None


@contextlib.asynccontextmanager
async def serve(board: Board, site: Site, control: Callable[[Control], None] | None = None) -> AsyncIterator[str]:
    """Gives the page's address."""
    runner = web.AppRunner(_application(board, site, control), access_log=None, shutdown_timeout=0.2)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, site.host, USUAL_PORT if site.port is None else site.port).start()
        except OSError as error:
            if site.port is not None or error.errno != errno.EADDRINUSE:
                raise
            await web.TCPSite(runner, site.host, 0).start()
        yield f"http://{f'[{site.host}]' if ':' in site.host else site.host}:{runner.addresses[0][1]}/"
    finally:
        await runner.cleanup()


async def follow_broker(board: Board, url: str, login: Credentials) -> None:
    """Until cancelled."""

    def on_state(fault: str | None) -> None:
        board.link = {"broker": redact(url), "fault": fault}

    on_state("connecting")
    async with contextlib.aclosing(listen(url, login, on_state=on_state)) as messages:
        async for message in messages:
            board.put(message)


def _application(board: Board, site: Site, control: Callable[[Control], None] | None) -> web.Application:
    policy = (
        f"default-src 'self'; img-src 'self' data: {site.tiles.origin if site.tiles else ''}; frame-ancestors 'none'"
    )

    @web.middleware
    async def guard(
        request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        # Another site's page could otherwise reach a loopback server by pointing its own name at 127.0.0.1.
        if _is_loopback(site.host) and not _is_loopback(request.url.host or ""):
            raise web.HTTPForbidden(text="This map answers to localhost only. Start it with --host to serve others.")
        response = await handler(request)
        response.headers.update({"Content-Security-Policy": policy, "Cache-Control": "no-cache"})
        return response

    async def page(request: web.Request) -> web.StreamResponse:
        return web.FileResponse(_STATIC / "index.html")

    async def state(request: web.Request) -> web.Response:
        changes = board.changes(request.match_info["epoch"], int(request.match_info["version"]))
        body = msgspec.json.encode(changes | {"tiles": site.tiles.options if site.tiles else None})
        return web.Response(body=body, content_type="application/json")

    async def tile(request: web.Request) -> web.Response:
        place = (int(request.match_info[key]) for key in "zxy")
        data = await asyncio.to_thread(site.tiles.read, *place) if site.tiles else None
        return (
            web.Response(body=data, content_type=_PICTURES.get(data[:2], "image/png"))
            if isinstance(data, bytes)
            else web.Response(status=204)
        )

    async def steer(request: web.Request) -> web.Response:
        if control is None or request.content_type != "application/json":  # which a foreign page cannot send unasked
            raise web.HTTPBadRequest
        try:
            control(msgspec.json.decode(await request.read(), type=Control))
        except msgspec.MsgspecError as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        return web.Response(status=204)

    application = web.Application(middlewares=[guard], client_max_size=1024)
    application.add_routes(
        [
            web.get("/", page),
            web.get(r"/state/{epoch}/{version:\d{1,15}}", state),
            web.get(r"/tiles/{z:[12]?\d}/{x:\d{1,9}}/{y:\d{1,9}}", tile),
            web.post("/control", steer),
            web.static("/static", _STATIC),
        ]
    )
    return application


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
