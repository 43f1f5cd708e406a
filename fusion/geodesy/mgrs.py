"""The Military Grid Reference System, which search teams read their maps in. On WGS84, poles included."""

import cmath
import math
import re

_A_M, _F = 6_378_137.0, 1 / 298.257223563
_N, _E = _F / (2 - _F), math.sqrt(_F * (2 - _F))
_UTM_M = 0.9996 * _A_M / (1 + _N) * (1 + _N**2 / 4 + _N**4 / 64)
_UPS_M = 2 * 0.994 * _A_M / math.sqrt((1 + _E) ** (1 + _E) * (1 - _E) ** (1 - _E))
# Krüger's series to the third order, there and back: within a millimetre across a zone.
_THERE = _N / 2 - 2 * _N**2 / 3 + 5 * _N**3 / 16, 13 * _N**2 / 48 - 3 * _N**3 / 5, 61 * _N**3 / 240
_BACK = _N / 2 - 2 * _N**2 / 3 + 37 * _N**3 / 96, _N**2 / 48 + _N**3 / 15, 17 * _N**3 / 480
_BANDS, _LETTERS = "CDEFGHJKLMNPQRSTUVWX", "ABCDEFGHJKLMNPQRSTUVWXYZ"
_POLAR_COLUMNS = "JKLPQRSTUXYZABCFGHJKLPQR"  # from 800 km east
_REFERENCE = re.compile(r"(\d{1,2})?([A-HJ-NP-Z])([A-HJ-NP-Z])([A-HJ-NP-Z])((?:\d\d){0,5})")


def latlon_to_mgrs(lat_deg: float, lon_deg: float) -> str:
    """The square metre that holds a place."""
    lon_deg, isometric = (lon_deg + 180) % 360 - 180, _isometric(min(abs(lat_deg), 90 - 1e-12))
    if -80 <= lat_deg < 84:
        zone, east_m, north_m = _utm(lat_deg, lon_deg)
        column, row = (zone - 1) % 3 * 8 + int(east_m // 1e5) - 1, (int(north_m // 1e5) + 5 * (1 - zone % 2)) % 20
        square = f"{zone:02d}{_band(lat_deg)} {_LETTERS[column]}{_LETTERS[row]}"
    else:
        northern, away = lat_deg > 0, cmath.rect(_UPS_M * math.exp(-isometric), math.radians(lon_deg))
        east_m, north_m = round(2e6 + away.imag, 4), round(2e6 + (-away.real if northern else away.real), 4)
        row = int(north_m // 1e5) - (13 if northern else 8)
        square = (
            f"{('YZ' if northern else 'AB')[east_m >= 2e6]} {_POLAR_COLUMNS[int(east_m // 1e5) - 8]}{_LETTERS[row]}"
        )
    return f"{square} {int(east_m % 1e5):05d} {int(north_m % 1e5):05d}"


def latlon_to_utm(lat_deg: float, lon_deg: float) -> str:
    """Zone and band, easting and northing, cut to the metre as MGRS is. The polar caps have no UTM, and give MGRS."""
    if not -80 <= lat_deg < 84:
        return latlon_to_mgrs(lat_deg, lon_deg)
    zone, east_m, north_m = _utm(lat_deg, (lon_deg + 180) % 360 - 180)
    return f"{zone}{_band(lat_deg)} {int(east_m)}E {int(north_m)}N"


def mgrs_to_latlon(reference: str) -> tuple[float, float]:
    """The middle of the square that it names. Raises ValueError."""
    wrong = ValueError(f"{reference!r} is no MGRS reference, such as 31T FJ 60349 73817")
    groups = re.findall(r"\d+", reference.strip().lstrip("0123456789"))
    if not (found := _REFERENCE.fullmatch("".join(reference.upper().split()))) or len(set(map(len, groups))) > 1:
        raise wrong
    zone, band, column, row, digits = int(found[1] or 0), *found.groups()[1:]
    half = len(digits) // 2
    east_m, north_m = ((int(part or 0) + 0.5) * 10 ** (5 - half) for part in (digits[:half], digits[half:]))
    if found[1] is None and band in "ABYZ" and (index := _POLAR_COLUMNS.find(column, 12 * (band in "BZ"))) >= 0:
        northern = band in "YZ"
        east_m, north_m = east_m + (index - 12) * 1e5, north_m + (_LETTERS.index(row) - (7 if northern else 12)) * 1e5
        lat_deg = _latitude(-math.log(math.hypot(east_m, north_m) / _UPS_M))
        if (east_m > 0) == (band in "BZ") and lat_deg > (83 if northern else 79):
            return lat_deg if northern else -lat_deg, math.degrees(
                math.atan2(east_m, -north_m if northern else north_m)
            )
    elif (
        1 <= zone <= 60
        and band in _BANDS
        and row < "W"
        and 0 <= (index := _LETTERS.index(column) - (zone - 1) % 3 * 8) < 8
    ):
        middle_deg = _BANDS.index(band) * 8 - 76 + 2 * (band == "X")
        north_m += (_LETTERS.index(row) - 5 * (1 - zone % 2)) * 1e5
        north_m += round((middle_deg * 111_000 - north_m) / 2e6) * 2e6  # the rows repeat every 2,000 km
        plane = complex(north_m, east_m + (index - 4) * 1e5) / _UTM_M
        mercator = cmath.asinh(cmath.tan(plane - sum(k * cmath.sin(2 * i * plane) for i, k in enumerate(_BACK, 1))))
        if abs((lat_deg := _latitude(mercator.real)) - middle_deg) < 5 + 2 * (band == "X"):
            return lat_deg, (math.degrees(mercator.imag) + 6 * zone - 3) % 360 - 180
    raise wrong


def _utm(lat_deg: float, lon_deg: float) -> tuple[int, float, float]:
    zone, isometric = _zone(lat_deg, lon_deg), math.copysign(_isometric(abs(lat_deg)), lat_deg)
    sphere = cmath.atan(cmath.sinh(complex(isometric, math.radians(lon_deg - 6 * zone + 183))))
    plane = _UTM_M * (sphere + sum(k * cmath.sin(2 * i * sphere) for i, k in enumerate(_THERE, 1)))
    return zone, 5e5 + plane.imag, plane.real % 1e7


def _band(lat_deg: float) -> str:
    return _BANDS[min(int((lat_deg + 80) // 8), 19)]


def _zone(lat_deg: float, lon_deg: float) -> int:
    if 56 <= lat_deg < 64 and 3 <= lon_deg < 12:  # Norway
        return 32
    if lat_deg >= 72 and 0 <= lon_deg < 42:  # Svalbard
        return 31 + 2 * int((lon_deg + 3) // 12)
    return int((lon_deg + 180) // 6) + 1


def _isometric(lat_deg: float) -> float:
    return math.asinh(math.tan(math.radians(lat_deg))) - _E * math.atanh(_E * math.sin(math.radians(lat_deg)))


def _latitude(isometric: float) -> float:
    latitude = 0.0
    for _ in range(7):  # each step gains two digits
        latitude = math.atan(math.sinh(isometric + _E * math.atanh(_E * math.sin(latitude))))
    return math.degrees(latitude)
