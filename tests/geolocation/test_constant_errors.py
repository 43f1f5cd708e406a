"""Errors that do not average out are in every bound."""

import numpy as np
import pytest
from pytest import approx

import fusion
from fusion import Fix, Track
from tests.bench import Bench
from tests.flights import CONSTANT, flight, fly, inside, pooled
from tests.scenes import Scene, columns, moving, only

NONE = dict.fromkeys(("horizontal_m", "vertical_m", "yaw_deg", "tilt_deg", "gimbal_deg", "pixel_px", "range_m"), 0)
DEG = np.radians(1)


def sigmas(errors, camera=None, x_px=960, **own):
    """North, east and down, of a laser fix 1 km to the north, from a vehicle that goes east at 10 m/s."""
    bench = Bench(camera, errors=errors)
    for step in range(10):
        bench.pose(step / 10)
        bench.position(step / 10, east=step, **own)
    bench.sight(0.9, range_m=1000, x_px=x_px)
    return np.sqrt(np.diag(bench.answers()[0].cov_ned_m2))


@pytest.mark.parametrize(
    ("errors", "expected"),
    [
        ({"constant": {}}, (0, 0, 0)),
        ({"constant": {"heading_deg": 2}}, (0, 2000 * DEG, 0)),
        ({"constant": {"boresight_deg": 1}}, (0, 1000 * DEG, 1000 * DEG)),
        ({"constant": {"time_s": 0.1}}, (0, 1, 0)),
        ({"jitter_s": 0.1}, (0, 1, 0)),
        ({"constant": {"height_m": 4}, "vertical_m": 3}, (0, 0, 5)),
        ({"constant": {"range_pct": 3}}, (30, 0, 0)),
        ({"constant": {"focal_pct": 3}}, (0, 0, 0)),
    ],
)
def test_each_by_itself(errors, expected):
    assert sigmas(NONE | errors) == approx(expected, abs=0.02)


def test_the_focal_length_counts_away_from_the_middle():
    edge = np.radians(15)
    across_m = np.hypot(*sigmas(NONE | {"constant": {"focal_pct": 3}}, x_px=1920.5)[:2])
    assert across_m == approx(1000 * 0.03 * np.sin(edge) * np.cos(edge), rel=1e-3)


def test_a_centimetre_gps_does_not_make_the_pointing_look_good():
    rtk = dict(sigma_horizontal_m=0.02, sigma_vertical_m=0.03)
    assert sigmas({}, **rtk)[1:] == approx(sigmas({})[1:], rel=0.1)
    assert sigmas({}, {"gimbal": "earth"}, **rtk)[1] > sigmas({}, **rtk)[1] > 2000 * DEG


def test_jitter_is_in_the_bound_while_the_gimbal_sweeps(tmp_path):
    sweep = dict(seconds=15, frame_hz=5, aim=lambda t: columns(t, 50 * np.sin(1.5 * t), 50 * np.cos(1.5 * t), 0))
    sweep |= dict(objects=[moving(0, 0)], ranged=lambda frame: True, correlation_s=0.0, constant={}, actual={})
    scenes = [flight(seed, **sweep, jitter_s=0.05) for seed in range(12)]
    assert 0.86 <= inside(pooled(scenes, tmp_path)[0]) <= 0.96
    assert inside(pooled(scenes, tmp_path, errors=scenes[0].errors | {"correlation_s": 0})[0]) < 0.7


@pytest.mark.slow
def test_fixes_and_tracks_are_honest_before_anything_can_be_learned(tmp_path):
    for rows in pooled([flight(seed, seconds=5) for seed in range(100)], tmp_path):
        assert 0.84 <= inside(rows) <= 0.96


def test_a_figure_that_does_not_say_how_much_lasts_is_neither_averaged_nor_learned_away(tmp_path):
    scene = Scene(seconds=40, noisy=True)
    results = scene.replay(tmp_path)
    fixes, track = only(Fix, results), only(Track, results)[-3]
    assert np.median([fix.ce90_m for fix in fixes[-50:]]) == approx(np.median([f.ce90_m for f in fixes[:50]]), rel=0.05)
    assert 0.6 < track.ce90_m / fixes[-1].ce90_m < 0.85


def test_measure_cancels_a_constant_error_only_as_far_as_it_is_shared(tmp_path):
    scaled = []
    for seed in range(30):
        scene = flight(seed, seconds=3, objects=[moving(0, 0), moving(30, 40)])
        fixes = {fix.id: fix for fix in only(Fix, fly(scene, tmp_path))}
        gap = fusion.measure(*fixes, log=tmp_path)
        scaled.append(
            [(gap.horizontal_m - 50) / gap.horizontal_sigma_m, (gap.bearing_deg % 180 - 53.13) / gap.bearing_sigma_deg]
        )
        assert gap.horizontal_sigma_m < 0.4 * fusion.measure(*fixes.values()).horizontal_sigma_m
        assert gap.bearing_sigma_deg > CONSTANT["heading_deg"]
    assert np.sqrt(np.mean(np.square(scaled), axis=0)) == approx([1, 1], abs=0.3)


def test_the_configs_offsets_and_scales_undo_known_errors(tmp_path):
    actual = dict(heading_deg=7.0, height_m=-12.0, time_s=0.2, focal_pct=4.0, range_pct=-3.0)
    scene = Scene(objects=[moving(0, 0)], actual=actual)
    config = scene.config()
    config["platform"] |= dict(heading_offset_deg=7.0, height_offset_m=-12.0)
    config["camera.eoir"] |= dict(time_offset_s=0.2, focal_scale=1.04, range_scale=0.97)
    fixes = only(Fix, scene.replay(tmp_path, config))
    truth = next(iter(scene.truth.values()))["object-0"]
    assert len(fixes) == 90
    assert max(fusion.measure(fix, truth).slant_m for fix in fixes) < 0.05
