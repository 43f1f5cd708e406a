"""What devices say, whatever the protocol. These types also define the `json` protocol.

`time` is UTC seconds since 1970, or None when only the arrival can date the message. A `sigma_` field
is the device's own one-sigma error.
"""

import contextlib
from typing import Annotated, Any, Literal, TypeAlias

from msgspec import Meta, Struct
from msgspec.structs import force_setattr

LATEST_TIME_S = 1e10  # the year 2286; a larger number is milliseconds or worse
_NOT_GIVEN = float("nan")  # told from any other NaN by its identity

Time = Annotated[float, Meta(ge=0, le=LATEST_TIME_S)]
Angle = Annotated[float, Meta(ge=-360, le=360)]
Height = Annotated[float, Meta(ge=-12_000, le=1_000_000)]
Sigma = Annotated[float, Meta(ge=0, le=1e6)]
Speed = Annotated[float, Meta(ge=-1e4, le=1e4)]
Fov = Annotated[float, Meta(ge=0.001, le=179)]
Coordinate = Annotated[float, Meta(ge=-1e6, le=1e6)]
Text = Annotated[str, Meta(max_length=256)]
DetectorId: TypeAlias = Text | Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)]
Part: TypeAlias = Literal["position", "attitude", "gimbal"]
Reference: TypeAlias = Literal["body", "level", "earth"]


class _Message(Struct, frozen=True, gc=False, omit_defaults=True, tag_field="type", tag=str.lower):
    pass


class Position(_Message, frozen=True):
    """Where the GPS antenna is. With neither height it is a 2D fix."""

    lat_deg: Annotated[float, Meta(ge=-90, le=90)]
    lon_deg: Annotated[float, Meta(ge=-180, le=360)]
    hae_m: Height | None = None
    msl_m: Height | None = None
    time: Time | None = None
    sigma_horizontal_m: Sigma | None = None
    sigma_vertical_m: Sigma | None = None
    degraded: bool = False
    """Dead reckoning: the device's error counts even where the config gives a smaller one."""
    instrument: Text = ""
    """Tells apart the instruments that share one source."""
    above_takeoff_m: Height | None = None
    """Where nothing better is known, the ground is taken to be that far below."""
    north_mps: Speed | None = None
    east_mps: Speed | None = None
    """The device's own velocity over the ground. It serves only to check the positions."""
    barometric: bool = False
    """The height is a guess at the take-off's plus `above_takeoff_m`. A terrain then knows the take-off's better."""


class Attitude(_Message, frozen=True):
    """The body against NED. A compass leaves pitch and roll None, and a tilt sensor the yaw."""

    yaw_deg: Angle | None
    pitch_deg: Annotated[float, Meta(ge=-90, le=90)] | None
    roll_deg: Angle | None
    time: Time | None = None
    sigma_yaw_deg: Sigma | None = None
    sigma_tilt_deg: Sigma | None = None
    degraded: bool = False
    instrument: Text = ""


class Gimbal(_Message, frozen=True):
    """Where a camera points, how far it is zoomed, or both."""

    az_deg: Angle | None
    el_deg: Annotated[float, Meta(ge=-180, le=180)] | None
    roll_deg: Angle | None = None
    time: Time | None = None
    camera: Text | None = None
    fov: Text | None = None
    hfov_deg: Fov | None = None
    vfov_deg: Fov | None = None
    zoom_ratio: Annotated[float, Meta(ge=0.1, le=1000)] | None = None
    relative_to: Reference | None = None
    """Set by protocols that fix their own frame; it overrides the camera's `gimbal` setting."""
    fixed_fov: bool = False
    """The field of view is the one at 1× zoom, and gives way to any report of the real one.

    With no field of view, it withdraws the last such message.
    """
    sigma_az_deg: Sigma | None = None
    """Of an azimuth from north that another instrument contradicts. It lasts, and comes on top of the usual error."""
    why_no_fov: Text | None = None
    """The zoom is not known, so sightings in the image are rejected with these words."""
    fov_repeats: bool = False
    """The field of view is sent again and again, so it no longer holds once the next is overdue."""


