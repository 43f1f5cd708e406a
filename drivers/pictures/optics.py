"""A photo's lens."""

import contextlib
import math
from typing import NamedTuple

from drivers.pictures.headers import Header

_FULL_FRAME_MM = math.hypot(36, 24)
_MM_PER_UNIT = {2: 25.4, 3: 10.0, 4: 1.0}
_THERMAL = {"MAVIC2-ENTERPRISE-ADVANCED": (9.0, 7.68), "FLIR": (None, 10.88), "XT2": (None, 10.88)}
"""Cameras of 640 × 512 that do not state their sensor: its focal length if fixed, and its width, in millimetres."""


class Optics(NamedTuple):
    """In the pixels of the file as it is. `centre_px` comes only from the maker's calibration."""

    focal_px: tuple[float, float]
    centre_px: tuple[float, float] | None = None
    distortion: tuple[float, ...] | None = None


def number(value: object, low: float = -1e9, high: float = 1e9) -> float | None:
    try:
        return found if low <= (found := float(value)) <= high else None  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None


def optics_of(header: Header) -> Optics:
    """Raises ValueError."""
    (width, height), exif = header.size_px, header.exif
    full_width, full_height = number(exif.get(40962), 1) or width, number(exif.get(40963), 1) or height
    if abs(width * full_height / (height * full_width) - 1) > 0.02:
        raise ValueError("it has been cropped or turned, so its lens is not known")
    zoom, focal_mm, focal_px = number(exif.get(41988), 1, 1000) or 1.0, number(exif.get(37386), 0.1, 5000), None
    fixed_mm, sensor_mm = _THERMAL.get(str(exif.get(272)), (None, 0.0)) if width * 4 == height * 5 else (None, 0.0)
    if equivalent_mm := number(exif.get(41989), 1, 50_000):
        focal_px = equivalent_mm * math.hypot(width, height) / _FULL_FRAME_MM
    elif sensor_mm and (known_mm := focal_mm or fixed_mm):
        focal_px = known_mm * width / sensor_mm
    elif focal_mm and (density := number(exif.get(41486), 1, 1e6)) and exif.get(41488) in _MM_PER_UNIT:
        focal_px = focal_mm * density / _MM_PER_UNIT[exif[41488]] * width / full_width
    # A resizer may rewrite the size in the EXIF, but leaves the maker's own figures alone.
    calibrated_width = 2 * (number(header.xmp.get("CalibratedOpticalCenterX"), 1) or full_width / 2)
    own = _calibration(header, width / calibrated_width) if zoom == 1 else None
    if own and (focal_px is None or abs(math.log(own.focal_px[0] / focal_px)) < 0.15):
        return own
    if focal_px is None:
        raise ValueError("it states no focal length and sensor")
    return Optics((focal_px * zoom,) * 2)


def _calibration(header: Header, scale: float) -> Optics | None:
    """DewarpData is a date, then fx, fy, the centre from the image's middle, and OpenCV's five terms."""
    with contextlib.suppress(ValueError):
        fx, fy, cx, cy, *terms = map(float, header.xmp.get("DewarpData", "").rpartition(";")[2].split(","))
        (width, height), sane = header.size_px, all(abs(each) < 1e6 for each in (fx, fy, cx, cy, *terms))
        if len(terms) == 5 and sane and min(fx, fy) * scale > 1 and max(abs(cx), abs(cy)) * scale < height / 4:
            centre = (width - 1) / 2 + cx * scale, (height - 1) / 2 + cy * scale
            return Optics((fx * scale, fy * scale), centre, None if header.xmp.get("DewarpFlag") == "1" else (*terms,))
    return None
