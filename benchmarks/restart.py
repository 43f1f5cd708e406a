"""Errors and honesty after a restart, with and without the last run's calibration. The flights are simulated."""

import logging

import numpy as np

from tests.flights import inside
from tests.restarts import between, second_flights
from tests.scenes import turning

SEEDS = range(24)
WALKERS = [turning(10, 30, 25, 0.3), turning(-20, -10, 20, -0.7), turning(0, 0, 25, 1.4)]
SPANS_S = (0, 10), (10, 30), (0, 30), (30, 60), (60, 90)


def either_way(key, least, most):
    return lambda seed: {key: (-1) ** seed * (least + (most - least) * seed / SEEDS[-1])}


CASES = {
    "no constant errors at all": {"actual": {}, "constant": {}},
    "after 5 min": {},
    "after 5 min, walkers alone": {"objects": WALKERS},
    "after a week": {"after_s": 7 * 86_400},
    "pitch bumped by 1 to 3°": {"changed": either_way("pitch_deg", 1, 3)},
    "yaw bumped by 1 to 3°": {"changed": either_way("yaw_deg", 1, 3)},
    "compass changed by 2 to 5°": {"changed": either_way("heading_deg", 2, 5)},
}


def main():
    logging.getLogger("fusion").setLevel(logging.ERROR)
    print(f"Median error, median CE90 and share inside it, of the fixes in each of {SPANS_S} s")
    for name, changes in CASES.items():
        for carried in (False,) if "constant" in changes else (False, True):
            rows = second_flights(SEEDS, carried, seconds=90, **changes)
            spans = [between(rows, *span) for span in SPANS_S]
            cells = [f"{np.median(r[:, 1]):5.1f} {np.median(r[:, 2]):5.1f} m {inside(r):4.0%}" for r in spans]
            print(f"{name:27} {'kept' if carried else 'afresh':6}", *cells, sep=" | ", flush=True)
