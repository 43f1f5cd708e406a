"""A camera's pose at an instant, from its own samples and the vehicle's."""

import bisect
import functools
import math
from collections import defaultdict, deque
from collections.abc import Sequence

from msgspec import Struct

from drivers.messages import Gimbal, Joint, Range
from fusion.alignment import turns
from fusion.alignment.attitude import Attitudes, Orientation
from fusion.alignment.choice import Choice
from fusion.alignment.holding import Holding
from fusion.alignment.position import AntennaPosition, Positions
from fusion.alignment.rates import GimbalClock, Sample, rates_between
from fusion.alignment.series import Patience, Series, Span, T, Uncovered
from fusion.alignment.zoom import Zooms
from fusion.config.schema import Config, Errors
from fusion.geodesy.algebra import (
    IDENTITY,
    ZERO,
    Quat,
    Vec,
    add,
    apply_inverse,
    conjugate,
    matrix_of,
    quaternion_of,
    rotate,
    scale,
    sub,
)
from fusion.geodesy.chain import origin_of_antenna
from fusion.geodesy.ellipsoid import ned_axes, to_geodetic
from fusion.geodesy.evaluate import RAD, wrap_180
from fusion.geolocation.budget import COMPASS_S, SITE_S, Unstated, jitter_s
from fusion.geolocation.pose import AT_REST, Carried, Pose, Rates, Shared, Shot
from fusion.geolocation.rig import Rig
from fusion.results import Refusal

_DOUBT_S = 600.0  # a fault lasts; among white errors, this takes tracks from 11 to 84 % inside their CE90
_LEAST_CORRELATION_S = 1e-3
_NO_LAGS, _HALF_RAD = (0.0, 0.0), RAD / 2
_unstated = functools.cache(Unstated)
# Rates are differences over these times: long against the samples' noise, and short against a gimbal's swing.
_TURN_REACH_S, _MOVE_REACH_S, _OLDEST_SAMPLE_S = 0.095, 0.5, 0.3


class _Aim(Struct, gc=False):
    """Vectors are in NED."""

    lens: Vec
    ned_from_camera: Quat
    angle_errors: list[Vec]
    carried: tuple[Carried, ...] = ()


