"""One platform's search as one broker holds it."""

from collections.abc import Callable

from fusion.results import Find, Mark, Published
from fusion.search.document import MAX_ENTRIES, Document, key_of, mark_of


class Mirror:
    """A plain mark does not say what its speaker had seen. They saw this copy, so it is read against this one."""

    def __init__(self, on_mark: Callable[[Mark], None]) -> None:
        self._document, self._on_mark = Document(), on_mark
        self._early: dict[str, None] = {}

    def put(self, message: Published) -> None:
        """A mark that the broker has passed on, or a find or a removal that it holds."""
        self._document.put(message)
        if isinstance(message, Mark):
            if message.words or message.replaced:
                self._on_mark(message)
                return
            self._early[message.find_id] = None
            if len(self._early) > MAX_ENTRIES:
                del self._early[next(iter(self._early))]
        find = self._document.finds.get(key_of(message)) if isinstance(message, Mark | Find) else None
        if find and self._early.pop(find.find_id, True) is None:
            self._on_mark(mark_of(find, message.time))
