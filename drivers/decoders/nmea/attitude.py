"""Heading and tilt sentences. Each reader takes the fields and gives a reading, or None if it is of another kind."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from drivers.decoders.base import Settings
from drivers.decoders.nmea.fields import heading, number, time_of_day

COMPASS_SIGMA_DEG = 2.0
_FLOAT_SIGMA_DEG = 20.0  # a baseline of a metre or two whose cycles are not resolved is off by decimetres
_UNMEASURED_TILT_DEG = 3.0  # two antennas give one tilt, and the other is sent as 0


class NoSolution(Exception):
    """The device says that its values are not to be used. The text follows the sentence's name."""


@dataclass(slots=True)
class Reading:
    yaw: float | None = None
    pitch: float | None = None
    roll: float | None = None
    time_of_day: float | None = None
    gps_second: float | None = None
    sigma_yaw: float | None = None
    sigma_tilt: float | None = None
    degraded: bool = False
    magnetic: bool = False
    notice: str | None = None


def pitch(text: str) -> float | None:
    return number(text, "the pitch", -90, 90)


def roll(text: str) -> float | None:
    return number(text, "the roll", -180, 180)


def _pashr(f: list[str], settings: Settings) -> Reading | None:
    if f[1] == "ATT":
        return _pashr_att(f)
    if f[1] == "HPR":
        fixed = f[8] in ("", "0") and f[9] != "1"  # the last says that it is still measuring its baseline
        return _by_carrier(Reading(heading(f[3]), pitch(f[4]), roll(f[5]), time_of_day(f[2])), fixed)
    if f[1][:1].isalpha():
        return None  # POS, SAT, ACK and others share the address
    # Vendors give the last flag opposite meanings, so it counts only when the vendor is known.
    faults = {"sbg": ("1",), "applanix": ("0",), "trimble": ("0", "1", "2"), None: ()}
    if f[11] in faults[settings.pashr_vendor]:
        raise NoSolution("says that its inertial unit is at fault or not aligned")
    sigma_roll, sigma_pitch, sigma_yaw = (number(text, "an error", 0, 1000) or None for text in f[7:10])
    sigma_tilt = max(sigma_roll or 0, sigma_pitch or 0) or None
    angles = heading(f[2]), pitch(f[5]), roll(f[4])
    return Reading(*angles, time_of_day(f[1]), sigma_yaw=sigma_yaw, sigma_tilt=sigma_tilt, magnetic=f[3] == "M")


def _pashr_att(f: list[str]) -> Reading | None:
    """Pitch comes before roll here, and the time is the GPS second of the week."""
    reading = Reading(heading(f[3]), pitch(f[4]), roll(f[5]), gps_second=number(f[2], "the time", 0, 604_800))
    if f[8] not in ("", "0"):  # the carrier's cycles are not resolved
        if not reading.pitch and not reading.roll:
            raise NoSolution("has no solution")
        reading.sigma_yaw, reading.sigma_tilt, reading.degraded = 3.0, 3.0, True
    return reading


def _prdid(f: list[str], settings: Settings) -> Reading:
    return Reading(heading(f[3]), pitch(f[1]), roll(f[2]))


def _hdt(f: list[str], settings: Settings) -> Reading:
    return Reading(heading(f[1]), magnetic=f[2] == "M")


def _hdm(f: list[str], settings: Settings) -> Reading:
    return Reading(heading(f[1]), magnetic=True)


def _ths(f: list[str], settings: Settings) -> Reading | None:
    if f[2] == "E":
        return Reading(heading(f[1]), sigma_yaw=3.0, degraded=True)
    if f[2] != "A":
        raise NoSolution("says that its heading is invalid, typed in or simulated")
    return Reading(heading(f[1]))


def _by_carrier(reading: Reading, fixed: bool) -> Reading:
    if not fixed:
        reading.sigma_yaw, reading.sigma_tilt, reading.degraded = _FLOAT_SIGMA_DEG, _FLOAT_SIGMA_DEG, True
    return reading


def _hpr(f: list[str], settings: Settings) -> Reading:
    """Unicore's. Its quality is numbered as GGA's."""
    if f[5] not in ("4", "5"):
        raise NoSolution("has no solution from the carrier")
    reading = Reading(heading(f[2]), pitch(f[3]), roll(f[4]), time_of_day(f[1]))
    if not reading.roll:
        reading.sigma_tilt, reading.degraded = _UNMEASURED_TILT_DEG, True
        reading.sigma_yaw = 0.3
    return _by_carrier(reading, f[5] == "4")


