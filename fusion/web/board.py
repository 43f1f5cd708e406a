"""What the map shows. Browsers ask for what has changed, so however slow one is, nothing queues for it."""

import math
import secrets
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from fusion.results import (
    REASONS,
    Footprint,
    Health,
    Lasting,
    Mark,
    Platform,
    Published,
    Rejected,
    Removed,
    Status,
    Track,
)
from fusion.web.ledger import Ledger

MAX_VEHICLES, MAX_TRACKS, MAX_TRAIL, MAX_CAMERAS, MAX_BEARINGS = 100, 5000, 120, 32, 20
TRAIL_STEP_S = 0.5
SILENT_S = 15.0
"""A vehicle sends its health every second. Behind a bridge, no will says that it has died."""
_FORGET_S = 600.0
_LINGER_S = 5.0  # a track that is ended or withdrawn stays this long, greyed out


@dataclass(slots=True)
class _Trail:
    points: deque[tuple[int, float, float]] = field(default_factory=lambda: deque(maxlen=MAX_TRAIL))
    time: float = -1e9

    def add(self, version: int, at: Platform | Track) -> None:
        if not 0 <= at.time - self.time < TRAIL_STEP_S:
            self.time = at.time
            self.points.append((version, round(at.lat_deg, 7), round(at.lon_deg, 7)))

    def since(self, version: int) -> list[tuple[float, float]]:
        return [(lat, lon) for added, lat, lon in self.points if added > version]


@dataclass(slots=True)
class _Vehicle:
    """`ahead_s` is the vehicle's clock minus ours, so staleness is judged by its own time."""

    ahead_s: float | None = None
    heard: float = 0.0
    state: str = "online"
    platform: Platform | None = None
    replay: bool = False
    footprints: dict[str, Footprint] = field(default_factory=dict)
    health: Health | None = None
    trail: _Trail = field(default_factory=_Trail)
    rejections: dict[str, tuple[Rejected, int]] = field(default_factory=dict)
    bearings: dict[object, Rejected] = field(default_factory=dict)

    def add_bearing(self, message: Rejected) -> None:
        """The last of each object. Those with no id are told apart by their direction."""
        key = message.camera, round(message.azimuth_deg or 0.0) if message.id is None else str(message.id)
        self.bearings.pop(key, None)
        self.bearings[key] = message
        if len(self.bearings) > MAX_BEARINGS:
            del self.bearings[next(iter(self.bearings))]


@dataclass(slots=True)
class _Shown:
    track: Track
    version: int
    trail: _Trail = field(default_factory=_Trail)


