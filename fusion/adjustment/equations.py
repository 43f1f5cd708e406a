"""The observation equations of a set of keyframes, linearised, with the drifts' correlation written out in full.

The unknowns are the vector of corrections (whose drifts stay unused here) with the sizes of any faults' changes at its
end, then a change of place for each landmark, then a velocity for each. The residuals are in the image and along the
laser, where the noise is. Tie points add rows that measure the keyframes' moves directly; see `bundle`.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fusion.adjustment.bundle import OF_KEYFRAME, OF_SCENE, Bundle, Cameras, Scene
from fusion.adjustment.keyframes import Keyframe, Landmark
from fusion.adjustment.projection import derivatives, project, rotations, skew
from fusion.geodesy.evaluate import Array
from fusion.geolocation.corrections import (
    ASPECT,
    BORESIGHT,
    CLOCK,
    DRIFT,
    FOCAL,
    OF_CAMERA,
    OF_VEHICLE,
    RANGE,
    SHIFT,
    SLOTS,
    TIME,
    TURN,
    Indices,
)
from fusion.geolocation.repairs import Repairs

_PARALLAX = 2.0  # a viewpoint counts as changed once it has moved by this many times the position's error
_TRAVEL = 10.0  # likewise a place in the image. What bias the pixel noise then leaves in the focal length is under 1 %

_BY_ROW = ("design", "observed", "by_moves", "sigmas", "sightings", "frames", "metres")


class Poses:
    """The keyframes' numbers, one row each."""

    def __init__(self, keyframes: Sequence[Keyframe]) -> None:
        table = np.array([keyframe.numbers for keyframe in keyframes])
        self.times, self.lenses, self.arms = table[:, 0], table[:, 1:4], table[:, 4:7]
        self.lags_s, self.lasts_s, self.sigmas = table[:, 7:9], table[:, 9:11], table[:, 11:17]
        self.camera_from_ecef, self.fleeting = table[:, 17:26].reshape(-1, 3, 3), table[:, 26:62].reshape(-1, 6, 6)
        self.designs = table[:, 62:].reshape(-1, 6, SLOTS)
        self.errors = np.array([keyframe.error for keyframe in keyframes])
        self.slots: Indices = np.tile(np.arange(SLOTS), (len(table), 1))
        self.slots[:, OF_VEHICLE:] += OF_CAMERA * np.array([keyframe.camera for keyframe in keyframes])[:, None]

    def corrected(self, corrections: Array, repairs: Array) -> tuple[Array, Array, Array]:
        """The lenses and axes, by `pose.correct`'s steps and each one's own error; and the designs, turned too."""
        linear = corrections[self.slots]
        boresights = linear[:, BORESIGHT].copy()
        linear[:, BORESIGHT] = 0.0
        linear += repairs
        linear[:, TIME : CLOCK + 1] -= self.lags_s
        moves = np.matvec(self.designs, linear) + self.errors
        lenses = self.lenses + moves[:, SHIFT] + np.matvec(skew(moves[:, TURN]), self.arms)
        back = rotations(np.concatenate([boresights, moves[:, TURN]])).mT
        designs, of_camera = self.designs.copy(), slice(OF_VEHICLE, None)
        designs[:, TURN, of_camera] = back[len(lenses) :].mT @ designs[:, TURN, of_camera]
        return lenses, back[: len(lenses)] @ self.camera_from_ecef @ back[len(lenses) :], designs

    def drift_covariances(self, times: Array, sigmas: Array) -> Array:
        """Of each drift (first axis) between the keyframes and other instants. A sigma that rises brings new error."""
        kept = np.exp(-np.abs(self.times[:, None] - times) / self.lasts_s.min(axis=0)[:, None, None])
        covariances: Array = np.minimum(self.sigmas.T[:, :, None], sigmas.T[:, None]) ** 2 * kept.repeat(3, axis=0)
        return covariances


