import numpy as np
import pytest
from pytest import approx

from fusion import Fix, Track
from tests.scenes import Scene, circling, crowd, moving, only, straight, turning, wandering
from tests.tracking.test_without_laser import following

pytestmark = pytest.mark.slow


def test_the_mean_of_twenty_crowds(tmp_path):
    assert np.mean([(scene := crowd(seed)).idf1(scene.replay(tmp_path)) for seed in range(100, 120)]) >= 0.985


@pytest.mark.parametrize("kind", ["standing", "walking", "driving"])
def test_over_long_drives_the_bounds_are_honest(kind, tmp_path):
    """A standing object's error is a running mean, so one drive is hardly more than one sample. Twelve are pooled."""
    objects = {
        "standing": moving(0, 0),
        "walking": wandering(np.random.default_rng(0), 300, 5),
        "driving": turning(0, 0, 80, 10),
    }
    usual = dict(
        seconds=300, objects=[objects[kind]], noisy=True, correlation_s=20.0, frame_hz=1, attitude_hz=10, constant={}
    )
    scenes = [Scene(**usual, seed=seed) for seed in range(12)]
    inside = np.concatenate([scene.inside_bounds(only(Track, scene.replay(tmp_path))) for scene in scenes])
    assert len(inside) > 3500
    assert inside.mean(axis=0) == approx([0.9, 0.9], abs=0.08)


ON_A_SURFACE = {  # the object, the vehicle, and the most that a track's median error may be of its fixes'
    "walker": (moving(0, 0, 1.0), circling(), 1.0),
    "buoy": (moving(150, 200), straight(5, 15), 0.25),
    "boat": (moving(45, 600, 0, 2), straight(5, 10), 0.6),
    "circling car": (turning(0, 0, 80, 10), circling(), 1.5),  # part of its endless turn passes for a height error
}


@pytest.mark.parametrize(("target", "vehicle", "most"), ON_A_SURFACE.values(), ids=ON_A_SURFACE)
def test_tracks_on_a_surface_are_honest_and_do_not_drift_off(target, vehicle, most, tmp_path):
    inside, errors = [], {Fix: [], Track: []}
    for seed in range(20):
        scene = following(target, path=vehicle, seed=seed)
        results = scene.replay(tmp_path, scene.config() | {"terrain": {"surface_hae_m": 600.0}})
        inside.append(scene.inside_bounds(only(Track, results))[:, 0].mean())
        for kind, sizes in errors.items():
            sizes.extend(np.hypot(*scene.errors_of(only(kind, results))[1].T[:2]))
    assert 0.82 <= np.mean(inside) <= 0.98
    assert np.median(errors[Track]) < most * np.median(errors[Fix])
