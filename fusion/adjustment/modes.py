"""The ways in which a sensor is expected to go wrong."""

from typing import NamedTuple

from fusion.geodesy.evaluate import RAD
from fusion.geolocation.corrections import BORESIGHT, FOCAL, HEADING, HEIGHT
from fusion.geolocation.pose import Shared
from fusion.geolocation.repairs import EAST, NORTH
from fusion.results import Sensor

PITCH, YAW = BORESIGHT.start + 1, BORESIGHT.start + 2
SLOTS_OF: dict[Sensor, tuple[int, ...]] = {
    "position": (NORTH, EAST),
    "height": (HEIGHT,),
    "heading": (HEADING,),
    "pointing": (PITCH, YAW),
    "zoom": (FOCAL,),
}
_STATED_SIGMAS = 3.0


class FaultMode(NamedTuple):
    """`sigmas` are the size of such a fault in each slot that it touches; for a `ramp`, in a second."""

    sensor: Sensor
    sigmas: dict[int, float]
    ramp: bool = False


MODES = (
    FaultMode("position", {NORTH: 30.0, EAST: 30.0, HEIGHT: 10.0}),
    FaultMode("position", {NORTH: 0.4, EAST: 0.4}, ramp=True),
    FaultMode("height", {HEIGHT: 20.0}),
    FaultMode("heading", {HEADING: 15.0 * RAD}),
    FaultMode("pointing", {PITCH: 5.0 * RAD, YAW: 5.0 * RAD}),
    FaultMode("zoom", {FOCAL: 0.5}),
)
"""Assumed sizes: a receiver that is spoofed or jammed, a compass near steel, a slipped gimbal, an unreported zoom."""


def least_fault(sensor: Sensor, shared: Shared) -> float:
    """A smaller change is within the stated error, or within what real sensors do all day without harm."""
    stated, least = {
        "position": (shared.horizontal_m, 4.0),
        "height": (shared.vertical_m, 5.0),
        "heading": (shared.yaw_rad, 2.0 * RAD),
        "pointing": (shared.tilt_rad, 2.0 * RAD),
        "zoom": (0.0, 0.05),
    }[sensor]
    return max(_STATED_SIGMAS * stated, least)
