"""Readers for single NMEA fields. An empty field is None; a bad one raises ValueError."""

import calendar
import functools
import re
from datetime import date

_ANGLE = re.compile(r"(\d*)(\d\d(?:\.\d*)?)")


def number(text: str, name: str, low: float, high: float) -> float | None:
    if not text.strip():
        return None
    try:
        value = float(text)
    except ValueError:
        raise ValueError(f"{name} is {text!r}, not a number") from None
    if not low <= value <= high:
        raise ValueError(f"{name} is {text}, outside {low:g} to {high:g}")
    return value


@functools.lru_cache(4)  # an epoch's sentences repeat it
def time_of_day(text: str) -> float | None:
    """Seconds since midnight, from hhmmss.ss."""
    if not text:
        return None
    if len(text) < 6 or not text[:6].isdigit() or text[6:7] not in ("", "."):
        raise ValueError(f"the time is {text!r}, not hhmmss")
    hours, minutes, seconds = int(text[:2]), int(text[2:4]), float(text[4:])
    if hours > 23 or minutes > 59 or not seconds < 61:
        raise ValueError(f"the time {text} is no time of day")
    return hours * 3600 + minutes * 60 + seconds


@functools.lru_cache(16)
def midnight(year: str, month: str, day: str) -> int | None:
    """The start of a date. None for one that is empty or impossible: the position may still be good."""
    if not (year + month + day).isdigit():
        return None
    try:
        full_year = int(year) + (0 if len(year) > 2 else 1900 if int(year) >= 80 else 2000)
        return calendar.timegm(date(full_year, int(month), int(day)).timetuple()) if 1980 <= full_year < 2200 else None
    except (ValueError, OverflowError):
        return None


@functools.lru_cache(4)  # an epoch's sentences repeat it
def place(lat: str, north: str, lon: str, east: str) -> tuple[float, float] | None:
    """Degrees. Exactly 0, 0 is how some receivers say that they have no fix."""
    if not lat or not lon:
        return None
    found = _degrees(lat, north, ("N", "S"), 90), _degrees(lon, east, ("E", "W"), 180)
    return found if any(found) else None


def _degrees(text: str, side: str, sides: tuple[str, str], most: int) -> float:
    """The minutes are the two digits before the point and the rest; the degrees have any width."""
    found = _ANGLE.fullmatch(text)
    if not found or side not in sides:
        raise ValueError(f"{text},{side} is not degrees and minutes with {sides[0]} or {sides[1]}")
    minutes = float(found[2])
    degrees = int(found[1][-9:] or 0) + minutes / 60
    if minutes > 60 or degrees > most:
        raise ValueError(f"{text},{side} is out of range")
    return degrees if side == sides[0] else -degrees


def heading(text: str) -> float | None:
    value = number(text, "the heading", -360, 720)
    return None if value is None else value % 360
