"""Cursor-on-Target events, for TAK. Objects are unknown things and plain markers: this program only observes."""

import math
import re
from urllib.parse import quote, unquote

from drivers.times import format_iso
from fusion.exports.cells import facts_of, name_of, xml_text
from fusion.geodesy.evaluate import DEG
from fusion.geolocation.uncertainty import CE90_SIGMAS
from fusion.results import Find, Footprint, Platform, Track

_LE90_SIGMAS = 1.645
_UNKNOWN = 9999999.0
_FIND_S = 7 * 86_400.0  # longer than a search
_VEHICLE_S = 10.0
_CONE_M = 100.0
"""Where the view is not known to meet the ground. It is ATAK's own default; given no range, it leaves the last cone."""
_EXPIRIES_S = (600.0, 5.0)
"""taky ignores a deletion, and also a marker that is stale by its own clock. Any other replaces the one that it keeps.
So the second clears a marker in seconds, and the first does it where taky's clock is ahead or the link is slow.
"""
_TAG, _LONGEST_TAG = re.compile(rb'<__fusion find="([^"/<]*)/([^"/<]*)/([^"/<]*)"'), 2048
_ORANGE, _RED, _BLUE, _CLEAR_BLUE = -35072, -65536, -14916399, 538731729  # ARGB as signed integers


def track_event(track: Track, patience_s: float = 0.0) -> bytes:
    north, east, _ = track.velocity_ned_mps
    detail = (
        f'<contact callsign="{xml_text(name_of(track))}"/>'
        f'<track course="{math.atan2(east, north) * DEG % 360:.1f}" speed="{math.hypot(north, east):.2f}"/>'
        f"<remarks>{track.state}, seen from {xml_text(track.platform)}</remarks>"
    )
    stale = track.stale_time + patience_s * track.believed
    return _event(f"{track.platform}.{track.track_id}", "a-u-G", "m-f", track.time, stale, _placed(track), detail)


def find_event(find: Find, now: float) -> bytes:
    """`archive` has TAK keep it when stale, and through its own restart."""
    colour = _RED if find.verdict == "confirmed" else _ORANGE
    tag = "/".join(quote(part, safe="") for part in (find.platform, find.find_id, find.search_id))
    detail = (
        f'<contact callsign="{xml_text(name_of(find))}"/><archive/><color argb="{colour}"/>'
        f'<usericon iconsetpath="COT_MAPPING_SPOTMAP/b-m-p-s-m/{colour}"/>'
        f"<remarks>{xml_text(facts_of(find))} From {xml_text(find.platform)}.</remarks>"
        f'<__fusion find="{tag}"/>'
    )
    return _event(f"{find.platform}.{find.find_id}", "b-m-p-s-m", "m-f", now, now + _FIND_S, _placed(find), detail)


def read_tags(stream: bytes) -> tuple[list[tuple[str, ...]], bytes]:
    """The platform, id and search of each of our markers in it, and the end that may hold the start of another."""
    found = list(_TAG.finditer(stream))
    tags = [tuple(map(unquote, each.groups())) for each in found]
    return tags, stream[found[-1].end() if found else 0 :][-_LONGEST_TAG:]


def withdrawal(platform: str, find_id: str, last: Find | None, now: float, host_time: float) -> list[bytes]:
    """The marker, soon stale, for a server that keeps it; and then its deletion, for the clients.

    `now` is the sensors' time, which stands still while they are silent, and in a replay is long past.
    """
    name, point = (f"{name_of(last)} (withdrawn)", _placed(last)) if last else ("withdrawn", _point(0, 0))
    detail = f'<contact callsign="{xml_text(name)}"/>'
    markers = [
        _event(f"{platform}.{find_id}", "b-m-p-s-m", "m-f", now, max(now, host_time) + seconds, point, detail)
        for seconds in _EXPIRIES_S
    ]
    return [*markers, deletion(platform, find_id, now)]


def deletion(platform: str, find_id: str, now: float) -> bytes:
    detail = (
        f'<link uid="fusion.{xml_text(platform)}.{xml_text(find_id)}" relation="none" type="none"/><__forcedelete/>'
    )
    return _event(f"{platform}.{find_id}.delete", "t-x-d-d", "m-g", now, now + _VEHICLE_S, _point(0, 0), detail)


def vehicle_event(platform: Platform, view: Footprint | None, kind: str, patience_s: float) -> bytes:
    detail = f'<contact callsign="{xml_text(platform.platform)}"/>'
    if view:
        detail += (
            f'<sensor azimuth="{view.azimuth_deg}" elevation="{view.elevation_deg}" '
            f'fov="{view.fov_deg[0]}" vfov="{view.fov_deg[1]}" range="{view.range_m or _CONE_M:.0f}"/>'
        )
    point, stale = _point(platform.lat_deg, platform.lon_deg, platform.hae_m), platform.time + _VEHICLE_S + patience_s
    return _event(platform.platform, kind, "m-g", platform.time, stale, point, detail)


def footprint_event(view: Footprint, patience_s: float) -> bytes:
    """A drawn shape, which is closed by repeating its first point."""
    detail = "".join(f'<link point="{lat},{lon}"/>' for lat, lon in (*view.outline, view.outline[0])) + (
        f'<strokeColor value="{_BLUE}"/><strokeWeight value="2.0"/><fillColor value="{_CLEAR_BLUE}"/>'
        f'<contact callsign="{xml_text(view.platform)} {xml_text(view.camera)}"/><labels_on value="false"/>'
    )
    point, stale = _point(*view.centre or view.outline[0]), view.time + _VEHICLE_S + patience_s
    return _event(f"{view.platform}.footprint.{view.camera}", "u-d-f", "m-f", view.time, stale, point, detail)


def _placed(at: Track | Find) -> str:
    """`ce` and `le` are one sigma. `ce` is that of the circle with the same CE90 as the real ellipse."""
    return _point(at.lat_deg, at.lon_deg, at.hae_m, at.ce90_m / CE90_SIGMAS, at.le90_m / _LE90_SIGMAS)


def _point(
    lat_deg: float, lon_deg: float, hae_m: float | None = None, ce: float = _UNKNOWN, le: float = _UNKNOWN
) -> str:
    height = _UNKNOWN if hae_m is None else hae_m
    return f'<point lat="{lat_deg:.8f}" lon="{lon_deg:.8f}" hae="{height:.2f}" ce="{ce:.2f}" le="{le:.2f}"/>'


def _event(uid: str, kind: str, how: str, time: float, stale: float, point: str, detail: str) -> bytes:
    now = format_iso(time)
    return (
        '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n'
        f'<event version="2.0" uid="fusion.{xml_text(uid)}" type="{kind}" how="{how}" '
        f'time="{now}" start="{now}" stale="{format_iso(stale)}">{point}<detail>{detail}</detail></event>'
    ).encode()
