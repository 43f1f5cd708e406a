"""How the body was turned at an instant. Heading and tilt may come from different instruments."""

import math
from dataclasses import dataclass

from drivers.messages import Attitude
from fusion.alignment import turns
from fusion.alignment.choice import MAX_INSTRUMENTS, Choice
from fusion.alignment.holding import Holding
from fusion.alignment.position import SITE
from fusion.alignment.series import Patience, Series, Span, Uncovered
from fusion.config import Config
from fusion.geodesy.algebra import ZERO, Quat, Vec, euler_of, quaternion_of
from fusion.geodesy.evaluate import RAD
from fusion.geolocation.budget import GIMBAL_TILT_DEG, GIMBAL_YAW_DEG, TILT_DEG, YAW_DEG, sigma
from fusion.geolocation.pose import Carried
from fusion.results import Refusal

_RANK_YAW_DEG = 0.5  # an instrument that gives no figure is ranked as a gyro, ahead of a magnetic compass

_Reading = tuple[Span[Attitude], Quat, float, float, Vec]
"""The samples about an instant, and a Component's rotation, variance factor, interval and bend."""


@dataclass(slots=True)
class Component:
    """Heading or tilt at an instant, within a rotation whose other part may be missing."""

    rotation: Quat
    sigma_rad: float
    unstated: bool
    variance_factor: float
    interval_s: float
    bend_rad: Vec
    unseen_rad: float
    carried: tuple[Carried, ...] = ()


@dataclass(slots=True)
class Orientation:
    """For a part that is None, `missing` says why."""

    heading: Component | None
    tilt: Component | None
    missing: str

    def euler_deg(self) -> tuple[float | None, float | None, float | None]:
        """Yaw from 0 to 360, pitch and roll."""
        yaw = pitch = roll = None
        if self.tilt:
            yaw, pitch, roll = euler_of(math, *self.tilt.rotation)
        if self.heading and (not self.tilt or self.heading.rotation is not self.tilt.rotation):
            yaw = euler_of(math, *self.heading.rotation)[0]
        return yaw % 360.0 if self.heading and yaw is not None else None, pitch, roll

    def ned_from_body(self) -> Quat:
        """Raises Refusal unless both parts are known."""
        if not (self.heading and self.tilt):
            raise Refusal("no_attitude", self.missing)
        if self.heading.rotation is self.tilt.rotation:
            return self.heading.rotation
        return quaternion_of(math, *self.euler_deg())

    def ned_from_level(self) -> Quat:
        """Raises Refusal unless the heading is known."""
        if not self.heading:
            raise Refusal("no_attitude", self.missing)
        return quaternion_of(math, self.euler_deg()[0], 0.0, 0.0)


