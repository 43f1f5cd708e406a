"""Flights over rendered land with one walker in view: as a video with subtitles, or as messages with tie points."""

import datetime as dt
import json
from dataclasses import dataclass

import av
import cv2
import numpy as np

import fusion
from drivers import Gimbal, Observation, Position
from drivers.messages import Ties
from fusion.engine import results_of
from tests.bench import T0
from tests.vision.land import ORIGIN, Camera, Land, drift, geodetic, miss_m

SIZE, FOCAL_PX, RATE = (640, 360), 680.0, 10


@dataclass
class Flight:
    """`step` is what goes wrong at `step_s`: degrees of heading, and a share of zoom."""

    path: str = "orbit"
    seconds: int = 90
    hills_m: float = 0.0
    trees_m: float = 0.0
    step: tuple = (0.0, 0.0)
    step_s: float = 60.0
    lettering: bool = False


class Truth:
    def __init__(self, flight, seed):
        self.flight, self.rng = flight, (rng := np.random.default_rng(seed))
        self.land, self.times = Land(rng, flight.hills_m), np.arange(flight.seconds * RATE) / RATE
        self._phase, self._boresight, self._focal = (
            rng.uniform(0, 6.28, 4),
            rng.normal(0, 0.6, 3),
            1 + rng.normal(0, 0.02),
        )
        off = drift(rng, self.times, (1.8, 1.8, 2, 0.5, 0.15, 0.15), 40) + rng.normal(0, (1.2, 1.2, 4, 2, 0, 0))
        off[:, 3] += flight.step[0] * (self.times >= flight.step_s)
        lag_s = rng.normal(0, 0.08)
        self.said = np.array([np.concatenate(self.pose(time + lag_s)) for time in self.times]) + off

    def walker(self, time):
        place = 1.2 * (time - 45) * np.array([np.cos(self._phase[1]), np.sin(self._phase[1]), 0])
        return place + np.array([0, 0, self.land.down(place)])

    def pose(self, time):
        """The lens; and yaw, pitch and roll. The aircraft keeps up with the walker but in a hover."""
        angle = self._phase[0] + 0.055 * time * (self.flight.path == "orbit")
        centre = self.walker(time if self.flight.path == "orbit" else 45) * (1, 1, 0)
        eye = centre + np.array([200 * np.cos(angle), 200 * np.sin(angle), -140 + np.sin(time / 5)])
        if self.flight.path == "pass":
            eye += 6 * (time - 45) * np.array([-np.sin(angle), np.cos(angle), 0])
        north, east, down = self.walker(time) - eye
        sway = 5 * np.sin(time / 2 + self._phase[2]), 2 * np.sin(time / 3 + self._phase[3]), 0
        return eye, np.degrees([np.arctan2(east, north), -np.arctan2(down, np.hypot(north, east)), 0]) + sway

    def view(self, time):
        eye, angles = self.pose(time)
        zoom = 1 + self.flight.step[1] * (time >= self.flight.step_s)
        return eye, Camera(angles, self._boresight, SIZE, FOCAL_PX * self._focal * zoom)

    def box(self, time):
        eye, camera = self.view(time)
        x, y = (camera.pixel(self.walker(time) - eye) + self.rng.normal(0, 0.7, 2)).tolist()
        return x - 1.5, y - 5, x + 1.5, y

    def config(self, terrain=True, **sections):
        camera = {"eo": {"size_px": SIZE, "focal_px": [FOCAL_PX] * 2, "gimbal": "earth"}}
        return fusion.make_config(
            camera=camera, **{"terrain": {"surface_hae_m": ORIGIN[2]}} if terrain else {}, **sections
        )

    def errors(self, results, since_s=60, until_s=np.inf):
        """Rows of each track's miss and its CE90."""
        tracks = [
            r
            for r in results
            if isinstance(r, fusion.Track) and r.state == "confirmed" and since_s < r.time - T0 < until_s
        ]
        return np.array([(miss_m(track, self.walker(track.time - T0)), track.ce90_m) for track in tracks])

    def messages(self, number, start=T0):
        time, said = start + self.times[number], self.said[number]
        position = Position(*geodetic(said[:3]), time=time, above_takeoff_m=-said[2])
        seen = [Observation(box_px=self.box(self.times[number]), time=time, id="walker")] * (number % 2 == 0)
        return position, Gimbal(said[3] % 360, said[4], said[5], time), *seen

    def picture(self, time):
        eye, camera = self.view(time)
        image = self.land.picture(eye, camera)
        for row in range(5) if self.flight.lettering else ():
            cv2.putText(image, "N47.0012 E11.0034 ALT 140 REC", (10, 30 + 75 * row), 0, 1.0, 255, 2)
        return image


