"""One receiver against another, and each against the velocity that it reports."""

import bisect
import cmath
import itertools
import math
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import NamedTuple

from msgspec import Struct

from drivers.messages import Position
from fusion.alignment.comparison import CONFIRMED_S, Reading
from fusion.alignment.series import Series
from fusion.alignment.witnesses import STEP_S, Key, Pair, Witnesses
from fusion.config import Config
from fusion.geodesy.algebra import Vec, along, apply, sub
from fusion.geodesy.ellipsoid import ned_axes
from fusion.geodesy.evaluate import RAD

_SEPARATION_M = 100.0  # of a ship's antennas, where the config does not give it
_SEPARATION_SHARE = 0.05  # as one sigma, which lets the line between them be 14° off by heading, pitch or roll
_LAG_S = 0.5  # of a position that is dated by its arrival: an epoch of NMEA takes this long at 9600 baud
_VELOCITY_LAG_S = 2.0  # in a real flight's turns, the receiver's smoothed course trailed its positions by 2 s
_LEAST_SIGMA_M = 1.0  # below this, interpolation and rounding outweigh what an RTK receiver states
_SPEED_SIGMA_S = 0.2  # a velocity that is off by 1 %, or by 0.6°, makes three times this in a minute
_TURN_SIGMA_S2 = 0.7  # that lag makes 2 m more for each m/s² of a turn, and this is a third of it
_BEND_MPS2 = 1.0  # one sigma of the acceleration between two samples
_MOST_UNCLAIMED = 16


class PositionSample(Struct, gc=False):
    time: float
    ecef: Vec
    message: Position
    antenna_m: Vec
    sigmas_m: tuple[float, float]
    """Horizontal and vertical."""
    suspect: bool = False
    """It jumped, and no later sample has yet said whether the jump was real."""
    step: bool = False
    """It jumped, and the next one agreed. Nothing is interpolated across it."""


class _Place(NamedTuple):
    """A receiver at an instant. `velocity` is its own, as north + i east."""

    time: float
    ecef: Vec
    sample: PositionSample
    level_m: float
    upright_m: float
    velocity: complex | None


class _Unclaimed(NamedTuple):
    key: Key
    start: float
    end: float
    hand_on: Callable[[], None]


