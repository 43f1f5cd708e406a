"""How the body was turned at an instant. Heading and tilt may come from different instruments."""

import math
from collections import defaultdict, deque
from collections.abc import Sequence

from msgspec import Struct
from msgspec.structs import replace

from drivers.messages import Attitude
from fusion.alignment import turns
from fusion.alignment.choice import MAX_INSTRUMENTS, Choice
from fusion.alignment.compasses import Compasses
from fusion.alignment.holding import Holding
from fusion.alignment.jumps import JUMPS_KEPT, Jump, heading_jumps
from fusion.alignment.position import SITE
from fusion.alignment.series import Patience, Series, Uncovered
from fusion.config import Config
from fusion.geodesy.algebra import IDENTITY, ZERO, Quat, Vec, euler_of, quaternion_of
from fusion.geodesy.evaluate import RAD
from fusion.geolocation.budget import GIMBAL_TILT_DEG, GIMBAL_YAW_DEG, TILT_DEG, YAW_DEG, sigma
from fusion.geolocation.pose import Carried
from fusion.results import Refusal

_RANK_YAW_DEG = 0.5  # an instrument that gives no figure is ranked as a gyro, ahead of a magnetic compass

Angles = tuple[float | None, float | None, float | None]
"""Yaw from 0 to 360, pitch and roll, each where it is known."""


class Component(Struct, gc=False):
    """Heading or tilt at an instant, within a rotation whose other part may be missing."""

    rotation: Quat
    sigma_rad: float
    unstated: bool
    variance_factor: float = 1.0
    interval_s: float = 0.0
    bend_rad: Vec = ZERO
    unseen_rad: float = 0.0
    carried: tuple[Carried, ...] = ()
    in_doubt: bool = False
    """Its sigma covers a witness that disagrees."""


