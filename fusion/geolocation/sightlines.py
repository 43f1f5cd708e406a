"""Sorts a camera's bearings by object, for triangulation."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from fusion.geodesy.algebra import Vec, norm, sub, unit
from fusion.geolocation.ray import Ray
from fusion.geolocation.triangulation import Sightline

MAX_SIGHTLINES = 100
_NAMED_LIFE_S, _UNNAMED_LIFE_S = 30.0, 3.0
_NEAREST_M = 30.0


class Sightlines:
    """By the detector's id where there is one, else by following the direction from frame to frame."""

    def __init__(self) -> None:
        self._named: dict[Hashable, Sightline] = {}
        self._unnamed: list[Sightline] = []

    def follow(self, rays: Sequence[Ray], ids: Sequence[Hashable | None]) -> list[Sightline | None]:
        """Each ray's sightline, new if need be. None beyond MAX_SIGHTLINES."""
        time = rays[0].pose.time
        self._named = {
            key: line for key, line in self._named.items() if abs(time - line.last.pose.time) <= _NAMED_LIFE_S
        }
        self._unnamed = [line for line in self._unnamed if abs(time - line.last.pose.time) <= _UNNAMED_LIFE_S]
        nameless = [i for i, key in enumerate(ids) if key is None]
        matched = {nameless[i]: self._unnamed[j] for i, j in _match([rays[i] for i in nameless], self._unnamed)}
        self._rename(rays, ids)
        return [
            matched.get(i) or self._named.get(key) or self._start(ray, key)
            for i, (ray, key) in enumerate(zip(rays, ids, strict=True))
        ]

    def _rename(self, rays: Sequence[Ray], ids: Sequence[Hashable | None]) -> None:
        """A new id, just where another has vanished, is the same object."""
        if new := [i for i, key in enumerate(ids) if key is not None and key not in self._named]:
            since = rays[0].pose.time - _UNNAMED_LIFE_S
            lost = [key for key, line in self._named.items() if key not in ids and line.last.pose.time >= since]
            for i, j in _match([rays[i] for i in new], [self._named[key] for key in lost]):
                self._named[ids[new[i]]] = self._named.pop(lost[j])

    def _start(self, ray: Ray, key: Hashable | None) -> Sightline | None:
        if len(self._named) + len(self._unnamed) >= MAX_SIGHTLINES:
            return None
        line = Sightline(ray)
        if key is None:
            self._unnamed.append(line)
        else:
            self._named[key] = line
        return line


def _match(rays: list[Ray], lines: list[Sightline]) -> list[tuple[int, int]]:
    """Pairs that are each other's nearest, within what noise and the vehicle's movement explain."""
    if not rays or not lines:
        return []
    expected, gates = zip(*(_expect(line, rays[0]) for line in lines), strict=True)
    angles = np.linalg.norm(np.array([ray.direction for ray in rays])[:, None] - np.array(expected), axis=2)
    nearest_line, nearest_ray = angles.argmin(axis=1).tolist(), angles.argmin(axis=0).tolist()
    return [(i, j) for i, j in enumerate(nearest_line) if nearest_ray[j] == i and angles[i, j] <= gates[j]]


def _expect(line: Sightline, ray: Ray) -> tuple[Vec, float]:
    """The direction in which an object should now lie, and the angle that it may be off."""
    pose = ray.pose
    noise_rad = (
        6 * math.hypot(pose.shared.yaw_rad, pose.shared.tilt_rad, *map(norm, (*ray.pixel_errors, *pose.angle_errors)))
        + 1e-3
    )
    if line.solution:
        offset = sub(line.solution.ecef, pose.lens)
        return unit(offset), noise_rad + 5 * max(pose.shared[:2]) / norm(offset)
    return line.last.direction, noise_rad + min(math.dist(pose.lens, line.last.pose.lens) / _NEAREST_M, 0.1)