class Receivers(Witnesses[PositionSample]):
    """`heading_deg` gives the vehicle's heading at an instant, if that is known."""

    def __init__(
        self,
        config: Config,
        feeds: Mapping[Hashable, Series[PositionSample]],
        heading_deg: Callable[[float], float | None],
    ) -> None:
        super().__init__(config, feeds)
        self._heading_deg = heading_deg
        self._last: dict[Key, _Place] = {}
        self._strayed: dict[Key, tuple[complex, complex]] = {}
        """Summed over the steps that have a velocity: how far the position left it, and how it changed."""
        self._unclaimed = deque[_Unclaimed](maxlen=_MOST_UNCLAIMED)

    def offer_jump(self, key: Key, start: float, end: float, hand_on: Callable[[], None]) -> None:
        """A jump between two times is handed on, unless it opens a dispute with another receiver or is part of one."""
        if self.active:
            self._unclaimed.append(_Unclaimed(key, start, end, hand_on))
        else:
            hand_on()

    def _settled_until(self, series: Series[PositionSample]) -> float:
        return series.times[-2 if series.samples[-1].suspect and len(series.times) > 1 else -1]

    def _readings(self, time: float) -> Iterator[tuple[Pair, Reading]]:
        places = {key: place for key in self._feeds if (place := self._place(key, time))}
        last, self._last = self._last, places
        moving = {key: place for key, place in places.items() if key in last and last[key].time == time - STEP_S}
        for one, other in itertools.combinations(moving, 2):
            travel = min((_ned(last[key], moving[key]) for key in (one, other)), key=lambda ned: math.hypot(*ned))
            yield from self._between(one, other, travel, self._heading_deg(time))
        if self._unclaimed:
            self._settle_jumps(time, alone=len(places) < 2)
        for key, place in moving.items():
            if reading := self._against_velocity(key, last[key], place):
                yield Pair(key, None, "position"), reading

    def _place(self, key: Key, time: float) -> _Place | None:
        series = self._feeds[key]
        first, last = bisect.bisect_right(series.times, time - STEP_S), bisect.bisect_left(series.times, time)
        if any(sample.step for sample in series.samples[first : last + 1]):
            self._jumped[key] = time
        if not (span := self._span(key, time)) or span.second.suspect:
            return None
        a, b = span.first, span.second
        # The config's figure is for the best receiver, and another may own to more.
        level_m = max(max(each.sigmas_m[0], each.message.sigma_horizontal_m or 0.0) for each in (a, b))
        upright_m = max(max(each.sigmas_m[1], each.message.sigma_vertical_m or 0.0) for each in (a, b))
        bend_m, early, late = _BEND_MPS2 * span.length_s**2 / 8, _velocity(a.message), _velocity(b.message)
        return _Place(
            time,
            along(a.ecef, sub(b.ecef, a.ecef), span.weight),
            a,
            math.hypot(level_m, bend_m),
            math.hypot(upright_m, bend_m),
            None if early is None or late is None else early + span.weight * (late - early),
        )

    def _between(self, one: Key, other: Key, travel: Vec, heading_deg: float | None) -> Iterator[tuple[Pair, Reading]]:
        """The antennas keep their distance, and their bearing from the bow. `travel` is that of the last step."""
        a, b = self._last[one], self._last[other]
        north, east, down = _ned(a, b)
        level, lag = complex(north, east), complex(*travel[:2]) * _LAG_S / STEP_S
        steady_m = math.dist(a.sample.antenna_m, b.sample.antenna_m) or _SEPARATION_M
        swing_m = _SEPARATION_SHARE * min(math.hypot(north, east, down), steady_m)
        level_m = max(math.hypot(a.level_m, b.level_m, swing_m), _LEAST_SIGMA_M)
        upright_m = max(math.hypot(a.upright_m, b.upright_m, swing_m), _LEAST_SIGMA_M)
        yield Pair(one, other, "height"), Reading(down, upright_m, (travel[2] * _LAG_S / STEP_S,), steady_m)
        yield Pair(one, other, "position", "distance"), Reading(abs(level), level_m, (abs(lag),), steady_m)
        if heading_deg is not None:
            to_body = cmath.rect(1.0, -heading_deg * RAD)
            yield Pair(one, other, "position", "body"), Reading(level * to_body, level_m, (lag * to_body,), steady_m)

    def _against_velocity(self, key: Key, old: _Place, new: _Place) -> Reading | None:
        """Some send 0 for a velocity that they do not know, so it counts only once it has been something else."""
        if old.velocity is None or new.velocity is None or not (new.velocity or key in self._strayed):
            return None
        moved = complex(*_ned(old, new)[:2])
        strayed, change = self._strayed.get(key, (0j, 0j))
        strayed += moved - (old.velocity + new.velocity) / 2 * STEP_S
        change += new.velocity - old.velocity
        self._strayed[key] = strayed, change
        turn_m = _TURN_SIGMA_S2 * abs(new.velocity - old.velocity) / STEP_S
        sigma_m = max(math.hypot(new.level_m, _SPEED_SIGMA_S * abs(new.velocity), turn_m), _LEAST_SIGMA_M)
        return Reading(strayed, sigma_m, (change * _VELOCITY_LAG_S,))

    def _settle_jumps(self, time: float, alone: bool) -> None:
        """Two receivers that jump together get time to agree again. No velocity names a jump that is handed on."""
        jump = self._unclaimed[0]
        if time <= jump.start:
            return
        own = [(pair, each) for pair, each in self._comparisons.items() if jump.key in pair[:2]]
        if not any(each.confirmed and (each.since or 0.0) <= jump.start for _, each in own):
            if time < jump.end + (0.0 if alone else CONFIRMED_S - STEP_S):
                self._forget_velocities(jump.key)
                return
            if alone or not any(pair.other and each.since is not None for pair, each in own):
                jump.hand_on()
                self._forget_velocities(*(key for key, at in self._jumped.items() if at > jump.start - CONFIRMED_S))
        self._unclaimed.popleft()

    def _forget_velocities(self, *keys: Key) -> None:
        for key in keys:
            self._comparisons.pop(Pair(key, None, "position"), None)


def _velocity(message: Position) -> complex | None:
    return (
        None if message.north_mps is None or message.east_mps is None else complex(message.north_mps, message.east_mps)
    )


def _ned(one: _Place, other: _Place) -> Vec:
    message = other.sample.message
    return apply(ned_axes(math, message.lat_deg, message.lon_deg), sub(other.ecef, one.ecef))
