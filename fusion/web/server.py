"""Serves the map's page and its data."""

import asyncio
import contextlib
import errno
import secrets
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

import msgspec
from aiohttp import web
from msgspec import UNSET, Meta, UnsetType

from drivers.extras import MissingExtra
from fusion.config.schema import Terrain
from fusion.results import Field, Mark, Member, Verdict
from fusion.search.document import mark_of
from fusion.search.words import Words, spoken
from fusion.web import guard
from fusion.web.board import Board
from fusion.web.bodies import answer, read
from fusion.web.pane import Click, Pane
from fusion.web.tiles import Tiles

if TYPE_CHECKING:
    from fusion.web.shade import Shade

USUAL_PORT = 8470
_STATIC = Path(__file__).parent / "static"
_PICTURES = {b"\x89P": "image/png", b"\xff\xd8": "image/jpeg", b"RI": "image/webp"}
_TILE = r"{z:[12]?\d}/{x:\d{1,9}}/{y:\d{1,9}}"

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


@dataclass(frozen=True, slots=True)
class Site:
    """With no port: the usual one if it is free, else any. Beyond loopback, marks need `allow_marks`."""

    host: str = "127.0.0.1"
    port: int | None = None
    tiles: Tiles | None = None
    terrain: Terrain | None = None
    allow_marks: bool = False
    pane: Pane | None = None
    routes: Sequence[web.RouteDef] = ()
    link: Callable[[], dict[str, Any]] = dict
    """A review's own routes, and what it adds to the board's `link`."""

    @property
    def marking(self) -> bool:
        return self.allow_marks or guard.is_loopback(self.host)


class Control(msgspec.Struct, forbid_unknown_fields=True):
    """A browser's wish for a replay."""

    paused: bool | None = None
    speed: Annotated[float, msgspec.Meta(ge=0.01, le=1000)] | None = None
    seek: float | None = None


class _Marking(msgspec.Struct, forbid_unknown_fields=True):
    """What is left out stays as it is. `seen` and `members` are the word ids and members that the page showed."""

    platform: str
    find_id: str
    name: Annotated[str, Meta(max_length=80)] | UnsetType = UNSET
    note: Annotated[str, Meta(max_length=1000)] | UnsetType = UNSET
    verdict: Verdict | UnsetType | None = UNSET
    split: str | UnsetType = UNSET
    by: Annotated[str, Meta(max_length=80)] = ""
    seen: frozenset[str] | None = None
    members: tuple[Member, ...] = ()


@contextlib.asynccontextmanager
async def serve(
    board: Board,
    site: Site,
    send_mark: Callable[[Mark], Awaitable[None]],
    control: Callable[[Control], None] | None = None,
) -> AsyncIterator[str]:
    """Gives the page's address."""
    runner = web.AppRunner(
        _Routes(board, site, send_mark, control).application(), access_log=None, shutdown_timeout=0.2
    )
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


