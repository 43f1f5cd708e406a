"""Logging that one faulty sensor cannot flood."""

import contextlib
import logging
import sys
import time
from collections.abc import Hashable

BURST, REFILL_S = 5, 30.0
_MAX_TOPICS = 1000


def printable(text: str) -> str:
    """Text from outside must not steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


class RateLimit(logging.Filter):
    """Five lines on a topic, then one every 30 s that says how many were left out."""

    def __init__(self) -> None:
        super().__init__()
        self._topics: dict[Hashable, tuple[float, float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        topic, now = getattr(record, "topic", record.msg), time.monotonic()
        if len(self._topics) > _MAX_TOPICS:
            self._topics.clear()
        credit, then, skipped = self._topics.get(topic, (BURST, now, 0))
        credit = min(credit + (now - then) / REFILL_S, BURST)
        if credit < 1:
            self._topics[topic] = credit, now, skipped + 1
            return False
        self._topics[topic] = credit - 1, now, 0
        note = f" ({skipped} more like it were not shown)" if skipped else ""
        record.msg, record.args = printable(record.getMessage()) + note, None
        return True


class _Stderr(logging.Handler):
    """Looks up standard error each time, as a progress bar replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError, ValueError):  # a closed pipe or a full disk must not stop the caller
            print(self.format(record), file=sys.stderr)


def set_up(level: int = logging.INFO) -> None:
    handler = _Stderr()
    handler.addFilter(RateLimit())
    logger = logging.getLogger("fusion")
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(level)