class Joint(_Message, frozen=True):
    """The angle of one more joint of a camera's chain, such as a rotating mast."""

    name: Text
    angle_deg: Angle
    time: Time | None = None
    camera: Text | None = None


class Observation(_Message, frozen=True):
    """Something seen at a pixel."""

    x_px: Coordinate = _NOT_GIVEN
    y_px: Coordinate = _NOT_GIVEN
    range_m: float | None = None
    time: Time | None = None
    camera: Text | None = None
    id: DetectorId | None = None
    label: Text | None = None
    confidence: float | None = None
    unit_image: bool = False
    """x and y run from 0 to 1 across the image, instead of counting pixels."""
    marked: bool = False
    """A person's own click, which needs no confirmation."""
    box_px: tuple[Coordinate, Coordinate, Coordinate, Coordinate] | None = None
    """Left, top, right and bottom. It may stand for `x_px` and `y_px`, which are then its middle."""
    frame: Annotated[int, Meta(ge=0, le=2**40)] | None = None
    file: Text | None = None
    """In a replay, a video's frame from 0, or a photo's name, stands for the time."""
    image_aspect: Annotated[float, Meta(ge=0.01, le=100)] | None = None
    """Width over height. With `unit_image` and no configured size, it gives a vertical field that is not reported."""
    picture: Text | None = None
    """The fingerprint of the photo or video that a click was made on, which holds when that is moved or renamed."""

    def __post_init__(self) -> None:
        if self.x_px is _NOT_GIVEN and self.box_px is not None:
            left, top, right, bottom = read_box(self.box_px)
            force_setattr(self, "x_px", (left + right) / 2)
            force_setattr(self, "y_px", (top + bottom) / 2)
        elif self.x_px is _NOT_GIVEN or self.y_px is _NOT_GIVEN:
            raise TypeError(f"missing field {'x_px' if self.x_px is _NOT_GIVEN else 'y_px'}")


class Range(_Message, frozen=True):
    """A laser shot along the camera's axis. 0 is no return."""

    range_m: float
    time: Time | None = None
    camera: Text | None = None
    sigma_range_m: Sigma | None = None
    calculated: bool = False
    """The sender worked it out from ground of its own, and measured nothing."""
    why_none: Text | None = None
    gives_ground: bool = False
    """Where nothing better is known, the rest of its frame is taken to be level with what it hit."""
    unaimed: bool = False
    """Nobody chose the spot, as in a mapping flight. It gives a fix, and no find."""


class Ties(Struct, frozen=True, gc=False):
    """Corners of the ground in one frame of a video: each one's id, and its pixel in an image of `size_px`."""

    time: float
    camera: str | None
    size_px: tuple[int, int]
    points: list[tuple[int, float, float]]


class ClockReading(Struct, frozen=True, gc=False):
    """A device's UTC, sent apart from any measurement."""

    time: float


class Problem(Struct, frozen=True, gc=False):
    """Input that could not be used. `unused` input is sound; a `notice` is an assumption that users should know of."""

    kind: Literal["checksum", "malformed", "limit", "notice", "unused"]
    cause: str
    line: int | None = None
    sighting: bool = False
    """It was an observation or a range, which is owed a rejection."""
    time: float | None = None
    about: Part | None = None
    """What a sighting may now lack."""
    topic: str | None = None
    """The cause without what changes. Problems with one topic are said once, and counted."""


def unused(cause: str, about: Part | None = None) -> Problem:
    """They are counted by their cause, so it must hold no value that changes."""
    return Problem("unused", cause, about=about)


def read_box(box: Any) -> tuple[float, float, float, float]:
    """Raises ValueError."""
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        left, top, right, bottom = map(float, box[0] if len(box) == 1 else box)  # a detector's array of one row
        if left <= right and top <= bottom:
            return left, top, right, bottom
    raise ValueError(f"box_px is {str(box)[:60]}; it must be [left, top, right, bottom]")


def share_of(confidence: float) -> float:
    """A confidence from 0 to 1, whether it was given so or as a percentage."""
    return confidence / 100 if confidence > 1 else confidence


Message: TypeAlias = Position | Attitude | Gimbal | Joint | Observation | Range
Event: TypeAlias = Message | ClockReading | Problem