@dataclass
class Equations:
    """`observed` = `design` · unknowns + noise, a row for each measured value.

    `sightings` and `frames` give each row's place among all the sightings and the keyframes.
    `metres` is how far each sighting is from its landmark at the point of linearisation. `by_slot` is the design of
    the corrections with the drifts in it. The last rows may be the `bundle`'s, which has the covariance `of_ties` and
    is of the keyframes `tied`. Each of those counts as one more sighting.
    """

    poses: Poses
    design: Array
    observed: Array
    by_slot: Array
    by_moves: Array
    sigmas: Array
    sightings: Indices
    frames: Indices
    metres: Array
    bundle: Bundle | None = None
    tied: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    of_ties: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def by_drift(self) -> Array:
        return self.by_slot[:, DRIFT]

    @property
    def show_the_ground(self) -> bool:
        """Whether there are ties that fit, and were seen from several sides."""
        return bool(self.bundle and self.bundle.fits and self.bundle.has_depth)

    @property
    def tied_since(self) -> float:
        """From when the last keyframe of tie points is joined to the others without a break."""
        if not self.bundle:
            return math.inf
        return float(self.poses.times[self.tied[self.bundle.joined_from()[-1]]])

    def are_tied_across(self, time: float) -> bool:
        times = self.poses.times[self.tied]
        fits = self.bundle and self.bundle.fits
        return bool(self.bundle and fits and (times[self.bundle.joined_from()] < time)[times >= time].any())

    @property
    def tie_rows(self) -> slice:
        return slice(len(self.frames) - len(self.of_ties), None)

    @functools.cached_property
    def weights(self) -> Array:
        """The inverse of the rows' covariance."""
        if not self.bundle:
            return np.linalg.inv(self.noise)
        noise = self.noise.copy()
        noise[self.tie_rows, self.tie_rows] += self.of_ties
        outer = np.outer(*[noise.diagonal() ** -0.5] * 2)
        weights: Array = np.linalg.inv(noise * outer) * outer
        return (weights + weights.T) / 2

    @functools.cached_property
    def noise(self) -> Array:
        """But for the ties' own. The drifts tie all keyframes together, and fleeting errors the rows of each."""
        poses, frames, by_drift = self.poses, self.frames, self.by_drift
        noise: Array = (np.matvec(poses.fleeting[frames], self.by_moves) @ self.by_moves.T) * (
            frames[:, None] == frames
        )
        between = poses.drift_covariances(poses.times, poses.sigmas)
        for same in (slice(0, 2), slice(2, 3), slice(3, 5), slice(5, 6)):  # the two level axes share a sigma
            noise += (by_drift[:, same] @ by_drift[:, same].T) * between[same.start].take(frames, 0).take(frames, 1)
        noise[np.diag_indices(len(frames))] += self.sigmas**2
        return noise

    def errors(self, weighted_misses: Array) -> Array:
        """Each keyframe's shift and turn by the drifts and the fleeting errors, as the residuals suggest them."""
        poses, members = self.poses, self.frames == np.arange(len(self.poses.times))[:, None]
        by_drift, by_moves = (members @ (part * weighted_misses[:, None]) for part in (self.by_drift, self.by_moves))
        drifts = np.matvec(poses.drift_covariances(poses.times, poses.sigmas), by_drift.T).T
        errors: Array = np.matvec(poses.designs[:, :, DRIFT], drifts) + np.matvec(poses.fleeting, by_moves)
        return errors


def linearise(
    keyframes: Sequence[Keyframe],
    landmarks: Sequence[Landmark],
    corrections: Array,
    changes: Repairs | None = None,
    scene: Scene | None = None,
) -> Equations:
    """About these corrections and changes, and the landmarks' own places and velocities, and each keyframe's own error.

    That last matters though it is small. Derivatives taken at a noisy pose are correlated with the residuals, and
    bias the result by a little for every keyframe. What is left of the noise after a fit is not correlated with them.
    """
    poses = Poses(keyframes)
    repairs = np.take_along_axis(changes.at(poses.times), poses.slots, 1) if changes else np.zeros(poses.slots.shape)
    state = _State(
        poses, *poses.corrected(corrections, repairs), 1 + corrections[poses.slots[:, FOCAL:]] + repairs[:, FOCAL:]
    )
    values = np.concatenate([corrections, changes.sizes]) if changes else corrections
    velocities = np.ravel([landmark.velocity_mps for landmark in landmarks])
    unknowns = np.concatenate([values, np.zeros(3 * len(landmarks)), velocities])
    parts = [_of_landmarks(keyframes, landmarks, state, len(values))] if landmarks else []
    if scene and (ties := _of_ties(keyframes, state, scene, len(unknowns), sum(len(part.metres) for part in parts))):
        parts.append(ties)
    if not parts:
        raise np.linalg.LinAlgError("nothing is measured")
    equations = parts[-1]
    for name in _BY_ROW if parts[1:] else ():
        setattr(equations, name, np.concatenate([getattr(part, name) for part in parts]))
    design = equations.design
    by_slot = equations.by_slot = design[:, : len(corrections)].copy()
    if changes:
        profiles = changes.profiles(poses.times)[equations.frames]
        design[:, len(corrections) : len(values)] = by_slot @ changes.selection.T * profiles
    design[:, DRIFT] = 0.0
    equations.observed += design @ unknowns
    return equations


def cameras_of(keyframes: Sequence[Keyframe], corrections: Array) -> Cameras:
    poses = Poses(keyframes)
    lenses, axes, _ = poses.corrected(corrections, np.zeros(poses.slots.shape))
    return Cameras(lenses, poses.arms, axes, np.cumprod(1 + corrections[poses.slots[:, FOCAL:RANGE]], axis=1))


class _State(NamedTuple):
    """The keyframes as they are corrected. `scales` are of the focal length, the aspect and the range."""

    poses: Poses
    lenses: Array
    axes: Array
    designs: Array
    scales: Array


