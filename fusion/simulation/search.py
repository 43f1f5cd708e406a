"""An aircraft that nobody has calibrated flies lanes over hills, and finds what lies there."""

import bisect
import itertools
import math
import random
import tomllib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from drivers.extras import require
from drivers.messages import Observation
from fusion import geodesy
from fusion.geodesy.algebra import Quat, Vec, add, compose, conjugate, quaternion_of, rotate, sub
from fusion.geodesy.evaluate import Real
from fusion.simulation.drive import CONFIG, MOUNT_M, Drive, line_of

_LANE_M, _SPACING_M, _HEIGHT_M, _SPEED_MPS = 360.0, 150.0, 170.0, 26.0
_ASIDE_M, _ABOVE_M = 55.0, 20.0  # between aircraft, so that their images overlap by half or more
_ORDER = (0, 1, 3, 2)
"""Of the lanes. Skipping one leaves a gap to be seen, and brings the aircraft back to its start."""
_FOV_DEG = (60.0, 36.0)
SIZE_PX = 1920, 1080
LENS = geodesy.Lens.from_fov(SIZE_PX, *_FOV_DEG)
_COMPASS_DEG, _BORESIGHT_DEG, _DOWN_DEG = 2.5, (0.5, -0.6, 0.0), -52.0
_CONSTANT = {"heading_deg": 2.0, "boresight_deg": 0.7, "time_s": 0.02, "height_m": 3.0, "focal_pct": 1.0}
_THINGS = (  # label, north, east, and the radius and speed of its round
    ("person", -40, -205, 0, 0),
    ("hiker", -10, -190, 20, 1.4),
    ("backpack", -20, -262, 0, 0),
    ("tent", 55, -170, 0, 0),
    ("truck", 70, -185, 42, 6),
    ("person", 130, -140, 0, 0),
    ("car", 185, -205, 0, 0),
    ("jacket", 120, -35, 0, 0),
    ("person", -60, -110, 0, 0),
    ("bicycle", -150, -60, 0, 0),
    ("campfire", -90, 170, 0, 0),
    ("person", 40, 255, 0, 0),
    ("tent", 150, 130, 0, 0),
    ("person", -10, 45, 0, 0),
)
_UNDETECTED = ((-75, -235), (30, -240), (110, -200), (60, -70), (-30, 215), (-100, 90))
"""North and east of things that only a person at the picture can find."""


def hills_m(north_m: Real, east_m: Real) -> Real:
    """Above the centre's height."""
    swell = 26 * np.sin(north_m / 130 + 0.6) * np.cos(east_m / 170) + 14 * np.sin((north_m + 1.7 * east_m) / 150)
    return swell + 5 * np.sin(north_m / 41 - east_m / 67) * np.sin(east_m / 53)


