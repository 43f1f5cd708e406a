"""What a run has learned of the constants, as it is saved and recorded. docs/recording.md has the format."""

import hashlib
from collections.abc import Sized
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta, Struct

from fusion.config import Config
from fusion.geodesy.evaluate import Array

FORMAT_VERSION = 1
_NOT_THE_SENSORS = {"url", "login", "callsign", "assumed_msl_m", "min_confidence", "max_range_m", "limits", "masked"}
_THE_GROUND = ("path", "datum", "unit", "surface_msl_m", "surface_hae_m", "water_m")

_Value = Annotated[float, Meta(ge=-1e9, le=1e9)]


class Moment(Struct, frozen=True):
    """When and where the vehicle is. `time` is None where no sensor gives the date."""

    time: float | None
    lat_deg: Annotated[float, Meta(ge=-90, le=90)]
    lon_deg: Annotated[float, Meta(ge=-360, le=360)]


class Learned(Struct, frozen=True, kw_only=True):
    """The joint estimate of the constants in `names`, in metres, radians, seconds and ratios.

    `prior_sigmas` are those that it began from, which are wide for the `blunders`. `equipment` and `site` are digests
    of the config. A `gps_fault` that had not ended has its onset, and the position's error north and east.
    """

    format_version: int
    equipment: dict[str, str]
    site: str
    moment: Moment
    names: list[str]
    mean: list[_Value]
    covariance: list[list[_Value]]
    prior_sigmas: list[Annotated[float, Meta(ge=1e-12, le=1e9)]]
    blunders: list[bool]
    gps_fault: tuple[Annotated[float, Meta(ge=0, le=1e10)], _Value, _Value] | None = None

    def __post_init__(self) -> None:
        lists: tuple[Sized, ...] = self.mean, self.covariance, *self.covariance, self.prior_sigmas, self.blunders
        if not self.names or {len(self.names), *map(len, lists)} != {len(set(self.names))}:
            raise ValueError("its lists do not match its names")

    def scaled(self) -> tuple[Array, Array]:
        """The mean and covariance in sigmas of the prior."""
        sigmas = np.array(self.prior_sigmas)
        return np.array(self.mean) / sigmas, np.array(self.covariance) / np.outer(sigmas, sigmas)


def equipment_of(config: Config) -> dict[str, str]:
    """A digest of each section on which the corrections depend. A new key counts, unless it is at its default."""
    sections: dict[str, object] = {"platform": config.platform, "errors": config.errors}
    sections |= {f"camera.{name}": camera for name, camera in config.camera.items()}
    sections |= {f"source.{name}": source for name, source in config.source.items()}
    digests = {
        name: _digest({key: value for key, value in msgspec.to_builtins(each).items() if key not in _NOT_THE_SENSORS})
        for name, each in sections.items()
    }
    return digests | ({"video": _digest(config.video.delay_s)} if config.video and config.video.delay_s else {})


def site_of(config: Config) -> str:
    """A digest of what is set anew for each site. The height's correction holds the ground's error too."""
    ground = [getattr(config.terrain, key, None) for key in _THE_GROUND]
    return _digest([ground, config.site, config.platform.assumed_msl_m])


def _digest(value: object) -> str:
    return hashlib.sha256(msgspec.json.encode(value, order="sorted")).hexdigest()[:12]
