"""What is added to the readings of sensors that have gone wrong, as a function of time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusion.geodesy.evaluate import Array

NORTH, EAST = LEVEL = 0, 1
"""The slots of the position's drift, where a change of the position is applied too."""
COVERING_SIGMAS = 1.5
"""An error that lies along one line is inside its 90 % bound up to 1.64 sigmas. This leaves a tenth to spare."""
_AT_FAULT = 0.8  # assumed: what has gone wrong keeps to its stated error less well, so bounds are a third wider


class Change(NamedTuple):
    """From `onset` to `until`, one slot of the corrections needs `size` more; a `ramp` needs that much more a second.

    `prior` is its mean and sigma, while it is still being estimated. A `disputed` change of the position may have been
    the end of a fault and not its start, or with `adrift` a motion of the scene. One that is not `applied` is only
    allowed for in the bounds.
    """

    slot: int
    onset: float
    size: float
    prior: tuple[float, float] | None
    ramp: bool = False
    until: float = math.inf
    applied: bool = True
    disputed: bool = False
    adrift: bool = False


class Repairs:
    """Changes and the covariance of their sizes, for a vector of `slots` corrections. It is false if there are none.

    Of the time before `horizon` some changes have been forgotten.
    """

    def __init__(
        self, slots: int, changes: Sequence[Change] = (), covariance: Array | None = None, horizon: float = -math.inf
    ) -> None:
        self.changes, self.horizon = tuple(changes), horizon
        self.covariance = np.zeros((len(changes),) * 2) if covariance is None else covariance
        table = np.array([(c.onset, c.until, c.size, c.ramp, c.applied, c.disputed, c.adrift) for c in changes])
        self._onsets, self._untils, self.sizes, self._ramps, applied, disputed, adrift = table.reshape(-1, 7).T
        self._places: Array = np.eye(slots)[[change.slot for change in changes]]
        self.selection: Array = self._places * applied[:, None]
        """Takes the changes (rows) to the slots that they correct."""
        self._jumped, self._crept = disputed * (1 - adrift), disputed * adrift

    def __bool__(self) -> bool:
        return bool(self.changes)

    def profiles(self, times: Array | float) -> Array:
        """How much of each change (last axis) is in force."""
        instants = np.asarray(times)[..., None]
        in_force = (instants >= self._onsets) & (instants < self._untils)
        profiles: Array = in_force * np.where(self._ramps > 0, instants - self._onsets, 1.0)
        return profiles

    def at(self, times: Array | float) -> Array:
        """As vectors of corrections."""
        repairs: Array = (self.profiles(times) * self.sizes) @ self.selection
        return repairs

    def total(self, time: float) -> Array:
        """Likewise, with the changes that are not applied."""
        total: Array = (self.profiles(time) * self.sizes) @ self._places
        return total

    def widening(self, time: float) -> float:
        """The share by which a covariance grows, for a sensor that is at fault then."""
        return _AT_FAULT * bool(self.profiles(time).any())

    def dispute_m2(self, first: float, last: float) -> Array:
        """The covariance north and east that makes a bound cover both sides, for what was seen between two times.

        What was placed before a jump owes nothing to it, but a scene that is adrift has moved until it was last seen.
        """
        parts = self.profiles(first) * self._jumped, self.profiles(last) * self._crept
        apart = (np.multiply(parts, self.sizes) @ self._places[:, LEVEL]) / COVERING_SIGMAS
        return apart.T @ apart
