"""The fleet's finds. Each vehicle's find is an object, and those that are one thing are a group."""

import hashlib
import itertools
import math
from collections.abc import Callable, Container, Hashable, Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from fusion.fleet.places import Place, widened
from fusion.fleet.tracks import Tracks
from fusion.fleet.vehicles import Vehicle
from fusion.geodesy.algebra import ZERO, Vec
from fusion.geodesy.evaluate import Array
from fusion.geolocation.corrections import Estimate
from fusion.objects.listing import Listing
from fusion.objects.object import PACE_MPS, Object
from fusion.objects.observations import Fit, Observation, distance2, fit_of
from fusion.objects.scorer import Crowd, Scorer
from fusion.results import FLEET, Find, Lasting, Member, Removed
from fusion.search.author import Author, Name
from fusion.search.document import key_of
from fusion.search.words import Words

MAX_FINDS = 20_000
_SAME_SIGMAS2, _CLEARLY = 11.0, 2.0  # to join: by chance one pair in 250 is further; and log odds over the next best
_APART_CE90S = 2.6  # to part again: 30 squared sigmas, far enough from joining that a pair does not flicker
_DOUBTED_SHARE = 0.25  # of the range, the error of a vehicle that nobody agrees with: that of a compass 15° off
_STEP_SHARE = 0.1  # of the bound; a smaller change in the registration is not worth placing a find again
_BATCH = 500  # finds that are assigned together, as a table of them all takes their number squared
_ON_GROUND = np.full(3, 1e-3)
"""Each vehicle has its own ground, so heights do not speak against a pair."""


class _Scorer(Scorer):
    """Vehicles search the same ground, so however crowded it is, what one finds there the other has mostly found."""

    def log_odds(self, later: Object, earlier: Object, estimate: Estimate, crowd: Crowd) -> float:
        return _CLEARLY + (_SAME_SIGMAS2 - distance2(later.fit(estimate), earlier.fit(estimate), estimate)) / 2


