"""A catalogue as one author's finds in the search: their names, people's words on them, and their messages."""

import math
from collections import deque
from collections.abc import Sequence

from msgspec.structs import replace

from fusion.geodesy.ellipsoid import to_ecef
from fusion.geolocation.corrections import Estimate
from fusion.geolocation.uncertainty import CE90_SIGMAS, Spot, describe, rounded
from fusion.objects.catalogue import Catalogue
from fusion.objects.object import Object
from fusion.objects.observations import fit_of, observation_of
from fusion.objects.scorer import Scorer, labels_differ
from fusion.results import Candidate, Find, Lasting, Mark, Member, Published, Removed, Search
from fusion.search.author import Author, Name
from fusion.search.document import key_of
from fusion.search.words import NONE, Words

QUIET_S, REMINDER_S = 2.0, 10.0
"""A place creeps with every observation, and a radio cannot carry all that. These are the least time between two
messages on one find unless the second is urgent, and the most while it is in view.
"""
_SHARE, _LEAST_M = 0.2, 0.2  # of the bound: a smaller change hardly alters the chance that the object is within it
_REVIEWS = 25  # finds moved by the adjustment in one tick: 5,000 take under two minutes, and no frame waits
_REVIEW_S = 10.0  # between rounds of that; a place that waits for one is still honest, by the estimate that it has


