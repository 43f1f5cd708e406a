"""The observation equations of a set of keyframes, linearised, with the drifts' correlation written out in full.

The unknowns are the vector of corrections (whose drifts stay unused here) with the sizes of any faults' changes at its
end, then a change of place for each landmark, then a velocity for each. The residuals are in the image and along the
laser, where the noise is.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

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
    the corrections with the drifts in it.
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

    @property
    def by_drift(self) -> Array:
        return self.by_slot[:, DRIFT]

    @functools.cached_property
    def weights(self) -> Array:
        """The noise's inverse. The drifts tie all keyframes together, and fleeting errors the rows of each."""
        poses, frames, by_drift = self.poses, self.frames, self.by_drift
        noise = (np.matvec(poses.fleeting[frames], self.by_moves) @ self.by_moves.T) * (frames[:, None] == frames)
        between = poses.drift_covariances(poses.times, poses.sigmas)
        for same in (slice(0, 2), slice(2, 3), slice(3, 5), slice(5, 6)):  # the two level axes share a sigma
            noise += (by_drift[:, same] @ by_drift[:, same].T) * between[same.start].take(frames, 0).take(frames, 1)
        noise[np.diag_indices(len(frames))] += self.sigmas**2
        return np.linalg.inv(noise)

    def errors(self, weighted_misses: Array) -> Array:
        """Each keyframe's shift and turn by the drifts and the fleeting errors, as the residuals suggest them."""
        poses, members = self.poses, self.frames == np.arange(len(self.poses.times))[:, None]
        by_drift, by_moves = (members @ (part * weighted_misses[:, None]) for part in (self.by_drift, self.by_moves))
        drifts = np.matvec(poses.drift_covariances(poses.times, poses.sigmas), by_drift.T).T
        errors: Array = np.matvec(poses.designs[:, :, DRIFT], drifts) + np.matvec(poses.fleeting, by_moves)
        return errors


def linearise(
    keyframes: Sequence[Keyframe], landmarks: Sequence[Landmark], corrections: Array, changes: Repairs | None = None
) -> Equations:
    """About these corrections and changes, and the landmarks' own places and velocities, and each keyframe's own error.

    That last matters though it is small. Derivatives taken at a noisy pose are correlated with the residuals, and
    bias the result by a little for every keyframe. What is left of the noise after a fit is not correlated with them.
    """
    poses, numbers = Poses(keyframes), {landmark: number for number, landmark in enumerate(landmarks)}
    table = np.array(
        [(k, numbers[s.landmark], *s.values) for k, frame in enumerate(keyframes) for s in frame.sightings]
    )
    frames, which, measured, sigmas = (
        table[:, 0].astype(np.intp),
        table[:, 1].astype(np.intp),
        table[:, 2:5],
        table[:, 5:],
    )
    repairs = np.take_along_axis(changes.at(poses.times), poses.slots, 1) if changes else np.zeros(poses.slots.shape)
    lenses, axes, designs = (part[frames] for part in poses.corrected(corrections, repairs))
    elapsed_s = poses.times[frames] - np.array([landmark.time for landmark in landmarks])[which]
    by_velocity = np.array([landmark.level for landmark in landmarks])[which].mT * elapsed_s[:, None, None]
    velocities = np.array([landmark.velocity_mps for landmark in landmarks])
    offsets = (
        np.array([landmark.ecef for landmark in landmarks])[which] + np.matvec(by_velocity, velocities[which]) - lenses
    )
    slots = poses.slots[frames]
    scales = 1 + corrections[slots[:, FOCAL:]] + repairs[frames, FOCAL:]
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
    values = np.concatenate([corrections, changes.sizes]) if changes else corrections
    rows, owners, size = np.arange(len(sightings))[:, None], which[sightings, None], len(values)
    design = np.zeros((len(rows), size + 5 * len(landmarks)))
    design[rows, slots[sightings]] = by_slots[sightings, parts]
    design[rows, size + 3 * owners + np.arange(3)] = by_place[sightings, parts]
    design[rows, size + 3 * len(landmarks) + 2 * owners + np.arange(2)] = (by_place @ by_velocity)[sightings, parts]
    by_slot = design[:, : len(corrections)].copy()
    if changes:
        design[:, len(corrections) : size] = (
            by_slot @ changes.selection.T * changes.profiles(poses.times)[frames[sightings]]
        )
    design[:, DRIFT] = 0.0
    misses = measured - predicted + np.matvec(by_moves, poses.errors[frames])
    observed = misses[sightings, parts] + design @ np.concatenate(
        [values, np.zeros(3 * len(landmarks)), velocities.ravel()]
    )
    misses[:, :2] *= predicted[:, 2:]
    metres = np.sqrt(np.nansum(misses**2, axis=1))
    return Equations(
        poses,
        design,
        observed,
        by_slot,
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