@dataclass(frozen=True, slots=True)
class Search(Drive):
    """Without `hilly` the ground is level, and needs no elevation model. Each `number` flies beside the one before."""

    hilly: bool = True
    number: int = 0

    def config(self, platform: str, urls: dict[str, str], folder: Path) -> dict[str, object]:
        """It states how large the constant errors may be, and not what they are."""
        table = tomllib.loads(CONFIG.format(platform="demo", **urls))
        table["platform"]["id"], table["camera"]["eoir"]["fov_deg"] = platform, {"wide": _FOV_DEG}
        table["errors"] |= {"terrain_m": 0.5, "constant": _CONSTANT}
        level = {"surface_hae_m": self.centre[2]}
        return table | {"terrain": {"path": self._save_hills(folder), "datum": "ellipsoid"} if self.hilly else level}

    def _save_hills(self, folder: Path) -> str:
        rasterio, (lat_deg, lon_deg, hae_m), size, step_deg = require("rasterio", "terrain"), self.centre, 401, 1e-4
        offsets = (np.arange(size) - size // 2) * step_deg
        north, east, _ = geodesy.geodetic_to_ned(
            lat_deg - offsets[:, None], lon_deg + 1.5 * offsets, hae_m, *self.centre
        )
        corner = rasterio.Affine(
            1.5 * step_deg, 0, lon_deg - 0.75 * size * step_deg, 0, -step_deg, lat_deg + size * step_deg / 2
        )
        with rasterio.open(
            path := folder / "hills.tif", "w", "GTiff", size, size, 1, "EPSG:4326", corner, "float32"
        ) as file:
            file.write((hae_m + hills_m(north, east)).astype("float32"), 1)
        return str(path)

    def object_ned(self, index: int, elapsed_s: float) -> Vec:
        _, north, east, radius_m, speed_mps = _THINGS[index]
        angle = index + (speed_mps * elapsed_s / radius_m if radius_m else 0.0)
        north_m, east_m = north + radius_m * math.cos(angle), east + radius_m * math.sin(angle)
        return north_m, east_m, -float(hills_m(north_m, east_m)) * self.hilly

    def things(self, elapsed_s: float) -> list[tuple[str, Vec]]:
        """All that a picture shows, each with its label."""
        seen = [(label, self.object_ned(index, elapsed_s)) for index, (label, *_) in enumerate(_THINGS)]
        return seen + [("", (north, east, -float(hills_m(north, east)) * self.hilly)) for north, east in _UNDETECTED]

    def view(self, elapsed_s: float) -> tuple[Vec, Quat]:
        """The lens, and ned_from_camera."""
        return self._camera(elapsed_s)[:2]

    def _vehicle(self, t: float) -> tuple[Vec, Vec]:
        (north, east), (ahead_north, ahead_east) = _along_lanes(_SPEED_MPS * t), _along_lanes(_SPEED_MPS * (t + 0.5))
        behind_north, behind_east = _along_lanes(_SPEED_MPS * (t - 0.5))
        yaw = math.degrees(math.atan2(ahead_east - behind_east, ahead_north - behind_north))
        aside_m, above_m = _ASIDE_M * self.number, _ABOVE_M * self.number
        return (north, east + aside_m, -_HEIGHT_M - above_m), (
            yaw % 360,
            1.5 * math.sin(0.9 * t),
            2 * math.sin(1.3 * t),
        )

    def _camera(self, t: float) -> tuple[Vec, Quat, float, float]:
        place, attitude = self._vehicle(t)
        ned_from_body, az_deg = quaternion_of(math, *attitude), 6 * math.sin(0.6 * t)
        turned = compose(quaternion_of(math, az_deg, _DOWN_DEG, 0.0), quaternion_of(math, *_BORESIGHT_DEG))
        return add(place, rotate(ned_from_body, MOUNT_M)), compose(ned_from_body, turned), az_deg, _DOWN_DEG

    def _attitude(self, t: float, error: Vec) -> bytes:
        return Drive._attitude(self, t, add(error, (_COMPASS_DEG * math.cos(2.4 * self.number), 0.0, 0.0)))

    def _frame(self, t: float, rng: random.Random) -> bytes:
        """A detector with no laser, which misses one time in ten. It recognises the two movers, and nothing else."""
        lens, ned_from_camera, _, _ = self._camera(t)
        lines = []
        for index, (label, *_, speed_mps) in enumerate(_THINGS):
            ray = rotate(conjugate(ned_from_camera), sub(self.object_ned(index, t), lens))
            x_px, y_px = (round(value + rng.gauss(0, 1.5), 2) for value in LENS.ray_to_pixel(*ray))
            if 0 <= x_px < 1920 and 0 <= y_px < 1080 and rng.random() < 0.9:
                lines.append(
                    line_of(
                        Observation(x_px, y_px, time=self._time(t), id=f"{label}-1" if speed_mps else None, label=label)
                    )
                )
        return b"".join(lines)


def _along_lanes(distance_m: float) -> tuple[float, float]:
    """North and east. The lanes run north and south, and half circles join them."""
    easts = [(lane - 1.5) * _SPACING_M for lane in _ORDER]
    steps = [after - before for before, after in zip(easts, [*easts[1:], easts[0]], strict=True)]
    ends_m = list(itertools.accumulate((_LANE_M + math.pi * abs(step) / 2 for step in steps), initial=0.0))
    index = bisect.bisect(ends_m, distance_m % ends_m[-1]) - 1
    distance_m, east, step = distance_m % ends_m[-1] - ends_m[index], easts[index], steps[index]
    way, radius_m = 1 - 2 * (index % 2), abs(step) / 2
    angle = max(distance_m - _LANE_M, 0.0) / radius_m
    north = way * (min(distance_m, _LANE_M) - _LANE_M / 2 + radius_m * math.sin(angle))
    return north, east + step / 2 * (1 - math.cos(angle))