class Listing(Catalogue):
    def __init__(self, author: Author, limit: int, estimate: Estimate, scorer: Scorer) -> None:
        super().__init__(limit, estimate, scorer)
        self.author, self.document = author, author.document
        self._by_key, self._unnamed = dict[str, Object](), dict[Object, None]()
        self._removals, self._announces = list[Removed](), False
        self._reviews, self._reviewed = deque[Object](), -math.inf

    def adopt(self, estimate: Estimate) -> None:
        """What a new fault has moved does not wait for the next round of reviews."""
        old, new = (len(each.repairs.changes) if each.repairs else 0 for each in (self.estimate, estimate))
        self.estimate = estimate
        if old != new:
            self._reviews, self._reviewed = deque(), -math.inf

    def add(self, thing: Object) -> None:
        super().add(thing)
        self._unnamed[thing] = None

    def remove(self, thing: Object) -> None:
        super().remove(thing)
        self._unnamed.pop(thing, None)
        self._by_key.pop(thing.key, None)
        if find_id := thing.name.find_id:
            self._by_key.pop(f"{self.author.platform}/{find_id}", None)
            self._withdraw(find_id, thing.time)

    def hear(self, message: Published) -> list[Lasting | Removed]:
        """Put it in the document, and follow what that changes."""
        changes = self.document.put(message)
        things = [self._by_key.get(f"{each.platform}/{each.key}") for each in changes if isinstance(each, Removed)]
        for thing in things:
            if thing and thing in self.objects and thing.key not in self.document.finds:
                self.remove(thing)
        for change in changes:
            if isinstance(change, Search):
                self._announces = True
            elif (
                isinstance(change, Find)
                and (thing := self._by_key.get(key_of(change)))
                and (change.words or change.replaced)
            ):
                self._changed[thing.group[0]] = isinstance(message, Mark) or self._changed.get(thing.group[0], False)
        return changes

    def disown(self, find: Find) -> None:
        """Take an old message of its own off the broker, unless the find is still kept."""
        if key_of(find) not in self._by_key and not (find.state == "merged" and self.document.survivor(key_of(find))):
            self._withdraw(find.find_id, find.time)

    def tell_all(self) -> None:
        self._changed |= dict.fromkeys(self._leaders, True)

    def restore(self, finds: Sequence[Find]) -> None:
        """Its own, from earlier runs. Their corrections are gone, so each place stays as it was."""
        adopted: dict[Object, Find] = {}
        for find in sorted(finds, key=lambda each: each.number):
            thing = self._by_key.get(key := key_of(find))
            if not self.document.put(find):
                self.disown(find)
            elif thing and find.time <= thing.last_time:
                self._changed[thing.group[0]] = True
            else:
                if not thing:
                    self.add(thing := Object.of(find, fit_of([observation_of(find, self.estimate)])))
                    self._name(thing, Name(find.find_id, find.number, find.callsign, find.search_id), key)
                adopted[thing] = self.document.finds[key]
        numbered = {(thing.name.search_id, thing.name.number): thing for thing in self.objects}
        for thing, find in adopted.items():
            own = _as_member(find, self.document.survivor(thing.key) or find)
            thing.become(own, fit_of([observation_of(own, self.estimate)]))
            thing.changed = max([thing.changed, *(m.changed for m in own.members if m.key == thing.key)])
            thing.beside |= {other: None for n in find.beside if (other := numbered.get((find.search_id, n)))}
            self.touch(thing, urgent=True)
        for thing, find in adopted.items():
            leader = self._by_key.get(key_of(self.document.survivor(thing.key) or find), thing)
            if leader.group is not thing.group:
                leader.sightings -= min(thing.sightings, leader.sightings) * (leader in adopted)
                self.regroup([*leader.group, *thing.group])

    def forget(self) -> None:
        """What is not in the search yet."""
        for thing in list(self._unnamed):
            self.remove(thing)
        for candidate in list(self._candidates):
            self._candidates.discard(candidate)

    def updates(self, now: float, closing: bool = False) -> list[Lasting | Removed]:
        """What subscribers should hear. On `closing`, every find that differs from its last message at all."""
        self._review(now, closing)
        self.trim()
        names = self.author.names([thing.first_time for thing in self._unnamed], closing) if self._unnamed else []
        for thing, name in zip(list(self._unnamed), names, strict=False):
            self._christen(thing, name)
        messages: list[Lasting | Removed] = []
        while due := [t for t, urgent in self._changed.items() if (urgent or _is_due(t, now)) and self._is_named(t)]:
            for leader in due:
                messages += self._publish(leader, now) if leader in self._changed else ()
        removals = [each for each in self._removals if f"{each.platform}/{each.key}" not in self._by_key]
        head = [self.author.head(now)] if self._announces else []
        self._removals, self._announces = [], False
        return [*head, *messages, *removals]

    def candidates(self, closing: bool) -> list[Candidate]:
        lapsed = ((each, each.photographed) for each in self.take_lapsed(closing))
        return [replace(last, sightings=each.sightings, **self._spot(each)) for each, last in lapsed if last]

    def _members(self, thing: Object) -> tuple[Member, ...]:
        spot = self._spot(thing) if len(thing.group) > 1 else None
        place = spot and (spot["lat_deg"], spot["lon_deg"], spot["hae_m"], spot["ce90_m"])
        return (Member(thing.key, thing.name.callsign, thing.time, thing.changed, place or None),)

    def _message(self, thing: Object, now: float) -> Find:
        leader, name = thing.group[0], thing.name
        shown = thing.whole if thing is leader else thing
        return Find(
            time=shown.time,
            platform=self.author.platform,
            find_id=name.find_id,
            number=name.number,
            state="merged" if thing is not leader else "in_view" if thing.in_view else "last_seen",
            id=shown.id,
            label=shown.label,
            first_time=shown.first_time,
            updated=rounded(now, 1e6),
            sightings=shown.sightings,
            moving=shown.is_under_way,
            origin=thing.origin,
            track_id=shown.track_id,
            merged_into=None if thing is leader else leader.name.find_id,
            beside=tuple(other.name.number for other in thing.beside if other.name.number and other in self.objects),
            callsign=name.callsign,
            search_id=name.search_id,
            members=tuple(m for each in (thing.group if thing is leader else [thing]) for m in self._members(each)),
            vision=shown.vision,
            picture=next(iter(thing.pictures or shown.pictures), None),
            assumed_ground=bool(shown.assumed_ground),
            **self._spot(shown),
        )

    def _christen(self, thing: Object, name: Name) -> None:
        self._name(thing, name, f"{self.author.platform}/{name.find_id}")

    def _name(self, thing: Object, name: Name, key: str) -> None:
        thing.name, thing.key, self._by_key[key] = name, key, thing
        self._by_key[f"{self.author.platform}/{name.find_id}"] = thing
        self._unnamed.pop(thing, None)

    def _is_named(self, leader: Object) -> bool:
        return not any(each in self._unnamed for each in leader.group)

    def _belongs(self, thing: Object, group: list[Object], words: Words) -> bool:
        """Whether a member may stay with these others."""
        if any(o in thing.beside or labels_differ(thing, o) or words.parts(thing.key, o.key) for o in group):
            return False
        return not words.live or words.dismisses(self._members(thing)) == words.dismisses(self._members(group[0]))

    def _may_merge(self, a: Object, b: Object) -> bool:
        words, both = self._words([*a.group, *b.group]), [each for each in (*a.group, *b.group) if each.key]
        if words.live and any(words.dismisses(self._members(each)) for each in both):
            return False
        return super()._may_merge(a, b) and not any(words.parts(x.key, y.key) for x in a.group for y in b.group)

    def _keys(self, group: list[Object]) -> list[str]:
        return [each.key for each in group if each.key]

    def _words(self, group: list[Object]) -> Words:
        return NONE.join(*map(self.document.words, self._keys(group)))

    def _publish(self, leader: Object, now: float) -> list[Find]:
        """Unless its members must part first; each new group is then due."""
        words, groups = self._words(leader.group), [[leader]]
        for member in leader.group[1:]:
            if home := next((group for group in groups if self._belongs(member, group, words)), None):
                home.append(member)
            else:
                groups.append([member])
        if len(groups) > 1:
            for group in groups:
                self.regroup(group)
            return []
        if not (self._changed.pop(leader) or _is_urgent(leader) or _has_news(leader)):
            return []
        for key in self._keys(leader.group) if words != NONE else ():
            self.document.add_words(key, words)
        messages = {each: words.shown_on(self._message(each, now)) for each in self._told(leader.group)}
        for each in leader.group:
            each.verdict = messages[leader].verdict
        return [message for each, message in messages.items() if self._write(each, message)]

    def _told(self, group: list[Object]) -> list[Object]:
        return group

    def _write(self, thing: Object, message: Find) -> bool:
        if self.document.is_cleared(message):  # it was in the search only as part of another
            self.remove(thing)
            return False
        self.document.put(message)
        if (last := thing.published) and replace(last, run_id="", seq=0, updated=message.updated) == message:
            return False
        thing.published = message
        return True

    def _withdraw(self, find_id: str, time: float) -> None:
        self._removals.append(Removed(time=time, platform=self.author.platform, kind="find", key=find_id))
        self.document.remove(f"{self.author.platform}/{find_id}")

    def _review(self, now: float, last: bool) -> None:
        if last:
            self.tell_all()
        if last or (abs(now - self._reviewed) >= _REVIEW_S and not self._reviews):
            stale = (thing for thing in self.objects if thing.settled_under is not self.estimate)
            self._reviews, self._reviewed = deque(stale), now
        for _ in range(len(self._reviews) if last else min(_REVIEWS, len(self._reviews))):
            if (thing := self._reviews.popleft()) in self.objects and thing.settled_under is not self.estimate:
                self.touch(thing)
                if _has_news(thing.group[0]):
                    self.reconsider(thing)

    def _spot(self, thing: Object) -> Spot:
        ecef, covariance = thing.fit(self.estimate).place(self.estimate)
        return describe(ecef, (covariance if thing.doubt is None else covariance + thing.doubt).tolist())[0]


