"""Where the GPS antenna was at an instant."""

import math
from collections import deque
from collections.abc import Callable, Collection, Hashable

from msgspec import Struct

from drivers.messages import Position
from fusion.alignment.choice import MAX_INSTRUMENTS, Choice
from fusion.alignment.holding import Holding
from fusion.alignment.jumps import JUMPS_KEPT, OWNED_SIGMAS, Jump
from fusion.alignment.receivers import PositionSample, Receivers
from fusion.alignment.series import NotYet, Patience, Series, Uncovered
from fusion.alignment.witnesses import Key
from fusion.config.schema import PHOTOS, Config
from fusion.geodesy.algebra import ZERO, Vec, along, apply, scale, sub
from fusion.geodesy.ellipsoid import ned_axes, to_ecef
from fusion.geodesy.geoid import separation
from fusion.geolocation.budget import HORIZONTAL_M, default_vertical_m, sigma
from fusion.geolocation.pose import Carried
from fusion.results import Refusal

_UNSEEN_MPS2 = 1.0  # one sigma, where the samples have not shown the acceleration
_HARDEST_MPS2 = 20.0
_JUMP_M = 5.0
_CLEAR_JUMP_M = 12.0  # a real autopilot's height stepped by 10 m as it started
_RESTING_M = 1.0  # a parked receiver wanders less in two seconds
_GAINED_MPS = 35.0  # assumed: a vehicle gains no more while its receiver is out, unless it doubles its speed
_LONGEST_OUTAGE_S = 300.0
_SETTLED_S = 30.0  # assumed: with fewer positions than this, the receiver may have begun at a place that it remembered
SITE = "[site]"


class AntennaPosition(Struct, gc=False):
    """The antenna at an instant. `variance_factor` scales the sigmas' squares for this instant."""

    ecef: Vec
    antenna_m: Vec
    horizontal_m: float
    vertical_m: float
    variance_factor: float
    interval_s: float
    bend_m: Vec
    unseen_m: tuple[float, float]
    """On each level axis, and on the vertical."""
    height_unstated: bool
    above_takeoff_m: float | None
    carried: tuple[Carried, ...]
    in_doubt: bool = False
    """Its sigmas cover a witness that disagrees."""


