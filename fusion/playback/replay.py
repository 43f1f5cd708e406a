"""Replays plain logs or recordings through the engine."""

import functools
import hashlib
import logging
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, closing, nullcontext
from datetime import UTC, date, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from drivers.logfile import UnreadableLog
from drivers.pictures.derived import Derived
from drivers.sniff import describe, sniff
from fusion.alignment.intake import Entry, Intake
from fusion.config import Config
from fusion.config.files import public_table
from fusion.config.overlay import laid_over
from fusion.engine import Engine, Step, results_of
from fusion.exports.summary import Summary
from fusion.playback.merge import Reader, merge, open_readers
from fusion.playback.plan import Plan, make_plan, on_terrain, with_protocol
from fusion.playback.window import window as window
from fusion.recording.session import CLOSE, RESERVE, RESTORE, Event, Session, summarise
from fusion.results import Find, Mark, Result, Search

if TYPE_CHECKING:
    from fusion.playback.poses import Poses
    from fusion.playback.reviewed import Reviewed
    from fusion.playback.shelf import Shelf
    from fusion.recording.work import Work

log = logging.getLogger("fusion")

_UNANSWERED_NS = 10**10  # live, a new find never waits so long; a later release may make one that was not recorded

_Looking = Callable[[], AbstractContextManager[Callable[[float], None]]]
_Stretches = Generator[Iterator[Step], None, None]
"""Each must be used up before the next is taken."""


def replay(
    *paths: str | Path,
    config: Config | str | Path | None = None,
    date: date | None = None,
    calibration: str | Path | None = None,
    terrain: str | Path | None = None,
) -> Iterator[Result]:
    """The results of `fusion replay`, one by one."""
    plan = make_plan(
        [Path(path) for path in paths],
        Path(config) if isinstance(config, str) else config,
        Path(calibration) if calibration else None,
        Path(terrain) if terrain else None,
    )
    for results in Replay(plan, date).batches():
        yield from results


