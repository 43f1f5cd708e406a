"""Cursor-on-Target, for TAK. Tracks are sent as unknown things on the ground: this program only observes."""

import asyncio
import contextlib
import logging
import math
from collections.abc import AsyncIterator

from drivers.links.link import Link
from drivers.times import format_iso
from fusion.config.schema import Cot
from fusion.exports.cells import name_of, xml_text
from fusion.geodesy.evaluate import DEG
from fusion.results import Result, Track

log = logging.getLogger("fusion")

_CE90_SIGMAS, _LE90_SIGMAS = 2.146, 1.645


def event(track: Track, patience_s: float = 0.0) -> bytes:
    """`ce` and `le` are one sigma. `ce` is that of the circle with the same CE90 as the real ellipse."""
    north, east, _ = track.velocity_ned_mps
    now, stale = format_iso(track.time), format_iso(track.stale_time + patience_s * (track.state != "ended"))
    uid = xml_text(f"fusion.{track.platform}.{track.track_id}")
    errors = f'ce="{track.ce90_m / _CE90_SIGMAS:.2f}" le="{track.le90_m / _LE90_SIGMAS:.2f}"'
    return (
        '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n'
        f'<event version="2.0" uid="{uid}" type="a-u-G" how="m-f" time="{now}" start="{now}" stale="{stale}">'
        f'<point lat="{track.lat_deg:.8f}" lon="{track.lon_deg:.8f}" hae="{track.hae_m:.2f}" {errors}/>'
        f'<detail><contact callsign="{xml_text(name_of(track))}"/>'
        f'<track course="{math.atan2(east, north) * DEG % 360:.1f}" speed="{math.hypot(north, east):.2f}"/>'
        f"<remarks>{track.state}, seen from {xml_text(track.platform)}</remarks></detail></event>"
    ).encode()


class CotSender:
    """Nothing is queued: while the link is down or full, events are counted and dropped."""

    def __init__(self, config: Cot) -> None:
        self.lost = 0
        self.opened = asyncio.Event()
        self._interval_s = config.interval_s
        self._link = Link(config.url.replace("udp://", "udpout://", 1), lambda data: None, self._on_state)
        self._sent: dict[str, float] = {}

    def put(self, result: Result) -> None:
        if not isinstance(result, Track):
            return
        if result.state == "ended":
            self._sent.pop(result.track_id, None)
        elif 0 <= result.time - self._sent.get(result.track_id, -math.inf) < self._interval_s - 1e-6:
            return
        else:
            self._sent[result.track_id] = result.time
        self.lost += not self._link.send(event(result, self._interval_s))

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        task = asyncio.create_task(self._link.run())
        try:
            yield
        finally:
            task.cancel()
            await asyncio.wait([task])
            await asyncio.sleep(0)  # closing sends what is buffered

    def _on_state(self, fault: str | None) -> None:
        if fault:
            log.warning("Cursor-on-Target: %s; trying again", fault, extra={"topic": "cot"})
        else:
            self.opened.set()
