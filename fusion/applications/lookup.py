"""Finds named tracks and fixes, and the vehicle itself, in a log."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fusion.applications.gaps import Gap, Mark, gap_between, mark_of
from fusion.config import Config, ConfigError
from fusion.engine import Engine, Step
from fusion.geodesy.algebra import Vec
from fusion.geolocation.pose import Pose
from fusion.playback.plan import make_plan
from fusion.playback.replay import Replay
from fusion.results import Fix, Platform, Result, Track

_RECENT_S = 1.0


class Lookup:
    """Replays a log up to a time. A name is a track's id, a detector's id, or "fix:" and a fix's `seq`."""

    def __init__(
        self, paths: Sequence[Path], config: Config | Path | None, names: Sequence[str], time: float | None
    ) -> None:
        self.vehicle: Platform | None = None
        self.poses: dict[str, Pose] = {}
        self.published: dict[str, Fix | Track] = {}
        self._names, self._until = names, math.inf if time is None else time
        self._marks: dict[str, Mark] = {}
        self._together: dict[str, Mark] = {}
        replay, known = Replay(make_plan(paths, config).alone()), dict[str, None]()
        for step in replay.steps():
            for result in step.results:
                if isinstance(result, Track) and len(known) < 20:
                    known[result.track_id if result.id is None else f"{result.track_id} ({result.id})"] = None
                if result.time <= self._until:
                    self._note(result, step, replay.engine)
            if step.pose and step.detections and step.pose.time <= self._until:
                self._note_frame(step.pose, replay.engine)
        self.config = replay.engine.config
        for name in set(names) - self.published.keys():
            raise ConfigError(
                f"the log has no track or fix {name!r} by then. Its first tracks are: {', '.join(known) or 'none'}"
            )

    def mark(self, name: str) -> Mark:
        """Two tracks are taken at their last frame together, where most error cancels, while that is recent."""
        if self._together and all(self._is_recent(*each) for each in self._together.items()):
            return self._together[name]
        mark = self._marks.get(name)
        return mark if mark and self._is_recent(name, mark) else mark_of(self.published[name])

    def _note_frame(self, pose: Pose, engine: Engine) -> None:
        seen = {}
        for name in self._names:
            if found := engine.as_measured(name, pose):
                seen[name] = Mark.at(*found)
        self._marks |= seen
        self._together = seen if len(seen) == 2 else self._together

    def _is_recent(self, name: str, mark: Mark) -> bool:
        assert mark.point
        return self.published[name].time - mark.point.ray.pose.time <= _RECENT_S

    def _note(self, result: Result, step: Step, engine: Engine) -> None:
        if isinstance(result, Platform) and None not in (result.hae_m, result.yaw_deg, result.roll_deg):
            self.vehicle = result
            self.poses = {name: pose for name in engine.sensors.cameras if (pose := engine.pose_at(name, result.time))}
        elif isinstance(result, Track) and result.state == "confirmed":
            self.published |= {name: result for name in self._names if name in (result.track_id, str(result.id))}
        elif isinstance(result, Fix) and (name := f"fix:{result.seq}") in self._names:
            self.published[name] = result
            if point := next(each.point for each in step.located if each.answer is result):
                self._marks[name] = Mark.at(point.ecef, np.array(point.covariances()[0]), point)


def measure(
    a: Vec | Fix | Track | str,
    b: Vec | Fix | Track | str,
    *,
    log: Sequence[str | Path] | str | Path = (),
    config: Config | Path | None = None,
    time: float | None = None,
) -> Gap:
    """Between two positions (latitude, longitude, ellipsoid height), messages, or names in a log.

    The shared GPS and attitude errors cancel only between names: a message no longer says which part is shared.
    """
    paths = [Path(path) for path in ([log] if isinstance(log, str | Path) else log)]
    names = [end for end in (a, b) if isinstance(end, str)]
    if names and not paths:
        raise ConfigError(f"{names[0]!r} is no position (LAT,LON,HAE); to measure a track or a fix, give its log")
    found = Lookup(paths, config, names, time) if names else None
    first, second = (mark_of(end) if not isinstance(end, str) else found.mark(end) for end in (a, b))  # type: ignore[union-attr]
    return gap_between(first, second)
