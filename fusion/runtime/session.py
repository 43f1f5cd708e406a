"""One run of the engine, as a series of events. A recording stores exactly these, so it replays to the bit."""

import logging
from collections import Counter
from typing import NamedTuple

from fusion.config import Config
from fusion.engine import Engine
from fusion.exports.summary import SourceSummary, Summary
from fusion.intake import Intake
from fusion.observer import Observer
from fusion.results import Result

log = logging.getLogger("fusion")

ADVANCE, CLOSE = b"advance", b"close"


class Event(NamedTuple):
    """A source's bytes (none: its link was cut), or with no source ADVANCE or CLOSE."""

    arrival_ns: int
    source: str | None
    data: bytes
    datagram: bool = False


class Session:
    def __init__(self, config: Config, run_id: str, observer: Observer | None = None) -> None:
        self.engine = Engine(config, run_id=run_id, _observer=observer)
        self.restarts = 0

    def apply(self, event: Event) -> list[Result]:
        """A fault of ours costs the engine's state, but not the rest of the mission."""
        arrival = event.arrival_ns / 1e9
        try:
            if event.source is not None:
                return self.engine.feed(arrival, event.source, event.data, event.datagram)
            return self.engine.advance(arrival) + (self.engine.close() if event.data == CLOSE else [])
        except Exception:
            log.exception("internal error; the engine starts afresh. Please report this", extra={"topic": "internal"})
            old, self.restarts = self.engine, self.restarts + 1
            self.engine = Engine(old.config, run_id=old.run_id, _ground=old.ground, _observer=old.observer)
            self.engine.seq = old.seq
            return []


def summarise(summary: Summary, engine: Engine, intakes: list[Intake]) -> None:
    """Add a run's sources and losses."""
    for intake in intakes:
        tally = intake.tally
        counts, times = (
            (tally.messages, tally.problems, intake.decoder.kinds),
            (tally.span_s, tally.reached or 0.0, tally.gaps),
        )
        summary.sources.append(SourceSummary(intake.name, intake.protocol, *counts, *times))
    summary.dropped += engine.tracker.dropped + Counter(position_jumps=engine.positions.jumps)
