"""The pipeline, with no I/O and no clock. Live running, replay and tests all drive this.

bytes ─► alignment ─► geolocation ─► tracking ─► objects ─► search ─► results
             ▲             ▲            ▲        ▲   │
             └─────────────┴────────────┴── adjustment ◄┘
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from drivers.messages import LATEST_TIME_S, Message, Ties
from fusion.adjustment.adjuster import Adjuster
from fusion.adjustment.learned import Learned, Moment
from fusion.alignment.aligner import Aligner, Batches
from fusion.alignment.intake import Entry
from fusion.alignment.sensors import Sensors
from fusion.alignment.takeoffs import Takeoffs
from fusion.alignment.waiting import Aligned, Epoch, Frame, TiedFrame
from fusion.config.schema import Config
from fusion.geodesy.algebra import Vec
from fusion.geodesy.evaluate import Array
from fusion.geolocation.corrections import Estimate
from fusion.geolocation.locator import Detection, Located, Locator
from fusion.geolocation.pose import Pose, correct
from fusion.geolocation.ray import Point
from fusion.objects.finder import Finder, PictureOf
from fusion.objects.listing import Listing
from fusion.objects.scorer import Scorer
from fusion.objects.shots import BURST_GAP_S
from fusion.results import (
    FLEET,
    Adjustment,
    Find,
    Fix,
    InPicture,
    Lasting,
    Mark,
    Rejected,
    Removed,
    Result,
    Search,
    Searched,
    Track,
    moment_of,
)
from fusion.search.author import Author
from fusion.search.mapper import CoverageMapper
from fusion.terrain import open_ground
from fusion.terrain.ground import Ground
from fusion.tracking.owners import Owners
from fusion.tracking.tracker import Followed, Tracker

_MOST_PREVIEWED = 200  # among more tracks, that look is no longer quick
_STALL_MARGIN_S = 1.5  # the longest that a frame's pose is carried forward by default


class Step(NamedTuple):
    """What came of one frame, epoch or refusal. `detections` are those of a whole frame, as the tracker took them."""

    results: list[Result]
    pose: Pose | None = None
    located: Sequence[Located] = ()
    detections: Sequence[Detection] = ()


class Engine:
    """Feed it bytes and the passing of time, and it returns results.

    Arrival times are seconds on a clock that never steps. The same calls give the same results.
    """

    def __init__(self, config: Config, *, run_id: str = "", _ground: Ground | None = None) -> None:
        self.config, self.run_id = config, run_id
        self.ground = _ground or open_ground(config)
        self.aligner = Aligner(config, Takeoffs(config, self.ground))
        self.locators = {name: Locator(config, self.ground) for name in self.aligner.sensors.cameras}
        self.tracker = Tracker(config)
        self.adjuster = Adjuster(config, self.aligner.sensors, self.ground)
        self._author = Author(config.platform.id, config.platform.callsign, run_id)
        self._listing = Listing(self._author, config.limits.finds, self.adjuster.estimate.of_constants, Scorer())
        self.finder = Finder(config, self._listing, self.tracker, self.adjuster.vision_at)
        self.mapper = CoverageMapper(config, self.ground, self._glance)
        self.clock, self.intakes = self.aligner.clock, self.aligner.intakes
        self.rejections: Counter[str] = Counter()
        self.seq, self._time, self._burst_ends = 0, 0.0, math.inf
        self._parts: dict[tuple[str, float], list[Detection]] = {}
        self._tied: dict[tuple[str, float], Pose] = {}
        self._estimate = Estimate([], np.zeros(0), np.zeros((0, 0)))
        self._adopt(self.adjuster.estimate)

    @property
    def waiting(self) -> int:
        """Frames and epochs that wait for their pose."""
        return len(self.aligner.waiting)

    @property
    def load(self) -> int:
        """Tracks, and sightings that wait: what the next call may have to work through."""
        return len(self.tracker) + self.aligner.waiting.sightings

    @property
    def track_count(self) -> int:
        return len(self.tracker)

    @property
    def sensors(self) -> Sensors:
        """The samples at hand, and which source gave each."""
        return self.aligner.sensors

    def adjustment(self) -> Adjustment:
        """What has been learned of the sensors. It only reads, so another thread may ask."""
        return self.adjuster.findings()

    def mute(self) -> None:
        """Log none of the adjustment's warnings."""
        self.adjuster.mute()
        self.aligner.takeoffs.muted = True
        self.aligner.sensors.mute()

    def learned(self) -> Learned | None:
        """What `recall` takes, once there is something new to hand on. It only reads, so another thread may ask."""
        return self.adjuster.carryover.learned

    def recall(self, learned: Learned) -> None:
        """Before any input: begin with what an earlier run learned of the sensors."""
        self.adjuster.carryover.recall(learned)

    def tie(self, poses: Iterable[Pose]) -> None:
        """Before any input: these take the place of their photos' tags."""
        self._tied = {(pose.rig.name, pose.time): pose for pose in poses}

    def name_pictures(self, picture_of: PictureOf) -> None:
        """Before any input: finds then say which picture shows them."""
        self.finder.picture_of = picture_of

    def pictures_of(self) -> dict[str, list[InPicture]]:
        """By each find's id, the first pictures that show it and the finds that were merged into it."""
        leaders = (thing for thing in self._listing.objects if thing.group[0] is thing)
        return {thing.name.find_id: [each for member in thing.group for each in member.pictures] for thing in leaders}

    def take_longest_wait_s(self) -> float | None:
        """Of a sighting for its pose, since the last call."""
        wait_s, self.aligner.waiting.longest_wait_s = self.aligner.waiting.longest_wait_s, None
        return wait_s

    def followed(self, pose: Pose) -> list[Followed]:
        """The sightings of a camera's latest frame that belong to a track."""
        return self.tracker.followed(pose)

    def as_measured(self, name: str, pose: Pose) -> tuple[Vec, Array, Point] | None:
        """A track of the latest frame, with the navigation's errors left in."""
        return self.tracker.as_measured(name, pose)

    def frame_of(self, entry: Entry, samples: list[Entry]) -> Frame | Rejected:
        """For `click`: a sighting that is long past, with its pose from the samples around it."""
        aligner, entries = Aligner(self.config, self.aligner.takeoffs), sorted([*samples, entry], key=itemgetter(0))
        aligner.sensors.mute()
        aligned = [each for part in (aligner.ingest(entries), aligner.close()) for batch in part for each in batch]
        for frame in aligned:
            if isinstance(frame, Frame) and any(each is entry[2] for each in (*frame.ranged, *frame.unranged)):
                return frame
        return min((each for each in aligned if isinstance(each, Rejected)), key=lambda e: abs(e.time - entry[0]))

    def heard(self) -> set[str]:
        """Which of position, height, heading, tilt and gimbal have come at all."""
        return self.aligner.sensors.heard()

    def feed(self, arrival: float, source: str, data: bytes, datagram: bool | None = None) -> list[Result]:
        """Live: take a source's bytes. No bytes means that its link was cut."""
        return results_of(self.feeding(_seconds("arrival", arrival), source, data, datagram))

    def put(self, arrival: float, *messages: Message, source: str = "program") -> list[Result]:
        """Live: take typed messages, with the checks of the `json` protocol. The source need not be in the config."""
        return results_of(self.putting(_seconds("arrival", arrival), source, messages))

    def click(self, frame: Frame) -> list[Result]:
        """A person's sighting in a frame that is long past. It makes a find, and leaves the tracks alone."""
        step = self._locate(frame)
        assert step.pose
        self.finder.take(step.detections, [])
        step.results.extend(self.finder.updates(self._time))
        return self._numbered(step).results

    def place(self, frame: Frame) -> Fix | Rejected:
        """The one sighting of a frame that is long past, by itself. Nothing is kept of it."""
        pose, locator = self.corrected(frame.pose), Locator(self.config, self.ground)
        locator.tied_ground = self.adjuster.tied_ground
        shot = frame.shot and frame.shot._replace(pose=self.corrected(frame.shot.pose))
        return locator.locate_together(pose, frame.unranged, shot)[0].answer

    def corrected(self, pose: Pose) -> Pose:
        return correct(self._tied.get((pose.rig.name, pose.time), pose) if self._tied else pose, self._estimate)

    def advance(self, now: float) -> list[Result]:
        """Live: let time pass. It need be called only at `next_deadline`."""
        return results_of(self.advancing(now if now == math.inf else _seconds("now", now)))

    def next_deadline(self) -> float:
        """The next arrival time at which there is something to do even if nothing comes."""
        now = self.aligner.waiting.now or 0.0
        return min(
            (time for time in (*self.aligner.deadlines(), self._stall_at(), self._burst_ends) if time > now),
            default=math.inf,
        )

    def ingest(self, entries: list[Entry]) -> list[Result]:
        """A plain log: take messages in order of time. Results trail them far enough to interpolate."""
        return results_of(self.ingesting(entries))

    def close(self) -> list[Result]:
        """Answer all that waits, and end every track."""
        return results_of(self.closing())

    # The same step by step, and tie points. Until the next step is asked for, the tracks stand as they are.

    def feeding(self, arrival: float, source: str, data: bytes, datagram: bool | None) -> Iterator[Step]:
        return self.steps(self.aligner.feed(arrival, source, data, datagram))

    def putting(self, arrival: float, source: str, messages: Sequence[Message]) -> Iterator[Step]:
        return self.steps(self.aligner.put(arrival, source, messages))

    def tying(self, arrival: float, ties: Ties) -> Iterator[Step]:
        return self.steps(self.aligner.put_ties(arrival, ties))

    def advancing(self, now: float) -> Iterator[Step]:
        return self.steps(self.aligner.advance(now))

    def ingesting(self, entries: list[Entry]) -> Iterator[Step]:
        return self.steps(self.aligner.ingest(entries))

    def closing(self) -> Iterator[Step]:
        return self.steps(self.aligner.close(), last=True)

    def restore(self, saved: Sequence[Lasting]) -> list[Result]:
        """Take in another copy of the search, such as the saved one. What is new here is given again."""
        author, document = self._author, self._author.document
        own = [author.claim(each) for each in saved if not (isinstance(each, Search) and each.platform == FLEET)]
        for head in (each for each in (*own, *saved) if isinstance(each, Search)):
            self._listing.hear(replace(head, cleared=tuple(e for e in head.cleared if e.platform == author.platform)))
        author.resume(own)
        self._listing.restore([each for each in own if isinstance(each, Find)])
        self._move_on()
        for tile in (each for each in own if isinstance(each, Searched)):
            if not (held := document.tile(tile)) or held.layers != tile.layers:
                self.mapper.restore(tile, document.is_cleared(tile))
        self._time = max([self._time, *(moment_of(each) for each in own if not isinstance(each, Search))])
        return self._search_updates()

    def search(self) -> list[Lasting]:
        """What `restore` takes."""
        finds = [thing.published for thing in self._listing.objects if thing.published]
        tiles = [replace(tile, search_id=self._author.search_id) for tile in self.mapper.everything(self._time)]
        return [*finds, *tiles, *filter(lambda head: head.cleared, [self._author.head(self._time)])]

    def mark(self, mark: Mark) -> list[Result]:
        """Take people's word on a find."""
        self._listing.hear(replace(mark, platform=self._author.platform))
        return self._numbered(Step([*self._listing.updates(self._time)])).results

    def clear(self) -> list[Result]:
        """Begin a new search. What was learned of the sensors stays."""
        self._listing.forget()
        self._listing.hear(self._author.clearing(self._time, {}))
        self._move_on()
        return self._search_updates()

    def reservation(self) -> Search | None:
        """What must be saved before the finds that wait can have their callsigns."""
        return self._author.reservation(self._time)

    def reserve(self, reservation: Search | None, saved: bool = True) -> list[Result]:
        """Say whether it was saved. From the first call, which has None, new finds wait for this."""
        self._author.reserve(reservation, saved)
        return self._numbered(Step([*self._listing.updates(self._time)])).results

    def dropped(self) -> Counter[str]:
        """What the stages' limits have cost."""
        dropped = self.tracker.dropped + self._listing.dropped + self.mapper.dropped
        dropped["position_jumps"] = self.aligner.sensors.positions.jumps
        if self.config.site:
            dropped["navigation_at_a_site"] = self.aligner.overruled
        return dropped

    def steps(self, batches: Batches, last: bool = False) -> Iterator[Step]:
        """Run the stages on what the aligner gives."""
        for batch in filter(None, batches):
            frames = [item for item in batch if isinstance(item, Frame)]
            for here in [item.platform for item in batch if isinstance(item, Epoch)][-1:]:
                time = here.time if self.clock.is_dated else None
                self._adopt(self.adjuster.estimate_at(Moment(time, here.lat_deg, here.lon_deg)))
            located = self._examined(frames) if frames else []
            in_turn = iter(located)
            for item in batch:
                if isinstance(item, Frame):
                    yield self._numbered(self._find(self._track(next(in_turn))))
                elif not isinstance(item, TiedFrame):
                    yield self._numbered(self._epoch(item) if isinstance(item, Epoch) else Step([item]))
            sighted = [(pose, detections) for _, pose, _, detections in reversed(located) if pose and detections]
            if any(type(item) is TiedFrame for item in batch) or self.adjuster.has_ties:
                self._take_ties(batch)
            if due := [each for each in sighted if self.adjuster.is_due(each[0])]:
                pose, detections = min(due, key=lambda each: self.adjuster.last_asked(each[0]))
                self.adjuster.add(pose, detections, self.tracker.followed(pose), self.finder.find_of)
                self._adopt(self.adjuster.estimate)
        now = self.aligner.waiting.now or -math.inf
        if last or now >= self._stall_at():
            self.aligner.waiting.last_frame, self.finder.urgent = None, True
            ended = self.tracker.end_all()
            yield self._numbered(
                Step(
                    [
                        *ended,
                        *self.finder.updates(self._time, last),
                        *(self.mapper.updates(self._time, True) if last else ()),
                    ]
                )
            )
        if now >= self._burst_ends:
            self._burst_ends = math.inf
            self.finder.end_bursts()
            yield self._numbered(Step([*self.finder.updates(self._time)]))

    def pose_at(self, camera: str, time: float) -> Pose | None:
        """Corrected, if the samples at hand cover that instant."""
        pose = self.aligner.sensors.pose_or_none(camera, time)
        return pose and self.corrected(pose)

    def _take_ties(self, batch: Sequence[Aligned]) -> None:
        for frame in (item for item in batch if isinstance(item, Frame)):
            self.adjuster.corners.see(frame.pose, (*frame.ranged, *frame.unranged))
        for pose, ties in (item for item in reversed(batch) if isinstance(item, TiedFrame)):
            self.adjuster.attend(pose.time)
            self._adopt(self.adjuster.estimate_for(pose))
            self.adjuster.add_ties(pose, ties)
            for locator in self.locators.values():
                locator.tied_ground = self.adjuster.tied_ground
            self._adopt(self.adjuster.estimate)

    def _examined(self, frames: list[Frame]) -> list[Step]:
        """Located; and once more if they show that a sensor has gone wrong, so that nothing takes them as they were."""
        self.adjuster.attend(frames[-1].pose.time)
        self._adopt(self.adjuster.estimate_for(frames[0].pose))
        parts = {key: list(part) for key, part in self._parts.items()}
        located = [self._locate(frame) for frame in frames]
        for place in range(len(frames)):
            _, pose, _, detections = located[place]
            if pose and detections and self.adjuster.examine(pose, detections):
                self._parts = parts
                self._adopt(self.adjuster.estimate)
                parts = {key: list(part) for key, part in self._parts.items()}
                located = [self._locate(frame) for frame in frames]
        return located

    def _locate(self, frame: Frame) -> Step:
        pose, locator = self.corrected(frame.pose), self.locators[frame.pose.rig.name]
        located = [locator.locate_alone(pose, sighting) for sighting in frame.ranged]
        if frame.unranged:
            shot = frame.shot and frame.shot._replace(pose=self.corrected(frame.shot.pose))
            located += locator.locate_together(pose, frame.unranged, shot)
        detections = self._parts.pop((pose.rig.name, pose.time), [])
        detections += [each.detection for each in located if each.detection]
        if not frame.whole:
            self._parts[pose.rig.name, pose.time], detections = detections, []
        return Step([each.answer for each in located], pose, located, detections)

    def _track(self, step: Step) -> Step:
        """A fix learns its track here. Where it goes out before its frame is whole, it gets a quick look instead."""
        tracks: list[Track] = []
        owners: Owners = {}
        if step.pose and step.detections:
            tracks, owners = self.tracker.step(step.pose, step.detections)
        elif (
            step.pose
            and len(self.tracker) <= _MOST_PREVIEWED
            and (early := [each.detection for each in step.located if each.detection])
        ):
            owners = self.tracker.preview(step.pose, early)
        for fix, _, detection in step.located if owners else ():
            if type(fix) is Fix and detection and (owner := owners.get(detection)):
                fix.track_id = owner.track_id
                if owner.contradicts:
                    fix.flags = (*fix.flags, "contradicts_track")
        step.results.extend(tracks)
        return step

    def _find(self, step: Step) -> Step:
        assert step.pose
        self._time = step.pose.time
        if self.finder.shoot(step.located) and (now := self.aligner.waiting.now):
            self._burst_ends = now + BURST_GAP_S + _STALL_MARGIN_S  # should the vehicle's positions stop too
        if step.detections:
            reports = [each for each in step.results if type(each) is Track]
            self.finder.see(step.pose, step.detections, reports, self.adjuster.apparent_mps)
        step.results.extend(self.finder.updates(self._time))
        return step

    def _adopt(self, estimate: Estimate) -> None:
        """The way back from the adjustment: to the cameras' times, to frames under way, and to the tracks."""
        if estimate is self._estimate:
            return
        self._estimate = estimate
        for name, camera in self.aligner.sensors.cameras.items():
            camera.lags_s, camera.timed = estimate.lags_s(name), estimate.is_timed(name)
        self._parts = {key: [each.under(estimate) for each in part] for key, part in self._parts.items()}
        self.tracker.adopt(estimate)
        self._listing.adopt(estimate.of_constants)

    def _epoch(self, epoch: Epoch) -> Step:
        self._time = epoch.platform.time
        self.adjuster.attend(self._time)
        tracks = [] if epoch.frames_due is None else self.tracker.idle(epoch.frames_due, self.pose_at)
        looks = self.mapper.look(self.locators, self._time)
        return Step([*tracks, epoch.platform, *self.finder.updates(self._time), *looks])

    def _glance(self, camera: str, time: float) -> Pose | None:
        pose = self.aligner.sensors.cameras[camera].glance(time)
        return pose and self.corrected(pose)

    def _move_on(self) -> None:
        self.finder.begin_anew()
        if self._author.move_on(bool(self._author.document.finds)):
            self.mapper.clear()

    def _search_updates(self) -> list[Result]:
        return self._numbered(
            Step([*self._listing.updates(self._time), *self.mapper.updates(self._time, True)])
        ).results

    def _stall_at(self) -> float:
        """When to end the tracks, should every sensor fall silent."""
        last = self.aligner.waiting.last_frame
        return last.arrival + self.tracker.longest_coast_s() + _STALL_MARGIN_S if last else math.inf

    def numbered(self, results: list[Result]) -> list[Result]:
        """Others' results as the next of this run. Each keeps its platform."""
        first, self.seq = self.seq + 1, self.seq + len(results)
        return [replace(each, run_id=self.run_id, seq=seq) for seq, each in enumerate(results, first)]

    def _numbered(self, step: Step) -> Step:
        platform, run_id = self.config.platform.id, self.run_id
        widens = self.adjuster.integrity.widens
        for result in step.results:
            if widens and isinstance(result, Fix | Track):
                self.adjuster.integrity.widen(result)
            result.seq = self.seq = self.seq + 1
            result.platform, result.run_id = platform, run_id
            if type(result) is Rejected:
                self.rejections[result.reason] += 1
            elif type(result) is Searched:
                result.search_id, result.assumed_ground = self._author.search_id, self.ground is None
                self._author.document.put(result)
            elif type(result) is Removed:
                self._author.document.put(result)
        return step


def _seconds(name: str, value: float) -> float:
    if not abs(value) <= LATEST_TIME_S:
        raise ValueError(f"{name} is {value}; it must be seconds, as time.monotonic() or time.time() gives them")
    return float(value)


def results_of(steps: Iterable[Step]) -> list[Result]:
    return [result for step in steps for result in step.results]
