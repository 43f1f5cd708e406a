"""System tracks: each object as the vehicles' local tracks of it, with at most one from each vehicle."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from fusion.adjustment.registration import TURN
from fusion.fleet.vehicles import AHEAD_S, LocalTrack, Report, State, Vehicle, predict
from fusion.geodesy import ecef_to_geodetic
from fusion.geodesy.algebra import ZERO, Vec
from fusion.geodesy.evaluate import Array
from fusion.objects.fit import fit_independent
from fusion.results import Track

REACH_M = 300.0
"""Beyond this, a match is a guess."""
_RECOUNT_S = 0.5  # footprints come once a second
_SIDE_M = 0.3  # half a person: each camera sees another side, so the nearest does not speak alone


@dataclass(slots=True, eq=False)
class Identity:
    """What subscribers know of an object. `numbers` are its State, and `support` counts all its reports."""

    published: Track
    numbers: Array
    locals: set[LocalTrack]
    support: int


@dataclass(slots=True, eq=False)
class SystemTrack:
    """One with no local tracks only holds a name that may be wanted again."""

    ecef: Vec = ZERO
    locals: dict[Vehicle, LocalTrack] = field(default_factory=dict)
    identity: Identity | None = None
    blind: tuple[float, int] = (-math.inf, 0)

    @property
    def name(self) -> str | None:
        """Its track id, once it is published."""
        return self.identity.published.track_id if self.identity else None

    def track_ids(self) -> list[tuple[str, str]]:
        """The platform and track id of each of its local tracks."""
        return [(vehicle.name, local.track.track_id) for vehicle, local in self.locals.items()]

    def trusted(self, without: Vehicle | None = None, most: int | None = None) -> list[LocalTrack]:
        """Those that are present. Doubted vehicles' count only if there are no others."""
        sound = (local for v, local in self.locals.items() if v is not without and not v.doubted and local.present)
        return list(itertools.islice(sound, most)) or [
            local for vehicle, local in self.locals.items() if vehicle is not without and local.present
        ]


class SystemTracks:
    """They are kept in cubes of REACH_M, so that the cost grows with what lies near and not with all there is."""

    def __init__(self) -> None:
        self.of: dict[LocalTrack, SystemTrack] = {}
        self.regrouped: dict[SystemTrack, None] = {}
        self._cubes: defaultdict[tuple[int, ...], dict[SystemTrack, None]] = defaultdict(dict)

    def __iter__(self) -> Iterator[SystemTrack]:
        return itertools.chain.from_iterable(self._cubes.values())

    def near(self, places: Iterable[Vec]) -> list[SystemTrack]:
        """All within REACH_M of any of these, and some further."""
        spans = ([(k - 1, k, k + 1) for k in cube] for cube in dict.fromkeys(map(_cube, places)))
        cubes = dict.fromkeys(cube for span in spans for cube in itertools.product(*span))
        return [system for cube in cubes for system in self._cubes.get(cube, ())]

    def put(self, system: SystemTrack, ecef: Vec) -> None:
        if system not in self._cubes[cube := _cube(ecef)]:
            self.discard(system)
            self._cubes[cube][system] = None
        system.ecef = ecef

    def discard(self, system: SystemTrack) -> None:
        self._cubes[cube := _cube(system.ecef)].pop(system, None)
        if not self._cubes[cube]:
            del self._cubes[cube]

    def move(self, local: LocalTrack, system: SystemTrack | None) -> None:
        """To a new one if none is given."""
        self.leave(local)
        if system and (displaced := system.locals.get(local.vehicle)):
            self.move(displaced, None)
        system = self.of[local] = system or SystemTrack()
        system.locals[local.vehicle], self.regrouped[system] = local, None
        self.put(system, local.past[-1].numbers[:3].tolist())

    def leave(self, local: LocalTrack) -> None:
        if system := self.of.pop(local, None):
            del system.locals[local.vehicle]
            self.regrouped[system] = None

    def blind(self, system: SystemTrack, time: float) -> int:
        """How many look at it and do not see it. One with no track near is no witness: its detector may be off."""
        if abs(time - system.blind[0]) > _RECOUNT_S:
            nearby = {v for other in self.near([system.ecef]) for v in other.locals}
            nearby -= {vehicle for vehicle, local in system.locals.items() if local.present}
            looking = [v for v in nearby if v.time - v.lag_s > time - AHEAD_S and not v.doubted]
            lat_deg, lon_deg, _ = ecef_to_geodetic(*system.ecef) if looking else ZERO
            system.blind = time, sum(vehicle.sees(lat_deg, lon_deg, time) for vehicle in looking)
        return system.blind[1]


def fuse(objects: Sequence[Sequence[Report]], times: float | Array) -> State:
    """One row for each object, from several vehicles' reports of it.

    A wild compass makes a post move, so the velocity that comes with one counts only if there is no other.
    """
    counts, reports = np.array([len(each) for each in objects]), [report for each in objects for report in each]
    state = predict(reports, np.broadcast_to(times, counts.shape).repeat(counts))
    present = np.arange(counts.max()) < counts[:, None]
    rows = (counts.cumsum() - counts)[:, None] + np.arange(counts.max()) * present
    fused, turn = State(state.numbers[rows[:, 0]]), state.jacobian[:, :, TURN]
    state.covariance[:, :2, :2] += turn[:, :, None] * turn[:, None, :] + _SIDE_M**2 * np.eye(2)
    offsets = (state.ecef[rows] - fused.ecef[:, None]) @ fused.axes.mT
    offset, fused.covariance[:] = fit_independent(offsets, state.covariance[rows], present * 1.0)
    fused.ecef += np.vecmat(offset, fused.axes)
    weights = present * (np.where(turn.any(axis=1), 1e-9, 1.0) / state.variance_m2)[rows]
    fused.velocity[:] = np.vecmat(weights / weights.sum(axis=1, keepdims=True), state.velocity[rows])
    return State(fused.numbers)


def _cube(ecef: Vec) -> tuple[int, ...]:
    return int(ecef[0] // REACH_M), int(ecef[1] // REACH_M), int(ecef[2] // REACH_M)
