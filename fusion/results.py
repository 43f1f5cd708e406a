"""What the product publishes. One definition gives the JSON, the Python types and the schemas."""

from typing import Annotated, Literal, TypeAlias

from msgspec import Meta, Struct

Row: TypeAlias = tuple[float, float, float]
Method: TypeAlias = Literal["laser", "terrain", "surface", "triangulation"]
Origin: TypeAlias = Literal["track", "marked", "laser", "bearings"]
FLEET = "fleet"
"""The platform of what `fusion fleet` publishes."""
Verdict: TypeAlias = Literal["confirmed", "dismissed"]
Sensor: TypeAlias = Literal["position", "height", "heading", "pointing", "zoom"]
Field: TypeAlias = Literal["name", "note", "verdict", "split"]
WordId: TypeAlias = Annotated[str, Meta(pattern=r"^\d{1,16}-[a-z]{1,8}-[0-9a-z-]{1,32}$")]
MAX_REVISION = 2**53

REASONS = {
    "no_position": "No GPS position at that instant",
    "no_attitude": "No heading or tilt at that instant",
    "no_gimbal": "No gimbal angles at that instant",
    "no_fov": "The camera's field of view is not known",
    "no_range": "No laser range, and no other way to a position yet",
    "unknown_camera": "The message names no camera of the config",
    "bad_pixel": "The pixel is outside the image or the lens model",
    "bad_message": "The message could not be read, or names no picture that is at hand",
    "low_confidence": "The detector was less sure than the config asks",
    "masked": "The vehicle itself is in the way",
    "above_horizon": "The line of sight does not meet the ground",
    "terrain_void": "The line of sight enters a hole in the elevation model",
    "off_terrain": "The line of sight leaves the elevation model",
    "below_ground": "The camera is below the ground",
    "at_pole": "Too near the pole to tell which way north is",
    "over_limit": "More sightings than the configured limit",
}


class Refusal(Exception):
    """Why a sighting gives no position. `reason` is a key of REASONS."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason, self.detail = reason, detail


class _Published(Struct, kw_only=True, gc=False, tag_field="type", tag=str.lower):
    time: float
    platform: str = ""
    run_id: str = ""
    seq: int = 0


class Platform(_Published, kw_only=True):
    """The vehicle at one position epoch: its GPS antenna, and its attitude if known."""

    lat_deg: float
    lon_deg: float
    hae_m: float | None
    msl_m: float | None
    yaw_deg: float | None
    pitch_deg: float | None
    roll_deg: float | None


class Fix(_Published, kw_only=True):
    """One sighting as a place on Earth. Range and direction are from the lens.

    `pixel` and `confidence` are the observation's. `track_id` is given where it was known without delaying the fix.
    """

    camera: str
    id: str | int | None
    label: str | None
    method: Method
    lat_deg: float
    lon_deg: float
    hae_m: float
    msl_m: float
    range_m: float
    azimuth_deg: float
    elevation_deg: float
    cov_ned_m2: tuple[Row, Row, Row]
    ce90_m: float
    le90_m: float
    flags: tuple[str, ...] = ()
    pixel: tuple[float, float] | None = None
    confidence: float | None = None
    track_id: str | None = None


class Track(_Published, kw_only=True):
    """One object over time. Do not trust it after `stale_time` without a newer message.

    `existence` is the probability that it is a real object, and still there. A fleet's says whom it is `seen_by`.
    `apparent_m` is north and east from it to where the sensors show it now, with their drifts left in.
    """

    track_id: str
    state: Literal["confirmed", "coasting", "ended"]
    id: str | int | None
    label: str | None
    lat_deg: float
    lon_deg: float
    hae_m: float
    msl_m: float
    cov_ned_m2: tuple[Row, Row, Row]
    ce90_m: float
    le90_m: float
    velocity_ned_mps: Row
    stale_time: float
    existence: float = 1.0
    seen_by: tuple[str, ...] = ()
    apparent_m: tuple[float, float] | None = None

    @property
    def believed(self) -> bool:
        """False in the message that ends it, and in one that withdraws it until it is seen again."""
        return self.stale_time > self.time and self.state != "ended"


class Member(Struct, frozen=True, gc=False, omit_defaults=True):
    """One of the finds that a find is made of, with its `key` as PLATFORM/FIND_ID.

    `time` is when it was last seen, and `changed` when it last set off or took another label. Where there are
    several, `place` is its own latitude, longitude, height above the ellipsoid and CE90.
    """

    key: str
    callsign: str
    time: float
    changed: float = 0.0
    place: tuple[float, float, float, float] | None = None


class Word(Struct, frozen=True, gc=False):
    """One thing that one person said. `about` has the keys of the members that they saw, each with its `time` then.

    The `value` of a split is the key of the member that is something else.
    """

    id: WordId
    field: Field
    value: Annotated[str, Meta(max_length=1000)]
    by: Annotated[str, Meta(max_length=80)] = ""
    time: float = 0.0
    about: Annotated[dict[Annotated[str, Meta(max_length=200)], float], Meta(max_length=1000)] = {}


class Guess(Struct, frozen=True, gc=False):
    """A person's guess at where a camera pointed that recorded no angles. With no pitch, nothing is guessed."""

    pitch_deg: Annotated[float, Meta(ge=-90, le=0)] | None = None
    heading_deg: Annotated[float, Meta(ge=0, le=360)] | None = None


