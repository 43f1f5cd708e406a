"""Decodes each source's bytes, puts every message on the sensors' time, and keeps count."""

import itertools
import logging
import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

from drivers.decoders import make_decoder
from drivers.decoders.base import Decoder, TimeBasis
from drivers.fields import checked
from drivers.messages import Attitude, ClockReading, Event, Message, Observation, Position, Problem, Range, Ties
from drivers.times import GPS_EPOCH_S, ClockOffset
from fusion.alignment.clock import SensorClock
from fusion.config.schema import Source

log = logging.getLogger("fusion")

Entry = tuple[float, str, Message | Problem | Ties]
"""A time, a source and a message. A problem is passed on only if it stands for a sighting, or explains a dropout."""

GAP_S, MAX_GAPS, MAX_CAUSES = 2.5, 100, 32
_QUIET_S, _LONGEST_HOLD_S = 0.03, 0.25
_BURST_S = 5.0
_TICK_S = 1e-5
_OWN_TIME = operator.attrgetter("time")
_NOT_MESSAGES = {Problem, ClockReading}


@dataclass(slots=True)
class Tally:
    """What a source has sent."""

    messages: int = 0
    problems: Counter[str] = field(default_factory=Counter)
    unused: Counter[str] = field(default_factory=Counter)
    """Sound input by the cause of its not being used, for the first MAX_CAUSES causes."""
    last_problem: str | None = None
    last_arrival: float | None = None
    span_s: float = 0.0
    gaps: list[tuple[float, float]] = field(default_factory=list)
    reached: float | None = None

    def note_times(self, times: list[float]) -> None:
        """Keep the first MAX_GAPS silences of more than GAP_S."""
        before = [times[0] if self.reached is None else self.reached, *times]
        if max(map(operator.sub, times, before)) > GAP_S:
            self.gaps += [(a, b) for a, b in zip(before, times, strict=False) if b - a > GAP_S]
            del self.gaps[MAX_GAPS:]
        self.span_s, self.reached = self.span_s + times[-1] - before[0], times[-1]


def is_sighting(message: Message | Problem | Ties) -> bool:
    return message.sighting if isinstance(message, Problem) else isinstance(message, Observation | Range)


class _Instant:
    """Notices when a device says the same kind of thing twice under one time, which must be a later time really."""

    def __init__(self) -> None:
        self._time, self._repeats = math.nan, 0
        self._kinds: set[object] = set()

    def repeats(self, time: float, message: Message) -> int:
        """How many rounds of messages came at this time before the present one."""
        if time != self._time:
            self._time, self._repeats, self._kinds = time, 0, set()
        if not isinstance(message, Observation):
            parts = (getattr(message, part, None) for part in ("camera", "instrument", "name"))
            kind = type(message), *parts, *(getattr(message, angle, None) is None for angle in ("yaw_deg", "az_deg"))
            if kind in self._kinds or len(self._kinds) > 100:
                self._repeats, self._kinds = self._repeats + 1, set()
            self._kinds.add(kind)
        return self._repeats


