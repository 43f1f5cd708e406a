"""Which photos may overlap, by their tags; and blocks of them that are small enough to be adjusted at once."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree

from fusion.adjustment.corners import clearance_m
from fusion.geolocation.pose import Pose
from fusion.terrain.ground import Ground

_NEIGHBOURS, _LOOKED_AT = 8, 60
_SECTORS = 6  # the nearest on each side come first, or a dense lane would never meet the next
_LEAST_STEEPNESS = 0.25  # a shallower view is taken to look at what is four heights away
_MOST_TURN_RAD, _MOST_SCALE = math.radians(50), 3.0  # beyond these, SIFT matches little
_REACH = 1.5  # of the two footprints' radii, since the height above the ground is a guess
_CORE, _LEAST_BLOCK = 24, 16
"""Photos that one block places, and the least that it takes in. More average the GPS little further, and the cost
grows with the cube.
"""


def neighbours_of(poses: Sequence[Pose], ground: Ground | None) -> list[set[int]]:
    """The photos before and after each are among them, since a wrong yaw moves an oblique footprint far off."""
    lenses, ways = np.array([pose.lens for pose in poses]), np.array([pose.camera_from_ecef[0] for pose in poses])
    steepness = np.vecdot(ways, [pose.ned_from_ecef[2] for pose in poses]).clip(_LEAST_STEEPNESS)
    ranges_m = np.array([clearance_m(pose, ground) for pose in poses]) / steepness
    pixels_m = ranges_m / [pose.rig.lens(pose.zoom).focal_px[0] for pose in poses]
    centres, radii_m = lenses + ways * ranges_m[:, None], pixels_m * [max(p.rig.size_px) / 2 for p in poses] / steepness
    apart_m, nearest = KDTree(centres).query(centres, list(range(1, min(_LOOKED_AT, len(poses)) + 1)))
    neighbours = [set[int]() for _ in poses]
    for own, (gaps_m, near) in enumerate(zip(apart_m, nearest, strict=True)):
        near = near[
            (near != own)
            & (gaps_m < _REACH * (radii_m[own] + radii_m[near]))
            & (ways[near] @ ways[own] > math.cos(_MOST_TURN_RAD))
            & (np.abs(np.log(pixels_m[near] / pixels_m[own])) < math.log(_MOST_SCALE))
        ]
        north, east = np.dot(poses[own].ned_from_ecef[:2], (centres[near] - centres[own]).T)
        firsts = np.unique((np.arctan2(east, north) * _SECTORS / math.tau) // 1, return_index=True)[1]
        beside = [
            k for k in (own - 1, own + 1) if 0 <= k < len(poses) and math.dist(lenses[k], lenses[own]) < ranges_m[own]
        ]
        for other in list(dict.fromkeys([*beside, *near[np.sort(firsts)].tolist(), *near.tolist()]))[:_NEIGHBOURS]:
            neighbours[own].add(other)
            neighbours[other].add(own)
    return neighbours


def blocks_of(
    poses: Sequence[Pose], neighbours: Sequence[set[int]], needed: Iterable[int]
) -> Iterator[tuple[list[int], list[int]]]:
    """Each has the needed photos that it places, and all that it takes in."""
    lenses, parts = np.array([pose.lens for pose in poses]), [sorted(needed)]
    while parts:
        core = parts.pop()
        block = set(core).union(*(neighbours[each] for each in core))
        if len(core) > _CORE or (len(core) > 1 and len(block) > 3 * _CORE):
            along = lenses[core] @ np.linalg.svd(lenses[core] - lenses[core].mean(axis=0), full_matrices=False)[2][0]
            order = np.array(core)[np.argsort(along, kind="stable")].tolist()
            parts += [sorted(order[len(core) // 2 :]), sorted(order[: len(core) // 2])]
        elif core:
            ring = sorted(set[int]().union(*(neighbours[each] for each in block)) - block)
            ring.sort(key=lambda each: math.dist(lenses[each], lenses[core[0]]))
            yield core, sorted([*block, *ring[: max(_LEAST_BLOCK - len(block), 0)]])
