"""Sight to crest: the skyline from a place."""

import math
from collections.abc import Iterable
from pathlib import Path

from msgspec import Struct

from fusion.applications.stance import Location, on_ground, with_terrain
from fusion.config import Config
from fusion.geodesy import geoid_height
from fusion.terrain.sight import skyline


class Crest(Struct, frozen=True):
    """`known_to_m` is where the model first ends or has a void along this bearing: a higher crest may lie beyond."""

    bearing_deg: float
    elevation_deg: float
    range_m: float
    lat_deg: float
    lon_deg: float
    hae_m: float
    msl_m: float
    known_to_m: float


def crest(
    terrain: Config | str | Path,
    place: Location,
    bearings_deg: Iterable[float] = range(360),
    *,
    above_m: float = 2.0,
    refraction: float = 0.0,
) -> list[Crest]:
    """The skyline along each bearing that has any ground, on the curved Earth.

    `refraction` is the coefficient k, about 0.13 by day. It raises the elevation by k · distance / 2R.
    """
    config, ground = with_terrain(terrain)
    assert config.terrain
    eye, crests = on_ground(ground, place, above_m), []
    for bearing_deg in bearings_deg:
        if found := skyline(ground, eye, bearing_deg, config.terrain.max_range_m, refraction):
            (lat, lon, hae, ned, elevation), known_to_m = found
            lat_deg, lon_deg, hae_m, range_m = (
                lat.item(),
                lon.item(),
                hae.item(),
                math.hypot(*(part.item() for part in ned)),
            )
            place_fields = (
                round(lat_deg, 8),
                round(lon_deg, 8),
                round(hae_m, 2),
                round(hae_m - geoid_height(lat_deg, lon_deg), 2),
            )
            elevation_deg = round(math.degrees(elevation.item()), 4)
            crests.append(
                Crest(float(bearing_deg % 360), elevation_deg, round(range_m, 1), *place_fields, round(known_to_m))
            )
    return crests
