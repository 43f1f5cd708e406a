"""What is believed of the constant errors before any object has been seen."""

import math
from collections.abc import Sequence

import numpy as np

from fusion.adjustment.hypotheses import Mask
from fusion.config import Config
from fusion.geodesy.evaluate import RAD, Array
from fusion.geolocation.budget import UNDIVIDED_SHARE, Unstated, constant_errors
from fusion.geolocation.corrections import (
    ASPECT,
    BORESIGHT,
    CLOCK,
    FOCAL,
    HEADING,
    HEIGHT,
    MOUNT,
    OF_VEHICLE,
    RANGE,
    SLOTS,
    TIME,
    Estimate,
)
from fusion.geolocation.pose import Pose

LEAST_DRIFT_S = 10.0
"""A drift that fades sooner is gone from one keyframe to the next, and is left to the tracks to average."""


def by_slot(
    heading: float, height: float, boresight: float, mount: float, time: float, focal: float, ranges: float
) -> Array:
    """From degrees, metres, seconds and per cent. The mount's yaw is left out: in flight it passes for the heading."""
    values = np.zeros(SLOTS)
    values[HEADING], values[HEIGHT], values[BORESIGHT] = heading * RAD, height, boresight * RAD
    values[MOUNT], values[[TIME, CLOCK]] = (mount * RAD, mount * RAD, 0.0), time
    values[FOCAL], values[RANGE] = focal / 100, ranges / 100
    return values


BLUNDERS = by_slot(heading=15.0, height=35.0, boresight=4.0, mount=4.0, time=0.4, focal=15.0, ranges=10.0)
"""The size of a mistake: declination left out, the geoid for the ellipsoid, a bumped camera, a slow detector."""
BLUNDERS[ASPECT] = 0.06  # two fields of view from a data sheet, rounded or for another crop, seldom agree


class Priors:
    def __init__(self, config: Config, cameras: Sequence[str]) -> None:
        self.errors, self.cameras = config.errors, cameras
        self._learnable: dict[Unstated, Array] = {}
        self.suspected: Mask = np.zeros_like(self.for_each_camera(BLUNDERS), dtype=bool)

    def suspect(self, blunders: Mask) -> None:
        """An earlier run found these to be blunders, so they have a blunder's prior from the start."""
        self.suspected, self._learnable = blunders, {}

    def learnable(self, unstated: Unstated) -> Array:
        """The sigmas of the constants that enter the bounds, and that fixes may be corrected for."""
        if unstated not in self._learnable:
            c = constant_errors(self.errors, unstated)
            slots = by_slot(c.heading_deg, c.height_m, c.boresight_deg, 0.0, c.time_s, c.focal_pct, c.range_pct)
            wide = self.for_each_camera(BLUNDERS) * self.suspected
            self._learnable[unstated] = np.hypot(self.for_each_camera(slots), wide)
        return self._learnable[unstated]

    def sigmas(self, unstated: Unstated, pose: Pose) -> Array:
        """Those, and the constant part of each figure that does not say how much of it lasts."""
        if self.errors.constant:
            return self.learnable(unstated)
        shared, pointing_deg = pose.shared, math.hypot(pose.shared.tilt_rad / RAD, self.errors.gimbal_deg)
        whole = self.for_each_camera(by_slot(shared.yaw_rad / RAD, shared.vertical_m, pointing_deg, 0.0, 0.0, 0.0, 0.0))
        learnable = self.learnable(unstated)
        return np.where(learnable > 0, learnable, math.sqrt(UNDIVIDED_SHARE) * whole)

    def drift_sigmas(self, unstated: Unstated, pose: Pose, tied: bool = False) -> tuple[float, ...]:
        """Of the drifts that fixes may be corrected for, as the first four of `Shared`; 0 for the others.

        The whole ground shows how the position wanders, so with it in view that is corrected unless it has a figure.
        """
        shared, divided = pose.shared, self.errors.constant is not None
        level = divided or (tied and self.errors.horizontal_m is None)
        free = level, divided or unstated.height, divided or unstated.tilt, divided or unstated.heading
        lasts_s = shared.position_s, shared.position_s, shared.attitude_s, shared.attitude_s
        return tuple(
            sigma * (may and s >= LEAST_DRIFT_S) for sigma, may, s in zip(shared[:4], free, lasts_s, strict=True)
        )

    def estimate(self, unstated: Unstated) -> Estimate:
        sigmas = self.learnable(unstated)
        return Estimate(self.cameras, np.zeros_like(sigmas), np.diag(sigmas**2))

    def for_each_camera(self, slots: Array) -> Array:
        return np.concatenate([slots[:OF_VEHICLE], np.tile(slots[OF_VEHICLE:], len(self.cameras))])
