"""Routes each message: a sample to its instrument's series, and a sighting to the queue for its pose."""

import bisect
import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from operator import itemgetter
from typing import Any

from drivers.links.address import parse_address
from drivers.messages import Attitude, Gimbal, Joint, Message, Observation, Position, Problem, Range, Ties
from fusion.alignment.camera import CameraState
from fusion.alignment.clock import SensorClock
from fusion.alignment.intake import Entry, Intake, is_sighting
from fusion.alignment.position import SITE
from fusion.alignment.sensors import Sensors
from fusion.alignment.series import HISTORY_S, Patience
from fusion.alignment.takeoffs import Takeoffs
from fusion.alignment.waiting import Aligned, Waiting
from fusion.config.schema import Config, Source
from fusion.geolocation.locator import Sighting, rejection
from fusion.results import Refusal, Rejected

log = logging.getLogger("fusion")

Batches = Iterator[Sequence[Aligned]]
_LACKING: dict[str | None, str] = {"position": "no_position", "gimbal": "no_gimbal"}
_Gimbals = defaultdict[CameraState, list[Any]]


class Aligner:
    """Each method gives what is ready in batches, and finds a batch's poses only when the one before has been used.

    Nothing happens until that is iterated, and it must be iterated to its end.
    """

    def __init__(self, config: Config, takeoffs: Takeoffs | None = None) -> None:
        self.takeoffs = takeoffs or Takeoffs(config, None)
        self.clock, self.sensors = SensorClock(), Sensors(config)
        self.intakes: dict[str, Intake] = {}
        self.waiting = Waiting(config, self.sensors)
        self._config = config
        self._datagrams = {name for name, source in config.source.items() if parse_address(source.url).datagrams}
        self.overruled = 0
        """Positions and attitudes that came although [site] gives them."""
        self._next_epoch = self._heard_until = -math.inf

    def feed(self, arrival: float, source: str, data: bytes, datagram: bool | None) -> Batches:
        if (intake := self.intakes.get(source)) is None:
            intake = self.intakes[source] = Intake(source, self._config.source[source], self.clock)
        self.waiting.now = arrival
        whole = source in self._datagrams if datagram is None else datagram
        if not data:
            self.sensors.cut(source)
        entries = intake.feed(arrival, data, whole) if data else intake.flush(arrival)
        yield self._take_live(intake.ration(entries, arrival, self._config.limits.messages_per_s))
        yield from self.advance(arrival)

    def put(self, arrival: float, source: str, messages: Sequence[Message]) -> Batches:
        if (intake := self.intakes.get(source)) is None:
            intake = self.intakes[source] = Intake(source, self._config.source.get(source, Source(url="-")), self.clock)
        self.waiting.now = arrival
        yield self._take_live(intake.take(arrival, messages))
        yield from self.advance(arrival)

    def put_ties(self, arrival: float, message: Ties) -> Batches:
        self.waiting.now = arrival
        yield self._take([(message.time, "", message)])
        yield from self.advance(arrival)

    def advance(self, now: float) -> Batches:
        self.waiting.now = now
        for intake in self.intakes.values():
            if intake.release_at <= now:
                yield self._take_live(intake.release(now))
        if self._config.site and now >= self._next_epoch:
            self._add_site_epochs([round(self.clock.sensor_time(now), 6)])
            self._next_epoch = now + 1.0
        if self.waiting:
            yield self.waiting.ready(now)

    def deadlines(self) -> list[float]:
        return [self._next_epoch, *(intake.release_at for intake in self.intakes.values()), *self.waiting.deadlines()]

    def ingest(self, entries: list[Entry]) -> Batches:
        timing, start = self._config.timing, 0
        while start < len(entries):  # in steps short enough for the samples to be still at hand
            end = bisect.bisect_right(entries, entries[start][0] + HISTORY_S / 3, start, key=itemgetter(0))
            if self._config.site:
                self._add_site_epochs(self._seconds_of(entries[start:end]))
            yield from self.waiting.until(
                entries[start][0] - 2 * timing.max_gap_s - timing.range_window_s, Patience.NONE
            )
            yield self._take(entries[start:end])
            start = end

    def close(self) -> Batches:
        now = self.waiting.now
        for intake in self.intakes.values():
            yield self._take(intake.flush(now))
        yield from self.waiting.until(math.inf, Patience.NONE if now is None else Patience.EXTRAPOLATE)

    def _seconds_of(self, entries: list[Entry]) -> Iterator[int]:
        """The whole seconds up to a log's last message so far, but for long silences."""
        for time, _, message in entries:
            if isinstance(message, Problem):
                continue
            if time >= self._next_epoch:
                if self._heard_until > -math.inf:
                    yield from range(int(self._next_epoch), int(min(time, self._heard_until + HISTORY_S)))
                yield int(time)
                self._next_epoch = int(time) + 1
            self._heard_until = time

    def _add_site_epochs(self, times: Iterable[float]) -> None:
        """With no receiver, these let tracks age and keep the site on the map."""
        assert self.sensors.positions.site
        for time in times:
            self.waiting.add_epoch(float(time), SITE, self.sensors.positions.site)

    def _take_live(self, entries: list[Entry]) -> list[Rejected]:
        if not all(is_sighting(message) for _, _, message in entries):
            self.waiting.deliveries += 1
        return self._take(entries)

    def _take(self, entries: Iterable[Entry]) -> list[Rejected]:
        """Most messages are angles. They are gathered, and go to their series together."""
        sensors, rejected, site, now = self.sensors, [], self._config.site, self.waiting.now
        only_camera = sensors.only_camera
        attitudes: list[Any] = []
        gimbals: _Gimbals = defaultdict(list)
        for entry in entries:
            time, source, message = entry
            if type(message) is Attitude and not site:
                attitudes.append(entry)
            elif type(message) is Gimbal and only_camera and message.camera is None:
                gimbals[only_camera].append(entry)
            elif type(message) is Position and not site:
                message = self.takeoffs.mended(source, time, message) if message.barometric else message
                sensors.positions.add(source, time, message, now)
                self.waiting.add_epoch(time, source, message)
            elif type(message) is Attitude or type(message) is Position:
                self.overruled += 1
            elif type(message) is Problem and message.about and not message.sighting:
                sensors.dropout_reasons.add(time, message.about, f"{source}: {message.cause}")
                if message.about == "gimbal":
                    self._add_gimbals(gimbals)
                    sensors.cut(source)
            elif type(message) is Problem:
                reason = "over_limit" if message.kind == "limit" else _LACKING.get(message.about, "bad_message")
                where = source if message.line is None else f"{source}, line {message.line}"
                rejected.append(rejection(time, None, None, Refusal(reason, f"{where}: {message.cause}")))
            elif refused := self._take_camera_message(time, source, message, gimbals):  # type: ignore[arg-type]
                rejected.append(refused)
        if attitudes:
            sensors.attitudes.extend(attitudes, now)
        self._add_gimbals(gimbals)
        return rejected

    def _add_gimbals(self, gimbals: _Gimbals) -> None:
        for camera, entries in gimbals.items():
            camera.add_gimbals(entries, self.waiting.now)
        gimbals.clear()

    def _take_camera_message(
        self, time: float, source: str, message: Gimbal | Joint | Ties | Sighting, gimbals: _Gimbals
    ) -> Rejected | None:
        try:
            camera = self.sensors.camera_of(source, message)
            if isinstance(message, Gimbal):
                gimbals[camera].append((time, source, message))
            elif isinstance(message, Joint):
                camera.add_joint(time, message, self.waiting.now)
            else:
                if offset_s := camera.rig.config.time_offset_s:
                    time = round(time + offset_s, 6)
                if isinstance(message, Ties):
                    self.waiting.add_ties(time, camera, message)
                else:
                    camera.sources.add(source)
                    self.waiting.add_sighting(time, camera, message)
        except Refusal as refusal:
            if isinstance(message, Observation | Range):
                return rejection(time, message.camera, message, refusal)
            log.warning("%s: %s", source, refusal.detail, extra={"topic": (source, refusal.reason)})
        return None
