"""The `json` protocol: one object a line, a datagram or an MQTT message."""

import itertools
import json
import re
from collections import Counter

import msgspec

from drivers.decoders.lines import MAX_LINE_BYTES, SIGHTING, LineDecoder
from drivers.fields import NO_CONFIDENCE
from drivers.messages import Event, Message, Observation, Position, Problem

MAX_NESTING = 32

_decode = msgspec.json.Decoder(Message).decode
_STRING = re.compile(rb'"(?:[^"\\]|\\.)*+"?')


class JsonDecoder(LineDecoder):
    """Well-formed lines take a fast path; the rest are read again, leniently, to use or explain them."""

    def feed_datagram(self, data: bytes, now: float | None = None) -> list[Event]:
        if data.lstrip().startswith((b"{\n", b"{\r")):  # one object, printed over several lines
            data = data.replace(b"\n", b" ").replace(b"\r", b" ")
        return super().feed_datagram(data, now)

    def read_all(self, text: bytes) -> list[Event]:
        lines = text.splitlines()
        if not lines or b"[" in text or text.count(b"{") > len(lines) or max(map(len, lines)) > MAX_LINE_BYTES:
            return super().read_all(text)
        try:
            messages: list[Event] = list(map(_decode, lines))
        except (msgspec.MsgspecError, UnicodeError):
            return super().read_all(text)
        counts = Counter(map(type, messages))
        if Position in counts and not all(each.lat_deg for each in messages if type(each) is Position):
            return super().read_all(text)  # it may be no fix
        if Observation in counts and any(m.confidence == NO_CONFIDENCE for m in messages if type(m) is Observation):
            return super().read_all(text)
        self.line += len(lines)
        for cls, count in counts.items():
            self.kinds[cls.__name__.lower()] += count
        return messages

    def read(self, line: bytes) -> list[Event]:
        if _too_deep(line):
            return [self._problem(line, f"the JSON is nested more than {MAX_NESTING} deep", limit=True)]
        try:
            message = _decode(line)
        except (msgspec.MsgspecError, UnicodeError):
            return self._read_leniently(line)
        self.count(type(message).__name__.lower())
        return [self.screen(message)]

    def _read_leniently(self, line: bytes) -> list[Event]:
        if line.lstrip().startswith(b"#"):
            return []
        try:
            fields = json.loads(line.decode())
            json.dumps(fields, ensure_ascii=False).encode()  # half a surrogate pair could never be published
        except UnicodeError:
            return [self._problem(line, "the text is not UTF-8; save it as UTF-8")]
        except ValueError as error:
            return [self._problem(line, f"not JSON ({str(error).partition(': line')[0]}): {line[:40]!r}")]
        if not isinstance(fields, dict):
            return [self._problem(line, "not a JSON object; send one object a line")]
        fields = {key.strip().lower(): value for key, value in fields.items()}
        return [self.build(str(fields.get("type", "")).strip().lower(), fields)]

    def _problem(self, line: bytes, cause: str, limit: bool = False) -> Problem:
        return Problem("limit" if limit else "malformed", cause, self.line, bool(SIGHTING.search(line)))


def _too_deep(line: bytes) -> bool:
    if line.count(b"[") + line.count(b"{") <= MAX_NESTING:
        return False
    brackets = re.findall(rb"[][{}]", _STRING.sub(b"", line))
    return any(depth > MAX_NESTING for depth in itertools.accumulate(1 if b in b"[{" else -1 for b in brackets))
