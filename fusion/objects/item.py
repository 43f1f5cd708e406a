"""One find as the engine holds it: whether it stands, and where it is."""

import math
from dataclasses import dataclass, field
from typing import Literal, TypeVar

import numpy as np

from fusion.geodesy.algebra import ZERO, Vec
from fusion.geolocation.corrections import Estimate
from fusion.geolocation.uncertainty import describe, rounded
from fusion.objects.observations import Fit, Look, distance2, fit_of, thinned
from fusion.results import Find, Origin, Verdict

MAX_BESIDE = 24
_MOST_VOTES = 2  # one slip of a detector changes no name, and a new id takes over at the third look
_MOVED_SIGMAS2, _STRAY_SIGMAS2, _GONE_SIGMAS2 = 14.0, 25.0, 60.0
"""By chance: one look in 350, one in 65,000, and never, even with errors that are half again as large as stated."""

T = TypeVar("T")


@dataclass(slots=True, eq=False)
class Item:
    """`standing` is the fit of its `looks`. `alone` is a place that cannot be joined with those: one from before
    a restart, or a triangulation. `latest` is its last sighting by itself.

    While the tracker has it `restless`, it is kept at `latest`. Unlearned errors make a post seem restless too, so it
    counts as `moving` only if it is also clearly away from `rested`, or once has been so far that this is None.

    `names` has each camera's id for it, with its votes. `viewers` counts the live tracks on it.
    `moving`, `ecef` and `sigma_m` are from `settle`, and `said` is its last message.
    """

    origin: Origin
    first_time: float
    time: float
    latest: Fit
    find_id: str = ""
    number: int = 0
    looks: list[Look] = field(default_factory=list)
    standing: Fit | None = None
    alone: Fit | None = None
    strayed: bool = False
    restless: bool = False
    rested: Fit | None = None
    velocity: Vec = ZERO
    sightings: int = 0
    id: str | int | None = None
    label: str | None = None
    track_id: str | None = None
    names: dict[str, tuple[str | int, int]] = field(default_factory=dict)
    beside: dict[int, None] = field(default_factory=dict)
    viewers: int = 0
    heir: "Item | None" = None
    name: str = ""
    note: str = ""
    verdict: Verdict | None = None
    revision: int = 0
    moving: bool = False
    ecef: Vec = ZERO
    sigma_m: float = 0.0
    settled_under: Estimate | None = None
    said: Find | None = None

    @property
    def state(self) -> Literal["in_view", "last_seen", "merged"]:
        return "merged" if self.heir else "in_view" if self.viewers else "last_seen"

    def survivor(self) -> "Item":
        item = self
        while item.heir:
            item = item.heir
        return item

    def fit(self, estimate: Estimate) -> Fit:
        return self.latest if self.restless else _better(self.standing, self.alone, estimate) or self.latest

    def call(self, camera: str, name: str | int) -> None:
        known, votes = self.names.get(camera, (name, 0))
        known, votes = (name, min(votes + 1, _MOST_VOTES)) if name == known or not votes else (known, votes - 1)
        self.names[camera], self.id = (known, votes), known

    def has_name_of(self, other: "Item") -> bool | None:
        """None unless one camera has named both."""
        same = [name == other.names[camera][0] for camera, (name, _) in self.names.items() if camera in other.names]
        return any(same) if same else None

    def set_restless(self, restless: bool, estimate: Estimate) -> None:
        if restless and not self.restless:
            self.rested = self.fit(estimate)
        self.restless = restless

    def add(self, look: Look, estimate: Estimate) -> None:
        """One look that disagrees with the rest may be wild. After a second, the object is taken to have moved."""
        latest, known = fit_of([look]), _better(self.standing, self.alone, estimate)
        if known and distance2(latest, known, estimate) > _STRAY_SIGMAS2:
            if not (self.strayed or self.restless):
                self.strayed = True
                return
            self.looks, self.standing, self.alone = [], None, None
        self.latest, self.strayed = latest, False
        if self.restless and self.rested and distance2(latest, self.rested, estimate) > _GONE_SIGMAS2:
            self.rested = None
        if self.restless and not self.rested:
            self.looks, self.standing, self.alone = [], None, None
        elif look.whole:
            self.alone = _better(latest, self.alone, estimate)
        else:
            self._keep([*self.looks, look])

    def absorb(self, other: "Item", estimate: Estimate) -> None:
        """Where an object was before it moved says nothing of where it is."""
        newer, older = (other, self) if other.time >= self.time else (self, other)
        moved = older.moving or (older.restless and distance2(newer.latest, older.latest, estimate) > _STRAY_SIGMAS2)
        restless, rested = (True, None) if moved else (newer.restless, newer.rested)
        self.alone = _better(newer.alone, None if moved else older.alone, estimate)
        self._keep([*([] if moved else older.looks), *newer.looks])
        self.latest, self.velocity, self.restless, self.rested = newer.latest, newer.velocity, restless, rested
        self.id, self.label = older.id if newer.id is None else newer.id, newer.label or older.label
        self.track_id = newer.track_id or older.track_id
        self.first_time, self.time = min(self.first_time, other.first_time), newer.time
        self.sightings, self.viewers = self.sightings + other.sightings, self.viewers + other.viewers
        self.names = older.names | newer.names
        self.beside = bounded(self.beside | other.beside, MAX_BESIDE)
        other.heir, other.looks = self, []

    def settle(self, estimate: Estimate) -> None:
        self.ecef, covariance = self.fit(estimate).place(estimate)
        self.sigma_m, self.settled_under = math.sqrt(np.trace(covariance)), estimate
        self.moving = self.restless and (
            self.rested is None or distance2(self.latest, self.rested, estimate) > _MOVED_SIGMAS2
        )

    def message(self, estimate: Estimate, now: float) -> Find:
        ecef, covariance = self.fit(estimate).place(estimate)
        return Find(
            time=self.time,
            find_id=self.find_id,
            number=self.number,
            state=self.state,
            id=self.id,
            label=self.label,
            first_time=self.first_time,
            updated=rounded(now, 1e6),
            sightings=self.sightings,
            moving=self.moving,
            origin=self.origin,
            track_id=self.track_id,
            merged_into=self.heir.find_id if self.heir else None,
            beside=tuple(self.beside),
            name=self.name,
            note=self.note,
            verdict=self.verdict,
            revision=self.revision,
            **describe(ecef, covariance.tolist())[0],
        )

    def _keep(self, looks: list[Look]) -> None:
        self.looks = thinned(sorted(looks, key=lambda look: look.time))
        self.standing = fit_of(self.looks) if self.looks else None


def _better(a: Fit | None, b: Fit | None, estimate: Estimate) -> Fit | None:
    """Two places whose errors are related in an unknown way are worth no more than the better."""
    return min(a, b, key=lambda fit: float(np.trace(fit.place(estimate)[1]))) if a and b else a or b


def bounded(recent: dict[T, None], most: int) -> dict[T, None]:
    """A dictionary that serves as an ordered set, without its oldest."""
    return recent if len(recent) <= most else dict.fromkeys(list(recent)[-most:])
