"""Finds and tracks on a terminal, as a subscriber gets them."""

import asyncio
import contextlib
import math
import time

from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from drivers.links.broker import Credentials
from drivers.times import format_iso
from fusion.cli.common import say
from fusion.exports.cells import facts_of, name_of
from fusion.logs import printable
from fusion.mqtt.subscriber import listen
from fusion.results import FLEET, Find, Status, Track
from fusion.search.document import Document, key_of

MAX_SHOWN, _BRIEF_LINES = 5000, 12
_LEAVES = ("status", "track/+", "search", "find/+", "mark/+")
_COLUMNS = ("Vehicle", "Track", "Label", "State", "Latitude", "Longitude", "MSL m", "CE90 m", "m/s")

Shown = dict[tuple[str, str], tuple[Track, float]]
"""Each track, and when it came by this computer's clock."""


async def show_tracks(url: str, login: Credentials, platform: str | None = None, rows: int | None = None) -> None:
    """On a terminal, a table. In a pipe, a line when a track changes state and at most one a second otherwise.

    While a fleet is online, only its picture is shown, unless a vehicle is asked for. With `rows`, nothing is
    printed but a table of so many.
    """
    fused, search = False, Document()
    console, shown, told = Console(), Shown(), dict[tuple[str, str], tuple[object, ...]]()
    with Live(console=console, auto_refresh=False) if console.is_terminal else contextlib.nullcontext() as live:
        drawing = asyncio.create_task(_keep_drawing(live, shown, rows)) if live else None
        try:
            async with contextlib.aclosing(
                listen(url, login, platform, _LEAVES, on_gaps=lambda gaps: None)
            ) as messages:
                async for message in messages:
                    for find in () if rows else (each for each in search.put(message) if isinstance(each, Find)):
                        if not (fused and find.platform != FLEET) and (line := _find_line(find, search, told)):
                            console.print(Text(printable(line)), soft_wrap=True)
                    if isinstance(message, Status):
                        if not rows:
                            console.print(Text(printable(f"{message.platform} is {message.state}")))
                        if message.platform == FLEET and fused != (fused := message.state == "online"):
                            shown.clear()
                    elif fused and message.platform != FLEET:
                        continue
                    elif isinstance(message, Track):
                        _note(message, shown, as_line=not live)
        finally:
            if drawing:
                drawing.cancel()


async def show_briefly(url: str, lines_above: int, address: str) -> None:
    """For the demo, whose address must stay in sight: a table that fits under it, or in a pipe a few lines."""
    if (console := Console()).is_terminal:
        return await show_tracks(url, Credentials(), rows=max(console.height - 2 * lines_above - 6, 1))
    seen, lines = set[tuple[str, object]](), 0
    async with contextlib.aclosing(listen(url, Credentials(), None, _LEAVES, on_gaps=lambda gaps: None)) as messages:
        async for each in messages:
            if isinstance(each, Find | Track) and (key := (each.platform, (type(each), each.label))) not in seen:
                seen.add(key)
                if isinstance(each, Track):
                    _note(each, {}, as_line=True)
                else:
                    say(filter(None, [_find_line(each, Document(), {})]))
                if (lines := lines + 1) >= _BRIEF_LINES:
                    return say([f"The rest is on the map: {address}"])
    return None


def _find_line(find: Find, search: Document, told: dict[tuple[str, str], tuple[object, ...]]) -> str | None:
    """When it is new, has left the view, or has been marked or merged."""
    key, facts = (
        (find.platform, find.find_id),
        (find.state, find.name, find.note, find.verdict, find.conflicts, len(find.members)),
    )
    before, told[key] = told.pop(key, None), facts
    if len(told) > 10 * MAX_SHOWN:
        del told[next(iter(told))]
    if find.state == "merged":
        heir = search.survivor(key_of(find))
        line = f"{find.platform} find {name_of(find)} is merged into {heir.callsign if heir else 'an older one'}"
        return line if before and before[0] != "merged" else None
    if before == facts or (before and find.state == "in_view" and before[0] != "merged" and before[1:] == facts[1:]):
        return None
    return f"{find.platform} find {name_of(find)}: {find.lat_deg:.6f}, {find.lon_deg:.6f}. {facts_of(find)}"


def _note(track: Track, shown: Shown, as_line: bool) -> None:
    key, now = (track.platform, track.track_id), time.monotonic()
    last, since = shown.get(key, (None, 0.0))
    if as_line:
        if last and _state_of(last) == _state_of(track) and now - since < 1:
            return
        vehicle, track_id, label, state, lat, lon, msl, ce90, speed = _cells(track, _state_of(track))
        moment = format_iso(min(max(track.time, 0), 1e10))
        place = f"{lat}, {lon}, {msl} m MSL, CE90 {ce90} m"
        say([f"{moment} {vehicle} track {track_id} {label} {state} {place}, {speed} m/s"])
    shown[key] = track, now
    if track.state == "ended" or len(shown) > MAX_SHOWN:
        del shown[key if track.state == "ended" else next(iter(shown))]


async def _keep_drawing(live: Live, shown: Shown, rows: int | None) -> None:
    while True:
        table = Table(
            *_COLUMNS, box=None, caption=f"{len(shown)} tracks. Ctrl-C ends.", caption_justify="left", pad_edge=False
        )
        for track, since in list(shown.values())[: rows or live.console.height - 4]:
            state = "stale" if time.monotonic() - since > track.stale_time - track.time else track.state
            table.add_row(
                *(Text(printable(cell)) for cell in _cells(track, state)), style="" if state == "confirmed" else "dim"
            )
        live.update(table, refresh=True)
        await asyncio.sleep(0.25)


def _state_of(track: Track) -> str:
    return track.state if track.believed or track.state == "ended" else "stale"


def _cells(track: Track, state: str) -> tuple[str, ...]:
    label = track.label or ("-" if track.id is None else str(track.id))
    place = f"{track.lat_deg:.6f}", f"{track.lon_deg:.6f}", f"{track.msl_m:.0f}"
    return (
        "+".join(track.seen_by) or track.platform,
        track.track_id,
        label,
        state,
        *place,
        f"{track.ce90_m:.1f}",
        f"{math.hypot(*track.velocity_ned_mps):.1f}",
    )
