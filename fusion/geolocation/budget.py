"""The error budget: which figure counts for each sensor, and the defaults for equipment that nobody has calibrated.

docs/adjustment.md gives the measurements behind the defaults.
"""

import math
from typing import NamedTuple

from fusion.config.schema import Constant, Errors

HORIZONTAL_M, VERTICAL_M = 2.5, 5.0  # a receiver with no corrections
YAW_DEG, TILT_DEG = 1.0, 0.2  # an autopilot's attitude: its compass errs differently on each heading
GIMBAL_YAW_DEG, GIMBAL_TILT_DEG = 2.5, 0.5  # a gimbal that finds north or level by itself
COMPASS_S = 20.0  # a compass's error follows the heading, so it changes faster than a receiver's
SITE_S = 86_400.0  # a mast's survey is wrong in the same way all day
RANGE_M = 1.0
JITTER_S = 0.02  # a stamp that is taken on arrival scatters by most of a video frame
CONSTANT = Constant(heading_deg=2.0, boresight_deg=0.7, time_s=0.08, height_m=4.0, focal_pct=3.0)
"""A laser's scale is its crystal's, and good to parts in 100,000."""

UNDIVIDED_SHARE = 0.5
"""Of a figure's variance, what is taken to last for ever where no [errors.constant] says. Even odds."""


class Unstated(NamedTuple):
    """Which errors have no figure from the config or from the device."""

    height: bool = False
    tilt: bool = False
    heading: bool = False


def sigma(configured: float | None, own: float | None, default: float, degraded: bool = False) -> float:
    """The config's figure, else the device's, else a default. A degraded device is believed over the config."""
    if configured is None:
        return own or default
    return max(configured, own or default) if degraded else configured


def default_vertical_m(errors: Errors) -> float:
    """Where the default constant error comes on top, the two together make the receiver's whole error."""
    return VERTICAL_M if errors.constant else math.sqrt(VERTICAL_M**2 - CONSTANT.height_m**2)


def jitter_s(errors: Errors) -> float:
    if errors.jitter_s is not None:
        return errors.jitter_s
    return 0.0 if _states_pointing(errors) else JITTER_S


def constant_errors(errors: Errors, unstated: Unstated) -> Constant:
    """The config's; or the defaults, for whatever has no figure that would already hold its constant part."""
    if errors.constant:
        return errors.constant
    camera = not _states_pointing(errors)
    return Constant(
        heading_deg=CONSTANT.heading_deg * unstated.heading,
        boresight_deg=CONSTANT.boresight_deg * camera,
        time_s=CONSTANT.time_s * camera,
        height_m=CONSTANT.height_m * unstated.height,
        focal_pct=CONSTANT.focal_pct * (camera and errors.pixel_px == Errors().pixel_px),
    )


def _states_pointing(errors: Errors) -> bool:
    """Only the config can vouch for the camera. A receiver or an inertial unit knows nothing of it."""
    return errors.tilt_deg is not None or errors.gimbal_deg != Errors().gimbal_deg
