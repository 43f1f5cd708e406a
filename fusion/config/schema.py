"""The configuration's keys, types and defaults. docs/configuration.md explains each."""

import re
from typing import Annotated, Literal

from msgspec import Meta, Struct, field
from msgspec.structs import force_setattr

from drivers.decoders.base import Settings
from drivers.decoders.csv_mapping import check_mapping
from drivers.links.address import GPSD_PORT, Address, parse_address
from drivers.links.broker import Credentials, parse_broker
from drivers.messages import Fov, Height
from fusion.geodesy.algebra import ZERO
from fusion.geodesy.chain import Link
from fusion.geodesy.lens import TERMS

Number = Annotated[float, Meta(ge=-1e9, le=1e9)]
Size = Annotated[float, Meta(ge=0, le=1e9)]
Positive = Annotated[float, Meta(gt=0, le=1e9)]
Count = Annotated[int, Meta(ge=1)]
Degrees = Annotated[float, Meta(ge=-360, le=360)]
Scale = Annotated[float, Meta(ge=0.5, le=2)]
Triple = tuple[Number, Number, Number]
Span = tuple[Degrees, Degrees]

PHOTOS, BOXES, VIDEO = "photos", "boxes", "video"
"""The sources that are a replay's photos, detector files and subtitles, wherever those lie."""
GIMBAL_JOINTS = ("az", "el", "roll")
_ONLY_FOR: dict[str, tuple[str, ...]] = {
    key: protocols
    for protocols, keys in {
        ("mavlink", "ardupilot"): ("gimbal_id", "mount_frame"),
        ("mavlink",): ("system_id", "rangefinder_id", "camera_id", "silent", "lens"),
        ("klv",): ("klv_pid", "klv_segment", "klv_detections"),
        ("csv",): ("columns", "units"),
        ("nmea",): ("vectornav_yaw", "pashr_vendor", "tss1_roll"),
        ("nmea", "gpsd"): ("altitude", "declination_deg", "pitch_sign", "roll_sign", "missing_tilt_deg"),
    }.items()
    for key in keys
}


def check_name(name: str) -> None:
    """Names become levels of topics, in MQTT and in recordings."""
    if not re.fullmatch(r"[^/+#$][^/+#]{0,63}", name) or not name.isprintable():
        raise ValueError(f"the name {name!r} must be 1 to 64 printable characters, without / + # or a leading $")


