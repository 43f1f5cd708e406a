"""The bounds of tie points over many runs. `python -m benchmarks vision` has more kinds of flight."""

import numpy as np
import pytest

from benchmarks.vision import block_errors, film_errors
from tests.vision.films import Flight, Truth, flown

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "seeds", "median_m"), [("sparse oblique", 24, 5), ("oblique rtk", 3, 2), ("sparse rtk", 3, 0.5)]
)
def test_photos_in_hills_with_little_overlap(tmp_path, name, seeds, median_m):
    off_m, stated_m, _ = np.concatenate([block_errors(tmp_path, name, seed) for seed in range(seeds)]).T
    assert (np.median(off_m) < median_m, np.mean(off_m < stated_m) >= 0.85) == (True, True)


@pytest.mark.parametrize(
    ("flight", "terrain", "median_m"),
    [(Flight(trees_m=20), True, 2.5), (Flight("pass", hills_m=15, trees_m=10), False, 15)],
)
def test_a_walker_among_trees(flight, terrain, median_m):
    truths = [Truth(flight, seed) for seed in range(8)]
    runs = [(truth, *flown(truth, terrain=terrain)) for truth in truths]
    off_m, stated_m = np.concatenate([truth.errors(results) for truth, results, _ in runs]).T
    assert (np.median(off_m) < median_m, np.mean(off_m < stated_m) >= 0.8) == (True, True)
    assert not any(adjustment.warnings for *_, adjustment in runs)


@pytest.mark.parametrize(("name", "seeds", "median_m"), [("orbit", 3, 2.5), ("pass", 1, 4)])
def test_the_outside_films(outside, tmp_path, name, seeds, median_m):
    off_m, stated_m = np.concatenate([film_errors(tmp_path, name, seed) for seed in range(seeds)]).T
    assert (np.median(off_m) < median_m, np.mean(off_m < stated_m) >= 0.8) == (True, True)
