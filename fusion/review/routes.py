"""What the review's page asks of its server, beyond the map's own routes.

Pictures are known by their numbers in the reel, which hold for one run only. So each path has that run's token, and a
page that is left over from another can mark nothing.
"""

import asyncio
import io
import secrets
from collections.abc import Iterable
from typing import Annotated, Any

import msgspec
from aiohttp import web

from drivers.extras import MissingExtra
from drivers.pictures.film import Film
from drivers.pictures.owners import Owned
from fusion.exports.archive import export
from fusion.exports.files import FORMATS
from fusion.exports.summary import Summary
from fusion.playback.images import size_of
from fusion.results import Field, Find, Guess, InPicture, Refusal, Result, Searched
from fusion.review.desk import Desk
from fusion.review.gallery import Gallery
from fusion.review.passes import Pass
from fusion.search.document import key_of
from fusion.web.bodies import answer, read
from fusion.web.pane import Share, drawn

Name = Annotated[str, msgspec.Meta(max_length=80)]
_PLAINLY = {  # a refusal's own words are for someone with a config
    "no_position": "the aircraft's place or height was not recorded",
    "no_attitude": "the camera's angles were not recorded",
    "no_gimbal": "the camera's angles were not recorded, or are not believed",
    "no_fov": "the camera's lens is not known",
}


class _Picture(msgspec.Struct, forbid_unknown_fields=True):
    number: int


class _Marking(_Picture):
    x: Share
    y: Share
    name: Name = ""
    by: Name = ""
    guess: Guess | None = None


class _Judgement(msgspec.Struct, forbid_unknown_fields=True):
    picture: InPicture
    accepted: bool = False
    dismissed: bool = False
    by: Name = ""


class _Key(msgspec.Struct, forbid_unknown_fields=True):
    key: str


