"""The keys, lengths and values of a local set."""

from collections.abc import Iterator


class Cut(Exception):
    """More bytes are needed."""


def length_at(data: bytes, at: int) -> tuple[int, int]:
    """A BER length, and where it ends."""
    if at >= len(data):
        raise Cut
    if data[at] < 128:
        return data[at], at + 1
    end = at + 1 + min(data[at] - 128, 8)
    if end > len(data):
        raise Cut
    return int.from_bytes(data[at + 1 : end]), end


def number_at(data: bytes, at: int) -> tuple[int, int]:
    """A BER-OID number, seven bits to a byte, and where it ends."""
    value = 0
    for end, byte in enumerate(data[at : at + 9], at + 1):
        value = value << 7 | byte & 127
        if byte < 128:
            return value, end
    raise Cut


def items(body: bytes, at: int = 0) -> Iterator[tuple[int, bytes]]:
    """Tags and values. Those before a broken one are good."""
    try:
        while at < len(body):
            tag, at = (body[at], at + 1) if body[at] < 128 else number_at(body, at)
            length, start = length_at(body, at)
            if (at := start + length) <= len(body):
                yield tag, body[start:at]
    except Cut:
        return
