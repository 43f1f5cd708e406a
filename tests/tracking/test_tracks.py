"""One set of defaults, on scenes made with SciPy and pymap3d."""

import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from pytest import approx

from fusion import Fix, Track
from tests.bench import CAMERA, T0, Bench, ned
from tests.parts import command
from tests.scenes import ERRORS, Scene, columns, crowd, moving, only, straight, street, turning


def test_the_outside_crowd(outside, tmp_path):
    command("replay", outside / "drives/crowd", "--out", tmp_path / "out.jsonl")
    score = [
        sys.executable,
        outside.parent / "tools/score.py",
        outside / "drives/crowd/truth.csv",
        tmp_path / "out.jsonl",
    ]
    assert float(subprocess.run(score, capture_output=True, check=True).stdout.split()[-1]) >= 0.985


def mixed(seed):
    rng = np.random.default_rng(seed)
    objects = [moving(*rng.uniform(-35, 35, 2)) for _ in range(6)]
    objects += [turning(*rng.uniform(-15, 15, 2), rng.uniform(22, 32), speed) for speed in (1.4, -1.4, 1.4, 6, -6, 6)]
    return crowd(seed, objects=objects)


@pytest.mark.parametrize("seed", [21, 22, 23])
@pytest.mark.parametrize(
    "make",
    [crowd, mixed, street],
)
def test_identities_hold(make, seed, tmp_path):
    scene = make(seed)
    if make is street:
        frames = Counter(name for _ in scene.events[:1] for objects in scene.truth.values() for name in objects)
        assert sum(count < 20 for count in frames.values()) >= 10  # many are in view for under two seconds
    assert scene.idf1(scene.replay(tmp_path)) >= 0.97


@pytest.mark.slow
def test_errors_that_jump_from_frame_to_frame_move_everyone_alike_and_blur_little(tmp_path):
    scenes = [crowd(seed, correlation_s=0.0) for seed in (21, 22, 23)]
    assert np.mean([scene.idf1(scene.replay(tmp_path)) for scene in scenes]) >= 0.97


def stop_and_go(t):
    return columns(t, np.where(t < 20, 0, 1.5 * np.clip(t - 20, 0, 6) ** 2 + 18 * np.clip(t - 26, 0, 8)), 0, 0)


OBJECTS = {
    "standing, 5 m away": dict(path=straight(0), objects=[moving(5, 1)], errors=ERRORS | {"range_m": 0.1}),
    "walker, 4 km away": dict(objects=[moving(4000, 0, 0, 1.4)], fov_deg=(1.5, 0.85)),
    "turning vehicle": dict(objects=[turning(0, 0, 40, 15)]),
    "car at 40 m/s": dict(objects=[moving(-800, 500, 40)]),
    "stop and go": dict(objects=[stop_and_go]),
    "one frame a second": dict(objects=[moving(-300, 500, 20)], frame_hz=1, occlusions=0),
}


@pytest.mark.parametrize("name", OBJECTS)
def test_one_object_is_one_track(name, tmp_path):
    scene = Scene(
        **dict(seconds=40, named=False, noisy=True, correlation_s=60.0, missed=0.1, occlusions=2) | OBJECTS[name]
    )
    tracks = only(Track, scene.replay(tmp_path))
    assert len({track.track_id for track in tracks}) == 1
    kept, errors = scene.errors_of(tracks)
    assert len(kept) > 0.6 * len(scene.truth)
    assert np.mean(np.hypot(*errors.T[:2]) < [2 * track.ce90_m for track in kept]) > 0.97


def test_velocity(tmp_path):
    scene = Scene(seconds=20, objects=[moving(-400, 500, 32, -24)], noisy=True, correlation_s=60.0)
    assert only(Track, scene.replay(tmp_path))[-10].velocity_ned_mps == approx((32, -24, 0), abs=0.5)


@pytest.mark.parametrize("correlation_s", [0.0, 60.0])
def test_a_standing_object_sharpens_only_as_far_as_is_true_and_does_not_drift(correlation_s, tmp_path):
    scene = Scene(seconds=60, noisy=True, correlation_s=correlation_s)
    results = scene.replay(tmp_path, scene.config() | {"errors.constant": {}})
    tracks, fix = only(Track, results)[100:-10], only(Fix, results)[0]
    assert np.mean([track.velocity_ned_mps == (0, 0, 0) for track in tracks]) > 0.95
    ratio = np.median([track.ce90_m for track in tracks[-100:]]) / fix.ce90_m
    assert ratio < 0.2 if correlation_s == 0 else 0.7 < ratio < 0.95


def watch(bench, start, end, **objects):
    """Ten frames a second. Each object is a dict of fields, or a function of time that gives one."""
    for k in range(round(10 * start), round(10 * end)):
        bench.pose(k / 10)
        for fields in objects.values():
            bench.sight(k / 10, **(fields(k / 10) if callable(fields) else fields))


def names(bench):
    bench.wait()
    found = {}
    for track in bench.of(Track):
        found.setdefault(track.track_id, {}).setdefault(track.id)
    return [list(ids) for ids in found.values()]


