"""Turns sentences into messages: merges epochs, dates them, and corrects headings."""

import dataclasses
import re
from collections import Counter

from msgspec.structs import replace

from drivers.decoders.base import Decoder, Settings, TimeBasis
from drivers.decoders.nmea import fields
from drivers.decoders.nmea.attitude import COMPASS_SIGMA_DEG, READERS, NoSolution, Reading
from drivers.decoders.nmea.dates import Calendar
from drivers.decoders.nmea.epoch import Epoch, read_gst
from drivers.decoders.nmea.framer import MAX_SENTENCE_BYTES, Framer
from drivers.decoders.nmea.instruments import read_pltit, read_vnins
from drivers.decoders.nmea.receiver import MAX_RECEIVERS, Receiver
from drivers.messages import LATEST_TIME_S, Attitude, Event, Message, Problem, Range, unused
from drivers.times import DAY_S, leap_seconds

_EPOCH_READERS = {"GGA": Epoch.read_gga, "GNS": Epoch.read_gns, "RMC": Epoch.read_rmc, "GLL": Epoch.read_gll}
_INSTRUMENTS = {"VNINS": read_vnins, "PLTIT": read_pltit}
# Without a checksum, only a sentence's length shows that it was not cut off.
_LEAST_FIELDS = {"GGA": 13, "GNS": 11, "RMC": 11, "GLL": 5, "GST": 9, "ZDA": 5, "HDT": 3, "HDG": 6, "VNINS": 16}
_PADDING = [""] * 16
_ENDS_IN_CHECKSUM = re.compile(rb"\$VN.*\*\w\w(\w\w)?|\$.*\*\w\w|:.{24}")
_MAX_UNTIMED = 2000
_ONCE = ("GGA", "RMC", "GLL")  # GNS comes once for each constellation


