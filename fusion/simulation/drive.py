"""An aircraft circles a few objects. It shares our geodesy, so it shows the product but proves nothing about it."""

import heapq
import itertools
import math
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import msgspec

from drivers.decoders.nmea.framer import checksum
from drivers.messages import Attitude, Gimbal, Observation
from fusion import geodesy
from fusion.geodesy.algebra import Quat, Vec, add, compose, conjugate, quaternion_of, rotate, sub

CONFIG = """\
# A simulated drive.
[platform]
id = "{platform}"
gps_antenna_m = [0.4, 0.0, -0.6]

[source.gps]
url = "{gps}"
protocol = "nmea"

[source.ans]
url = "{ans}"
protocol = "json"

[source.eoir]
url = "{eoir}"
protocol = "json"

[camera.eoir]
size_px = [1920, 1080]
fov_deg = {{ wide = [30.0, 17.2], narrow = [6.0, 3.4] }}
mount_m = [1.2, 0.0, 0.5]

[errors]
horizontal_m = 1.5
vertical_m = 3.0
yaw_deg = 0.1
tilt_deg = 0.03
gimbal_deg = 0.01
pixel_px = 1.5
range_m = 1.0
correlation_s = 60.0
"""
FILES = {"gps": "gps.nmea", "ans": "ans.jsonl", "eoir": "eoir.jsonl"}

_ANTENNA_M, MOUNT_M = (0.4, 0.0, -0.6), (1.2, 0.0, 0.5)
_LENS = geodesy.Lens.from_fov((1920, 1080), 30.0, 17.2)
_SPEED_MPS = 25.0
_KINDS = (("person", 0.0, 0.0), ("hiker", 25.0, 1.4), ("truck", 70.0, 9.0))  # label, radius of its round, speed

Output = tuple[float, str, bytes]
"""Seconds from the start, a source, and its bytes."""


class _Drift:
    """A first-order Gauss-Markov error for each sigma."""

    def __init__(self, rng: random.Random, sigmas: Vec, step_s: float) -> None:
        self._rng, self._sigmas, self._kept = rng, sigmas, math.exp(-step_s / 60.0)
        self._now = [rng.gauss(0, sigma) for sigma in sigmas]

    def next(self) -> Vec:
        fresh = math.sqrt(1 - self._kept**2)
        a, b, c = self._now = [
            self._kept * x + self._rng.gauss(0, fresh * s) for x, s in zip(self._now, self._sigmas, strict=True)
        ]
        return a, b, c


