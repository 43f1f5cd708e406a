"""What is known of one object: where it is, and the one verdict on whether it moves."""

import dataclasses
import math
from dataclasses import dataclass, field

import numpy as np

from fusion.geodesy.algebra import ZERO, Vec, norm
from fusion.geodesy.evaluate import Array
from fusion.geolocation.corrections import Current, Estimate
from fusion.geolocation.repairs import Repairs
from fusion.objects.observations import (
    Fit,
    Observation,
    across_platforms,
    better,
    distance2,
    fit_of,
    separation,
    thinned,
)
from fusion.objects.repairing import doubt_of, repaired_fit, repaired_observations
from fusion.results import Candidate, Find, InPicture, Origin, Verdict
from fusion.search.author import UNNAMED, Name

MAX_BESIDE, MAX_PICTURES = 24, 32
_MOST_VOTES = 2  # one slip of a detector changes no name, and a new id takes over at the third observation
_MOVES, _STANDS = 0.05, 0.5  # the tracker's chance of standing; two limits, so that the verdict does not flicker
_LEAST_MPS = 0.3  # a quarter of a walk
_MOVED_SIGMAS2, STRAY_SIGMAS2, _GONE_SIGMAS2 = 14.0, 25.0, 60.0
"""By chance: once in 350, once in 65,000, and never, even with errors that are half again as large as stated."""
_ADRIFT_LOG_ODDS, _CARRIED_LOG_ODDS = 1.5, 4.0
"""Assumed: four in five of the objects in a current go with it. One is said to move once its own sightings agree."""
_POORER = 16.0  # in variance. One sighting from where a find was circled has about a quarter of this
PACE_MPS, _RECENT_S = 3.0, 5.0  # a run; and the longest between two messages on a mover, with some delay


