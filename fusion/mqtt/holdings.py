"""What a viewer has had of one platform's search, beside what that platform's index lists. There is no I/O here."""

import logging

import msgspec

from fusion.mqtt.index import MAX_PAGES, Index, index_topic
from fusion.mqtt.topics import ROOT
from fusion.search.document import MAX_ENTRIES

log = logging.getLogger("fusion")


class Stamp(msgspec.Struct, gc=False):
    """As much of a message as tells which it is."""

    run_id: str = ""
    seq: int = 0
    state: str = ""
    seen_by: tuple[str, ...] = ()
    abridged: bool = False


_stamp, _index = msgspec.json.Decoder(Stamp).decode, msgspec.json.Decoder(Index).decode
_UNREADABLE = (msgspec.MsgspecError, ValueError, RecursionError)


def stamp_of(payload: bytes) -> Stamp | None:
    try:
        return _stamp(payload)
    except _UNREADABLE:
        return None


class Holdings:
    """`kinds` are those of `search`, `find` and `searched` that the viewer wants."""

    def __init__(self, platform: str, kinds: frozenset[str]) -> None:
        self.status: Stamp | None = None
        self.held: dict[str, Stamp] = {}
        self.abridged = set[str]()
        self._platform, self._kinds = platform, kinds
        self._head: Index | None = None
        self._pages: dict[int, Index] = {}
        self._unchecked = set[int]()

    @property
    def indexed(self) -> bool:
        """An index of another run than the status's may be from before a step back to an earlier release."""
        return self._head is not None and (self.status is None or self.status.run_id == self._head.run_id)

    def hear(self, leaf: str, payload: bytes) -> Stamp | None:
        self.abridged.discard(leaf)
        if not payload:
            self.held.pop(leaf, None)
        elif (stamp := stamp_of(payload)) and (leaf in self.held or len(self.held) < MAX_ENTRIES):
            self.held[leaf] = stamp
            self.abridged |= {leaf} if stamp.abridged else set()
            return stamp
        return None

    def hear_index(self, name: str, payload: bytes) -> None:
        try:
            index = _index(payload) if payload else None
            if name != "head" and not 0 <= int(name) < MAX_PAGES:
                raise ValueError("there is no such page")
        except _UNREADABLE as error:
            log.warning("the index of %s, %s: skipped (%s)", self._platform, name, error, extra={"topic": "unreadable"})
            return
        if name == "head":
            if not (index and self._head and (index.run_id, index.pages) == (self._head.run_id, self._head.pages)):
                self._unchecked = set(self._pages)
            self._head = index
        elif index:
            self._pages[int(name)] = index
            self._unchecked.add(int(name))

    def pages_lacking(self) -> list[str]:
        """The topics of those that are absent. If one is out of date, which cannot be told, those of all."""
        if not self._head:
            return []
        pages = {n: page for n in range(self._head.pages) if (page := self._pages.get(n)) and self._same_run(page)}
        absent = [n for n in range(self._head.pages) if n not in pages]
        stale = sum(page.edition for page in pages.values()) < self._head.edition
        return [index_topic(self._platform, n) for n in absent or range(self._head.pages * stale)]

    def lacking(self) -> list[str]:
        """The topics of what is listed, and absent or out of date."""
        lacking = {number: self._lacking_on(number) for number in sorted(self._unchecked)}
        self._unchecked = {number for number, leaves in lacking.items() if leaves}
        return [f"{ROOT}/{self._platform}/{leaf}" for leaves in lacking.values() for leaf in leaves]

    def _same_run(self, index: Index | None) -> bool:
        return bool(index and self._head and index.run_id == self._head.run_id)

    def _lacking_on(self, number: int) -> list[str]:
        page = self._pages[number]
        if not (self._head and self._same_run(page) and number < self._head.pages):
            return []

        def lacks(leaf: str, seq: int) -> bool:
            held = self.held.get(leaf)
            return not held or (self.indexed and seq > 0 and (held.run_id != page.run_id or held.seq < seq))

        return [leaf for leaf, seq in page.entries.items() if leaf.split("/")[0] in self._kinds and lacks(leaf, seq)]
