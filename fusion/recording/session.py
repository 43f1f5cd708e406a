"""One run of the engine, as a series of events. A recording stores exactly these, so it replays to the bit."""

import contextlib
import logging
from collections.abc import Iterator
from typing import NamedTuple

import msgspec

from drivers.messages import Observation, Ties
from fusion.adjustment.learned import Learned
from fusion.alignment.intake import Intake
from fusion.config import Config
from fusion.engine import Engine, Step, results_of
from fusion.exports.summary import SourceSummary, Summary
from fusion.results import Lasting, Mark, Result, Search

log = logging.getLogger("fusion")

ADVANCE, CLOSE = b"advance", b"close"
RESTORE, MARK, SEE, RESERVE, CLEAR = b"restore ", b"mark ", b"see ", b"reserve ", b"clear"
"""Orders about the search. All but the last are followed by JSON."""
RECALL = b"recall "
"""Followed by JSON: what the last run learned of the sensors."""
TIES = b"ties "
"""Followed by JSON: a frame's tie points."""


class Event(NamedTuple):
    """A source's bytes (none: its link was cut), or with no source ADVANCE, CLOSE or an order."""

    arrival_ns: int
    source: str | None
    data: bytes
    datagram: bool = False


class Session:
    def __init__(self, config: Config, run_id: str) -> None:
        self.engine = Engine(config, run_id=run_id)
        self.restarts, self._reserved = 0, False

    def apply(self, event: Event) -> list[Result]:
        return results_of(self.steps(event))

    def steps(self, event: Event) -> Iterator[Step]:
        """A fault of ours costs the engine's state, but neither the finds nor the rest of the mission."""
        arrival, engine = event.arrival_ns / 1e9, self.engine
        try:
            if event.source is not None:
                yield from engine.feeding(arrival, event.source, event.data, event.datagram)
                return
            if event.data.startswith(SEE):
                seen = msgspec.json.decode(event.data.removeprefix(SEE), type=Observation)
                yield from engine.putting(arrival, "clicks", [seen])
                return
            if event.data.startswith(TIES):
                yield from engine.tying(arrival, msgspec.json.decode(event.data.removeprefix(TIES), type=Ties))
                return
            if event.data not in (ADVANCE, CLOSE):
                yield Step(self._obey(event.data))
                return
            yield from engine.advancing(arrival)
            if event.data == CLOSE:
                yield from engine.closing()
        except Exception:
            log.exception("internal error; the engine starts afresh. Please report this", extra={"topic": "internal"})
            self.restarts += 1
            self.engine = Engine(engine.config, run_id=engine.run_id, _ground=engine.ground)
            self.engine.seq = engine.seq
            if self._reserved:
                self.engine.reserve(None)
            with contextlib.suppress(Exception):  # the fault may lie in the search itself
                yield Step(self.engine.restore(engine.search()))

    def _obey(self, order: bytes) -> list[Result]:
        if order.startswith(RESTORE):
            return self.engine.restore(msgspec.json.decode(order.removeprefix(RESTORE), type=list[Lasting]))
        if order.startswith(RECALL):
            self.engine.recall(msgspec.json.decode(order.removeprefix(RECALL), type=Learned))
        if order.startswith(MARK):
            return self.engine.mark(msgspec.json.decode(order.removeprefix(MARK), type=Mark))
        if order.startswith(RESERVE):
            self._reserved = True
            return self.engine.reserve(
                *msgspec.json.decode(order.removeprefix(RESERVE), type=tuple[Search | None, bool])
            )
        return self.engine.clear() if order == CLEAR else []


def summarise(summary: Summary, engine: Engine, intakes: list[Intake]) -> None:
    """Add a run's sources, losses and adjustment. The faults of earlier runs stay."""
    for intake in intakes:
        tally = intake.tally
        counts, times = (
            (tally.messages, tally.problems, intake.decoder.kinds),
            (tally.span_s, tally.reached or 0.0, tally.gaps),
        )
        summary.sources.append(SourceSummary(intake.name, intake.protocol, *counts, *times, tally.unused))
    earlier, summary.adjustment = summary.adjustment.faults if summary.adjustment else [], engine.adjustment()
    summary.adjustment.faults[:0], summary.adjustment.warnings[:0] = earlier, [fault.text for fault in earlier]
    summary.vision += filter(None, [summary.adjustment.vision])
    summary.dropped += engine.dropped()
