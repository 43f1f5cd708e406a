"""A photo's place, angles, time, lens and laser range, as DJI and others write them."""

import contextlib
import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from drivers.decoders.base import Settings
from drivers.messages import Gimbal, Message, Position, Range
from drivers.pictures.headers import Header, read_header
from drivers.pictures.optics import Optics, number, optics_of

_GPS_AHEAD_S = 18.0  # DJI's "UTCAtExposure" is GPS time
_DOUBTED_M = 30.0  # one sigma of the geoid, for a height that may be above it or above the ellipsoid
_RTK_FIXED, _LEAST_RTK_M = "50", 0.03  # the receiver's own figure leaves out the way to the lens
_LENSES = {"WideCamera": "wide", "ZoomCamera": "zoom", "InfraredCamera": "thermal"}
NO_ZONE = "the photos' times have no zone, so it is guessed from the longitude; set utc_offset_h on the source"
NO_DATUM = (
    f"the photos do not say what their heights are above, which adds {_DOUBTED_M:g} m of error; "
    'if you know, set height_datum = "ellipsoid" or "msl" on the source'
)


class Untagged(ValueError):
    """A sound picture that no camera has tagged, such as a frame that was saved from a video."""

    def __init__(self, size_px: tuple[int, int]) -> None:
        super().__init__("it has no camera's tags, and so no GPS position")
        self.size_px = size_px


@dataclass(slots=True)
class Photo:
    """`lacks` says what keeps its pixels from being placed. They and `notices` name no value, so can be counted."""

    path: Path
    time: float | None
    lens: str
    size_px: tuple[int, int]
    optics: Optics | None
    position: Position
    angles_deg: tuple[float, float, float] | None
    range_m: float | None
    lacks: list[str]
    notices: list[str]
    camera: str = ""
    model: str = ""
    """With its maker."""
    serial: str = ""
    """The aircraft's, and never a camera's or a lens's."""
    stamp: str = ""
    """The tag that gave the time, as it is written."""
    zone_shift_s: float = 0.0
    """`time` less what it would be with no settings."""
    orientation: int = 1
    """EXIF's. `size_px` and the angles are those of the pixels as they are stored."""
    raw: bool = False
    mapping: bool = False
    """Its tags say that a mapping mission took it."""
    tagged_deg: tuple[float, float, float] | None = None
    """The angles as tagged, believed or not."""
    sigma_yaw_deg: float | None = None
    """Of a yaw that the aircraft's contradicts."""

    def messages(self) -> list[Message]:
        """All but the position have its time and camera."""
        messages: list[Message] = []
        if self.angles_deg:
            hfov, vfov = (
                self.optics and min(max(2 * math.degrees(math.atan(side / 2 / self.optics.focal_px[k])), 0.001), 179)
                for k, side in enumerate(self.size_px)
            )
            name = None if self.optics else "unknown"  # or the last photo's would stand
            messages.append(Gimbal(*self.angles_deg, self.time, self.camera, name, hfov, vfov, relative_to="earth"))
        return messages + ([Range(self.range_m, self.time, self.camera, gives_ground=True)] if self.range_m else [])


def read_photo(path: Path, settings: Settings) -> Photo:
    """Raises OSError, or ValueError if it has no place."""
    header, notices, lacks = read_header(path), list[str](), list[str]()
    xmp, optics = header.xmp, None
    if not (header.gps or header.exif.keys() & {271, 272, 36867, 37386} or "GpsLatitude" in xmp):
        raise Untagged(header.size_px)
    position = _position(header, settings, notices)
    time, stamp, shift_s = _time(header, settings, position.lon_deg, notices)
    yaw, pitch, roll = (
        number(xmp.get(f"Gimbal{n}Degree"), -top, top) for n, top in (("Yaw", 360), ("Pitch", 180), ("Roll", 360))
    )
    angles = None if yaw is None or pitch is None else (yaw, pitch, roll or 0.0)
    lacks += ["it has no gimbal angles"] * (angles is None)
    lacks += ["it has no height"] * (position.hae_m is position.msl_m is None)
    try:
        optics = optics_of(header)
    except ValueError as error:
        lacks.append(str(error))
    suffix = {"W": "wide", "Z": "zoom", "T": "thermal"}.get(path.stem.rpartition("_")[2], "photo")
    range_m = number(xmp.get("LRFTargetDistance"), 0.1, 50_000) if xmp.get("LRFStatus") == "Normal" else None
    lens = _LENSES.get(xmp.get("ImageSource", ""), suffix)
    return Photo(
        *(path, time, lens, header.size_px, optics, position, angles, range_m, lacks, notices),
        model=" ".join(str(header.exif.get(tag, "")) for tag in (271, 272)).strip(),
        serial=xmp.get("DroneSerialNumber", ""),
        stamp=stamp,
        zone_shift_s=shift_s,
        orientation=turn if (turn := header.exif.get(274)) in range(1, 9) else 1,
        raw=50706 in header.exif,
        mapping=xmp.get("SurveyingMode") == "1",
        tagged_deg=angles,
    )


