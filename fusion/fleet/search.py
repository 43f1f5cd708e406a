"""The fleet's copy of the search: what it hears of the vehicles' goes in, and its own finds and ground come out."""

import math
from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from fusion.fleet.finds import Finds
from fusion.fleet.ground import Ground
from fusion.fleet.tracks import Tracks
from fusion.fleet.vehicles import Vehicle
from fusion.results import FLEET, Cleared, Find, Lasting, Published, Removed, Search, Searched
from fusion.search.author import Author
from fusion.search.document import key_of, mark_of

_TILES_PER_TICK = 8  # merging a tile takes some milliseconds
_UNKNOWN = "$unknown"
"""The platform of ground that an earlier release saved without saying whose it was."""


class FleetSearch:
    """It is made of the vehicles' searches, so it takes a new id whenever one of those is cleared."""

    def __init__(self, run_id: str, tracks: Tracks, vehicles: Mapping[str, Vehicle]) -> None:
        self.author = Author(FLEET, None, run_id)
        self.document, self.finds = self.author.document, Finds(self.author, tracks, vehicles)
        self.faults: dict[str, str] = {}
        self._ground, self._callsigns = Ground(self.document), dict[str, str]()

    def hear(self, message: Published) -> None:
        changes = self.finds.hear(message)
        if isinstance(message, Find | Searched) and changes:
            self.finds.on_heard([self.document.records[key_of(message)] if isinstance(message, Find) else message])
        if isinstance(message, Find) and changes:
            self.finds.note(message)
            self._check_callsign(self.document.finds[key_of(message)])
        elif isinstance(message, Searched) and changes and message.platform != _UNKNOWN:
            self.hear(Removed(time=message.time, platform=_UNKNOWN, kind="searched", key=message.tile))
            self.faults.pop(f"{message.platform} search", None)
        elif isinstance(message, Searched) and not changes:
            end = self.document.cleared.get(message.platform, {}).get(message.search_id)
            if end and message.time > end.time:
                cause = f"it has not heard of the new search, so its ground is left out; can it read {FLEET}/search?"
                self.faults[f"{message.platform} search"] = f"{message.platform}: {cause}"
        self.finds.on_heard([each for each in changes if isinstance(each, Removed) and each.platform != FLEET])
        self._ground.changed |= {c.tile: None for c in changes if isinstance(c, Searched)}
        self._ground.changed |= {c.key: None for c in changes if isinstance(c, Removed) and c.kind == "searched"}
        if changes and isinstance(message, Search):
            self._move_on(message.time)

    def restore(self, saved: Sequence[Lasting]) -> None:
        own = [each for each in saved if each.platform == FLEET]
        for head in (each for each in own if isinstance(each, Search)):
            self.finds.hear(head)
        self.author.resume(own)
        for each in saved:
            if each.platform != FLEET or (isinstance(each, Searched) and not each.search_id):
                self.hear(replace(each, platform=_UNKNOWN) if each.platform == FLEET else each)
            elif isinstance(each, Find) and not each.members:
                for part in each.parts:
                    self.hear(_stand_in(each, part))
        self.finds.restore([replace(each, search_id=self.author.search_id) for each in own if isinstance(each, Find)])
        self.adopt([each for each in own if isinstance(each, Searched)])

    def adopt(self, copy: Sequence[Lasting]) -> None:
        """Its own messages, as a broker holds them. The words on them count, and what is out of date is replaced."""
        for each in copy:
            if isinstance(each, Search):
                self.hear(each)
            elif isinstance(each, Searched):
                self._ground.told.add(each.tile)
                self._ground.changed[each.tile] = None
            else:
                if each.words and not self.document.is_cleared(each):
                    self.hear(mark_of(each, each.updated))
                self.finds.disown(each)

    def updates(self, time: float, tick: bool, closing: bool) -> list[Lasting | Removed]:
        self.finds.associate()
        most = math.inf if closing else _TILES_PER_TICK
        ground = self._ground.updates(time, self.author.search_id, most) if tick else ()
        # What outlives its old id has the new one before a viewer hears that the old is cleared.
        return sorted([*ground, *self.finds.updates(time, closing)], key=lambda each: isinstance(each, Search))

    def _move_on(self, time: float) -> None:
        self.document.put(self.author.ending(time, [Cleared(FLEET, self.author.search_id)]))
        for name in [name for name, tiles in self.document.tiles.items() if _UNKNOWN in tiles]:
            self.hear(Removed(time=time, platform=_UNKNOWN, kind="searched", key=name))
        self.author.move_on(bool(self.finds.objects))
        self.finds.tell_all()
        self._ground.changed |= dict.fromkeys(self._ground.told)
        self.faults, self._callsigns = (
            {},
            {f.callsign: k for k, f in self.document.finds.items() if f.platform != FLEET},
        )

    def _check_callsign(self, find: Find) -> None:
        other = self.document.finds.get(self._callsigns.get(find.callsign, ""))
        if find.callsign and other and key_of(other) != key_of(find):
            whose = " and ".join(sorted({find.platform, other.platform}))
            mend = (
                "give each its own callsign" if find.platform != other.platform else "tell them apart by their places"
            )
            self.faults[f"{whose} callsign"] = f"{whose}: two finds are called {find.callsign}; {mend}"
        self._callsigns[find.callsign] = key_of(find)
        if len(self._callsigns) > 2 * len(self.document.finds) + 1000:
            self._callsigns = {name: key for name, key in self._callsigns.items() if key in self.document.finds}


def _stand_in(saved: Find, part: str) -> Find:
    """An earlier release saved only which finds its own were made of. This serves until the vehicle's is heard."""
    platform, _, find_id = part.partition("/")
    number = int(digits) if (digits := find_id.rpartition("-f")[2]).isdecimal() and len(digits) < 10 else 0
    unmarked = replace(saved, name="", note="", verdict=None, revision=0, sightings=saved.sightings // len(saved.parts))
    seen_by = saved.seen_by if platform == "bearings" else ()
    return replace(unmarked, platform=platform, find_id=find_id, number=number, parts=(), seen_by=seen_by, seq=0)
