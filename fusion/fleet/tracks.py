"""The fleet's tracks: each vehicle's frame is associated and judged, and each object reported once."""

import math
from collections import Counter
from collections.abc import Collection, Iterable
from typing import TypeVar

import msgspec

from fusion.fleet.association import PATIENCE, Offer, associate
from fusion.fleet.blunders import examine
from fusion.fleet.groups import Group, Groups
from fusion.fleet.places import Place, mean_of
from fusion.fleet.vehicles import Member, Vehicle
from fusion.geolocation.uncertainty import rounded
from fusion.results import Track
from fusion.tracking.names import lasting_id

T = TypeVar("T")

_FITTING = 0.7  # of a sound vehicle's tracks, more than this fit the others' where they look
_STEP_SHARE, _LONGEST_STEP_S = 0.7, 0.3  # of its quickest camera's interval; more reports would tell little more
_BLIND_WITNESSES = 2.5  # for each that sees it; two of three may well miss a person under trees


class Tracks:
    def __init__(self, vehicles: Collection[Vehicle]) -> None:
        self.groups, self._vehicles, self._named = Groups(), vehicles, 0

    def frame(self, vehicle: Vehicle, tracks: list[Track]) -> None:
        """One vehicle's news, with at most one message for each track."""
        time, known = max(track.time for track in tracks), vehicle.members
        elapsed_s, vehicle.time = min(max(time - vehicle.time, 0.0), 1.0), max(vehicle.time, time)
        for track in tracks:
            if track.state == "ended":
                self.drop(vehicle, track.track_id)
        newer = (t for t in tracks if t.track_id not in known or t.time >= known[t.track_id].track.time)
        if not (tracks := [track for track in newer if track.state != "ended"]):
            return
        members = vehicle.take(tracks)
        matches, snug = associate(self.groups, members, time - vehicle.lag_s)
        vehicle.fits = snug >= _FITTING * len(members)
        self._judge(members, matches, time - vehicle.lag_s, elapsed_s)
        if not vehicle.fits and examine(vehicle, members, self.groups):
            for member in vehicle.take(tracks):
                member.doubts = PATIENCE
            associate(self.groups, members, time - vehicle.lag_s)

    def drop(self, vehicle: Vehicle, track_id: str) -> None:
        if member := vehicle.members.pop(track_id, None):
            self.groups.leave(member)

    def system_track(self, platform: str, track_id: str) -> Group | None:
        member = next((v.members.get(track_id) for v in self._vehicles if v.name == platform), None)
        return self.groups.of.get(member) if member else None

    def correction(self, platform: str, track_id: str) -> tuple[float, float, float] | None:
        member = next((v.members.get(track_id) for v in self._vehicles if v.name == platform), None)
        place = member.place_at(member.time) if member and member.vehicle.errors is not None else None
        return Place.of(member.track).offset_to(place) if member and place else None

    def news(self, since: float, last: bool = False) -> list[Track]:
        """What was seen before `since` is not live, and is not reported."""
        changed, self.groups.changed = self.groups.changed, {}
        reports = (self._report(group, since, last) if group.members else _end(group) for group in changed)
        return list(filter(None, reports))

    def _judge(self, members: list[Member], matches: dict[int, Offer], time: float, elapsed_s: float) -> None:
        """By its tracks that two others would have seen. Two vehicles alone cannot tell which of them is wrong."""
        if len(self._vehicles) < 3:
            return
        vehicle, agreed = members[0].vehicle, sum(offer.witnesses > 1 for offer in matches.values())
        unmatched = (self.groups.of[member] for row, member in enumerate(members) if row not in matches)
        lone = sum(self.groups.blind(group, time) > 1 for group in unmatched)
        if agreed + lone > 1 and (agreed or sum(each.fits for each in self._vehicles) > 1):
            vehicle.judge(agreed / (agreed + lone), elapsed_s)
        elif vehicle.doubted and not lone:
            vehicle.judge(1.0, elapsed_s / 10)  # nobody can check it any more, and a doubt is not for ever

    def _report(self, group: Group, since: float, last: bool) -> Track | None:
        members = group.trusted()
        members = [member for member in members if not member.doubts] or members
        time, seeing = max(member.time for member in members), sum(not each.doubted for each in group.members)
        step_s = 0.0 if last else min(_STEP_SHARE * min(member.interval_s for member in members), _LONGEST_STEP_S)
        if time < since or (group.said and time - group.said.time <= step_s):
            return None
        if seeing < 3 and self.groups.blind(group, time) >= max(_BLIND_WITNESSES * seeing, 1):
            return None  # withheld: it goes stale, and comes back under its name if others confirm it
        placed = {member: place for member in members if (place := member.place_at(time, believed=True))}
        tracks = [member.track for member in placed]
        velocities = [m.track.velocity_ned_mps for m in [m for m in placed if not m.vehicle.turn_rad] or placed]
        north, east, down = (rounded(sum(part) / len(part)) for part in zip(*velocities, strict=True))
        if not group.name:
            self._named += 1
            group.name = lasting_id(abs(group.born), self._named)
        group.said = Track(
            time=time,
            track_id=group.name,
            state="confirmed" if any(track.state == "confirmed" for track in tracks) else "coasting",
            id=_commonest(track.id for track in tracks),
            label=_commonest(track.label for track in tracks),
            velocity_ned_mps=(north, east, down),
            stale_time=max(member.track.stale_time - member.vehicle.lag_s for member in placed),
            existence=rounded(1 - math.prod(1 - track.existence for track in tracks), 1e3),
            seen_by=tuple(sorted(vehicle.name for vehicle in group.members)),
            **mean_of(list(placed.values())).spot(),
        )
        return group.said


def _end(group: Group) -> Track | None:
    said, group.said = group.said, None
    return said and msgspec.structs.replace(said, state="ended", stale_time=said.time, existence=0.0)


def _commonest(values: Iterable[T | None]) -> T | None:
    given = [value for value in values if value is not None]
    return Counter(given).most_common(1)[0][0] if len(given) > 1 else next(iter(given), None)
