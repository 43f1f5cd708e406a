"""Which tracks are believed: confidence, ghosts, other cameras, and ranges that hit something else."""

import json

import numpy as np
import pytest
from pytest import approx

import fusion
from fusion import Fix, Rejected, Track
from tests.bench import CAMERA, T0, Bench, ned
from tests.scenes import Scene, crowd, moving, only

FIXED = CAMERA | {"gimbal": "none", "fov_deg": {"only": [30, 17]}}
ERRORS = dict(horizontal_m=0.1, vertical_m=0.1, yaw_deg=0.05, tilt_deg=0.05, range_m=0.2)


def film(frames, *cameras, **camera):
    """Ten frames a second from cameras that stand together. Each frame is a list of observations."""
    bench = Bench(cameras=dict.fromkeys(cameras or ["eoir"], FIXED | camera), errors=ERRORS)
    for k, sightings in enumerate(frames):
        bench.position(k / 10)
        bench.send("attitude", k / 10, yaw_deg=0, pitch_deg=0, roll_deg=0)
        for fields in sightings:
            bench.sight(k / 10, **fields)
    bench.wait()
    return bench


def ranges_of(bench, after_s=0.0):
    return {
        round(ned(track)[0]) for track in bench.of(Track) if track.time > T0 + after_s and track.state == "confirmed"
    }