class InPicture(Struct, frozen=True, gc=False):
    """A spot in a photo, or in a video's `frame`, as shares of its width and height.

    The `fingerprint` tells the file when that has been moved or renamed.
    """

    file: Annotated[str, Meta(max_length=300)]
    fingerprint: Annotated[str, Meta(max_length=64)]
    frame: Annotated[int, Meta(ge=0, le=2**40)] | None
    x: Annotated[float, Meta(ge=-1, le=2)]
    y: Annotated[float, Meta(ge=-1, le=2)]
    guess: Guess | None = None


class Find(_Published, kw_only=True):
    """One object, for good. `time` is when it was last seen, and `updated` when this message was made.

    `callsign` is for the radio, and `number` counts one platform's finds. `beside` are the numbers of near finds that
    were seen in one frame with it. `name`, `note` and `verdict` sum up its `words`, and `conflicts` are those of the
    three on which people disagree. `replaced` are the ids of words that no longer count. A fleet's find says which
    vehicles it was `seen_by`, and its `parts` are their finds, as PLATFORM/FIND_ID. `vision` says what the pictures
    themselves did for its place, if anything. In a replay, `picture` is one that shows it. With `assumed_ground`, its
    place rests on level ground that nobody has measured there.
    """

    find_id: str
    number: int
    state: Literal["in_view", "last_seen", "merged"]
    id: str | int | None
    label: str | None
    lat_deg: float
    lon_deg: float
    hae_m: float
    msl_m: float
    cov_ned_m2: tuple[Row, Row, Row]
    ce90_m: float
    le90_m: float
    first_time: float
    updated: float
    sightings: int
    moving: bool
    origin: Origin
    track_id: str | None = None
    merged_into: str | None = None
    beside: tuple[int, ...] = ()
    name: str = ""
    note: str = ""
    verdict: Verdict | None = None
    revision: int = 0
    seen_by: tuple[str, ...] = ()
    parts: tuple[str, ...] = ()
    callsign: str = ""
    search_id: str = ""
    members: tuple[Member, ...] = ()
    words: tuple[Word, ...] = ()
    replaced: tuple[WordId, ...] = ()
    conflicts: tuple[Field, ...] = ()
    vision: str = ""
    picture: InPicture | None = None
    assumed_ground: bool = False


class Candidate(_Published, kw_only=True):
    """A detection that too few photos show to make a find, for a person to look at. `time` is its last photo's.

    `file` is that photo's name, and `pixel` the place in it.
    """

    camera: str
    file: str
    pixel: tuple[float, float]
    label: str | None
    confidence: float | None
    sightings: int
    lat_deg: float
    lon_deg: float
    hae_m: float
    msl_m: float
    cov_ned_m2: tuple[Row, Row, Row]
    ce90_m: float
    le90_m: float


class Mark(_Published, kw_only=True):
    """People's word on a find: all its `words` and `replaced` ones as the sender knows them.

    Without those it is a plain mark: the name, note and verdict as they should be, with a `revision` one above the
    find's.
    """

    find_id: Annotated[str, Meta(pattern=r"^[\w-]{1,64}$")]
    revision: Annotated[int, Meta(ge=1, le=MAX_REVISION)]
    name: Annotated[str, Meta(max_length=80)] = ""
    note: Annotated[str, Meta(max_length=1000)] = ""
    verdict: Verdict | None = None
    words: tuple[Word, ...] = ()
    replaced: tuple[WordId, ...] = ()


class Cleared(Struct, frozen=True, gc=False):
    """A search that was given up. Its finds that were seen after `time`, or numbered after `number`, were unknown to
    whoever cleared it, and stay. So do those with a confirmation or a note that is not among the `known`, if that is
    given. `order` counts that platform's clears.
    """

    platform: str
    search_id: str
    time: float = 1e10
    number: int = MAX_REVISION
    order: Annotated[int, Meta(ge=0, le=MAX_REVISION)] = 0
    known: tuple[int, ...] | None = None


class Search(_Published, kw_only=True):
    """Which search a platform is on, the last number given in it, and which have been `cleared`."""

    search_id: str
    last_number: Annotated[int, Meta(ge=0, le=MAX_REVISION)] = 0
    cleared: tuple[Cleared, ...] = ()


class Removed(_Published, kw_only=True):
    """A find or a searched tile is no longer kept. On MQTT this is an empty payload on its topic."""

    kind: Literal["find", "searched"]
    key: str