class Replay:
    """`done` runs from 0 to 1. `summary` gets each source's counts when the batches end.

    Without `vision` no picture is looked at, whatever the config says.
    """

    def __init__(self, plan: Plan, day: date | None = None, quiet: bool = False, vision: bool = True) -> None:
        self._vision = vision
        self.plan, self.summary, self._quiet = plan, Summary(), quiet
        self.done, self.summary.pictures = 0.0, [line for each in (plan, *plan.later) for line in each.contents]
        self.intakes: list[Intake] = []
        self.tap: Callable[[list[Entry]], None] = lambda entries: None
        """Sees the messages of plain logs."""
        self.engines: list[Engine] = []
        """Of the plans so far that have pictures, in which a click may still be made."""
        self.looking: _Looking = lambda: nullcontext(lambda done: None)
        """Gives what is told the progress while pictures are tied together."""
        self.every_photo = False
        """Tie those with no sighting too, as they may yet be clicked."""
        self._running: Session | None = None
        self._noon = datetime(day.year, day.month, day.day, 12, tzinfo=UTC).timestamp() if day else None

    @property
    def engine(self) -> Engine:
        """Once the first step has been given."""
        assert self._running
        return self._running.engine

    def mark(self, mark: Mark) -> list[Result]:
        """Once it has run: by the engine whose find it is."""
        return next((e for e in self.engines if e.config.platform.id == mark.platform), self.engine).mark(mark)

    @functools.cached_property
    def shelf(self) -> "Shelf":
        from fusion.playback.shelf import Shelf

        return Shelf(self.plan.apart())

    @functools.cached_property
    def poses(self) -> "Poses":
        """They are kept only if this is asked for before the run."""
        from fusion.playback.poses import Poses

        return Poses(self.shelf, self.engines)

    @functools.cached_property
    def work(self) -> "Work | None":
        """What reviewers have saved on its pictures, if anything. Raises OSError and ConfigError."""
        if not any(plan.pictures for plan in self.plan.apart()):
            return None
        (work := self.shelf.work()).read()
        return work if work.files else None

    def batches(self) -> Generator[list[Result], None, None]:
        """Raises UnreadableLog at the end if nothing was usable. With reviewers' `work`, finds come at the end."""
        if not (work := self.work):
            yield from self._batches()
            return
        from fusion.playback.placing import Placer
        from fusion.playback.reviewed import Reviewed

        yield from self.holding(reviewed := Reviewed(self.poses))
        finds = reviewed.finds(list(work.finds.values()), work, Placer(self.poses))
        self.summary.review = self.shelf.words_on(work)
        results: list[Result] = [
            *map(work.shown, finds),
            *(e.candidate for e in reviewed.queue(work) if not e.dismissed),
        ]
        yield self.engine.numbered(results)

    def holding(self, reviewed: "Reviewed") -> Generator[list[Result], None, None]:
        """The batches, less the finds and candidates in pictures."""
        with closing(self._batches()) as batches:
            for results in batches:
                yield reviewed.hold(results) if self.engines[-1:] == [self.engine] else results

    def _batches(self) -> Generator[list[Result], None, None]:
        with closing(self._stretches()) as stretches:
            batches = map(results_of, stretches)
            yield from filter(None, batches) if self.plan.recordings else batches  # most events give no result

    def steps(self) -> Iterator[Step]:
        """The same, for a caller that looks at the engine between one frame and the next."""
        for stretch in self._stretches():
            yield from stretch

    def _stretches(self) -> _Stretches:
        if self.plan.recordings:
            yield from self._recordings()
            return
        numbered = defaultdict[int, int](int)  # the finds of aircraft that were given together are numbered through
        for number, plan in enumerate((self.plan, *self.plan.later)):
            yield from self._logs(plan, number, numbered[id(plan.album)])
            finds = (each.number for each in self.engine.search() if isinstance(each, Find)) if self.plan.later else ()
            numbered[id(plan.album)] = max([numbered[id(plan.album)], *finds])

    def _session(self, config: Config, run_id: str) -> Session:
        self._running = Session(config, run_id)
        if self._quiet:
            self._running.engine.mute()
        return self._running

    def _logs(self, plan: Plan, number: int, last_find: int) -> _Stretches:
        config = plan.settled()
        readers = self._readers(plan, config, self._quiet)
        self.intakes = [reader.intake for reader in readers]
        run_id = _digest(config, *(reader.log.head for reader in readers))
        engine, size = self._session(config, run_id).engine, sum(reader.log.size for reader in readers)
        if last_find:
            engine.restore([Search(time=0.0, search_id=run_id[:10], last_number=last_find)])
        if plan.pictures:
            engine.name_pictures(functools.partial(self.shelf.spot_at, len(self.engines)))
            self.engines.append(engine)
        poses = self.poses if plan.pictures and "poses" in vars(self) else None
        batches = self._with_vision(plan, engine, merge(readers)) if plan.pictures and self._vision else merge(readers)
        try:
            for entries in batches:
                self.done = (number + sum(each.log.position for each in readers) / size) / (1 + len(self.plan.later))
                self.tap(entries)
                if poses:
                    poses.keep(entries)
                yield engine.ingesting(entries)
            empty = [_why_empty(reader) for reader in readers if not reader.intake.tally.messages]
            if len(empty) == len(readers):
                raise UnreadableLog("\n".join(empty))
            for why in empty:
                log.warning("%s", why)
            yield engine.closing()
        finally:
            summarise(self.summary, engine, self.intakes)

    def _readers(self, plan: Plan, config: Config, quiet: bool) -> list[Reader]:
        readers = open_readers({name: (config.source[name], log) for name, (_, log) in plan.logs.items()}, self._noon)
        for intake in (reader.intake for reader in readers):
            intake.muted, intake.date = quiet, plan.datings.get(intake.name)
        return readers

    def _with_vision(self, plan: Plan, engine: Engine, batches: Iterator[list[Entry]]) -> Iterator[list[Entry]]:
        """The logs are read once beforehand, to learn which pictures are needed."""
        from fusion.playback.vision import look, with_more

        def first_reading() -> Iterator[list[Entry]]:
            yield from merge(self._readers(plan, engine.config, quiet=True))

        with self.looking() as progress:
            seen = look(plan, engine.config, engine.ground, first_reading(), progress, self.every_photo)
        engine.tie(seen.poses)
        self.summary.vision += [*seen.words, *seen.warnings]
        for warning in () if self._quiet else seen.warnings:
            log.warning("%s", warning, extra={"topic": warning})
        return with_more(batches, seen.ties)

    def _recordings(self) -> _Stretches:
        from fusion.recording.format import Header, read_part

        session: Session | None = None
        last, arrival_ns, answered_ns, search = None, 0, 0, b""
        size, before = sum(path.stat().st_size for path in self.plan.recordings) or 1, 0
        try:
            for path in self.plan.recordings:
                with path.open("rb") as file:
                    for item in read_part(file, path):
                        if isinstance(item, Header):
                            if session and last and last.run_id != item.run_id:
                                yield session.steps(Event(arrival_ns, None, CLOSE))
                                self._summarise(session)
                                recomputed = session.engine.run_id != last.run_id  # so the saved finds are not ours
                                search = RESTORE + msgspec.json.encode(session.engine.search()) if recomputed else b""
                                session = None
                            if item.part != (last.part + 1 if session and last else 1):
                                log.warning("%s: the part before it is missing, so results may differ at first", path)
                            session, last = session or self._resume(item.config, item.run_id), item
                        elif session:
                            arrival_ns, self.done = item.arrival_ns, (before + file.tell()) / size
                            order = item.data if item.source is None else b""
                            if search and order.startswith(RESTORE):
                                item, search = item._replace(data=search), RESTORE + b"[]"
                            elif order.startswith(RESERVE) and last and session.engine.run_id != last.run_id:
                                continue  # other finds are made, and at other times
                            yield session.steps(item)
                            if not (wish := session.engine.reservation()):
                                answered_ns = arrival_ns
                            elif arrival_ns - answered_ns > _UNANSWERED_NS:
                                yield session.steps(
                                    Event(arrival_ns, None, RESERVE + msgspec.json.encode([wish, True]))
                                )
                before += path.stat().st_size
            if session is None:
                head = self.plan.recordings[0].read_bytes()[:4096]
                raise UnreadableLog(f"{self.plan.recordings[0]}: nothing usable; it seems to be {describe(head)}")
            yield session.steps(Event(arrival_ns, None, CLOSE))  # a run that stopped cleanly has nothing left to say
        finally:
            if session:
                self._summarise(session)

    def _resume(self, recorded: Config, run_id: str) -> Session:
        """Under a new config the results are new ones, so they get another run id."""
        new = self.plan.config or recorded
        if new.timing.added_error is None:
            timing = msgspec.structs.replace(new.timing, added_error=recorded.timing.added_error)
            new = msgspec.structs.replace(new, timing=timing)
        for name in sorted(new.source.keys() - recorded.source.keys()):
            log.warning("source.%s is not used: the recording's sources are %s", name, ", ".join(recorded.source))
        sources = {
            name: with_protocol(new.source[name], new.source[name].protocol or source.protocol, f"source.{name}")
            if name in new.source
            else source
            for name, source in recorded.source.items()
        }
        config = laid_over(msgspec.structs.replace(new, source=sources), self.plan.overlay)
        config = on_terrain(config, self.plan.terrain)
        same = _digest(config) == _digest(recorded)
        return self._session(config, run_id if same else _digest(config, run_id.encode()))

    def _summarise(self, session: Session) -> None:
        summarise(self.summary, session.engine, list(session.engine.intakes.values()))