@pytest.mark.parametrize(("real", "false"), [(0.9995, 0.7), (0.5, 0.15)], ids=["a sure detector", "a modest one"])
def test_what_a_confidence_means_is_learned(real, false):
    """Objects at whole hundreds of metres are real. The others are ghosts, which flicker in one place for a second."""
    rng = np.random.default_rng(0)

    def graded(usual):
        return float(1 / (1 + (1 - usual) / usual * np.exp(rng.normal(0, 0.35))))

    def frame(k):
        posts = [
            dict(range_m=100.0 * n, x_px=900 + 30 * n, confidence=graded(real))
            for n in range(1, 5)
            if k >= 40 * (n - 1)
        ]
        ghost = dict(range_m=110.0 + 3 * (k // 10), x_px=1500, confidence=graded(false))
        return posts + [ghost] * (rng.random() < 0.65)

    bench = film(map(frame, range(160)))
    assert ranges_of(bench, after_s=5) == {100, 200, 300, 400}
    last = min(track.time for track in bench.of(Track) if round(ned(track)[0]) == 400)
    assert last - T0 < 12.25  # by then its first sighting or two are enough


def test_weak_sightings_continue_a_track_and_start_none():
    frames = [[dict(confidence=0.99 - k / 1e4)] for k in range(20)]
    frames += [[dict(confidence=0.1), *[dict(confidence=0.1, x_px=200, range_m=50.0)] * (k < 10)] for k in range(20)]
    bench = film(frames)
    assert (ranges_of(bench), {track.state for track in bench.of(Track)}) == ({100}, {"confirmed"})


def test_an_object_that_is_always_weak_is_believed_in_the_end():
    bench = film([dict(confidence=0.99 - k / 1e4), dict(confidence=0.1, x_px=200, range_m=50.0)] for k in range(80))
    assert ranges_of(bench, after_s=7) == {100, 49}


@pytest.mark.parametrize(("frame_hz", "seconds", "missed"), [(1, 9, 0.0), (10, 20, 0.3)])
def test_people_of_middling_confidence_are_found_in_a_short_pass_or_through_flicker(
    frame_hz, seconds, missed, tmp_path
):
    for seed in range(3):
        people, rng = [moving(0, 0), moving(15, 20), moving(-20, 10)], np.random.default_rng(seed)
        scene = Scene(seconds=seconds, frame_hz=frame_hz, missed=missed, objects=people, named=False, seed=seed)
        scene.events = [
            (t, s, text.replace('"x_px"', f'"confidence": {rng.uniform(0.55, 0.75)}, "x_px"'))
            for t, s, text in scene.events
        ]
        assert len({find.find_id for find in only(fusion.Find, scene.replay(tmp_path))}) == 3


@pytest.mark.parametrize("confidence", [0.3, 90])
def test_one_figure_for_everything_is_as_good_as_none(confidence, tmp_path):
    scene = crowd(21, seconds=20, occlusions=1)
    plain = scene.idf1(scene.replay(tmp_path))
    more = {"confidence": confidence}
    scene.events = [(t, s, json.dumps(json.loads(x) | more) + "\n" if "x_px" in x else x) for t, s, x in scene.events]
    assert scene.idf1(scene.replay(tmp_path)) == approx(plain, abs=0.002)
    assert plain > 0.97


def test_the_least_confidence_rejects_by_name():
    bench = film([[dict(confidence=0.3), dict(confidence=45, x_px=100), dict(x_px=300)]], min_confidence=0.4)
    assert [getattr(answer, "reason", "fix") for answer in bench.of(Fix | Rejected)] == ["low_confidence", "fix", "fix"]


def test_existence_falls_while_a_track_is_missed():
    bench = film([[{}, dict(x_px=100)]] * 30 + [[dict(x_px=100)]] * 20)
    chances = [track.existence for track in bench.of(Track) if abs(ned(track)[1]) < 1]
    assert chances[28] > 0.99 > chances[-1] > 0.5
    assert chances[28:] == sorted(chances[28:], reverse=True)


def test_a_track_that_is_no_longer_believed_is_withdrawn_once_and_may_return():
    at_the_edge, other = dict(x_px=20), dict(x_px=900)
    bench = film([[at_the_edge, other]] * 10 + [[other]] * 15 + [[at_the_edge, other]] * 5)
    own = [track for track in bench.of(Track) if ned(track)[1] < -10]
    (withdrawal,) = [track for track in own if track.stale_time == track.time and track.state != "ended"]
    after = own[own.index(withdrawal) + 1]
    assert (withdrawal.state, withdrawal.believed, withdrawal.existence < 0.5) == ("coasting", False, True)
    assert (after.track_id, after.time - T0, after.believed) == (withdrawal.track_id, approx(2.5), True)


def test_cameras_out_of_register_share_their_tracks_and_outvote_a_ghost():
    def frame(k):
        people = [
            dict(camera=c, x_px=x + 8 * n, range_m=100 + 0.3 * n) for n, c in enumerate("abcd") for x in (400, 900)
        ]
        return people + [dict(camera="d", x_px=1500, range_m=60.0)] * (k > 20)

    bench = film(map(frame, range(80)), *"abcd")
    assert len({track.track_id for track in bench.of(Track) if track.time > T0 + 4 and track.state != "ended"}) == 2


def test_a_camera_that_sees_other_things_makes_nothing_worse():
    """By night the day camera sees a lamp and no people."""
    night = [[dict(camera="day", x_px=100, range_m=50.0), dict(camera="infrared")]] * 100
    times = {track.time for track in film(night, "day", "infrared").of(Track) if round(ned(track)[0]) == 100}
    assert len(times) >= 98


@pytest.mark.parametrize("live", [True, False])
def test_a_fix_has_its_pixel_confidence_and_track_and_a_branch_is_flagged(live, tmp_path):
    scene = Scene(seconds=8, named=False, noisy=True, correlation_s=60.0, objects=[moving(0, 0), moving(15, 20, 1)])
    rng, events, branches = np.random.default_rng(0), [], set()
    for time, source, text in scene.events:
        if "x_px" in text:
            message = json.loads(text) | {"confidence": 0.9}
            if time > scene.start + 1.5 and rng.random() < 0.15:
                message["range_m"] *= rng.uniform(0.3, 0.95)
                branches.add((message["x_px"], message["y_px"]))
            text = json.dumps(message) + "\n"
        events.append((time, source, text))
    scene.events = events
    results = scene.replay(tmp_path)
    if live:
        engine = fusion.Engine(fusion.load_config(tmp_path))
        results = [result for time, source, text in events for result in engine.feed(time, source, text.encode())]
    fixes, names = only(Fix, results), {track.track_id for track in only(Track, results)}
    assert {fix.pixel for fix in fixes if "contradicts_track" in fix.flags} == branches != set()
    assert ({fix.track_id for fix in fixes[10:]}, len(names)) == (names, 2)
    assert {fix.confidence for fix in fixes} == {0.9}


def test_many_tracks_are_described_as_few_are():
    def last(count):
        return next(t for t in film([[dict(x_px=100 * n) for n in range(1, count + 1)]] * 5).of(Track)[-count:])

    few, many = last(2), last(15)
    for name in ("lat_deg", "lon_deg", "hae_m", "msl_m", "ce90_m", "le90_m", "velocity_ned_mps"):
        assert getattr(many, name) == approx(getattr(few, name), abs=1e-9 if "deg" in name else 2e-4), name
    assert np.array(many.cov_ned_m2) == approx(np.array(few.cov_ned_m2), abs=1e-6)
