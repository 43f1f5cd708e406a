"""Drives with known truth, made with SciPy and pymap3d alone, so that they share none of the product's mistakes."""

import functools
import json
import operator
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np
import pymap3d as pm
from scipy.optimize import linear_sum_assignment
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

import fusion

ERRORS = dict(horizontal_m=1.5, vertical_m=3.0, yaw_deg=0.1, tilt_deg=0.03, gimbal_deg=0.01, pixel_px=1.5, range_m=1.0)
WIDTH, HEIGHT = 1920, 1080


def sentence(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n"


def nmea_place(lat, lon):
    def minutes(degrees, width, sides):
        whole, rest = divmod(round(abs(degrees) * 60e8), 6_000_000_000)
        return f"{whole:0{width}d}{rest / 1e8:011.8f},{sides[int(degrees < 0)]}"

    return f"{minutes(lat, 2, 'NS')},{minutes(lon, 3, 'EW')}"


def nmea_epoch(time, lat, lon, hae):
    moment, place = datetime.fromtimestamp(round(time, 3), UTC), nmea_place(lat, lon)
    clock = f"{moment:%H%M%S.%f}"[:-3]
    rmc = sentence(f"GNRMC,{clock},A,{place},,,{moment:%d%m%y},,,A")
    return sentence(f"GNGGA,{clock},{place},1,12,0.9,{hae - 40:.4f},M,40.0,M,,") + rmc


def toml(table):
    def value(v):
        if isinstance(v, dict):
            return "{" + ", ".join(f"{k} = {value(x)}" for k, x in v.items()) + "}"
        return "[" + ", ".join(map(value, v)) + "]" if isinstance(v, list | tuple) else json.dumps(v)

    return "".join(
        f"[{name}]\n" + "".join(f"{k} = {value(v)}\n" for k, v in part.items()) for name, part in table.items()
    )


def ypr(angles):
    return Rotation.from_euler("ZYX", angles, degrees=True)


def ecef_from_ned(lat, lon):
    return Rotation.from_euler("ZY", np.stack([lon, -90 - np.asarray(lat)], axis=-1), degrees=True)


def columns(t, *parts):
    return np.stack([np.broadcast_to(part, t.shape) for part in parts], axis=-1).astype(float)


def circling(radius=300.0, speed=15.0, height=120.0, centre=(0.0, 0.0)):
    def path(t):
        angle = speed * t / radius
        place = columns(t, centre[0] + radius * np.cos(angle), centre[1] + radius * np.sin(angle), -height)
        return place, columns(t, np.degrees(angle) + 90, 3 * np.sin(0.9 * t), 5 * np.sin(1.1 * t + 1))

    return path


def straight(speed=12.0, height=1.5, east=0.0):
    return lambda t: (columns(t, speed * t, east, -height), columns(t, np.sin(0.5 * t), 0.5 * np.sin(2 * t), np.sin(t)))


def moving(north, east, north_mps=0.0, east_mps=0.0, down=0.0):
    return lambda t: columns(t, north + north_mps * t, east + east_mps * t, down)


def turning(north, east, radius, speed):
    return lambda t: columns(
        t, north + radius * np.cos(speed * t / radius), east + radius * np.sin(speed * t / radius), 0
    )


def wandering(rng, seconds, spread=45.0, speed=1.5):
    """Stands, walks and turns by turns."""
    steps = np.arange(0, seconds + 1, 0.1)
    pace = np.repeat(rng.choice([0, speed, speed, 2 * speed], len(steps) // 150 + 1), 150)[: len(steps)]
    heading = rng.uniform(0, 7) + np.cumsum(rng.normal(0, 0.04, len(steps)))
    pace = lfilter([0.15], [1, -0.85], pace, zi=[0.85 * pace[0]])[0]
    north, east = (np.cumsum(pace * f(heading)) * 0.1 for f in (np.cos, np.sin))
    north, east = (part - part.mean() + rng.uniform(-spread, spread) for part in (north, east))
    return lambda t: columns(t, np.interp(t, steps, north), np.interp(t, steps, east), 0)


@dataclass
class Scene:
    """Paths and objects are functions of time, in NED at `origin`."""

    origin: tuple = (47.3, 11.4, 600.0)
    start: float = 1773483600.0
    seconds: float = 10.0
    path: Callable = field(default_factory=circling)
    objects: list = field(default_factory=lambda: [moving(40, -25)])
    aim: Callable | None = None
    """What the gimbal follows; by default, near the first object."""
    gimbal: str = "body"
    antenna_m: tuple = (0.4, -0.9, -1.6)
    mount_m: tuple = (1.2, 0.3, -1.1)
    mount_ypr_deg: tuple = (5.0, -3.0, 2.0)
    offset_m: tuple = (0.2, -0.05, 0.1)
    boresight_ypr_deg: tuple = (0.3, -0.2, 0.4)
    fov_deg: tuple = (30.0, 17.2)
    distortion: tuple | None = None
    errors: dict = field(default_factory=lambda: dict(ERRORS))
    noisy: bool = False
    correlation_s: float = 0.0
    gps_hz: float = 5.0
    attitude_hz: float = 50.0
    frame_hz: float = 10.0
    named: bool = True
    ranged: Callable = lambda frame: True
    reach_m: tuple = (0.0, 1e9)
    missed: float = 0.0
    occlusions: int = 0
    clutter: float = 0.0
    wild: float = 0.0
    camera_clock_s: float = 0.0
    constant: dict | None = None
    """The config's [errors.constant]."""
    actual: dict = field(default_factory=dict)
    """The corrections that the sensors really need, by the same keys. `boresight_deg` is yaw, pitch and roll."""
    jitter_s: float = 0.0
    seed: int = 0

    def config(self, **sources):
        camera = {
            key: getattr(self, key) for key in ("gimbal", "mount_m", "mount_ypr_deg", "offset_m", "boresight_ypr_deg")
        }
        lens = {"focal_px": self._focal(), "centre_px": [950.0, 548.0], "distortion": self.distortion}
        camera |= {"size_px": [WIDTH, HEIGHT]} | (lens if self.distortion else {"fov_deg": {"wide": self.fov_deg}})
        urls = {"gps": "gps.nmea", "ans": "ans.jsonl", "eoir": "eoir.jsonl"} | sources
        return {
            "platform": {"id": "test-1", "gps_antenna_m": self.antenna_m},
            **{f"source.{k}": {"url": url, "protocol": "nmea" if k == "gps" else "json"} for k, url in urls.items()},
            "camera.eoir": camera,
            "errors": self.errors
            | {"correlation_s": self.correlation_s}
            | ({"jitter_s": self.jitter_s} if self.jitter_s else {}),
        } | ({} if self.constant is None else {"errors.constant": self.constant})

    def write(self, folder, config=None):
        folder.mkdir(exist_ok=True)
        (folder / "fusion.toml").write_text(toml(config or self.config()))
        for source, name in (("gps", "gps.nmea"), ("ans", "ans.jsonl"), ("eoir", "eoir.jsonl")):
            (folder / name).write_text("".join(text for _, s, text in self.events if s == source))
        return folder

    def replay(self, folder, config=None):
        return list(fusion.replay(self.write(folder, config)))

    @functools.cached_property
    def events(self):
        """(time, source, text) in order. Sets `truth`: {time: {name: (lat, lon, hae)}} for the objects in view."""
        self._rng = np.random.default_rng(self.seed)
        return sorted([*self._gps(), *self._attitudes(), *self._gimbals(), *self._frames()], key=lambda event: event[0])

    def _noise(self, count, keys, rate_hz=None):
        sigmas = np.array([self.errors[key] for key in keys]) * self.noisy
        noise = self._rng.normal(size=(count, len(keys)))
        kept = np.exp(-1 / rate_hz / self.correlation_s) if rate_hz and self.correlation_s else 0.0
        noise[1:] *= np.sqrt(1 - kept**2)
        return lfilter([1], [1, -kept], noise, axis=0) * sigmas

    def _ecef(self, ned):
        return np.array(pm.ned2ecef(*ned.T, *self.origin)).T

    def _body(self, t):
        place, attitude = self.path(t)
        ecef = self._ecef(place)
        lat, lon, _ = pm.ecef2geodetic(*ecef.T)
        return ecef, ecef_from_ned(*self.origin[:2]) * ypr(attitude), ecef_from_ned(lat, lon)

    def _camera(self, t):
        ecef, body, ned = self._body(t)
        heading = (ned.inv() * body).as_euler("ZYX", degrees=True)[:, 0]
        base = {"earth": ned, "level": ned * ypr(columns(t, heading, 0, 0))}.get(
            self.gimbal, body * ypr(self.mount_ypr_deg)
        )
        pivot = ecef + body.apply(self.mount_m)
        aim = self.aim(t) if self.aim else self.objects[0](t)
        x, y, z = base.inv().apply(self._ecef(aim) - pivot).T
        angles = np.degrees(columns(t, np.arctan2(y, x), np.arctan2(-z, np.hypot(x, y)), 0))
        if not self.aim:
            angles += columns(t, 4 * np.sin(0.7 * t), 3 * np.cos(0.5 * t), 0) * self.fov_deg[0] / 30
        angles *= self.gimbal != "none"
        turned = base * ypr(angles)
        camera = turned * ypr(self.boresight_ypr_deg) * ypr(self.actual.get("boresight_deg", (0, 0, 0)))
        return pivot + turned.apply(self.offset_m), camera, angles

    def _gps(self):
        t = np.arange(round(self.seconds * self.gps_hz) + 1) / self.gps_hz
        ecef, body, ned = self._body(t)
        noise = self._noise(len(t), ("horizontal_m", "horizontal_m", "vertical_m"), self.gps_hz)
        noise[:, 2] += self.actual.get("height_m", 0.0)
        places = zip(*pm.ecef2geodetic(*(ecef + body.apply(self.antenna_m) + ned.apply(noise)).T), strict=True)
        return [(time, "gps", nmea_epoch(time, *place)) for time, place in zip(self.start + t, places, strict=True)]

    def _messages(self, source, kind, t, rows):
        shift = self.camera_clock_s * (source == "eoir")
        return [
            (time, source, json.dumps({"type": kind, "time": round(time + shift, 6), **row}) + "\n")
            for time, row in zip((self.start + t).tolist(), rows, strict=True)
        ]

    def _attitudes(self):
        t = np.arange(0.007, self.seconds, 1 / self.attitude_hz)
        _, body, ned = self._body(t)
        angles = (ned.inv() * body).as_euler("ZYX", degrees=True)
        angles += self._noise(len(t), ("yaw_deg", "tilt_deg", "tilt_deg"), self.attitude_hz)
        angles[:, 0] -= self.actual.get("heading_deg", 0.0)
        return self._messages(
            "ans", "attitude", t, [dict(yaw_deg=a % 360, pitch_deg=b, roll_deg=c) for a, b, c in angles]
        )

    def _gimbals(self):
        t = np.arange(0.013, self.seconds, 1 / self.attitude_hz)
        angles = self._camera(t)[2][:, :2] + self._noise(len(t), ("gimbal_deg", "gimbal_deg"))
        rows = [dict(az_deg=az, el_deg=el, fov="wide") for az, el in angles]
        return [] if self.gimbal == "none" else self._messages("eoir", "gimbal", t, rows)

    def _focal(self):
        return [size / 2 / np.tan(np.radians(fov) / 2) for size, fov in zip((WIDTH, HEIGHT), self.fov_deg, strict=True)]

    def _pixels(self, rays):
        u, v = rays[:, 1] / rays[:, 0], rays[:, 2] / rays[:, 0]
        centre = np.array([WIDTH - 1, HEIGHT - 1]) / 2
        if self.distortion:  # OpenCV's model
            k1, k2, p1, p2, k3 = self.distortion
            r2, centre = u**2 + v**2, np.array([950.0, 548.0])
            radial = 1 + k1 * r2 + k2 * r2**2 + k3 * r2**3
            u, v = (
                u * radial + 2 * p1 * u * v + p2 * (r2 + 2 * u**2),
                v * radial + p1 * (r2 + 2 * v**2) + 2 * p2 * u * v,
            )
        return np.stack([u, v], axis=1) * self._focal() * (1 + self.actual.get("focal_pct", 0.0) / 100) + centre

    def _frames(self):
        rng = self._rng
        t = np.arange(0.5, self.seconds - 0.5, 1 / self.frame_hz)
        t = np.round(t + rng.uniform(0, 0.4 / self.frame_hz, len(t)), 3)
        late_s = self.actual.get("time_s", 0.0) + (rng.normal(0, self.jitter_s, len(t)) if self.jitter_s else 0.0)
        lens, camera, _ = self._camera(t + late_s)
        self.truth, times, rows, ranges = defaultdict(dict), [], [], []
        for index, trajectory in enumerate(self.objects):
            target = self._ecef(trajectory(t))
            rays = camera.inv().apply(target - lens)
            pixels, distance = self._pixels(rays), np.linalg.norm(rays, axis=1)
            inside = (rays[:, 0] > 0) & (pixels >= 0).all(axis=1) & (pixels < [WIDTH, HEIGHT]).all(axis=1)
            inside &= (self.reach_m[0] <= distance) & (distance <= self.reach_m[1])
            seen = inside & (rng.random(len(t)) >= self.missed)
            for begin in 3 + (np.arange(self.occlusions) + rng.uniform(0, 0.6, self.occlusions)) * self.seconds / (
                self.occlusions + 0.5
            ):
                seen &= (t < begin) | (t > begin + 2)
            measured = np.column_stack(
                [pixels, distance / (1 + self.actual.get("range_pct", 0.0) / 100)]
            ) + self._noise(len(t), ("pixel_px", "pixel_px", "range_m"))
            wild = rng.random(len(t)) < self.wild
            measured[wild] = (
                rng.uniform([0, 0, 0.3], [WIDTH, HEIGHT, 2], (wild.sum(), 3)) * columns(t, 1, 1, distance)[wild]
            )
            for k, place in zip(np.flatnonzero(inside), np.array(pm.ecef2geodetic(*target.T)).T[inside], strict=True):
                self.truth[round(self.start + t[k], 3)][f"object-{index}"] = tuple(place)
            for k in np.flatnonzero(seen):
                row = dict(x_px=measured[k, 0], y_px=measured[k, 1]) | ({"id": f"object-{index}"} if self.named else {})
                rows.append(row | ({"range_m": measured[k, 2]} if self.ranged(k) else {}))
                times.append(t[k])
            ranges += distance[inside].tolist()
        for k in np.repeat(np.arange(len(t)), rng.poisson(self.clutter, len(t))):
            x, y, distance = rng.uniform([0, 0, min(ranges)], [WIDTH, HEIGHT, max(ranges)])
            rows.append(dict(x_px=x, y_px=y, range_m=distance))
            times.append(t[k])
        order = rng.permutation(len(rows))
        return self._messages("eoir", "observation", np.array(times)[order], [rows[k] for k in order])

    def errors_of(self, messages):
        """North, east and down error of each fix or track, against the object that it names (or the first)."""
        pairs = [(m, self.truth.get(round(m.time, 3), {}).get(m.id or "object-0")) for m in messages]
        kept = [m for m, truth in pairs if truth]
        got = np.array([(m.lat_deg, m.lon_deg, m.hae_m) for m in kept]).T
        return kept, np.array(pm.geodetic2ned(*got, *np.array([truth for _, truth in pairs if truth]).T)).T

    def inside_bounds(self, messages):
        """For each, whether it is within its own CE90, and its own LE90."""
        kept, errors = self.errors_of(messages)
        sizes = np.column_stack([np.hypot(*errors.T[:2]), np.abs(errors[:, 2])])
        return sizes <= [(m.ce90_m, m.le90_m) for m in kept]

    def idf1(self, results, match_m=8.0):
        """Identity F1 of what a subscriber would show, who keeps a track for half a second."""
        waiting, shown, hits, count = sorted(only(fusion.Track, results), key=lambda m: m.time)[::-1], {}, Counter(), 0
        for time, objects in sorted(self.truth.items()):
            while waiting and waiting[-1].time <= time + 1e-3:
                shown[waiting[-1].track_id] = waiting[-1]
                waiting.pop()
            shown = {key: m for key, m in shown.items() if m.state != "ended" and time - m.time <= 0.5}
            count += len(shown)
            if shown:
                places = np.array([(m.lat_deg, m.lon_deg, m.hae_m) for m in shown.values()]).T[:, :, None]
                north, east, _ = pm.geodetic2ned(*places, *np.array(list(objects.values())).T[:, None, :])
                keys, names = list(shown), list(objects)
                hits.update((names[j], keys[i]) for i, j in np.argwhere(np.hypot(north, east) <= match_m))
        names, keys = (sorted({pair[i] for pair in hits}) for i in (0, 1))
        table = np.array([[hits[name, key] for key in keys] for name in names])
        return (
            2 * table[linear_sum_assignment(table, maximize=True)].sum() / (sum(map(len, self.truth.values())) + count)
        )


def only(kind, results):
    return [result for result in results if isinstance(result, kind)]


def crowd(seed, **changes):
    """Twelve unnamed people seen from 300 m, with misses, two-second occlusions and clutter."""
    rng = np.random.default_rng(1000 + seed)
    objects = [wandering(rng, 60, 35) for _ in range(12)]
    usual = dict(seconds=60, objects=objects, aim=moving(0, 0), frame_hz=5, missed=0.1, occlusions=2, clutter=2.0)
    return Scene(**usual | dict(named=False, noisy=True, correlation_s=60.0, seed=seed) | changes)


def crossings(seed):
    """Eight objects stand. Through the very place of each, another passes at 1.5 to 5 m/s. Each hides once."""
    rng, objects = np.random.default_rng(3000 + seed), []
    for k in range(8):
        north, east, when = 20 * (k % 4) - 30, 30 * (k // 4) - 15, rng.uniform(6, 10)
        velocity = rng.uniform(1.5, 5) * np.exp(2j * np.pi * rng.random())
        start = complex(north, east) - when * velocity
        objects += [moving(north, east), moving(start.real, start.imag, velocity.real, velocity.imag)]
    return crowd(seed, objects=objects, seconds=20, missed=0.3, occlusions=1, fov_deg=(50, 29))


def street(seed, **changes):
    """A fixed camera on a car. Cars are parked on the right and come towards it on the left."""
    rng = np.random.default_rng(2000 + seed)
    parked = [moving(north, rng.uniform(3.5, 5)) for north in np.cumsum(rng.uniform(6, 30, 28))]
    oncoming = [moving(north, -3.5, -rng.uniform(13, 16)) for north in np.cumsum(rng.uniform(25, 70, 22))]
    side_streets = [moving(north, rng.choice([-1, 1]) * rng.uniform(25, 36)) for north in rng.uniform(60, 500, 20)]
    usual = dict(
        seconds=40, path=straight(12), objects=parked + oncoming + side_streets, gimbal="none", reach_m=(5, 80)
    )
    usual |= dict(
        mount_ypr_deg=(0, -2, 0), fov_deg=(60, 36), errors=ERRORS | {"range_m": 0.5}, missed=0.05, clutter=0.3
    )
    return Scene(**usual | dict(named=False, noisy=True, correlation_s=60.0, seed=seed) | changes)
