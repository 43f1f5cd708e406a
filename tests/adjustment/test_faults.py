"""Sensors that go wrong in flight. benchmarks/faults.py has the figures over many seeds."""

import numpy as np
import pymap3d as pm
import pytest
from pytest import approx

import fusion
from fusion.adjustment.changes import MAX_CHANGES, MAX_ESTIMATED
from fusion.exports.summary import Summary
from fusion.recording.session import summarise
from tests.faults import FAULT_S, creep, faulty, flown, hidden, step
from tests.flights import POSTS, inside, misses
from tests.parts import Vehicle, command, json_lines, stop, until
from tests.restarts import between, run
from tests.scenes import Scene, circling, moving, only, straight, turning

STEPS = {
    "position": (dict(north_m=step(30)), 30, "m to the north at"),
    "height": (dict(up_m=step(25)), 25, "GPS height jumped"),
    "heading": (dict(yaw_deg=step(-10)), -10, "compass heading jumped"),
    "pointing": (dict(el_deg=step(4)), 4, "gimbal of camera eoir slipped"),
    "zoom": (dict(zoom=step(0.3)), 30, "zoom of camera eoir"),
}


def find_rows(scene, results, objects=None):
    """Each message's seconds into the flight, its distance from the nearest object at its own time, and its CE90."""
    rows = []
    for find in only(fusion.Find, results):
        t, place = find.time - scene.start, pm.geodetic2ned(find.lat_deg, find.lon_deg, find.hae_m, *scene.origin)
        nearest_m = min(np.hypot(*(thing(np.array([t]))[0] - place)[:2]) for thing in objects or scene.objects)
        rows.append((find.updated - scene.start, nearest_m, find.ce90_m))
    return np.array(rows)


def last_finds(results):
    return list({find.find_id: find for find in only(fusion.Find, results)}.values())


@pytest.mark.parametrize("named", [pytest.param(True, marks=pytest.mark.slow), False], ids=["named", "unnamed"])
@pytest.mark.parametrize("sensor", STEPS)
def test_a_step_is_named_and_no_track_or_find_follows_it(sensor, named, tmp_path):
    errors, size, words = STEPS[sensor]
    scene = faulty(named=named, **errors)
    results, [fault], _ = flown(scene, tmp_path)
    assert (fault.sensor, fault.size, fault.until) == (sensor, approx(size, rel=0.12), None)
    assert fault.time - scene.start == approx(FAULT_S, abs=0.7)
    assert words in fault.text
    assert len({track.track_id for track in only(fusion.Track, results)}) == len(last_finds(results)) == 3
    finds = between(find_rows(scene, results), FAULT_S, np.inf)
    assert (finds[:, 1].max() < 5, finds[:, 2].max() < 7, inside(finds)) == (True, True, 1)


def test_not_even_the_first_fix_of_a_fault_is_wrong(tmp_path):
    scenes = faulty(zoom=step(0.6)), faulty()
    spoiled, sound = (between(misses(each, flown(each, tmp_path)[0]), FAULT_S, FAULT_S + 5) for each in scenes)
    assert spoiled[:, 1].max() < sound[:, 1].max() + 1


@pytest.mark.slow
def test_a_creep_is_carried_by_the_landmarks_and_its_bound_covers_a_scene_adrift(tmp_path):
    scene = faulty(north_m=creep(0.4, most_s=60), seconds=170)
    results, [fault], _ = flown(scene, tmp_path)
    assert (fault.sensor, fault.size) == ("position", approx(24, abs=6))
    assert "or else everything in view is adrift" in fault.text
    for rows in (misses(scene, results, fusion.Track), find_rows(scene, results)):
        late = between(rows, 150, np.inf)
        assert late[:, 1].max() < 5 < 20 < late[:, 2].min()


def test_posts_that_do_start_to_drift_stay_inside_their_bounds(tmp_path):
    def adrift(post):
        return lambda t: post(t) + np.outer(np.maximum(t - FAULT_S, 0), (0.0, 0.4, 0))

    scene = faulty(objects=[*map(adrift, POSTS)], seconds=150)
    results, _, _ = flown(scene, tmp_path)
    assert inside(between(misses(scene, results, fusion.Track), 110, np.inf)) > 0.9
    assert inside(between(find_rows(scene, results), 110, np.inf)) > 0.9


