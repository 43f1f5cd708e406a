"""A photo's place, angles, time, lens and laser range, as each maker writes them."""

import contextlib
import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from msgspec.structs import replace

from drivers.decoders.base import Settings
from drivers.decoders.cross_checks import BAROMETER_M, DATUM_M, UNKNOWN_FOV
from drivers.messages import Gimbal, Message, Position, Range
from drivers.pictures.aim import aim_of
from drivers.pictures.headers import Header, number, read_header
from drivers.pictures.makers import Quirks, quirks_of
from drivers.pictures.optics import Optics, optics_of

_GPS_AHEAD_S = 18.0  # DJI's "UTCAtExposure" is GPS time
_HOVERING_MPS = 0.5
_USUAL_M = 2.5, 5.0  # a plain receiver's sigmas, level and upright; its own figures may only widen them
_RTK_FLAGS, _LEAST_RTK_M = ("50", "34"), 0.03  # the receiver's own figure leaves out the way to the lens
_DRONE_TAGS = {"GpsLatitude", "AbsoluteAltitude", "GimbalPitchDegree"}
_LENSES = {"WideCamera": "wide", "ZoomCamera": "zoom", "InfraredCamera": "thermal"}
NO_ZONE = "the photos' times have no zone, so it is guessed from the longitude; set utc_offset_h on the source"
NO_DATUM = (
    f"the photos do not say what their heights are above, which adds {DATUM_M:g} m of error; "
    'if you know, set height_datum = "ellipsoid" or "msl" on the source'
)
BAROMETRIC = (
    f"without RTK the photos' heights are barometric, and may be {BAROMETER_M:g} m off whatever height_datum says; "
    "the height above the take-off is better, and a terrain makes use of it"
)


class Untagged(ValueError):
    """A sound picture that no camera has tagged, such as a frame that was saved from a video."""

    def __init__(self, size_px: tuple[int, int]) -> None:
        super().__init__("it has no camera's tags, and so no GPS position")
        self.size_px = size_px


@dataclass(slots=True, eq=False)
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
            name = None if self.optics else UNKNOWN_FOV  # or the last photo's would stand
            gimbal = Gimbal(*self.angles_deg, self.time, self.camera, name, hfov, vfov)
            messages.append(replace(gimbal, relative_to="earth", sigma_az_deg=self.sigma_yaw_deg))
        return messages + ([Range(self.range_m, self.time, self.camera, gives_ground=True)] if self.range_m else [])


def read_photo(path: Path, settings: Settings) -> Photo:
    """Raises OSError, or ValueError if it has no place."""
    header, notices, lacks = read_header(path), list[str](), list[str]()
    xmp, optics = header.xmp, None
    maker, model = (str(header.exif.get(tag) or xmp.get(name, "")) for tag, name in ((271, "Make"), (272, "Model")))
    if not (maker or model or header.gps or header.exif.keys() & {36867, 37386} or xmp.keys() & _DRONE_TAGS):
        raise Untagged(header.size_px)
    quirks = quirks_of(maker or "DJI" * ("drone-dji:" in header.packet), model)
    position = _position(header, quirks, settings, notices)
    time, stamp, shift_s = _time(header, settings, position.lon_deg, notices)
    tagged, (angles, sigma_yaw_deg, words) = aim_of(header, quirks)
    (notices if angles else lacks).extend([words] if words else [])
    lacks += ["it has no height"] * (position.hae_m is position.msl_m is None)
    try:
        optics = optics_of(header, quirks, notices)
    except ValueError as error:
        lacks.append(str(error))
    suffix = {"W": "wide", "Z": "zoom", "T": "thermal"}.get(path.stem.rpartition("_")[2], "photo")
    range_m = number(xmp.get("LRFTargetDistance"), 0.1, 50_000) if xmp.get("LRFStatus") == "Normal" else None
    lens = _LENSES.get(xmp.get("ImageSource", ""), suffix)
    return Photo(
        *(path, time, lens, header.size_px, optics, position, angles, range_m, lacks, notices),
        model=f"{maker} {model}".strip(),
        serial=xmp.get("DroneSerialNumber")
        or header.namespace("drone-parrot").get("SerialNumber")
        or header.namespace("drone-skydio").get("VehicleID", ""),
        stamp=stamp,
        zone_shift_s=shift_s,
        orientation=int(number(header.exif.get(274), 1, 8) or 1),
        raw=header.raw,
        mapping=_is_mapping(xmp),
        tagged_deg=tagged,
        sigma_yaw_deg=sigma_yaw_deg,
    )


