"""Yaws that are grossly wrong, found by holding the pictures' motion against the GPS's.

Two photos' matches are laid on level ground by their tags. One lot is then the other turned, scaled and shifted. The
turn is the difference of their yaws' errors, and the shift must point the way that the GPS went.
"""

import cmath
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csgraph

from fusion.geodesy.evaluate import Array
from fusion.geolocation.pose import Pose

_LEAST_STEEPNESS, _LEAST_ON_LEVEL = 0.15, 8  # shallower rays meet level ground nowhere near the real one
_LEAST_BASE_SIGMAS = 2.0  # of the GPS; a shorter way has no direction
_LEAST_AGREEMENT = 0.8  # the length of the votes' mean: they scatter by under 40°


class Motion(NamedTuple):
    """From one photo to another. `turn` takes the first's yaw error to the second's, as a unit complex number.

    `base` is the GPS's way north and east in metres, and `shift` the pictures' in heights above the ground.
    """

    turn: complex
    base: complex
    shift: complex
    matches: int


def motion_of(one: Pose, other: Pose, rays: Array) -> Motion | None:
    """`rays` are the matches' directions in ECEF, from the one and from the other."""
    ned = rays @ np.transpose(one.ned_from_ecef)
    ned = ned[:, (ned[..., 2] > _LEAST_STEEPNESS).all(axis=0)]
    if ned.shape[1] < _LEAST_ON_LEVEL:
        return None
    (here, there), weights = (ned[..., 0] + 1j * ned[..., 1]) / ned[..., 2], np.ones(ned.shape[1])
    for _ in range(4):
        middles = np.average([here, there], axis=1, weights=weights)
        ratio = np.vdot(weights * (there - middles[1]), here - middles[0]) / (
            weights @ abs(there - middles[1]) ** 2 + 1e-30
        )
        misses = abs(here - middles[0] - ratio * (there - middles[1]))
        weights = 1 / (1 + (misses / (2 * np.median(misses) + 1e-9)) ** 2)
    north, east = np.dot(one.ned_from_ecef[:2], np.subtract(other.lens, one.lens))
    return Motion(cmath.rect(1, cmath.phase(ratio)), complex(north, east), middles[0] - ratio * middles[1], len(here))


def yaw_errors_rad(poses: Sequence[Pose], motions: Mapping[tuple[int, int], Motion]) -> Array:
    """What must be added to each yaw; 0 where nothing shows it. The best-matched pairs carry the yaws along."""
    if not motions:
        return np.zeros(len(poses))
    costs = coo_array(
        ([1 / each.matches for each in motions.values()], tuple(np.transpose(list(motions)))), (len(poses),) * 2
    )
    tree, turns = csgraph.minimum_spanning_tree(costs.tocsr()), np.ones(len(poses), complex)
    groups = csgraph.connected_components(tree, directed=False)[1]
    for root in np.unique(groups, return_index=True)[1]:
        order, parents = csgraph.breadth_first_order(tree, root, directed=False)
        for child in order[1:].tolist():
            parent = int(parents[child])
            step = motions[parent, child].turn if parent < child else motions[child, parent].turn.conjugate()
            turns[child] = turns[parent] * step
        votes = [
            cmath.rect(abs(each.base), cmath.phase(each.base * (each.shift * turns[a]).conjugate()))
            for (a, _), each in motions.items()
            if groups[a] == groups[root] and abs(each.base) > _LEAST_BASE_SIGMAS * poses[a].shared.horizontal_m
        ]
        agreed = votes and abs(sum(votes)) > _LEAST_AGREEMENT * math.fsum(map(abs, votes))
        turns[order] = turns[order] * sum(votes) if agreed else 1.0
    errors: Array = np.angle(turns)
    return errors
