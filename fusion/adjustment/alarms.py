"""Faults in the operator's words."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

from fusion.geodesy.evaluate import DEG, Array
from fusion.results import Sensor, SensorFault

log = logging.getLogger("fusion")

MAX_FAULTS = 20
"""That are told; the oldest that has ended gives way."""
_STEP_S, _CREEP_S = 0.7, 5.0
"""A fault is told once it has lasted this long: one bad time stamp is none, nor is a party that is setting off."""
_UNITS: dict[Sensor, tuple[Literal["m", "deg", "pct"], float]] = {
    "position": ("m", 1.0),
    "height": ("m", 1.0),
    "heading": ("deg", DEG),
    "pointing": ("deg", DEG),
    "zoom": ("pct", -100.0),  # the picture grows with the focal length that is missing
}
_NAMES: dict[Sensor, str] = {
    "position": "the GPS position",
    "height": "the GPS height",
    "heading": "the compass",
    "pointing": "the gimbal",
    "zoom": "the zoom",
}
_POINTS = "north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west"


@dataclass(slots=True, eq=False)
class Episode:
    """One fault. `size` is the greatest error so far, and `way` its direction on the ground.

    One that is `sure` needs no second look. A position is `carried` across it by landmarks, or else followed.
    """

    sensor: Sensor
    camera: int | None
    onset: float
    crept: bool = False
    rivals: tuple[Sensor, ...] = ()
    sure: bool = False
    carried: bool = True
    disputed: bool = False
    size: float = 0.0
    way: str = ""
    noticed: float | None = None


class Alarms:
    """`faults` is replaced and never altered, so another thread may read it."""

    def __init__(self, cameras: Sequence[str], mended: bool) -> None:
        self.faults: tuple[SensorFault, ...] = ()
        self._mended = mended
        self.muted, self._cameras, self._told = False, cameras, dict[Episode, SensorFault]()

    def tell(self, episode: Episode, error: Array, seen: float) -> None:
        """`error` is the reading less the truth, and `seen` when the landmarks last showed it."""
        size = float(error[0]) if len(error) == 1 else math.hypot(*error)
        new, episode.noticed = episode not in self._told, seen if episode.noticed is None else episode.noticed
        if abs(size) > abs(episode.size) or (new and not episode.sure):
            episode.size = size
            episode.way = _POINTS[round(math.atan2(error[-1], error[0]) * 4 / math.pi) % 8]
        lasted = seen - episode.noticed >= _CREEP_S if episode.crept else seen - episode.onset >= _STEP_S
        if episode.sure or lasted or not new:
            remedy = _remedy(episode) if self._mended else "The adjustment is off, so no bound allows for it"
            self._put(episode, f"{self._event(episode)}. {remedy}", None, logged=new)

    def is_fleeting(self, episode: Episode) -> bool:
        return not (episode in self._told or episode.sure or episode.crept)

    def end(self, episode: Episode, time: float, sound: bool) -> None:
        if episode in self._told:
            after = "It was right again at" if sound else "It is taken at its word again since"
            self._put(episode, f"{self._event(episode)}. {after} {_clock(time)}", time, logged=True)

    def withdraw(self, episode: Episode) -> None:
        if self._told.pop(episode, None):
            self.faults = tuple(self._told.values())
            self._log(
                episode, f"Later sightings clear {_NAMES[episode.sensor]} of its fault at {_clock(episode.onset)}"
            )

    def _put(self, episode: Episode, text: str, until: float | None, logged: bool) -> None:
        unit, factor = _UNITS[episode.sensor]
        self._told[episode] = SensorFault(
            time=round(episode.onset, 3),
            sensor=episode.sensor,
            size=round(episode.size * factor, 1),
            unit=unit,
            text=text,
            camera=None if episode.camera is None else self._cameras[episode.camera],
            until=until and round(until, 3),
        )
        if len(self._told) > MAX_FAULTS:
            del self._told[min(self._told, key=lambda each: self._told[each].until or math.inf)]
        self.faults = tuple(self._told.values())
        if logged:
            self._log(episode, text)

    def _log(self, episode: Episode, text: str) -> None:
        if not self.muted:
            log.warning("%s", text, extra={"topic": f"fault of the {episode.sensor}"})

    def _event(self, episode: Episode) -> str:
        size, at = episode.size * _UNITS[episode.sensor][1], _clock(episode.onset)
        camera = "" if episode.camera is None else self._cameras[episode.camera]
        if episode.crept:
            adrift = ", or else everything in view is adrift" * episode.disputed
            return f"The GPS position crept {size:.0f} m to the {episode.way} from about {at}{adrift}"
        event = {
            "position": f"The GPS position jumped {size:.0f} m to the {episode.way} at {at}",
            "height": f"The GPS height jumped by {size:+.0f} m at {at}",
            "heading": f"The compass heading jumped by {size:+.1f}° at {at}, and the vehicle did not turn so",
            "pointing": f"The gimbal of camera {camera} slipped by {size:.1f}° at {at}",
            "zoom": f"The zoom of camera {camera} changed its focal length by {size:+.0f} % at {at}, unreported",
        }[episode.sensor]
        rivals = " or ".join(map(_NAMES.__getitem__, episode.rivals))
        return f"{event}. That is the likeliest cause; it could also be {rivals}" if rivals else event


def _remedy(episode: Episode) -> str:
    if not episode.carried:
        return "Places follow it, and their bounds cover both sides"
    if episode.sensor != "position":
        return "Places and their bounds allow for it"
    return "Places stay on its earlier course" + ", and their bounds cover both" * episode.disputed


def _clock(time: float) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%H:%M:%S} UTC"
