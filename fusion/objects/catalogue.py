"""Every find of one platform: which one a newcomer is, which two are one, and which must go."""

import heapq
import math
from collections import Counter
from collections.abc import Iterable, Mapping

from fusion.geolocation.corrections import Estimate
from fusion.objects.association import Hypothesis, associate
from fusion.objects.object import MAX_BESIDE, Object
from fusion.objects.observations import better
from fusion.objects.scorer import Index, Scorer, labels_differ, reach_m

MAX_CANDIDATES = 1000
SURE, _IMPLAUSIBLE = math.log(20.0), -2.0  # log odds; between them, a newcomer that can wait does
LIKELY, _YOUNG_S = math.log(2.0), 15.0  # a newcomer may take this long to show that it moves
_PROOF = 3  # lone sightings at one place, with no name to tie them. Over a flight, two false ones do meet


class Catalogue:
    """`estimate` is the adjustment's, of the constants alone. `objects` are in order of age, merged ones included."""

    def __init__(self, limit: int, estimate: Estimate, scorer: Scorer) -> None:
        self.estimate, self.objects, self.dropped = estimate, dict[Object, int](), Counter[str]()
        self._limit, self._count, self._scorer = limit, 0, scorer
        self._leaders, self._candidates = Index(self._scorer), Index(self._scorer)
        self._lapsed: list[Object] = []
        self._changed: dict[Object, bool] = {}
        """Leaders, and whether their message is urgent."""

    def admit(self, newcomers: Mapping[Object, bool], over: bool = False) -> dict[Object, Object]:
        """The find that each settled newcomer is, old or new. One that can wait is left out while that is not clear.

        Whatever passes a find that people have judged must not carry it off. So until its track is `over`, a newcomer
        stays a candidate under that find's `cover`, and is admitted again as more is seen of it.
        """
        hypotheses, admitted = self._associate(self._leaders, newcomers), dict[Object, Object]()
        for new, can_wait in newcomers.items():
            best, covered = hypotheses.get(new), new.cover
            if best and can_wait and not covered and best.margin < SURE and best.log_odds > _IMPLAUSIBLE:
                continue
            if covered:
                new.cover, covered.viewers = None, covered.viewers - new.viewers
                self.touch(covered)
            found = max(best.candidate.group, key=lambda each: each.time) if best and best.log_odds > 0 else None
            if found and (found.verdict == "dismissed" or (_holds_its_place(found, new) and new.viewers and not over)):
                if found.verdict != "dismissed" and not new.unsettled:
                    found.alone = better(found.alone, new.fit(self.estimate), self.estimate)
                new.cover, found.viewers, found.track_id = found, found.viewers + new.viewers, new.track_id
                found.time, found.sightings = max(found.time, new.time), found.sightings + new.sightings
                new.sightings = 0
                for neighbour in (each for each in new.beside if not each.group):
                    neighbour.stand_beside(found)
            elif found:
                self._scorer.count(new, found)
                found.absorb(new, self.estimate)
            else:
                new.sightings = max(new.sightings, 1)
                self.add(found := new)
            if not new.cover:
                self._take_up(found)
            self.touch(admitted.setdefault(new, found))
        return admitted

    def propose(self, new: Object) -> Object | None:
        """A sighting that nothing vouches for. It may join a find, or make one with others like it."""
        if (best := self._best(self._leaders, new)) and best.log_odds > 0:
            return self.admit({new: False})[new] if best.margin > 0 else None
        if (best := self._best(self._candidates, new)) and best.margin > 0:
            self._candidates.discard(best.candidate)
            named = best.candidate.has_name_of(new)
            new.absorb(best.candidate, self.estimate)
            new.settle(self.estimate)
            if named or new.sightings >= _PROOF:
                return self.admit({new: False})[new]
        self._candidates.put(new)
        if len(self._candidates) > MAX_CANDIDATES:
            self._candidates.discard(oldest := next(iter(self._candidates)))
            self._lapsed += [oldest] * bool(oldest.photographed)
        return None

    def take_lapsed(self, closing: bool) -> list[Object]:
        """The candidates from photos that will get no more evidence."""
        lapsed, self._lapsed = self._lapsed, []
        for candidate in [each for each in self._candidates if each.photographed] if closing else ():
            self._candidates.discard(candidate)
            lapsed.append(candidate)
        return lapsed

    def seen_together(self, thing: Object, others: Iterable[Object]) -> None:
        """Only neighbours need be remembered: those that could ever be taken for it."""
        reach = 2 * reach_m(thing, standing=True)
        ranges = {o: math.dist(thing.ecef, o.ecef) for o in others if o not in (thing, thing.cover)}
        for other in sorted((o for o in ranges if ranges[o] < reach), key=ranges.__getitem__)[MAX_BESIDE - 1 :: -1]:
            for one, neighbour in ((thing, other), (other, thing)):
                if neighbour.group or not one.group:  # a newcomer tells its neighbours once it is a find
                    one.stand_beside(neighbour)

    def add(self, thing: Object) -> None:
        self._count += 1
        thing.group, self.objects[thing] = [thing], self._count

    def trim(self) -> None:
        excess = len(self.objects) - self._limit
        for gone in heapq.nsmallest(excess, self.objects, key=_worth) if excess > 0 else ():
            self.dropped["finds_over_limit"] += len(gone.group) == 1
            self.remove(gone)

    def remove(self, thing: Object) -> None:
        self.regroup([each for each in thing.group if each is not thing])
        thing.group, thing.fused, thing.beside = [thing], None, {}
        self._leaders.discard(thing)
        self._changed.pop(thing, None)
        del self.objects[thing]

    def touch(self, thing: Object, urgent: bool = False) -> None:
        """It has changed."""
        thing.settle(self.estimate)
        if thing in self.objects:
            (leader := thing.group[0]).fuse(self.estimate)
            self._leaders.put(leader)
            self._changed[leader] = urgent or self._changed.get(leader, False)

    def reconsider(self, thing: Object) -> None:
        """Merge it with another, if they have proved to be one. Of a mover, no more than good odds can be had."""
        whole = thing.whole
        if thing in self.objects and not (whole.moving and whole.time - whole.first_time > _YOUNG_S):
            best = self._best(self._leaders, thing.group[0])
            if best and best.margin > (LIKELY if whole.moving else SURE):
                self.merge(thing, best.candidate)

    def merge(self, a: Object, b: Object) -> None:
        if a in self.objects and b in self.objects and a.group is not b.group and self._may_merge(a, b):
            self.regroup([*a.group, *b.group])

    def regroup(self, members: list[Object]) -> None:
        """The oldest leads, so its callsign stays."""
        members.sort(key=self.objects.__getitem__)
        for each in members:
            each.group, each.fused = members, None
            self._leaders.discard(each)
            self._changed.pop(each, None)
        for leader in members[:1]:
            self.touch(leader, urgent=True)

    def _may_merge(self, a: Object, b: Object) -> bool:
        """Whatever the odds. Were two kinds of thing merged, one of them would be off the list."""
        return not (labels_differ(a.whole, b.whole) or _were_seen_together(a, b))

    def _may_be(self, thing: Object, other: Object) -> bool:
        """The associator's gate. Two tracks that live at once are two objects."""
        new, known = thing.whole, other.whole
        if not other.group:  # a lone sighting, which a frame has only one of
            return not (new.moving or other.time == new.time or _were_seen_together(thing, other))
        if thing.group:
            apart = other.last_time >= new.first_time if new.moving or known.moving else thing.in_view and other.in_view
            return not (apart or (new.moving and _holds_its_place(other, new))) and self._may_merge(thing, other)
        rivals = sum(each.viewers for each in other.group) - new.viewers * (new.cover in other.group)
        if _were_seen_together(new, other) or (new.viewers and rivals and other.last_time >= new.first_time):
            return False
        if other.verdict == "dismissed" and (new.origin == "marked" or new.label != known.label or known.moving):
            return False
        if other.verdict == "dismissed" or _holds_its_place(other, new):
            return not (new.moving or labels_differ(new, known)) and new.is_at(known, self.estimate)
        return not labels_differ(new, known) or (bool(new.has_name_of(known)) and not other.verdict)

    def _associate(self, index: Index, things: Iterable[Object]) -> dict[Object, Hypothesis[Object]]:
        """A dismissed find must be likely to take a newcomer. A cover keeps it, unless that is surely wrong."""
        log_odds = {thing: index.log_odds(thing, self.estimate, self._may_be) for thing in things}
        for thing, odds in log_odds.items():
            for other in odds:
                odds[other] += SURE if thing.cover in other.group else -LIKELY * (other.verdict == "dismissed")
        return associate(log_odds)

    def _best(self, index: Index, thing: Object) -> Hypothesis[Object] | None:
        return self._associate(index, [thing]).get(thing) if len(index) else None

    def _take_up(self, found: Object) -> None:
        """Its neighbours learn of it, and it gets the lone sighting that was surely of it."""
        if (earlier := self._best(self._candidates, found)) and earlier.margin > SURE:
            self._candidates.discard(earlier.candidate)
            found.absorb(earlier.candidate, self.estimate)
        for neighbour in list(found.beside):
            neighbour.stand_beside(found)
        found.beside = {neighbour: None for neighbour in found.beside if neighbour.group and neighbour is not found}


def _holds_its_place(find: Object, new: Object) -> bool:
    """Only its own track, or its own id, moves one that was confirmed where it stood."""
    return find.verdict == "confirmed" and not (find.whole.moving or new.has_name_of(find.whole))


def _were_seen_together(a: Object, b: Object) -> bool:
    return any(x in y.beside or y in x.beside for x in a.group or (a,) for y in b.group or (b,))


def _worth(thing: Object) -> tuple[bool, bool, bool, bool, float]:
    """Merged ones with no news go first, and then the longest unseen; but those in view, or chosen, go last."""
    chosen = thing.origin == "marked" or bool(thing.published and thing.published.words)
    needed = thing.group[0] is thing or thing.time == thing.last_time or thing.viewers > 0
    return needed, thing.verdict == "confirmed", chosen, thing.in_view, thing.last_time
