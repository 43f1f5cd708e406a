"""Hands gpsd's reports to the device that each is from, and says when gpsd has none."""

import msgspec
from msgspec.json import decode

from drivers.decoders.base import Settings
from drivers.decoders.gpsd.attitude import read_att
from drivers.decoders.gpsd.receiver import Receiver
from drivers.decoders.gpsd.reports import Att, Device, Devices, Error, Gst, Head, Sky, Tpv
from drivers.decoders.lines import LineDecoder
from drivers.fields import read_time
from drivers.messages import Event, Problem, unused
from drivers.times import undo_rollover

MAX_DEVICES = 16
_SILENT_LISTS = 3  # four to six seconds; gpsd takes one or two to open a port and find its protocol


class GpsdDecoder(LineDecoder):
    """Each device is an instrument of its own. With a `device` in the settings, the others are left out."""

    # The answer lists the devices, and gpsd has no other way to say that it has given one up. All are watched,
    # since gpsd takes no request of more than 80 characters, and so no name under /dev/serial/by-id.
    REQUESTS = ((2.0, b'?WATCH={"enable":true,"json":true};\n'),)

    def __init__(self, settings: Settings | None = None, date_hint: float | None = None) -> None:
        super().__init__(settings, date_hint)
        self._wanted: str | None = getattr(settings, "device", None)  # a source's settings have it
        self._receivers: dict[str, Receiver] = {}
        self._now: float | None = None
        self._last_time = date_hint
        self._lent: dict[str, float] = {}
        """For each device, the last epoch whose time an attitude has taken."""
        self._silent_lists = 0

    def feed(self, data: bytes, now: float | None = None) -> list[Event]:
        self._now = now
        return super().feed(data, now)

    def feed_datagram(self, data: bytes, now: float | None = None) -> list[Event]:
        return self.feed(data, now) + super().flush(now)

    def flush(self, now: float | None = None) -> list[Event]:
        self._now = now
        events = super().flush(now)
        for name in list(self._receivers):
            events += self._forget(name)
        self._silent_lists = 0
        return events

    def read(self, line: bytes) -> list[Event]:
        if line.startswith(b"#"):
            return []
        if line.startswith((b"$", b"!")):
            return [
                unused('NMEA sentences are no reports of gpsd; for their server, write tcp:// and protocol = "nmea"')
            ]
        try:
            head = decode(line, type=Head)
        except (msgspec.MsgspecError, UnicodeError, RecursionError):
            return [Problem("malformed", f"not a report of gpsd: {line[:40]!r}", self.line)]
        self.count(head.kind)
        try:
            if head.kind in ("TPV", "SKY", "GST", "ATT"):
                return self._read_measurement(head, line)
            return self._read_state(head.kind, line)
        except (msgspec.MsgspecError, ValueError, RecursionError) as error:
            return [Problem("malformed", f"{head.kind}: {str(error).replace('`', '').replace('$.', '')}", self.line)]

    def _read_measurement(self, head: Head, line: bytes) -> list[Event]:
        if self._wanted not in (None, head.device):
            return [unused(f"{head.device or 'an unnamed device'} is not this source's device, {self._wanted}")]
        if (receiver := self._receivers.get(head.device)) is None:
            if len(self._receivers) >= MAX_DEVICES:
                return [Problem("limit", f"gpsd has more than {MAX_DEVICES} devices", self.line)]
            receiver = self._receivers[head.device] = Receiver(head.device, self.settings, self.notice)
        events: list[Event] = []
        if head.kind == "SKY":
            receiver.read_sky(decode(line, type=Sky))
        elif head.kind == "GST":
            gst = decode(line, type=Gst)
            receiver.read_gst(gst, self._time(gst.time, events))
        elif head.kind == "TPV":
            tpv, self._silent_lists = decode(line, type=Tpv), 0
            time = self._time(tpv.time, events)
            self._last_time = time if time and tpv.mode > 1 else self._last_time
            events += receiver.read_tpv(tpv, time, live=self._now is not None)
        else:
            self._silent_lists = 0
            events += self._read_att(decode(line, type=Att), head.device, receiver)
        return events

    def _read_att(self, att: Att, name: str, receiver: Receiver) -> list[Event]:
        """Most have no time. In a plain log, the first after each of its device's epochs takes that one's."""
        events: list[Event] = []
        if (time := self._time(att.time, events)) is None and self._now is None:
            if receiver.epoch is None or self._lent.get(name) == receiver.epoch.time:
                return [unused("an attitude has no time; save the log with gpspipe -w -uu", "attitude")]
            time = self._lent[name] = receiver.epoch.time
            events += self.notice("attitudes carry no time, and take that of the GPS epoch before them")
        return events + read_att(att, time, name, self.settings)

    def _read_state(self, kind: str, line: bytes) -> list[Event]:
        if kind == "DEVICES":
            return self._read_list([device.path for device in decode(line, type=Devices).devices])
        if kind == "DEVICE" and (device := decode(line, type=Device)).activated == 0:
            lost = unused(f"gpsd has lost {device.path}; is it unplugged?", "position")
            return [*self._forget(device.path), lost] if self._wanted in (None, device.path) else []
        if kind == "ERROR":
            return [Problem("malformed", f"gpsd answers {decode(line, type=Error).message[:100]!r}", self.line)]
        return []

    def _read_list(self, paths: list[str]) -> list[Event]:
        self._silent_lists += 1
        names = ", ".join(paths[:MAX_DEVICES])
        if not paths:
            cause = "gpsd has no device; plug the receiver in, or add it with gpsdctl"
        elif self._wanted not in (None, *paths):
            cause = f"gpsd has no device {self._wanted}; it has {names}"
        elif self._silent_lists > _SILENT_LISTS:
            cause = f"gpsd reports no position from {self._wanted or names}; check its cable, baud rate and antenna"
        else:
            return []
        return [unused(cause, "position")]

    def _forget(self, name: str) -> list[Event]:
        """Another receiver may come under the same name."""
        self._lent.pop(name, None)
        return receiver.close() if (receiver := self._receivers.pop(name, None)) else []

    def _time(self, value: str | float | None, events: list[Event]) -> float | None:
        if (stated := read_time(value)) is None:
            return None
        for reference in (self._now, self._last_time):
            if reference is not None and (time := undo_rollover(stated, reference)) != stated:
                events += self.notice("the receiver's date is behind by a GPS week rollover, and was corrected")
                return round(time, 6)
        return stated
