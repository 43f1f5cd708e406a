"""The list of what a platform's search consists of, by which a viewer tells whether its copy is whole.

It has topics of its own, outside `fusion/v1/`, so that no subscriber who does not know it ever gets it.
"""

import math
from collections.abc import Callable
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from fusion.mqtt.outbox import Message
from fusion.mqtt.topics import INDEX_ROOT

PAGE_ENTRIES = 20  # some 650 bytes, so a broker that takes a find takes a page
MAX_PAGES = 5000
_BYTES_PER_S = 200.0  # for changes to what is listed already: a fortieth of 64 kbit/s
_LONGEST_WAIT_S = 30.0

Leaf = Annotated[str, Meta(pattern=r"^(search|(find|searched)/[0-9A-Za-z_.:-]{1,200})\Z")]


class Index(Struct, gc=False, tag_field="type", tag="index"):
    """A page has `entries`: topics under the platform's, each with the `seq` of its last message, or 0 for any.

    The head has none. It says how many `pages` there are, and its `edition` is the sum of theirs.
    """

    run_id: str
    edition: Annotated[int, Meta(ge=0)]
    pages: Annotated[int, Meta(ge=0, le=MAX_PAGES)] = 0
    entries: Annotated[dict[Leaf, int], Meta(max_length=PAGE_ENTRIES)] = {}


def index_topic(platform: str, page: int | None = None) -> str:
    return f"{INDEX_ROOT}/{platform}/{'head' if page is None else page}"


class Indexer:
    """An entry stays on its page, so a change costs one page and the head."""

    def __init__(self, platform: str, run_id: str, clock: Callable[[], float]) -> None:
        self._platform, self._run_id, self._clock = platform, run_id, clock
        self._pages: list[Index] = []
        self._page_of: dict[str, int] = {}
        self._roomy, self._changed = set[int](), set[int]()
        self._due, self._head_changed = -math.inf, True

    def put(self, leaf: str, seq: int) -> None:
        if leaf not in self._page_of:
            if not self._roomy:
                self._roomy.add(len(self._pages))
                self._pages.append(Index(self._run_id, 0))
            self._page_of[leaf] = min(self._roomy)
            if not leaf.startswith("searched/"):  # on some brokers, a find that is not listed cannot be asked for
                self._due = -math.inf
        page = self._page_of[leaf]
        self._pages[page].entries[leaf] = seq
        self._changed.add(page)
        if len(self._pages[page].entries) == PAGE_ENTRIES:
            self._roomy.discard(page)

    def remove(self, leaf: str) -> None:
        if (page := self._page_of.pop(leaf, None)) is not None:
            del self._pages[page].entries[leaf]
            self._roomy.add(page)
            self._changed.add(page)
            self._due = -math.inf

    def repeat(self, topic: str | None = None) -> None:
        """One message that may not have arrived, or all."""
        self._changed |= {n for n in range(len(self._pages)) if topic in (None, index_topic(self._platform, n))}
        self._due, self._head_changed = -math.inf, True

    def updates(self, at_once: bool) -> list[Message]:
        if not (self._changed or self._head_changed) or (self._clock() < self._due and not at_once):
            return []
        for page in self._changed:
            self._pages[page].edition += 1
        head = Index(self._run_id, sum(page.edition for page in self._pages), len(self._pages))
        messages = [
            Message(0, index_topic(self._platform, number), msgspec.json.encode(each), retain=True)
            for number, each in (*((page, self._pages[page]) for page in sorted(self._changed)), (None, head))
        ]
        size = sum(len(message.topic) + len(message.payload) for message in messages)
        self._due = self._clock() + min(size / _BYTES_PER_S, _LONGEST_WAIT_S)
        self._changed, self._head_changed = set(), False
        return messages