def _as_member(find: Find, survivor: Find) -> Find:
    """A survivor's place is the whole group's. That goes to the member last seen, and the others have their own."""
    member = next((each for each in survivor.members if each.key == key_of(find)), None)
    if not (member and member.place):
        return find
    if member is max(survivor.members, key=lambda each: each.time):
        return replace(survivor, sightings=find.sightings, first_time=find.first_time)
    lat_deg, lon_deg, hae_m, ce90_m = member.place
    level_m2 = (ce90_m / CE90_SIGMAS) ** 2
    cov_ned_m2 = (level_m2, 0.0, 0.0), (0.0, level_m2, 0.0), (0.0, 0.0, max(level_m2, find.cov_ned_m2[2][2]))
    return replace(find, time=member.time, lat_deg=lat_deg, lon_deg=lon_deg, hae_m=hae_m, cov_ned_m2=cov_ned_m2)


def _is_due(leader: Object, now: float) -> bool:
    return not leader.published or abs(now - leader.published.updated) >= QUIET_S or _is_urgent(leader)


def _is_urgent(leader: Object) -> bool:
    """It has come into view or left it, or a dismissal may have lapsed."""
    if (last := leader.published) is None or (last.state == "in_view") != leader.in_view:
        return True
    return last.verdict == "dismissed" and max(e.changed for e in leader.group) > max(m.changed for m in last.members)


def _has_news(leader: Object) -> bool:
    if (last := leader.published) is None:
        return True
    whole, sigma_m = leader.whole, math.sqrt(sum(last.cov_ned_m2[k][k] for k in range(3)))
    moved_m = math.dist(whole.ecef, to_ecef(math, last.lat_deg, last.lon_deg, last.hae_m))
    now_m = whole.sigma_m if whole.doubt is None else math.sqrt(whole.sigma_m**2 + whole.doubt.trace())
    changed = max(moved_m, 1.5 * abs(now_m - sigma_m)) > max(_SHARE * last.ce90_m, _LEAST_M)
    seen = whole.time - last.time >= REMINDER_S or (whole.time > last.time and not leader.in_view)
    facts = whole.is_under_way, whole.label, len(leader.beside)
    return changed or seen or facts != (last.moving, last.label, len(last.beside))
