"""Sentences that are whole messages in themselves: VectorNav's navigation solution and TruPulse's shots."""

from drivers.decoders.base import Settings
from drivers.decoders.nmea.attitude import NoSolution, pitch, roll
from drivers.decoders.nmea.fields import heading, number
from drivers.messages import Attitude, Gimbal, Message, Position, Range
from drivers.times import utc_of_gps

_METRES = {"M": 1.0, "F": 0.3048, "Y": 0.9144}


def read_vnins(f: list[str], settings: Settings) -> list[Message]:
    """Before its first fix the unit sends zeros, and a heading from its magnetometer."""
    second, week = number(f[1], "the time", 0, 604_800), number(f[2], "the week", 0, 9999)
    status = int(f[3], 16)
    mode = status & 3  # 0 not tracking, 1 aligning, 2 tracking, 3 GNSS lost
    if status & 0b10000:
        raise NoSolution("reports a fault of its inertial unit")
    if mode == 0 or not week or second is None:
        raise NoSolution("is not tracking yet (mode 0), so its heading is only magnetic; move the vehicle to align it")
    time = round(utc_of_gps(int(week), second), 6)
    sigma_deg, sigma_m = number(f[13], "an error", 0, 1000) or None, number(f[14], "an error", 0, 1e5) or None
    messages: list[Message] = [
        Attitude(heading(f[4]), pitch(f[5]), roll(f[6]), time, sigma_deg, degraded=mode == 1, instrument="VNINS")
    ]
    lat, lon = number(f[7], "the latitude", -90, 90), number(f[8], "the longitude", -180, 180)
    if mode != 3 and lat is not None and lon is not None and (lat or lon):
        hae_m = number(f[9], "the height", -10_000, 900_000)
        sigmas = sigma_m, sigma_m and 2 * sigma_m
        messages.append(Position(lat, lon, hae_m, None, time, *sigmas, degraded=not status & 4, instrument="VNINS"))
    return messages


def read_pltit(f: list[str], settings: Settings) -> list[Message]:
    """Only HV is a sighting. Its compass is magnetic or a dummy, and counts only with `declination_deg`."""
    if f[1] != "HV" or (distance := number(f[8], "the distance", 0, 1e5)) is None:
        return []
    if f[9] not in _METRES:
        raise ValueError(f"the distance's unit is {f[9]!r}, not M, F or Y")
    poor = f[8].partition(".")[2][1:] == "1"  # the second decimal flags a poor target
    shot = Range(round((distance - 0.01 * poor) * _METRES[f[9]], 4), sigma_range_m=1.0 if poor else 0.3)
    azimuth, inclination = heading(f[4]), pitch(f[6])
    if settings.declination_deg is None or not azimuth or inclination is None:
        return [shot]
    return [Gimbal((azimuth + settings.declination_deg) % 360, inclination, relative_to="earth"), shot]
