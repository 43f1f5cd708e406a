"""Which field of view a camera had at an instant."""

import math
from collections.abc import Sequence

from drivers.messages import Gimbal
from fusion.alignment.series import HISTORY_S, Series
from fusion.config.schema import Timing
from fusion.geodesy.evaluate import DEG, RAD


class Zooms:
    """A report holds until the next. One of a `fixed_fov` counts only where the camera itself says nothing better."""

    def __init__(self, timing: Timing, has_lens: bool) -> None:
        self._real, self._fixed = (Series[Gimbal](timing, far_ahead_s=HISTORY_S) for _ in range(2))
        self._has_lens = has_lens

    def extend(self, entries: Sequence[tuple[float, str, Gimbal]]) -> None:
        real: list[tuple[float, str, Gimbal]] = []
        fixed: list[tuple[float, str, Gimbal]] = []
        for entry in entries:
            message = entry[2]
            if message.fov is not None or message.hfov_deg or message.zoom_ratio:
                (fixed if message.fixed_fov else real).append(entry)
        self._real.extend(real)
        self._fixed.extend(fixed)

    def at(self, time: float) -> Gimbal | None:
        real = _held(self._real, time)
        if not self._fixed.times:
            return real
        fixed = _held(self._fixed, time)
        if real and real.zoom_ratio and not (real.hfov_deg or self._has_lens) and fixed and fixed.hfov_deg:
            hfov_deg, vfov_deg = (
                fov and 2 * DEG * math.atan(math.tan(fov * RAD / 2) / real.zoom_ratio)
                for fov in (fixed.hfov_deg, fixed.vfov_deg)
            )
            return Gimbal(None, None, hfov_deg=hfov_deg, vfov_deg=vfov_deg)
        return real or fixed


def _held(series: Series[Gimbal], time: float) -> Gimbal | None:
    """A report that came before any sensor gave the time may be dated by a computer that is months ahead."""
    misdated = series.times and series.times[0] > time + HISTORY_S and series.samples[-1].time is None
    return series.samples[-1] if misdated else series.held(time)
