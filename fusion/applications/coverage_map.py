"""A coverage map, and how it is saved as GeoTIFF, GeoJSON and a picture."""

import itertools
import json
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from drivers.extras import require
from fusion.config import ConfigError
from fusion.exports.files import whole_file
from fusion.geodesy.algebra import Vec
from fusion.geodesy.evaluate import Array


class Cover(IntEnum):
    NO_DATA = 0
    VISIBLE = 1
    BEHIND_TERRAIN = 2
    BEYOND_LIMITS = 3
    MASKED = 4


@dataclass(frozen=True, slots=True)
class Coverage:
    """Square maps, north up, on an azimuthal equidistant projection about the `lens`.

    `cover` holds Cover's values, and `ce90_m` is NaN where the ground is not visible. A blind arc is
    a run of true bearings, clockwise, along which the limits and masks hide all the ground.
    """

    lens: Vec
    cell_m: float
    method: str
    hae_m: Array
    cover: NDArray[np.uint8]
    ce90_m: Array
    blind_arcs_deg: list[tuple[int, int]]

    def summary(self) -> dict[str, object]:
        known, seen = max(int(np.count_nonzero(self.cover)), 1), self.ce90_m[self.cover == Cover.VISIBLE]
        shares = {
            kind.name.lower(): round(int(np.count_nonzero(self.cover == kind)) / known, 4) for kind in list(Cover)[1:]
        }
        return {
            "cell_m": round(self.cell_m, 2),
            "visible_km2": round(seen.size * self.cell_m**2 / 1e6, 3),
            "shares": shares,
            "blind_arcs_deg": self.blind_arcs_deg,
            "method": self.method,
            "median_ce90_m": round(float(np.median(seen)), 1) if seen.size else None,
        }

    def save(self, path: str | Path) -> None:
        """As GeoTIFF (.tif), GeoJSON (.geojson) or a picture (.png)."""
        path = Path(path)
        if path.suffix.lower() not in FORMATS:
            raise ConfigError(f"{path}: the extension must be one of {', '.join(FORMATS)}")
        with whole_file(path) as file:
            FORMATS[path.suffix.lower()](self, file)


BANDS_M = (0, 5, 10, 20, 50, 100, 200)
_BAND_COLOURS = ("#00714f", "#3ba55d", "#9bcb52", "#f2dc4b", "#f6a13c", "#e2642f", "#b3262b")
_OTHERS = {
    Cover.BEHIND_TERRAIN: ("Hidden by terrain", "#aab0b8"),
    Cover.BEYOND_LIMITS: ("Beyond the gimbal's limits", "#7fa3d6"),
    Cover.MASKED: ("Masked by the vehicle", "#a58bc4"),
}


def _georeference(coverage: Coverage) -> tuple[str, Any]:
    edge_m = len(coverage.cover) / 2 * coverage.cell_m
    crs = f"+proj=aeqd +lat_0={coverage.lens[0]} +lon_0={coverage.lens[1]} +datum=WGS84 +units=m"
    return crs, require("rasterio", "terrain").Affine(coverage.cell_m, 0, -edge_m, 0, -coverage.cell_m, edge_m)


def _classes(coverage: Coverage) -> Any:
    """Cover's values, with visible ground split into bands of CE90 from 10 up."""
    return np.where(coverage.cover == Cover.VISIBLE, 9 + np.digitize(coverage.ce90_m, BANDS_M), coverage.cover).astype(
        np.uint8
    )


def _geotiff(coverage: Coverage, file: BinaryIO) -> None:
    (crs, transform), size = _georeference(coverage), len(coverage.cover)
    options = {"driver": "GTiff", "dtype": "float32", "nodata": np.nan, "compress": "deflate", "count": 2}
    with require("rasterio", "terrain").MemoryFile() as memory:
        with memory.open(width=size, height=size, crs=crs, transform=transform, **options) as raster:
            raster.write(np.stack([coverage.cover, coverage.ce90_m]).astype(np.float32))
            raster.descriptions = ", ".join(f"{kind.value} {kind.name.lower()}" for kind in Cover), "ce90_m"
        file.write(memory.read())


def _geojson(coverage: Coverage, file: BinaryIO) -> None:
    (crs, transform), classes, features = _georeference(coverage), _classes(coverage), []
    for value in np.unique(classes[classes > 0]).tolist():
        shapes = require("rasterio.features", "terrain").shapes(classes, classes == value, transform=transform)
        area = {"type": "MultiPolygon", "coordinates": [shape["coordinates"] for shape, _ in shapes]}
        properties: dict[str, object] = {"cover": Cover(value if value < 10 else 1).name.lower()}
        if value >= 10:
            properties |= {"ce90_from_m": BANDS_M[value - 10], "ce90_to_m": (*BANDS_M, None)[value - 9]}
        geometry = require("rasterio.warp", "terrain").transform_geom(crs, "EPSG:4326", area, precision=7)
        features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    file.write(json.dumps({"type": "FeatureCollection", "features": features}, separators=(",", ":")).encode())


def _picture(coverage: Coverage, file: BinaryIO) -> None:
    colours, patches = (require(f"matplotlib.{name}", "terrain") for name in ("colors", "patches"))
    classes, edge_km = _classes(coverage), len(coverage.cover) / 2 * coverage.cell_m / 1000
    spans = [f"{low} to {high} m" for low, high in itertools.pairwise(BANDS_M)] + [f"over {BANDS_M[-1]} m"]
    legend = {10 + band: (f"CE90 {span}", _BAND_COLOURS[band]) for band, span in enumerate(spans)} | dict(
        _OTHERS.items()
    )
    palette = np.array([colours.to_rgb(legend.get(value, ("", "white"))[1]) for value in range(20)])
    southward, eastward = np.nan_to_num(np.gradient(coverage.hae_m, coverage.cell_m))
    shade = np.where(classes > 0, 0.88 + 0.12 * np.tanh(8 * (southward + eastward)), 1.0)  # lit from the north-west
    figure = require("matplotlib.figure", "terrain").Figure(figsize=(9.6, 7), layout="constrained")
    axes = figure.subplots()
    axes.imshow(palette[classes] * shade[..., None], extent=(-edge_km, edge_km) * 2, interpolation="nearest")
    (camera,) = axes.plot(0, 0, "^", color="black", markeredgecolor="white", markersize=11, label="Camera")
    bar_km = max(
        step * 10.0**power for power in range(-4, 4) for step in (1, 2, 5) if step * 10.0**power <= edge_km / 2.4
    )
    axes.plot(
        [-0.95 * edge_km, bar_km - 0.95 * edge_km],
        [-0.94 * edge_km] * 2,
        color="black",
        linewidth=3,
        solid_capstyle="butt",
    )
    axes.text(bar_km / 2 - 0.95 * edge_km, -0.91 * edge_km, f"{bar_km:g} km", ha="center")
    title = f"Coverage from {coverage.lens[0]:.5f}°, {coverage.lens[1]:.5f}°: expected error of a {coverage.method} fix"
    axes.set(title=title, xlabel="km east", ylabel="km north")
    handles = [patches.Patch(color=colour, label=label) for label, colour in legend.values()]
    axes.legend(handles=[camera, *handles], loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    figure.savefig(file, format="png", dpi=110)


FORMATS: dict[str, Callable[[Coverage, BinaryIO], None]] = {
    ".tif": _geotiff,
    ".tiff": _geotiff,
    ".geojson": _geojson,
    ".png": _picture,
}
