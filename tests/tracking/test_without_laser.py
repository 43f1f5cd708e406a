"""Tracks from bearings: triangulated, met with the ground, or ranged only now and then."""

import json

import numpy as np
import pytest

from fusion import Fix, Rejected, Track
from tests.scenes import Scene, circling, columns, moving, only, straight

BEARINGS = dict(seconds=90, objects=[moving(700, 0)], ranged=lambda frame: False, noisy=True)


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_bearings_alone_place_a_standing_object_within_3_m(named, seed, tmp_path):
    scene = Scene(**BEARINGS, named=named, seed=seed)
    results = scene.replay(tmp_path)
    answers = only(Fix | Rejected, results)
    assert len(answers) == len(scene.truth)
    assert (answers[0].reason, answers[-1].method) == ("no_range", "triangulation")
    assert len({track.track_id for track in only(Track, results)}) == 1
    for kind in (Fix, Track):
        kept, errors = scene.errors_of(only(kind, results))
        assert np.linalg.norm(errors[-1]) < 3
        assert np.mean(np.hypot(*errors.T[:2]) < [1.5 * m.ce90_m for m in kept]) > 0.9


@pytest.mark.parametrize(
    "path", [straight(0, 100), straight(10, 0.0)], ids=["standing still", "heading straight for it"]
)
def test_without_parallax_there_is_no_position(path, tmp_path):
    results = Scene(**BEARINGS | dict(seconds=30, path=path)).replay(tmp_path)
    assert not only(Fix | Track, results)
    assert "must move across the line of sight" in only(Rejected, results)[-1].detail


@pytest.mark.parametrize("velocity", [(1.4, 0), (0, 1.4), (-6, 6)])
@pytest.mark.slow
def test_a_moving_object_is_not_triangulated_with_false_confidence(velocity, tmp_path):
    scene = Scene(**BEARINGS | dict(objects=[moving(700, 0, *velocity)], correlation_s=60.0))
    fixes = only(Fix, scene.replay(tmp_path))
    assert not fixes or (~scene.inside_bounds(fixes)[:, 0]).sum() < 0.1 * len(scene.truth)


@pytest.mark.parametrize("named", [True, False])
def test_an_occasional_shot_keeps_a_track_good(named, tmp_path):
    scene = Scene(
        seconds=60,
        path=circling(),
        objects=[moving(600, 0, 0.5, 1.3)],
        ranged=lambda frame: frame % 50 == 0,
        noisy=True,
        named=named,
    )
    results = scene.replay(tmp_path)
    tracks, shots = only(Track, results), [fix for fix in only(Fix, results) if fix.method == "laser"]
    kept, errors = scene.errors_of(tracks)
    assert len({track.track_id for track in tracks}) == 1
    assert (len(shots), len(kept) > 580) == (12, True)
    assert np.percentile(np.hypot(*errors[100:].T[:2]), 90) < 5  # it walks 7 m from one shot to the next
    assert scene.inside_bounds(tracks).mean() > 0.8


LASTING = dict(frame_hz=5, attitude_hz=20, noisy=True, correlation_s=60.0, ranged=lambda frame: False)


def following(target, **changes):
    return Scene(**LASTING | dict(seconds=60, objects=[target], aim=target) | changes)


def test_a_straight_drive_past_an_object_places_it(tmp_path):
    scene = following(moving(360, 200), path=straight(12, 50))
    results = scene.replay(tmp_path)
    assert len(only(Fix, results)) > 0.7 * len(scene.truth)
    assert scene.inside_bounds(only(Fix | Track, results))[:, 0].mean() > 0.8


def test_a_changed_id_does_not_start_the_triangulation_again(tmp_path):
    scene = following(moving(0, 0), seconds=30)
    steady = only(Fix, scene.replay(tmp_path))
    scene.events = [(t, source, text.replace("object-0", f"id-{t // 5:.0f}")) for t, source, text in scene.events]
    assert len({json.loads(text).get("id") for _, source, text in scene.events if source == "eoir"}) > 5
    assert [fix.lat_deg for fix in only(Fix, scene.replay(tmp_path))] == [fix.lat_deg for fix in steady] != []


def test_a_triangulated_car_that_drives_off_is_followed_and_no_longer_fixed(tmp_path):
    scene = following(lambda t: columns(t, -4.2 * np.maximum(t - 40, 0), 9.1 * np.maximum(t - 40, 0), 0), seconds=49)
    results = scene.replay(tmp_path)
    assert 39 < only(Fix, results)[-1].time - scene.start < 41.5
    assert len({track.track_id for track in only(Track, results)}) == 1
    driving = [track for track in only(Track, results) if track.time > scene.start + 43]
    assert scene.inside_bounds(driving)[:, 0].mean() >= 0.82


def test_the_laser_exposes_a_car_whose_bearings_meet_at_a_false_place(tmp_path):
    """It circles in step with the aircraft, so every bearing passes through one spot under the ground."""
    car = following(lambda t: circling(150, 7.5, 0)(t)[0], ranged=lambda frame: frame % 150 == 0)
    results = car.replay(tmp_path)
    assert {fix.method for fix in only(Fix, results)} == {"laser"}
    assert any("than the laser measured" in rejected.detail for rejected in only(Rejected, results))
