"""Elevation files, through rasterio: where each lies, and what its numbers mean."""

import logging
import math
import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.extras import require
from fusion.config import ConfigError
from fusion.config.schema import Terrain

SUFFIXES = (".tif", ".tiff", ".hgt", ".hgt.zip", ".dt0", ".dt1", ".dt2")
_LOWEST_LAND_M, _TALLEST_CLIFF_M = -500.0, 3000.0  # the Dead Sea's shore is at -440 m; no wall, wet or dry, nears 3 km
_METRES = {"m": 1.0, "ft": 0.3048, "us-ft": 1200 / 3937}
_AUXILIARY = re.compile(r"(?i)_(EDM|FLM|HEM|WBM|num|MSK|STK)\.tiff?$|hillshade")

log = logging.getLogger("fusion")

os.environ.setdefault("GDAL_CACHEMAX", "16")  # megabytes; by default it takes a twentieth of the computer's memory
os.environ.setdefault("GTIFF_REPORT_COMPD_CS", "YES")  # or an older GeoTIFF's vertical datum and unit are hidden


@dataclass(frozen=True, slots=True)
class Tile:
    """`transform` leads from (column, row) to the CRS.

    GDAL has already shifted a pixel-is-point file by half a cell, so in every file a value stands at
    (column + 0.5, row + 0.5).
    """

    path: Path
    crs: Any
    transform: Any
    width: int
    height: int
    scale_m: float
    offset_m: float
    above_sea: bool
    water_m: float | None = None

    def read(self, rows: tuple[int, int], columns: tuple[int, int]) -> NDArray[np.float32]:
        """Metres, with NaN in voids. Raises OSError."""
        with require("rasterio", "terrain").open(self.path) as file:
            raw = file.read(1, window=(rows, columns), masked=True)
        metres: NDArray[np.float32] = (
            (raw.astype(np.float64).filled(np.nan) * self.scale_m + self.offset_m).clip(-1e5, 1e5).astype(np.float32)
        )
        undeclared = (metres < -9_000) | (metres > 9_000) | (raw.data == -9999)
        metres[undeclared] = np.nan
        metres[np.isin(metres, _pit_depths(metres))] = np.nan
        return metres if self.water_m is None else np.maximum(metres, np.float32(self.water_m))


def _pit_depths(metres: NDArray[np.float32]) -> NDArray[np.float32]:
    """Values that stand for "unknown", though the file does not say so: deep, and behind a wall or all alike."""
    if not (deep := metres < _LOWEST_LAND_M).any():
        return metres[deep]
    walled = np.full(metres.shape, bool(deep.all() and metres.size > 1000 and metres.min() == metres.max()))
    for cells, marks in ((metres, walled), (metres.T, walled.T)):
        rise = cells[1:] - cells[:-1]
        marks[:-1] |= rise > _TALLEST_CLIFF_M
        marks[1:] |= rise < -_TALLEST_CLIFF_M
    return np.unique(metres[deep & walled])


def find_tiles(config: Terrain) -> list[Tile]:
    """Raises ConfigError."""
    path = Path(config.path or "")
    paths = _elevation_files(path) if path.is_dir() else [path]
    if not paths or not path.exists():
        raise ConfigError(f"terrain.path: there is no elevation file ({', '.join(SUFFIXES)}) at {path}")
    return [_describe(each, config) for each in paths]


def _elevation_files(folder: Path) -> list[Path]:
    paths = sorted(path for path in folder.rglob("*") if path.name.lower().endswith(SUFFIXES))
    if skipped := [path for path in paths if _is_auxiliary(path)]:
        names = ", ".join(str(path.relative_to(folder)) for path in skipped)
        log.warning("terrain.path: skipped as masks or pictures, not heights: %s", names)
    return sorted(set(paths) - set(skipped))


def _is_auxiliary(path: Path) -> bool:
    """The masks, counts, error maps and pictures that are shipped beside heights."""
    if _AUXILIARY.search(path.name):
        return True
    try:
        with warnings.catch_warnings(action="ignore"), require("rasterio", "terrain").open(path) as file:
            return sum(band.name != "alpha" for band in file.colorinterp) != 1 or file.dtypes[0] in ("uint8", "int8")
    except OSError:  # describing it gives the cause
        return False


def _describe(path: Path, config: Terrain) -> Tile:
    try:
        with warnings.catch_warnings(action="ignore"), require("rasterio", "terrain").open(path) as file:
            if file.crs is None or file.count >= 3:
                raise ConfigError(
                    f"terrain.path: {path} has no coordinate system, or is a picture; it is no elevation model"
                )
            if not (file.crs.is_geographic or file.crs.is_projected):
                raise ConfigError(
                    f"terrain.path: {path} has a local coordinate system, which does not say where on Earth it lies; "
                    "georeference it in latitude and longitude, or in a map projection"
                )
            wkt = file.crs.to_wkt(version="WKT2_2019")
            metres = _METRES[config.unit] if config.unit else _unit_m(path, wkt, file.units[0] or "", file.crs)
            metres *= -1 if re.search(r'(?s)VERTCRS.*?AXIS\["[^"]*",down', wkt) else 1
            datum = config.datum or ("ellipsoid" if "ellipsoidal height" in wkt.lower() else "msl")
            scale_m, offset_m = file.scales[0] * metres, file.offsets[0] * metres
            return Tile(
                path,
                file.crs,
                file.transform,
                file.width,
                file.height,
                scale_m,
                offset_m,
                datum == "msl",
                config.water_m,
            )
    except OSError as error:
        raise ConfigError(f"terrain.path: {path} cannot be read as an elevation model ({error})") from None


def _unit_m(path: Path, wkt: str, band_unit: str, crs: Any) -> float:
    if found := re.search(r'(?s)VERTCRS.*?LENGTHUNIT\["[^"]*",([\d.]+)', wkt):
        return float(found[1])
    if re.search(r"(?i)f(oo|ee)?t", band_unit):
        return _METRES["us-ft" if "us" in band_unit.lower() else "ft"]
    if re.fullmatch(r"(?i)m|met(er|re)s?", band_unit) or (
        not band_unit and (not crs.is_projected or math.isclose(crs.linear_units_factor[1], 1))
    ):
        return 1.0
    raise ConfigError(
        f'terrain.unit: {path} does not say whether its heights are metres or feet; set "m", "ft" or "us-ft"'
    )