class CameraState:
    """What one camera has reported."""

    def __init__(self, rig: Rig, config: Config, positions: Positions, attitudes: Attitudes) -> None:
        self.rig = rig
        self.shots = Series[Range](config.timing)
        self.sources: set[str] = set()
        """Those that have sent this camera's sightings."""
        self.lags_s = _NO_LAGS
        """The adjustment's corrections of the sightings' time, and of the clock of the gimbal's source."""
        self.timed = False
        """Whether those are uncertain, so that each pose needs its rates."""
        self._config, self._positions, self._attitudes = config, positions, attitudes
        self._jitter_s = jitter_s(config.errors)
        self._least_s = max(config.errors.correlation_s, _LEAST_CORRELATION_S)
        if config.site and self._least_s == Errors().correlation_s:
            self._least_s = self._compass_s = SITE_S
        else:
            self._compass_s = min(self._least_s, COMPASS_S)
        self._doubt_s = max(self._least_s, _DOUBT_S)
        self._ned_from_own_north = quaternion_of(math, config.platform.heading_offset_deg, 0.0, 0.0)
        self._recent: deque[Sample] = deque(maxlen=64)
        self._clock: GimbalClock | None = None
        self._clock_of = (0, 0, 0, 0)
        own = (rig.name, None) if len(config.camera) <= 1 else (rig.name,)
        zooms = any(source.lens == "zoom" and source.camera in own for source in config.source.values())
        self._angles, self._zooms = Choice[Gimbal](lambda _: 1.0), Zooms(config.timing, rig.widest is not None, zooms)
        self._kind = Holding if config.site else Series
        self._joints: dict[str, Series[float]] = {
            name: self._kind(config.timing, lambda *pair: turns.movement(pair), _joint_difference)
            for name in rig.extra_joints
        }
        self._steered = bool(set(rig.chain.joints) - set(self._joints)) if rig.chain else rig.config.gimbal != "none"

    @property
    def heard(self) -> bool:
        return bool(self._angles.feeds)

    def add_gimbal(self, source: str, time: float, message: Gimbal) -> None:
        self.add_gimbals([(time, source, message)])

    def add_gimbals(self, entries: Sequence[tuple[float, str, Gimbal]], arrival: float | None = None) -> None:
        by_source = defaultdict(list)
        for entry in entries:
            if entry[2].az_deg is not None and entry[2].el_deg is not None:
                by_source[entry[1]].append(entry)
        for source, own in by_source.items():
            if (series := self._angles.feeds.get(source)) is None:
                self._angles.enrol(source, series := self._kind(self._config.timing, _movement, _difference))
            series.extend(own, arrival)
        self._zooms.extend(entries)

    def cut(self, source: str) -> None:
        """Angles that it reported can no longer be counted on to stand."""
        if isinstance(series := self._angles.feeds.get(source), Holding):
            series.cut()

    def add_joint(self, time: float, message: Joint, arrival: float | None = None) -> None:
        if message.name not in self._joints:
            raise Refusal(
                "bad_message", f"camera.{self.rig.name}.chain has no joint {message.name!r} besides the gimbal's"
            )
        self._joints[message.name].add(time, message.angle_deg, arrival)

    def pose(self, time: float, patience: Patience) -> Pose:
        """Raises NotYet or Refusal."""
        pose, sample = self._read_lagged(time, patience)
        if self.timed or self._jitter_s:
            pose.rates, pose.jitter_s = self._latest_rates(pose, sample), self._jitter_s
        return pose

    def glance(self, time: float) -> Pose | None:
        """From the samples at hand, and without the rates that only an error bound needs."""
        try:
            return self._read_lagged(time, Patience.NONE)[0]
        except Refusal:
            return None

    def _read_lagged(self, time: float, patience: Patience) -> tuple[Pose, Sample]:
        try:
            return self._read(time, self.lags_s, patience)
        except Refusal:
            if self.lags_s == _NO_LAGS or patience is Patience.EXTRAPOLATE_EARLY:
                raise
            return self._read(time, _NO_LAGS, patience)  # a photograph has samples of its own instant alone

    def rates_around(self, pose: Pose) -> Rates:
        """From either side of a pose's instant where the samples allow, so that its own noise is not in them."""
        turning, moving = (self._either_side(pose, reach_s) for reach_s in (_TURN_REACH_S, _MOVE_REACH_S))
        if turning is None:
            return AT_REST
        rates = rates_between(turning, moving or turning, pose, self.clock, self._config.errors.gimbal_deg * RAD)
        return rates._replace(lopsided=not moving or moving[1].time - moving[0].time < 1.5 * _MOVE_REACH_S)

    def _either_side(self, pose: Pose, reach_s: float) -> tuple[Sample, Sample] | None:
        before, after = (self._sample(pose.time + side * reach_s, pose.lags_s) for side in (-1, 1))
        own = None if before and after else self._sample(pose.time, pose.lags_s)
        first, last = before or own, after or own
        return (first, last) if first and last and first is not last else None

    def _latest_rates(self, pose: Pose, sample: Sample) -> Rates:
        """Against a recent frame, which costs nothing. They serve error bounds only, so their lag does no harm."""
        recent = self._recent
        while len(recent) > 1 and sample.time - recent[1].time >= _TURN_REACH_S:
            recent.popleft()
        if recent and _TURN_REACH_S <= sample.time - recent[0].time <= _OLDEST_SAMPLE_S:
            pair: tuple[Sample, Sample] | None = recent[0], sample
        elif before := self._sample(pose.time - _TURN_REACH_S, pose.lags_s):
            pair = before, sample
        else:
            pair = self._either_side(pose, _TURN_REACH_S)
        if recent and sample.time < recent[-1].time:
            recent.clear()
        recent.append(sample)
        return rates_between(pair, pair, pose, self.clock) if pair else AT_REST

    def _sample(self, time: float, lags_s: tuple[float, float]) -> Sample | None:
        try:
            return self._read(time, lags_s, Patience.NONE)[1]
        except Refusal:
            return None

    @property
    def clock(self) -> GimbalClock | None:
        """None where there is no gimbal, or its angles come with the positions."""
        sources = self._angles.feeds
        if self._clock_of != (known := (len(sources), len(self.sources), len(self._positions), len(self._attitudes))):
            self._clock_of, self._clock = known, None
            if self._steered and sources and (source := str(next(iter(sources)))) not in self._positions.sources():
                self._clock = GimbalClock(source, source in self.sources, source in self._attitudes.sources())
        return self._clock

    def _read(self, stamp: float, lags_s: tuple[float, float], patience: Patience) -> tuple[Pose, Sample]:
        time = attitude_time = gimbal_time = stamp + lags_s[0]
        if lags_s[1] and (clock := self.clock):
            time += lags_s[1] * clock.dates_sightings
            attitude_time, gimbal_time = time - lags_s[1] * clock.dates_attitude, time - lags_s[1]
        place = self._positions.at(time, patience, self._angles.feeds)
        angles = self._angles.at(gimbal_time, patience) or Series(self._config.timing)
        latest = angles.held(gimbal_time) or next(iter(angles.samples), None)
        kind = (latest and self._steered and not self.rig.chain and latest.relative_to) or self.rig.config.gimbal
        needs_body = self.rig.needs_body(kind, place.antenna_m)
        found = self._attitudes.at(attitude_time, patience, needs_body) if needs_body or kind == "level" else None
        ned_from_body = found.ned_from_body() if found and needs_body else IDENTITY
        ned_from_level = found.ned_from_level() if found and kind == "level" else self._ned_from_own_north
        span = _span(angles, gimbal_time, patience, "gimbal angles") if self._steered else None
        if span and span.first.relative_to != span.second.relative_to:
            raise Refusal("no_gimbal", "the gimbal changed its reference frame at this instant")
        if self.rig.chain and span and span.first.relative_to in ("level", "earth"):
            raise Refusal(
                "no_gimbal", f"a chain needs joint angles, and this gimbal's are {span.first.relative_to}-referenced"
            )
        ned_from_base = self.rig.base(kind, ned_from_body, ned_from_level)
        if self.rig.chain:
            aim = self._aim_chain(ned_from_body, span, gimbal_time, patience)
        else:
            aim = self._aim_gimbal(ned_from_body, ned_from_base, span)
        steering = self._steering(kind, found)
        if span and (doubt_deg := max(span.first.sigma_az_deg or 0.0, span.second.sigma_az_deg or 0.0)):
            steering = steering.in_doubt_by(doubt_deg * RAD)
        pose = self._place(stamp, place, steering, ned_from_body, aim, kind == "body")
        pose.lags_s, pose.above_takeoff_m = lags_s, place.above_takeoff_m
        return pose, Sample(time, pose.lens, aim.ned_from_camera, ned_from_base)

    def shot_near(self, pose: Pose) -> Shot | None:
        """The laser shot nearest to a pose in time, if it is near enough to lend its range, and had a return."""
        times, window_s = self.shots.times, self._config.timing.range_window_s
        near = range(bisect.bisect_left(times, pose.time - window_s), bisect.bisect_right(times, pose.time + window_s))
        nearest = min(near, key=lambda index: abs(times[index] - pose.time), default=None)
        if nearest is None or not self.rig.has_range(message := self.shots.samples[nearest]):
            return None
        try:
            return Shot(
                message, pose if times[nearest] == pose.time else self.pose(times[nearest], Patience.EXTRAPOLATE)
            )
        except Refusal:
            return None

    def _steering(self, kind: str, found: Orientation | None) -> Orientation:
        """Whose errors turn the line of sight. A stabilised gimbal has its own level, and perhaps its own north."""
        if found and kind in ("body", "none"):
            return found
        own = self._attitudes.nominal
        return Orientation(found.heading, own.tilt) if found and kind == "level" else own

    def _aim_gimbal(self, ned_from_body: Quat, ned_from_base: Quat, span: Span[Gimbal] | None) -> _Aim:
        if span is None:
            return _Aim(*self.rig.aim(ned_from_body, ned_from_base, IDENTITY), [])
        base_from_gimbal, bend_rad = turns.interpolate(span, _rotation)
        noise_rad, level_rad, upright_rad = self._joint_errors_rad(span)
        sigma_rad, azimuth = math.hypot(noise_rad, level_rad), (span.first.az_deg or 0.0) * RAD
        angle_errors = [
            rotate(ned_from_base, bend_rad),
            rotate(ned_from_base, (0.0, 0.0, math.hypot(noise_rad, upright_rad))),
            rotate(ned_from_base, (-sigma_rad * math.sin(azimuth), sigma_rad * math.cos(azimuth), 0.0)),
        ]
        if span.first.roll_deg is not None:
            angle_errors.append(rotate(ned_from_base, rotate(base_from_gimbal, (sigma_rad, 0.0, 0.0))))
        lens, ned_from_camera = self.rig.aim(ned_from_body, ned_from_base, base_from_gimbal)
        carried = span.carried(0.0, level_rad * level_rad + upright_rad * upright_rad)
        return _Aim(lens, ned_from_camera, angle_errors, carried)

    def _aim_chain(self, ned_from_body: Quat, gimbal: Span[Gimbal] | None, time: float, patience: Patience) -> _Aim:
        """Each joint is interpolated by itself, the short way round."""
        spans = {name: _span(series, time, patience, f"angle of joint {name}") for name, series in self._joints.items()}
        if gimbal:
            spans |= {name: _joint_span(gimbal, f"{name}_deg") for name in ("az", "el", "roll")}
        angles, sigmas = {}, {}
        carried: dict[str, tuple[Carried, ...]] = {}
        for name, span in spans.items():
            step = wrap_180(span.second - span.first)
            miss = (
                0.0
                if span.third is None
                else (wrap_180(span.third - span.first) - step * span.third_weight) * span.bend
            )
            noise_rad, level_rad, upright_rad = self._joint_errors_rad(span)
            unseen_rad = max(level_rad, upright_rad)  # a joint's axis may point any way
            angles[name], sigmas[name] = span.first + step * span.weight, math.hypot(noise_rad, unseen_rad, miss * RAD)
            carried[name] = span.carried(0.0, unseen_rad**2)
        lens, ned_from_camera, axes = self.rig.aim_chain(ned_from_body, angles)
        errors = [scale(axis, sigmas[name]) for name, axis in axes.items()]
        return _Aim(lens, ned_from_camera, errors, tuple(each for name in axes for each in carried[name]))

    def _joint_errors_rad(self, span: Span[T]) -> Vec:
        """Its noise, and the line's own error about a level axis and about the vertical."""
        sigma_rad = self._config.errors.gimbal_deg * RAD
        level_rad, upright_rad = span.unseen(turns.UNSEEN_TURN_RAD_S2, sigma_rad, sigma_rad, 0.0)
        return sigma_rad * math.sqrt(span.variance_factor(0.0)), level_rad, upright_rad

    def _place(
        self, time: float, place: AntennaPosition, steering: Orientation, ned_from_body: Quat, aim: _Aim, on_mount: bool
    ) -> Pose:
        heading, tilt = steering.heading, steering.tilt
        assert heading and tilt
        self._attitudes.steers = self._attitudes.steers is not False and heading.rotation is not IDENTITY
        arm, (lat_deg, lon_deg, hae_m) = ZERO, to_geodetic(math, *place.ecef)
        if place.antenna_m != ZERO:
            arm = rotate(ned_from_body, place.antenna_m)
            try:
                lat_deg, lon_deg = origin_of_antenna(math, lat_deg, lon_deg, hae_m, arm)
            except ValueError:
                raise Refusal("at_pole", "the antenna is nearer the pole than its lever arm is long") from None
        north, east, down = axes = ned_axes(math, lat_deg, lon_deg)
        angle_errors = [*aim.angle_errors, (tilt.bend_rad[0], tilt.bend_rad[1], heading.bend_rad[2])]
        if heading.unseen_rad or tilt.unseen_rad:
            angle_errors += [(tilt.unseen_rad, 0.0, 0.0), (0.0, tilt.unseen_rad, 0.0), (0.0, 0.0, heading.unseen_rad)]
        position_errors, (level_m, upright_m) = [place.bend_m], place.unseen_m
        if level_m or upright_m:
            position_errors += [scale(north, level_m), scale(east, level_m), scale(down, upright_m)]
        # Near a pole, an error in the position is also an error in which way north lies.
        from_axis_m = math.hypot(place.ecef[0], place.ecef[1])
        north_error_rad = min(abs(down[2]) * place.horizontal_m / max(from_axis_m, 1e-3), 1.0)
        heading_s = self._compass_s if heading.unstated else self._least_s
        shared = Shared(
            place.horizontal_m,
            place.vertical_m,
            tilt.sigma_rad,
            math.hypot(heading.sigma_rad, north_error_rad if north_error_rad > 1e-5 else 0.0),
            _lasting_s(self._doubt_s if place.in_doubt else self._least_s, place.interval_s),
            _lasting_s(self._doubt_s if heading.in_doubt else heading_s, heading.interval_s),
        )
        forward, right, below = matrix_of(conjugate(aim.ned_from_camera))
        pose = Pose(
            time,
            self.rig,
            add(place.ecef, apply_inverse(axes, sub(aim.lens, arm))),
            place.ecef,
            (apply_inverse(axes, forward), apply_inverse(axes, right), apply_inverse(axes, below)),
            axes,
            ned_from_body,
            shared,
            (place.variance_factor, tilt.variance_factor, heading.variance_factor),
            [apply_inverse(axes, turn) for turn in angle_errors if turn != ZERO],
            position_errors,
            self._zooms.at(time),
            _unstated(place.height_unstated, tilt.unstated, heading.unstated),
            on_mount,
            self.rig.config.focal_scale,
            self.rig.config.aspect_scale,
            self.rig.config.range_scale,
        )
        pose.carried = place.carried + heading.carried + tilt.carried + aim.carried
        pose.in_doubt = place.in_doubt or heading.in_doubt
        return pose


