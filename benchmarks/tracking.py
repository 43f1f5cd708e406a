"""Our tracker against Norfair, and Stone Soup's Kalman filter with global nearest neighbour, on the same frames."""

import datetime
import functools
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.deleter.time import UpdateTimeDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import SimpleMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetTracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater

from fusion.playback.plan import make_plan
from fusion.playback.replay import Replay
from fusion.simulation.drive import Drive
from fusion.tracking.tracker import Tracker

SETTLING = 10
HERE = Path(__file__).parent


def frames_of(objects):
    with tempfile.TemporaryDirectory() as folder:
        Drive(objects=objects, named=False, range_m=2000.0, spacing_m=10.0).save(Path(folder), 6)
        replay = Replay(make_plan([Path(folder)], None))
        frames = [(step.pose, step.detections) for step in replay.steps() if step.detections]
    assert {len(detections) for _, detections in frames} == {objects}
    return replay.plan.config, frames


def per_frame_ms(step, frames):
    """The median, once the tracks have settled; and what the last step gave."""
    times = []
    for frame in frames:
        began = time.perf_counter()
        tracks = step(frame)
        times.append(time.perf_counter() - began)
    return 1000 * np.median(times[SETTLING:]), len(tracks)


def stone_soup(frames):
    model = LinearGaussian(6, (0, 2, 4), np.eye(3))
    updater, motion = KalmanUpdater(model), CombinedLinearGaussianTransitionModel([ConstantVelocity(1.0)] * 3)
    associator = GNNWith2DAssignment(
        DistanceHypothesiser(KalmanPredictor(motion), updater, Mahalanobis(), missed_distance=5)
    )
    initiator = SimpleMeasurementInitiator(GaussianState(np.zeros(6), np.diag([0, 100.0] * 3)), model)
    origin, scans = np.array(frames[0][0].lens), []
    for pose, detections in frames:
        moment = datetime.datetime.fromtimestamp(pose.time)
        scans.append((moment, {Detection(d.point.ecef - origin, moment, measurement_model=model) for d in detections}))
    tracker = iter(
        MultiTargetTracker(initiator, UpdateTimeDeleter(datetime.timedelta(seconds=3)), scans, associator, updater)
    )
    return per_frame_ms(lambda _: next(tracker)[1], frames)


def norfair(frames):
    origin = np.array(frames[0][0].lens)
    points = [[(detection.point.ecef - origin).tolist() for detection in detections] for _, detections in frames]
    peer = [os.environ.get("NORFAIR_PYTHON", HERE.parent / ".venv/norfair/bin/python"), HERE / "norfair_peer.py"]
    done = json.loads(subprocess.run(peer, input=json.dumps(points), capture_output=True, text=True, check=True).stdout)
    return 1000 * np.median(done["times"][SETTLING:]), done["tracks"]


def ours(config, frames):
    tracker = Tracker(config)
    return per_frame_ms(lambda frame: tracker.step(*frame)[0], frames)


def main():
    for objects in (50, 500):
        config, frames = frames_of(objects)
        jobs = {"ours": functools.partial(ours, config, frames), "Norfair": functools.partial(norfair, frames)}
        rounds = [{name: job() for name, job in jobs.items()} for _ in range(5)]
        best = {name: min(each[name] for each in rounds) for name in jobs}
        best |= {"Stone Soup": stone_soup(frames[:25])} if objects == 50 else {}
        figures = (f"{name} {ms:.1f} ms ({n} tracks, {ms / best['ours'][0]:.2f}×)" for name, (ms, n) in best.items())
        print(f"A frame of {objects} objects: {'; '.join(figures)}", flush=True)
