"""One GPS receiver among those that may share a link."""

from collections.abc import Callable

from drivers.decoders.base import Settings
from drivers.decoders.nmea.epoch import COASTING, DEAD_RECKONING, Epoch
from drivers.messages import Event, Position, unused

MAX_RECEIVERS = 8
_GST_LIFE_S = 10.0
_NO_SEPARATION = (
    "the receiver sends no geoid separation, so EGM96's is added; "
    'set altitude = "ellipsoid" on the source if its altitude is above the ellipsoid'
)


class Receiver:
    """`talkers` says who has sent each kind of position sentence."""

    def __init__(self, name: str, settings: Settings, notice: Callable[[str], list[Event]]) -> None:
        self.epoch, self.previous = Epoch(None), Epoch(None)
        self.gst: tuple[float, float, float | None] | None = None
        self.talkers: dict[str, str] = {}
        self._name, self._settings, self._notice = name, settings, notice
        self._counts = False
        """It has counted satellites, so its 0 means none."""

    @property
    def holding(self) -> bool:
        epoch = self.epoch
        height_may_follow = epoch.altitude_m is None and self.previous.altitude_m is not None
        first = epoch.altitude_m is None and not self.previous.kinds
        return bool(epoch.place) and not (epoch.sent or epoch.refused or height_may_follow or first)

    def belongs(self, kind: str, time_of_day: float | None) -> bool:
        """Some receivers give an epoch's time with fewer decimals in one sentence than in another."""
        current = self.epoch.time_of_day
        if current is None or time_of_day is None:
            return False
        return time_of_day == current or (kind not in self.epoch.kinds and abs(time_of_day - current) < 0.011)

    def close(self, events: list[Event]) -> Position | None:
        """The epoch's position, without its time, if it has one that has not been given."""
        epoch = self.epoch
        if epoch.sent or not (epoch.refused or epoch.place):
            return None
        epoch.sent = True
        self._counts |= bool(epoch.satellites)
        if self._counts and epoch.satellites == 0 and epoch.quality == 1:
            epoch.refused = COASTING
        if epoch.refused or epoch.place is None:
            events.append(unused(f"{self._name or 'the'} receiver {epoch.refused}", "position"))
            return None
        hae_m, msl_m = self._heights(events)
        horizontal, vertical = epoch.errors_m() or (None, None)
        if self.gst and epoch.time_of_day is not None and abs(epoch.time_of_day - self.gst[0]) <= _GST_LIFE_S:
            horizontal, vertical = self.gst[1], self.gst[2] or 2 * self.gst[1]
        degraded = epoch.quality == DEAD_RECKONING
        # No position waits for a VTG. Live, one that follows its epoch serves the next.
        velocity = epoch.velocity_mps or self.previous.velocity_mps or (None, None)
        return Position(*epoch.place, hae_m, msl_m, None, horizontal, vertical, degraded, self._name, None, *velocity)

    def _heights(self, events: list[Event]) -> tuple[float | None, float | None]:
        """A separation of exactly 0 is how some say that they know none."""
        epoch = self.epoch
        if epoch.altitude_m is None or epoch.is_flat(self.previous):
            return None, None
        if self._settings.altitude == "ellipsoid":
            return epoch.altitude_m, None
        if epoch.separation_m:
            return round(epoch.altitude_m + epoch.separation_m, 6), None
        events += self._notice(_NO_SEPARATION)
        return None, epoch.altitude_m