class Intake:
    """One source. `label` names it in warnings: its file, or its name in the config."""

    def __init__(
        self,
        name: str,
        source: Source,
        clock: SensorClock,
        decoder: Decoder | None = None,
        label: str | None = None,
        protocol: str | None = None,
    ) -> None:
        self.name, self.clock, self.label = name, clock, label or name
        self.protocol = protocol or source.protocol or "json"
        self.decoder = decoder or make_decoder(self.protocol, source)
        self.tally, self.offset = Tally(), ClockOffset()
        self.muted = False
        self.date: Callable[[Observation], Observation | Problem | None] | None = None
        """In a replay, gives an observation the time of the picture that it names; None if it is another aircraft's.

        Live, a detector's own count of frames is only a remark, and the arrival dates the sighting.
        """
        self.lines_before = 0
        """Those of the log's earlier files."""
        self.screen: Callable[[list[Entry]], list[Entry]] = self._without_unset_clocks
        """Takes out messages whose times are wild. It may keep some back for a while."""
        self.sample = b""
        """The first bytes, to tell what an unreadable source is sending."""
        self.release_at = math.inf
        """When a message that the decoder keeps back must be given."""
        self._shift_s, self._instant = source.time_offset_s, _Instant()
        self._held_since = self._last_time = math.nan
        self._allowance, self._allowance_at = math.inf, 0.0

    def feed(self, arrival: float | None, data: bytes, datagram: bool = False) -> list[Entry]:
        """`arrival` is None in a plain log."""
        if len(self.sample) < 4096:
            self.sample += data[:4096]
        feed = self.decoder.feed_datagram if datagram else self.decoder.feed
        entries = self._stamp(feed(data, self._now(arrival)), arrival)
        if arrival is not None and self.decoder.holding:
            self._held_since = arrival if self.release_at == math.inf or entries else self._held_since
            self.release_at = min(arrival + _QUIET_S, self._held_since + _LONGEST_HOLD_S)
        else:
            self.release_at = math.inf
        return entries

    def take(self, arrival: float, messages: Sequence[Message]) -> list[Entry]:
        """Typed messages, which need no decoding, but the same checks."""
        return self._stamp(list(map(checked, messages)), arrival)

    def release(self, now: float) -> list[Entry]:
        self.release_at = math.inf
        return self._stamp(self.decoder.release(self._now(now)), self._held_since)

    def flush(self, now: float | None) -> list[Entry]:
        self.release_at = math.inf
        return self._stamp(self.decoder.flush(self._now(now)), now)

    def ration(self, entries: list[Entry], arrival: float, per_s: int) -> list[Entry]:
        """Hold a source to a message rate. A link that was blocked may deliver five seconds' worth at once."""
        self._allowance = min(self._allowance + (arrival - self._allowance_at) * per_s, _BURST_S * per_s)
        self._allowance_at, allowed = arrival, min(len(entries), int(self._allowance))
        self._allowance -= allowed
        if allowed == len(entries):
            return entries
        problem = Problem("limit", f"more than {per_s} messages a second (limits.messages_per_s)", sighting=True)
        self.report(problem, len(entries) - allowed)
        refused = [(time, name, problem) for time, name, m in entries[allowed:] if is_sighting(m)]
        return entries[:allowed] + list[Entry](refused)

    def report(self, problem: Problem, count: int = 1) -> None:
        """Unused input and notices are logged once for each cause."""
        tally, once = self.tally, problem.kind in ("notice", "unused") or problem.topic
        if problem.kind == "unused" or problem.topic:
            cause = problem.topic or problem.cause
            cause = cause if cause in tally.unused or len(tally.unused) < MAX_CAUSES else "other causes"
            tally.unused[cause] += count
            if tally.unused[cause] > count:
                return
        elif problem.kind != "notice":
            tally.problems[problem.kind] += count
            tally.last_problem = problem.cause
        if not self.muted:
            line = problem.line and max(problem.line - self.lines_before, 1)
            where, topic = f"{self.label}, line {line}" if line else self.label, problem.cause if once else problem.kind
            log.warning("%s: %s", where, problem.cause, extra={"topic": (self.name, topic)})

    def _now(self, arrival: float | None) -> float | None:
        return None if arrival is None else self.clock.sensor_time(arrival)

    def _stamp(self, events: list[Event], arrival: float | None) -> list[Entry]:
        if arrival is not None:
            self._set_clock(events, arrival)
        times: list[Any] = list(map(_OWN_TIME, events))
        if self._shift_s or self.date or None in times or not _NOT_MESSAGES.isdisjoint(map(type, events)):
            entries: list[Entry] = []
            for event in events:
                if not isinstance(event, ClockReading):
                    entries += self._stamp_one(event, self._now(arrival))
        else:
            entries = list(zip(times, itertools.repeat(self.name), cast(list[Message], events)))
            for time, _, message in entries[-6:]:  # in case the next delivery begins with no time
                self._instant.repeats(time, cast(Message, message))
                self._last_time = time
        return self.counted(self.screen(entries), arrival)

    def counted(self, entries: list[Entry], arrival: float | None) -> list[Entry]:
        if times := [time for time, _, message in entries if type(message) is not Problem]:
            self.tally.messages, self.tally.last_arrival = self.tally.messages + len(times), arrival
            self.tally.note_times(times)
        return entries

    def _without_unset_clocks(self, entries: list[Entry]) -> list[Entry]:
        """A device that has given real dates, and now one before GPS began, has lost its clock."""
        if (reached := self.tally.reached or 0.0) < GPS_EPOCH_S or all(entry[0] > GPS_EPOCH_S for entry in entries):
            return entries
        kept: list[Entry] = []
        for entry in entries:
            if entry[0] > GPS_EPOCH_S or isinstance(entry[2], Problem):
                kept.append(entry)
                continue
            self.report(problem := Problem("malformed", "its time is before 1980", sighting=is_sighting(entry[2])))
            kept += [(reached, self.name, problem)] * problem.sighting
        return kept

    def _stamp_one(self, event: Message | Problem, now: float | None) -> list[Entry]:
        """A message with no time has its arrival's, or in a plain log that of the message before it."""
        if self.date and type(event) is Observation:
            if (dated := self.date(event)) is None:
                return []
            event = dated
        own = now if event.time is None else event.time
        time = self._last_time if own is None else round(own + self._shift_s, 6)
        if not isinstance(event, Problem):
            repeats = self._instant.repeats(time, event)
            if event.time is not None or not (math.isnan(time) or (repeats and own is None)):
                self._last_time = time
                return [(time if event.time is not None else round(time + repeats * _TICK_S, 6), self.name, event)]
            cause = f"the {type(event).__name__.lower()} has no time, and the log has none to lend it"
            event = Problem("malformed", cause, sighting=isinstance(event, Observation | Range))
        self.report(event)
        return [(0.0 if math.isnan(time) else time, self.name, event)] if event.sighting or event.about else []

    def _set_clock(self, events: list[Event], arrival: float) -> None:
        basis = self.decoder.basis
        for event in events:
            if (
                event.time is None or isinstance(event, Problem) or getattr(event, "marked", False)
            ):  # a click comes late
                continue
            if not (basis or isinstance(event, ClockReading)):
                continue
            navigation = isinstance(event, Position | Attitude | ClockReading)
            rank = 2 * (basis or TimeBasis.DATED) + navigation
            self.offset.update(event.time + self._shift_s * bool(basis), arrival)
            self.clock.offer(self.name, rank, self.offset, arrival)
