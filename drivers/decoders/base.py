"""What every decoder is."""

from collections import Counter
from collections.abc import Iterable
from enum import IntEnum
from typing import Annotated, Literal, Protocol

from msgspec import Meta, Struct

from drivers.messages import Event, Problem


class Settings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """The choices that a device's bytes do not reveal."""

    checksum: Literal["required", "optional", "ignore"] = "required"
    altitude: Literal["msl", "ellipsoid"] = "msl"
    declination_deg: Annotated[float, Meta(ge=-180, le=180)] | None = None
    vectornav_yaw: Literal["true", "magnetic"] | None = None
    pashr_vendor: Literal["sbg", "applanix", "trimble"] | None = None
    tss1_roll: Literal["tss", "euler"] = "tss"
    pitch_sign: Literal[1, -1] = 1
    roll_sign: Literal[1, -1] = 1
    system_id: int | None = None
    gimbal_id: int | None = None
    rangefinder_id: int | None = None
    camera_id: int | None = None
    mount_frame: Literal["level", "body", "unstabilised"] = "level"
    silent: bool = False
    missing_tilt_deg: Annotated[float, Meta(gt=0, le=45)] | None = None
    klv_pid: Annotated[int, Meta(ge=0, le=8191)] | None = None
    klv_segment: Annotated[int, Meta(ge=1)] = 1
    klv_detections: bool | None = None
    height_datum: Literal["msl", "ellipsoid"] | None = None
    utc_offset_h: Annotated[float, Meta(ge=-14, le=14)] | None = None
    columns: dict[str, str] | None = None
    units: dict[str, str] | None = None
    lens: Literal["fixed", "zoom"] | None = None
    frame_stride: Annotated[int, Meta(ge=1, le=100_000)] | None = None
    frame_offset: Annotated[int, Meta(ge=-(10**9), le=10**9)] | None = None
    video: str | None = None
    layout: Literal["detect", "obb", "segment", "pose"] | None = None
    upright: bool | None = None


class Asker(Protocol):
    """Speaks to a device that must be asked. It hears the link's bytes, and says what is due at a time."""

    def hear(self, data: bytes) -> None: ...

    def due(self, now: float) -> Iterable[bytes]: ...


class TimeBasis(IntEnum):
    """How much of its messages' time a decoder has from the device."""

    ARRIVAL = 0
    TIME_OF_DAY = 1
    DATED = 2


class Decoder:
    """Bytes in, events out, with no I/O.

    The events do not depend on how the bytes were cut up. Bad input becomes a `Problem` and never an
    exception, and `buffered` never passes `BOUND` between calls.
    """

    BOUND = 0
    """Bytes kept from one call to the next, at most."""
    REQUESTS: tuple[tuple[float, bytes], ...] = ()
    """For a device that must be asked: each request, after the seconds between its repeats."""

    def __init__(self, settings: Settings | None = None, date_hint: float | None = None) -> None:
        self.settings = settings or Settings()
        self.date_hint = date_hint
        """For a log: some time within 12 hours of its start."""
        self.basis = TimeBasis.DATED
        self.kinds: Counter[str] = Counter()
        self._buffer = b""
        self._noticed: set[str] = set()

    def asker(self) -> Asker | None:
        """For a device whose requests depend on what it sends. It shares nothing with this decoder."""
        return None

    def feed(self, data: bytes, now: float | None = None) -> list[Event]:
        """Take the next bytes of a stream. `now` is their arrival in UTC, or None in a plain log."""
        raise NotImplementedError

    def feed_datagram(self, data: bytes, now: float | None = None) -> list[Event]:
        """Take bytes whose end may also end a message."""
        return self.feed(data, now)

    def flush(self, now: float | None = None) -> list[Event]:
        """The stream has ended or was cut: give what is complete, and start clean."""
        self._buffer = b""
        return []

    @property
    def holding(self) -> bool:
        """Whether a usable message is being kept back in case more of it follows."""
        return False

    def release(self, now: float | None = None) -> list[Event]:
        """The line has gone quiet: give what was kept back."""
        return []

    @property
    def buffered(self) -> int:
        return len(self._buffer)

    def count(self, kind: str) -> None:
        """Tally a kind of message, with a bound on the number of kinds."""
        self.kinds[kind if kind in self.kinds or len(self.kinds) < 100 else "other"] += 1

    def notice(self, cause: str) -> list[Event]:
        """Say something once."""
        if cause in self._noticed:
            return []
        self._noticed.add(cause)
        return [Problem("notice", cause)]


class FrameDecoder(Decoder):
    """For binary frames that begin with a mark and carry no UTC. `feed` keeps an unfinished one in `_buffer`."""

    def __init__(self, settings: Settings | None = None, date_hint: float | None = None) -> None:
        super().__init__(settings, date_hint)
        self.basis = TimeBasis.ARRIVAL

    def flush(self, now: float | None = None) -> list[Event]:
        """A false start may be hiding whole frames behind it."""
        events: list[Event] = []
        while self._buffer:
            self._buffer = self._buffer[1:]
            events += self.feed(b"", now)
        return events