class Orientation(Struct, gc=False):
    """For a part that is None, `missing` says why."""

    heading: Component | None
    tilt: Component | None
    missing: str = ""

    def ned_from_body(self) -> Quat:
        """Raises Refusal unless both parts are known."""
        if not (self.heading and self.tilt):
            raise Refusal("no_attitude", self.missing)
        if self.heading.rotation is self.tilt.rotation:
            return self.heading.rotation
        return quaternion_of(math, *_euler_deg(self.heading.rotation, self.tilt.rotation))

    def in_doubt_by(self, sigma_rad: float) -> "Orientation":
        """With an error of the heading that a witness has shown."""
        if not (own := self.heading):
            return self
        return replace(self, heading=replace(own, sigma_rad=math.hypot(own.sigma_rad, sigma_rad), in_doubt=True))

    def ned_from_level(self) -> Quat:
        """Raises Refusal unless the heading is known."""
        if not self.heading:
            raise Refusal("no_attitude", self.missing)
        return quaternion_of(math, _euler_deg(self.heading.rotation, None)[0], 0.0, 0.0)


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
        self.witnesses = Compasses(config, self._headings.feeds)
        self.lasting_jumps = deque[Jump](maxlen=JUMPS_KEPT)
        """Of a lone compass."""
        self.steers: bool | None = None
        """Whether every camera that has been aimed was aimed by this heading, and none by a north of its own."""
        errors = config.errors
        self.nominal = Orientation(
            Component(IDENTITY, sigma(errors.yaw_deg, None, GIMBAL_YAW_DEG) * RAD, errors.yaw_deg is None),
            Component(IDENTITY, sigma(errors.tilt_deg, None, GIMBAL_TILT_DEG) * RAD, errors.tilt_deg is None),
        )
        """The errors to assume for a gimbal that finds north and level by itself."""
        if config.site:
            self.add(SITE, -math.inf, Attitude(*config.site.ypr_deg))

    def heard(self) -> set[str]:
        return {part for part, choice in (("heading", self._headings), ("tilt", self._tilts)) if choice.feeds}

    def __len__(self) -> int:
        """The number of instruments."""
        return len(self._feeds)

    def sources(self) -> set[str]:
        return {source for source, *_ in self._feeds}

    def add(self, source: str, time: float, message: Attitude) -> None:
        self.extend([(time, source, message)])

    def extend(self, entries: Sequence[tuple[float, str, Attitude]], arrival: float | None = None) -> None:
        by_instrument = defaultdict(list)
        for entry in entries:
            _, source, message = entry
            has_tilt = message.pitch_deg is not None and message.roll_deg is not None
            by_instrument[source, message.instrument, message.yaw_deg is not None, has_tilt].append(entry)
        for key, own in by_instrument.items():
            if series := self._feeds.get(key) or self._enrol(key):
                series.extend(own, arrival)
                if self.steers and key[2] and len(self._headings.feeds) == 1:
                    self.lasting_jumps += heading_jumps(series, len(own), self._config.errors.yaw_deg or 0.0)

    def at(self, time: float, patience: Patience, with_tilt: bool = True) -> Orientation:
        """Raises NotYet."""
        doubts, blamed = self.witnesses.at(time)
        headings = self._headings.at(time, patience, blamed)
        tilts = self._tilts.at(time, patience) if with_tilt else None
        found = self._read(headings, time, patience, "heading")
        if doubts and found.heading and (doubt_deg := doubts.get((self._headings.key_of(headings), "heading"))):
            found.heading.sigma_rad, found.heading.in_doubt = math.hypot(found.heading.sigma_rad, doubt_deg * RAD), True
        if not with_tilt:
            found.tilt = None
        elif tilts is not headings:
            other = self._read(tilts, time, patience, "tilt")
            found.tilt, found.missing = other.tilt, found.missing or other.missing
        return found

    def euler_deg(self, time: float, patience: Patience) -> Angles:
        """The angles alone, without their errors. Raises NotYet."""
        headings = self._headings.at(time, patience, self.witnesses.at(time).blamed)
        tilts = self._tilts.at(time, patience)
        heading = self._rotation_at(headings, time, patience)
        return _euler_deg(heading, heading if tilts is headings else self._rotation_at(tilts, time, patience))

    def _enrol(self, key: tuple[str, str, bool, bool]) -> Series[Attitude] | None:
        if len(self._feeds) == MAX_INSTRUMENTS:
            return None
        kind, (*_, has_heading, has_tilt) = Holding if self._config.site else Series, key
        series = self._feeds[key] = kind(self._config.timing, _movement, self._difference)
        if has_heading:
            self._headings.enrol(key, series)
            self.witnesses.active = len(self._headings.feeds) > 1
        if has_tilt:
            self._tilts.enrol(key, series)
        return series

    def _read(self, series: Series[Attitude] | None, time: float, patience: Patience, part: str) -> Orientation:
        """As if the instrument gave both parts."""
        series = series or Series(self._config.timing)
        try:
            span = series.span(time, patience)
        except Uncovered as why:
            return Orientation(None, None, f"no {part} for this instant: {why}")
        errors, first, second = self._config.errors, span.first, span.second
        own_yaw_deg = max(first.sigma_yaw_deg or 0.0, second.sigma_yaw_deg or 0.0)
        own_tilt_deg = max(first.sigma_tilt_deg or 0.0, second.sigma_tilt_deg or 0.0)
        degraded = first.degraded or second.degraded
        yaw_rad = sigma(errors.yaw_deg, own_yaw_deg, YAW_DEG, degraded) * RAD
        tilt_rad = sigma(errors.tilt_deg, own_tilt_deg, TILT_DEG, degraded) * RAD
        rotation, bend_rad = turns.interpolate(span, self._rotation)
        factor, interval_s = span.variance_factor(errors.correlation_s), span.length_s or series.interval_near_s(time)
        heading = Component(rotation, yaw_rad, errors.yaw_deg is None and not own_yaw_deg, factor, interval_s, bend_rad)
        tilt = Component(rotation, tilt_rad, errors.tilt_deg is None and not own_tilt_deg, factor, interval_s, bend_rad)
        if span.third is None:
            unseen = span.unseen(turns.UNSEEN_TURN_RAD_S2, tilt_rad, yaw_rad, errors.correlation_s)
            for each, unseen_rad in zip((tilt, heading), unseen, strict=True):
                each.unseen_rad, each.carried = unseen_rad, span.carried(0.0, unseen_rad**2)
        return Orientation(heading, tilt)

    def _rotation_at(self, series: Series[Attitude] | None, time: float, patience: Patience) -> Quat | None:
        try:
            span = (series or Series(self._config.timing)).span(time, patience)
        except Uncovered:
            return None
        return turns.interpolate(span, self._rotation, with_bend=False)[0]

    def _difference(self, one: Attitude, other: Attitude) -> Vec:
        return turns.between(self._rotation(one), self._rotation(other))

    def _rotation(self, message: Attitude) -> Quat:
        yaw_deg = (message.yaw_deg or 0.0) + self._config.platform.heading_offset_deg
        return quaternion_of(math, yaw_deg, message.pitch_deg or 0.0, message.roll_deg or 0.0)


def _euler_deg(heading: Quat | None, tilt: Quat | None) -> Angles:
    yaw, pitch, roll = euler_of(math, *tilt) if tilt else (0.0, None, None)
    if heading and heading is not tilt:
        yaw = euler_of(math, *heading)[0]
    return yaw % 360.0 if heading else None, pitch, roll


def _movement(one: Attitude, other: Attitude) -> float:
    return turns.movement(
        (one.yaw_deg, other.yaw_deg), (one.pitch_deg, other.pitch_deg), (one.roll_deg, other.roll_deg)
    )