def _of_ties(keyframes: Sequence[Keyframe], state: _State, scene: Scene, width: int, first: int) -> Equations | None:
    """`first` is the number of the landmarks' sightings."""
    own = {number: keyframe.corners for number, keyframe in enumerate(keyframes) if keyframe.corners}
    if len(own) < 2:
        return None
    poses, tied = state.poses, np.array(list(own))
    cameras = Cameras(
        state.lenses[tied], poses.arms[tied], state.axes[tied], np.cumprod(state.scales[tied, :2], axis=1)
    )
    if not (bundle := Bundle(list(own.values()), cameras, scene)):
        return None
    step, covariance, scene_sigmas = bundle.reduced()
    places = np.append(np.arange(len(tied)).repeat(OF_KEYFRAME), [len(tied) - 1] * OF_SCENE)
    frames, count = tied[places], OF_KEYFRAME * len(tied)
    by_slots, by_moves = np.zeros((len(tied), OF_KEYFRAME, SLOTS)), np.zeros((len(frames), 6))
    by_slots[:, :6], by_slots[:, (6, 7), (FOCAL, ASPECT)] = state.designs[tied], 1.0
    by_moves[:count] = np.tile(np.eye(OF_KEYFRAME, 6), (len(tied), 1))
    design = np.zeros((len(frames), width))
    design[np.arange(count)[:, None], poses.slots[frames[:count]]] = by_slots.reshape(count, SLOTS)
    misses = step + np.vecdot(by_moves, poses.errors[frames]) + np.append(np.zeros(count), scene.values)
    sigmas, rest = np.append(np.zeros(count), scene_sigmas), (np.zeros(len(tied)), bundle, tied, covariance)
    return Equations(poses, design, misses, design, by_moves, sigmas, first + places, frames, *rest)


def _of_landmarks(keyframes: Sequence[Keyframe], landmarks: Sequence[Landmark], state: _State, size: int) -> Equations:
    """`size` counts the corrections and the changes."""
    poses, numbers = state.poses, {landmark: number for number, landmark in enumerate(landmarks)}
    table = np.array(
        [(k, numbers[s.landmark], *s.values) for k, frame in enumerate(keyframes) for s in frame.sightings]
    )
    frames, which, measured, sigmas = (
        table[:, 0].astype(np.intp),
        table[:, 1].astype(np.intp),
        table[:, 2:5],
        table[:, 5:],
    )
    lenses, axes, designs, scales = (part[frames] for part in state[1:])
    elapsed_s = poses.times[frames] - np.array([landmark.time for landmark in landmarks])[which]
    by_velocity = np.array([landmark.level for landmark in landmarks])[which].mT * elapsed_s[:, None, None]
    velocities = np.array([landmark.velocity_mps for landmark in landmarks])
    offsets = (
        np.array([landmark.ecef for landmark in landmarks])[which] + np.matvec(by_velocity, velocities[which]) - lenses
    )
    slots = poses.slots[frames]
    focal, ranges = np.cumprod(scales[:, :2], axis=1), scales[:, 2]
    predicted = project(np.matvec(axes, offsets), focal, ranges)

    members = which == np.arange(len(landmarks))[:, None]
    average = members / members.sum(axis=1, keepdims=True)
    steady = _steadied(offsets, poses.sigmas[frames, :3] * _PARALLAX, average, which)
    by_place = derivatives(np.matvec(axes, steady), focal, ranges) @ axes
    by_moves = np.concatenate([-by_place, by_place @ skew(steady + poses.arms[frames])], axis=2)
    by_slots = by_moves @ designs
    by_slots[:, :2, FOCAL] = _steadied(predicted[:, :2], sigmas[:, :2] * _TRAVEL, average, which) / scales[:, :1]
    by_slots[:, 1, ASPECT] = by_slots[:, 1, FOCAL] * scales[:, 0] / scales[:, 1]
    by_slots[:, 2, RANGE] = -np.sqrt(np.vecdot(steady, steady)) / ranges**2

    sightings, parts = np.nonzero(np.isfinite(measured))
    rows, owners = np.arange(len(sightings))[:, None], which[sightings, None]
    design = np.zeros((len(rows), size + 5 * len(landmarks)))
    design[rows, slots[sightings]] = by_slots[sightings, parts]
    design[rows, size + 3 * owners + np.arange(3)] = by_place[sightings, parts]
    design[rows, size + 3 * len(landmarks) + 2 * owners + np.arange(2)] = (by_place @ by_velocity)[sightings, parts]
    misses = measured - predicted + np.matvec(by_moves, poses.errors[frames])
    observed = misses[sightings, parts]
    misses[:, :2] *= predicted[:, 2:]
    metres = np.sqrt(np.nansum(misses**2, axis=1))
    return Equations(
        poses,
        design,
        observed,
        design,
        by_moves[sightings, parts],
        sigmas[sightings, parts],
        sightings,
        frames[sightings],
        metres,
    )


def _steadied(values: Array, noises: Array, average: Array, which: Indices) -> Array:
    """The values at which to take derivatives: each landmark's mean, where noise could explain their scatter about it.

    Derivatives that shake with the noise look like a change of view. A hovering aircraft would then seem to measure
    its own height and pitch, and an object held in mid-image would seem to show that the lens has no focal length.
    """
    means = (average @ values)[which]
    apart = values - means
    noise2, scatter2 = average @ np.vecdot(noises, noises), average @ np.vecdot(apart, apart)
    steady: Array = means + np.maximum(1 - (noise2 / (scatter2 + 1e-30)) ** 2, 0.0)[which, None] * apart
    return steady