class Finds(Listing):
    """An object's `key` is that of its source, the vehicle's find. A source that its vehicle merged is in `_heirs`."""

    def __init__(self, author: Author, tracks: Tracks, vehicles: Mapping[str, Vehicle]) -> None:
        super().__init__(author, MAX_FINDS, Estimate([], np.zeros(0), np.zeros((0, 0))), _Scorer())
        self._tracks, self._vehicles = tracks, vehicles
        self.on_heard: Callable[[Sequence[Lasting | Removed]], None] = lambda messages: None
        """It gets what must be saved besides the fleet's own messages."""
        self._pending: dict[str, bool] = {}
        """The keys of the sources that have changed, and whether that can wait for the next review."""
        self._in_view, self._heirs = dict[Object, None](), dict[Object, Object | None]()
        self._absent: Container[str] = ()
        self._shifts: dict[Object, tuple[Vec, float]] = {}
        """What the registration last said of its track, in NED, and that track's CE90 then."""

    def note(self, source: Find) -> None:
        """It has changed in the document."""
        thing = self._by_key.get(key := key_of(source))
        same = bool(thing and source.state == ("in_view" if thing.viewers else "last_seen") and not source.revision)
        self._pending[key] = same and self._pending.get(key, True)

    def remove(self, thing: Object) -> None:
        super().remove(thing)
        for held in (self._in_view, self._heirs, self._shifts):
            held.pop(thing, None)
        if source := self.document.finds.get(thing.key):
            self.on_heard(
                self.document.put(Removed(time=0.0, platform=source.platform, kind="find", key=source.find_id))
            )

    def restore(self, finds: Sequence[Find]) -> None:
        """Its own saved finds, once their sources are in the document."""
        groups: dict[str, list[Object]] = {}
        for find in sorted(finds, key=lambda each: each.number):
            self.document.put(find)
        for find in (self.document.finds[key_of(each)] for each in sorted(finds, key=lambda each: each.number)):
            keys = [
                key for key in (find.members[0].key, *find.parts) if key in self.document.finds and key != key_of(find)
            ]
            things = [self._take(self.document.finds[key]) for key in dict.fromkeys(keys)]
            if things and not things[0].name.find_id:
                self._name(things[0], Name(find.find_id, find.number, find.callsign, ""), things[0].key)
                groups[find.find_id] = things * (find.state != "merged")
            else:
                self.disown(find)
            for member in find.members if find.state != "merged" else ():
                if thing := self._by_key.get(member.key):
                    self._recover_shift(thing, member.place or (find.lat_deg, find.lon_deg, find.hae_m, 0.0))
        for thing in self.objects:
            self.touch(thing)
        for group in groups.values():
            self.regroup([each for each in group if len(each.group) == 1 and each in self.objects])

    def review(self, absent: Container[str]) -> None:
        """Once a second. An absent vehicle has nothing in view, and finds on one system track are one object."""
        self._absent = absent
        for thing in self._in_view:
            if (source := self._source(thing)).platform in absent or self._register(thing, source):
                self._pending[thing.key] = False
        self._pending |= {thing.key: False for thing, heir in self._heirs.items() if heir not in self.objects}
        self.associate(everything=True)
        firsts: dict[Hashable, Object] = {}
        for thing, source in ((thing, self._source(thing)) for thing in self._in_view):
            if track := self._tracks.system_track(source.platform, source.track_id or ""):
                self.merge(firsts.setdefault(track, thing), thing)

    def associate(self, everything: bool = False) -> None:
        """Take the sources that have changed, and match each vehicle's with the others'."""
        keys = [
            key
            for key, can_wait in self._pending.items()
            if (everything or not can_wait) and key in self.document.finds
        ]
        self._pending = {key: True for key, can_wait in self._pending.items() if can_wait and not everything}
        things = [
            self._take(source)
            for source in sorted(map(self.document.finds.__getitem__, keys), key=lambda s: s.first_time)
        ]
        for leader in dict.fromkeys(thing.group[0] for thing in things):
            self.touch(leader)
        for thing in things:
            self._follow_merge(thing)
        alone = sorted(
            (t for t in things if not t.moving and (len(t.group) == 1 or not t.viewers)), key=lambda t: t.key
        )
        for _, some in itertools.groupby(enumerate(alone), lambda e: (e[1].key.partition("/")[0], e[0] // _BATCH)):
            for leader, best in self._associate(self._leaders, dict.fromkeys(t.group[0] for _, t in some)).items():
                if best.margin > _CLEARLY:
                    self.merge(leader, best.candidate)

    def _take(self, source: Find) -> Object:
        """Its group is still to be fused again."""
        if not (thing := self._by_key.get(key := key_of(source))):
            self.add(thing := Object.of(source, self._fit(None, source)))
            thing.key, self._by_key[key] = key, thing
        last, was_moving = thing.group[0].published, thing.moving
        thing.become(source, self._fit(thing, source)).settle(self.estimate)
        thing.changed = max(member.changed for member in source.members)
        thing.viewers = int(source.state == "in_view" and source.platform not in self._absent)
        self._in_view.pop(thing, None)
        self._in_view |= {thing: None} if thing.viewers else {}
        if was_moving != source.moving or (last and Words.of(last).join(Words.of(source)) != Words.of(last)):
            self._changed[thing.group[0]] = True
        return thing

    def _follow_merge(self, thing: Object) -> None:
        """Until its survivor is heard of, a merged source stands by itself."""
        if thing not in self._heirs and self._source(thing).state != "merged":
            return
        survivor, others = self.document.survivor(thing.key), [each for each in thing.group if each is not thing]
        if survivor and _has_lost_words(self._source(thing), survivor):
            survivor = None
        self._heirs[thing] = heir = self._by_key.get(key_of(survivor)) if survivor else None
        if heir is thing:
            del self._heirs[thing]
        elif heir and others:
            self.regroup([thing])
            self.regroup(others)
            self.merge(others[0], heir)
        self.touch(thing, urgent=True)

    def _register(self, thing: Object, source: Find) -> bool:
        shift = self._tracks.correction(source.platform, source.track_id or "")
        if not shift or math.dist(shift, self._shifts.get(thing, (ZERO,))[0]) < _STEP_SHARE * source.ce90_m:
            return False
        self._shifts[thing] = shift, self._vehicles[source.platform].members[source.track_id or ""].track.ce90_m
        return True

    def _recover_shift(self, thing: Object, place: tuple[float, float, float, float]) -> None:
        source = self._source(thing)
        saved = Place.of(replace(source, lat_deg=place[0], lon_deg=place[1], hae_m=place[2]))
        if not source.moving:
            self._shifts[thing] = Place.of(source).offset_to(saved), source.ce90_m
            self._take(source)

    def _fit(self, thing: Object | None, source: Find) -> Fit:
        """The shift fades as the vehicle learns the same by itself. The bound stays the vehicle's."""
        vehicle = self._vehicles.get(source.platform)
        if vehicle and (share := max(abs(vehicle.turn_rad), _DOUBTED_SHARE * vehicle.doubted)):
            place = Place.of(widened(source, vehicle.ecef, share))
        else:
            place = Place.of(source)
        if thing and thing in self._shifts:
            (north, east, down), ce90_m = self._shifts[thing]
            share = min(source.ce90_m / (ce90_m or 1e-9), 1.0) ** 2
            place = place.moved((share * north, share * east, share * down))
        nn, ne, ee = place.flat
        axes: Array = np.array(place.axes)
        white = axes.T @ np.array([(nn, ne, 0.0), (ne, ee, 0.0), (0.0, 0.0, place.vertical_m2)]) @ axes
        return fit_of(
            [Observation(source.time, np.array(place.ecef), np.zeros(0), np.zeros((3, 0)), white, ground=_ON_GROUND)]
        )

    def _source(self, thing: Object) -> Find:
        return self.document.finds[thing.key]

    def _may_be(self, thing: Object, other: Object) -> bool:
        """What moves is joined only by its system track."""
        return not (thing.whole.moving or other.whole.moving) and self._may_merge(thing, other)

    def _may_merge(self, a: Object, b: Object) -> bool:
        pairs = itertools.product(a.group, b.group)
        return not any(self._were_told_apart(*pair) for pair in pairs) and super()._may_merge(a, b)

    def _were_told_apart(self, a: Object, b: Object) -> bool:
        """A vehicle's own finds are different things, but for a mover that it has lost and listed again."""
        if self._heirs.get(a) or self._heirs.get(b):
            return True
        first, second = sorted((self._source(a), self._source(b)), key=lambda each: each.first_time)
        relisted = second.moving and first.time < second.first_time
        return first.platform == second.platform and bool(first.number) and not relisted

    def _belongs(self, thing: Object, group: list[Object], words: Words) -> bool:
        """What one vehicle saw standing stays where it was, whatever another has since seen walk away."""
        one, other = self._source(thing), self._source(group[0])
        reach_m = _APART_CE90S * math.hypot(one.ce90_m, other.ce90_m) + 1.0
        reach_m += PACE_MPS * (
            (one.moving or other.moving) + (one.moving and other.moving) * abs(one.time - other.time)
        )
        if math.dist(thing.ecef, group[0].ecef) > reach_m and not thing.is_at(group[0], self.estimate):
            tracks = {self._tracks.system_track(each.platform, each.track_id or "") for each in (one, other)}
            if None in tracks or len(tracks) > 1:
                return False
        return not any(self._were_told_apart(thing, each) for each in group) and super()._belongs(thing, group, words)

    def _keys(self, group: list[Object]) -> list[str]:
        own = (f"{FLEET}/{each.name.find_id}" for each in group if each.name.find_id)
        return [*own, *(member.key for each in group for member in self._source(each).members)]

    def _members(self, thing: Object) -> tuple[Member, ...]:
        first, *others = self._source(thing).members
        own = replace(first, callsign=first.callsign or thing.name.callsign, place=super()._members(thing)[0].place)
        return own, *others

    def _told(self, group: list[Object]) -> list[Object]:
        """A merged find is told again only when that changes."""
        now = group[0].name.find_id, self.author.search_id
        return [t for t in group if not t.published or (t.published.merged_into, t.published.search_id) != now]

    def _is_named(self, leader: Object) -> bool:
        return self._heirs.get(leader) not in self._unnamed and super()._is_named(leader)

    def _christen(self, thing: Object, name: Name) -> None:
        """Its id comes from its source's, so marks still reach it if the saved search is lost."""
        find_id, callsign = hashlib.sha256(thing.key.encode()).hexdigest()[:16], self._source(thing).callsign
        self._name(thing, name._replace(find_id=find_id, callsign=callsign or name.callsign), thing.key)

    def _message(self, thing: Object, now: float) -> Find:
        group, heir = thing.group if thing is thing.group[0] else [thing], self._heirs.get(thing)
        sources = [self._source(each) for each in group]
        track = self._tracks.system_track((last := max(sources, key=lambda s: s.time)).platform, last.track_id or "")
        message = replace(
            super()._message(thing, now),
            search_id=self.author.search_id,
            track_id=track.name or None if track else None,
            seen_by=tuple(sorted({name for each in sources for name in each.seen_by or (each.platform,)})),
            parts=tuple(sorted(each.key for each in group)) if thing is thing.group[0] and not heir else (),
        )
        if not message.callsign.startswith(self.author.prefix):  # an upgraded vehicle may have been given a callsign
            message.callsign = self._source(thing).callsign
        return replace(message, state="merged", merged_into=heir.name.find_id) if heir else message


def _has_lost_words(merged: Find, survivor: Find) -> bool:
    """An earlier release could merge a confirmed find into a dismissed one."""
    kept = merged.note in survivor.note and (merged.verdict != "confirmed" or survivor.verdict == "confirmed")
    return not kept and all(member.key != key_of(merged) for member in survivor.members)
