"""A photo's lens."""

import contextlib
import math
from typing import NamedTuple

from drivers.pictures.headers import Header, number
from drivers.pictures.makers import Quirks

_FULL_FRAME_MM = math.hypot(36, 24)
_MM_PER_UNIT = {2: 25.4, 3: 10.0, 4: 1.0}
_WIDEST_SENSOR = 1.55  # a picture that is wider is cut from its sensor
_MEND = "; give its lens as size_px and fov_deg under [camera.NAME]"
SHAPE_GUESSED = (
    "a wide photo of an unknown camera is taken to be cut from a 4:3 sensor; if not, its scale is 4 to 9 % off"
)


class Optics(NamedTuple):
    """In the pixels of the file as it is. `centre_px` comes only from the maker's calibration."""

    focal_px: tuple[float, float]
    centre_px: tuple[float, float] | None = None
    distortion: tuple[float, ...] | None = None


def optics_of(header: Header, quirks: Quirks, notices: list[str]) -> Optics:
    """Raises ValueError."""
    (width, height), exif = header.size_px, header.exif
    full_width, full_height = number(exif.get(40962), 1) or width, number(exif.get(40963), 1) or height
    if abs(width * full_height / (height * full_width) - 1) > 0.02:
        raise ValueError("it has been cropped or turned, so its lens is not known" + _MEND)
    if header.xmp.get("ModelType") == "fisheye" or header.xmp.get("ProjectionType") == "equirectangular":
        raise ValueError("it is a fisheye's picture or a panorama, for which no lens is known")
    zoom, focal_mm, focal_px = number(exif.get(41988), 1, 1000) or 1.0, number(exif.get(37386), 0.1, 5000), None
    thermal = width * 4 == height * 5
    if equivalent_mm := number(exif.get(41989), 1, 50_000):
        focal_px = equivalent_mm * _diagonal_px(header, None if thermal else quirks.aspect, notices) / _FULL_FRAME_MM
    elif thermal and quirks.thermal_mm and (known_mm := focal_mm or quirks.thermal_focal_mm):
        focal_px = known_mm * width / quirks.thermal_mm
    elif focal_mm and (density := number(exif.get(41486), 1, 1e6)) and exif.get(41488) in _MM_PER_UNIT:
        focal_px = focal_mm * density / _MM_PER_UNIT[exif[41488]] * width / full_width
    # A resizer may rewrite the size in the EXIF, but leaves the maker's own figures alone.
    calibrated_width = 2 * (number(header.xmp.get("CalibratedOpticalCenterX"), 1) or full_width / 2)
    own = _calibration(header, width / calibrated_width) if zoom == 1 else None
    if focal_px and zoom == 1:  # Skydio's thermal photos have no focal length, and the colour camera's calibration
        own = own or _skydios_calibration(header)
    if own and (focal_px is None or abs(math.log(own.focal_px[0] / focal_px)) < 0.15):
        return own
    if focal_px is None:
        raise ValueError("it states no focal length and sensor, so its lens is not known" + _MEND)
    return Optics((focal_px * zoom,) * 2)


def _diagonal_px(header: Header, aspect: float | None, notices: list[str]) -> float:
    """Of the whole sensor. A picture of another shape keeps the sensor's width or its height."""
    short, long = sorted(header.size_px)
    if aspect is None and long > _WIDEST_SENSOR * short:
        aspect = 4 / 3
        notices.append(SHAPE_GUESSED)
    if aspect is None or abs(long / short / aspect - 1) < 0.01:
        return math.hypot(long, short)
    return math.hypot(max(long, short * aspect), max(short, long / aspect))


def _skydios_calibration(header: Header) -> Optics | None:
    """In the pixels of the picture as it was taken. Its DewarpData are the three radial terms."""
    focal, centre = header.structure("CalibratedFocalLength"), header.structure("CalibratedOpticalCenter")
    fx, fy, cx, cy = (number(each.get(axis), 1, 1e6) for each in (focal, centre) for axis in "XY")
    if not (fx and fy and cx and cy):
        return None
    width, height = header.size_px
    scale = width / (number(header.exif.get(40962), 1) or width)
    if abs((cx + 0.5) * scale / width - 0.5) > 0.05:  # a resizer has rewritten the size in the EXIF
        scale = width / (2 * cx + 1)
    if abs((cy + 0.5) * scale / height - 0.5) > 0.025:
        return None
    terms = [
        term for each in header.xmp.get("DewarpData", "").split(",") if (term := number(each, -99, 99)) is not None
    ]
    distortion = (terms[0], terms[1], 0.0, 0.0, terms[2]) if len(terms) == 3 and any(terms) else None
    return Optics((fx * scale, fy * scale), ((cx + 0.5) * scale - 0.5, (cy + 0.5) * scale - 0.5), distortion)


def _calibration(header: Header, scale: float) -> Optics | None:
    """DewarpData is a date, then fx, fy, the centre from the image's middle, and OpenCV's five terms."""
    with contextlib.suppress(ValueError):
        fx, fy, cx, cy, *terms = map(float, header.xmp.get("DewarpData", "").rpartition(";")[2].split(","))
        (width, height), sane = header.size_px, all(abs(each) < 1e6 for each in (fx, fy, cx, cy, *terms))
        if len(terms) == 5 and sane and min(fx, fy) * scale > 1 and max(abs(cx), abs(cy)) * scale < height / 4:
            centre = (width - 1) / 2 + cx * scale, (height - 1) / 2 + cy * scale
            return Optics((fx * scale, fy * scale), centre, None if header.xmp.get("DewarpFlag") == "1" else (*terms,))
    return None