def _is_mapping(xmp: dict[str, str]) -> bool:
    """DJI's flag says only that a photo is fit for mapping. Real ones have it that were aimed from a hover."""
    north, east = (number(xmp.get(f"Flight{axis}Speed")) for axis in "XY")
    hovering = north is not None and east is not None and math.hypot(north, east) < _HOVERING_MPS
    return (xmp.get("SurveyingMode") == "1" and not hovering) or xmp.get("PhotoMode") == "GPSLapse"


def _position(header: Header, quirks: Quirks, settings: Settings, notices: list[str]) -> Position:
    xmp, (lat_deg, lon_deg) = header.xmp, _place(header)
    if (height_m := number(xmp.get("AbsoluteAltitude"), -2000, 50_000)) is None:
        height_m = (own := number(header.gps.get(6), 0, 50_000)) and own * (-1 if header.gps.get(5) == b"\1" else 1)
    above_m = number(xmp.get("RelativeAltitude") or xmp.get("AboveGroundAltitude"), -5000, 20_000)
    (horizontal_m, vertical_m), kind = _sigmas_m(xmp), _kind_of_height(xmp, quirks)
    datum = settings.height_datum or kind
    if height_m is not None and kind == "barometer":
        notices.append(BAROMETRIC)
        vertical_m = BAROMETER_M
    elif height_m is not None and datum == "doubted":
        notices.append(NO_DATUM)
        vertical_m = max(DATUM_M, vertical_m or 0.0)
    ellipsoidal = datum == "ellipsoid" or (datum != "msl" and "AltitudeType" in xmp)
    hae_m, msl_m = (height_m, None) if ellipsoidal else (None, height_m)
    position = Position(lat_deg, lon_deg, hae_m, msl_m, None, horizontal_m, vertical_m, above_takeoff_m=above_m)
    return replace(position, barometric=kind == "barometer" and above_m is not None)


def _place(header: Header) -> tuple[float, float]:
    xmp, gps, skydio = header.xmp, header.gps, header.namespace("drone-skydio")
    lat_deg = number(xmp.get("GpsLatitude") or skydio.get("Latitude"), -90, 90) or _degrees(gps.get(2), gps.get(1), 90)
    lon = xmp.get("GpsLongitude") or xmp.get("GpsLongtitude") or skydio.get("Longitude")
    lon_deg = number(lon, -180, 180) or _degrees(gps.get(4), gps.get(3), 180)
    if lat_deg is None or lon_deg is None or not (lat_deg or lon_deg) or xmp.get("GpsStatus") == "Invalid":
        raise ValueError("it has no GPS position")
    return lat_deg, lon_deg


def _sigmas_m(xmp: dict[str, str]) -> tuple[float | None, float | None]:
    north_m, east_m, up_m = (number(xmp.get(f"RtkStd{axis}"), 0, 100) for axis in ("Lat", "Lon", "Hgt"))
    if xmp.get("RtkFlag") in _RTK_FLAGS and north_m and east_m and up_m:
        return math.hypot(max(north_m, east_m), _LEAST_RTK_M), math.hypot(up_m, _LEAST_RTK_M)
    return number(xmp.get("GPSXYAccuracy"), _USUAL_M[0], 1000), number(xmp.get("GPSZAccuracy"), _USUAL_M[1], 1000)


def _kind_of_height(xmp: dict[str, str], quirks: Quirks) -> str:
    flag = xmp.get("RtkFlag")
    if flag in _RTK_FLAGS or (xmp.get("AltitudeType") == "RtkAlt" and quirks.has_rtk and flag != "0"):
        return "ellipsoid"
    return quirks.height or ("ellipsoid" if xmp.get("VertCS") == "ellipsoidal" else "doubted")


def _degrees(parts: object, side: object, most: float) -> float | None:
    if not isinstance(parts, tuple) or len(parts) != 3 or side not in ("N", "S", "E", "W"):
        return None
    return number((parts[0] + parts[1] / 60 + parts[2] / 3600) * (-1 if side in ("S", "W") else 1), -most, most)


def _time(header: Header, settings: Settings, lon_deg: float, notices: list[str]) -> tuple[float | None, str, float]:
    """With its tag's text, and how far the settings moved it."""
    xmp = header.xmp
    exif = (
        {} if header.from_gdal and _moment(xmp.get("CreateDate")) else header.exif
    )  # saved clicks have the XMP's time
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