def test_a_surveyed_landmark_settles_the_dispute(tmp_path):
    scene = faulty(north_m=step(30))
    place = dict(zip(("lat_deg", "lon_deg", "hae_m"), min(scene.truth.items())[1]["object-0"], strict=True))
    results, [fault], _ = flown(scene, tmp_path, **{"landmark.object-0": place})
    late = between(misses(scene, results, fusion.Track), FAULT_S + 5, np.inf)
    assert (late[:, 1].max() < 3, late[:, 2].max() < 5, "cover both" in fault.text) == (True, True, False)


@pytest.mark.parametrize(
    "errors", [dict(north_m=step(30, end_s=85)), dict(yaw_deg=step(10, end_s=85))], ids=["gps", "compass"]
)
@pytest.mark.slow
def test_a_sensor_that_comes_right_again_is_said_to_and_bounds_recover(errors, tmp_path):
    scene = faulty(seconds=110, **errors)
    results, [fault], _ = flown(scene, tmp_path)
    assert (fault.until - scene.start, "right again" in fault.text) == (approx(86, abs=5), True)
    rows, sound = (misses(scene, each, fusion.Track) for each in (results, flown(faulty(seconds=110), tmp_path)[0]))
    assert np.median(between(rows, 95, 110)[:, 2]) < 1.2 * np.median(between(sound, 95, 110)[:, 2])
    assert between(rows, FAULT_S, 110)[:, 1].max() < 5


@pytest.mark.parametrize("named", [True, False], ids=["named", "unnamed"])
@pytest.mark.parametrize(("outage_s", "off_m"), [(10, 2000), (10, 60)])
@pytest.mark.slow
def test_an_outage_that_ends_somewhere_else_is_carried_by_the_landmarks(outage_s, off_m, named, tmp_path):
    scene = faulty(north_m=step(off_m), named=named, seconds=FAULT_S + 15)
    scene.events = [e for e in scene.events if e[1] != "gps" or not 0 < FAULT_S - (e[0] - scene.start) < outage_s]
    results, [fault], _ = flown(scene, tmp_path)
    assert (fault.sensor, fault.size) == ("position", approx(off_m, abs=5))
    assert (len(last_finds(results)), find_rows(scene, last_finds(results))[:, 1].max() < 5) == (3, True)


def test_with_no_landmarks_an_impossible_way_during_an_outage_is_covered(tmp_path):
    scene = faulty(north_m=step(2000, 50), objects=[hidden(POSTS[0], 0, 55)], seconds=65)
    scene.events = [e for e in scene.events if e[1] != "gps" or not 40 < e[0] - scene.start < 50]
    results, [fault], _ = flown(scene, tmp_path)
    assert (fault.sensor, inside(misses(scene, results))) == ("position", 1)
    assert {fix.flags for fix in only(fusion.Fix, results)} == {("sensor_fault",)}


@pytest.mark.parametrize("attitude_hz", [20, 4], ids=["by its own course", "by the landmarks"])
def test_a_compass_that_jumps_by_a_right_angle(attitude_hz, tmp_path):
    scene = faulty(yaw_deg=step(90, FAULT_S + 0.3), attitude_hz=attitude_hz, named=False, seconds=FAULT_S + 15)
    results, [fault], _ = flown(scene, tmp_path)
    assert (fault.sensor, fault.size) == ("heading", approx(90, abs=2))
    assert (len(last_finds(results)), find_rows(scene, last_finds(results))[:, 1].max() < 5) == (3, True)
    assert min(find.time for find in last_finds(results)) - scene.start > FAULT_S + 10


def test_a_heading_that_is_set_right_after_take_off_is_followed(tmp_path):
    scene = faulty(yaw_deg=step(50, 0, 35), objects=[turning(0, 0, 30, 8)], seconds=160, actual={})
    results, [fault], _ = flown(scene, tmp_path)
    rows = misses(scene, results)
    assert inside(between(rows, 36, 160)) > 0.9
    assert (between(rows, 150, 160)[:, 2].max() < 30, fault.until is None) == (True, False)


def test_one_unnamed_object_that_gives_way_to_another_is_no_fault(tmp_path):
    for seed in range(3):
        people = [hidden(moving(15, -10), FAULT_S), hidden(moving(-15, 12), 0, FAULT_S + 2)]
        assert flown(faulty(seed, objects=people, named=False, seconds=FAULT_S + 15), tmp_path)[1] == []


