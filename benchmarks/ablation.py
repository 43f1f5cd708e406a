"""What each of the tracker's mechanisms earns: identity F1 with it switched off. It needs the outside data."""

import functools
import json
import math
import multiprocessing
import random
import tempfile
from pathlib import Path
from unittest import mock

import msgspec
import numpy as np

from benchmarks.scoring import OUTSIDE, real_tracks, tool
from fusion.playback.plan import make_plan
from fusion.playback.replay import Replay
from fusion.tracking import parameters
from fusion.tracking.motion import switches
from fusion.tracking.tracker import Tracker
from tests.scenes import crossings, crowd

ONE_CAMERA, SEVERAL = ("cars", "pedestrians", "PETS", "crowds"), ("PETS, several",)
OFF = {
    "nothing": ({}, (*ONE_CAMERA, *SEVERAL, "white crowds", "labelled crowds", "crossings")),
    "noise by own speed": ({"LEAST_SPEED_MPS": 15.0}, ONE_CAMERA),
    "setting off again": ({"SETTING_OFF_PER_S": 0.001}, ONE_CAMERA),
    "labels": ({"ON_FOOT": ()}, ("pedestrians", "labelled crowds")),
    "leaps of the position": ({"LEAP_MPS2": math.inf}, ("cars", "pedestrians")),
    "outliers": ({"OUTLIERS": 0.0}, ONE_CAMERA),
    "common shift": ({"COMMON_SHIFT_PAIRS": math.inf}, ("white crowds",)),
    "undoing swaps": ({"SWAPPED": math.inf}, (*ONE_CAMERA, "crossings")),
    "longer gaps being likelier to last": ({"HIDING_FRAMES": 1e9}, ONE_CAMERA),
    "confidence in association": ({"AFFINITY": 0.0}, ONE_CAMERA[:3]),
    "confidence as evidence": ({"INDEPENDENCE": 0.0}, ONE_CAMERA[:3]),
    "confidence at face value": ({"FACE_VALUE_SIGHTINGS": 1e-9}, ONE_CAMERA[:3]),
    "flicker": ({"MISS": 0.0}, ONE_CAMERA[:3]),
    "waiting out clutter": ({"NO_CLUTTER": 0.0}, (*ONE_CAMERA, "white crowds")),
    "fading": ({"FADING": 1.0}, ONE_CAMERA[:3]),
    "youth": ({"YOUNG_HITS": 0.0}, ONE_CAMERA[:3]),
    "witnesses": ({"INDEPENDENT_LOOKS": 0.0}, SEVERAL),
    "own claim": ({"OWN_CLAIM": 0.0}, SEVERAL),
    "cameras out of register": ({"APART_M": 1e-3}, SEVERAL),
}


def recorded(folder, kept=lambda line: True):
    """The config and the tracker's calls, so that only the tracker has to run again."""
    with tempfile.TemporaryDirectory() as scratch:
        for path in folder.glob("*.*"):
            Path(scratch, path.name).write_text("".join(filter(kept, path.read_text().splitlines(keepends=True))))
        replay, calls = Replay(make_plan([Path(scratch)], None)), []

        def noting(name):
            def call(self, *arguments):
                calls.append((name, (arguments[0], lambda *_: None) if name == "idle" else arguments))
                return method(self, *arguments)

            method = getattr(Tracker, name)
            return call

        with mock.patch.multiple(Tracker, **{name: noting(name) for name in ("step", "adopt", "idle", "end_all")}):
            for _ in replay.steps():
                pass
    return replay.plan.config, calls


def thinned(seed, cameras="1345678"):
    """Keeps those cameras' sightings; and unless the seed is 0, loses 6 % of them."""
    rng = random.Random(seed)
    return lambda line: (
        '"observation"' not in line or (json.loads(line)["camera"][-1] in cameras and (not seed or rng.random() > 0.06))
    )


def simulated(scene, label=None):
    if label:
        scene.events = [(t, s, x.replace('"x_px"', f'"label": "{label}", "x_px"')) for t, s, x in scene.events]
    with tempfile.TemporaryDirectory() as folder:
        run = recorded(scene.write(Path(folder)))
    keys = ("time", "id", "lat_deg", "lon_deg", "hae_m")
    rows = [(time, name, *place) for time, each in sorted(scene.truth.items()) for name, place in each.items()]
    return run, [dict(zip(keys, row, strict=True)) for row in rows], 8.0


@functools.cache
def sets():
    """For each, its runs with their truth and match distance."""
    read, data = tool("score").read_truth, OUTSIDE / "data/detections"
    pets = read(data / "pets/truth.csv")
    return {
        **{
            f"{kind}s": [(recorded(f), read(f / "truth.csv"), 2.0) for f in sorted(data.glob(f"kitti*/{kind}-*"))]
            for kind in ("car", "pedestrian")
        },
        "PETS": [(recorded(data / "pets/view1", thinned(seed)), pets, 1.0) for seed in range(6)],
        "PETS, several": [
            (recorded(data / "pets/together", thinned(seed, cameras)), pets, 1.0)
            for seed, cameras in enumerate(("14", "15", "17", "156", "1378", "1345678"))
        ],
        "crowds": [simulated(crowd(seed)) for seed in range(8)],
        "white crowds": [simulated(crowd(seed, correlation_s=0.0)) for seed in range(10)],
        "labelled crowds": [simulated(crowd(seed), "person") for seed in range(8)],
        "crossings": [simulated(crossings(seed)) for seed in range(12)],
    }


def scored(name):
    score, counts = tool("score"), np.zeros(4, dtype=int)
    for (config, calls), truth, match_m in sets()[name]:
        tracker, tracks = Tracker(config), []
        for method, arguments in calls:
            given = getattr(tracker, method)(*arguments)
            tracks += msgspec.to_builtins(given[0] if method == "step" else given or [])
        pets = name.startswith("PETS")
        named = score.visits(truth, tracks, match_m) if pets else tracks
        counts[:2] += score.identity_counts(truth, named, match_m, hull=pets)
        counts[2:] += (0, 0) if pets else real_tracks(score, [(truth, tracks)], match_m)
    return f"{name} {counts[0] / counts[1]:.3f}" + (f" ({counts[3] - counts[2]} false)" if counts[3] else "")


def without(title):
    changes, names = OFF[title]
    switches.cache_clear()
    with mock.patch.multiple(parameters, **changes or {"GATE": parameters.GATE}):
        return f"Without {title}: {'; '.join(map(scored, names))}"


def main():
    if not OUTSIDE.is_dir():
        print("Skipped: the outside data is not in ../shared")
        return
    sets()
    with multiprocessing.get_context("fork").Pool() as pool:
        for line in pool.imap(without, OFF):
            print(line, flush=True)
