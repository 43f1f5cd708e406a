"""Frames and GPS epochs that wait for the samples after their instant."""

import bisect
import itertools
import math
from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import NamedTuple, TypeAlias

from msgspec import Struct, field

from drivers.messages import Observation, Position, Range, Ties
from fusion.alignment.camera import CameraState
from fusion.alignment.extrapolation import waiting_pays
from fusion.alignment.sensors import Sensors
from fusion.alignment.series import NotYet, Patience
from fusion.config import Config
from fusion.geodesy.evaluate import RAD
from fusion.geolocation.locator import Sighting, rejection
from fusion.geolocation.pose import Pose, Shot
from fusion.results import Platform, Refusal, Rejected

MAX_WAITING = 20_000
"""Frames and epochs that may wait for their pose. Beyond it the oldest wait no longer."""
BATCH_S = 2.0
"""A log goes through the stages this much at a time, which keeps each stage's code in the processor's cache."""
_FRAME_QUIET_S = 0.015  # a frame is whole when nothing more of it has come for this long
_LEARNED_S, _LASER_QUIET_S = 1.0, 10.0  # a laser in use fires every second, and an operator's in bursts
_TIME = attrgetter("time")


class Frame(NamedTuple):
    """One camera's sightings of one instant, with their pose.

    Live, those that a laser or the ground has `ranged` go as soon as the pose is known, so a frame may come in parts.
    Its last part is `whole`, and brings the `unranged` ones and a `shot` that may lend one its range.
    """

    pose: Pose
    ranged: Sequence[Sighting]
    unranged: Sequence[Observation] = ()
    shot: Shot | None = None
    whole: bool = False


class Epoch(Struct):
    """The vehicle's position. `frames_due` is the time that the cameras should have reached, if any has spoken."""

    platform: Platform
    frames_due: float | None


class TiedFrame(NamedTuple):
    pose: Pose
    ties: Ties


Aligned: TypeAlias = Frame | Epoch | TiedFrame | Rejected


class _OpenTies(Struct, eq=False):
    time: float
    deadline: float
    camera: CameraState
    message: Ties


class _OpenEpoch(Struct, eq=False):
    time: float
    deadline: float
    source: str
    message: Position


class _OpenFrame(Struct, eq=False):
    time: float
    deadline: float
    camera: CameraState
    whole_at: float = -math.inf
    count: int = 0
    observed: bool = False
    tried_after: int = -1
    pose: Pose | Refusal | None = None
    ranged: list[Sighting] = field(default_factory=list)
    unranged: list[Observation] = field(default_factory=list)


_Open: TypeAlias = _OpenEpoch | _OpenFrame | _OpenTies


class LastFrame(Struct):
    time: float
    arrival: float
    behind_gps_s: float