class Routes:
    """Without `marking`, nothing can be changed."""

    def __init__(self, desk: Desk, gallery: Gallery, marking: bool) -> None:
        self._desk, self._gallery, self._marking, self._token = desk, gallery, marking, secrets.token_hex(4)
        self._shelf, self._reel = desk.shelf, desk.shelf.reel

    def table(self) -> list[web.RouteDef]:
        here, number, degrees = f"/review/{self._token}", r"{number:\d{1,12}}", r"-?\d{1,3}\.\d+"
        return [
            web.get("/crop/{platform}/{find_id}", self._crop),
            web.get(f"{here}/index", self._index),
            web.get(f"{here}/progress", self._progress),
            web.get(f"{here}/footprints", self._footprints),
            web.get(f"{here}/image/{number}/{{size:thumb|preview|whole}}", self._image),
            web.get(f"{here}/about/{number}", self._about),
            web.get(f"{here}/showing/{{lat:{degrees}}}/{{lon:{degrees}}}", self._showing),
            web.get(f"{here}/export/finds.{{kind:gpx|kml|geojson|html}}", self._export),
            web.post(f"{here}/prepare", self._prepare),
            web.post(f"{here}/mark", self._mark),
            web.post(f"{here}/unmark", self._unmark),
            web.post(f"{here}/look", self._look),
            web.post(f"{here}/judge", self._judge),
        ]

    def link(self) -> dict[str, Any]:
        """What the page is told with each state."""
        desk, notebook = self._desk, self._desk.notebook
        facts = {"token": self._token, "status": desk.passes.status, "fault": desk.fault, "letters": notebook.letters}
        return {"review": facts | desk.editions | {"file": str(notebook.path).encode(errors="replace").decode()}}

    async def _index(self, request: web.Request) -> web.Response:
        rows = [
            {
                "name": self._shelf.names[picture],
                "fingerprint": self._shelf.spot(Owned(picture)).fingerprint,
                "first": self._reel.number_of(Owned(picture)),
                "frames": len(picture.video) if isinstance(picture, Film) else None,
                "step": self._shelf.step_of(picture),
                "size": size_of(Owned(picture)),
            }
            for picture in self._reel.pictures
        ]
        return answer(rows)

    async def _progress(self, request: web.Request) -> web.Response:
        desk, summary = self._desk, (self._desk.drawn or self._desk.current)
        queue = [
            {
                "picture": spot,
                "number": self._reel.number_of(owned),
                "dismissed": dismissed,
                "label": each.label,
                "confidence": each.confidence,
            }
            for each, spot, dismissed in desk.queue
            if spot and (owned := self._shelf.owner(spot))
        ]
        notes = [*summary.summary.pictures[1:], *summary.summary.vision] if summary else []
        notes = [line.encode(errors="replace").decode() for line in notes]
        looked = list(map(self._reel.number_of, self._shelf.looked_at(desk.work)))
        warnings = [line.encode(errors="replace").decode() for line in desk.warnings]
        return answer({"looked": looked, "queue": queue, "notes": notes, "warnings": warnings})

    async def _footprints(self, request: web.Request) -> web.Response:
        return answer(list(self._desk.drawn.layout.footprints.items()) if self._desk.drawn else [])

    async def _image(self, request: web.Request) -> web.Response:
        """One that cannot be decoded gives the cause as text."""
        try:
            data = await self._gallery.jpeg(self._owned(request.match_info["number"]), request.match_info["size"])
        except (ValueError, OSError, MissingExtra) as error:
            return web.Response(text=str(error).encode(errors="replace").decode())
        return web.Response(body=data, content_type="image/jpeg")

    async def _crop(self, request: web.Request) -> web.Response:
        find = self._desk.board.ledger.find(request.match_info["platform"], request.match_info["find_id"])
        data = await asyncio.to_thread(self._desk.crops.of, find.picture) if find else None
        return web.Response(body=data, content_type="image/jpeg") if data else web.Response(status=204)

    async def _about(self, request: web.Request) -> web.Response:
        """Its time, and the finds in it. Each is at its own pixel in its own picture."""
        owned, finds, best = (
            self._owned(request.match_info["number"]),
            self._desk.board.ledger.finds(),
            self._desk.drawn,
        )
        own = {key_of(f): f.picture for f in finds if f.picture and self._shelf.owner(f.picture) == owned}
        pose = best.layout.poses.get(owned) if best else None
        if owned.frame is not None and best and not pose:
            pose = await self._desk.placing(lambda current: current.placer.poses.corrected(owned))
        others = (f for f in finds if key_of(f) not in own and not (f.picture and f.picture.guess))
        spots = [(key.replace("/", "/find/", 1), spot.x, spot.y) for key, spot in own.items()] + drawn(pose, others)
        return answer({"time": self._reel.time_of(owned), "finds": spots})

    async def _showing(self, request: web.Request) -> web.Response:
        lat_deg, lon_deg = float(request.match_info["lat"]), float(request.match_info["lon"])
        find = self._desk.board.ledger.document.finds.get(request.query.get("find", ""))
        hae_m = find.hae_m if find and not find.assumed_ground else None
        return answer(
            await self._desk.placing(lambda now: (self._desk.drawn or now).layout.showing(lat_deg, lon_deg, hae_m))
        )

    async def _export(self, request: web.Request) -> web.Response:
        kind, (batches, summary) = request.match_info["kind"], self._desk.content()
        if kind == "geojson":  # CalTopo would make a marker of every fix, and of every dismissed find
            batches = (list(filter(_is_for_a_team, results)) for results in batches)
        body = await asyncio.to_thread(_exported, kind, batches, summary)
        return web.Response(
            body=body, headers={"Content-Disposition": "attachment"}, content_type="application/octet-stream"
        )

    async def _prepare(self, request: web.Request) -> web.Response:
        """While a name is typed: ties the photo, and says whether the spot needs a guess."""
        wish = read(await request.read(), _Marking)
        owned = self._owned(wish.number)

        def tried(current: Pass) -> dict[str, Any]:
            try:
                current.placer.fields(owned, self._shelf.spot(owned, wish.x, wish.y))
            except Refusal as refusal:
                why, angles = _PLAINLY.get(refusal.reason, refusal.detail), current.placer.recorded(owned)
                return {"why": why, "course_deg": current.placer.course_deg(owned), "recorded": angles}
            return {}

        return answer(await self._desk.placing(tried))

    async def _mark(self, request: web.Request) -> web.Response:
        wish = read(await self._change(request), _Marking)
        spot = msgspec.structs.replace(
            self._shelf.spot(owned := self._owned(wish.number), wish.x, wish.y), guess=wish.guess
        )
        return await self._add(owned, spot, {"name": wish.name} if wish.name else {}, wish.by, None)

    async def _judge(self, request: web.Request) -> web.Response:
        wish = read(await self._change(request), _Judgement)
        queued = next((each for each in self._desk.queue if each.picture == wish.picture), None)
        if not (queued and (owned := self._shelf.owner(wish.picture))):
            return answer({"fault": "That candidate has been accepted already."})
        if wish.accepted:  # with an empty guess, so that it is kept even if it can no longer be placed
            spot = msgspec.structs.replace(wish.picture, guess=Guess())
            return await self._add(owned, spot, {"verdict": "confirmed"}, wish.by, queued.candidate.label)
        await self._desk.judge(wish.picture, wish.dismissed)
        return answer({})

    async def _add(
        self, owned: Owned, spot: InPicture, said: dict[Field, str], by: str, label: str | None
    ) -> web.Response:
        try:
            find = await self._desk.add(owned, spot, said, by, label)
        except Refusal as refusal:
            return answer({"fault": f"No find: {refusal.detail}"})
        return answer({"key": f"{find.platform}/find/{find.find_id}", "callsign": find.callsign})

    async def _unmark(self, request: web.Request) -> web.Response:
        try:
            await self._desk.take_back(read(await self._change(request), _Key).key.replace("/find/", "/", 1))
        except ValueError as error:
            return answer({"fault": str(error)})
        return answer({})

    async def _look(self, request: web.Request) -> web.Response:
        await self._desk.look(self._owned(read(await self._change(request), _Picture).number))
        return answer({})

    async def _change(self, request: web.Request) -> bytes:
        if not self._marking:
            raise web.HTTPForbidden(text="This review is open to the network. Start it with --allow-marks to mark.")
        return await request.read()

    def _owned(self, number: int | str) -> Owned:
        try:
            return self._reel[int(number)]
        except ValueError as error:
            raise web.HTTPNotFound(text=str(error)) from None


def _is_for_a_team(result: Result) -> bool:
    return isinstance(result, Searched) or (isinstance(result, Find) and result.verdict != "dismissed")


def _exported(kind: str, batches: Iterable[list[Result]], summary: Summary) -> bytes:
    export(batches, [writer := FORMATS[f".{kind}"](file := io.BytesIO())], summary)
    writer.finish(summary)
    return file.getvalue()