class NmeaDecoder(Decoder):
    """A position is given when its epoch ends; live, as soon as it has all that the last one had."""

    BOUND = MAX_SENTENCE_BYTES + 1

    def __init__(self, settings: Settings | None = None, date_hint: float | None = None) -> None:
        super().__init__(settings, date_hint)
        self.basis = TimeBasis.ARRIVAL
        self._framer = Framer(self.settings.checksum)
        self._calendar = Calendar(date_hint)
        self._receivers = {"": Receiver("", self.settings, self.notice)}
        self._half_tilt: Reading | None = None
        self._vetoed: set[str] = set()
        self._untimed: list[Message] = []
        self._last_time: float | None = None

    def feed(self, data: bytes, now: float | None = None) -> list[Event]:
        events: list[Event] = []
        for found in self._framer.feed(data):
            if isinstance(found, Problem):
                events.append(found)
                continue
            line, f = found
            try:
                self._read(f, now, events)
            except NoSolution as why:
                events += [unused(f"${f[0]} {why}", "attitude")]
                events += [unused(f"${f[0]} {why}", "position")] * (f[0] == "VNINS")
            except ValueError as error:
                events.append(Problem("malformed", f"${f[0]}: {error}", line, sighting=f[0] == "PLTIT"))
        return events

    def feed_datagram(self, data: bytes, now: float | None = None) -> list[Event]:
        """A serial-to-network bridge cuts anywhere, so only a sentence that looks finished ends here."""
        events = self.feed(data, now)
        if _ENDS_IN_CHECKSUM.fullmatch(self._framer.rest):
            events += self.feed(b"\n", now)
        return events

    def flush(self, now: float | None = None) -> list[Event]:
        events = self.feed(b"\n", now) + self.release(now)
        self._date_untimed(None, events)
        return events

    @property
    def holding(self) -> bool:
        return any(receiver.holding for receiver in self._receivers.values())

    def release(self, now: float | None = None) -> list[Event]:
        events: list[Event] = []
        for receiver in self._receivers.values():
            self._release(receiver, now, events)
        return events

    @property
    def buffered(self) -> int:
        return len(self._framer.rest)

    def _read(self, f: list[str], now: float | None, events: list[Event]) -> None:
        """Raises ValueError or NoSolution."""
        address = f[0]
        kind = address if address.startswith(("P", "VN", "TSS")) else address[2:]
        self.count(kind)
        if len(f) < _LEAST_FIELDS.get(kind, 0):
            raise ValueError(f"the sentence is cut off after {len(f) - 1} fields")
        f = f + _PADDING
        if kind in _EPOCH_READERS or kind in ("ZDA", "GST"):
            self._read_epoch(self._receiver_of(address[:2], kind), kind, f, now, events)
        elif kind == "GSA":
            self._receiver_of(address[:2], kind).epoch.read_gsa(f)
        elif kind == "VTG":
            self._receiver_of(address[:2], kind).epoch.read_vtg(f)
        elif kind == "DTM":
            self._veto("datum", f[1] not in ("W84", ""))
        elif kind == "PSXN" and f[1] == "20":  # Seapath's verdict on the $PSXN,23 that follows: 2 is invalid
            self._veto("PSXN", "2" in f[4:6])
        elif kind in _INSTRUMENTS:
            for message in _INSTRUMENTS[kind](f, self.settings):
                self._give(message, now, events)
                if message.time is not None:
                    self._calendar.set_date(int(message.time // DAY_S * DAY_S), message.time % DAY_S, None)
                    self.basis = TimeBasis.DATED
        elif kind in READERS and (reading := READERS[kind](f, self.settings)):
            if kind in self._vetoed:
                raise NoSolution("is called invalid by the status before it")
            self._read_attitude(address, reading, now, events)

    def _veto(self, name: str, bad: bool) -> None:
        (self._vetoed.add if bad else self._vetoed.discard)(name)

    def _receiver_of(self, talker: str, kind: str) -> Receiver:
        """One receiver may use two talkers, for different sentences. One that repeats another's is a second."""
        first = self._receivers[""]
        if talker not in self._receivers and kind in _ONCE and first.talkers.setdefault(kind, talker) != talker:
            if len(self._receivers) >= MAX_RECEIVERS:
                raise ValueError(f"more than {MAX_RECEIVERS} receivers share the link")
            self._receivers[talker] = Receiver(talker, self.settings, self.notice)
            first.talkers = {key: value for key, value in first.talkers.items() if value != talker}
        return self._receivers.get(talker, first)

    def _release(self, receiver: Receiver, now: float | None, events: list[Event]) -> None:
        if (position := receiver.close(events)) and "datum" in self._vetoed:
            events.append(unused("$--DTM says that positions are not on WGS84; set the receiver to WGS84", "position"))
        elif position:
            self._give(replace(position, time=self._stamp(receiver.epoch.time_of_day, now, events)), now, events)

    def _read_epoch(self, receiver: Receiver, kind: str, f: list[str], now: float | None, events: list[Event]) -> None:
        time_of_day = fields.time_of_day(f[5] if kind == "GLL" else f[1])
        if time_of_day is None and (kind != "GLL" or receiver.epoch.time_of_day is not None):
            events += [unused("the receiver has neither a fix nor the time", "position")] * (kind == "GGA")
            return
        if kind in _EPOCH_READERS and not receiver.belongs(kind, time_of_day):
            self._release(receiver, now, events)
            receiver.previous, receiver.epoch = receiver.epoch, Epoch(time_of_day)
        epoch = receiver.epoch
        if time_of_day is not None:
            self._read_date_and_errors(receiver, kind, f, time_of_day, now, events)
        if kind in _EPOCH_READERS:
            if not epoch.kinds and time_of_day is not None and now is None:
                time = self._calendar.stamp(time_of_day, now)
                if self._last_time is None or not 0 <= self._last_time - time < 2:  # or another receiver is ahead
                    self._date_untimed(time, events)
            _EPOCH_READERS[kind](epoch, f)
        epoch.kinds.add(kind)
        if now is not None and receiver.previous.kinds and epoch.kinds >= receiver.previous.kinds and receiver.holding:
            self._release(receiver, now, events)

    def _read_date_and_errors(
        self, receiver: Receiver, kind: str, f: list[str], time_of_day: float, now: float | None, events: list[Event]
    ) -> None:
        midnight = None
        if kind == "GST" and (errors := read_gst(f)):
            receiver.gst = (time_of_day, *errors)
        elif kind == "RMC" and f[2] == "A":  # without a fix the date is often a factory default
            midnight = fields.midnight(f[9][4:], f[9][2:4], f[9][:2])
        elif kind == "ZDA" and not receiver.epoch.refused:
            midnight = fields.midnight(f[4], f[3], f[2])
        if midnight is not None:
            self._calendar.set_date(midnight, time_of_day, now)
            self.basis = TimeBasis.DATED
            if self._calendar.rolled_over:
                events += self.notice("the receiver's date is behind by a GPS week rollover, and was corrected")

    def _read_attitude(self, address: str, reading: Reading, now: float | None, events: list[Event]) -> None:
        if reading.yaw is reading.pitch is reading.roll is None:
            raise NoSolution("has no solution")
        if reading.notice:
            events += self.notice(reading.notice)
        if reading.magnetic and reading.yaw is not None:
            if (declination := self.settings.declination_deg) is None:
                cause = f"${address[-3:]}'s heading is magnetic and is not used; set declination_deg on the source"
                events.append(unused(cause, "attitude"))
            reading.yaw = None if declination is None else (reading.yaw + declination) % 360
            reading.sigma_yaw = max(reading.sigma_yaw or 0, COMPASS_SIGMA_DEG)
        if not address.endswith("XDR") or self._pair_tilt(reading):
            self._complete_tilt(address, reading, events)
        pitch = roll = None
        if reading.pitch is not None and reading.roll is not None:
            pitch, roll = reading.pitch * self.settings.pitch_sign, reading.roll * self.settings.roll_sign
        elif reading.yaw is None:
            return
        if reading.gps_second is not None:
            reference = self._calendar.reference(now) or 0.0
            leap_s = leap_seconds(reference) or leap_seconds(LATEST_TIME_S)
            reading.time_of_day = (reading.gps_second - leap_s) % DAY_S
        time = self._stamp(reading.time_of_day, now, events)
        errors = reading.sigma_yaw, reading.sigma_tilt, reading.degraded
        self._give(Attitude(reading.yaw, pitch, roll, time, *errors, instrument=address), now, events)

    def _pair_tilt(self, reading: Reading) -> bool:
        """Some devices send pitch and roll in separate sentences, one after the other. False while one is awaited."""
        half, self._half_tilt = self._half_tilt, None
        if half is not None:
            reading.pitch = half.pitch if reading.pitch is None else reading.pitch
            reading.roll = half.roll if reading.roll is None else reading.roll
        if reading.pitch is None or reading.roll is None:
            self._half_tilt = dataclasses.replace(reading)
        return half is not None or self._half_tilt is None

    def _complete_tilt(self, address: str, reading: Reading, events: list[Event]) -> None:
        if (reading.pitch is None) == (reading.roll is None):
            return
        if sigma_deg := self.settings.missing_tilt_deg:
            reading.pitch, reading.roll = reading.pitch or 0.0, reading.roll or 0.0
            reading.sigma_tilt, reading.degraded = max(reading.sigma_tilt or 0.0, sigma_deg), True
            return
        has, lacks = ("pitch", "roll") if reading.roll is None else ("roll", "pitch")
        mend = f"missing_tilt_deg on the source takes the {lacks} as 0, with that error"
        events.append(unused(f"${address} gives a {has} and no {lacks}; {mend}", "attitude"))

    def _stamp(self, time_of_day: float | None, now: float | None, events: list[Event]) -> float | None:
        if time_of_day is None:
            return None
        if not self._calendar.dated:
            self.basis = TimeBasis.TIME_OF_DAY
            if now is None and self.date_hint is None:
                events += self.notice("the log has no date, so it is dated 1970-01-01; give one with --date YYYY-MM-DD")
        return self._calendar.stamp(time_of_day, now)

    def _give(self, message: Message, now: float | None, events: list[Event]) -> None:
        if message.time is None and now is None:
            self._untimed.append(message)
            if len(self._untimed) >= _MAX_UNTIMED:
                events += self._untimed
                self._untimed = []
        else:
            events.append(message)

    def _date_untimed(self, next_time: float | None, events: list[Event]) -> None:
        """In a plain log, spread each instrument's untimed messages evenly between the epochs around them.

        Without an epoch close on both sides, only each instrument's nearest message can be timed. Other
        attitudes are left out, and other shots refused.
        """
        last_time, self._last_time, untimed, self._untimed = self._last_time, next_time, self._untimed, []
        start = next_time if last_time is None else last_time
        if not untimed or start is None:
            events += untimed
            return
        events += self.notice("some sentences carry no time, and are timed by their place between GPS epochs")
        span_s = None if last_time is None or next_time is None or not 0 < next_time - start <= 5 else next_time - start
        kinds = [getattr(message, "instrument", type(message)) for message in untimed]
        totals, seen = Counter(kinds), Counter[object]()
        for message, kind in zip(untimed, kinds, strict=True):
            if span_s or seen[kind] == (totals[kind] - 1 if last_time is None else 0):
                events.append(replace(message, time=round(start + (span_s or 0) * seen[kind] / totals[kind], 6)))
            elif isinstance(message, Range):
                events.append(Problem("malformed", "a shot has no time, and no GPS epoch near it", sighting=True))
            else:
                events.append(unused("a sentence has no time, and no GPS epoch on either side", "attitude"))
            seen[kind] += 1