def test_a_spoof_is_still_covered_after_a_restart():
    first = run(faulty(north_m=step(300), seconds=FAULT_S + 10))[1]
    scene = faulty(north_m=step(300, 0), seconds=10, start=Scene.start + FAULT_S + 60)
    results, engine = run(scene, first.learned())
    assert inside(between(misses(scene, results), 1, np.inf)) == 1
    assert [fault.time for fault in engine.adjustment().faults] == [fault.time for fault in first.adjustment().faults]


def test_one_bad_frame_is_no_fault(tmp_path):
    scene = faulty(el_deg=step(5, FAULT_S - 0.25, FAULT_S + 0.25))
    results, faults, _ = flown(scene, tmp_path)
    assert faults == []
    assert between(misses(scene, results, fusion.Track), FAULT_S, np.inf)[:, 1].max() < 5


@pytest.mark.parametrize(("speed_mps", "label"), [(1.4, None), (0.5, "person")])
def test_a_party_that_sets_off_is_followed_and_is_no_fault(speed_mps, label, tmp_path):
    def leaving(post):
        return lambda t: post(t) + np.outer(np.maximum(t - FAULT_S, 0), (-speed_mps, 0, 0))

    scene = faulty(objects=[*map(leaving, POSTS)], seconds=115)
    if label:
        scene.events = [(t, s, text.replace('"x_px"', f'"label": "{label}", "x_px"')) for t, s, text in scene.events]
    results, faults, _ = flown(scene, tmp_path)
    assert faults == []
    assert inside(between(misses(scene, results, fusion.Track), 105, np.inf)) > 0.8


def test_with_no_landmarks_a_jump_is_followed_and_covered_until_the_receiver_has_proved_steady(tmp_path):
    scene = faulty(north_m=step(40, 10), objects=[hidden(POSTS[0], 0, 15)], seconds=125, actual={}, frame_hz=1)
    results, [fault], _ = flown(scene, tmp_path)
    rows = misses(scene, results)
    assert (np.median(between(rows, 15, 95)[:, 1]), inside(between(rows, 15, 95))) == (approx(40, abs=4), 1)
    assert (between(rows, 110, 125)[:, 2].max() < 25, "at its word again" in fault.text) == (True, True)


def test_a_compass_that_comes_right_with_nothing_in_view_leaves_no_confident_error(tmp_path):
    others = [hidden(moving(north, east), 0, 110) for north, east in ((10, 25), (-25, -10), (30, 5))]
    objects = [*(hidden(post, 80) for post in POSTS), *others]
    scene = faulty(yaw_deg=lambda t: step(10)(t) - creep(1, 90, 10)(t), objects=objects, seconds=190)
    rows = misses(scene, flown(scene, tmp_path)[0])
    assert inside(between(rows, 110, 130)) > 0.8
    assert between(rows, 180, 190)[:, 1].max() < 8


def test_cameras_whose_frames_come_together_take_turns_at_keyframes(tmp_path):
    scene, camera = faulty(seconds=30), faulty().config()["camera.eoir"]
    scene.events = [
        (time, source, text.replace('{"', f'{{"camera": "{name}", "') if source == "eoir" else text)
        for time, source, text in scene.events
        for name in (("eoir", "ir") if source == "eoir" else ("",))
    ]
    keyframes = flown(scene, tmp_path, **{"camera.ir": camera})[2].adjuster._window.keyframes
    assert np.mean([keyframe.camera for keyframe in keyframes]) == approx(0.5, abs=0.2)


