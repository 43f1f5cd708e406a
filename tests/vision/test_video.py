"""Tie points from video. All pictures here are rendered."""

import itertools

import av
import numpy as np
import pytest
from pytest import approx

import fusion
from drivers import Observation
from drivers.messages import Ties
from fusion.adjustment.corners import CornerSelector
from fusion.vision.tracker import CornerTracker
from tests.bench import T0
from tests.parts import command, stop
from tests.scenes import only
from tests.vision import streaming
from tests.vision.films import SIZE, SUBTITLES, Flight, Truth, flown, write


def tracked(pictures):
    tracker = CornerTracker(None)
    frames = (av.VideoFrame.from_ndarray(np.ascontiguousarray(picture), "gray") for picture in pictures)
    return [ties for number, frame in enumerate(frames) if (ties := tracker.take(number / 10, frame))]


def test_corners_stay_on_their_ground_and_none_is_on_the_lettering():
    truth, places, misses = Truth(Flight(lettering=True), 0), {}, []
    reports = tracked(truth.picture(number / 10) for number in range(61))
    for ties in reports:
        eye, camera = truth.view(ties.time)
        for name, *pixel in ties.points:
            if name in places:
                misses.append(np.hypot(*(camera.pixel(places[name] - eye) - pixel)))
            places[name] = truth.land.hit(eye, camera.rays(np.array(pixel)))
    assert (len(reports[-1].points) >= 10, np.median(misses) < 0.5, max(misses) < 3) == (True, True, True)


@pytest.mark.parametrize("kind", ["waves", "frozen", "black"])
def test_a_picture_with_no_moving_ground_gives_no_corners(kind):
    rng, still = np.random.default_rng(0), Truth(Flight(lettering=True), 0).picture(0)
    pictures = {
        "waves": lambda: rng.integers(70, 130, (90, 160), "u1").repeat(4, 0).repeat(4, 1),
        "frozen": lambda: still,
        "black": lambda: 0 * still,
    }
    assert [ties.points for ties in tracked(pictures[kind]() for _ in range(31))] == [[]] * 4


def test_a_corner_that_was_once_in_a_box_is_no_ground():
    truth = Truth(Flight(), 0)
    engine = fusion.Engine(truth.config())
    engine.put(0, *truth.messages(0))
    pose, selector = engine.pose_at("eo", T0), CornerSelector(None)
    ties = Ties(T0, "eo", SIZE, [(number, 30.0 * number, 100.0) for number in range(20)])
    selector.see(pose, [Observation(box_px=(290, 50, 340, 150))])
    assert set(range(20)) - set(selector.choose(pose, ties, 0).ids >> 8) == {10, 11}
    pose.time += 5
    assert len(selector.choose(pose, ties, 0).ids) == 18


@pytest.mark.slow
def test_a_lone_walker_is_placed_by_the_ground_around_it():
    """One run's miss is mostly its GPS's mean error, which no picture shows, so four are pooled."""
    rows = {True: [], False: []}
    for enabled, seed in itertools.product((False, True), range(4)):
        results, adjustment = flown(truth := Truth(Flight(seconds=45), seed), vision={"enabled": enabled})
        rows[enabled].append(truth.errors(results, 30))
    (off_m, stated_m), (plain_m, _) = (np.median(np.concatenate(rows[on]), axis=0) for on in (True, False))
    assert (off_m < min(4, plain_m / 2), stated_m < 12, adjustment.tie_points > 50) == (True, True, True)
    assert "corrected the heading by" in adjustment.vision
    assert "corrected the heading by" in only(fusion.Find, results)[-1].vision


def test_telemetry_that_is_two_seconds_out_of_step_narrows_no_bound():
    truth = Truth(Flight(seconds=50), 0)
    truth.said = truth.said[np.minimum(np.arange(500) + 20, 499)]
    (results, adjustment), (plain, _) = (flown(truth, vision={"enabled": enabled}) for enabled in (True, False))
    assert np.median(truth.errors(results, 35, 47)[:, 1]) > 0.9 * np.median(truth.errors(plain, 35, 47)[:, 1])
    assert "out of step" in adjustment.vision


def test_in_a_hover_nothing_is_corrected():
    on, off = (flown(Truth(Flight("hover", 20), 0), vision={"enabled": enabled}) for enabled in (True, False))
    assert [fix.lat_deg for fix in only(fusion.Fix, on[0])] == approx(
        [fix.lat_deg for fix in only(fusion.Fix, off[0])], abs=1e-7
    )
    assert ("corrected nothing" in on[1].vision, off[1].vision) == (True, "")


@pytest.mark.slow
@pytest.mark.parametrize(("step", "sensor"), [((10, 0), "heading"), ((0, 0.3), "zoom")])
@pytest.mark.parametrize("path", ["orbit", "hover"])
def test_the_ground_is_a_witness_of_a_fault(step, sensor, path):
    truth = Truth(Flight(path, 50, step=step, step_s=30), 0)
    results, adjustment = flown(truth)
    assert [(fault.sensor, round(fault.time - T0)) for fault in adjustment.faults] == [(sensor, approx(31, abs=2))]
    off_m, stated_m = truth.errors(results, 35).T
    assert np.mean(off_m < stated_m) > 0.9


@pytest.mark.slow
def test_a_video_in_hills_with_lettering_and_no_terrain_and_its_second_run(tmp_path, monkeypatch):
    truth = Truth(Flight(seconds=50, hills_m=3, lettering=True), 1)
    folder, config = write(tmp_path / "card", truth), truth.config(terrain=False, source=SUBTITLES)
    results = list(fusion.replay(folder, config=config))
    off_m, stated_m = truth.errors(results, 35).T
    assert (np.median(off_m) < 7, np.mean(off_m < stated_m) > 0.9, np.median(stated_m) < 20) == (True, True, True)
    monkeypatch.delattr(CornerTracker, "take")
    assert list(fusion.replay(folder, config=config)) == results


@pytest.mark.slow
def test_live_it_is_in_health_and_the_recording_replays_to_the_bit_without_the_video(processes, broker, tmp_path):
    truth, subscriber = Truth(Flight(seconds=22), 1), broker.subscriber()
    chunks, out = streaming.encoded(truth), tmp_path / "out.jsonl"
    vehicle = streaming.Vehicle(processes, broker, "drone", "--out", out, "--record", tmp_path / "a.mcap")
    streaming.play(truth, chunks, vehicle)
    stop(vehicle.process)
    adjustment = subscriber.got("health")[-1]["adjustment"]
    assert (adjustment["tie_points"] > 30, "corrected the heading" in adjustment["vision"]) == (True, True)
    assert "Vision         the ground in the video corrected" in vehicle.process.output()
    assert command("replay", tmp_path / "a.mcap", "--out", "-").stdout == out.read_text()
