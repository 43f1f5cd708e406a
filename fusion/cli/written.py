"""Places as people write them, and as the map shows them."""

import re

from fusion.config import ConfigError
from fusion.geodesy import geoid_height
from fusion.geodesy.mgrs import mgrs_to_latlon

FORMS = 'LAT,LON,HAE; or degrees and minutes, or MGRS, then a comma and a height, as in "31T FJ 60349 73817, 764 m MSL"'
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_HEIGHT = re.compile(rf"(?i)\s*({_NUMBER})\s*m?\s*(msl|hae)?\s*")
_MINUTES = re.compile(r"(?i)\s*(\d+)°\s*(\d+\.?\d*)['′]\s*([NS])[\s,]*(\d+)°\s*(\d+\.?\d*)['′]\s*([EW])\s*")
_DEGREES = re.compile(rf"(?i)\s*({_NUMBER})\s*,\s*({_NUMBER})\s*")
_GRID = re.compile(r"(?i)\s*\d{0,2}\s*[a-z]\s*[a-z]{2}\s*\d+\s*\d+\s*")


def is_place(text: str) -> bool:
    """Or else it may be a name."""
    head = text.rpartition(",")[0]
    if any(form.fullmatch(head) for form in (_DEGREES, _MINUTES, _GRID)) or _MINUTES.fullmatch(text):
        return True
    return ("," in text and not set(text) - set("0123456789+-.,eE ")) or bool(
        _GRID.fullmatch(text) and text.count(" ") > 1
    )


def position(text: str, option: str, form: str = FORMS) -> tuple[float, float, float]:
    """Latitude, longitude and ellipsoid height. Raises ConfigError."""
    head, _, tail = text.rpartition(",")
    try:
        if not (height := _HEIGHT.fullmatch(tail)) or not head or abs(float(height[1])) >= 1e12:
            raise ValueError(f"write {form}")
        lat_deg, lon_deg = _lat_lon(head, form)
    except ValueError as error:
        raise ConfigError(f"{option} is {text!r}; {error}") from None
    above_sea = (height[2] or "").lower() == "msl"
    return lat_deg, lon_deg, float(height[1]) + (geoid_height(lat_deg, lon_deg) if above_sea else 0.0)


def _lat_lon(text: str, form: str) -> tuple[float, float]:
    if _GRID.fullmatch(text):
        return mgrs_to_latlon(text)
    if (found := _MINUTES.fullmatch(text)) and max(float(found[2]), float(found[5])) < 60:
        lat_deg, lon_deg = (
            (int(found[at]) + float(found[at + 1]) / 60) * (-1 if found[at + 2] in "SWsw" else 1) for at in (1, 4)
        )
    elif (found := _DEGREES.fullmatch(text)) and abs(float(found[2])) < 1e12:
        lat_deg, lon_deg = float(found[1]), float(found[2])
    else:
        raise ValueError(f"write {form}")
    if abs(lat_deg) > 90:
        raise ValueError("the latitude comes first, and is from -90 to 90")
    return lat_deg, lon_deg
