"""Each maker's and model's quirks, with their sources.

- DroneModels: Theta Informatics' table of sensors, Theta-Limited/DroneModels.
- OpenAthena: the readers and bug reports of Theta-Limited/OpenAthenaAndroid and OpenAthenaIOS.
- ODM: opendm/photo.py of OpenDroneMap.
- Parrot: "Embedded Photo Metadata" at developer.parrot.com.
- Skydio: the "camera and metadata overview" pages at support.skydio.com.
- DJI: its Mobile SDK's reference, which has no yaw for the Phantom 3 and has it for the Inspire's and the Matrice's
  cameras, and reports of two yaws that differ on the Mini 3 and Mavic 3 (dji-sdk/Mobile-SDK-Android-V5 536). The other
  models are classed by their kind of gimbal, and have not been checked one by one.
"""

import functools
import re
from typing import Any, Literal, NamedTuple


class Quirks(NamedTuple):
    pans: bool | None = None
    """Whether the camera can look aside from the aircraft's nose. None is not known."""
    aspect: float | None = None
    """Width over height of the whole visible-light sensor, to which the 35 mm equivalent belongs."""
    thermal_mm: float | None = None
    """The width of a thermal sensor of 640 × 512 that the photo does not state."""
    thermal_focal_mm: float | None = None
    height: Literal["msl", "ellipsoid", "barometer", "doubted"] | None = None
    """What the height is without RTK. `doubted` is either datum, whatever the tags claim."""
    has_rtk: bool = True
    """False where the aircraft has none, and yet may call its height `RtkAlt`."""
    pitch_from: Literal["nadir", "level", "either"] = "nadir"
    """Where a pitch of 0 looks, in Pix4D's tags."""
    least_pitch_deg: float = -30.0
    """In Pix4D's tags, a pitch below this is more likely counted from level than looking backwards."""
    roll_sign: Literal[1, -1] = 1
    """In Pix4D's tags."""


_DJI, _AUTEL = "dji|hasselblad", "autel.*|camera"
_TABLE: list[tuple[str, str, dict[str, Any]]] = [
    # Maker, model and quirks. Every row that matches counts, and a later one overrules an earlier one.
    # DJI's height: real files. `RtkAlt` on a Mini 3 Pro: OpenAthena. Sensors: DroneModels. Panning: DJI.
    (_DJI, ".*", {"height": "barometer"}),
    (_DJI, r"FC\d+[A-Z]*|L\dD-.*", {"has_rtk": False}),
    (_DJI, "FC6310[RS]|FC6360|FC65[124]0|FC550.*", {"has_rtk": True}),  # Phantom 4 RTK, Multispectral; Zenmuse X
    (_DJI, "FC300.*|FC330", {"pans": False, "aspect": 4 / 3}),  # Phantom 3 and 4
    (_DJI, "FC6310.?", {"pans": False, "aspect": 3 / 2}),  # Phantom 4 Pro and RTK
    (_DJI, "FC6360", {"pans": False}),
    (_DJI, "FC220|FC230|FC2103|FC1102", {"pans": False, "aspect": 4 / 3}),  # Mavic Pro, Mavic Air, Spark
    (_DJI, "FC7203|FC7303|FC3582|FC3682|FC8482", {"pans": False, "aspect": 4 / 3}),  # Mini, 2, 3 Pro, 3, 4 Pro
    (_DJI, "L2D-20C|FC4170|FC4382|M3[ETM]|M4T", {"pans": False, "aspect": 4 / 3}),  # Mavic 3, Matrice 4
    # The Mavic 2, Air 2, Air 2S and Matrice 4E may look aside, and seldom do, so either yaw may be right.
    (_DJI, "FC220[04]|FC2403|FC3170|MAVIC2-ENTERPRISE.*|M2EA|M4E", {"aspect": 4 / 3}),
    (_DJI, "L1D-20C|FC3411", {"aspect": 3 / 2}),
    (_DJI, "MAVIC2-ENTERPRISE-ADVANCED|M2EA", {"thermal_mm": 7.68, "thermal_focal_mm": 9.0}),
    (_DJI, r"ZENMUSE.*|Z[HLP]\d.*|Z30|H[23]0.*|M30T?|XT.*|FLIR|FC350.?|FC550.*|FC65[124]0", {"pans": True}),
    (_DJI, "(ZENMUSE|Z)H20[TW]?|M30T?|(ZENMUSE)?XT2|FC550.*|FC6520", {"aspect": 4 / 3}),
    (_DJI, "(ZENMUSE|Z)P1|FC65[14]0", {"aspect": 3 / 2}),
    (_DJI, "(ZENMUSE|Z)H20N", {"aspect": 16 / 9}),  # its whole picture is 16:9
    (".*", "FLIR|(ZENMUSE)?XT2", {"thermal_mm": 10.88}),
    # OpenAthena: Autel's heights have been found on either datum, whatever `VertCS` said. The EVO II counts pitch as
    # Pix4D does, and the EVO Lite 640T, whose maker is "Camera", counts it from level. Neither looks backwards.
    (_AUTEL, ".*", {"height": "doubted", "pitch_from": "either", "least_pitch_deg": -5.0}),
    (_AUTEL, "XT70[159]", {"pitch_from": "nadir", "aspect": 4 / 3}),
    (_AUTEL, "XT705", {"aspect": 3 / 2}),
    (_AUTEL, "XL715", {"pitch_from": "level"}),
    # Parrot, as OpenAthena quotes it for the older models.
    ("parrot", "ANAFI.*", {"height": "msl", "aspect": 4 / 3}),
    ("parrot", "ANAFI.?AI.*", {"height": "ellipsoid"}),
    # OpenAthena for the height. Skydio gives the X10's above the ellipsoid with RTK, so that is left in doubt.
    ("skydio", ".*", {"aspect": 4 / 3}),
    ("skydio", r"(SKYDIO ?)?(R1|2\+?|X2.*)", {"height": "msl"}),
    ("sensefly", ".*", {"roll_sign": -1}),  # ODM
]


@functools.lru_cache(maxsize=256)
def quirks_of(maker: str, model: str) -> Quirks:
    found: dict[str, Any] = {}
    for makers, models, quirks in _TABLE:
        if re.fullmatch(makers, maker, re.IGNORECASE) and re.fullmatch(models, model, re.IGNORECASE):
            found |= quirks
    return Quirks(**found)