class Board:
    """`link` says how the feed is, for people. `clock` is in seconds, and stands still while a replay is paused."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.link: dict[str, Any] = {}
        self._clock, self.ledger = clock, Ledger()
        self.clear()

    def clear(self) -> None:
        self._epoch, self._version, self._removed = secrets.token_hex(4), 0, 0
        self._vehicles: dict[str, _Vehicle] = {}
        self._tracks: dict[str, _Shown] = {}
        self.ledger.clear()

    def put(self, message: Published, at: float | None = None) -> None:
        """`at` is when it came by `clock`, if not now."""
        self._version += 1
        if isinstance(message, Mark):
            self.ledger.put(message, self._version)
            return
        if message.platform not in self._vehicles and len(self._vehicles) >= MAX_VEHICLES:
            return
        vehicle = self._vehicles.setdefault(message.platform, _Vehicle())
        ahead_s = message.time - (self._clock() if at is None else at)
        vehicle.heard = self._clock()
        if isinstance(message, Platform | Health):
            vehicle.ahead_s = ahead_s
        elif isinstance(message, Track) and (
            at is not None or f"{message.platform}/{message.track_id}" in self._tracks
        ):
            vehicle.ahead_s = max(ahead_s, vehicle.ahead_s or ahead_s)  # a track's first message may be a retained one
        if isinstance(message, Track):
            self._put_track(message)
        elif isinstance(message, Platform):
            vehicle.platform = message
            vehicle.trail.add(self._version, message)
        elif isinstance(message, Lasting | Removed):
            self.ledger.put(message, self._version)
        elif isinstance(message, Footprint):
            if message.camera in vehicle.footprints or len(vehicle.footprints) < MAX_CAMERAS:
                vehicle.footprints[message.camera] = message
        elif isinstance(message, Health):
            vehicle.health = message
        elif isinstance(message, Status):
            if message.replay != vehicle.replay:  # another clock, and perhaps another place
                vehicle = self._vehicles[message.platform] = _Vehicle(replay=message.replay)
            vehicle.state = message.state
            self.ledger.put(message, self._version)
        elif isinstance(message, Rejected) and (message.reason in vehicle.rejections or len(vehicle.rejections) < 30):
            last, count = vehicle.rejections.get(message.reason, (message, 0))
            vehicle.rejections[message.reason] = message, count + 1 if message.time - last.time < 30 else 1
            if message.azimuth_deg is not None:
                vehicle.add_bearing(message)

    def changes(self, epoch: str, version: int) -> dict[str, Any]:
        """Since a browser's last answer. `keys` lists all tracks, and comes only when some have gone."""
        version = version if epoch == self._epoch else 0
        nows = {
            name: time.time() if vehicle.ahead_s is None else self._clock() + vehicle.ahead_s
            for name, vehicle in self._vehicles.items()
        }
        timed = {
            key: s.track for key, s in self._tracks.items() if self._vehicles[s.track.platform].ahead_s is not None
        }
        self._forget([key for key, track in timed.items() if _is_over(track, nows[track.platform])])
        silent_since = self._clock() - SILENT_S if "broker" in self.link else -math.inf
        return {
            "epoch": self._epoch,
            "version": self._version,
            "link": self.link,
            "vehicles": {
                name: _describe(vehicle, nows[name], version, silent_since) for name, vehicle in self._vehicles.items()
            },
            "tracks": {
                key: [shown.track, shown.trail.since(version)]
                for key, shown in self._tracks.items()
                if shown.version > version
            },
            "search": self.ledger.since(version),
            "keys": list(self._tracks) if self._removed > version else None,
        }

    def _put_track(self, track: Track) -> None:
        key = f"{track.platform}/{track.track_id}"
        if key not in self._tracks:
            if track.state == "ended":
                return
            if len(self._tracks) >= MAX_TRACKS:
                self._forget([min(self._tracks, key=lambda each: self._tracks[each].version)])
        shown = self._tracks.setdefault(key, _Shown(track, 0))
        shown.track, shown.version = track, self._version
        if track.state == "confirmed":
            shown.trail.add(self._version, track)

    def _forget(self, keys: list[str]) -> None:
        for key in keys:
            del self._tracks[key]
            self._version = self._removed = self._version + 1


def _is_over(track: Track, now: float) -> bool:
    return now > (track.stale_time + _FORGET_S if track.believed else track.time + _LINGER_S)


def _shows_bearing(rejected: Rejected, now: float) -> bool:
    """One that is being triangulated will soon have a place, so its line does not linger."""
    return abs(now - rejected.time) < (2 if rejected.reason == "no_range" else 30)


def _describe(vehicle: _Vehicle, now: float, version: int, silent_since: float) -> dict[str, Any]:
    recent = [(last, count) for last, count in vehicle.rejections.values() if abs(now - last.time) < 30]
    return {
        "now": now,
        "state": "lost" if vehicle.state == "online" and vehicle.heard < silent_since else vehicle.state,
        "platform": vehicle.platform,
        "clocked": vehicle.ahead_s is not None,
        "replay": vehicle.replay,
        "footprints": list(vehicle.footprints.values()),
        "bearings": [each for each in vehicle.bearings.values() if _shows_bearing(each, now)],
        "health": vehicle.health,
        "trail": vehicle.trail.since(version),
        "rejections": [
            {"words": REASONS.get(last.reason, last.reason), "detail": last.detail, "count": count}
            for last, count in recent
        ],
    }
