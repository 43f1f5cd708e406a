"""Where a photo's camera looked, from each maker's tags."""

import math
from typing import NamedTuple

from drivers.decoders.angles import euler_of
from drivers.decoders.cross_checks import ALL_ZEROS, Angles, Verdict, judge
from drivers.pictures.headers import Header, number
from drivers.pictures.makers import Quirks

NO_ANGLES = "it has no gimbal angles"
TWO_PITCHES = "its maker may count the camera's pitch from level or from straight down, so its angles are not used"
_MOST_RAISED_DEG = 30.0  # above level; a larger pitch is counted from straight down


class Aim(NamedTuple):
    tagged_deg: Angles | None
    verdict: Verdict


def aim_of(header: Header, quirks: Quirks) -> Aim:
    """Only DJI's tags are held against the aircraft's heading, as its gimbals keep a north of their own."""
    xmp, heading_deg = header.xmp, None
    if angles := _angles(xmp, "Gimbal{}Degree"):
        heading_deg = number(xmp.get("FlightYawDegree"), -360, 360)
    else:  # Skydio's, or Parrot's
        angles = _angles(header.structure("CameraOrientationNED"), "{}") or _angles(xmp, "Camera{}Degree")
    if not angles:
        return _pix4d(_angles(header.namespace("Camera"), "{}"), quirks)
    return Aim(angles if any(angles) else None, judge(angles, heading_deg, quirks.pans))


def _angles(tags: dict[str, str], name: str) -> Angles | None:
    yaw, pitch, roll = (
        number(tags.get(name.format(axis)), -top, top) for axis, top in (("Yaw", 360), ("Pitch", 180), ("Roll", 360))
    )
    return (
        None
        if yaw is None or pitch is None or (roll is None and name.format("Roll") in tags)
        else (yaw, pitch, roll or 0.0)
    )


def _pix4d(angles: Angles | None, quirks: Quirks) -> Aim:
    if not angles or not any(angles):
        return Aim(None, Verdict(None, words=ALL_ZEROS if angles else NO_ANGLES))
    yaw, pitch, roll = angles
    if quirks.pitch_from == "level" and pitch <= _MOST_RAISED_DEG:
        return Aim(angles, Verdict(angles))
    least_deg = _MOST_RAISED_DEG if quirks.pitch_from == "either" else quirks.least_pitch_deg
    if quirks.pitch_from == "level" or pitch < least_deg:
        return Aim(None, Verdict(None, words=TWO_PITCHES))
    angles = _from_nadir(yaw, pitch, roll * quirks.roll_sign)
    return Aim(angles, Verdict(angles))


def _from_nadir(*angles_deg: float) -> Angles:
    """Pix4D's are those of a body whose camera looks straight down, with the picture's top towards the nose."""
    (cy, sy), (cp, sp), (cr, sr) = ((math.cos(a), math.sin(a)) for a in (math.radians(d) / 2 for d in angles_deg))
    w, x = cy * cp * cr + sy * sp * sr, cy * cp * sr - sy * sp * cr
    y, z = cy * sp * cr + sy * cp * sr, sy * cp * cr - cy * sp * sr
    if not any(angles_deg[1:]):  # exactly down, where yaw and roll could share the turn in any way
        return angles_deg[0], -90.0, 0.0
    return euler_of(w + y, x + z, y - w, z - x)  # then pitched down by 90°