@dataclass(frozen=True, slots=True)
class Drive:
    start: float = 1_780_308_000.0
    centre: Vec = (46.5580, 7.9080, 840.0)
    objects: int = 3
    named: bool = True
    gps_hz: float = 5.0
    attitude_hz: float = 50.0
    frame_hz: float = 10.0
    range_m: float = 450.0
    """The radius of the aircraft's circle. It flies two thirds as high."""
    spacing_m: float = 4.0
    seed: int = 1

    def object_ned(self, index: int, elapsed_s: float) -> Vec:
        """From the centre."""
        _, radius_m, speed_mps = _KINDS[index % 3]
        angle = index + (speed_mps * elapsed_s / radius_m if radius_m else 0.0)
        home_m, bearing = (self.spacing_m * math.sqrt(index), 2.4 * index) if index else (0.0, 0.0)
        return (
            home_m * math.cos(bearing) + radius_m * math.cos(angle),
            home_m * math.sin(bearing) + radius_m * math.sin(angle),
            0.0,
        )

    def outputs(self, seconds: float = math.inf) -> Iterator[Output]:
        """Every device's bytes, in order of time."""
        rng = random.Random(self.seed)
        position, attitude = (
            _Drift(rng, (1.5, 1.5, 3.0), 1 / self.gps_hz),
            _Drift(rng, (0.1, 0.03, 0.03), 1 / self.attitude_hz),
        )
        streams = (
            _every(self.gps_hz, 0.0, seconds, "gps", lambda t: self._gps(t, position.next())),
            _every(self.attitude_hz, 0.0, seconds, "ans", lambda t: self._attitude(t, attitude.next())),
            _every(self.attitude_hz, 0.0, seconds, "eoir", lambda t: self._gimbal(t, rng)),
            _every(self.frame_hz, 0.407, seconds - 1 / self.gps_hz, "eoir", lambda t: self._frame(t, rng)),
        )
        return heapq.merge(*streams)

    def save(self, folder: Path, seconds: float) -> None:
        """As a folder that `fusion replay` takes."""
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "fusion.toml").write_text(CONFIG.format(platform="sim-1", **FILES))
        files = {source: (folder / name).open("wb") for source, name in FILES.items()}
        for _, source, data in self.outputs(seconds):
            files[source].write(data)
        for file in files.values():
            file.close()

    def _vehicle(self, t: float) -> tuple[Vec, Vec]:
        """Its place from the centre, and its attitude. The centre's NED serves for both: they differ by 0.004°."""
        angle = _SPEED_MPS * t / self.range_m
        attitude = (math.degrees(angle) + 90) % 360, 2 * math.sin(0.9 * t), 8 + 3 * math.sin(1.3 * t)
        return (self.range_m * math.cos(angle), self.range_m * math.sin(angle), -self.range_m * 2 / 3), attitude

    def _camera(self, t: float) -> tuple[Vec, Quat, float, float]:
        place, attitude = self._vehicle(t)
        ned_from_body = quaternion_of(math, *attitude)
        lens = add(place, rotate(ned_from_body, MOUNT_M))
        az_deg, el_deg, _ = geodesy.ned_to_aer(*rotate(conjugate(ned_from_body), sub((0.0, 0.0, 0.0), lens)))
        return lens, compose(ned_from_body, quaternion_of(math, az_deg, el_deg, 0.0)), az_deg, el_deg

    def _time(self, t: float) -> float:
        return round(self.start + t, 6)

    def _gps(self, t: float, error: Vec) -> bytes:
        place, attitude = self._vehicle(t)
        antenna = add(add(place, error), rotate(quaternion_of(math, *attitude), _ANTENNA_M))
        lat_deg, lon_deg, hae_m = geodesy.ned_to_geodetic(*antenna, *self.centre)
        separation_m = round(geodesy.geoid_height(lat_deg, lon_deg), 1)
        moment = datetime.fromtimestamp(round(self.start + t, 3), UTC)
        clock, where = f"{moment:%H%M%S.%f}"[:-3], f"{_minutes(lat_deg, 2, 'NS')},{_minutes(lon_deg, 3, 'EW')}"
        bodies = (
            f"GNRMC,{clock},A,{where},,,{moment:%d%m%y},,,A",
            f"GNGGA,{clock},{where},1,12,0.9,{hae_m - separation_m:.3f},M,{separation_m},M,,",
        )
        return b"".join(b"$%s*%02X\r\n" % (body, checksum(body)) for body in map(str.encode, bodies))

    def _attitude(self, t: float, error: Vec) -> bytes:
        yaw, pitch, roll = add(self._vehicle(t)[1], error)
        return line_of(Attitude(round(yaw % 360, 4), round(pitch, 4), round(roll, 4), self._time(t)))

    def _gimbal(self, t: float, rng: random.Random) -> bytes:
        az_deg, el_deg = (round(angle + rng.gauss(0, 0.01), 4) for angle in self._camera(t)[2:])
        return line_of(Gimbal(az_deg, el_deg, time=self._time(t), fov="wide"))

    def _frame(self, t: float, rng: random.Random) -> bytes:
        lens, ned_from_camera, _, _ = self._camera(t)
        lines = []
        for index in range(self.objects):
            ray = rotate(conjugate(ned_from_camera), sub(self.object_ned(index, t), lens))
            x_px, y_px = (round(value + rng.gauss(0, 1.5), 2) for value in _LENS.ray_to_pixel(*ray))
            range_m, label = round(math.hypot(*ray) + rng.gauss(0, 1), 2), _KINDS[index % 3][0]
            if 0 <= x_px < 1920 and 0 <= y_px < 1080:
                name = f"{label}-{index // 3 + 1}" if self.named else None
                lines.append(line_of(Observation(x_px, y_px, range_m, self._time(t), id=name, label=label)))
        return b"".join(lines)


def _every(
    rate_hz: float, first_s: float, last_s: float, source: str, make: Callable[[float], bytes]
) -> Iterator[Output]:
    times = itertools.takewhile(lambda t: t <= last_s, (first_s + step / rate_hz for step in itertools.count()))
    return ((t, source, data) for t in times if (data := make(t)))


def line_of(message: Attitude | Gimbal | Observation) -> bytes:
    return msgspec.json.encode(message) + b"\n"


def _minutes(degrees: float, width: int, sides: str) -> str:
    whole, millionths = divmod(round(abs(degrees) * 60e6), 60_000_000)
    return f"{whole:0{width}d}{millionths / 1e6:09.6f},{sides[degrees < 0]}"