def _lasting_s(least_s: float, interval_s: float) -> float:
    """How long an error lasts. Even white noise lasts from one sample to the next, once it is interpolated."""
    return least_s if interval_s < least_s else max(least_s, 0.00075 * round(1000 * min(interval_s, 2.0)))


def _span(series: Series[T], time: float, patience: Patience, what: str) -> Span[T]:
    try:
        return series.span(time, patience)
    except Uncovered as why:
        raise Refusal("no_gimbal", f"no {what} for this instant: {why}") from None


def _joint_span(span: Span[Gimbal], field: str) -> Span[float]:
    first, second = getattr(span.first, field) or 0.0, getattr(span.second, field) or 0.0
    third = None if span.third is None else getattr(span.third, field) or 0.0
    return Span(first, second, span.weight, span.length_s, third, span.third_weight, False, span.forecast)


def _movement(one: Gimbal, other: Gimbal) -> float:
    return turns.movement((one.az_deg, other.az_deg), (one.el_deg, other.el_deg), (one.roll_deg, other.roll_deg))


def _difference(one: Gimbal, other: Gimbal) -> Vec:
    return turns.between(_rotation(one), _rotation(other))


def _joint_difference(one_deg: float, other_deg: float) -> Vec:
    return 0.0, 0.0, wrap_180(other_deg - one_deg) * RAD


def _rotation(message: Gimbal) -> Quat:
    """Most gimbals have no roll, which leaves half of the work."""
    if message.roll_deg:
        return quaternion_of(math, message.az_deg, message.el_deg, message.roll_deg)
    az, el = (message.az_deg or 0.0) * _HALF_RAD, (message.el_deg or 0.0) * _HALF_RAD
    cos_az, sin_az, cos_el, sin_el = math.cos(az), math.sin(az), math.cos(el), math.sin(el)
    return cos_az * cos_el, -sin_az * sin_el, cos_az * sin_el, sin_az * cos_el
