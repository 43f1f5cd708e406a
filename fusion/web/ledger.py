"""The finds, marks and searched ground that the map holds, in the order of their last changes."""

import itertools
from collections.abc import Iterator
from typing import Any

import msgspec

from fusion.results import Find, Mark, Removed, Searched, leaf_of

MAX_ENTRIES = 50_000
"""Finds and tiles of all vehicles together; and as many marks."""


class Ledger:
    """A removal stays as None, for browsers that have not heard of it."""

    def __init__(self) -> None:
        self.marks: dict[str, Mark] = {}
        self.left_out = 0
        self._entries: dict[str, tuple[int, Find | Searched | None]] = {}

    def clear(self) -> None:
        """Marks stay, so that seeking in a replay does not undo them."""
        self._entries = {}

    def put(self, message: Find | Searched | Removed | Mark, version: int) -> None:
        entry: Find | Searched | None
        if isinstance(message, Mark):
            key = f"{message.platform}/find/{message.find_id}"
            if key in self.marks and message.revision < self.marks[key].revision:
                return
            self.marks[key] = message
            if len(self.marks) > MAX_ENTRIES:
                del self.marks[next(iter(self.marks))]
            if (entry := self._entries.get(key, (0, None))[1]) is None:
                return
        else:
            key, entry = f"{message.platform}/{leaf_of(message)}", None if isinstance(message, Removed) else message
        self._entries.pop(key, None)
        self._entries[key] = version, entry
        if len(self._entries) > MAX_ENTRIES:
            self.left_out += self._entries.pop(next(iter(self._entries)))[1] is not None

    def find(self, platform: str, find_id: str) -> Find | None:
        entry = self._entries.get(key := f"{platform}/find/{find_id}", (0, None))[1]
        return self._marked(key, entry) if isinstance(entry, Find) else None

    def finds(self) -> list[Find]:
        """Those that stand."""
        marked = (self._marked(key, each) for key, (_, each) in self._entries.items() if isinstance(each, Find))
        return [find for find in marked if find.state != "merged" and find.verdict != "dismissed"]

    def unheard(self) -> Iterator[Mark]:
        """Marks that their vehicle has not taken up yet."""
        for key, mark in list(self.marks.items()):
            if isinstance(find := self._entries.get(key, (0, None))[1], Find) and find.revision < mark.revision:
                yield mark

    def since(self, version: int) -> dict[str, Any]:
        recent = itertools.takewhile(lambda item: item[1][0] > version, reversed(self._entries.items()))
        return {key: self._marked(key, e) if isinstance(e, Find) else e for key, (_, e) in list(recent)[::-1]}

    def _marked(self, key: str, find: Find) -> Find:
        """A mark shows at once, even while its vehicle is away."""
        if (mark := self.marks.get(key)) is None or mark.revision < find.revision:
            return find
        return msgspec.structs.replace(
            find, name=mark.name, note=mark.note, verdict=mark.verdict, revision=mark.revision
        )