class _Routes:
    def __init__(
        self,
        board: Board,
        site: Site,
        send_mark: Callable[[Mark], Awaitable[None]],
        control: Callable[[Control], None] | None,
    ) -> None:
        self._board, self._site, self._send_mark, self._control = board, site, send_mark, control
        self._marking = site.marking
        self._shade: Shade | None = None
        if site.terrain and site.terrain.path:
            from fusion.web import shade

            self._shade = shade.Shade(site.terrain)

    def application(self) -> web.Application:
        site = self._site
        pictures = site.tiles.origin if site.tiles else ""
        policy = f"default-src 'self'; img-src 'self' data: blob: {pictures}; frame-ancestors 'none'"

        @web.middleware
        async def guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
            guard.check(request, site.host)
            response = await handler(request)
            response.headers.update({"Content-Security-Policy": policy, "Cache-Control": "no-cache"})
            if request.path.endswith(".js"):  # Windows' registry may call it plain text, which no browser runs
                response.content_type = "text/javascript"
            return response

        application = web.Application(middlewares=[guarded], client_max_size=1 << 16)
        application.add_routes(
            [
                *site.routes,
                web.get("/", self._page),
                web.get(r"/state/{epoch}/{version:\d{1,15}}", self._state),
                web.get(f"/{{kind:tiles|shade}}/{_TILE}", self._tile),
                web.get(r"/height/{lat:-?\d{1,2}\.\d+}/{lon:-?\d{1,3}\.\d+}", self._height),
                web.get(r"/picture/{time:\d{1,11}\.\d+}/{step:-?[01]}", self._picture),
                web.get(r"/whole/{number:\d{1,12}}", self._whole),
                web.get("/crop/{platform}/{find_id}", self._crop),
                web.post("/click", self._click),
                web.post("/control", self._steer),
                web.post("/mark", self._mark),
                web.static("/static", _STATIC),
            ]
        )
        return application

    async def _page(self, request: web.Request) -> web.StreamResponse:
        return web.FileResponse(_STATIC / "index.html")

    async def _state(self, request: web.Request) -> web.Response:
        changes = self._board.changes(request.match_info["epoch"], int(request.match_info["version"]))
        background = self._site.tiles or self._shade
        offers = {"marking": self._marking, "pictures": self._site.pane is not None}
        changes["link"] = changes["link"] | self._site.link()
        return answer(changes | offers | {"tiles": background.options if background else None})

    async def _picture(self, request: web.Request) -> web.Response:
        time, step = float(request.match_info["time"]), int(request.match_info["step"])
        try:
            shown = int(request.query["shown"]) if request.query.get("shown") else None
            return answer(await self._pane().picture(time, step, self._board.ledger.finds(), shown))
        except ValueError as error:
            return answer({"fault": str(error)})

    async def _whole(self, request: web.Request) -> web.Response:
        try:
            data = await asyncio.to_thread(self._pane().whole, int(request.match_info["number"]))
        except (ValueError, MissingExtra) as error:
            return web.Response(text=str(error))
        return web.Response(body=data, content_type="image/jpeg")

    async def _crop(self, request: web.Request) -> web.Response:
        find = self._board.ledger.find(request.match_info["platform"], request.match_info["find_id"])
        data = await asyncio.to_thread(self._pane().crop, find) if find else None
        return web.Response(body=data, content_type="image/jpeg") if data else web.Response(status=204)

    async def _click(self, request: web.Request) -> web.Response:
        if not self._marking:
            raise web.HTTPForbidden(text="This map is open to the network. Start it with --allow-marks to add finds.")
        try:
            await self._pane().click(read(await request.read(), Click))
        except ValueError as error:
            return answer({"fault": str(error)})
        return answer({})

    def _pane(self) -> Pane:
        if self._site.pane is None:
            raise web.HTTPNotFound(text="This map has no pictures.")
        return self._site.pane

    async def _tile(self, request: web.Request) -> web.Response:
        place, tiles = [int(request.match_info[key]) for key in "zxy"], self._site.tiles
        if request.match_info["kind"] == "shade":
            data = await self._shade.picture(*place) if self._shade else None
        else:
            data = await asyncio.to_thread(tiles.read, *place) if tiles else None
        if not isinstance(data, bytes):
            return web.Response(status=204)
        return web.Response(body=data, content_type=_PICTURES.get(data[:2], "image/png"))

    async def _height(self, request: web.Request) -> web.Response:
        lat_deg, lon_deg = float(request.match_info["lat"]), float(request.match_info["lon"])
        return answer(await self._shade.msl_m(lat_deg, lon_deg) if self._shade and abs(lat_deg) <= 90 else None)

    async def _steer(self, request: web.Request) -> web.Response:
        if self._control is None:
            raise web.HTTPBadRequest(text="This is no replay.")
        self._control(read(await request.read(), Control))
        return web.Response(status=204)

    async def _mark(self, request: web.Request) -> web.Response:
        if not self._marking:
            raise web.HTTPForbidden(text="This map is open to the network. Start it with --allow-marks to mark finds.")
        wish = read(await request.read(), _Marking)
        if (find := self._board.ledger.find(wish.platform, wish.find_id)) is None:
            raise web.HTTPNotFound(text="That find is no longer kept.")
        keys = [member.key for member in find.members]
        if wish.split is not UNSET and (wish.split not in keys or len(keys) < 2):
            raise web.HTTPConflict(text="That is no part of this find.")
        changes = {field: value or "" for field in get_args(Field) if (value := getattr(wish, field)) is not UNSET}
        shown, now = msgspec.structs.replace(find, members=wish.members or find.members), round(time.time(), 3)
        words = spoken(
            shown, changes, wish.by or f"the map on {socket.gethostname()}"[:80], now, secrets.token_hex(3), wish.seen
        )
        try:
            if changes:
                mark = mark_of(Words.of(find).join(words).shown_on(find), now)
                await self._send_mark(read(msgspec.json.encode(mark), Mark))
        except ConnectionError as error:
            raise web.HTTPServiceUnavailable(text=str(error)) from None
        return web.Response(status=204)
