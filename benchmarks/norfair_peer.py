"""Norfair on frames of points, as JSON on standard input. It needs NumPy 1, so it has an environment of its own."""

import json
import sys
import time

import numpy as np
from norfair import Detection, Tracker

tracker, times = Tracker("euclidean", distance_threshold=6.0, hit_counter_max=10, initialization_delay=2), []
for points in json.load(sys.stdin):
    detections = [Detection(np.array([point])) for point in points]
    began = time.perf_counter()
    places = [tracked.estimate for tracked in tracker.update(detections)]
    times.append(time.perf_counter() - began)
json.dump({"times": times, "tracks": len(places)}, sys.stdout)
