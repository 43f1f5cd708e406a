"""The map's copy of the search, with its entries in the order of their last changes."""

import itertools
from typing import Any

from fusion.results import Find, Published, Removed, Search, Searched, leaf_of
from fusion.search.document import MAX_ENTRIES, Document


class Ledger:
    """A removal stays as None, for browsers that have not heard of it."""

    def __init__(self) -> None:
        self.document = Document()
        self._entries: dict[str, tuple[int, Find | Searched | None]] = {}

    def clear(self) -> None:
        self.document, self._entries = self.document.rewound(), {}

    def put(self, message: Published, version: int) -> None:
        for change in self.document.put(message):
            if not isinstance(change, Search):
                self._entries.pop(key := f"{change.platform}/{leaf_of(change)}", None)
                self._entries[key] = version, None if isinstance(change, Removed) else change
        if len(self._entries) > 3 * MAX_ENTRIES:
            self._entries = {key: entry for key, entry in self._entries.items() if entry[1]}

    def find(self, platform: str, find_id: str) -> Find | None:
        return self.document.finds.get(f"{platform}/{find_id}")

    def finds(self) -> list[Find]:
        """Those that stand."""
        return [find for find in self.document.finds.values() if find.state != "merged" and find.verdict != "dismissed"]

    def since(self, version: int) -> dict[str, Any]:
        recent = itertools.takewhile(lambda item: item[1][0] > version, reversed(self._entries.items()))
        return {key: entry for key, (_, entry) in list(recent)[::-1]}
