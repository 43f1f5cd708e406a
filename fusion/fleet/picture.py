"""The fleet's counterpart of the engine: vehicles' messages in, the fleet's out, with no I/O and no clock."""

import logging
import math
import statistics
from collections import Counter
from collections.abc import Iterable

from fusion.fleet import legacy
from fusion.fleet.crossings import Crossings
from fusion.fleet.places import widened
from fusion.fleet.search import FleetSearch
from fusion.fleet.tracks import Tracks
from fusion.fleet.vehicles import AHEAD_S, HISTORY_S, Vehicle
from fusion.geodesy.ellipsoid import to_ecef
from fusion.results import (
    FLEET,
    Footprint,
    Health,
    Lasting,
    Mark,
    Platform,
    Published,
    Rejected,
    Removed,
    Result,
    Status,
    Track,
)
from fusion.sanity import is_sane

log = logging.getLogger("fusion")

FLUSH_S = 0.05
MAX_VEHICLES, MAX_TRACKS, MAX_CAMERAS = 500, 2000, 32
"""The last two are for each vehicle."""
_TICK_S = 1.0
_REGISTER_S = 0.5  # the errors change little in this time
_SILENT_S = 10.0  # a vehicle sends its health every second
_WILD_CLOCK_S = 3.0  # a delay only ever makes a clock seem behind, so only one that is ahead is known to be wrong


