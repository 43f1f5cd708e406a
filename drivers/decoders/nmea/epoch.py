"""The sentences of one GPS epoch, and the one position that they amount to."""

import math
from dataclasses import dataclass, field

from drivers.decoders.angles import north_and_east
from drivers.decoders.nmea import fields

# One-sigma error per horizontal axis at an HDOP of 1, by GGA's fix quality. The qualities that are
# not here are no measurement: 0 invalid, 7 typed in, 8 simulated.
_SIGMA_BY_QUALITY_M = {1: 2.5, 2: 1.0, 3: 2.5, 4: 0.03, 5: 0.4, 6: 25.0, 9: 1.0}
_QUALITY_BY_MODE = {"R": 4, "F": 5, "P": 3, "D": 2, "A": 1, "E": 6}
DEAD_RECKONING = 6
_WORST_HDOP = 2.5  # some plotters count no satellites beside a good fix; only a good HDOP shows that there are some
_KNOT_MPS = 1852 / 3600
COASTING = "is coasting on an old fix, with no satellites"


@dataclass(slots=True)
class Epoch:
    """Each `read_` method takes one sentence's fields. `refused` says why it gives no position."""

    time_of_day: float | None
    kinds: set[str] = field(default_factory=set)
    place: tuple[float, float] | None = None
    refused: str = ""
    sent: bool = False
    quality: int | None = None
    hdop: float | None = None
    altitude_m: float | None = None
    separation_m: float | None = None
    satellites: float | None = None
    dimensions: int = 0
    velocity_mps: tuple[float, float] | None = None
    """North and east."""
    _decimals: int = 0

    def read_gga(self, f: list[str]) -> None:
        self._read_fix(f, int(f[6]) if f[6].isdigit() else 0, f[9], f[11])
        if self.altitude_m is not None and f[10] not in ("M", "m", ""):
            self.altitude_m = None
            raise ValueError(f"the altitude's unit is {f[10]!r}, not M")

    def read_gns(self, f: list[str]) -> None:
        best = next((quality for mode, quality in _QUALITY_BY_MODE.items() if mode in f[6]), 0)
        # A receiver may add a GNS with no position for each constellation, which judges nothing.
        if f[2] or not best:
            self._read_fix(f, best, f[9], f[10])

    def read_rmc(self, f: list[str]) -> None:
        self._read_plain(f[3:7], f[2], f[12])
        self.velocity_mps = _velocity_mps(f[7], f[8]) or self.velocity_mps

    def read_vtg(self, f: list[str]) -> None:
        """It has no time, so RMC's figures come first. The old form, which has no unit letters, is not read."""
        if self.velocity_mps is None and f[6] == "N" and (not f[9] or f[9] in _QUALITY_BY_MODE):
            self.velocity_mps = _velocity_mps(f[5], f[1])

    def read_gll(self, f: list[str]) -> None:
        self._read_plain(f[1:5], f[6] or "A", f[7])

    def read_gsa(self, f: list[str]) -> None:
        """Some modems always say "2D", even with a sky full of satellites."""
        dimensions = 3 if f[2] == "2" and sum(map(bool, f[3:15])) >= 6 else int(f[2]) if f[2] in ("2", "3") else 0
        self.dimensions = max(self.dimensions, dimensions)

    def is_flat(self, previous: "Epoch") -> bool:
        """Whether it is a 2D fix, whose altitude is an old or assumed one.

        An epoch's own GSA may be rare or, live, too late. The last one stands in until a satellite is gained.
        """
        stand_in = previous.dimensions if (self.satellites or 0) <= (previous.satellites or 0) else 0
        return (self.dimensions or stand_in) == 2 or (not self.dimensions and 0 < (self.satellites or 0) < 4)

    def errors_m(self) -> tuple[float, float] | None:
        """Horizontal and vertical error by rule of thumb, for a receiver that sends no GST."""
        if self.quality is None:
            return None
        horizontal = _SIGMA_BY_QUALITY_M[self.quality] * max(self.hdop or 1.5, 0.7)
        return horizontal, 2 * horizontal

    def _read_fix(self, f: list[str], quality: int, altitude: str, separation: str) -> None:
        if quality not in _SIGMA_BY_QUALITY_M:
            self.refused = "says that its position is typed in or simulated" if quality in (7, 8) else "has no fix"
        elif (
            quality == 1 and f[7] in ("0", "00") and not 0 < (fields.number(f[8], "HDOP", 0, 10_000) or 0) < _WORST_HDOP
        ):
            self.refused = COASTING
        elif fields.place(*f[2:6]):
            altitude_m = fields.number(altitude, "the altitude", -10_000, 900_000)
            separation_m = fields.number(separation, "the geoid separation", -200, 200)
            self.hdop = fields.number(f[8], "HDOP", 0, 10_000)
            self.satellites = fields.number(f[7], "the satellite count", 0, 999)
            self.quality = quality
            self._locate(f[2:6])
            if altitude_m is not None:
                self.altitude_m, self.separation_m = altitude_m, separation_m

    def _read_plain(self, coordinates: list[str], status: str, mode: str) -> None:
        if status not in ("A", "D") or (mode and mode not in _QUALITY_BY_MODE):
            self.refused = "says that its position is typed in or simulated" if mode in ("M", "S") else "has no fix"
        else:
            self._locate(coordinates)
            self.quality = self.quality or _QUALITY_BY_MODE.get(mode)

    def _locate(self, coordinates: list[str]) -> None:
        """Of an epoch's sentences the finest counts, and of those the last."""
        decimals = len(coordinates[0].partition(".")[2])
        if (place := fields.place(*coordinates)) and decimals >= self._decimals:
            self.place, self._decimals = place, decimals


def _velocity_mps(knots: str, course: str) -> tuple[float, float] | None:
    """A field that cannot be read costs only the velocity."""
    try:
        speed, course_deg = fields.number(knots, "the speed", 0, 999), fields.number(course, "the course", -180, 360)
    except ValueError:
        return None
    return None if speed is None or course_deg is None else north_and_east(speed * _KNOT_MPS, course_deg)


def read_gst(f: list[str]) -> tuple[float, float | None] | None:
    """The receiver's own horizontal and vertical error."""
    north, east, up = (fields.number(text, "an error", 0, 1e10) for text in f[6:9])
    if not north or not east:
        return None
    return min(math.hypot(north, east) / math.sqrt(2), 1e6), min(up, 1e6) if up else None