def test_life_cycle():
    bench = Bench(errors={"constant": {}})
    watch(bench, 0, 0.1, stray={"x_px": 100})
    watch(bench, 1, 2, one={})
    watch(bench, 2, 8)
    states = [track.state for track in bench.of(Track)]
    assert states == ["confirmed"] * 9 + ["coasting"] * (len(states) - 10) + ["ended"]
    first, *_, coasting, ended = bench.of(Track)
    assert ended.time - T0 == approx(6, abs=0.15)
    assert first.time < first.stale_time < ended.stale_time
    assert coasting.ce90_m > bench.of(Track)[8].ce90_m


def test_tracks_end_when_every_sensor_falls_silent():
    bench = Bench()
    watch(bench, 0, 1, one={})
    bench.wait()
    bench.wait(bench.engine.next_deadline() - T0 - bench.now + 1e-6)
    assert bench.of(Track)[-1].state == "ended"


def test_ids_keep_two_objects_apart_in_one_spot():
    bench = Bench()
    watch(bench, 0, 3, a=lambda t: {"id": 1, "x_px": 960 + t}, b=lambda t: {"id": 2, "x_px": 962 - t})
    assert names(bench) == [[1], [2]]


def test_a_changed_id_keeps_its_track_and_a_reused_one_does_not():
    bench = Bench()
    watch(bench, 0, 2, one={"id": "a"})
    watch(bench, 2, 4, one={"id": "b"})
    watch(bench, 4, 6, other={"id": "b", "range_m": 400})
    assert names(bench) == [["a", "b"], ["b"]]
    assert all(min(abs(ned(track)[0] - north) for north in (100, 400)) < 1 for track in bench.of(Track))


def test_one_wild_range_does_not_move_a_track():
    bench = Bench()
    watch(bench, 0, 4, one=lambda t: {"id": "a", "range_m": 700 if t == 2 else 100})
    assert names(bench) == [["a"]]
    assert [ned(track)[0] for track in bench.of(Track)] == approx([100] * 39, abs=0.01)


def test_labels_are_voted_on_and_tell_neighbours_apart():
    bench = Bench()
    watch(bench, 0, 3, a=lambda t: {"label": "cow" if t == 1 else "person"})
    assert {track.label for track in bench.of(Track)} == {"person"}
    bench = Bench()
    watch(bench, 0, 3, a=lambda t: {"label": "dog", "x_px": 961 - t}, b=lambda t: {"label": "person", "x_px": 959 + t})
    bench.wait()
    assert len({(track.track_id, track.label) for track in bench.of(Track)}) == 2


def test_low_confidence_confirms_later():
    def first(confidence):
        bench = Bench(errors={"range_m": 5, "pixel_px": 30})
        watch(bench, 0, 3, one={"confidence": confidence})
        return bench.of(Track)[0].time

    assert first(0.02) > first(0.9)


def test_two_cameras_feed_one_track_and_a_late_frame_is_never_taken_as_new():
    bench = Bench(
        cameras=dict.fromkeys(("day", "infrared"), CAMERA | {"gimbal": "none", "fov_deg": {"only": [30, 17]}})
    )
    for k in range(60):
        bench.position(k / 10)
        bench.send("attitude", k / 10, yaw_deg=0, pitch_deg=0, roll_deg=0)
        bench.sight(k / 10, camera="day", id=1, range_m=100 + 2 * k)
        if k > 5:
            bench.sight(k / 10 - 0.35, camera="infrared", id=7, range_m=100 + 2 * k - 7)
    bench.sight(2, camera="infrared", range_m=140)
    assert len(names(bench)) == 1
    times = [track.time for track in bench.of(Track)]
    assert times == sorted(set(times))
    assert (ned(bench.of(Track)[-1])[0], bench.of(Track)[-1].velocity_ned_mps[0]) == approx((218, 20), abs=0.1)
    assert bench.engine.tracker.dropped["late_frames"] == 1


def test_the_limit_on_tracks_is_counted():
    bench = Bench(limits={"tracks": 3})
    watch(bench, 0, 1, **{str(k): {"x_px": 300 * k} for k in range(5)})
    assert len(names(bench)) == 3
    assert bench.engine.tracker.dropped["objects_over_track_limit"] == 20


def test_a_track_forms_however_noisy_the_navigation(tmp_path):
    errors = ERRORS | dict(horizontal_m=20.0, vertical_m=40.0, yaw_deg=2.0)
    scene = Scene(seconds=20, frame_hz=5, errors=errors, named=False, noisy=True)
    assert scene.idf1(scene.replay(tmp_path), match_m=100) > 0.9


def test_a_track_forms_from_a_frame_every_15_s(tmp_path):
    tracks = only(Track, Scene(seconds=150, frame_hz=1 / 15, attitude_hz=20, named=False).replay(tmp_path))
    assert (len({track.track_id for track in tracks}), len(tracks) > 5) == (1, True)
