"""Elevation files written by rasterio, and their surface by SciPy."""

import numpy as np
import pymap3d as pm
import rasterio
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import gaussian_filter

from fusion.geodesy import geoid_height
from tests.bench import Bench

ARC = 1 / 3600


def hills(size=400, relief=60.0, seed=0):
    rough = gaussian_filter(np.random.default_rng(seed).normal(size=(size, size)), 7)
    return (300 + relief * rough / rough.std() / 2).astype(np.float32)


def write(path, heights, north=47.0, west=11.0, step=ARC, crs="EPSG:4326", unit=None, tags=None, **options):
    """`north` and `west` are the first value's own place."""
    transform = rasterio.Affine(step, 0, west - step / 2, 0, -step, north + step / 2)
    profile = dict(driver="GTiff", count=1, dtype=heights.dtype, crs=crs, transform=transform) | options
    with rasterio.open(path, "w", height=heights.shape[0], width=heights.shape[1], **profile) as file:
        file.write(heights, 1)
        file.update_tags(**tags or {})
        if unit:
            file.units = [unit]
    return path


class Truth:
    """A geographic model with heights above sea level."""

    def __init__(self, path):
        with rasterio.open(path) as file:
            self.heights = file.read(1).astype(float)
            self.lons = file.transform.c + (np.arange(file.width) + 0.5) * file.transform.a
            self.lats = file.transform.f + (np.arange(file.height) + 0.5) * file.transform.e
        self._msl = RegularGridInterpolator((self.lats, self.lons), self.heights, bounds_error=False)

    def hae(self, lat, lon):
        return self._msl((lat, lon)) + geoid_height(lat, lon)

    def centre(self, row, column, above=0.0):
        lat, lon = float(self.lats[row]), float(self.lons[column])
        return lat, lon, float(self.hae(lat, lon)) + above

    def march(self, eye, azimuth, elevation, reach=9000):
        """The first range under the ground, in steps of 10 cm."""
        ranges = np.arange(0, reach, 0.1)
        lat, lon, hae = pm.aer2geodetic(azimuth, elevation, ranges, *eye)
        under = hae <= self.hae(lat, lon)
        return ranges[under.argmax()] if under.any() else None


class Caster:
    """Sightings along the axis of a gimbal that is referenced to the Earth. Rays are straight, as pymap3d's are."""

    def __init__(self, terrain, **sections):
        terrain = {"refraction": 0} | (terrain if isinstance(terrain, dict) else {"path": str(terrain)})
        sections = {"errors": {"yaw_deg": 0.5, "tilt_deg": 0.2}} | sections
        self.bench = Bench({"gimbal": "earth"}, terrain=terrain, **sections)

    def cast(self, eye, azimuth, elevation, range_m=None):
        bench, time = self.bench, self.bench.now + 20
        bench.send("position", time, lat_deg=float(eye[0]), lon_deg=float(eye[1]), hae_m=float(eye[2]))
        bench.send("gimbal", time, az_deg=float(azimuth), el_deg=float(elevation), fov="narrow")
        bench.results.clear()
        bench.sight(time, range_m=range_m)
        return bench.answers()[-1]

    def miss_m(self, eye, target):
        fix = self.cast(eye, *pm.geodetic2aer(*target, *eye)[:2])
        return float(np.linalg.norm(pm.geodetic2ned(fix.lat_deg, fix.lon_deg, fix.hae_m, *target)))