class _Section(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    pass


class Platform(_Section, frozen=True):
    id: str = "vehicle-1"
    gps_antenna_m: Triple = ZERO
    assumed_msl_m: Number | None = None
    heading_offset_deg: Degrees = 0.0
    height_offset_m: Annotated[float, Meta(ge=-1000, le=1000)] = 0.0
    callsign: str | None = None
    takeoff_msl_m: Height | None = None

    def __post_init__(self) -> None:
        try:
            check_name(self.id)
        except ValueError as error:
            raise ValueError(f"id: {error}") from None
        if self.callsign is not None and not re.fullmatch(r"\w([\w -]{0,22}[\w-])?", self.callsign):
            raise ValueError(f'callsign is {self.callsign!r}; give up to 24 letters, digits and dashes, such as "B"')


class Source(Settings, frozen=True, kw_only=True):
    url: str = ""
    protocol: Literal["nmea", "json", "csv", "klv", "mavlink", "ardupilot", "srt", "siyi", "gpsd"] | None = None
    time_offset_s: Annotated[float, Meta(ge=-1e10, le=1e10)] = 0.0
    camera: str | None = None
    antenna_m: Triple | None = None
    login: Credentials | None = None
    device: str | None = None

    def __post_init__(self) -> None:
        try:
            address = parse_address(self.url)
        except ValueError as error:
            raise ValueError(f"url: {error}") from None
        if address.scheme.startswith("mqtt") and not address.path:
            raise ValueError("url needs a topic, as in mqtt://localhost:1883/sensors/eoir")
        if address.scheme == "gpsd":
            self._settle_gpsd(address)
        if address.scheme == "tcp" and address.port == GPSD_PORT and self.protocol is None:
            raise ValueError("url has gpsd's port; write gpsd:// in place of tcp://, and it needs no protocol")
        if address.scheme != "file" and self.protocol is None:
            raise ValueError('protocol is missing; add protocol = "nmea", "json", "csv", "klv", "mavlink" or "siyi"')
        if self.device is not None and address.scheme != "file" and self.protocol != "gpsd":
            raise ValueError(f"device applies to gpsd only, and this source is {self.protocol}; remove it")
        self.check_settings(self.protocol)
        check_mapping(self.columns or {}, self.units or {})

    def _settle_gpsd(self, address: Address) -> None:
        """Whatever the receiver speaks, gpsd speaks its own. The device outlasts the url, which a replay replaces."""
        if address.path and self.device not in (None, address.path):
            raise ValueError(f"url names the device {address.path}, and device is {self.device!r}; keep one")
        force_setattr(self, "protocol", "gpsd")
        force_setattr(self, "device", address.path or self.device)

    @property
    def is_of_pictures(self) -> bool:
        """Its positions are the tags of photos, or a video's subtitles."""
        return self.protocol == "srt" or self.url == PHOTOS

    def check_settings(self, protocol: str | None) -> None:
        """A setting that its decoder does not read would leave a sign or a height wrong in silence."""
        usual = Settings()
        for key, own in _ONLY_FOR.items():
            if protocol not in (None, *own) and getattr(self, key) != getattr(usual, key):
                where = "nmea only, direct or through gpsd" if "gpsd" in own else f"{' and '.join(own)} only"
                raise ValueError(f"{key} applies to {where}, and this source is {protocol}; remove it")


class ChainLink(_Section, frozen=True):
    offset_m: Triple = ZERO
    ypr_deg: Triple = ZERO
    joint: str | None = None
    axis: Literal["x", "y", "z", "-x", "-y", "-z"] | None = None

    def __post_init__(self) -> None:
        self.link()

    def link(self) -> Link:
        return Link(self.offset_m, self.ypr_deg, self.joint, self.axis)


class Sector(_Section, frozen=True):
    """Directions in the body frame: clockwise from the first azimuth to the second."""

    az_deg: Span = (-180.0, 180.0)
    el_deg: Span = (-90.0, 90.0)

    def __post_init__(self) -> None:
        if self.el_deg[0] > self.el_deg[1]:
            raise ValueError(f"el_deg is {list(self.el_deg)}; put the lower elevation first")


class Camera(_Section, frozen=True):
    size_px: tuple[Count, Count] | None = None
    fov_deg: dict[str, tuple[Fov, Fov]] = {}
    focal_px: tuple[Positive, Positive] | None = None
    centre_px: tuple[Number, Number] | None = None
    distortion: tuple[Number, ...] | None = None
    gimbal: Literal["body", "level", "earth", "none"] = "body"
    mount_m: Triple = ZERO
    mount_ypr_deg: Triple = ZERO
    offset_m: Triple = ZERO
    boresight_ypr_deg: Triple = ZERO
    chain: tuple[ChainLink, ...] = ()
    beam_mrad: Size = 2.0
    max_range_m: Positive = 60_000.0
    limits: Sector = Sector()
    masked: tuple[Sector, ...] = ()
    time_offset_s: Annotated[float, Meta(ge=-60, le=60)] = 0.0
    focal_scale: Scale = 1.0
    aspect_scale: Scale = 1.0
    range_scale: Scale = 1.0
    min_confidence: Annotated[float, Meta(ge=0, le=1)] = 0.0

    def __post_init__(self) -> None:
        if self.size_px is None and (self.fov_deg or self.focal_px):
            raise ValueError("size_px is missing; add the image's size, as in size_px = [1920, 1080]")
        if self.focal_px is None and (self.centre_px or self.distortion):
            raise ValueError("centre_px and distortion belong to a calibrated lens; add focal_px = [fx, fy]")
        if self.distortion is not None and len(self.distortion) not in TERMS:
            raise ValueError(f"distortion has {len(self.distortion)} terms; give OpenCV's 4, 5 or 8")
        if self.focal_px and self.fov_deg:
            raise ValueError("fov_deg and focal_px both describe the lens; keep one")
        if self.chain and self.gimbal != "body":
            raise ValueError('a chain starts from the body; set gimbal = "body"')


class Constant(_Section, frozen=True):
    """One sigma of errors that are unknown, and the same for a whole run."""

    heading_deg: Size = 0.0
    boresight_deg: Size = 0.0
    time_s: Size = 0.0
    height_m: Size = 0.0
    focal_pct: Size = 0.0
    range_pct: Size = 0.0


class Errors(_Section, frozen=True):
    """One sigma. None means the device's own estimate, else a default."""

    horizontal_m: Size | None = None
    vertical_m: Size | None = None
    yaw_deg: Size | None = None
    tilt_deg: Size | None = None
    gimbal_deg: Size = 0.05
    pixel_px: Size = 2.0
    range_m: Size | None = None
    terrain_m: Size | None = None
    correlation_s: Size = 60.0
    jitter_s: Size | None = None
    constant: Constant | None = None


class _Place(_Section, frozen=True):
    lat_deg: Annotated[float, Meta(ge=-90, le=90)]
    lon_deg: Degrees
    hae_m: Height | None = None
    msl_m: Height | None = None

    def __post_init__(self) -> None:
        if (self.hae_m is None) == (self.msl_m is None):
            raise ValueError("give exactly one of hae_m and msl_m")


class Landmark(_Place, frozen=True):
    """A surveyed object, named by the detector's id."""

    sigma_m: Size = 0.1


class Site(_Place, frozen=True):
    """Where a body that does not travel stands, and how it is turned."""

    ypr_deg: tuple[Degrees, Annotated[float, Meta(ge=-90, le=90)], Degrees] = ZERO


class Timing(_Section, frozen=True):
    wait_s: Annotated[float, Meta(ge=0, le=5)] = 0.05
    max_gap_s: Annotated[float, Meta(gt=0, le=60)] = 2.5
    max_extrapolation_s: Annotated[float, Meta(ge=0, le=10)] = 1.5
    range_window_s: Annotated[float, Meta(ge=0, le=1)] = 0.1
    added_error: Annotated[float, Meta(ge=0, le=1)] | None = None

    def extrapolation_tolerance(self) -> float:
        """By what share an answer that does not wait may widen an error. Whoever lengthens the wait wants it."""
        if self.added_error is not None:
            return self.added_error
        return 0.1 if self.wait_s <= Timing().wait_s else 0.0


class Tracking(_Section, frozen=True):
    coast_s: Annotated[float, Meta(gt=0, le=3600)] = 4.0


class Adjustment(_Section, frozen=True):
    enabled: bool = True


class Search(_Section, frozen=True):
    path: str | None = None
    shots: bool = True
    coarsest_m: Annotated[float, Meta(ge=0.01, le=100)] = 1.0
    range_m: Annotated[float, Meta(ge=10, le=100_000)] = 10_000.0


class Limits(_Section, frozen=True):
    messages_per_s: Count = 20_000
    objects_per_frame: Count = 1000
    tracks: Count = 2000
    finds: Count = 5000
    searched_tiles: Annotated[int, Meta(ge=16)] = 2000


class Terrain(_Section, frozen=True):
    path: str | None = None
    datum: Literal["msl", "ellipsoid"] | None = None
    unit: Literal["m", "ft", "us-ft"] | None = None
    surface_msl_m: Annotated[float, Meta(ge=-12_000, le=100_000)] | None = None
    surface_hae_m: Annotated[float, Meta(ge=-12_000, le=100_000)] | None = None
    max_range_m: Annotated[float, Meta(gt=0, le=500_000)] = 50_000.0
    cache_mb: Positive = 48.0
    refraction: Annotated[float, Meta(ge=-1, le=0.9)] = 0.13
    water_m: Annotated[float, Meta(ge=-9000, le=9000)] | None = None

    def __post_init__(self) -> None:
        if [self.path, self.surface_msl_m, self.surface_hae_m].count(None) != 2:
            raise ValueError("give exactly one of path, surface_msl_m and surface_hae_m")
        if self.water_m is not None and self.path is None:
            raise ValueError("water_m floods an elevation model; give its path, or use surface_msl_m alone")


class Mqtt(Credentials, frozen=True, kw_only=True):
    url: str
    outbox: str | None = None
    outbox_messages: Count = 200_000
    track_interval_s: Size = 0.0
    v5: bool = True

    def __post_init__(self) -> None:
        try:
            parse_broker(self.url)
        except ValueError as error:
            raise ValueError(f"url: {error}") from None


class Record(_Section, frozen=True):
    path: str
    file_mb: Positive = 100.0
    total_mb: Positive = 4000.0

    def __post_init__(self) -> None:
        if self.file_mb > self.total_mb:
            raise ValueError(f"file_mb ({self.file_mb:g}) must not be above total_mb ({self.total_mb:g})")


class Cot(Credentials, frozen=True):
    url: str
    interval_s: Size = 1.0
    vehicle_type: Annotated[str, Meta(pattern=r"^a(-\w)+$")] = "a-f-G"

    def __post_init__(self) -> None:
        if parse_address(self.url).scheme not in ("udp", "tcp", "tls"):
            raise ValueError("url must be udp://HOST:PORT, tcp://HOST:PORT or tls://HOST:PORT")
        if self.username or self.password_env or self.password_file:
            raise ValueError("a TAK Server knows us by our certificate; give cert_file and a key_file with no password")


class Video(_Section, frozen=True):
    """A live picture that no `klv` source carries."""

    url: Annotated[str, Meta(pattern=r"^(udp|rtsps?)://")]
    camera: str | None = None
    delay_s: Annotated[float, Meta(ge=0, le=30)] = 0.0


class Vision(_Section, frozen=True):
    """Tie points from the pictures themselves, where the extra is installed."""

    enabled: bool = True
    every_photo: bool = False
    cache: str | None = None


class Config(_Section, frozen=True):
    platform: Platform = Platform()
    source: dict[str, Source] = field(default_factory=dict)
    camera: dict[str, Camera] = field(default_factory=dict)
    errors: Errors = Errors()
    timing: Timing = Timing()
    tracking: Tracking = Tracking()
    search: Search = Search()
    limits: Limits = Limits()
    terrain: Terrain | None = None
    mqtt: Mqtt | None = None
    record: Record | None = None
    cot: Cot | None = None
    landmark: dict[str, Landmark] = field(default_factory=dict)
    site: Site | None = None
    base: Mqtt | None = None
    video: Video | None = None
    adjustment: Adjustment = Adjustment()
    vision: Vision = Vision()

    @property
    def uses_vision(self) -> bool:
        """A camera that does not travel gets no parallax."""
        return self.vision.enabled and self.adjustment.enabled and not self.site

    def brokers(self) -> dict[str, Mqtt]:
        return {key: broker for key, broker in (("mqtt", self.mqtt), ("base", self.base)) if broker}

    def __post_init__(self) -> None:
        if isinstance(self.search, Limits):
            self._sort_by_type()
        for name in (*self.source, *self.camera):
            check_name(name)
        for name, source in self.source.items():
            if not source.url and name not in (PHOTOS, BOXES, VIDEO):
                raise ValueError(f"source.{name}.url is missing; only {PHOTOS}, {BOXES} and {VIDEO} need none")
            if source.camera is not None and source.camera not in self.camera:
                raise ValueError(f"source.{name}.camera is {source.camera!r}; the cameras are {list(self.camera)}")

    def _sort_by_type(self) -> None:
        """Positional arguments may leave `search` out, and go on with `limits`."""
        kinds = {"search": Search, "limits": Limits, "terrain": Terrain, "mqtt": Mqtt, "record": Record, "cot": Cot}
        given = [getattr(self, key) for key in kinds]
        for key, kind in kinds.items():
            usual = Search() if kind is Search else None
            force_setattr(self, key, next((each for each in given if isinstance(each, kind)), usual))
