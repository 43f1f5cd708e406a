"""Plain logs as one stream in order of measurement time."""

import bisect
import logging
import math
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter

from drivers.decoders import make_decoder
from drivers.decoders.base import TimeBasis
from drivers.logfile import LogFile
from drivers.messages import Problem
from drivers.pictures.derived import Derived
from drivers.times import DAY_S, GPS_EPOCH_S, nearest_day, undo_rollover
from fusion.alignment.clock import SensorClock
from fusion.alignment.intake import Entry, Intake
from fusion.config.schema import Source
from fusion.playback.wild_times import WildTimes

logger = logging.getLogger("fusion")

DISORDER_S = 10.0
"""A file's messages may be this far out of order, or any distance within READ_AHEAD messages."""
READ_AHEAD = 20_000
MAX_POOL = 400_000
_BATCH = 2000
_LEAD_S, _PATIENCE_S = 20.0, 0.3
_TIME = itemgetter(0)


@dataclass(slots=True)
class _Glimpse:
    """What the start of a log says about time. `start` has a date from the sensors, and `undated` has none."""

    start: float | None
    undated: float | None
    clock: SensorClock
    from_zero: bool


class Reader:
    """One log. `reached` is the time that it has got to, judged so that one wild stamp does not move it."""

    def __init__(self, name: str, source: Source, log: LogFile, date_hint: float | None, clock: SensorClock) -> None:
        decoder = make_decoder(log.format.protocol, source, date_hint)
        self.log, self.intake = log, Intake(name, source, clock, decoder, str(log.path), log.format.protocol)
        self.reached = -math.inf
        self._deliveries = log.deliveries()
        self._stamp: float | None = None
        # A log with the host's stamps shares a clock with the others, so it may not be read far ahead of them.
        self._wild = self.intake.screen = WildTimes(self.intake.report, 20 if log.format.stamps else READ_AHEAD)
        if isinstance(log, Derived):  # a folder of photos may well span years
            self._wild.finish()
            self.intake.screen = list

    def glimpse(self) -> None:
        """For a reading that is thrown away."""
        self._wild.finish()
        self.intake.muted, self.intake.screen = True, list

    def read(self, least: int = 10) -> list[Entry]:
        entries: list[Entry] = []
        for delivery in self._deliveries:
            if isinstance(delivery, Problem):
                self.intake.report(delivery)
                entries += [(delivery.time or 0.0, self.intake.name, delivery)] * delivery.sighting
                continue
            self._stamp, data = delivery
            if self.log.paths[1:]:
                self.intake.label, self.intake.lines_before = str(self.log.reading), self.log.lines_before
            if self._stamp is not None and self._stamp >= self.intake.release_at + _PATIENCE_S:
                entries += self.intake.release(self.intake.release_at)
            entries += self.intake.feed(self._stamp, data)
            if len(entries) >= least and (not self._wild.holding or len(entries) > READ_AHEAD):
                # A log that sets the clock is kept ahead of those that only follow it.
                lead_s = _LEAD_S if self.intake.offset.value is not None else 0.0
                self.reached = statistics.median(map(_TIME, entries[-9:])) - lead_s
                return entries
        self.reached = math.inf
        return entries + self.intake.flush(self._stamp) + self.intake.counted(self._wild.finish(), self._stamp)


def open_readers(logs: dict[str, tuple[Source, LogFile]], noon: float | None) -> list[Reader]:
    """Logs with no date take it from the others, else from `noon`. The sensors' time corrects the host's stamps."""
    glimpses = {name: _glimpse(name, source, log) for name, (source, log) in logs.items()}
    starts = [glimpse.start for glimpse in glimpses.values() if glimpse.start is not None]
    undated = [glimpse.undated for glimpse in glimpses.values() if glimpse.undated is not None]
    reference = max(starts, default=0.0) if noon is None else noon
    begin = undo_rollover(min(starts), reference) if starts else None
    if begin is None and noon is not None:  # on that date begins the log that the others follow soonest
        first = min(undated, key=lambda own: max((other - own) % DAY_S for other in undated), default=noon)
        begin = nearest_day(first % DAY_S, noon)
    leader = max(glimpses.values(), key=lambda glimpse: glimpse.clock.rank)
    for glimpse in glimpses.values():
        glimpse.clock.rewind()
    if begin is not None and leader.undated is not None and leader.clock.rank >= 0:  # only the host dated it
        leader.clock.offset_s += round((begin - leader.undated) / DAY_S) * DAY_S
    readers = []
    for name, (source, log) in logs.items():
        own = glimpses[name]
        if own.from_zero and starts:
            logger.warning(
                "%s: its times count from 0, as from a video's start, and the other logs begin at %.3f s since 1970; "
                "set its source's time_offset_s to the time of that start",
                log.path,
                begin,
            )
        hint = begin if own.start is None else undo_rollover(own.start, reference)
        # A log with dated messages keeps its own clock; one without follows the best of the others.
        readers.append(
            Reader(name, source, log, hint, (own if own.clock.rank >= 2 * TimeBasis.DATED else leader).clock)
        )
    return readers


def _glimpse(name: str, source: Source, log: LogFile) -> _Glimpse:
    reader = Reader(name, source, log, None, SensorClock())
    reader.glimpse()
    entries = reader.read(200)
    for _ in range(20):
        if reader.intake.decoder.basis is TimeBasis.TIME_OF_DAY and reader.reached < math.inf:
            entries += reader.read(200)
    log.position, basis = 0, reader.intake.decoder.basis
    times = [time - source.time_offset_s for time, _, message in entries if not isinstance(message, Problem)]
    dated = [time for time in times if time > GPS_EPOCH_S][:5]  # before its first date, an NMEA log is in 1970
    start = statistics.median_low(dated) if basis is TimeBasis.DATED and dated else None
    from_zero = basis is TimeBasis.DATED and bool(times) and max(times) + source.time_offset_s < 30 * DAY_S
    return _Glimpse(
        start, times[0] if basis is TimeBasis.TIME_OF_DAY and times else None, reader.intake.clock, from_zero
    )


def start_of(log: LogFile) -> float | None:
    """Its first time, which for a log with no date is the time of day."""
    glimpse = _glimpse("", Source(url="-"), log)
    return glimpse.undated if glimpse.start is None else glimpse.start


def merge(readers: list[Reader]) -> Iterator[list[Entry]]:
    """Sorted batches. Memory is bounded by the read-ahead, not by the logs' length."""
    pool: list[Entry] = []
    unsorted = 0
    while (reader := min(readers, key=lambda each: each.reached)).reached < math.inf:
        entries = reader.read()
        pool += entries
        if (unsorted := unsorted + len(entries)) >= 2 * _BATCH and len(pool) > READ_AHEAD:
            pool.sort(key=_TIME)
            safe = bisect.bisect_right(pool, min(each.reached for each in readers) - DISORDER_S, key=_TIME)
            count, unsorted = max(min(safe, len(pool) - READ_AHEAD), len(pool) - MAX_POOL), 0
            yield from _batches(pool[:count])
            del pool[:count]
    yield from _batches(sorted(pool, key=_TIME))


def _batches(entries: list[Entry]) -> Iterator[list[Entry]]:
    return (entries[start : start + _BATCH] for start in range(0, len(entries), _BATCH))
