"""Finds sentences in a stream that may also hold binary, tag blocks and cut-off lines."""

import binascii
import functools
import operator
import re
from collections.abc import Iterator

from drivers.messages import Problem

MAX_SENTENCE_BYTES = 512

# A sentence runs from "$" to the next "$" or unprintable byte: real devices omit line ends.
TSS1 = rb"(?<![ -~]):[0-9A-Fa-f]{6} [ -]\d{4}[A-Za-z][ -]\d{4} [ -]\d{4}(?= *(?![ -#%-~]))"
_TOKEN = re.compile(rb"\$[ -#%-~]*|" + TSS1)
_SENTENCE = re.compile(rb"\$([A-Z][A-Z0-9]{3,9}(?:,[^*]*)?)(?:\*([0-9A-Fa-f]*)|$)")
_OPEN_CHARACTERS = bytes(byte for byte in range(0x20, 0x7F) if byte != ord("$"))


def checksum(body: bytes) -> int:
    return functools.reduce(operator.xor, body, 0)


class Framer:
    """Gives each sentence as its line number and fields, or a problem."""

    def __init__(self, checksum: str) -> None:
        self._checksum = checksum
        self.rest = b""
        self._line_feeds = self._returns = 0

    def feed(self, data: bytes) -> Iterator[tuple[int, list[str]] | Problem]:
        text = self.rest + data
        end = len(text.rstrip(_OPEN_CHARACTERS))
        end -= text[end - 1 : end] == b"$"
        self.rest = text[end : end + MAX_SENTENCE_BYTES + 1]
        counted = 0
        for token in _TOKEN.finditer(text, 0, end):
            self._count_lines(text, counted, token.start())
            counted = token.start()
            if found := self._check(token[0], max(self._line_feeds, self._returns) + 1):
                yield found
        self._count_lines(text, counted, end)

    def _count_lines(self, text: bytes, start: int, end: int) -> None:
        self._line_feeds += text.count(b"\n", start, end)
        self._returns += text.count(b"\r", start, end)

    def _check(self, token: bytes, line: int) -> tuple[int, list[str]] | Problem | None:
        if token.startswith(b":"):
            return line, ["TSS1", token.decode()]
        if len(token) > MAX_SENTENCE_BYTES:
            return Problem("limit", f"a sentence is longer than {MAX_SENTENCE_BYTES} bytes", line)
        found = _SENTENCE.match(token.rstrip())
        if not found or b"," not in found[1]:
            return None  # binary data that happens to hold a "$"
        body, given = found.groups()
        fields = body.decode().split(",")
        if given is None:
            if self._checksum == "required":
                mend = 'set checksum = "optional" on the source if the device sends none'
                return Problem("checksum", f"${fields[0]} has no checksum; {mend}", line)
            return line, fields
        crc = len(given) == 4 and body.startswith(b"VN")
        due = b"%04X" % binascii.crc_hqx(body, 0) if crc else b"%02X" % checksum(body)
        if given.upper()[: len(due)] != due and self._checksum != "ignore":
            return Problem("checksum", f"${fields[0]} has checksum {given[:4].decode()!r}, not {due.decode()}", line)
        return line, fields