class Positions:
    """Every source's positions, interpolated in ECEF."""

    def __init__(self, config: Config, heading_deg: Callable[[float], float | None] = lambda time: None) -> None:
        self.jumps = 0
        """Single wild samples, which were taken out."""
        self._heard_s, self.resumed = 0.0, -math.inf
        """When positions last came back after an outage."""
        self.lasting_jumps = deque[Jump](maxlen=JUMPS_KEPT)
        """Those that are no part of a fault that the witnesses name."""
        self._config, self._default_vertical_m = config, default_vertical_m(config.errors)
        self._solid = Choice[PositionSample](lambda sample: _ranking(sample.message))
        self._epochs = Choice[Position](_ranking)
        self.witnesses = Receivers(config, self._solid.feeds, heading_deg)
        self._kind = Holding if config.site else Series
        self._pictures = {name for name, source in config.source.items() if source.is_of_pictures}
        site = config.site
        self.site = Position(site.lat_deg, site.lon_deg, site.hae_m, site.msl_m) if site else None
        if self.site:
            self.add(SITE, -math.inf, self.site)

    def heard(self) -> set[str]:
        return {part for part, choice in (("position", self._epochs), ("height", self._solid)) if choice.feeds}

    def __len__(self) -> int:
        """The number of instruments."""
        return len(self._epochs.feeds)

    def sources(self) -> set[str]:
        return {key[0] for key in self._epochs.feeds if isinstance(key, tuple)}

    def height_m(self, message: Position) -> float | None:
        """Above the ellipsoid."""
        platform = self._config.platform
        if message.hae_m is not None:
            return message.hae_m + platform.height_offset_m
        if (msl_m := platform.assumed_msl_m if message.msl_m is None else message.msl_m) is None:
            return None
        return msl_m + float(separation(math, message.lat_deg, message.lon_deg)) + platform.height_offset_m

    def add(self, source: str, time: float, message: Position, arrival: float | None = None) -> None:
        key = source, message.instrument
        if key not in self._epochs.feeds:
            if len(self._epochs.feeds) == MAX_INSTRUMENTS:
                return
            self._epochs.enrol(key, self._kind(self._config.timing, least_gap_s=1.0))
        self._epochs.feeds[key].add(time, message)
        if (hae_m := self.height_m(message)) is None:
            return
        if key not in self._solid.feeds:
            self._solid.enrol(key, self._kind(self._config.timing, _movement, _difference, least_gap_s=1.0))
        own_antenna_m = self._config.source[source].antenna_m if source in self._config.source else None
        ecef = to_ecef(math, message.lat_deg, message.lon_deg, hae_m)
        sample = PositionSample(
            time, ecef, message, own_antenna_m or self._config.platform.gps_antenna_m, self._sigmas(message)
        )
        if message.north_mps is not None or (len(self._solid.feeds) > 1 and not self._pictures >= self.sources()):
            self.witnesses.active = True
        if source != PHOTOS or source not in self._pictures:  # a photo's place is its own, whatever its neighbours' are
            self._screen(key, sample)
        self._solid.feeds[key].add(time, sample, arrival)

    def speaks(self, source: str, time: float, message: Position, patience: Patience) -> bool:
        """Whether this epoch is from the instrument in use."""
        return self._epochs.at(time, patience, self.witnesses.at(time).blamed) is self._epochs.feeds.get(
            (source, message.instrument)
        )

    def at(self, time: float, patience: Patience, sources: Collection[Hashable] = ()) -> AntennaPosition:
        """For a camera whose angles come from these `sources`. Raises NotYet or Refusal."""
        doubts, blamed = self.witnesses.at(time)
        series = self._solid.at(time, patience, blamed) or Series(self._config.timing)
        if len(self._pictures) > 1 and (own := self._pictures.intersection(sources)):
            # They are all one receiver's, but only a picture's own is on that picture's clock.
            others = [feed for (name, _), feed in self._solid.feeds.items() if name in self._pictures - own]  # type: ignore[misc, has-type]
            series = self._solid.feeds.get((min(own), ""), series) if series in others else series
        try:
            span = series.span(time, patience)
        except Uncovered as why:
            flat = any(feed.samples[-1].hae_m is feed.samples[-1].msl_m is None for feed in self._epochs.feeds.values())
            hint = "; the receiver gives no height (for a boat, set platform.assumed_msl_m)" if flat else ""
            raise Refusal("no_position", f"no position for this instant: {why}{hint}") from None
        first, second = span.first, span.second
        if second.suspect and patience in (Patience.WAIT, Patience.EXTRAPOLATE_EARLY):
            raise NotYet
        if (second.suspect or second.step) if span.length_s else (second.suspect and patience is not Patience.NONE):
            raise Refusal("no_position", "the position jumped further than the vehicle can move")
        step, bend_m = sub(second.ecef, first.ecef), ZERO
        if span.third is not None and not (first.step or span.third.suspect or span.third.step):
            bend_m = scale(sub(span.third.ecef, along(first.ecef, step, span.third_weight)), span.bend)
        horizontal_m, vertical_m = max(first.sigmas_m, second.sigmas_m)
        low, high = first.message.above_takeoff_m, second.message.above_takeoff_m
        correlation_s = self._config.errors.correlation_s
        level_m, upright_m = span.unseen(_UNSEEN_MPS2, horizontal_m, vertical_m, correlation_s)
        place = AntennaPosition(
            along(first.ecef, step, span.weight),
            first.antenna_m,
            horizontal_m,
            vertical_m,
            span.variance_factor(correlation_s),
            span.length_s or series.interval_near_s(time),
            bend_m,
            (level_m, upright_m),
            self._config.errors.vertical_m is None and not first.message.sigma_vertical_m,
            low if low is None or high is None else low + span.weight * (high - low),
            span.carried(level_m * level_m + upright_m * upright_m, 0.0),
        )
        if doubts:
            key = self._solid.key_of(series)
            place.horizontal_m = math.hypot(horizontal_m, doubts.get((key, "position"), 0.0))
            place.vertical_m = math.hypot(vertical_m, doubts.get((key, "height"), 0.0))
            place.in_doubt = (key, "position") in doubts or (key, "height") in doubts
        return place

    def _sigmas(self, message: Position) -> tuple[float, float]:
        errors = self._config.errors
        return (
            sigma(errors.horizontal_m, message.sigma_horizontal_m, HORIZONTAL_M, message.degraded),
            sigma(errors.vertical_m, message.sigma_vertical_m, self._default_vertical_m, message.degraded),
        )

    def _screen(self, key: Key, sample: PositionSample) -> None:
        """A sample that jumps is taken out if the next one returns to the old course."""
        series = self._solid.feeds[key]
        samples = series.samples
        if len(samples) < 2 or sample.time <= samples[-1].time:
            return
        self._heard_s += min(sample.time - samples[-1].time, 1.0)
        if not samples[-1].suspect:
            if (jumps := self._jumps(samples[-2], samples[-1], sample)) is None and series is self._solid.current:
                self._note_outage(key, samples[-2], samples[-1], sample)
            sample.suspect = not samples[-1].step and jumps is True
        elif len(samples) > 2 and self._returns(samples[-3], samples[-2], samples[-1], sample):
            del samples[-1], series.times[-1]
            self.jumps += 1
        elif (
            len(samples) == 3 and self._jumps(samples[1], samples[2], sample) is False
        ):  # the very first was the wild one
            samples[-1].suspect, samples[1].step = False, True
            series.backtest.broken_at = samples[1].time
        else:
            samples[-1].suspect, samples[-1].step = False, True
            series.backtest.broken_at = samples[-1].time
            if len(samples) > 2 and series is self._solid.current:
                self._note_jump(key, *samples[-3:])

    def _returns(self, older: PositionSample, old: PositionSample, wild: PositionSample, new: PositionSample) -> bool:
        """At 1 Hz a vehicle could be 60 m off its course by now, so it must also be nearer to that than to the jump."""
        miss, jump = _miss(older, old, new), _miss(older, old, wild)
        nearer = math.hypot(*jump) < _CLEAR_JUMP_M or math.hypot(*miss) < math.dist(miss, jump)
        return nearer and self._jumps(older, old, new) is False

    def _note_jump(self, key: Key, older: PositionSample, old: PositionSample, new: PositionSample) -> None:
        north, east, down = apply(ned_axes(math, new.message.lat_deg, new.message.lon_deg), _miss(older, old, new))
        level_m, upright_m = (OWNED_SIGMAS * max(pair) for pair in zip(old.sigmas_m, new.sigmas_m, strict=True))
        if math.hypot(north, east) > level_m or abs(down) > upright_m:
            jump = Jump((old.time + new.time) / 2, (north, east, down))
            self.witnesses.offer_jump(key, old.time, new.time, lambda: self.lasting_jumps.append(jump))

    def _note_outage(self, key: Key, older: PositionSample, old: PositionSample, new: PositionSample) -> None:
        """Spoofing often begins with jamming. Only what no vehicle could have done meanwhile is a jump."""
        before_s, outage_s = old.time - older.time, new.time - old.time
        if not 2 * before_s < outage_s < _LONGEST_OUTAGE_S:
            return
        self.resumed, speed_mps = new.time, math.dist(older.ecef, old.ecef) / before_s
        stated_m = OWNED_SIGMAS * max(*old.sigmas_m, *new.sigmas_m)
        reach_m = (speed_mps + max(speed_mps, _GAINED_MPS)) * outage_s + stated_m + _JUMP_M
        if math.dist(old.ecef, new.ecef) > reach_m and self._heard_s > _SETTLED_S:
            axes = ned_axes(math, new.message.lat_deg, new.message.lon_deg)
            jump = Jump((old.time + new.time) / 2, apply(axes, sub(new.ecef, old.ecef)), rough=True)
            self.witnesses.offer_jump(key, old.time, new.time, lambda: self.lasting_jumps.append(jump))

    def _jumps(self, older: PositionSample, old: PositionSample, new: PositionSample) -> bool | None:
        """None if the samples are too far apart to tell."""
        before_s, after_s = old.time - older.time, new.time - old.time
        if before_s + after_s > 2 * self._config.timing.max_gap_s or after_s > 5 * before_s:
            return None
        reach, correlation_s = after_s / before_s, self._config.errors.correlation_s
        fresh = -math.expm1(-max(before_s, after_s) / correlation_s) if correlation_s else 1.0
        noise_m = max(new.sigmas_m) * math.sqrt(2 * fresh * (1 + reach + reach * reach))
        allowed_m = _JUMP_M * max(reach, 1) + 5 * noise_m + 0.5 * _HARDEST_MPS2 * after_s * (before_s + after_s)
        return math.hypot(*_miss(older, old, new)) > allowed_m


def _miss(older: PositionSample, old: PositionSample, new: PositionSample) -> Vec:
    """How far a sample is from the course of two before it."""
    return sub(new.ecef, along(old.ecef, sub(old.ecef, older.ecef), (new.time - old.time) / (old.time - older.time)))


def _movement(one: PositionSample, other: PositionSample) -> float:
    return math.dist(one.ecef, other.ecef) / _RESTING_M


def _difference(one: PositionSample, other: PositionSample) -> Vec:
    return apply(ned_axes(math, other.message.lat_deg, other.message.lon_deg), sub(other.ecef, one.ecef))


def _ranking(message: Position) -> float:
    flat = message.hae_m is None and message.msl_m is None
    return (message.sigma_horizontal_m or HORIZONTAL_M) * (10 if flat else 1)
