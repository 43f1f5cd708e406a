"""EOIR Fusion: camera sightings to positions on Earth, with an honest error."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from drivers.pictures.frames import frames
    from fusion.applications.crests import crest
    from fusion.applications.locating import locate
    from fusion.applications.lookup import measure
    from fusion.applications.pointing import point
    from fusion.applications.sensitivity import coverage
    from fusion.config import Config, ConfigError, load_config
    from fusion.config.files import make_config
    from fusion.engine import Engine
    from fusion.mqtt.subscriber import subscribe, subscribe_finds
    from fusion.playback.replay import replay
    from fusion.results import Candidate, Find, Fix, Footprint, Platform, Refusal, Rejected, Searched, Track

__all__ = [
    "Candidate",
    "Config",
    "ConfigError",
    "Engine",
    "Find",
    "Fix",
    "Footprint",
    "Platform",
    "Refusal",
    "Rejected",
    "Searched",
    "Track",
    "coverage",
    "crest",
    "frames",
    "load_config",
    "locate",
    "make_config",
    "measure",
    "point",
    "replay",
    "subscribe",
    "subscribe_finds",
]

# Imported on first use, so that `fusion.geodesy` and a subscriber each load only what they need.
_HOMES = {
    "drivers.pictures.frames": ("frames",),
    "fusion.applications.locating": ("locate",),
    "fusion.config.files": ("make_config",),
    "fusion.applications.crests": ("crest",),
    "fusion.applications.lookup": ("measure",),
    "fusion.applications.pointing": ("point",),
    "fusion.applications.sensitivity": ("coverage",),
    "fusion.config": ("Config", "ConfigError", "load_config"),
    "fusion.engine": ("Engine",),
    "fusion.mqtt.subscriber": ("subscribe", "subscribe_finds"),
    "fusion.results": ("Candidate", "Find", "Fix", "Footprint", "Platform", "Refusal", "Rejected", "Searched", "Track"),
    "fusion.playback.replay": ("replay",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            found = globals()[name] = getattr(importlib.import_module(module), name)
            return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
