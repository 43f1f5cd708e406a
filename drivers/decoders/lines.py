"""The part that line-based decoders share: cutting lines, and counting what they hold."""

import re
from typing import Any

from drivers.decoders.base import Decoder, Settings
from drivers.fields import NO_FIX, build, is_all_zeros, without_placeholder
from drivers.messages import Event, Message, Position, Problem

MAX_LINE_BYTES = 65_536
SIGHTING = re.compile(rb'"type"\s*:\s*"(observation|range)"')


class LineDecoder(Decoder):
    """Cuts a stream at LF, CR LF or CR, and hands whole lines to `read`."""

    BOUND = MAX_LINE_BYTES + 1

    def __init__(self, settings: Settings | None = None, date_hint: float | None = None) -> None:
        super().__init__(settings, date_hint)
        self.line = 0
        """The number of lines already read."""
        self._after_cr = False

    def feed(self, data: bytes, now: float | None = None) -> list[Event]:
        if not data:
            return []
        text = self._buffer + (data.removeprefix(b"\n") if self._after_cr else data)
        self._after_cr = data.endswith(b"\r")
        end = max(text.rfind(b"\n"), text.rfind(b"\r")) + 1
        self._buffer = text[end : end + self.BOUND]  # the head of an overlong line is enough to refuse it
        return self.read_all(text[:end])

    def feed_datagram(self, data: bytes, now: float | None = None) -> list[Event]:
        return self.feed(data, now) + self.flush(now)

    def flush(self, now: float | None = None) -> list[Event]:
        rest, self._buffer = self._buffer, b""
        return self.read_all(rest)

    def read_all(self, text: bytes) -> list[Event]:
        events: list[Event] = []
        for line in text.splitlines():
            self.line += 1
            if len(line) > MAX_LINE_BYTES:
                events.append(
                    Problem(
                        "limit",
                        f"the line is longer than {MAX_LINE_BYTES} bytes",
                        self.line,
                        bool(SIGHTING.search(line[:MAX_LINE_BYTES])),
                    )
                )
            elif line.strip():
                events += self.read(line.removeprefix(b"\xef\xbb\xbf"))
        return events

    def read(self, line: bytes) -> list[Event]:
        raise NotImplementedError

    def build(self, kind: str, fields: dict[str, Any]) -> Event:
        """A message from fields that may be text, or the problem with them."""
        if isinstance(message := build(kind, fields, self.line), Problem):
            return message
        self.count(kind)
        return self.screen(message)

    def screen(self, message: Message) -> Event:
        no_fix = isinstance(message, Position) and not (message.lat_deg or message.lon_deg) and self.is_no_fix(message)
        return NO_FIX if no_fix else without_placeholder(message)

    def is_no_fix(self, message: Position) -> bool:
        return is_all_zeros(message)
