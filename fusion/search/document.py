"""One copy of the search. Each find and tile has one author, whose last message counts; words come from anyone."""

import math
from collections.abc import Mapping, Sized

from msgspec.structs import replace

from fusion.geodesy.ellipsoid import to_ecef
from fusion.results import FLEET, Cleared, Find, Lasting, Mark, Member, Published, Removed, Search, Searched, Status
from fusion.sanity import is_sane
from fusion.search.words import NONE, Words, checksums, of_plain

LEGACY = "legacy"
"""The search of a release that gave it no id. Only times tell one such search from the next."""
MAX_ENTRIES, MAX_CLEARED = 100_000, 32
"""Finds and tiles in all, and as many marks; and cleared searches of each platform."""


def key_of(find: Find | Mark) -> str:
    return f"{find.platform}/{find.find_id}"


def mark_of(find: Find, time: float) -> Mark:
    """All its words, and their sum for a vehicle that knows only plain marks."""
    return Mark(
        time=time,
        platform=find.platform,
        find_id=find.find_id,
        revision=max(find.revision, 1),
        name=find.name,
        note=find.note[:1000],
        verdict=find.verdict,
        words=find.words,
        replaced=find.replaced,
    )


class Document:
    """`finds` show all the words that this copy knows. `left_out` counts what was impossible or beyond the bound."""

    def __init__(self) -> None:
        self.finds: dict[str, Find] = {}
        self.tiles: dict[str, dict[str, Searched]] = {}
        """By tile and platform."""
        self.cleared: dict[str, dict[str, Cleared]] = {}
        """By platform and search."""
        self.left_out = 0
        self.records: dict[str, Find] = {}
        """As their authors sent them."""
        self._words, self._posted, self._early = dict[str, Words](), dict[str, Words](), dict[str, Mark]()
        self._unsure, self._replays = dict[str, None](), set[str]()

    def put(self, message: Published) -> list[Lasting | Removed]:
        """Gives what has changed in this copy."""
        if isinstance(message, Status) and message.replay:  # played again, it has the same numbers
            self._replays.add(message.platform)
        elif isinstance(message, Removed):
            return self._remove(message.platform, message.kind == "find", message.key, message.time)
        elif isinstance(message, Mark):
            return self._put_mark(message)
        elif isinstance(message, Search):
            return self._put_search(message)
        elif isinstance(message, Find) and self._takes(message, self.records.get(key_of(message)), self.finds):
            return self._put_find(message)
        elif isinstance(message, Searched) and self._takes(message, self.tile(message), self.tiles):
            self.tiles.setdefault(message.tile, {})[message.platform] = message
            return [message]
        return []

    def rewound(self) -> "Document":
        """For seeking in a replay: empty but for the words, so that no mark is undone."""
        document = Document()
        document._words = self._words
        return document

    def remove(self, key: str) -> None:
        for held in (self.finds, self.records, self._words, self._posted, self._early):
            held.pop(key, None)

    def tile(self, like: Searched) -> Searched | None:
        return self.tiles.get(like.tile, {}).get(like.platform)

    def is_cleared(self, message: Find | Searched) -> bool:
        """A later tile of a cleared search still holds the old ground."""
        if not (end := self.cleared.get(message.platform, {}).get(message.search_id or LEGACY)):
            return False
        if isinstance(message, Find):
            heard = message.time <= end.time and message.number <= end.number
            return heard and (end.known is None or checksums(message).issubset(end.known))
        return message.time <= end.time or end.search_id != LEGACY

    def entries(self, finds: Mapping[str, Find] | None = None) -> list[Find | Searched]:
        return [*(finds or self.finds).values(), *(tile for tiles in self.tiles.values() for tile in tiles.values())]

    def survivor(self, key: str) -> Find | None:
        """The find that this one has become, if that is known."""
        find = self.finds.get(key)
        for _ in range(100):  # messages of different ages can form a ring
            if not find or find.state != "merged":
                return find
            find = self.finds.get(f"{find.platform}/{find.merged_into}")
        return None

    def words(self, key: str) -> Words:
        return self._words.get(key, NONE)

    def add_words(self, key: str, words: Words) -> list[Lasting | Removed]:
        if (joined := self.words(key).join(words)) == self.words(key):
            return []
        self._words[key] = joined
        if len(self._words) > MAX_ENTRIES and (spare := next((k for k in self._words if k not in self.finds), None)):
            del self._words[spare]
            self.left_out += 1
        return [self._show(key)] if key in self.records else []

    def is_posted(self, key: str, words: Words) -> bool:
        """Whether the find's author has them, or the mark that the broker holds for it does."""
        known = Words.of(self.records[key]) if key in self.records else NONE
        known = known.join(self._posted.get(key, NONE))
        return known.join(words)[:2] == NONE.join(known)[:2]

    def unposted(self, time: float) -> list[Mark]:
        """The marks to send, until they come back, so that each author hears all that this copy knows."""
        finds = (self.finds.get(key) for key in self._unsure)
        owed = [f for f in finds if f and f.number and not self.is_posted(key_of(f), Words.of(f))]
        self._unsure = dict.fromkeys(map(key_of, owed))
        return [mark_of(find, time) for find in owed]

    def reconnect(self) -> None:
        """The broker may have lost its marks."""
        self._posted, self._unsure = {}, dict.fromkeys(self._words)

    def _takes(self, message: Find | Searched, last: Find | Searched | None, kept: Sized) -> bool:
        if not is_sane(message) or (not last and len(kept) >= MAX_ENTRIES):
            self.left_out += 1
            return False
        stale = last and last.run_id == message.run_id and 0 < message.seq < last.seq
        return not (self.is_cleared(message) or (stale and message.platform not in self._replays))

    def _put_find(self, find: Find) -> list[Lasting | Removed]:
        key, before = key_of(find), self.records.get(key_of(find))
        self.records[key] = find if find.members else _completed(find, before)
        changes = [self._show(key), *self._spread(key, Words.of(find))]
        if not find.members and (find.revision or find.name or find.note or find.verdict):
            unmarked = replace(find, name="", note="", verdict=None)
            changes += self._spread(key, of_plain(find, self.finds[key], before or unmarked))
        return changes + (self._put_mark(self._early.pop(key)) if key in self._early else [])

    def _put_mark(self, mark: Mark) -> list[Lasting | Removed]:
        key = key_of(mark)
        self._posted[key], self._unsure[key] = Words.of(mark), None
        if Words.of(mark) == NONE and key not in self.finds:  # a plain one means nothing without its find
            self._early[key] = mark
        for held in (self._posted, self._unsure, self._early):
            if len(held) > MAX_ENTRIES:
                del held[next(iter(held))]
        if key in self.finds and Words.of(mark) == NONE:
            return self._spread(key, of_plain(mark, self.finds[key]))
        return self._spread(key, Words.of(mark))

    def _spread(self, key: str, words: Words) -> list[Lasting | Removed]:
        """Each member gets the words that are about it. A vehicle's topics speak only for its own."""
        if words == NONE:
            return []
        changes, platform = self.add_words(key, words), key.partition("/")[0]
        members = {member.key for member in self.records[key].members} if key in self.records else set()
        for other in sorted(members.union(*(word.about for word in words.live)) - {key}):
            if platform in (FLEET, other.partition("/")[0]):
                own = tuple(word for word in words.live if other in word.about)
                changes += self.add_words(other, Words(own, words.replaced * (other in members), words.revision))
        return changes

    def _show(self, key: str) -> Find:
        self.finds[key] = find = self.words(key).shown_on(self.records[key])
        if key in self._words:
            self._unsure[key] = None
        return find

    def _put_search(self, search: Search) -> list[Lasting | Removed]:
        """The fleet may clear anyone's, and a vehicle its own."""
        before = {platform: dict(ends) for platform, ends in self.cleared.items()}
        for end in (end for end in search.cleared if search.platform in (FLEET, end.platform)):
            ends = self.cleared.setdefault(end.platform, {})
            old = ends.get(end.search_id, end)
            known = None if end.known is None or old.known is None else tuple(sorted({*end.known, *old.known}))
            limits = max(end.time, old.time), max(end.number, old.number), max(end.order, old.order)
            ends[end.search_id] = Cleared(end.platform, end.search_id, *limits, known)
            if len(ends) > MAX_CLEARED:
                del ends[min(ends.values(), key=lambda each: (each.order, each.search_id)).search_id]
        news = self.cleared != before
        changes: list[Lasting | Removed] = [search] if news else []
        for each in filter(self.is_cleared, self.entries(self.records) if news else ()):
            key = each.find_id if isinstance(each, Find) else each.tile
            words = self.words(f"{each.platform}/{key}")  # they stay, as its vehicle may have seen it again
            changes += self._remove(each.platform, isinstance(each, Find), key, search.time)
            self.add_words(f"{each.platform}/{key}", words)
        return changes

    def _remove(self, platform: str, is_find: bool, name: str, time: float) -> list[Lasting | Removed]:
        if is_find:
            known = f"{platform}/{name}" in self.finds
            self.remove(f"{platform}/{name}")
        elif (known := self.tiles.get(name, {}).pop(platform, None) is not None) and not self.tiles[name]:
            del self.tiles[name]
        return [Removed(time=time, platform=platform, kind="find" if is_find else "searched", key=name)] * known


def _completed(find: Find, before: Find | None) -> Find:
    """A find of an earlier release, with what that did not say."""
    callsign = find.callsign or (f"{find.platform}-{find.number}" if find.number else "")
    changed = before.members[0].changed if before else 0.0
    if before and not find.parts:
        apart_m = math.dist(*(to_ecef(math, each.lat_deg, each.lon_deg, each.hae_m) for each in (find, before)))
        set_off = find.moving and (not before.moving or find.track_id not in (before.track_id, None))
        if set_off or find.label != before.label or (not before.moving and apart_m > 2 * (find.ce90_m + before.ce90_m)):
            changed = max(before.time, changed) + 1e-3
    members = tuple(Member(key, callsign, find.time, changed) for key in find.parts or [key_of(find)])
    return replace(find, callsign=callsign, search_id=find.search_id or LEGACY, members=members)
