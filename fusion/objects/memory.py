"""Every find of a search: which one a newcomer is, which two are one, and which must go."""

import math
from collections import Counter, deque
from collections.abc import Iterable

from fusion.geolocation.corrections import Estimate
from fusion.objects.catalogue import Catalogue, margin
from fusion.objects.identity import Judge, reach_m
from fusion.objects.item import MAX_BESIDE, Item, bounded
from fusion.objects.news import QUIET_S, differs, has_news, is_urgent
from fusion.objects.observations import fit_of, look_of_message
from fusion.results import Find, Mark, Removed
from fusion.tracking.names import lasting_id

MAX_GLIMPSES = 1000
_SURE, _IMPLAUSIBLE = math.log(20.0), -2.0  # log odds; between them, a newcomer that can wait does
_LIKELY, _YOUNG_S = math.log(2.0), 15.0  # a newcomer may take this long to show that it moves
_PROOF = 3  # glimpses at one place, with no name to tie them. Over a flight, two false ones do meet
_REVIEWS = 25  # finds moved by the adjustment in one tick: 5,000 take under two minutes, and no frame waits


class Memory:
    """`estimate` is the adjustment's, of the constants alone. `items` holds the merged finds too."""

    def __init__(self, limit: int, estimate: Estimate) -> None:
        self.estimate, self.items = estimate, dict[str, Item]()
        self.dropped: Counter[str] = Counter()
        self._limit, self._number, self._judge = limit, 0, Judge()
        self._finds, self._glimpses = Catalogue(self._judge), Catalogue(self._judge)
        self._by_number: dict[int, Item] = {}
        self._changed: dict[Item, None] = {}
        self._removed: list[Removed] = []
        self._reviews: deque[Item] = deque()
        self._reviewed = estimate

    def __len__(self) -> int:
        return len(self._finds)

    def clarity(self, newcomer: Item) -> float:
        return margin(self._finds.rank(newcomer, self.estimate))

    def admit(self, newcomer: Item, can_wait: bool = False) -> Item | None:
        """The find that a settled item is, old or new. None if that is not clear yet."""
        ranking = self._finds.rank(newcomer, self.estimate)
        if ranking and can_wait and margin(ranking) < _SURE and ranking[0][0] > _IMPLAUSIBLE:
            return None
        if ranking and ranking[0][0] > 0:
            found = ranking[0][1]
            self._judge.count(newcomer, found)
            found.absorb(newcomer, self.estimate)
        else:
            found, self._number = newcomer, self._number + 1
            found.number = self._number
            found.find_id = lasting_id(found.first_time, f"f{found.number}")
            self._enrol(found)
        for number in found.beside:
            if other := self._by_number.get(number):
                other.beside = bounded(other.beside | {found.number: None}, MAX_BESIDE)
        if margin(earlier := self._glimpses.rank(found, self.estimate)) > _SURE:
            self._glimpses.discard(earlier[0][1])
            found.absorb(earlier[0][1], self.estimate)
        self.touch(found)
        return found

    def glimpse(self, newcomer: Item) -> Item | None:
        """A sighting that nothing vouches for. It may join a find, or make one with others like it."""
        if (ranking := self._finds.rank(newcomer, self.estimate)) and ranking[0][0] > 0:
            return self.admit(newcomer) if margin(ranking) > 0 else None
        if margin(ranking := self._glimpses.rank(newcomer, self.estimate)) > 0:
            self._glimpses.discard(earlier := ranking[0][1])
            named = earlier.has_name_of(newcomer)
            newcomer.absorb(earlier, self.estimate)
            newcomer.settle(self.estimate)
            if named or newcomer.sightings >= _PROOF:
                return self.admit(newcomer)
        self._glimpses.put(newcomer)
        if len(self._glimpses) > MAX_GLIMPSES:
            self._glimpses.discard(next(iter(self._glimpses)))
        return None

    def seen_together(self, item: Item, others: Iterable[Item]) -> None:
        """Only neighbours need be remembered: those that could ever be taken for it."""
        reach = 2 * reach_m(item, standing=True)
        near = [
            (m, o.number, o)
            for o in others
            if o.number and o is not item and (m := math.dist(item.ecef, o.ecef)) < reach
        ]
        for _, number, other in sorted(near, key=lambda each: each[:2])[MAX_BESIDE - 1 :: -1]:
            item.beside[number] = None
            if item.number and item.number not in other.beside:
                other.beside = bounded(other.beside | {item.number: None}, MAX_BESIDE)
        item.beside = bounded(item.beside, MAX_BESIDE)

    def touch(self, item: Item) -> None:
        """It has changed."""
        item.settle(self.estimate)
        if item.find_id in self.items and not item.heir:
            self._finds.put(item)
            self._changed[item] = None

    def reconsider(self, item: Item) -> None:
        """Merge it with another, if they have proved to be one. Of a mover, no more than good odds can be had."""
        if item in self._finds and not (item.moving and item.time - item.first_time > _YOUNG_S):
            ranking = self._finds.rank(item, self.estimate)
            if margin(ranking) > (_LIKELY if item.moving else _SURE):
                self.merge(item, ranking[0][1])

    def merge(self, a: Item, b: Item) -> None:
        """The older number stays. Neighbours that were seen together are left as they are."""
        if a is b or a not in self._finds or b not in self._finds or a.number in b.beside or b.number in a.beside:
            return
        kept, gone = (a, b) if a.number < b.number else (b, a)
        kept.absorb(gone, self.estimate)
        self._finds.discard(gone)
        self._inherit(kept, gone)
        self.touch(kept)
        self._changed[gone] = None

    def mark(self, mark: Mark) -> None:
        if (item := self.items.get(mark.find_id)) and mark.revision >= item.revision:
            item.name, item.note, item.verdict, item.revision = mark.name, mark.note, mark.verdict, mark.revision
            self._changed[item] = None
            if (kept := item.survivor()) is not item and kept in self._finds:
                self._inherit(kept, item)

    def restore(self, finds: Iterable[Find]) -> None:
        """From before a restart. That run's corrections are gone, so each place stays as it was."""
        for find in sorted(finds, key=lambda find: find.number):
            self._number, heir = max(self._number, find.number), self.items.get(find.merged_into or "")
            fit = fit_of([look_of_message(find, self.estimate)])
            item = Item(find.origin, find.first_time, find.time, fit, find.find_id, find.number, alone=fit, heir=heir)
            item.restless, item.sightings, item.beside = find.moving, find.sightings, dict.fromkeys(find.beside)
            item.id, item.label, item.track_id = find.id, find.label, find.track_id
            item.name, item.note, item.verdict, item.revision = find.name, find.note, find.verdict, find.revision
            self._enrol(item)
            self.touch(item)
            self._changed[item] = None
            if find.state == "merged" and not heir:
                self._remove(item)

    def clear(self) -> None:
        for item in list(self.items.values()):
            self._remove(item)
        self._number, self._glimpses = 0, Catalogue(self._judge)

    def news(self, now: float, last: bool = False) -> list[Find | Removed]:
        """With `last`, every find that differs from its last message at all."""
        if last:
            self._reviews = deque(self._finds)
            self._changed |= dict.fromkeys(self._finds)
        elif self._reviewed is not self.estimate and not self._reviews:
            self._reviews, self._reviewed = deque(self._finds), self.estimate
        self._review(len(self._reviews) if last else _REVIEWS)
        news: list[Find | Removed] = [*self._removed]
        self._removed = []
        for item in list(self._changed):
            urgent = last or is_urgent(item)
            if urgent or (item.said and abs(now - item.said.updated) >= QUIET_S):
                del self._changed[item]
                if (urgent or has_news(item)) and differs(message := item.message(self.estimate, now), item.said):
                    item.said = message
                    news.append(message)
        return news

    def _review(self, most: int) -> None:
        for _ in range(min(most, len(self._reviews))):
            item = self._reviews.popleft()
            if item in self._finds and item.settled_under is not self.estimate:
                self.touch(item)
                if has_news(item):
                    self.reconsider(item)

    def _inherit(self, kept: Item, gone: Item) -> None:
        """Not a dismissal, which may have been for being a duplicate."""
        if not kept.revision and gone.verdict != "dismissed" and (gone.name or gone.note or gone.verdict):
            kept.name, kept.note, kept.verdict, self._changed[kept] = gone.name, gone.note, gone.verdict, None

    def _enrol(self, item: Item) -> None:
        if len(self.items) >= self._limit:
            self._remove(gone := min(self.items.values(), key=_worth))
            self.dropped["finds_over_limit"] += not gone.heir
        self.items[item.find_id] = self._by_number[item.number] = item

    def _remove(self, item: Item) -> None:
        self._finds.discard(item)
        self._changed.pop(item, None)
        self._by_number.pop(item.number, None)
        del self.items[item.find_id]
        self._removed.append(Removed(time=item.time, kind="find", key=item.find_id))


def _worth(item: Item) -> tuple[bool, bool, bool, bool, float]:
    """Merged ones go first, and then the longest unseen; but those in view, or that a person chose, go last."""
    chosen = item.origin == "marked" or bool(item.revision or item.name or item.note)
    return not item.heir, item.verdict == "confirmed", chosen, item.viewers > 0, item.time