@dataclass(slots=True, eq=False)
class Object:
    """`standing` is the fit of its `observations`. `alone` is a place that cannot be joined with those: one from a
    message, or a triangulation. `latest` is its last sighting by itself.

    While the tracker gives it a speed it is `unsettled`, and kept at `latest`. Unlearned errors do that to a post too,
    so it is `moving` only if it is also clearly away from `rested`, or once has been so far that this is None.
    In a current too slow for the tracker to see, it is kept at `latest` while its log odds `adrift` are above 0.

    A merge is a `group`, whose members keep their own evidence so that it can be undone. The first leads it, and has
    them all fused as its `whole`. `names` has each camera's id with its votes, and `viewers` counts the live tracks.
    A candidate's `cover` is the judged find that it seems to be, and `photographed` its last sighting if that
    was in a photo. `pictures` are the first that show it. `doubt` is the covariance that sensors' faults add to its
    published place; it is the same for its neighbours, so it plays no part in telling them apart.
    """

    origin: Origin
    first_time: float
    time: float
    latest: Fit
    observations: list[Observation] = field(default_factory=list)
    standing: Fit | None = None
    alone: Fit | None = None
    strayed: bool = False
    unsettled: bool = False
    rested: Fit | None = None
    velocity: Vec = ZERO
    sightings: int = 0
    id: str | int | None = None
    label: str | None = None
    track_id: str | None = None
    names: dict[str, tuple[str | int, int]] = field(default_factory=dict)
    beside: dict["Object", None] = field(default_factory=dict)
    viewers: int = 0
    cover: "Object | None" = None
    photographed: Candidate | None = None
    vision: str = ""
    pictures: tuple[InPicture, ...] = ()
    assumed_ground: bool | None = None
    # From `settle`.
    moving: bool = False
    ecef: Vec = ZERO
    sigma_m: float = 0.0
    settled_under: Estimate | None = None
    guise: tuple[object, object] = None, False
    changed: float = 0.0
    repaired_under: Repairs | None = None
    doubt: Array | None = None
    adrift: float = 0.0
    # Once it is a find. `key` is its `Member`'s, and `published` its last message.
    name: Name = UNNAMED
    group: list["Object"] = field(default_factory=list)
    fused: "Object | None" = None
    key: str = ""
    verdict: Verdict | None = None
    published: Find | None = None

    @property
    def whole(self) -> "Object":
        return (self.group and self.group[0].fused) or self

    @property
    def in_view(self) -> bool:
        return any(each.viewers for each in self.group or (self,))

    @property
    def last_time(self) -> float:
        return max(each.time for each in self.group or (self,))

    def fit(self, estimate: Estimate) -> Fit:
        if self.unsettled and self.rested and self._is_too_poor_to_tell(self.rested, estimate):
            return self.rested
        if self.unsettled or self.adrift > 0:
            return self.latest
        return better(self.standing, self.alone, estimate) or self.latest

    @property
    def is_under_way(self) -> bool:
        """The verdict that is published."""
        return self.moving or self.adrift > _CARRIED_LOG_ODDS

    def note(self, picture: InPicture | None, assumed_ground: bool) -> None:
        """Of a sighting. One that is measured outweighs all on assumed ground."""
        self.pictures += (picture,) if picture and len(self.pictures) < MAX_PICTURES else ()
        self.assumed_ground = assumed_ground and self.assumed_ground is not False

    def call(self, camera: str, name: str | int) -> None:
        known, votes = self.names.get(camera, (name, 0))
        known, votes = (name, min(votes + 1, _MOST_VOTES)) if name == known or not votes else (known, votes - 1)
        self.names[camera], self.id = (known, votes), known

    def has_name_of(self, other: "Object") -> bool | None:
        """None unless one camera has named both."""
        same = [name == other.names[camera][0] for camera, (name, _) in self.names.items() if camera in other.names]
        return any(same) if same else None

    def stand_beside(self, other: "Object") -> None:
        self.beside[other] = None
        if len(self.beside) > MAX_BESIDE:
            del self.beside[next(iter(self.beside))]

    def follow(self, standing: float, velocity: Vec, estimate: Estimate, apparent_mps: float = 0.0) -> None:
        """Take the tracker's chance that it stands, and its velocity, of which `apparent_mps` is no sign of motion."""
        unsettled = standing < (_STANDS if self.unsettled else _MOVES) and norm(velocity) > _LEAST_MPS + apparent_mps
        if unsettled and not self.unsettled:
            self.rested = self.fit(estimate)
        self.unsettled, self.velocity = unsettled, velocity

    def add(self, observation: Observation, estimate: Estimate) -> None:
        """One that disagrees with the rest may be wild. After a second, the object is taken to have moved."""
        self._repair(estimate)
        latest, known = fit_of([observation]), better(self.standing, self.alone, estimate)
        if known and distance2(latest, known, estimate) > STRAY_SIGMAS2:
            if not (self.strayed or self.unsettled):
                self.strayed = True
                return
            self.observations, self.standing, self.alone = [], None, None
            self.guise = self.guise if self.moving else (math.nan, False)
        self.latest, self.strayed = latest, False
        if self.unsettled and self.rested and distance2(latest, self.rested, estimate) > _GONE_SIGMAS2:
            self.rested = None
        if self.unsettled and not self.rested:
            self.observations, self.standing, self.alone = [], None, None
        elif observation.whole:
            self.alone = better(latest, self.alone, estimate)
        elif self.observations:
            self._keep([*self.observations, observation], estimate)
        else:
            self.observations, self.standing = [observation], latest

    @classmethod
    def of(cls, find: Find, fit: Fit) -> "Object":
        return cls(find.origin, find.first_time, find.time, fit).become(find, fit)

    def become(self, find: Find, fit: Fit) -> "Object":
        """What a message says, in place of its own evidence."""
        self.latest = self.alone = fit
        self.observations, self.standing, self.rested, self.unsettled = [], None, None, find.moving
        self.first_time, self.time, self.sightings = find.first_time, find.time, find.sightings
        self.id, self.label, self.track_id = find.id, find.label, find.track_id
        self.vision, self.assumed_ground = find.vision, find.assumed_ground
        self.pictures = (find.picture,) if find.picture else ()
        self.guise = find.label, find.moving and (find.track_id or True)
        return self

    def absorb(self, other: "Object", estimate: Estimate) -> None:
        """A candidate's evidence. Where an object was before it moved says nothing of where it is."""
        newer, older = (other, self) if other.time >= self.time else (self, other)
        moved = older.moving or (older.unsettled and distance2(newer.latest, older.latest, estimate) > STRAY_SIGMAS2)
        unsettled, rested = (True, None) if moved else (newer.unsettled, newer.rested)
        self.alone = better(newer.alone, None if moved else older.alone, estimate)
        self._keep([*([] if moved else older.observations), *newer.observations], estimate)
        self.latest, self.velocity, self.unsettled, self.rested = newer.latest, newer.velocity, unsettled, rested
        self.id, self.label = older.id if newer.id is None else newer.id, newer.label or older.label
        self.track_id, self.names = newer.track_id or older.track_id, older.names | newer.names
        self.first_time, self.time = min(self.first_time, other.first_time), newer.time
        self.vision, self.pictures = newer.vision or older.vision, (older.pictures + newer.pictures)[:MAX_PICTURES]
        self.assumed_ground = older.assumed_ground is not False and newer.assumed_ground
        self.sightings, self.viewers = self.sightings + other.sightings, self.viewers + other.viewers
        for neighbour in other.beside:
            self.stand_beside(neighbour)

    def settle(self, estimate: Estimate) -> None:
        """Another label, or setting off, makes it something that a dismissal no longer covers."""
        self._repair(estimate)
        if estimate.current and self.time >= estimate.current.since:
            self.adrift = self._odds_adrift(estimate.current, estimate)
        fit = self.fit(estimate)
        if estimate.repairs is None or fit.times[0] >= estimate.repairs.horizon:
            self.doubt = doubt_of(fit, self.time, estimate)
        self.ecef, covariance = fit.place(estimate)
        self.sigma_m, self.settled_under = math.sqrt(covariance.trace()), estimate
        self.moving = self.unsettled and (
            self.rested is None
            or (fit is self.latest and distance2(self.latest, self.rested, estimate) > _MOVED_SIGMAS2)
        )
        before, self.guise = self.guise, (self.label, self.moving and (self.track_id or True))
        if self.published and (self.label != before[0] or (self.moving and self.guise != before)):
            self.changed = round(max(self.time, self.changed) + 1e-3, 6)

    def fuse(self, estimate: Estimate) -> None:
        """For a leader. A mover is where it was last and best seen; what stands, where all agree that it is now."""
        self.fused = None
        if len(group := sorted(self.group, key=lambda each: each.time)) < 2:
            return
        newest = group[-1]
        movers = [each for each in group if each.moving and newest.time - each.time < _RECENT_S]
        lead = min(movers, key=lambda each: each.sigma_m - PACE_MPS * each.time, default=newest)
        whole = dataclasses.replace(lead, published=None, sightings=sum(each.sightings for each in group))
        whole.first_time = min(each.first_time for each in group)
        whole.names = {camera: name for each in group for camera, name in each.names.items()}
        whole.label = next((each.label for each in reversed(group) if each.label), None)
        if not movers:
            there = [each for each in group if not each.moving and each.is_at(newest, estimate)]
            whole._keep([observation for each in there for observation in each.observations], estimate)
            best: dict[str, Fit | None] = {}  # its constant errors outlast a restart, so a platform counts once
            for each in there:
                platform = (each.key or newest.key or self.key).partition("/")[0]
                best[platform] = better(best.get(platform), each.alone, estimate)
            whole.alone = across_platforms(list(filter(None, best.values())), estimate)
        whole.settle(estimate)
        self.fused = whole

    def is_at(self, other: "Object", estimate: Estimate) -> bool:
        near = math.dist(self.ecef, other.ecef) <= min(self.sigma_m, other.sigma_m)
        return near or distance2(self.fit(estimate), other.fit(estimate), estimate) < STRAY_SIGMAS2

    def _is_too_poor_to_tell(self, rested: Fit, estimate: Estimate) -> bool:
        """From far off, the sensors' errors alone give a post a speed."""
        poorer = self.latest.own.trace() > _POORER * rested.place(estimate)[1].trace()
        return poorer and distance2(self.latest, rested, estimate) <= STRAY_SIGMAS2

    def _odds_adrift(self, current: Current, estimate: Estimate) -> float:
        known = better(self.standing, self.alone, estimate)
        if not known or self.time > current.until:
            return 0.0
        offset, covariance = separation(self.latest, known, estimate)
        carried = current.velocity * (self.latest.times[-1] - known.times.mean())
        return _ADRIFT_LOG_ODDS + float((offset - carried / 2) @ np.linalg.solve(covariance, carried))

    def _repair(self, estimate: Estimate) -> None:
        """A fault is noticed some time after it began, and its size is known better later still."""
        if estimate.repairs is not self.repaired_under:
            self.repaired_under, self.latest = estimate.repairs, repaired_fit(self.latest, estimate)
            self.alone, self.rested = (fit and repaired_fit(fit, estimate) for fit in (self.alone, self.rested))
            if moved := repaired_observations(self.observations, estimate):
                self.observations, self.standing = moved, fit_of(moved)

    def _keep(self, observations: list[Observation], estimate: Estimate) -> None:
        """These in place of its own. But poorer views must not crowd out good ones, nor bring in their errors."""
        only_more = self.standing and {id(each) for each in self.observations} <= {id(each) for each in observations}
        observations = thinned(sorted(observations, key=lambda each: each.time))
        standing = fit_of(observations) if observations else None
        if only_more and standing and self.standing and standing.ce90_m(estimate) > self.standing.ce90_m(estimate):
            return
        self.observations, self.standing = observations, standing