@pytest.mark.slow
def test_a_lens_that_is_zoomed_by_hand_all_the_time_stays_within_the_bounds_on_memory(tmp_path):
    scene = faulty(zoom=lambda t: 0.25 * (t >= FAULT_S) * (1 + (t // 3) % 2), seconds=190)
    results, faults, engine = flown(scene, tmp_path)
    ledger = engine.adjuster.integrity.faults.changes
    assert len(ledger.estimated.changes) <= MAX_ESTIMATED + 3
    assert len(ledger.repairs.changes) <= MAX_CHANGES
    assert {fault.sensor for fault in faults} == {"zoom"}
    assert inside(between(misses(scene, results, fusion.Track), FAULT_S, np.inf)) > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("errors", [dict(north_m=creep(0.3, most_s=100)), dict(north_m=step(30)), dict(zoom=step(0.3))])
def test_a_repair_outlasts_the_window(errors, tmp_path):
    scene = faulty(seconds=1200, frame_hz=1, **errors)
    results, [fault], _ = flown(scene, tmp_path)
    late = between(misses(scene, results, fusion.Track), 1000, np.inf)
    assert (np.median(late[:, 1]) < 5, inside(late) > 0.8, fault.until) == (True, True, None)


def test_switched_off_a_jump_is_told_and_errors_stay_as_stated(tmp_path):
    scene = faulty(north_m=step(30, 10), seconds=20)
    results, [fault], _ = flown(scene, tmp_path, adjustment={"enabled": False})
    rows = misses(scene, results)
    assert np.median(between(rows, 12, 20)[:, 2]) == approx(np.median(between(rows, 0, 8)[:, 2]), rel=0.1)
    assert "The adjustment is off" in fault.text


def test_finds_in_a_slow_current_are_where_they_were_last_seen(tmp_path):
    def lanes(t):
        lap, s = np.divmod(10 * t, 500)
        place, attitude = straight(height=100)(t)
        place[:, 0], place[:, 1] = 250 * np.sin(np.pi * (lap + s / 500 - 0.5)), 150 + 40 * np.cos(t / 16)
        return place, attitude

    flotsam = [moving(north, east, 0, -0.35) for north, east in ((20, 30), (-25, 45), (0, 0), (40, 60))]
    scene = faulty(objects=flotsam, path=lanes, seconds=200, fov_deg=(70, 43), reach_m=(0, 230))
    results, _, engine = flown(scene, tmp_path)
    assert np.linalg.norm(engine.adjuster.estimate.current.velocity) == approx(0.35, abs=0.1)
    assert inside(find_rows(scene, last_finds(results))) == 1


def test_the_operator_reads_it_in_the_log_the_summary_and_the_report(tmp_path):
    flown(faulty(yaw_deg=step(10), seconds=FAULT_S + 5), tmp_path)
    done = command("replay", tmp_path, "--out", tmp_path / "report.html")
    for text in (done.stdout, done.stderr, (tmp_path / "report.html").read_text()):
        assert "The compass heading jumped by +10" in text.replace("+9.", "+10.")
        assert "10:21:10 UTC" in text or "10:21:09 UTC" in text


def test_the_summary_keeps_the_faults_of_every_run(tmp_path):
    summary = Summary()
    for errors in (dict(north_m=step(40, 7)), {}):
        summarise(summary, flown(faulty(seconds=10, **errors), tmp_path)[2], [])
    assert "The GPS position jumped" in "\n".join(summary.lines())


@pytest.mark.slow
def test_live_it_is_in_health_and_its_recording_replays_to_the_bit(processes, broker, tmp_path):
    fast = dict(ranged=lambda frame: True, frame_hz=5, path=circling(100, 25, 70), fov_deg=(80, 50))
    scene = faulty(yaw_deg=step(10, 22), seconds=28, **fast)
    vehicle, subscriber = Vehicle(processes, scene), broker.subscriber()
    process = vehicle.run("--out", tmp_path / "out.jsonl", "--record", tmp_path / "a.mcap", mqtt={"url": broker.url})
    vehicle.play(28, speed=4)
    until(lambda: any("compass" in fault for health in subscriber.got("health") for fault in health["faults"]))
    stop(process)
    assert [fault["sensor"] for fault in subscriber.got("health")[-1]["adjustment"]["faults"]] == ["heading"]
    assert command("replay", tmp_path / "a.mcap", "--out", "-").stdout == (tmp_path / "out.jsonl").read_text()


@pytest.mark.parametrize("drive", ["kitti-busy/car-0020", "kitti/car-0002"])
@pytest.mark.slow
def test_parked_cars_that_wander_do_not_turn_a_survey_ins(drive, outside, score, tmp_path):
    folder, off = outside / "detections" / drive, tmp_path / "fusion.toml"
    off.write_text(
        (folder / "fusion.toml").read_text().replace('url = "', f'url = "{folder}/')
        + "\n[adjustment]\nenabled = false\n"
    )
    adjusted, as_stated = (
        json_lines(command("replay", each, "--out", "-").stdout, "fix") for each in (folder, tmp_path)
    )
    assert np.linalg.norm(score.flat(adjusted, adjusted[0]) - score.flat(as_stated, adjusted[0]), axis=1).max() < 0.1
