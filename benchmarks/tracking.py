"""Our tracker against Stone Soup's Kalman filter and global nearest neighbour, on the same frames."""

import datetime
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

from fusion.runtime.plan import make_plan
from fusion.runtime.replay import Replay
from fusion.simulation.drive import Drive
from fusion.tracking.tracker import Tracker

SETTLING = 10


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


def ours(config, frames):
    tracker = Tracker(config)
    return per_frame_ms(lambda frame: tracker.step(*frame), frames)


def main():
    few, many = frames_of(50), frames_of(500)
    rounds = [(ours(*few), ours(*many), stone_soup(few[1][:25])) for _ in range(3)]
    (few_ms, few_n), (many_ms, many_n), (peer_ms, peer_n) = (min(column) for column in zip(*rounds, strict=True))
    peer = f"Stone Soup {peer_ms:.0f} ms ({peer_n} tracks), {peer_ms / few_ms:.0f}×"
    print(f"50 objects: {few_ms:.1f} ms a frame ({few_n} tracks); {peer}")
    print(f"500 objects: {many_ms:.1f} ms a frame ({many_n} tracks), {many_ms / few_ms:.1f}× the cost of 50")