class Waiting:
    """`now` is the time of arrival, or None in a plain log, where nothing has a deadline."""

    def __init__(self, config: Config, sensors: Sensors) -> None:
        self.now: float | None = None
        self.last_frame: LastFrame | None = None
        """The last one with an observation in it."""
        self.longest_wait_s: float | None = None
        """Of the sightings answered since this was last set to None."""
        self.deliveries = 0
        """Of samples. Only a new one can change whether a frame is worth keeping back."""
        self._config, self._sensors = config, sensors
        self._items: list[_Open] = []
        self._frames: dict[tuple[str, float], _OpenFrame] = {}
        self._last_epoch, self._extrapolation_tolerance = -math.inf, config.timing.extrapolation_tolerance()
        self._first_frames: dict[str, float] = {}

    def __len__(self) -> int:
        return len(self._items)

    @property
    def sightings(self) -> int:
        return sum(frame.count for frame in self._frames.values())

    def deadlines(self) -> list[float]:
        return [item.deadline for item in self._items] + [frame.whole_at for frame in self._frames.values()]

    def add_epoch(self, time: float, source: str, message: Position) -> None:
        self._queue(_OpenEpoch(time, self._deadline(), source, message))

    def add_ties(self, time: float, camera: CameraState, message: Ties) -> None:
        """Live, they come late, and so wait for nothing."""
        self._queue(_OpenTies(time, self.now or 0.0, camera, message))

    def add_sighting(self, time: float, camera: CameraState, sighting: Sighting) -> None:
        """Raises Refusal."""
        key = camera.rig.name, time
        if (frame := self._frames.get(key)) is None:
            frame = self._frames[key] = _OpenFrame(time, self._deadline(), camera)
            self._queue(frame)
        if frame.count >= (limit := self._config.limits.objects_per_frame):
            raise Refusal("over_limit", f"more than {limit} objects in one frame (limits.objects_per_frame)")
        frame.count += 1
        if self.now is not None:
            frame.whole_at = min(self.now + _FRAME_QUIET_S, frame.deadline + 10 * _FRAME_QUIET_S)
        if isinstance(sighting, Range):
            camera.shots.add(time, sighting)
            frame.ranged.append(sighting)
            return
        frame.observed = True
        if camera.rig.has_range(sighting) or (self._config.terrain and self._needs_no_shot(camera, time)):
            frame.ranged.append(sighting)
        else:
            frame.unranged.append(sighting)

    def ready(self, now: float) -> list[Aligned]:
        """Live: ranged sightings go on as soon as they can. Whole frames, and epochs, go in order of time."""
        ready: list[Aligned] = []
        items, self._items = self._items, []
        held_up: set[type] = set()
        for index, item in enumerate(items):
            over = now >= item.deadline or index < len(items) - MAX_WAITING
            patience = Patience.EXTRAPOLATE if over else Patience.WAIT
            try:
                if isinstance(item, _OpenFrame):
                    ready += self._first_part(item, patience)
                    # A sighting with no range waits for a laser shot that may lend it one.
                    if now < item.whole_at or (
                        item.unranged and not over and not self._needs_no_shot(item.camera, item.time)
                    ):
                        raise NotYet
                if type(item) in held_up and not (over and isinstance(item, _OpenEpoch)):
                    raise NotYet
                ready += self._close(item, patience)
            except NotYet:
                self._items.append(item)
                held_up.add(type(item))
        return ready

    def until(self, time: float, patience: Patience) -> Iterator[list[Aligned]]:
        """Every batch that ends by a time, with no more waiting. Their edges do not depend on how a log was read."""
        edge = time if math.isinf(time) else time // BATCH_S * BATCH_S
        count = max(bisect.bisect_left(self._items, edge, key=_TIME), len(self._items) - MAX_WAITING)
        items = self._items[:count]
        del self._items[:count]
        for _, batch in itertools.groupby(items, lambda item: item.time // BATCH_S):
            yield [aligned for item in batch for aligned in self._close(item, patience)]

    def _queue(self, item: _Open) -> None:
        if self._items and item.time < self._items[-1].time:
            bisect.insort(self._items, item, key=_TIME)
        else:
            self._items.append(item)

    def _needs_no_shot(self, camera: CameraState, time: float) -> bool:
        """A camera whose laser has been quiet for a while is not waited on."""
        if self.now is None or not self._extrapolation_tolerance:
            return False
        first = self._first_frames.setdefault(camera.rig.name, time)
        return time - first > _LEARNED_S and not (camera.shots.times and time - camera.shots.times[-1] < _LASER_QUIET_S)

    def _extrapolated_pose(self, frame: _OpenFrame) -> Pose | None:
        """One sensor's next sample may be enough, with a slower one still carried forward. So it is tried again."""
        if self.now is None or frame.tried_after == self.deliveries:
            return None
        frame.tried_after = self.deliveries
        try:
            pose = frame.camera.pose(frame.time, Patience.EXTRAPOLATE_EARLY)
        except (NotYet, Refusal):
            return None
        ranges_m = [each.range_m for each in (*frame.ranged, *frame.unranged)]
        gimbal_rad = self._config.errors.gimbal_deg * RAD
        return None if waiting_pays(pose, frame.deadline, ranges_m, gimbal_rad, self._extrapolation_tolerance) else pose

    def _deadline(self) -> float:
        return (self.now or 0.0) + self._config.timing.wait_s

    def _first_part(self, frame: _OpenFrame, patience: Patience) -> Sequence[Aligned]:
        """Raises NotYet."""
        if isinstance(pose := self._pose(frame, patience), Refusal):
            return self._refuse(frame, pose)
        ranged, frame.ranged = frame.ranged, []
        return (Frame(pose, ranged),) if ranged else ()

    def _close(self, item: _Open, patience: Patience) -> Sequence[Aligned]:
        """Raises NotYet."""
        if isinstance(item, _OpenTies):
            return (
                (TiedFrame(found, item.message),)
                if (found := self._sensors.pose_or_none(item.camera.rig.name, item.time))
                else ()
            )
        if isinstance(item, _OpenEpoch):
            if (platform := self._sensors.platform(item.time, item.source, item.message, patience)) is None:
                return ()
            self._last_epoch = item.time
            return (Epoch(platform, self._frames_due(item.time)),)
        pose = self._pose(item, patience)
        del self._frames[item.camera.rig.name, item.time]
        if isinstance(pose, Refusal):
            return self._refuse(item, pose)
        if item.observed:
            arrival = item.deadline - self._config.timing.wait_s
            self.last_frame = LastFrame(item.time, arrival, max(self._last_epoch - item.time, 0.0))
        if item.unranged:
            self._note_wait(item)
        return (Frame(pose, item.ranged, item.unranged, item.camera.shot_near(pose) if item.unranged else None, True),)

    def _pose(self, frame: _OpenFrame, patience: Patience) -> Pose | Refusal:
        if frame.pose is None:
            try:
                early = patience is Patience.WAIT and self._extrapolation_tolerance
                frame.pose = (early and self._extrapolated_pose(frame)) or frame.camera.pose(frame.time, patience)
            except Refusal as refusal:
                frame.pose = self._sensors.dropout_reasons.explain(refusal, frame.time)
            self._note_wait(frame)
        return frame.pose

    def _refuse(self, frame: _OpenFrame, refusal: Refusal) -> list[Rejected]:
        sightings, frame.ranged, frame.unranged = (*frame.ranged, *frame.unranged), [], []
        return [rejection(frame.time, frame.camera.rig.name, sighting, refusal) for sighting in sightings]

    def _note_wait(self, frame: _OpenFrame) -> None:
        if self.now is not None:
            waited_s = self.now - frame.deadline + self._config.timing.wait_s
            self.longest_wait_s = max(self.longest_wait_s or 0.0, waited_s)

    def _frames_due(self, time: float) -> float | None:
        """The GPS's time less the cameras' delay. A wild stamp cannot early it."""
        if (last := self.last_frame) is None:
            return None
        if self.now is None:
            return time - last.behind_gps_s
        waiting = (frame.time for frame in self._frames.values())
        return min(time - last.behind_gps_s, last.time + self.now - last.arrival, *waiting)
