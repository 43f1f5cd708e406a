"""How each of a vehicle's errors displaces all that it sees: a heading turns the scene, a height scales it."""

import math
from collections.abc import Sequence

import numpy as np

from fusion.geodesy.algebra import Vec
from fusion.geodesy.evaluate import RAD, Array

ERRORS = 10
# Only their proportions count. They are those of equipment that nobody has calibrated.
_ACROSS = 2 * RAD, 0.7 * RAD, 0.15 * RAD, 1.7  # heading, the camera's yaw and roll, and the position in metres
_ALONG = 0.7 * RAD, 0.015, 4.5, 1.7  # the camera's pitch and focal length, and the height and position
_LEAST_DIP = 0.02  # a ray that does not descend is taken to, so that it has a ground to slide along


def patterns(
    sights: Sequence[Vec], sigmas_m: Sequence[tuple[float, float]], velocities: Sequence[Vec], doubts: Sequence[float]
) -> Array:
    """For each object of a frame, its displacement north and east by one sigma of each error.

    `sights` lead from the vehicle to them in NED. Four errors act across the line of sight and four along it, and
    each four are scaled to the stated `sigmas_m`. That is by one factor for the frame: a track's own sigma depends on
    its age, and would bend the pattern. The last two errors are the `doubts` of heading and of time.
    """
    north, east, down = np.array(sights).T
    ground = north + 1j * east + 1e-6
    ahead = np.exp(1j * np.angle(ground.sum()))
    x, y, z = (ground / ahead).real, (ground / ahead).imag, np.maximum(down, _LEAST_DIP * np.abs(ground) + 1e-3)
    dip = math.atan2(z.sum(), x.sum())
    c, s, one, zero = math.cos(dip), math.sin(dip), np.ones_like(x), np.zeros_like(x)
    depth = c * x + s * z
    across = (-y, x, zero), (-c * y, depth, -s * y), (-s * y, s * x - c * z, c * y), (zero, one, zero)
    along = (z, zero, -x), (x - c * depth, y, z - s * depth), (zero, zero, one), (one, zero, zero)
    forward, right, below = np.array(across + along).swapaxes(0, 1)
    fours = ((forward + 1j * right - (x + 1j * y) * below / z).T * (_ACROSS + _ALONG)).reshape(-1, 2, 4)
    fours *= ahead * np.median(sigmas_m / np.linalg.norm(fours, axis=2), axis=0)[:, None]
    travel = np.array(velocities)[:, :2].dot([1, 1j])
    every = np.column_stack([fours.reshape(len(x), -1), 1j * doubts[0] * ground, doubts[1] * travel])
    return np.stack([every.real, every.imag], axis=1)
