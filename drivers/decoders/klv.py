"""The `klv` protocol: MISB ST 0601 packets, bare or inside an MPEG transport stream."""

import re

from drivers.decoders import transport
from drivers.decoders.base import Decoder, Settings
from drivers.decoders.ber import Cut
from drivers.decoders.st0601 import KEY, MAX_PACKET_BYTES, Sensor, unwrap
from drivers.decoders.transport import TS_BYTES, Metadata
from drivers.messages import Event, Problem, unused

MAX_STREAMS = 4

_START = re.compile(re.escape(KEY) + rb"|\x47")
_ST_0104 = bytes.fromhex("060e2b34020101010e01010201010000")


class KlvDecoder(Decoder):
    """Tells the two forms apart as it goes, so it can join either in the middle. It follows one stream of metadata."""

    BOUND = (MAX_STREAMS + 1) * (MAX_PACKET_BYTES + 32)

    def __init__(self, settings: Settings | None = None, date_hint: float | None = None) -> None:
        super().__init__(settings, date_hint)
        self._streams: dict[int, Metadata] = {}
        self._gap: int | None = None
        """While in step, which is just after a transport packet."""
        self._sensor, self._pid = Sensor(self.settings), self.settings.klv_pid
        self._now: float | None = None

    def feed(self, data: bytes, now: float | None = None) -> list[Event]:
        self._now = now
        return self._scan(self._buffer + data, final=False)

    def flush(self, now: float | None = None) -> list[Event]:
        events = self._scan(self._buffer, final=True)
        self._buffer, self._streams, self._gap, self._sensor = b"", {}, None, Sensor(self.settings)
        return events

    @property
    def buffered(self) -> int:
        return len(self._buffer) + sum(len(stream.data) for stream in self._streams.values())

    def _scan(self, data: bytes, final: bool) -> list[Event]:
        events: list[Event] = []
        at = 0
        try:
            while True:
                if self._gap is not None and (start := transport.next_packet(data, at, self._gap)) is not None:
                    at = self._read_ts(data, start, events)
                    continue
                self._gap = None
                if not (found := _START.search(data, at)):
                    at = max(at, len(data) - len(KEY) + 1)
                    break
                at = found.start()
                if found[0] == KEY:
                    at = self._read_klv(data, at, None, events, final)
                else:
                    self._gap = transport.lock(data, at, final)
                    at = at + 1 if self._gap is None else self._read_ts(data, at, events)
        except Cut:
            pass
        self._buffer = data[at:]
        return events

    def _read_klv(self, data: bytes, at: int, pid: int | None, events: list[Event], final: bool = False) -> int:
        try:
            end, body = unwrap(data, at, self.settings.checksum)
        except Cut:
            if not final:
                raise
            end, body = at + len(KEY), Problem("malformed", "a KLV packet is cut off")
        if isinstance(body, Problem):
            events.append(body)
            return end
        self.count("ST 0601")
        self._pid = pid if self._pid is None else self._pid
        if pid in (None, self._pid):
            events += self._sensor.read(body, self._now)
        else:
            events.append(
                unused(f"metadata stream {self._pid} is used, not {pid}; set klv_pid on the source to choose")
            )
        return end

    def _read_ts(self, data: bytes, at: int, events: list[Event]) -> int:
        if at + TS_BYTES > len(data):
            raise Cut
        pid, starts = (data[at + 1] & 0x1F) << 8 | data[at + 2], data[at + 1] & 0x40
        if starts or pid in self._streams:
            payload = transport.payload_of(data[at : at + TS_BYTES])
            if not starts or transport.begins_metadata(payload):
                self._read_metadata(pid, bool(starts), payload, events)
        return at + TS_BYTES

    def _read_metadata(self, pid: int, starts: bool, payload: bytes, events: list[Event]) -> None:
        stream = self._streams[pid] = self._streams.pop(pid) if pid in self._streams else Metadata()
        if len(self._streams) > MAX_STREAMS:
            del self._streams[next(iter(self._streams))]  # the one heard from longest ago
        (stream.begin if starts else stream.extend)(payload)
        if starts and _ST_0104 in payload:
            events.append(unused("the metadata is of the older MISB ST 0104, which is not read"))
        try:
            while (at := stream.data.find(KEY)) >= 0:
                stream.data = stream.data[at:]
                stream.data = stream.data[self._read_klv(stream.data, 0, pid, events) :]
            stream.data = stream.data[1 - len(KEY) :]
        except Cut:
            pass
