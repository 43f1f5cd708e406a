"""The fields that we read of gpsd's reports. gpsd leaves out what it does not know."""

from typing import Annotated

from msgspec import Meta, Struct, field

from drivers.messages import Angle, Height, Speed, Text

Figure = Annotated[float, Meta(ge=0)]


class Head(Struct):
    kind: Annotated[str, Meta(max_length=32)] = field(name="class")
    device: Text = ""


class Tpv(Struct):
    """Time, position and velocity: all that gpsd knows of an epoch so far."""

    mode: int = 0
    status: int = 1
    time: str | float | None = None
    lat: Annotated[float, Meta(ge=-90, le=90)] | None = None
    lon: Annotated[float, Meta(ge=-180, le=180)] | None = None
    hae: Height | None = field(name="altHAE", default=None)
    msl: Height | None = field(name="altMSL", default=None)
    alt: Height | None = None
    eph: Figure | None = None
    epx: Figure | None = None
    epy: Figure | None = None
    epv: Figure | None = None
    speed: Speed | None = None
    track: Angle | None = None
    north: Speed | None = field(name="velN", default=None)
    east: Speed | None = field(name="velE", default=None)
    datum: Text | None = None


class Sky(Struct):
    hdop: Figure | None = None
    used: int | None = field(name="uSat", default=None)


class Gst(Struct):
    """One sigma in metres."""

    time: str | float | None = None
    lat: Figure | None = None
    lon: Figure | None = None
    alt: Figure | None = None


class Att(Struct):
    time: str | float | None = None
    heading: Angle | None = None
    mheading: Angle | None = None
    pitch: Annotated[float, Meta(ge=-90, le=90)] | None = None
    roll: Angle | None = None
    mag_st: str = ""
    pitch_st: str = ""
    roll_st: str = ""
    mag_x: float | None = None
    baseline_status: int | None = field(name="baseS", default=None)


class Device(Struct):
    path: Text = ""
    activated: str | float | None = None
    """0 when gpsd has just closed it."""


class Devices(Struct):
    devices: list[Device] = []


class Error(Struct):
    message: str = ""
