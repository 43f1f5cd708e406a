"""The changes that repair a run's faults, with their joint covariance, as the window estimates and then leaves them."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from fusion.adjustment.diagnosis import FASTEST_CREEP_MPS
from fusion.adjustment.modes import SLOTS_OF
from fusion.geodesy.evaluate import Array
from fusion.geolocation.corrections import slot_at
from fusion.geolocation.repairs import Change, Repairs
from fusion.results import Sensor

MAX_CHANGES, MAX_ESTIMATED = 256, 24
"""That are remembered, and that are unknowns of the window. A lens that is zoomed by hand makes one with each frame."""
_NEEDLESS_LOG_ODDS = -2.0

Key = tuple[Sensor, int | None]
"""A sensor, and its camera if it has one."""


def key_of(change: Change) -> Key:
    camera, slot = slot_at(change.slot)
    return next(sensor for sensor, slots in SLOTS_OF.items() if slot in slots), camera


class Changes:
    """`repairs` is made anew whenever it changes. Those that have a prior are `estimated` with the window."""

    def __init__(self, slots: int) -> None:
        self._slots = slots
        self.repairs = self.estimated = Repairs(slots)

    def onsets(self) -> list[float]:
        return sorted({change.onset for change in self.estimated.changes if not change.ramp})

    def with_changes(self, changes: Sequence[Change]) -> Repairs:
        """`estimated`, for a trial."""
        return Repairs(self._slots, [*self.estimated.changes, *changes])

    def take(self, sizes: Array, covariance: Array) -> bool:
        """The window's solution for the `estimated`. True if one proved needless, so that it must be solved again."""
        changes, whole = list(self.repairs.changes), self.repairs.covariance.copy()
        places = [place for place, change in enumerate(changes) if change.prior]
        for place, size in zip(places, sizes.tolist(), strict=True):
            changes[place] = changes[place]._replace(size=size)
        whole[np.ix_(places, places)] = covariance
        self._set(changes, whole)
        groups = _groups(changes, places, lambda change: (key_of(change), change.onset, change.ramp))
        if needless := next((group for group in groups if self._is_needless(group)), None):
            self.keep([place for place in range(len(changes)) if place not in needless])
        return bool(needless)

    def settle(self, start: float) -> None:
        """The window begins here. What changed earlier is summed up as one step and one ramp, known as well as now."""
        changes = list(self.repairs.changes)
        early = [place for place, change in enumerate(changes) if change.prior and change.onset < start]
        if not early:
            return
        now, rows = self.repairs.profiles(start), list[Array]()
        lasting = [place for place in early if changes[place].until > start]
        for group in _groups(changes, lasting, lambda c: (c.slot, c.until, c.disputed, c.adrift)):
            members = np.isin(np.arange(len(now)), group)
            for ramp, row in ((False, members * now), (True, members * [c.ramp for c in self.repairs.changes])):
                if row.any():
                    size, variance = float(row @ self.repairs.sizes), float(row @ self.repairs.covariance @ row)
                    prior = size, math.sqrt(abs(variance)) + 1e-9
                    changes.append(changes[group[0]]._replace(onset=start, size=size, prior=prior, ramp=ramp))
                    rows.append(row.astype(float))
        for place in early:
            changes[place] = changes[place]._replace(prior=None, until=min(changes[place].until, start))
        transform = np.vstack([np.eye(len(now)), *rows])
        self._set(changes, transform @ self.repairs.covariance @ transform.T)

    def _is_needless(self, group: list[int]) -> bool:
        """By the Savage-Dickey ratio; or for being a creep that is too quick to be one."""
        changes, covariance = [self.repairs.changes[place] for place in group], self.repairs.covariance
        means, sigmas = np.array([change.prior for change in changes]).T
        sizes, own = self.repairs.sizes[group], covariance[np.ix_(group, group)]
        log_odds = 0.5 * (sizes @ np.linalg.solve(own, sizes) + np.linalg.slogdet(own)[1]) - np.log(sigmas).sum()
        quick = changes[0].ramp and changes[0].disputed and math.hypot(*sizes) > FASTEST_CREEP_MPS
        return not means.any() and bool(log_odds < _NEEDLESS_LOG_ODDS or quick)

    def is_unknown(self, key: Key, time: float, sigma: float) -> bool:
        """Whether a sensor's changes, taken together, are known no better than that."""
        rows = self.repairs.selection.T * self.repairs.profiles(time) * [key_of(c) == key for c in self.repairs.changes]
        return bool(np.vecdot(rows @ self.repairs.covariance, rows).max() > sigma**2)

    def amend(self, amended: Callable[[Change], Change]) -> None:
        self._set([amended(change) for change in self.repairs.changes], self.repairs.covariance)

    def extend(self, changes: Sequence[Change]) -> None:
        old = len(self.repairs.changes)
        covariance = np.diag([0.0] * old + [change.prior[1] ** 2 if change.prior else 0.0 for change in changes])
        covariance[:old, :old] = self.repairs.covariance
        self._set([*self.repairs.changes, *changes], covariance)

    def keep(self, places: list[int], horizon: float = -math.inf) -> None:
        changes, covariance = self.repairs.changes, self.repairs.covariance
        self._set([changes[place] for place in places], covariance[np.ix_(places, places)], horizon)

    def _set(self, changes: Sequence[Change], covariance: Array, horizon: float = -math.inf) -> None:
        self.repairs = Repairs(self._slots, changes, covariance, max(horizon, self.repairs.horizon))
        places = [place for place, change in enumerate(changes) if change.prior]
        self.estimated = Repairs(self._slots, [changes[place] for place in places], covariance[np.ix_(places, places)])
        if len(changes) > MAX_CHANGES:
            oldest = min(range(len(changes)), key=lambda place: (changes[place].until, changes[place].onset))
            gone = changes[oldest]
            self.keep([p for p in range(len(changes)) if p != oldest], gone.until if gone.until < math.inf else horizon)


def _groups(changes: Sequence[Change], places: list[int], key: Callable[[Change], object]) -> list[list[int]]:
    groups: dict[object, list[int]] = {}
    for place in places:
        groups.setdefault(key(changes[place]), []).append(place)
    return list(groups.values())