def _ptnl(f: list[str], settings: Settings) -> Reading | None:
    """Trimble's AVR, where 3 is fixed and 2 float."""
    if f[1] != "AVR":
        return None
    if f[10] not in ("2", "3"):
        raise NoSolution("has no solution from the carrier")
    return _by_carrier(Reading(heading(f[3]), pitch(f[5]), roll(f[7]), time_of_day(f[2])), f[10] == "3")


def _hdg(f: list[str], settings: Settings) -> Reading | None:
    sensor, deviation, variation = heading(f[1]), _easterly(f[2], f[3]), _easterly(f[4], f[5])
    if sensor is None:
        return Reading()
    yaw = (sensor + (deviation or 0) + (variation or 0)) % 360
    return Reading(yaw, sigma_yaw=COMPASS_SIGMA_DEG, magnetic=variation is None)


def _easterly(text: str, side: str) -> float | None:
    value = number(text, "a compass correction", 0, 180)
    if value and side not in ("E", "W"):
        raise ValueError(f"the compass correction {text} is neither E nor W")
    return -value if value and side == "W" else value


def _xdr(f: list[str], settings: Settings) -> Reading | None:
    """Angles are chosen by name, as a rudder's has the same type and unit."""
    angles = {f[i + 3].upper(): f[i + 1] for i in range(1, len(f) - 3, 4) if f[i] == "A" and f[i + 2] == "D"}
    pitch_text = angles.get("PTCH") or angles.get("PITCH") or angles.get("TRIM", "")
    roll_text = angles.get("ROLL") or angles.get("HEEL", "")
    return Reading(None, pitch(pitch_text), roll(roll_text)) if pitch_text or roll_text else None


def _psat(f: list[str], settings: Settings) -> Reading | None:
    if f[1] != "HPR":
        return None
    reading = Reading(heading(f[3]), pitch(f[4]), roll(f[5]), time_of_day(f[2]))
    if f[6] == "G":  # coasting on its gyro
        reading.sigma_yaw, reading.degraded = 1.0, True
    return reading


def _psxn(f: list[str], settings: Settings) -> Reading | None:
    return Reading(heading(f[4]), pitch(f[3]), roll(f[2])) if f[1] == "23" else None


def _vectornav(f: list[str], settings: Settings) -> Reading:
    reading = Reading(heading(f[1]), pitch(f[2]), roll(f[3]), magnetic=settings.vectornav_yaw == "magnetic")
    if settings.vectornav_yaw is None and settings.declination_deg is not None:
        reading.magnetic = True
    elif settings.vectornav_yaw is None:
        reading.sigma_yaw = 10.0
        reading.notice = (
            f"${f[0]} does not say whether its yaw is true or magnetic, so its error is taken as 10°; "
            'set vectornav_yaw = "true" or "magnetic" on the source'
        )
    return reading


def _tss1(f: list[str], settings: Settings) -> Reading | None:
    text = f[1]
    if text[13].islower():
        raise NoSolution("says that it is still settling")
    roll_deg, pitch_deg = int(text[14:19]) / 100, int(text[20:25]) / 100
    if abs(roll_deg) + abs(pitch_deg) >= 90:
        raise ValueError(f"a roll of {roll_deg}° with a pitch of {pitch_deg}° is out of range")
    if settings.tss1_roll == "tss":  # the angle of the athwartships axis to the horizontal
        roll_deg = math.degrees(math.asin(math.sin(math.radians(roll_deg)) / math.cos(math.radians(pitch_deg))))
    return Reading(None, pitch_deg, roll_deg)


READERS: dict[str, Callable[[list[str], Settings], Reading | None]] = {
    "PASHR": _pashr,
    "PRDID": _prdid,
    "HDT": _hdt,
    "HDM": _hdm,
    "THS": _ths,
    "HDG": _hdg,
    "XDR": _xdr,
    "PSAT": _psat,
    "PSXN": _psxn,
    "HPR": _hpr,
    "PTNL": _ptnl,
    "VNYMR": _vectornav,
    "VNYPR": _vectornav,
    "TSS1": _tss1,
}
