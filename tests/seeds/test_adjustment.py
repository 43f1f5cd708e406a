import numpy as np
import pytest
from pytest import approx

from fusion import Fix
from tests.adjustment.test_in_flight import adjusted, late
from tests.flights import CONSTANT, POSTS, flight, hovering, inside, misses, pooled
from tests.scenes import circling, moving, only, turning

pytestmark = pytest.mark.slow


def test_an_orbit_sharpens_fixes_and_tracks_and_they_stay_honest(tmp_path):
    for rows in pooled([flight(seed) for seed in range(20)], tmp_path):
        assert 0.82 <= inside(rows) <= 0.97
        assert np.median(rows[:, 2]) <= 3 * np.median(rows[:, 1])
        assert np.median(late(rows)[:, 1]) < 2 < 7 < np.median(rows[rows[:, 0] < 3, 1])


def test_each_estimate_is_within_its_own_sigma(tmp_path):
    scaled, constant = [], CONSTANT | {"range_pct": 3.0}
    for seed in range(8):
        scene = flight(seed, ranged=lambda frame: True, constant=constant)
        scene.actual["range_pct"] = 3.0 * (-1) ** seed
        found, actual = adjusted(scene, tmp_path)[1], dict(scene.actual)
        actual |= zip(
            (f"boresight_{axis}_deg" for axis in ("yaw", "pitch", "roll")), actual["boresight_deg"], strict=True
        )
        by_key = {name.removeprefix("eoir."): each for name, each in found.corrections.items()}
        scaled += [(each.value - actual.get(key, 0.0)) / each.sigma for key, each in by_key.items()]
        assert (found.anchors, found.doubt, found.warnings) == (3, 0, [])
        assert all(by_key[key].sigma < 0.5 * by_key[key].prior_sigma for key in ("heading_deg", "time_s", "range_pct"))
    assert np.sqrt(np.mean(np.square(scaled))) == approx(1, abs=0.3)


def test_what_a_hover_cannot_show_stays_at_its_prior(tmp_path):
    """Twenty minutes, so the window is folded into the memory many times."""
    for seed in range(2):
        scene = flight(seed, path=hovering, objects=[moving(0, 0)], aim=moving(0, 0), seconds=1200, frame_hz=0.5)
        results, found, _ = adjusted(scene, tmp_path)
        rows = misses(scene, results)
        assert not found.warnings
        assert np.median(late(rows, 1000)[:, 2]) > 0.7 * rows[0, 2]
        assert np.median(late(rows, 1000)[:, 1]) < np.median(late(rows, 1000)[:, 2])
        assert found.corrections["height_m"].sigma > 0.85 * CONSTANT["height_m"]


WALKERS = [turning(10, 30, 25, 0.3), turning(-20, -10, 20, -0.7), turning(0, 0, 25, 1.4)]


SCENES = {
    "walkers among posts": POSTS + WALKERS,
    "walkers alone": WALKERS,
    "a party that dawdles": [moving(north, east, 0.3, 0.1) for north, east in ((0, 0), (-25, 10), (-15, -20))],
    "one who circles in step": [turning(0, 0, 25, 25 * 12 / 220)],
}


@pytest.mark.parametrize("name", SCENES)
def test_walkers_do_not_bend_it(name, tmp_path):
    for rows in pooled([flight(seed, objects=SCENES[name], frame_hz=1) for seed in range(16)], tmp_path):
        assert inside(rows) >= 0.82
        if name == "walkers among posts":  # and they gain from the posts
            assert np.median(late(rows)[:, 1]) < 2.5


def test_triangulation_allows_for_them(tmp_path):
    scenes = [flight(seed, seconds=90, objects=[moving(0, 0)], path=circling(220, 18, 140)) for seed in range(12)]
    rows = [misses(scene, results) for scene in scenes if only(Fix, results := scene.replay(tmp_path))]
    assert len(rows) >= 10
    assert inside(np.concatenate(rows)) >= 0.82
