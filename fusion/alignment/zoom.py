"""Which field of view a camera had at an instant."""

import bisect
import math
from collections.abc import Sequence

from drivers.messages import Gimbal
from fusion.alignment.series import HISTORY_S, SAME_INSTANT_S, Series
from fusion.config.schema import Timing
from fusion.geodesy.evaluate import DEG, RAD

_LEAST_LIFE_S, _MOST_LIFE_S = 2.0, 10.0  # in between, a repeated report lasts for 3.5 intervals, as a series' gap does
_STOPPED = Gimbal(
    None,
    None,
    why_no_fov='the camera has stopped reporting its field of view; check its source, or set lens = "fixed" on it',
)
_UNHEARD = Gimbal(
    None,
    None,
    why_no_fov='the camera has not reported its field of view; check its source, or set lens = "fixed" on it',
)


class Zooms:
    """A report holds until the next, or until that is overdue.

    One of a `fixed_fov` counts only where the camera itself says nothing better.
    """

    def __init__(self, timing: Timing, has_lens: bool, zooms: bool = False) -> None:
        self._real, self._fixed = (Series[Gimbal](timing, far_ahead_s=HISTORY_S) for _ in range(2))
        self._has_lens, self._unheard = has_lens, _UNHEARD if zooms else None

    def extend(self, entries: Sequence[tuple[float, str, Gimbal]]) -> None:
        real: list[tuple[float, str, Gimbal]] = []
        fixed: list[tuple[float, str, Gimbal]] = []
        for entry in entries:
            if _speaks(message := entry[2]) or (message.fixed_fov and message.az_deg is None):
                (fixed if message.fixed_fov else real).append(entry)
        self._real.extend(real)
        self._fixed.extend(fixed)

    def at(self, time: float) -> Gimbal | None:
        real = _held(self._real, time)
        if not self._fixed.times:
            return real or self._unheard
        fixed = _held(self._fixed, time)
        if real and real.zoom_ratio and not (real.hfov_deg or self._has_lens) and fixed and fixed.hfov_deg:
            hfov_deg, vfov_deg = (
                fov and 2 * DEG * math.atan(math.tan(fov * RAD / 2) / real.zoom_ratio)
                for fov in (fixed.hfov_deg, fixed.vfov_deg)
            )
            return Gimbal(None, None, hfov_deg=hfov_deg, vfov_deg=vfov_deg)
        return real or (self._unheard if fixed is None else fixed if _speaks(fixed) else None)


def _speaks(message: Gimbal) -> bool:
    return bool(message.fov is not None or message.hfov_deg or message.zoom_ratio or message.why_no_fov)


def _held(series: Series[Gimbal], time: float) -> Gimbal | None:
    """A report that came before any sensor gave the time may be dated by a computer that is months ahead."""
    times = series.times
    if times and times[0] > time + HISTORY_S and series.samples[-1].time is None:
        return series.samples[-1]
    report = series.held(time)
    if report and report.fov_repeats and not report.why_no_fov:
        after = bisect.bisect_right(times, time + SAME_INSTANT_S)
        if time - times[after - 1] > min(max(3.5 * (series.interval_s(after) or 0.0), _LEAST_LIFE_S), _MOST_LIFE_S):
            return _STOPPED
    return report
