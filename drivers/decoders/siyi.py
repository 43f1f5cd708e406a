"""The `siyi` protocol: attitude, zoom and range of SIYI's gimbal cameras. It only ever asks for readings."""

import binascii
import struct

from drivers.decoders.angles import reorder_zxy
from drivers.decoders.base import FrameDecoder
from drivers.messages import Event, Gimbal, Problem, Range, unused

START = b"\x55\x66"
ATTITUDE, RANGE, ZOOM, ZOOMED = 0x0D, 0x15, 0x18, 0x05
_HEADER_BYTES, _MAX_DATA_BYTES = 8, 256
_LEAST_RANGE_DM = 50


def request(command: int) -> bytes:
    frame = START + struct.pack("<BHHB", 1, 0, 0, command)
    return frame + struct.pack("<H", binascii.crc_hqx(frame, 0))


class SiyiDecoder(FrameDecoder):
    """The angles are levelled, with the yaw from the vehicle's heading. No frame has a time."""

    BOUND = _HEADER_BYTES + _MAX_DATA_BYTES + 2
    REQUESTS = ((0.05, request(ATTITUDE)), (0.1, request(RANGE)), (0.2, request(ZOOM)))

    def feed(self, data: bytes, now: float | None = None) -> list[Event]:
        events: list[Event] = []
        data, at = self._buffer + data, 0
        while (start := data.find(START, at)) >= 0:
            length = int.from_bytes(data[start + 3 : start + 5], "little")
            end = start + _HEADER_BYTES + length
            if length > _MAX_DATA_BYTES:
                at = start + 1
            elif end + 2 > len(data):
                break
            elif binascii.crc_hqx(data[start:end], 0) != int.from_bytes(data[end : end + 2], "little"):
                events.append(Problem("checksum", "a SIYI frame has a wrong CRC"))
                at = start + 1
            else:
                events += self._read(data[start + 2], data[start + 7], data[start + _HEADER_BYTES : end])
                at = end + 2
        self._buffer = data[start if start >= 0 else max(at, len(data) - 1) :]
        return events

    def _read(self, control: int, command: int, data: bytes) -> list[Event]:
        self.count(
            {ATTITUDE: "attitude", RANGE: "range", ZOOM: "zoom", ZOOMED: "zoom"}.get(command, f"0x{command:02X}")
        )
        if control == 1 or len(data) < 2:  # a request, not a reading
            return []
        first = int.from_bytes(data[:2], "little")
        if command == ATTITUDE and len(data) >= 6:
            yaw, pitch, roll = (tenths / 10 for tenths in struct.unpack_from("<3h", data))
            if abs(pitch) > 135:
                return [unused("the SIYI gimbal reports a pitch beyond 135°, as when mounted upside down", "gimbal")]
            return [Gimbal(*reorder_zxy(-yaw, roll, pitch), relative_to="level")]
        if command == RANGE:
            return [Range(first / 10 if _LEAST_RANGE_DM <= first < 0xFFFF else 0.0)]
        zoom = first / 10 if command == ZOOMED else data[0] + data[1] / 10
        return [Gimbal(None, None, zoom_ratio=zoom)] if command in (ZOOM, ZOOMED) and 1 <= zoom <= 1000 else []
