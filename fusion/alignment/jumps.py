"""An instrument as its own witness: a reading that leaves its course faster than the vehicle can."""

import math
from typing import NamedTuple

from drivers.messages import Attitude
from fusion.alignment.series import Series
from fusion.geodesy.algebra import ZERO, Vec

JUMPS_KEPT = 16
OWNED_SIGMAS = 3.0  # a jump within this many of an instrument's stated error is one that it has owned up to
_LEAST_DEG, _LONGEST_S = 3.0, 0.21  # between slower samples, a real turn can begin and end
_TURN_SHARE = 3.0  # of the turn just before and after, by which uneven time stamps can stretch one step
STEEPEST_DEG = 60.0  # towards the vertical, a small error of tilt is a large one of yaw


class Jump(NamedTuple):
    """The instrument in use has been off its former course since `time`, and has not said why.

    A `rough` one came while there were no positions, so the vehicle's own way is in it too.
    """

    time: float
    ned_m: Vec = ZERO
    yaw_deg: float = 0.0
    rough: bool = False


def heading_jumps(series: Series[Attitude], count: int, sigma_deg: float) -> list[Jump]:
    """Those that the last `count` samples have confirmed. A heading that is held between its updates has none."""
    samples, times, jumps = series.samples, series.times, list[Jump]()
    for index in range(max(len(samples) - 1 - count, 2), len(samples) - 1):
        old, new = samples[index - 1], samples[index]
        if abs((new.yaw_deg or 0.0) - (old.yaw_deg or 0.0)) < _LEAST_DEG:
            continue
        yaws, (first, second, third, fourth) = (
            [s.yaw_deg or 0.0 for s in samples[index - 2 : index + 2]],
            times[index - 2 : index + 2],
        )
        before, step, after = (math.remainder(yaws[k + 1] - yaws[k], 360) for k in range(3))
        if not (before and after) or third - second > _LONGEST_S or abs(new.pitch_deg or 0.0) > STEEPEST_DEG:
            continue
        stretch = max((third - second) / min(second - first, fourth - third), 1.0)
        stated_deg = max(sigma_deg, old.sigma_yaw_deg or 0.0, new.sigma_yaw_deg or 0.0)
        if abs(step) > max(_LEAST_DEG, OWNED_SIGMAS * stated_deg) + _TURN_SHARE * stretch * max(
            abs(before), abs(after)
        ):
            jumps.append(Jump((second + third) / 2, yaw_deg=step - (before + after) / 2))
    return jumps
