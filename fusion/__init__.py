"""EOIR Fusion: camera sightings to positions on Earth, with an honest error."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fusion.applications.crests import crest
    from fusion.applications.lookup import measure
    from fusion.applications.pointing import point
    from fusion.applications.sensitivity import coverage
    from fusion.config import Config, ConfigError, load_config
    from fusion.engine import Engine
    from fusion.mqtt.subscriber import subscribe
    from fusion.results import Fix, Platform, Rejected, Track
    from fusion.runtime.replay import replay

__all__ = [
    "Config",
    "ConfigError",
    "Engine",
    "Fix",
    "Platform",
    "Rejected",
    "Track",
    "coverage",
    "crest",
    "load_config",
    "measure",
    "point",
    "replay",
    "subscribe",
]

# Imported on first use, so that `fusion.geodesy` and a subscriber each load only what they need.
_HOMES = {
    "fusion.applications.crests": ("crest",),
    "fusion.applications.lookup": ("measure",),
    "fusion.applications.pointing": ("point",),
    "fusion.applications.sensitivity": ("coverage",),
    "fusion.config": ("Config", "ConfigError", "load_config"),
    "fusion.engine": ("Engine",),
    "fusion.mqtt.subscriber": ("subscribe",),
    "fusion.results": ("Fix", "Platform", "Rejected", "Track"),
    "fusion.runtime.replay": ("replay",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(module), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
