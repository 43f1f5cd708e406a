"""Bearings that met no ground, such as on smoke above a ridge, crossed into finds."""

import itertools
import math
from dataclasses import dataclass

from fusion.fleet.places import Place
from fusion.geodesy.algebra import Vec, apply, apply_inverse, sub
from fusion.geodesy.ellipsoid import ned_axes, to_ecef
from fusion.geodesy.evaluate import RAD
from fusion.results import Find, Rejected

MAX_BEARINGS = 200
_KEPT_S = 120.0  # a mast's camera comes round again in this time
_LEAST_SIGHTINGS = 3  # a detector's stray sightings seldom repeat
_LEAST_ANGLE_DEG, _FURTHEST_M = 10.0, 50_000.0  # beyond these, the error along the lines is kilometres
_TALL_M = 300.0  # two cameras see different parts of a column of smoke
_WIDE_M = 20.0  # one sigma between their ideas of its middle


@dataclass(slots=True, eq=False)
class _Bearing:
    name: str
    first_time: float
    last: Rejected
    count: int = 0

    def ray(self) -> tuple[Vec, Vec]:
        seen = self.last
        az, el = (seen.azimuth_deg or 0.0) * RAD, (seen.elevation_deg or 0.0) * RAD
        ned = math.cos(el) * math.cos(az), math.cos(el) * math.sin(az), -math.sin(el)
        lens = to_ecef(math, seen.from_lat_deg, seen.from_lon_deg, seen.from_hae_m)
        return lens, apply_inverse(ned_axes(math, seen.from_lat_deg, seen.from_lon_deg), ned)


class Crossings:
    """Two objects seen from two places cross four times. So a pair counts only if neither has another partner at the
    other's place, or if a third place sees it too.
    """

    def __init__(self) -> None:
        self._bearings: list[_Bearing] = []
        self._changed = False

    def add(self, seen: Rejected) -> None:
        parts = seen.azimuth_deg, seen.elevation_deg, seen.sigma_azimuth_deg, seen.sigma_elevation_deg
        place = seen.from_lat_deg, seen.from_lon_deg, seen.from_hae_m
        if any(each is None or abs(each) > 1e6 for each in (*parts, *place)) or abs(seen.from_lat_deg or 0) > 90:
            return
        own = (
            each for each in self._bearings if (each.last.platform, each.last.camera) == (seen.platform, seen.camera)
        )
        if not (bearing := next((each for each in own if _follows(each.last, seen)), None)):
            self._bearings.append(bearing := _Bearing(f"{seen.platform}:{seen.run_id}:{seen.seq}", seen.time, seen))
            if len(self._bearings) > MAX_BEARINGS:
                self._bearings.remove(min(self._bearings, key=lambda each: each.last.time))
        bearing.last, bearing.count, self._changed = seen, bearing.count + 1, True

    def finds(self) -> list[Find]:
        """One for each object that is crossed now. Nothing if no bearing has come."""
        if not self._changed:
            return []
        self._changed, steady = False, [each for each in self._bearings if each.count >= _LEAST_SIGHTINGS]
        pairs = {(a, b): place for a, b in itertools.combinations(steady, 2) if (place := _cross(a, b))}
        witnessed = {
            pair: [c for c in steady if c not in pair and _passes(c, pair, place)] for pair, place in pairs.items()
        }
        finds, used = [], set[_Bearing]()
        for pair in sorted(pairs, key=lambda each: (-len(witnessed[each]), pairs[each].variance_m2)):
            platforms = {each.last.platform for each in pair}
            rivals = (
                o for o in pairs if o != pair and set(o) & set(pair) and {e.last.platform for e in o} == platforms
            )
            if used.isdisjoint(pair) and (witnessed[pair] or not any(used.isdisjoint(each) for each in rivals)):
                used.update(all_of := (*pair, *witnessed[pair]))
                finds.append(_find(all_of, pairs[pair]))
        return finds


def _follows(last: Rejected, seen: Rejected) -> bool:
    if abs(seen.time - last.time) > _KEPT_S or last.id != seen.id:
        return False
    return seen.id is not None or abs(math.remainder((seen.azimuth_deg or 0) - (last.azimuth_deg or 0), 360)) < 1.0


def _cross(a: _Bearing, b: _Bearing) -> Place | None:
    one, other = a.last, b.last
    if (
        one.platform == other.platform
        or abs(one.time - other.time) > _KEPT_S
        or len({one.label, other.label} - {None}) > 1
    ):
        return None
    (lens, direction), (far_lens, far_direction) = a.ray(), b.ray()
    axes = ned_axes(math, one.from_lat_deg, one.from_lon_deg)
    u, v, base = apply(axes, direction), apply(axes, far_direction), apply(axes, sub(far_lens, lens))
    if abs(sine := u[0] * v[1] - u[1] * v[0]) < math.sin(_LEAST_ANGLE_DEG * RAD):
        return None
    near_m, far_m = (base[0] * v[1] - base[1] * v[0]) / sine, (base[0] * u[1] - base[1] * u[0]) / sine
    if not 0 < min(near_m, far_m) <= max(near_m, far_m) < _FURTHEST_M:
        return None
    downs = near_m * u[2], base[2] + far_m * v[2]
    tilt_m = math.hypot(near_m * (one.sigma_elevation_deg or 0.0), far_m * (other.sigma_elevation_deg or 0.0)) * RAD
    if abs(downs[0] - downs[1]) > 3 * tilt_m + _TALL_M:
        return None
    # An error across one line slides the crossing along the other.
    p, q = (
        (math.hypot(range_m * (seen.sigma_azimuth_deg or 0.0) * RAD, _WIDE_M) / sine) ** 2
        for range_m, seen in ((near_m, one), (far_m, other))
    )
    nn, ne, ee = (p * v[i] * v[j] + q * u[i] * u[j] for i, j in ((0, 0), (0, 1), (1, 1)))
    place = Place(lens, axes, (nn, ne, ee), tilt_m**2 + (downs[0] - downs[1]) ** 2 + _WIDE_M**2)
    return place.moved((near_m * u[0], near_m * u[1], max(downs)))


def _passes(third: _Bearing, pair: tuple[_Bearing, _Bearing], place: Place) -> bool:
    if any(third.last.platform == each.last.platform for each in pair):
        return False
    crossings = filter(None, (_cross(each, third) for each in pair))
    return any(
        math.hypot(*place.offset_to(c)[:2]) < 3 * math.sqrt(place.variance_m2 + c.variance_m2) for c in crossings
    )


def _find(bearings: tuple[_Bearing, ...], place: Place) -> Find:
    """It is named after its oldest bearing, so a third that joins changes no name."""
    time, oldest = max(each.last.time for each in bearings), min(bearings, key=lambda each: each.first_time)
    return Find(
        time=time,
        platform="bearings",
        find_id=oldest.name,
        number=0,
        state="last_seen",
        id=None,
        label=next((each.last.label for each in bearings if each.last.label), None),
        first_time=oldest.first_time,
        updated=time,
        sightings=sum(each.count for each in bearings),
        moving=False,
        origin="bearings",
        run_id=oldest.name,
        seen_by=tuple(sorted({each.last.platform for each in bearings})),
        **place.spot(),
    )