def flown(truth, **config):
    """With tie points that are projected and not rendered: 50, of which one in twenty slides away."""
    engine, results, rng, points, count = fusion.Engine(truth.config(**config)), [], truth.rng, {}, 0
    for number, time in enumerate(truth.times):
        results += engine.put(time, *truth.messages(number))
        if number % RATE == 6:
            eye, camera = truth.view(then := round(float(time) - 0.6, 1))
            pixels = {key: camera.pixel(place + then * speed - eye) for key, (place, speed) in points.items()}
            pixels = {k: p for k, p in pixels.items() if (p > 0).all() and (p < SIZE).all() and rng.random() > 0.08}
            points = {key: points[key] for key in pixels}
            for pixel in rng.uniform(0, SIZE, (50 - len(pixels), 2)):
                place, speed = truth.land.hit(eye, camera.rays(pixel)), rng.normal(0, (1, 1, 0)) * (rng.random() < 0.05)
                place += (eye - place) * truth.flight.trees_m * rng.random() * (rng.random() < 0.7) / 140
                points[count], pixels[count], count = (place - then * speed, speed), pixel, count + 1
            noisy = [(key, *(pixel + rng.normal(0, 0.4, 2)).tolist()) for key, pixel in pixels.items()]
            results += results_of(engine.tying(time, Ties(T0 + then, "eo", SIZE, noisy)))
    return results + engine.close(), engine.adjustment()


def write(folder, truth):
    """DJI_0001.MP4 with its subtitles, and boxes.jsonl."""
    folder.mkdir(parents=True, exist_ok=True)
    cues, boxes = [], []
    with av.open(folder / "DJI_0001.MP4", "w") as video:
        stream = video.add_stream("libx264", RATE, {"preset": "ultrafast", "crf": "25", "g": "30"})
        stream.width, stream.height = SIZE
        for number, (time, said) in enumerate(zip(truth.times, truth.said, strict=True)):
            video.mux(stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(truth.picture(time)), "gray")))
            span = " --> ".join(f"00:{k // 600:02d}:{k // 10 % 60:02d},{k % 10}00" for k in (number, number + 1))
            when, (lat, lon, hae) = (
                f"{dt.datetime.fromtimestamp(T0 + time, dt.UTC):%Y-%m-%d %H:%M:%S.%f}"[:-3],
                geodetic(said[:3]),
            )
            cues.append(
                f"{number + 1}\n{span}\n{when}\n[latitude: {lat:.6f}] [longitude: {lon:.6f}] [rel_alt: {-said[2]:.2f} "
                f"abs_alt: {hae:.2f}] [gb_yaw: {(said[3] + 180) % 360 - 180:.1f} "
                f"gb_pitch: {said[4]:.1f} gb_roll: {said[5]:.1f}]\n\n"
            )
            boxes += [dict(type="observation", frame=number, id="walker", box_px=truth.box(time))] * (number % 2 == 0)
        video.mux(stream.encode())
    (folder / "DJI_0001.SRT").write_text("".join(cues))
    (folder / "boxes.jsonl").write_text("".join(json.dumps(box) + "\n" for box in boxes))
    return folder


SUBTITLES = {"video": {"height_datum": "ellipsoid", "utc_offset_h": 0}}
