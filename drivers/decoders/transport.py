"""MPEG transport streams: where the packets lie, and the metadata in them."""

from dataclasses import dataclass

from drivers.decoders.ber import Cut

TS_BYTES = 188
SYNC = 0x47
GAPS = (0, 4, 16)
"""Bytes between packets: none, a Blu-ray stamp (.m2ts), or Reed-Solomon parity."""
LOCK_BYTES = 3 * (TS_BYTES + 100)

_RTP_BYTES, _RTP_TYPE, _MOST_RTP_BYTES = 12, 33, 96
_METADATA_PES = (b"\x00\x00\x01\xbd", b"\x00\x00\x01\xfc")  # asynchronous and synchronous
_CELL_BYTES, _UNIVERSAL = 5, b"\x06\x0e\x2b\x34"


def next_packet(data: bytes, end: int, gap: int) -> int | None:
    """Where a packet begins after one that ends at `end`, past any RTP header. None if none does. Raises Cut."""
    at = end + gap
    if at + 1 > len(data) or (data[at] != SYNC and at + 2 > len(data)):
        raise Cut
    if not gap and data[at] >> 6 == 2 and data[at + 1] & 127 == _RTP_TYPE:
        extended, at = data[at] & 16, at + _RTP_BYTES + 4 * (data[at] & 15)
        if extended and at + 4 > len(data):
            raise Cut
        at += (4 + 4 * int.from_bytes(data[at + 2 : at + 4])) if extended else 0
        if at - end > _MOST_RTP_BYTES:
            return None
        if at >= len(data):
            raise Cut
    return at if data[at] == SYNC else None


def lock(data: bytes, at: int, final: bool) -> int | None:
    """The gap, if a packet begins here: a lone sync byte is believed when two more follow where due. Raises Cut."""
    for gap in GAPS:
        try:
            second = next_packet(data, at + TS_BYTES, gap)
            if second is not None and next_packet(data, second + TS_BYTES, gap) is not None:
                return gap
        except Cut:
            if not final:
                raise
            return gap if len(data) - at >= TS_BYTES else None
    return None


def is_transport_stream(head: bytes) -> bool:
    """Five packets in a row, which are not just a run of the letter G."""
    for start in range(min(len(head), TS_BYTES + 32)):
        for gap in GAPS if head[start] == SYNC and b"\0" in head[start : start + 5 * TS_BYTES] else ():
            at: int | None = start
            try:
                for _ in range(4):
                    at = None if at is None else next_packet(head, at + TS_BYTES, gap)
            except Cut:
                continue
            if at is not None:
                return True
    return False


@dataclass(slots=True)
class Metadata:
    """One elementary stream. A synchronous one comes in cells, each with a header that may fall inside a KLV packet."""

    data: bytes = b""
    cell_left: int | None = None
    _header: bytes = b""

    def begin(self, pes: bytes) -> None:
        payload = pes[9 + pes[8] :]
        self.cell_left, self._header = 0 if pes[3] == 0xFC and not payload.startswith(_UNIVERSAL) else None, b""
        self.extend(payload)

    def extend(self, payload: bytes) -> None:
        while self.cell_left is not None and payload:
            if self.cell_left:
                part, payload = payload[: self.cell_left], payload[self.cell_left :]
                self.data, self.cell_left = self.data + part, self.cell_left - len(part)
            else:
                need = _CELL_BYTES - len(self._header)
                self._header, payload = self._header + payload[:need], payload[need:]
                if len(self._header) == _CELL_BYTES:
                    self.cell_left, self._header = int.from_bytes(self._header[3:]), b""
        self.data += payload


def payload_of(packet: bytes) -> bytes:
    if not packet[3] & 0x10:
        return b""
    return packet[5 + packet[4] :] if packet[3] & 0x20 else packet[4:]


def begins_metadata(payload: bytes) -> bool:
    return payload.startswith(_METADATA_PES) and len(payload) >= 9