class Attitudes:
    """Every source's headings and tilts."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._feeds: dict[tuple[str, str, bool, bool], Series[Attitude]] = {}
        # Between equals, an instrument that gives the whole attitude wins: its parts agree in time.
        self._headings = Choice[Attitude](
            lambda m: (m.sigma_yaw_deg or _RANK_YAW_DEG) * (1.01 if m.pitch_deg is None else 1)
        )
        self._tilts = Choice[Attitude](lambda m: m.sigma_tilt_deg or TILT_DEG)
        if config.site:
            self.add(SITE, -math.inf, Attitude(*config.site.ypr_deg))

    def heard(self) -> set[str]:
        return {part for part, choice in (("heading", self._headings), ("tilt", self._tilts)) if choice.feeds}

    def __len__(self) -> int:
        """The number of instruments."""
        return len(self._feeds)

    def sources(self) -> set[str]:
        return {source for source, *_ in self._feeds}

    def add(self, source: str, time: float, message: Attitude, arrival: float | None = None) -> None:
        has_heading, has_tilt = (
            message.yaw_deg is not None,
            message.pitch_deg is not None and message.roll_deg is not None,
        )
        key = source, message.instrument, has_heading, has_tilt
        if (series := self._feeds.get(key)) is None:
            if len(self._feeds) == MAX_INSTRUMENTS:
                return
            kind = Holding if self._config.site else Series
            series = self._feeds[key] = kind(self._config.timing, _movement, self._difference)
            if has_heading:
                self._headings.enrol(key, series)
            if has_tilt:
                self._tilts.enrol(key, series)
        series.add(time, message, arrival)

    def at(self, time: float, patience: Patience, with_tilt: bool = True) -> Orientation:
        """Raises NotYet."""
        errors, found = self._config.errors, Orientation(None, None, "")
        headings, tilts = self._headings.at(time, patience), self._tilts.at(time, patience) if with_tilt else None
        if reading := self._read(headings, time, patience, found, "heading"):
            first, second = reading[0].first, reading[0].second
            own_deg = max(first.sigma_yaw_deg or 0.0, second.sigma_yaw_deg or 0.0)
            sigma_deg = sigma(errors.yaw_deg, own_deg, YAW_DEG, first.degraded or second.degraded)
            found.heading = self._component(reading, sigma_deg * RAD, errors.yaw_deg is None and not own_deg, True)
        if with_tilt and (tilts is not headings or not reading):
            reading = self._read(tilts, time, patience, found, "tilt")
        if with_tilt and reading:
            first, second = reading[0].first, reading[0].second
            own_deg = max(first.sigma_tilt_deg or 0.0, second.sigma_tilt_deg or 0.0)
            sigma_deg = sigma(errors.tilt_deg, own_deg, TILT_DEG, first.degraded or second.degraded)
            found.tilt = self._component(reading, sigma_deg * RAD, errors.tilt_deg is None and not own_deg, False)
        return found

    def nominal(self) -> Orientation:
        """The errors to assume for a gimbal that finds north and level by itself."""
        errors, level = self._config.errors, (1.0, 0.0, 0.0, 0.0)
        heading, tilt = (
            Component(level, sigma(stated, None, default) * RAD, stated is None, 1.0, 0.0, ZERO, 0.0)
            for stated, default in ((errors.yaw_deg, GIMBAL_YAW_DEG), (errors.tilt_deg, GIMBAL_TILT_DEG))
        )
        return Orientation(heading, tilt, "")

    def _read(
        self, series: Series[Attitude] | None, time: float, patience: Patience, found: Orientation, part: str
    ) -> _Reading | None:
        """None is noted in `found`."""
        series = series or Series(self._config.timing)
        try:
            span = series.span(time, patience)
        except Uncovered as why:
            found.missing = found.missing or f"no {part} for this instant: {why}"
            return None
        rotation, bend_rad = turns.interpolate(span, self._rotation)
        factor = span.variance_factor(self._config.errors.correlation_s)
        interval_s = span.length_s or series.interval_near_s(time)
        return span, rotation, factor, interval_s, bend_rad

    def _component(self, reading: _Reading, sigma_rad: float, unstated: bool, vertical: bool) -> Component:
        span, rotation, factor, interval_s, bend_rad = reading
        unseen_rad = span.unseen(turns.UNSEEN_TURN_RAD_S2, sigma_rad, self._config.errors.correlation_s, vertical)
        carried = span.carried(0.0, unseen_rad**2)
        return Component(rotation, sigma_rad, unstated, factor, interval_s, bend_rad, unseen_rad, carried)

    def _difference(self, one: Attitude, other: Attitude) -> Vec:
        return turns.between(self._rotation(one), self._rotation(other))

    def _rotation(self, message: Attitude) -> Quat:
        yaw_deg = (message.yaw_deg or 0.0) + self._config.platform.heading_offset_deg
        return quaternion_of(math, yaw_deg, message.pitch_deg or 0.0, message.roll_deg or 0.0)


def _movement(one: Attitude, other: Attitude) -> float:
    return turns.movement(
        (one.yaw_deg, other.yaw_deg), (one.pitch_deg, other.pitch_deg), (one.roll_deg, other.roll_deg)
    )
