"""Each vehicle's remaining error, from the objects that several see at once. Those may move.

One error, such as a wrong heading, displaces all that a vehicle sees in a pattern of its own. So the places of the
objects and the sizes of the errors are one least-squares problem, whose prior is what each vehicle states of itself.
It is solved afresh each time and has no memory, so nothing is counted twice.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, diags_array, eye_array
from scipy.sparse.linalg import spsolve

from fusion.fleet.groups import Group
from fusion.fleet.patterns import ERRORS
from fusion.fleet.vehicles import AHEAD_S, Vehicle
from fusion.geodesy.evaluate import Array

# What no pattern explains of a track's error: a part of the object, a share of its sigma, and a filter's lag.
_OWN_M, _OWN_SIGMAS, _SMEAR_S = 0.5, 0.2, 0.15
_LEGACY_SIGMAS = 0.7  # with no apparent place, each track has averaged the drifts over its own age
_CHANGE = 0.4  # sigmas by which a vehicle's errors change in some seconds, as it sways and its sensors drift
_WILD_SIGMAS, _LARGE_SIGMAS, _PASSES = 3.0, 2.0, 3  # beyond these, the tails are heavy


class _Sighting(NamedTuple):
    """Of an object, under a set of errors. `place` is metres north and east, from an origin of the object's own."""

    object: int
    errors: int
    place: complex
    effects: Array
    noise_m: float


def register(vehicles: Iterable[Vehicle], groups: Iterable[Group]) -> None:
    """Set each vehicle's `errors`. One that is late is set beside what the others saw at its own time."""
    sets, sightings, count = dict[tuple[Vehicle, bool], int](), list[_Sighting](), 0
    for group in groups:
        members = [m for m in group.members.values() if not m.vehicle.doubted and m.track.state == "confirmed"]
        if len(times := sorted(member.time for member in members)) < 2:
            continue
        for time in (times[0], times[-1]) if times[-1] - times[0] > AHEAD_S else times[-1:]:
            if len(found := [(member, *at) for member in members if (at := member.at(time))]) < 2:
                continue
            for member, seen, travel in found:
                place = complex(*found[0][1].place.offset_to(seen.place)[:2]) + travel + seen.apparent
                smear_m = _SMEAR_S * math.hypot(*seen.track.velocity_ned_mps[:2])
                sigmas = _OWN_SIGMAS if seen.track.apparent_m else _LEGACY_SIGMAS
                noise_m = math.hypot(_OWN_M, sigmas * math.sqrt(seen.place.variance_m2), smear_m)
                errors = sets.setdefault((member.vehicle, member.time - time > AHEAD_S), len(sets))
                sightings.append(_Sighting(count, errors, place, seen.effects, noise_m))
            count += 1
    twins = [(sets.setdefault((v, False), len(sets)), then) for (v, past), then in list(sets.items()) if past]
    solved = _solve(sightings, twins) if sightings else np.empty(0)
    for vehicle in vehicles:
        vehicle.errors = solved[sets[vehicle, False]] if (vehicle, False) in sets else None


def _solve(sightings: Sequence[_Sighting], twins: Sequence[tuple[int, int]]) -> Array:
    """Each set of errors, in sigmas. `twins` are pairs of sets that are one vehicle's, some seconds apart.

    The equations are sparse, so vehicles that share nothing cost no more together than apart. Each pass gives less
    weight to a sighting that fitted badly, which may be of another object, and to the prior of a large error.
    """
    objects, sets, places, effects, noise_m = map(np.array, zip(*sightings, strict=True))
    first, places_m = 2 * (objects.max() + 1), np.column_stack([places.real, places.imag])
    size = first + ERRORS * (1 + max(sets.max(), np.max(twins, initial=0)))
    own = 2 * objects[:, None, None] + np.arange(2)[:, None]
    shared = np.broadcast_to(first + ERRORS * sets[:, None, None] + np.arange(ERRORS), effects.shape)
    columns, values = np.dstack([own, shared]).ravel(), np.dstack([np.ones(own.shape), effects]).ravel()
    design = csc_array((values, (np.arange(own.size).repeat(1 + ERRORS), columns)), shape=(own.size, size))
    now, then = (
        (first + ERRORS * at[:, None] + np.arange(ERRORS)).ravel() for at in np.reshape(twins, (-1, 2)).T.astype(int)
    )
    each = eye_array(size, format="csr")
    change, has_prior = (each[then] - each[now]) / _CHANGE, np.arange(size) >= first
    has_prior[then] = False
    weights, priors = noise_m**-2.0, has_prior * 1.0
    for _ in range(_PASSES):
        weighed = design.T @ diags_array(weights.repeat(2))
        normal = csc_array(weighed @ design + change.T @ change + diags_array(priors))
        solution: Array = spsolve(normal, weighed @ places_m.ravel(), "MMD_AT_PLUS_A")
        misses_m = np.linalg.norm((design @ solution).reshape(-1, 2) - places_m, axis=1)
        weights = np.maximum(noise_m, misses_m**2 / noise_m / _WILD_SIGMAS**2) ** -2.0
        priors = has_prior / np.maximum(np.abs(solution) / _LARGE_SIGMAS, 1.0) ** 2
    return solution[first:].reshape(-1, ERRORS)