class Footprint(_Published, kw_only=True):
    """Where a camera looks, from its lens. Points are latitude and longitude.

    `centre` and `range_m` are where its axis meets the ground, and `outline` the image's edge on the ground.
    Without `[terrain]`, or beyond the useful range, they are null and empty.
    """

    camera: str
    lat_deg: float
    lon_deg: float
    hae_m: float
    azimuth_deg: float
    elevation_deg: float
    fov_deg: tuple[float, float]
    centre: tuple[float, float] | None = None
    range_m: float | None = None
    outline: list[tuple[float, float]] = []


class Layer(Struct, frozen=True, gc=False):
    """Ground that was seen at `resolution_m` a pixel or finer, beyond what the finer layers hold.

    Each polygon is its outer ring and then its holes, as encoded polylines of six decimals. It may overlap the finer
    layers. `area_m2` is that of this layer and the finer ones together.
    """

    resolution_m: float
    area_m2: float
    polygons: list[list[str]]


class Searched(_Published, kw_only=True):
    """All that has been seen of one tile, finest layer first. It replaces the last message with that `tile`."""

    tile: str
    layers: list[Layer]
    search_id: str = ""
    assumed_ground: bool = False
    """There was no terrain, so the ground was taken to be level with the take-off."""


class Rejected(_Published, kw_only=True):
    """A sighting that gave no fix. `reason` is a stable word, and `detail` is for people.

    Where only the distance is lacking, it keeps its bearing: from the lens, with one-sigma errors.
    """

    reason: str
    detail: str
    camera: str | None = None
    id: str | int | None = None
    label: str | None = None
    azimuth_deg: float | None = None
    elevation_deg: float | None = None
    sigma_azimuth_deg: float | None = None
    sigma_elevation_deg: float | None = None
    from_lat_deg: float | None = None
    from_lon_deg: float | None = None
    from_hae_m: float | None = None


class Status(_Published, kw_only=True):
    """Whether the program runs. `lost` is the broker's word, and has the time of the connection.

    `since` is when this run first reached the broker. Of two programs with one id, the later gives way.
    """

    state: Literal["online", "offline", "lost"]
    replay: bool = False
    since: float | None = None


class SourceHealth(Struct, kw_only=True):
    """`age_s` is the time since the source's last usable message. `unused` counts sound input by cause."""

    state: Literal["ok", "silent", "disconnected"]
    rate_hz: float
    age_s: float | None
    messages: int
    errors: int
    last_error: str | None
    clock_offset_s: float | None
    unused: dict[str, int] = {}


class Correction(Struct, frozen=True):
    """What is added to a reading to make it true, with its one-sigma error now and before any object was seen."""

    value: float
    sigma: float
    prior_sigma: float


class SensorFault(Struct, frozen=True, kw_only=True):
    """A sensor that went wrong at `time`, and was right again at `until`. `text` says so in plain words.

    `size` is its greatest error, in the `unit`. `sensor` is the likeliest, and `camera` is given for a camera's own.
    """

    time: float
    sensor: Sensor
    size: float
    unit: Literal["m", "deg", "pct"]
    text: str
    camera: str | None = None
    until: float | None = None


class Adjustment(Struct, kw_only=True):
    """The sensors' constant errors, as learned from `anchors`: the objects that are taken to stand still.

    `doubt` runs from 0, where they are trusted, to 1, where they are not used. `scatter` is their sightings'
    noise as a multiple of what the configured errors explain, and at least 1. `faults` are the sensors that have
    gone wrong in this run, and the text of each is among the `warnings` too. `tie_points` counts the corners of a
    video that are in use, and `vision` says in words what they corrected.
    """

    anchors: int
    doubt: float
    scatter: float
    corrections: dict[str, Correction]
    warnings: list[str]
    faults: list[SensorFault] = []
    tie_points: int = 0
    vision: str = ""


class Health(_Published, kw_only=True):
    """Once a second. `latency_ms` is the longest time from a sighting's arrival to its result.

    `video` is given while the map reads a live picture. Its `messages` are frames.
    """

    sources: dict[str, SourceHealth]
    queues: dict[str, int]
    dropped: dict[str, int]
    rejections: dict[str, int]
    tracks: int
    latency_ms: float | None
    faults: list[str]
    adjustment: Adjustment | None = None
    video: SourceHealth | None = None


Lasting: TypeAlias = Find | Searched | Search
"""What is kept for the whole of a search."""
Result: TypeAlias = Platform | Fix | Track | Rejected | Footprint | Lasting | Removed | Candidate
Published: TypeAlias = Result | Status | Health | Mark


def moment_of(message: Published) -> float:
    """Its place in the stream. A find may be corrected long after it was seen."""
    return message.updated if isinstance(message, Find) else message.time


def leaf_of(message: Lasting | Removed) -> str:
    """What a later message must share with it to replace it, among one platform's."""
    if isinstance(message, Removed):
        return f"{message.kind}/{message.key}"
    if isinstance(message, Search):
        return "search"
    return f"find/{message.find_id}" if isinstance(message, Find) else f"searched/{message.tile}"