class Fleet:
    """`put` only collects. `flush` fuses what has come, and should be called every FLUSH_S."""

    def __init__(self, run_id: str) -> None:
        self.run_id, self.seq, self.time = run_id, 0, 0.0
        self.vehicles: dict[str, Vehicle] = {}
        self.dropped: Counter[str] = Counter()
        self._tracks, self._crossings = Tracks(self.vehicles), Crossings()
        self.search, self._latest = FleetSearch(run_id, self._tracks, self.vehicles), dict[str, float]()
        self._frames: dict[Vehicle, dict[str, Track]] = {}
        self._registered, self._logged = -math.inf, set[str]()
        self._ticked, self._lead_s, self._ahead_s = -math.inf, 0.0, dict[Vehicle, float]()

    def __len__(self) -> int:
        return len(self._tracks)

    def clear(self) -> None:
        """Begin a new search, here and on every vehicle that it has heard."""
        self.search.hear(self.search.author.clearing(self.time, self._latest))
        self._crossings = Crossings()

    def faults(self) -> dict[str, str]:
        """By topic."""
        behind = {
            f"{v.name} behind": f"{v.name}: it is {-ahead_s:.0f} s behind the others; check its link and its clock"
            for v, ahead_s in self._ahead_s.items()
            if -ahead_s > HISTORY_S
        }
        return (
            behind
            | self.search.faults
            | {topic: text for vehicle in self.vehicles.values() for topic, text in vehicle.faults().items()}
        )

    def log_faults(self) -> None:
        """Each once."""
        for topic, fault in self.faults().items():
            if topic not in self._logged:
                self._logged.add(topic)
                log.warning("%s", fault, extra={"topic": topic})

    def has_view(self, message: Platform | Footprint) -> bool:
        """Whether it was within the limits."""
        vehicle = self.vehicles.get(message.platform)
        return vehicle is not None and (isinstance(message, Platform) or message.camera in vehicle.views)

    def put(self, message: Published, arrival: float) -> None:
        if message.platform == FLEET or isinstance(message, Mark):
            if isinstance(message, Mark):
                self.search.hear(message)
            return
        if message.platform not in self.vehicles and len(self.vehicles) >= MAX_VEHICLES:
            self.dropped["vehicles_over_limit"] += 1
            return
        vehicle = self.vehicles.setdefault(message.platform, Vehicle(message.platform))
        vehicle.heard = arrival
        if not is_sane(message):
            self.dropped["impossible_messages"] += 1
            return
        if isinstance(message, Platform | Track):
            self._latest[vehicle.name] = message.time
        if isinstance(message, Track):
            self._put_track(vehicle, message)
        elif isinstance(message, Lasting | Removed):
            self.search.hear(message)
        elif isinstance(message, Rejected):
            self._crossings.add(message)
        elif isinstance(message, Footprint) and (message.camera in vehicle.views or len(vehicle.views) < MAX_CAMERAS):
            vehicle.views[message.camera] = message
        elif isinstance(message, Platform | Health):
            vehicle.lead_s = message.time - arrival
            if isinstance(message, Platform):
                vehicle.ecef = to_ecef(math, message.lat_deg, message.lon_deg, message.hae_m or 0.0)
        elif isinstance(message, Status) and message.state == "online":
            self.search.hear(message)
        elif isinstance(message, Status):
            vehicle.heard = -math.inf
            self._clear(vehicle)

    def flush(self, now: float, last: bool = False) -> list[Result]:
        frames, self._frames = self._frames, {}
        for vehicle, tracks in frames.items():
            self._tracks.frame(vehicle, list(tracks.values()))
        if abs(now - self._registered) >= _REGISTER_S:
            self._tracks.register()
            self._registered = now
        if tick := last or abs(now - self._ticked) >= _TICK_S:
            self._ticked = now
            self._tick(now, last)
        reports = self._tracks.news(self.time - HISTORY_S, last)
        return self._numbered([*reports, *self.search.updates(self.time, tick, last)])

    def _put_track(self, vehicle: Vehicle, track: Track) -> None:
        known = track.track_id in vehicle.members
        if not known and len(vehicle.members) + len(self._frames.get(vehicle, ())) >= MAX_TRACKS:
            self.dropped["tracks_over_limit"] += 1
        elif known or track.state != "ended" or track.track_id in self._frames.get(vehicle, ()):
            if track.apparent_m is None:
                track = widened(track, vehicle.ecef, legacy.CONSTANT_SHARE, legacy.CONSTANT_M)
                if find := legacy.find_of(track, self.search.document.finds.get(f"{track.platform}/{track.track_id}")):
                    self.search.hear(find)
            self._frames.setdefault(vehicle, {})[track.track_id] = track

    def _tick(self, now: float, last: bool) -> None:
        leads = self._compare_clocks(now)
        absent = {name for name, vehicle in self.vehicles.items() if last or now - vehicle.heard > _SILENT_S}
        for vehicle in self.vehicles.values():
            if vehicle.name in absent:
                self._clear(vehicle)
            own_time = max(vehicle.time, now + leads.get(vehicle, -math.inf))
            for name in [name for name, each in vehicle.members.items() if own_time > each.expiry]:
                self._tracks.drop(vehicle, name)
        for find in self._crossings.finds():
            self.search.hear(find)
        self.search.finds.review(absent)
        self.dropped["finds_over_limit"] = self.search.finds.dropped["finds_over_limit"]
        self.dropped["tiles_left_out"] = self.search.document.left_out

    def _compare_clocks(self, now: float) -> dict[Vehicle, float]:
        """The fleet's time is the median of the vehicles'. Of two middle ones it is that nearer the base's own."""
        leads = {v: v.lead_s for v in self.vehicles.values() if v.lead_s is not None and now - v.heard < _SILENT_S}
        if leads:
            self._lead_s = min(statistics.median_low(leads.values()), statistics.median_high(leads.values()), key=abs)
        before, self._ahead_s = self._ahead_s, {vehicle: lead_s - self._lead_s for vehicle, lead_s in leads.items()}
        self.time = now + self._lead_s
        for vehicle, ahead_s in self._ahead_s.items():
            if max(ahead_s, before.get(vehicle, 0.0)) > _WILD_CLOCK_S and abs(ahead_s - vehicle.lag_s) > AHEAD_S:
                vehicle.lag_s = round(ahead_s, 1) if ahead_s > _WILD_CLOCK_S else 0.0
        return leads

    def _clear(self, vehicle: Vehicle) -> None:
        self._frames.pop(vehicle, None)
        vehicle.time = -math.inf
        for name in list(vehicle.members):
            self._tracks.drop(vehicle, name)

    def _numbered(self, results: Iterable[Result]) -> list[Result]:
        numbered = list(results)
        for result in numbered:
            self.seq += 1
            result.platform, result.run_id, result.seq = FLEET, self.run_id, self.seq
        return numbered
