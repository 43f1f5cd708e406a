"""Tie points, reduced to what they say of the cameras that saw them: the reduced camera system of a bundle adjustment.

A tie point is a feature of the ground that several keyframes show. None is trusted by itself, and none is kept: each is
triangulated anew from the poses as they stand, weighted by how well it fits, and eliminated. What is left is a
measurement of every keyframe's moves, which the adjustment takes as more rows.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusion.adjustment.hypotheses import Mask
from fusion.adjustment.projection import derivatives, project, skew
from fusion.geodesy.ellipsoid import ned_axes, to_geodetic
from fusion.geodesy.evaluate import Array
from fusion.geolocation.corrections import Indices
from fusion.terrain.ground import Ground

OF_KEYFRAME, OF_SCENE = 8, 4
"""Unknowns: a shift, a turn, the focal length and the aspect; and those of `Scene.values`."""

LEAST_SHARED = 8
"""Five ties fix one view against another, and a few more check them."""

_LOOSE = np.array([1e4] * 3 + [3.0] * 5)  # ties leave the whole's place, turn and scale free; this only bounds them
_LOOSE_SCENE = np.array([3.0, 1000.0, 3.0, 3.0])
_CAUCHY_SIGMAS, _WILD_SIGMAS = 2.4, 6.0  # Cauchy's weight keeps 95 % of the efficiency at the first
_MEDIAN_SIGMAS = 1.177  # of the length of a miss in two dimensions
_WORST_SCATTER = 6.0  # sound flights settle under 2; a video that belies its KLV stays above 50
_DEPTH_RATIO = 20.0  # a tie is no more than this many times nearer or further than the guess
_LOOSE_RANGES = 300.0  # a thousand ties together then still leave the whole block free by ten ranges
_LEAST_PARALLAX_SIGMAS = 45.0  # a depth is then good to 3 %; with half a pixel in 640, that takes two degrees
_PLACED_SHARE = 0.25  # of the ties have a depth on a pass or an orbit, and next to none in a hover
_LEAST_RELIEF_M, _LEAST_ON_GROUND = 1.0, 12  # bushes and cars
_AS_GOOD_AS = 6  # a terrain is wrong alike under neighbouring ties, so all of a view's count as so many
_RELIEFS_UP = 2.0  # where ties scatter about the terrain they are on trees or roofs, and so are their middle ones


class Corners(NamedTuple):
    """One keyframe's sightings of ties, a row each. `values` are as a `Sighting`'s: tangents, a range, and sigmas.

    `range_m` is a guess at how far off each is.
    """

    ids: Indices
    values: Array
    range_m: Array

    def only(self, chosen: Mask | Indices) -> "Corners":
        return Corners(self.ids[chosen], self.values[chosen], self.range_m[chosen])


def shares_ties(one: Corners | None, other: Corners | None) -> bool:
    return bool(one and other and np.isin(one.ids, other.ids).sum() >= LEAST_SHARED)


@dataclass(slots=True)
class Scene:
    """What all the ties share. `values` are the lens's radial distortion, and the height of the ties above the terrain
    with its slopes north and east. `bend_sigma` is the first one's prior.
    """

    ground: Ground | None
    bend_sigma: float
    values: Array = field(default_factory=lambda: np.zeros(OF_SCENE))


class Cameras(NamedTuple):
    """Corrected, a row for each keyframe. `focal` scales the tangents right and down."""

    lenses: Array
    arms: Array
    axes: Array
    focal: Array


class Bundle:
    """`frames` and `ties` number each sighting's keyframe and tie. A tie that only one keyframe has is left out.

    `points` are in ECEF. `scatter` is the misses' size against their stated sigmas, and never below 1.
    """

    def __init__(self, corners: Sequence[Corners], cameras: Cameras, scene: Scene) -> None:
        ids = np.concatenate([each.ids for each in corners])
        order = np.argsort(ids, kind="stable")
        counts = np.unique(ids, return_counts=True)[1]
        order, counts = order[(counts > 1).repeat(counts)], counts[counts > 1]
        self._starts, self._counts = np.cumsum(counts) - counts, counts
        self.frames: Indices = np.arange(len(corners)).repeat([len(each.ids) for each in corners])[order]
        self.ties: Indices = np.arange(len(counts)).repeat(counts)
        self.ids, self._scene, self._keyframes = ids[order][self._starts], scene, len(corners)
        values = np.concatenate([each.values for each in corners])[order]
        self.lenses = cameras.lenses
        self._cameras = Cameras(*(part[self.frames] for part in cameras))
        self._measured, self._sigmas = _straightened(values[:, :3], scene.values[0]), values[:, 3:]
        self._guess_m = np.concatenate([each.range_m for each in corners])[order][self._starts]
        self._triangulate()

    def __len__(self) -> int:
        return len(self._counts)

    @property
    def fitting(self) -> Mask:
        """For each sighting, whether it fits and has a fellow that does."""
        kept = self._weights[:, 0] > 0
        both: Mask = kept & (self._sum(kept.astype(int)) > 1)[self.ties]
        return both

    def joined_from(self) -> Indices:
        """For each keyframe, the first that it is joined to by a chain of shared ties."""
        seen, fitting = np.zeros((self._keyframes, len(self))), self.fitting
        seen[self.frames[fitting], self.ties[fitting]] = 1.0
        firsts, joined = np.arange(self._keyframes), seen @ seen.T >= LEAST_SHARED
        for frame in range(self._keyframes):
            firsts[frame] = firsts[:frame][joined[frame, :frame]].min(initial=frame)
        return firsts

    def parallax_rad(self) -> Array:
        """For each tie, twice the scatter of the directions that it was seen from."""
        ways, kept = _unit(self.points[self.ties] - self._cameras.lenses), self.fitting[:, None]
        mean = self._sum(ways * kept) / np.maximum(self._sum(kept.astype(int)), 1)
        angles: Array = 2 * np.sqrt(np.abs(1 - np.vecdot(mean, mean))) * (self._sum(kept[:, 0].astype(int)) > 0)
        return angles

    def placed(self) -> Mask:
        """Which ties have a depth of their own."""
        placed: Mask = self.parallax_rad() > _LEAST_PARALLAX_SIGMAS * self._sigmas[self._starts, 0]
        return placed

    @functools.cached_property
    def has_depth(self) -> bool:
        """Without it the ties still show a sudden fault, but too little of the constant errors to correct them."""
        return bool(self.placed().mean() > _PLACED_SHARE)

    @property
    def fits(self) -> bool:
        """Not so where the picture moves otherwise than its telemetry says, whatever errors that is allowed."""
        return self.scatter < _WORST_SCATTER

    def reduced(self) -> tuple[Array, Array, Array]:
        """The step in all unknowns that the ties ask for, its covariance, and the priors of the scene's."""
        normal, vector, sigmas = self._eliminated()
        loose = np.concatenate([np.tile(_LOOSE, self._keyframes), _LOOSE_SCENE])
        scale = 1 / np.sqrt(np.abs(normal.diagonal()) + loose**-2)
        outer = scale[:, None] * scale
        covariance = np.linalg.inv((normal + np.diag(loose**-2)) * outer) * outer
        covariance = (covariance + covariance.T) / 2
        return covariance @ vector, covariance, sigmas

    def covariances(self, of_unknowns: Array) -> tuple[Array, Array]:
        """Each point's covariance by the errors of the unknowns, and by its own pixels."""
        own = np.linalg.inv(self._point_normals())
        by_unknowns = self._by_unknowns()
        cross = (self._by_place * self._weights[:, :, None]).mT @ by_unknowns
        gains, shared = own[self.ties] @ cross, np.zeros((len(self), 3, 3))
        columns = self._columns()
        for apart in range(int(self._counts.max(initial=0))):
            one = np.flatnonzero(self.ties[apart:] == self.ties[: len(self.ties) - apart])
            other = one + apart
            term = gains[one] @ of_unknowns[columns[one, :, None], columns[other, None]] @ gains[other].mT
            np.add.at(shared, self.ties[one], term + term.mT if apart else term)
        return shared, own

    def _sum(self, values: NDArray[Any]) -> Array:
        """Over each tie's sightings."""
        return np.add.reduceat(values, self._starts) if len(self) else values

    def _triangulate(self) -> None:
        """In inverse depth along the first ray, which stays linear however little parallax there is."""
        cameras, first = self._cameras, self._starts
        tangents = np.column_stack([np.ones(len(self.ties)), self._measured[:, :2] / cameras.focal])
        rays, origins = _unit(np.vecmat(tangents, cameras.axes)), cameras.lenses[first]
        across = skew(rays) / self._sigmas[:, :1, None]
        base, turn = np.matvec(across, origins[self.ties] - cameras.lenses), np.matvec(across, rays[first][self.ties])
        inverse = (self._guess_m - self._sum(np.vecdot(base, turn))) / (
            self._guess_m**2 + self._sum(np.vecdot(base, base))
        )
        ways, self.scatter = rays[first], 1.0
        for step in range(3):
            inverse = inverse.clip(1 / (_DEPTH_RATIO * self._guess_m), _DEPTH_RATIO / self._guess_m)
            self.points: Array = origins + ways / inverse[:, None]
            self._linearise(robust=step > 0)
            if step < 2:
                pull = self._sum(np.vecmat(self._weights * self._misses, self._by_place))
                move = np.linalg.solve(self._point_normals(1.0), pull[:, :, None])[:, :, 0] * inverse[:, None]
                along = np.vecdot(move, ways)
                ways, inverse = _unit(ways + move - along[:, None] * ways), inverse * (1 - along)

    def _linearise(self, robust: bool) -> None:
        cameras, ones = self._cameras, np.ones(len(self.ties))
        self._offsets = self.points[self.ties] - cameras.lenses
        in_camera = np.matvec(cameras.axes, self._offsets)
        self._predicted = project(in_camera, cameras.focal, ones)
        self._by_place = derivatives(in_camera, cameras.focal, ones) @ cameras.axes
        known = np.isfinite(self._measured)
        self._misses = np.where(known, self._measured - self._predicted, 0.0)
        self._weights = known / self._sigmas**2
        if robust and len(self):
            self._weights *= self._robust_weights(self._misses / self._sigmas) * (in_camera[:, :1] > 0)
            self._weights *= self.fitting[:, None]

    def _robust_weights(self, misses: Array) -> Array:
        """Each keyframe is judged by its own misses, which are all large while its pose is still far off."""
        sizes = np.hypot(misses[:, 0], misses[:, 1]) / np.sqrt(1 - 1.5 / self._counts)[self.ties]
        self.scatter = max(float(np.median(sizes)) / _MEDIAN_SIGMAS, 1.0)
        counts = np.bincount(self.frames, minlength=self._keyframes)
        middles = (np.cumsum(counts) - (counts + 1) // 2).clip(max=len(sizes) - 1)
        usual = np.maximum(sizes[np.lexsort((sizes, self.frames))][middles] / _MEDIAN_SIGMAS, self.scatter)
        sizes = np.column_stack([sizes, sizes, np.abs(misses[:, 2])]) / usual[self.frames, None]
        weights: Array = (sizes < _WILD_SIGMAS) / (1 + (sizes / _CAUCHY_SIGMAS) ** 2) / self.scatter**2
        return weights

    def _point_normals(self, ranges: float = _LOOSE_RANGES) -> Array:
        """A tie that has no depth is held to where it is, within so many `ranges`."""
        normals = self._sum((self._by_place * self._weights[:, :, None]).mT @ self._by_place)
        damped: Array = normals + np.eye(3) / (ranges * self._guess_m[:, None, None]) ** 2
        return damped

    def _by_unknowns(self) -> Array:
        """Of each sighting's rows, by its own keyframe's unknowns and then by the distortion."""
        by_place, tangents, focal = self._by_place, self._predicted[:, :2], self._cameras.focal
        design = np.zeros((len(self.ties), 3, OF_KEYFRAME + 1))
        design[:, :, :3], design[:, :, 3:6] = -by_place, by_place @ skew(self._offsets + self._cameras.arms)
        design[:, :2, 6] = tangents / focal[:, :1]
        design[:, 1, 7] = tangents[:, 1] * focal[:, 0] / focal[:, 1]
        squares = np.vecdot(tangents, tangents)[:, None]
        design[:, :2, 8] = tangents * squares / (1 + 3 * self._scene.values[0] * squares).clip(0.3)
        return design

    def _columns(self) -> Indices:
        own = OF_KEYFRAME * self.frames[:, None] + np.arange(OF_KEYFRAME + 1)
        own[:, -1] = OF_KEYFRAME * self._keyframes
        return own

    def _eliminated(self) -> tuple[Array, Array, Array]:
        """Schur's complement."""
        size, columns, design = OF_KEYFRAME * self._keyframes + OF_SCENE, self._columns(), self._by_unknowns()
        weighted = (design * self._weights[:, :, None]).mT
        places = (size * columns[:, :, None] + columns[:, None]).ravel()
        normal = np.bincount(places, (weighted @ design).ravel(), size * size).reshape(size, size).astype(float)
        vector = np.bincount(columns.ravel(), np.matvec(weighted, self._misses).ravel(), size).astype(float)
        own, pull = self._point_normals(), self._sum(np.vecmat(self._weights * self._misses, self._by_place))
        cross, by_place = np.zeros((len(self), size, 3)), weighted @ self._by_place
        cross[self.ties[:, None], columns[:, :-1]] = by_place[:, :-1]
        cross[:, -OF_SCENE] = self._sum(by_place[:, -1])
        sigmas = np.array([self._scene.bend_sigma, 1.0, 1.0, 1.0])
        if heights := self._heights():
            up, by_scene, misses, weights, sigmas[1:] = heights
            own += weights[:, None, None] * (up[:, None] * up)
            pull += (weights * misses)[:, None] * up
            cross[:, -3:] += (weights[:, None] * by_scene)[:, :, None] * up
            normal[-3:, -3:] += by_scene.T * weights @ by_scene
            vector[-3:] += (weights * misses) @ by_scene
        roots = np.linalg.inv(np.linalg.cholesky(own)).mT
        through = (roots.mT @ cross.mT).reshape(-1, size)
        return normal - through.T @ through, vector - np.vecmat(pull, roots).ravel() @ through, sigmas

    def _heights(self) -> tuple[Array, Array, Array, Array, Array] | None:
        """The terrain's row for each tie: up, its design by the scene, its miss and weight. Then the scene's priors."""
        if not (ground := self._scene.ground) or (placed := self.placed()).sum() < _LEAST_ON_GROUND:
            return None
        lat_deg, lon_deg, hae_m = to_geodetic(np, *self.points.T)
        above_m = np.full(len(self), np.nan)
        above_m[placed] = hae_m[placed] - ground.heights(lat_deg[placed], lon_deg[placed])
        if (known := np.isfinite(above_m)).sum() < _LEAST_ON_GROUND:
            return None
        middle = np.median(self.points[known], axis=0)
        axes: Array = np.array(ned_axes(math, *to_geodetic(math, *middle.tolist())[:2]))
        by_scene = -np.column_stack([np.ones(len(self)), (self.points - middle) @ axes[:2].T])
        apart_m = np.where(known, above_m - np.median(above_m[known]), 0.0)
        relief_m = max(1.48 * float(np.median(np.abs(apart_m[known]))), _LEAST_RELIEF_M)
        own_m2 = np.vecdot(np.linalg.solve(self._point_normals(), axes[2]), axes[2])
        weights = (known * _AS_GOOD_AS / known.sum()) / (relief_m**2 + own_m2 + (apart_m / _CAUCHY_SIGMAS) ** 2)
        misses = -np.where(known, above_m + by_scene @ self._scene.values[1:], 0.0)
        over_m = _RELIEFS_UP * math.sqrt(max(relief_m**2 - float(np.median(own_m2[known])), 0.0))
        # The terrain may be as wrong from one side of the view to the other as it is on the whole.
        spans_m = np.append(1.0, 2 * by_scene[known, 1:].std(axis=0) + 1.0)
        return -axes[2], by_scene, misses, weights, math.hypot(ground.sigma_m, over_m) / spans_m


def _unit(vectors: Array) -> Array:
    units: Array = vectors / np.sqrt(np.vecdot(vectors, vectors))[:, None]
    return units


def _straightened(measured: Array, bend: float) -> Array:
    """Undoes t (1 + bend |t|²) by Newton's method."""
    squares, share = np.vecdot(measured[:, :2], measured[:, :2]) * bend, np.ones(len(measured))
    for _ in range(4 if bend else 0):
        share -= (share + squares * share**3 - 1) / (1 + 3 * squares * share**2).clip(0.3)
    return measured * np.column_stack([share, share, np.ones(len(share))])
