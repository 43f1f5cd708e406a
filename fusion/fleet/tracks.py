"""The fleet's tracks: each vehicle's frame is associated and judged, and each object reported once."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import TypeVar

import numpy as np
from msgspec.structs import replace

from fusion.fleet.association import LOST_S, match_names, regroup
from fusion.fleet.places import Place
from fusion.fleet.registration import find_blunder, register
from fusion.fleet.systems import Identity, SystemTrack, SystemTracks, fuse
from fusion.fleet.vehicles import LocalTrack, Report, State, Vehicle
from fusion.geodesy.algebra import Vec
from fusion.geodesy.evaluate import Array
from fusion.geolocation.uncertainty import Spot, describe_all, rounded
from fusion.results import Track
from fusion.tracking.names import lasting_id

T = TypeVar("T")

_FITTING = 0.7  # of a sound vehicle's tracks, more than this fit the others' where they look
_STEP_SHARE, _LONGEST_STEP_S = 0.7, 0.3  # of its quickest camera's interval; more reports would tell little more
_BLIND_WITNESSES = 2.5  # for each that sees it; two of three may well miss a person under trees


class Tracks:
    def __init__(self, vehicles: Mapping[str, Vehicle]) -> None:
        self._systems, self._vehicles, self._named = SystemTracks(), vehicles, 0
        self._lost: dict[SystemTrack, float] = {}
        self._due: dict[SystemTrack, None] = {}

    def __len__(self) -> int:
        return sum(bool(system.identity and system.locals) for system in self._systems)

    def system_track(self, platform: str, track_id: str) -> SystemTrack | None:
        """That to which a vehicle's track now belongs."""
        local = self._local(platform, track_id)
        return self._systems.of.get(local) if local else None

    def correction(self, platform: str, track_id: str) -> Vec | None:
        """How far in NED the fleet moves a vehicle's latest report of a track, if that vehicle is registered."""
        if not (local := self._local(platform, track_id)) or local.vehicle.errors is None:
            return None
        state = State([local.past[-1].numbers])
        turned = np.matvec(state.axes[:, :2], state.ecef - Place.of(local.track).ecef)
        north_m, east_m = (turned + state.apparent - state.jacobian.dot(local.vehicle.errors))[0].tolist()
        return north_m, east_m, 0.0

    def frame(self, vehicle: Vehicle, tracks: list[Track]) -> None:
        """One vehicle's news, with at most one message for each track."""
        time = max(track.time for track in tracks)
        elapsed_s, vehicle.time = min(max(time - vehicle.time, 0.0), 1.0), max(vehicle.time, time)
        for track in tracks:
            if track.state == "ended":
                self.drop(vehicle, track.track_id)
        tracks = [track for track in tracks if _is_news(track, vehicle.members.get(track.track_id))]
        taken = vehicle.take(tracks) if tracks else []
        self._due |= {self._systems.of[local]: None for local in taken if not local.track.believed}
        if not (frame := [local for local in taken if local.track.believed]):
            return
        witnesses, snug = regroup(self._systems, frame, time - vehicle.lag_s)
        vehicle.fits = snug >= _FITTING * len(frame)
        self._judge(frame, witnesses, time - vehicle.lag_s, elapsed_s)
        if not vehicle.fits and find_blunder(vehicle, frame, self._systems):
            for local in vehicle.take(tracks):
                local.steady = False
            regroup(self._systems, frame, time - vehicle.lag_s)
        for local in frame:
            system, step_s = self._systems.of[local], min(_STEP_SHARE * local.interval_s, _LONGEST_STEP_S)
            if not system.identity or local.time - system.identity.published.time > step_s:
                self._due[system] = None

    def drop(self, vehicle: Vehicle, track_id: str) -> None:
        if local := vehicle.members.pop(track_id, None):
            self._systems.leave(local)

    def register(self) -> None:
        register(self._vehicles.values(), self._systems)

    def news(self, since: float, last: bool = False) -> list[Track]:
        """What was seen before `since` is not live. A track that is not there goes stale at once, and ends later."""
        regrouped, self._systems.regrouped = self._systems.regrouped, {}
        changed, self._due, news = self._due | regrouped, {}, list[Track]()
        if seen := {system: found for system in changed if (found := self._reports(system, since))}:
            times, reports = zip(*seen.values(), strict=True)
            state = fuse(reports, np.array(times))
            if regrouped or not all(system.identity for system in seen):
                changed |= dict.fromkeys(self._rename(list(seen), state, np.array(times)))
            spots = describe_all(state.ecef, state.axes.mT @ state.covariance @ state.axes)
            news += filter(None, map(self._publish, seen, times, reports, spots, state.numbers))
        for system in changed:
            if not system.locals:
                self._lost[system] = since
            if system not in seen and not last and system.identity and (track := system.identity.published).believed:
                news.append(replace(track, state="coasting", stale_time=track.time))
                system.identity.published = news[-1]
        for system, lost in list(self._lost.items()):
            if last or abs(since - lost) > LOST_S or not system.identity:
                del self._lost[system]
                self._systems.discard(system)
                news += [_ended(system.identity.published)] if system.identity else []
        return news

    def _rename(self, seen: list[SystemTrack], state: State, times: Array) -> Iterator[SystemTrack]:
        """Yields an empty system track for each name that is displaced."""
        unseen = (system for system in self._systems.near(state.ecef.tolist()) if not system.trusted(most=1))
        holders = {system.identity: system for system in (*seen, *unseen) if system.identity}
        matches = match_names(seen, state, times, list(holders)) if holders else {}
        for identity in matches.values():
            holders[identity].identity = None
        for system, identity in matches.items():
            displaced, system.identity = system.identity, identity
            if displaced:
                self._systems.put(empty := SystemTrack(identity=displaced), system.ecef)
                yield empty

    def _local(self, platform: str, track_id: str) -> LocalTrack | None:
        return self._vehicles[platform].members.get(track_id) if platform in self._vehicles else None

    def _judge(self, frame: list[LocalTrack], witnesses: dict[LocalTrack, int], time: float, elapsed_s: float) -> None:
        """By its tracks that two others would have seen. Two vehicles alone cannot tell which of them is wrong."""
        if len(self._vehicles) < 3:
            return
        vehicle, agreed = frame[0].vehicle, sum(count > 1 for count in witnesses.values())
        unmatched = (self._systems.of[local] for local in frame if local not in witnesses)
        lone = sum(self._systems.blind(system, time) > 1 for system in unmatched)
        if agreed + lone > 1 and (agreed or sum(each.fits for each in self._vehicles.values()) > 1):
            vehicle.judge(agreed / (agreed + lone), elapsed_s)
        elif vehicle.doubted and not lone:
            vehicle.judge(1.0, elapsed_s / 10)  # nobody can check it any more, and a doubt is not for ever

    def _reports(self, system: SystemTrack, since: float) -> tuple[float, list[Report]] | None:
        """Its time, and the reports to fuse. None if it is not there."""
        present = system.trusted()
        if not (sure := [local for local in present if not local.strays] or present):
            return None
        time, seeing = max(local.time for local in sure), sum(not local.vehicle.doubted for local in present)
        if seeing < 3 and self._systems.blind(system, time) >= max(_BLIND_WITNESSES * seeing, 1):
            return None  # withheld: it comes back under its name if others confirm it
        reports = [report for local in sure if (report := local.at(time))]
        return (time, reports) if reports and time >= since else None

    def _publish(
        self, system: SystemTrack, time: float, reports: list[Report], spot: Spot, numbers: Array
    ) -> Track | None:
        tracks, identity = [report.track for report in reports], system.identity
        if identity and time <= identity.published.time:
            return None
        north, east, down = map(rounded, numbers[3:6].tolist())
        self._named += not identity
        track = Track(
            time=time,
            track_id=identity.published.track_id if identity else lasting_id(abs(time), self._named),
            state="confirmed" if any(track.state == "confirmed" for track in tracks) else "coasting",
            id=_commonest(track.id for track in tracks),
            label=_commonest(track.label for track in tracks),
            velocity_ned_mps=(north, east, down),
            stale_time=max(report.track.stale_time - report.vehicle.lag_s for report in reports),
            existence=rounded(1 - math.prod(1 - track.existence for track in tracks), 1e3),
            seen_by=tuple(sorted(vehicle.name for vehicle, local in system.locals.items() if local.present)),
            **spot,
        )
        support = len(reports) + (identity.support if identity else 0)
        system.identity = Identity(track, numbers, set(system.locals.values()), support)
        return track


def _is_news(track: Track, local: LocalTrack | None) -> bool:
    return track.state != "ended" and (track.time >= local.track.time if local else track.believed)


def _ended(track: Track) -> Track:
    return replace(track, state="ended", stale_time=track.time, existence=0.0)


def _commonest(values: Iterable[T | None]) -> T | None:
    given = [value for value in values if value is not None]
    return Counter(given).most_common(1)[0][0] if len(given) > 1 else next(iter(given), None)
