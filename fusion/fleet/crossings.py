"""Bearings that met no ground, such as on smoke above a ridge, crossed into finds."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from fusion.fleet.places import Place
from fusion.geodesy.algebra import Mat
from fusion.geodesy.ellipsoid import ned_axes, to_ecef
from fusion.geodesy.evaluate import RAD
from fusion.objects.association import associate
from fusion.objects.fit import fit
from fusion.results import Find, Rejected

MAX_BEARINGS = 200
_KEPT_S = 120.0  # a mast's camera comes round again in this time
_LEAST_SIGHTINGS = 3  # a detector's stray sightings seldom repeat
_LEAST_ANGLE_DEG, _FURTHEST_M = 10.0, 50_000.0  # beyond these, the error along the lines is kilometres
_WIDE_M, _TALL_M = 20.0, 70.0  # one sigma of where in a column of smoke a camera aims; two agree within 300 m
_SWAY_DEG = 1.0  # the most between two sightings of one unnamed smoke: 100 m at 6 km
_GATE = 3.0  # sigmas


@dataclass(slots=True, eq=False)
class _Bearing:
    name: str
    first_time: float
    last: Rejected
    count: int = 0

    def log_odds(self, seen: Rejected) -> float:
        """That this is its next sighting."""
        last = self.last
        if (last.platform, last.camera, last.id) != (seen.platform, seen.camera, seen.id):
            return -math.inf
        sway = math.remainder((seen.azimuth_deg or 0) - (last.azimuth_deg or 0), 360) / _SWAY_DEG * (seen.id is None)
        return _GATE**2 / 2 * (1 - sway**2) if abs(seen.time - last.time) <= _KEPT_S else -math.inf


Pair = tuple[_Bearing, _Bearing]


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
        best = associate({0: {each: each.log_odds(seen) for each in self._bearings}}).get(0)
        if best and best.log_odds > 0:
            bearing = best.candidate
        else:
            self._bearings.append(bearing := _Bearing(f"{seen.platform}:{seen.run_id}:{seen.seq}", seen.time, seen))
            if len(self._bearings) > MAX_BEARINGS:
                self._bearings.remove(min(self._bearings, key=lambda each: each.last.time))
        bearing.last, bearing.count, self._changed = seen, bearing.count + 1, True

    def finds(self) -> list[Find]:
        """One for each object that is crossed now. Nothing if no bearing has come."""
        if not self._changed:
            return []
        self._changed, steady = False, [each for each in self._bearings if each.count >= _LEAST_SIGHTINGS]
        pairs = _cross(steady) if steady else {}
        witnessed = {pair: [third for third in steady if _passes(third, pair, pairs)] for pair in pairs}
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


def _cross(bearings: list[_Bearing]) -> dict[Pair, Place]:
    """Where each two meet. A bearing is an observation of its lens's place, with no weight along its line."""
    seen = [bearing.last for bearing in bearings]
    lenses = np.array([to_ecef(math, each.from_lat_deg, each.from_lon_deg, each.from_hae_m) for each in seen])
    axes = np.array([ned_axes(math, each.from_lat_deg, each.from_lon_deg) for each in seen])
    sigmas = RAD * np.array([(each.sigma_azimuth_deg, each.sigma_elevation_deg) for each in seen])
    rays = np.array([_ray_axes(each) for each in seen]) @ axes
    both = [(i, j) for (i, a), (j, b) in itertools.combinations(enumerate(seen), 2) if _may_be_one(a, b)]
    rows = np.reshape(both, (-1, 2)).astype(int)
    sines = np.vecdot(np.cross(rays[rows[:, 0], 0], rays[rows[:, 1], 0]), axes[rows[:, 0], 2])
    rows = rows[np.abs(sines) >= math.sin(_LEAST_ANGLE_DEG * RAD)]
    along, across, ranges_m = rays[rows, 0], rays[rows, 1:], np.zeros(rows.shape)
    for _ in range(2):  # the weights depend on the ranges
        sigmas_m = np.hypot(ranges_m[..., None] * sigmas[rows], (_WIDE_M, _TALL_M)).clip(max=_FURTHEST_M)
        whitened = across / sigmas_m[..., None]
        ecef, covariance, _ = fit(lenses[rows], whitened.mT @ whitened)
        ranges_m = np.vecdot(along, sights := ecef[:, None] - lenses[rows])
    misses = np.linalg.norm(np.matvec(whitened, sights), axis=(1, 2))
    met = (misses < _GATE) & (ranges_m.min(axis=1) > 0) & (ranges_m.max(axis=1) < _FURTHEST_M)
    places = map(Place.at, ecef[met].tolist(), covariance[met])
    return {(bearings[i], bearings[j]): place for (i, j), place in zip(rows[met].tolist(), places, strict=True)}


def _ray_axes(seen: Rejected) -> Mat:
    """Along it, to its right and below it, in NED."""
    az, el = (seen.azimuth_deg or 0.0) * RAD, (seen.elevation_deg or 0.0) * RAD
    north, east, level, up = math.cos(az), math.sin(az), math.cos(el), math.sin(el)
    return (level * north, level * east, -up), (-east, north, 0.0), (up * north, up * east, level)


def _may_be_one(a: Rejected, b: Rejected) -> bool:
    return a.platform != b.platform and abs(a.time - b.time) <= _KEPT_S and len({a.label, b.label} - {None}) < 2


def _passes(third: _Bearing, pair: Pair, pairs: dict[Pair, Place]) -> bool:
    if any(third.last.platform == each.last.platform for each in pair):
        return False
    place, crossings = pairs[pair], (pairs.get((each, third)) or pairs.get((third, each)) for each in pair)
    return any(
        math.hypot(*place.offset_to(other)[:2]) < _GATE * math.sqrt(place.variance_m2 + other.variance_m2)
        for other in filter(None, crossings)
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
