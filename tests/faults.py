"""Flights on which a sensor goes wrong, and no device says so."""

import json

import numpy as np
import pymap3d as pm

from drivers.decoders import make_decoder
from fusion.playback.plan import make_plan
from fusion.playback.replay import Replay
from tests.flights import GROUND, flight
from tests.scenes import HEIGHT, WIDTH, nmea_epoch

FAULT_S = 70


def step(size, start_s=FAULT_S, end_s=np.inf):
    return lambda t: size * (start_s <= t < end_s)


def creep(rate, start_s=FAULT_S, most_s=np.inf):
    return lambda t: rate * min(max(t - start_s, 0), most_s)


def faulty(seed=0, north_m=None, up_m=None, yaw_deg=None, el_deg=None, zoom=None, **changes):
    """Each error is a function of the seconds into the flight. `zoom` is the share by which the picture grows."""
    scene, decoder = flight(seed, **{"seconds": FAULT_S + 30} | changes), make_decoder("nmea")

    def spoiled(t, source, text):
        if source == "gps":
            if not (north_m or up_m):
                return text
            at = [*decoder.feed(text.encode()), *decoder.flush()][-1]
            north, up = (error(t) if error else 0.0 for error in (north_m, up_m))
            return nmea_epoch(scene.start + t, *pm.ned2geodetic(north, 0, -up, at.lat_deg, at.lon_deg, at.hae_m))
        return "".join(json.dumps(message(t, json.loads(line))) + "\n" for line in text.splitlines())

    def message(t, m):
        if yaw_deg and m["type"] == "attitude":
            m["yaw_deg"] = (m["yaw_deg"] + yaw_deg(t)) % 360
        if el_deg and m["type"] == "gimbal":
            m["el_deg"] += el_deg(t)
        if zoom and m["type"] == "observation":
            for key, middle in (("x_px", (WIDTH - 1) / 2), ("y_px", (HEIGHT - 1) / 2)):
                m[key] += zoom(t) * (m[key] - middle)
        return m

    scene.events = [(time, source, spoiled(time - scene.start, source, text)) for time, source, text in scene.events]
    return scene


def flown(scene, folder, **sections):
    """The results, the faults that were told, and the engine."""
    replay = Replay(make_plan([scene.write(folder, scene.config() | GROUND | sections)], None))
    results = [result for batch in replay.batches() for result in batch]
    return results, replay.summary.adjustment.faults, replay.engine


def hidden(thing, start_s, end_s=np.inf):
    return lambda t: thing(t) + np.outer((t >= start_s) & (t < end_s), (5000, 0, 0))
