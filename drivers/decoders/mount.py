"""Holds `mount_frame` against how a mount's angles follow the vehicle's tilt.

A mount that is stabilised and reports against the airframe undoes each change of tilt in its angles. Nothing else
does. Angles that ignore the tilt are against the horizon if the mount is stabilised, and against the airframe if not.
"""

import math
from collections import deque
from typing import NamedTuple

from drivers.decoders.base import Settings
from drivers.messages import Attitude, Event, Gimbal, Problem, Reference, unused

_LEAST_TILT_DEG = 2.0  # of one step: ten times the noise of a gimbal's angles
_SHORTEST_S, _LONGEST_S = 0.4, 3.0  # of one step: long against a link's lag, and short against an operator's changes
_GAP_S = 1.1  # between attitudes
_EXACT, _NEAR = 0.15, 0.4  # by how much of a step's tilt an angle may miss it
_ENOUGH, _EACH_WAY = 24, 4  # the score, and the steps up and down among it; tests/seeds/test_mounts.py has the rates
_JITTER_DEG = 0.005, 0.5  # above a quaternion's rounding, and below a slew
_REVERSALS = 16  # of the last 64 changes; white noise turns back in two of three

_IS_BODY = (
    "the mount's angles undo the vehicle's tilt, so they are against the airframe; "
    'set mount_frame = "body" on the source'
)
_IGNORES = "the mount's angles do not follow the vehicle's tilt"
_REMEDY = 'set mount_frame = "level" on the source, or "unstabilised" if the camera does tilt with the airframe'


class _Sample(NamedTuple):
    """Pitch and roll of the mount, and of the vehicle as seen along the mount's azimuth."""

    time: float
    angles_deg: tuple[float, float]
    tilts_deg: tuple[float, float]


class _Evidence:
    """A cumulative sum (Page's test) for one angle changing by `slope` times the tilt."""

    def __init__(self, slope: float) -> None:
        self._slope, self._score, self._ways = slope, 0, [0, 0]

    def add(self, angle_deg: float, tilt_deg: float) -> bool:
        """Whether it is shown. A slew can match the tilt for a while, but seldom both ways."""
        miss = abs(angle_deg / tilt_deg - self._slope)
        self._score = min(self._score + (2 if miss < _EXACT else 1 if miss < _NEAR else -1), _ENOUGH)
        self._ways[tilt_deg > 0] += miss < _NEAR
        if self._score <= 0:
            self._score, self._ways = 0, [0, 0]
        return self._score == _ENOUGH and min(self._ways) >= _EACH_WAY


class _Jitter:
    """A servo's demanded angle is smooth. One that a gimbal's own sensors measure keeps turning back a little."""

    def __init__(self) -> None:
        self._angle_deg = self._change_deg = 0.0
        self._reversals: deque[bool] = deque(maxlen=64)

    def add(self, angle_deg: float) -> None:
        change_deg, self._angle_deg = angle_deg - self._angle_deg, angle_deg
        small = _JITTER_DEG[0] < abs(change_deg) < _JITTER_DEG[1]
        self._reversals.append(small and change_deg * self._change_deg < 0)
        self._change_deg = change_deg if small else self._change_deg

    @property
    def present(self) -> bool:
        return sum(self._reversals) >= _REVERSALS


class MountCheck:
    """Of one mount. Once the setting is shown to be wrong, its angles are withheld."""

    def __init__(self, settings: Settings) -> None:
        self._setting = settings.mount_frame
        self.frame: Reference = "level" if self._setting == "level" else "body"
        self._attitude: tuple[float, Attitude] | None = None
        self._waiting: tuple[float, Gimbal] | None = None
        self._starts: list[_Sample | None] = [None, None]
        self._axes = [(_Evidence(-1.0), _Evidence(0.0), _Jitter()) for _ in ("pitch", "roll")]
        self._undoes = self._ignores = self._level = self._locked = self._noticed = False

    def on_attitude(self, time: float | None, attitude: Attitude) -> None:
        if time is None:
            return
        if self._attitude and self._waiting:
            (before, earlier), (at, gimbal) = self._attitude, self._waiting
            if before < time <= before + _GAP_S and before - _SHORTEST_S / 2 <= at <= time:
                self._compare(_sample(at, gimbal, earlier, attitude, (at - before) / (time - before)))
        self._attitude, self._waiting = (time, attitude), None

    def screen(self, time: float | None, gimbal: Gimbal, locked: bool = False, parked: bool = False) -> list[Event]:
        """The angles, or why not. The sender may say that it holds them `locked` to the horizon, or is `parked`."""
        if self._setting == "unstabilised" or (self._undoes and self.frame == "body"):
            return [gimbal]
        if self._undoes:
            return [unused(_IS_BODY, "gimbal")]
        if time is not None and not parked:
            self._waiting, self._locked = (time, gimbal), locked
        if self.frame == "level":
            return [gimbal]
        if self._level:
            return [unused(f"{_IGNORES}, and it seems to be stabilised; {_REMEDY}", "gimbal")]
        if self._ignores and not self._noticed:
            self._noticed = True
            return [gimbal, Problem("notice", f"{_IGNORES}; {_REMEDY}")]
        return [gimbal]

    def _compare(self, sample: _Sample) -> None:
        """A mount with no roll axis reports a smooth 0 for it, which shows nothing."""
        for axis, (undoing, ignoring, jitter) in enumerate(self._axes):
            jitter.add(sample.angles_deg[axis])
            start = self._starts[axis]
            if start and 0 <= sample.time - start.time <= _LONGEST_S:
                tilt_deg = sample.tilts_deg[axis] - start.tilts_deg[axis]
                if sample.time - start.time < _SHORTEST_S or abs(tilt_deg) < _LEAST_TILT_DEG:
                    continue
                angle_deg = sample.angles_deg[axis] - start.angles_deg[axis]
                self._undoes |= undoing.add(angle_deg, tilt_deg)
                if ignoring.add(angle_deg, tilt_deg):
                    self._ignores |= axis == 0
                    self._level |= jitter.present or (axis == 0 and self._locked)
            self._starts[axis] = sample


def _sample(time: float, gimbal: Gimbal, before: Attitude, after: Attitude, weight: float) -> _Sample:
    """The tilt is turned as AP_Mount_Servo turns it. A pitch past the nadir comes as a roll of half a turn."""
    pitch, roll = (
        (one or 0.0) + weight * math.remainder((other or 0.0) - (one or 0.0), 360)
        for one, other in ((before.pitch_deg, after.pitch_deg), (before.roll_deg, after.roll_deg))
    )
    az_deg, el_deg, roll_deg = gimbal.az_deg or 0.0, gimbal.el_deg or 0.0, math.remainder(gimbal.roll_deg or 0.0, 360)
    if abs(roll_deg) > 90:
        az_deg, el_deg, roll_deg = az_deg + 180, -180 - el_deg, math.remainder(roll_deg + 180, 360)
    cos, sin = math.cos(math.radians(az_deg)), math.sin(math.radians(az_deg))
    return _Sample(time, (el_deg, roll_deg), (pitch * cos - roll * sin, roll * cos + pitch * sin))
