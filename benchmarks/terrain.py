"""A sighting's way to a fix, pose included, on an elevation model against by laser. Both are 3 km away."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import best
from drivers.messages import Attitude, Gimbal, Observation, Position
from fusion.alignment.series import Patience
from fusion.config.files import config_from_table
from fusion.engine import Engine
from tests.terrain.models import Truth, hills, write

COUNT = 300


def fixes_job(sections, eye, depression_deg, range_m):
    camera = {"size_px": [1920, 1080], "fov_deg": {"wide": [30, 17]}}
    engine = Engine(config_from_table({"camera": {"eoir": camera}} | sections, "benchmark"))
    for step in range(COUNT + 1):
        time = step / 50
        messages = Position(*eye), Attitude(0.0, 0.0, 0.0), Gimbal(step * 360 / COUNT, -depression_deg)
        engine.ingest([(time, "all", message) for message in messages])
    locator, sighting = engine.locators["eoir"], Observation(959.5, 539.5, range_m)

    def job():
        poses = (engine.aligner.sensors.cameras["eoir"].pose(step / 50 + 0.007, Patience.NONE) for step in range(COUNT))
        return [locator.locate_alone(pose, sighting).answer for pose in poses]

    return job


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = write(Path(folder, "hills.tif"), hills(900))
        for depression_deg in (30, 10, 3):
            lat_deg, lon_deg, _ = Truth(path).centre(450, 450)
            eye = lat_deg, lon_deg, 348 + 3000 * float(np.sin(np.radians(depression_deg)))
            terrain, laser = (
                fixes_job({"terrain": {"path": str(path)}}, eye, depression_deg, 0.0),
                fixes_job({}, eye, depression_deg, 3000.0),
            )
            median_m, times = np.median([fix.range_m for fix in terrain()]), best(terrain=terrain, laser=laser)
            costs = ", ".join(f"{name} {1e6 * seconds / COUNT:.0f} µs" for name, seconds in times.items())
            print(f"{depression_deg}° down, {median_m:.0f} m: {costs} ({times['terrain'] / times['laser']:.1f}×)")
