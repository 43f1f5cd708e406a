"""Flights on which a sensor goes wrong, or the whole scene drifts. It needs the outside data."""

import multiprocessing
import tempfile
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from benchmarks.scoring import OUTSIDE, tool
from fusion.playback.plan import make_plan
from fusion.playback.replay import Replay

SEEDS, SIZES, CURRENTS_MPS = 20, (0.5, 1.0, 2.0), (0.3, 0.5, 1.0)
SENSORS = {"gps-jump": "position", "gps-creep": "position", "compass-step": "heading", "zoom-step": "zoom"}
FAULT_S, PROMPT_S = 100, 5
SOUND = [
    ("orbit", {"seconds": 1800, "frame_s": 0.5}, 8),
    ("orbit", {"seconds": 600, "frame_s": 0.5, "named": False, "moving": 3, "stated": False}, 12),
    ("hover", {"seconds": 900, "standing": 3}, 6),
    ("search", {"frame_s": 0.5}, 20),
    ("foliage", {"seconds": 300, "frame_s": 0.5}, 4),
    ("sweep", {"seconds": 300, "frame_s": 0.5, "standing": 3}, 6),
]
"""Flights with no fault, and how many seeds of each: ten hours in all."""


class Flown(NamedTuple):
    """`tracks` and `finds` have rows of seconds into the flight, error and CE90; `last` of each find's last message.

    `told` has each fault with the second at which it was first told.
    """

    tracks: np.ndarray
    finds: np.ndarray
    last: np.ndarray
    told: list


def fly(name, seed, changes):
    flights, score = tool("flights"), tool("score")
    with tempfile.TemporaryDirectory() as folder:
        flights.write(name, seed, folder, **changes)
        truth, results, told = score.read_truth(Path(folder, "truth.csv")), [], {}
        replay = Replay(make_plan([Path(folder)], None), quiet=True)
        for step in replay.steps():
            results += step.results
            if step.pose:
                for fault in replay.engine.adjustment().faults:
                    first_s, _ = told.get((fault.sensor, fault.time), (step.pose.time - flights.T0, None))
                    told[fault.sensor, fault.time] = first_s, fault
    messages = msgspec.to_builtins(results)
    tracks, finds = (
        [m for m in messages if m["type"] == kind and m["state"] != "merged"] for kind in ("track", "find")
    )
    last = [m for m in {m["find_id"]: m for m in messages if m["type"] == "find"}.values() if m["state"] != "merged"]

    def rows(some):
        if not any(m["id"] for m in some):  # unnamed posts are each taken for the nearest
            posts = score.flat(list({row["id"]: row for row in truth}.values()), truth[0])
            errors = np.linalg.norm(score.flat(some, truth[0])[:, None] - posts, axis=2).min(axis=1)
            return np.c_[[m["time"] - flights.T0 for m in some], errors, [m["ce90_m"] for m in some]]
        return np.c_[[m["time"] - flights.T0 for m in some], *score.at_their_time(truth, some)]

    return Flown(rows(tracks), rows(finds), rows(last), list(told.values()))


def between(rows, start_s, end_s=np.inf):
    return rows[(rows[:, 0] >= start_s) & (rows[:, 0] < end_s)]


def inside(rows):
    return float(np.mean(rows[:, 1] <= rows[:, 2]))


class Outcome(NamedTuple):
    """Shares inside; the share of runs that named the fault, a step in time, and that named anything else; the median
    and longest delay; the worst ratio of CE90 two minutes after to before; and the worst error of a find since.
    """

    next_minute: float
    later: float
    finds: float
    named: float
    misnamed: float
    delay_s: float
    longest_delay_s: float
    ce90_ratio: float
    worst_find_m: float


def outcome(name, runs):
    tracks, last = (np.concatenate([run[part] for run in runs]) for part in (0, 2))
    delays = [min((s - FAULT_S for s, f in run.told if f.sensor == SENSORS[name]), default=np.nan) for run in runs]
    bounds = [[np.median(between(run.tracks, s, s + 10)[:, 2]) for s in (FAULT_S - 10, FAULT_S + 110)] for run in runs]
    return Outcome(
        inside(between(tracks, FAULT_S + 5, FAULT_S + 60)),
        inside(between(tracks, FAULT_S + 60)),
        inside(last),
        float(np.mean(np.array(delays) <= (np.inf if name == "gps-creep" else PROMPT_S))),
        float(np.mean([any(f.sensor != SENSORS[name] for _, f in run.told) for run in runs])),
        float(np.nanmedian(delays)),
        float(np.nanmax(delays)),
        max(after / before for before, after in bounds),
        max(between(run.finds, FAULT_S)[:, 1].max() for run in runs),
    )


def main():
    if not OUTSIDE.is_dir():
        print("Skipped: the outside data is not in ../shared")
        return
    with multiprocessing.Pool() as pool:
        for name in SENSORS:
            for size in SIZES:
                runs = pool.starmap(fly, [(name, seed, {"fault_size": size}) for seed in range(SEEDS)])
                figures = ", ".join(f"{key} {value:.2f}" for key, value in outcome(name, runs)._asdict().items())
                print(f"{name} × {size}: {figures}", flush=True)
        for current_mps in CURRENTS_MPS:
            runs = pool.starmap(fly, [("river", seed, {"current_mps": current_mps}) for seed in range(SEEDS)])
            last = np.concatenate([run.last for run in runs])
            error_m, ce90_m = np.median(last[:, 1:], axis=0)
            print(f"river at {current_mps} m/s: finds {error_m:.1f} m, CE90 {ce90_m:.1f}, {inside(last):.0%} inside")
        runs = pool.starmap(fly, [(name, seed, changes) for name, changes, seeds in SOUND for seed in range(seeds)])
        print("Alarms in ten hours with no fault:", [fault.text for run in runs for _, fault in run.told])
