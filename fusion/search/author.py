"""One platform's part in the search: its id, its callsigns, and beginning anew."""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from fusion.results import FLEET, MAX_REVISION, Cleared, Find, Lasting, Search, Searched
from fusion.search.document import LEGACY, Document
from fusion.search.words import checksums
from fusion.tracking.names import lasting_id

_MOST_KNOWN = 1000  # notes and confirmations of one vehicle that a clear lists: 11 kB
_UNDER_WAY_S = 2.0  # what a vehicle sees while a clear travels to it is cleared too; what stays in view is found anew


class Name(NamedTuple):
    find_id: str
    number: int
    callsign: str
    search_id: str


UNNAMED = Name("", 0, "", "")


def prefix_of(platform: str, callsign: str | None) -> str:
    """What stands before a find's number."""
    return callsign if callsign and not callsign[-1].isdigit() else f"{callsign or platform}-"


class Author:
    """A number must be on disk before its callsign is heard, or a restart would give it again.

    So once `reserve` has been called, `names` waits for it. Where the disk fails, the callsign gets letters that
    belong to this run alone.
    """

    def __init__(self, platform: str, callsign: str | None, run_id: str) -> None:
        self.document, self.platform, self._run_id = Document(), platform, run_id
        self.prefix = prefix_of(platform, callsign)
        self.search_id, self.last_number = self._digest("").hex()[:10], 0
        self._begun, self._wanted, self._reserved, self._saved = False, 0, math.inf, math.inf

    def head(self, time: float) -> Search:
        cleared = self.document.cleared
        return Search(
            time=time,
            platform=self.platform,
            search_id=self.search_id,
            last_number=self.last_number,
            cleared=tuple(end for p, ends in cleared.items() if self.platform in (FLEET, p) for end in ends.values()),
        )

    def claim(self, saved: Lasting) -> Lasting:
        """A message of an earlier run as its own. That may have been of another release, or under another id."""
        old, saved = saved.platform, replace(saved, platform=self.platform, search_id=saved.search_id or LEGACY)
        if isinstance(saved, Search):
            ends = (replace(end, platform=self.platform) for end in saved.cleared if end.platform == old)
            return replace(saved, cleared=tuple(ends))
        if isinstance(saved, Searched):
            return saved

        def own(key: str) -> str:
            return self.platform + key.removeprefix(old) if key.startswith(f"{old}/") else key

        return replace(
            saved,
            callsign=saved.callsign or f"{self.prefix}{saved.number}",
            members=tuple(replace(member, key=own(member.key)) for member in saved.members),
            words=tuple(replace(word, about={own(k): t for k, t in word.about.items()}) for word in saved.words),
        )

    def resume(self, saved: Sequence[Lasting]) -> None:
        """From its own messages of earlier runs. It goes on with their search, unless it has begun one."""
        if saved and not self._begun:
            self.search_id = max(saved, key=lambda each: (isinstance(each, Search), each.time)).search_id or LEGACY
        for each in saved:
            self._begun = True
            if isinstance(each, Find) and not self.document.is_cleared(each):
                self.last_number = max(self.last_number, each.number)
            elif isinstance(each, Search) and each.search_id == self.search_id:
                self.last_number = max(self.last_number, each.last_number)

    def clearing(self, time: float, heard: Mapping[str, float]) -> Search:
        """The message that gives up all that this copy knows. `heard` is the time of each platform's last message."""
        own = sorted({self.search_id, *self.document.cleared.get(self.platform, ())})
        ends = {(self.platform, name): Cleared(self.platform, name, time) for name in own}
        said: dict[tuple[str, str], set[int]] = {}
        for each in self.document.entries():
            key, number = (each.platform, each.search_id or LEGACY), each.number if isinstance(each, Find) else 0
            end = ends.get(key) or Cleared(*key, heard.get(each.platform, 0.0) + _UNDER_WAY_S, 0)
            ends[key] = Cleared(*key, max(end.time, each.time + _UNDER_WAY_S), max(end.number, number))
            if isinstance(each, Find):
                said.setdefault(key, set()).update(checksums(each))
        for key, known in said.items():
            if key[0] != self.platform and len(known) <= _MOST_KNOWN:
                ends[key] = replace(ends[key], known=tuple(sorted(known)))
        whole = {key: Cleared(*key) for key in ends if key[0] == self.platform and key[1] != LEGACY}
        return self.ending(time, (ends | whole).values())

    def ending(self, time: float, ends: Iterable[Cleared]) -> Search:
        """Each gets its place in the order of its platform's clears, unless it has one."""

        def ordered(end: Cleared) -> Cleared:
            known = self.document.cleared.get(end.platform, {})
            last = min(max((each.order for each in known.values()), default=0) + 1, MAX_REVISION)
            return replace(end, order=known[end.search_id].order if end.search_id in known else last)

        return replace(self.head(time), cleared=tuple(map(ordered, ends)))

    def move_on(self, has_finds: bool) -> bool:
        """Take a new id if this search has been cleared. Numbers begin again if all that were given went with it."""
        ends = self.document.cleared.get(self.platform, {})
        if not (end := ends.get(self.search_id)):
            return False
        if not has_finds and self.last_number <= end.number:
            self.last_number = 0
        while self.search_id in ends:
            self.search_id = self._digest(self.search_id).hex()[:10]
        self._begun, self._wanted = True, 0
        if self._reserved < math.inf:
            self._reserved = self._saved = 0
        return True

    def names(self, first_times: Sequence[float], at_once: bool) -> list[Name]:
        """For as many of these new finds as need not wait for the disk."""
        self._wanted = self.last_number + len(first_times)
        first_times = (
            first_times if at_once else first_times[: int(max(min(self._reserved, self._wanted) - self.last_number, 0))]
        )
        letters = "-" + "".join(chr(ord("A") + byte % 26) for byte in self._digest("unsaved")[:4])
        tag, names = f"-{self.search_id[:6]}" * bool(self.document.cleared.get(self.platform)), []
        for number, time in enumerate(first_times, self.last_number + 1):
            ending = f"{number}{letters * (number > self._saved)}"
            names.append(Name(lasting_id(time, f"f{ending}{tag}"), number, self.prefix + ending, self.search_id))
        self.last_number, self._begun = self.last_number + len(names), self._begun or bool(names)
        return names

    def reservation(self, time: float) -> Search | None:
        """What should be saved now, if anything."""
        return replace(self.head(time), last_number=self._wanted) if self._wanted > self._reserved else None

    def reserve(self, reservation: Search | None, saved: bool = True) -> None:
        """None only switches the waiting on."""
        if reservation is None:
            self._reserved = self._saved = 0
        elif reservation.search_id == self.search_id:
            self._reserved = max(self._reserved, reservation.last_number)
            self._saved = max(self._saved, reservation.last_number * saved)

    def _digest(self, salt: str) -> bytes:
        return hashlib.sha256(f"{self.platform}/{self._run_id}/{salt}".encode()).digest()
