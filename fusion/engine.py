"""The pipeline, with no I/O and no clock. Live running, replay and tests all drive this.

bytes ─► alignment ─► geolocation ─► tracking ─► results
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from fusion.alignment.aligner import Aligner
from fusion.alignment.intake import Entry
from fusion.alignment.waiting import Aligned, Epoch, Frame
from fusion.config.schema import Config
from fusion.geolocation.locator import Detection, Located, Locator
from fusion.geolocation.pose import Pose
from fusion.results import Rejected, Result
from fusion.terrain import open_ground
from fusion.terrain.ground import Ground
from fusion.tracking.tracker import Tracker

_STALL_MARGIN_S = 1.5  # the longest that a frame's pose is carried forward by default


class Step(NamedTuple):
    """What came of one frame, epoch or refusal. `detections` are those of a whole frame, as the tracker took them."""

    results: Sequence[Result]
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
        self.aligner = Aligner(config)
        self.locators = {name: Locator(config, self.ground) for name in self.aligner.sensors.cameras}
        self.tracker = Tracker(config)
        self.clock, self.intakes = self.aligner.clock, self.aligner.intakes
        self.rejections: Counter[str] = Counter()
        self.seq = 0
        self._parts: dict[tuple[str, float], list[Detection]] = {}

    @property
    def waiting(self) -> int:
        """Frames and epochs that wait for their pose."""
        return len(self.aligner.waiting)

    def heard(self) -> set[str]:
        """Which of position, height, heading, tilt and gimbal have come at all."""
        return self.aligner.sensors.heard()

    def feed(self, arrival: float, source: str, data: bytes, datagram: bool | None = None) -> list[Result]:
        """Live: take a source's bytes. No bytes means that its link was cut."""
        return results_of(self.steps(self.aligner.feed(arrival, source, data, datagram)))

    def advance(self, now: float) -> list[Result]:
        """Live: let time pass. It need be called only at `next_deadline`."""
        return results_of(self.steps(self.aligner.advance(now)))

    def next_deadline(self) -> float:
        """The next arrival time at which there is something to do even if nothing comes."""
        now = self.aligner.waiting.now or 0.0
        return min((time for time in (*self.aligner.deadlines(), self._stall_at()) if time > now), default=math.inf)

    def ingest(self, entries: list[Entry]) -> list[Result]:
        """A plain log: take messages in order of time. Results trail them far enough to interpolate."""
        return results_of(self.steps(self.aligner.ingest(entries)))

    def close(self) -> list[Result]:
        """Answer all that waits, and end every track."""
        return results_of(self.steps(self.aligner.close(), last=True))

    def steps(self, aligned: Iterable[Aligned], last: bool = False) -> Iterator[Step]:
        """Run the stages on what the aligner gives. Until the next step is asked for, they stand as this left them."""
        for item in aligned:
            if isinstance(item, Frame):
                yield self._numbered(self._frame(item))
            else:
                yield self._numbered(self._epoch(item) if isinstance(item, Epoch) else Step((item,)))
        if last or (self.aligner.waiting.now or -math.inf) >= self._stall_at():
            self.aligner.waiting.last_frame = None
            yield self._numbered(Step(self.tracker.end_all()))

    def _frame(self, frame: Frame) -> Step:
        pose, locator = frame.pose, self.locators[frame.pose.rig.name]
        located = [locator.locate_alone(pose, sighting) for sighting in frame.ranged]
        if frame.unranged:
            located += locator.locate_together(pose, frame.unranged, frame.shot)
        results: list[Result] = [each.answer for each in located]
        detections = self._parts.pop((pose.rig.name, pose.time), [])
        detections += [each.detection for each in located if each.detection]
        if not frame.whole:
            self._parts[pose.rig.name, pose.time] = detections
            return Step(results, pose, located)
        if detections:
            results += self.tracker.step(pose, detections)
        return Step(results, pose, located, detections)

    def _epoch(self, epoch: Epoch) -> Step:
        if epoch.frames_due is None:
            return Step((epoch.platform,))
        return Step([*self.tracker.idle(epoch.frames_due, self.aligner.sensors.pose_or_none), epoch.platform])

    def _stall_at(self) -> float:
        """When to end the tracks, should every sensor fall silent."""
        last = self.aligner.waiting.last_frame
        return last.arrival + self.tracker.longest_coast_s() + _STALL_MARGIN_S if last else math.inf

    def _numbered(self, step: Step) -> Step:
        for result in step.results:
            self.seq += 1
            result.platform, result.run_id, result.seq = self.config.platform.id, self.run_id, self.seq
            if type(result) is Rejected:
                self.rejections[result.reason] += 1
        return step


def results_of(steps: Iterable[Step]) -> list[Result]:
    return [result for step in steps for result in step.results]
