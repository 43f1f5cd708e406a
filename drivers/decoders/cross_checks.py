"""What a drone's photos, subtitles and logs say of its gimbal and height, held against its other instruments."""

import math
from typing import NamedTuple

Angles = tuple[float, float, float]
"""Yaw from north, pitch from level, and roll."""

BAROMETER_M = 100.0
"""One sigma of DJI's "absolute" height without RTK. Real files put a take-off 58, 67 and 129 m under the sea."""
DATUM_M = 30.0
"""One sigma of the geoid, for a height that may be above it or above the ellipsoid."""
UNKNOWN_FOV = "unknown"
"""The `fov` of a picture that does not state its lens. It ends the report of the picture before."""
_AGREED_DEG = 5.0  # sound yaws of a Phantom 3 and a Phantom 4 RTK are up to 3.4° apart
_MOST_COVERED_DEG = 60.0  # beyond this the arc of places is too bent for an ellipse
_SIGMAS_APART = 1.5  # a 90 % bound reaches 1.64, which leaves room for the other yaw's own error
_NADIR_DEG = -80.0
_LAG_S, _SETTLING_S = 0.4, 1.0  # allowed to a gimbal that follows a turn; a real log's needs 0.05 s
_PAN_DEG, _PAN_STEP_DEG, _DRIFT_DEG_S = 15.0, 5.0, 2.0  # a pan is longer than a leap, and faster than a drift

ALL_ZEROS = "the gimbal's angles are exactly 0, 0, 0, which is what an aircraft writes that does not record them"
YAW_REPLACED = "the gimbal's yaw disagrees with the aircraft's heading, which is used instead; the bound covers both"
YAW_DOUBTED = (
    "the gimbal's yaw disagrees with the aircraft's heading, and this camera is not known to pan; the bound covers both"
)
YAW_REFUSED = (
    f"the gimbal's yaw is over {_MOST_COVERED_DEG:g}° from the aircraft's heading, and this camera is not known to "
    "pan, so its angles are not used"
)
PANNED = "the gimbal was seen to pan, so its yaw is believed from here on"


class Verdict(NamedTuple):
    """`words` are why there are no angles, or else a notice, if any."""

    angles_deg: Angles | None
    sigma_yaw_deg: float | None = None
    words: str = ""


def judge(angles: Angles, heading_deg: float | None, pans: bool | None) -> Verdict:
    """For one instant. `pans` is None where it is not known whether the camera can look aside."""
    if not any(angles):
        return Verdict(None, words=ALL_ZEROS)
    if pans or heading_deg is None:
        return Verdict(angles)
    return _cover(angles, _offset_deg(angles, heading_deg), replace=pans is False)


class YawWatch:
    """For a log. It tells a lasting offset from the lag in a turn, and sees for itself whether the gimbal pans."""

    def __init__(self, may_pan: bool = True) -> None:
        self._may_pan = may_pan
        self._last: tuple[float, float, float] | None = None
        self._lasting_deg = self._lag_deg = self._panned_deg = 0.0

    def judge(self, angles: Angles, heading_deg: float | None, time: float) -> Verdict:
        if not any(angles) or self._panned_deg > _PAN_DEG:
            return judge(angles, None, True)
        if heading_deg is None:  # what was found still holds
            return _cover(angles, self._lasting_deg, replace=True)
        offset_deg, last = _offset_deg(angles, heading_deg), self._last
        self._last = time, heading_deg, offset_deg
        if last and (step_s := time - last[0]) > 0:
            turn_deg = abs(_wrap(heading_deg - last[1]))
            self._lag_deg = max(_LAG_S * turn_deg / step_s, self._lag_deg * math.exp(-step_s / _SETTLING_S))
            away_deg = abs(offset_deg) - abs(last[2])
            alone = self._may_pan and self._lag_deg < _AGREED_DEG and 4 * turn_deg < abs(away_deg)
            away_deg = _clip(away_deg, _PAN_STEP_DEG) if alone else 0.0
            self._panned_deg = max(self._panned_deg + away_deg - _DRIFT_DEG_S * step_s, 0.0)
            if self._panned_deg > _PAN_DEG:
                return Verdict(angles, words=PANNED)
        # The lasting offset moves only as far as the lag cannot explain.
        self._lasting_deg = _wrap(offset_deg + _clip(_wrap(self._lasting_deg - offset_deg), self._lag_deg))
        verdict = _cover(angles, self._lasting_deg, replace=True)
        sure = last and abs(offset_deg) - self._lag_deg > _AGREED_DEG
        return verdict if sure or not verdict.angles_deg else verdict._replace(words="")


def _offset_deg(angles: Angles, heading_deg: float) -> float:
    """Straight down, roll turns the picture as yaw does. Past that, both are written half a turn round."""
    yaw, pitch, roll = angles
    return _wrap(yaw + (roll if pitch < _NADIR_DEG else 180.0 * (abs(_wrap(roll)) > 135)) - heading_deg)


def _cover(angles: Angles, offset_deg: float, replace: bool) -> Verdict:
    """The aircraft's is the better one: in a real log with a steady 12° between them, it is what the course follows."""
    if abs(offset_deg) <= _AGREED_DEG:
        return Verdict(angles)
    if abs(offset_deg) > _MOST_COVERED_DEG:
        return Verdict(None, words=YAW_REFUSED)
    sigma_deg = round(abs(offset_deg) / _SIGMAS_APART, 2)
    if not replace:
        return Verdict(angles, sigma_deg, YAW_DOUBTED)
    return Verdict((round(_wrap(angles[0] - offset_deg), 6), *angles[1:]), sigma_deg, YAW_REPLACED)


def _wrap(angle_deg: float) -> float:
    return math.remainder(angle_deg, 360)


def _clip(value: float, most: float) -> float:
    return min(max(value, -most), most)