def _position(header: Header, settings: Settings, notices: list[str]) -> Position:
    xmp, gps = header.xmp, header.gps
    lat_deg = number(xmp.get("GpsLatitude"), -90, 90) or _degrees(gps.get(2), gps.get(1), 90)
    lon_deg = number(xmp.get("GpsLongitude") or xmp.get("GpsLongtitude"), -180, 180) or _degrees(
        gps.get(4), gps.get(3), 180
    )
    if lat_deg is None or lon_deg is None or not (lat_deg or lon_deg) or xmp.get("GpsStatus") == "Invalid":
        raise ValueError("it has no GPS position")
    if (height_m := number(xmp.get("AbsoluteAltitude"), -2000, 50_000)) is None:
        height_m = (own := number(gps.get(6), 0, 50_000)) and own * (-1 if gps.get(5) == b"\1" else 1)
    north_m, east_m, up_m = (number(xmp.get(f"RtkStd{axis}"), 0, 100) for axis in ("Lat", "Lon", "Hgt"))
    horizontal_m = vertical_m = None
    if rtk := xmp.get("RtkFlag") in (_RTK_FIXED, "34") and north_m and east_m and up_m:
        horizontal_m, vertical_m = (
            math.hypot(each or 0, _LEAST_RTK_M) for each in (max(north_m or 0, east_m or 0), up_m)
        )
    datum = settings.height_datum or ("ellipsoid" if rtk or xmp.get("AltitudeType") == "RtkAlt" else None)
    if datum is None and height_m is not None:
        notices.append(NO_DATUM)
        vertical_m, datum = _DOUBTED_M, "ellipsoid" if "AltitudeType" in xmp else "msl"
    hae_m, msl_m = (None, height_m) if datum == "msl" else (height_m, None)
    above_m = number(xmp.get("RelativeAltitude"), -5000, 20_000)
    return Position(lat_deg, lon_deg, hae_m, msl_m, None, horizontal_m, vertical_m, above_takeoff_m=above_m)


def _degrees(parts: object, side: object, most: float) -> float | None:
    if not isinstance(parts, tuple) or len(parts) != 3 or side not in ("N", "S", "E", "W"):
        return None
    return number((parts[0] + parts[1] / 60 + parts[2] / 3600) * (-1 if side in ("S", "W") else 1), -most, most)


def _time(header: Header, settings: Settings, lon_deg: float, notices: list[str]) -> tuple[float | None, str, float]:
    """With its tag's text, and how far the settings moved it."""
    exif, xmp = header.exif, header.xmp
    if exposed := _moment(xmp.get("UTCAtExposure")):
        return round(exposed.replace(tzinfo=UTC).timestamp() - _GPS_AHEAD_S, 6), xmp["UTCAtExposure"], 0.0
    fraction_s = number(f"0.{exif.get(37521, 0)}", 0, 1) or 0.0
    fraction = f" .{exif[37521]}" if fraction_s else ""
    texts = f"{exif.get(36867)}{exif.get(36881, '')}", xmp.get("CreateDate", "")
    if not (moments := [(moment, text + fraction) for text in texts if (moment := _moment(text))]):
        return None, "", 0.0
    moment, stamp = min(moments, key=lambda each: each[0].tzinfo is None)
    if moment.tzinfo:
        return moment.timestamp() + fraction_s, stamp, 0.0
    notices += [NO_ZONE] * (settings.utc_offset_h is None)
    guess_h = round(lon_deg / 15)
    offset_h = guess_h if settings.utc_offset_h is None else settings.utc_offset_h
    return moment.replace(tzinfo=UTC).timestamp() - 3600 * offset_h + fraction_s, stamp, 3600.0 * (guess_h - offset_h)


def _moment(text: str | None) -> datetime | None:
    with contextlib.suppress(ValueError):
        moment = datetime.fromisoformat(re.sub(r"^(\d{4}):(\d\d):", r"\1-\2-", text or ""))
        return moment if len(text or "") > 10 and 1980 < moment.year < 2200 else None
    return None