def _digest(config: Config, *contents: bytes) -> str:
    """A run id that is the same wherever the same input is replayed."""
    table = {
        key: value
        for key, value in public_table(config).items()
        if key not in ("mqtt", "base", "video", "record", "cot")
    }
    table.get("search", {}).pop("path", None)
    table.get("vision", {}).pop("cache", None)
    table["source"] = [source | {"url": "", "login": None} for source in table.get("source", {}).values()]
    return hashlib.sha256(b"".join((msgspec.json.encode(table), *contents))).hexdigest()[:12]


def _why_empty(reader: Reader) -> str:
    intake = reader.intake
    if isinstance(reader.log, Derived):
        return f"{reader.log.path}: nothing usable; {intake.tally.last_problem or 'it has no boxes'}"
    if intake.tally.unused and not intake.decoder.kinds:
        why = intake.protocol
    elif intake.decoder.kinds:
        why = f"{intake.protocol} ({', '.join(intake.decoder.kinds)}) with no valid position, attitude or sighting"
    else:
        why = intake.protocol if intake.tally.problems and sniff(reader.log.head) else describe(reader.log.head)
    why += f". The last problem: {intake.tally.last_problem}" if intake.tally.last_problem else ""
    why += "".join(f". Not used: {cause}" for cause, _ in intake.tally.unused.most_common(3))
    return f"{reader.log.path}: nothing usable; it seems to be {why}"
