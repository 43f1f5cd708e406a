"""The adjustment as it runs, with no landmarks and no command. Longer runs are in benchmarks/accuracy.py."""

import numpy as np
import pytest
from pytest import approx

from fusion.adjustment import window
from fusion.playback.plan import make_plan
from fusion.playback.replay import Replay
from tests.flights import CONSTANT, GROUND, POSTS, flight, fly, hovering, inside, misses, pooled
from tests.parts import Vehicle, command, json_lines, stop, until
from tests.scenes import circling, moving, turning


def adjusted(scene, folder, **sections):
    replay = Replay(make_plan([scene.write(folder, scene.config() | GROUND | sections)], None))
    results = [result for batch in replay.batches() for result in batch]
    return results, replay.summary.adjustment, replay.engine


def late(rows, after_s=100):
    return rows[rows[:, 0] > after_s]


def test_an_object_held_in_mid_image_says_nothing_of_the_focal_length(tmp_path):
    scene = flight(0, objects=[moving(0, 0)], aim=moving(0, 0), actual={}, seconds=300, ranged=lambda frame: True)
    found = adjusted(scene, tmp_path)[1]
    assert not found.warnings
    assert found.corrections["eoir.focal_pct"].sigma > 0.95 * CONSTANT["focal_pct"]


def test_switched_off_it_learns_nothing_and_the_stated_errors_stay_in_the_bounds(tmp_path):
    scene = flight(0, seconds=90)
    results, found, _ = adjusted(scene, tmp_path, adjustment={"enabled": False})
    assert found.corrections["heading_deg"].sigma == CONSTANT["heading_deg"]
    assert {(each.value, each.sigma / each.prior_sigma) for each in found.corrections.values()} == {(0, 1)}
    off, on = (np.median(late(misses(scene, each), 70)[:, 2]) for each in (results, adjusted(scene, tmp_path)[0]))
    assert off > 15 > 5 > on


@pytest.mark.slow
def test_a_post_that_walks_off_loses_its_trust(tmp_path):
    def leaving(t):
        return moving(10, 10, 0.6, 0.3)(np.maximum(t - 70, 0))

    scenes = [flight(seed, objects=[*POSTS[:2], leaving]) for seed in range(6)]
    assert np.median(late(pooled(scenes, tmp_path)[0])[:, 1]) < 2.5
    assert adjusted(scenes[0], tmp_path)[1].anchors == 2


@pytest.mark.slow
def test_unnamed_objects_and_wild_sightings(tmp_path):
    scenes = [flight(seed, named=False, wild=0.05, missed=0.1, frame_hz=3) for seed in range(4)]
    assert [adjusted(scene, tmp_path)[1].doubt for scene in scenes] == [0] * 4
    rows = pooled([flight(seed, wild=0.05) for seed in range(4)], tmp_path)[0]
    assert np.median(late(rows)[:, 1]) < 2.5


@pytest.mark.parametrize("constant", [CONSTANT, None], ids=["constants stated", "a config of whole figures"])
@pytest.mark.slow
def test_a_sea_level_height_given_as_ellipsoid_height_is_named_and_mended(constant, tmp_path):
    scene = flight(0, actual={"height_m": 30.0}, constant=constant, seconds=200)
    results, found, _ = adjusted(scene, tmp_path)
    assert found.warnings[0].startswith("height_m needs a correction of +")
    assert found.corrections["height_m"].value == approx(30, abs=4)
    assert np.median(late(misses(scene, results), 170)[:, 1]) < 6 < 30 < misses(scene, results)[0, 1]
    done = command("replay", tmp_path, "--out", tmp_path / "report.html")
    for text in (done.stdout, done.stderr, (tmp_path / "report.html").read_text()):
        assert "sea-level height" in text


def test_a_vertical_field_of_view_that_does_not_match_is_named(tmp_path):
    scene = flight(0, actual={})
    camera = scene.config()["camera.eoir"] | {"fov_deg": {"wide": (50, 32)}}
    found = adjusted(scene, tmp_path, **{"camera.eoir": camera})[1]
    assert found.warnings[0].startswith("eoir.aspect_pct")
    assert found.corrections["eoir.aspect_pct"].value == approx(
        100 * (0.2867 / 0.2623 - 1), abs=2
    )  # tan 16°, tan 14.7°


def test_a_landmark_sharpens_even_a_hover(tmp_path):
    errors = {False: [], True: []}
    for seed in range(8):
        scene = flight(seed, path=hovering, seconds=10)
        place = dict(
            zip(("lat_deg", "lon_deg", "hae_m"), scene.events and min(scene.truth.items())[1]["object-0"], strict=True)
        )
        for surveyed, rows in errors.items():
            rows.append(
                late(misses(scene, fly(scene, tmp_path, **{"landmark.object-0": place} if surveyed else {})), 3)
            )
    without, with_it = (np.concatenate(rows) for rows in errors.values())
    assert np.median(with_it[:, 1]) < min(2, 0.4 * np.median(without[:, 1]))
    assert inside(with_it) >= 0.82


@pytest.mark.slow
def test_what_was_learned_outlasts_its_landmarks_and_the_window_is_bounded(tmp_path):
    """Six minutes round the posts; then they are gone, and a car comes."""

    def gone(post):
        return lambda t: post(t) + np.outer(t > 360, (5000, 0, 0))

    def car(t):
        return turning(0, 0, 30, 8)(t) + np.outer(t < 500, (5000, 0, 0))

    scene = flight(1, objects=[*map(gone, POSTS), car], seconds=520, frame_hz=1, path=circling(220, 12, 140))
    results, _, engine = adjusted(scene, tmp_path)
    rows = misses(scene, results)
    assert len(engine.adjuster._window.keyframes) <= window.MAX_KEYFRAMES
    assert np.median(late(rows, 500)[:, 2]) < 0.5 * rows[0, 2]
    assert inside(late(rows, 500)) > 0.7


@pytest.mark.slow
def test_live_it_is_in_health_and_its_recording_replays_to_the_bit(processes, broker, tmp_path):
    scene = flight(0, seconds=24, ranged=lambda frame: True, frame_hz=5, path=circling(100, 25, 70), fov_deg=(80, 50))
    vehicle, subscriber = Vehicle(processes, scene), broker.subscriber()
    process = vehicle.run("--out", tmp_path / "out.jsonl", "--record", tmp_path / "a.mcap", mqtt={"url": broker.url})
    vehicle.play(24, speed=4)
    until(lambda: any(health["adjustment"]["doubt"] == 0 for health in subscriber.got("health")))
    stop(process)
    heading = subscriber.got("health")[-1]["adjustment"]["corrections"]["heading_deg"]
    assert heading["value"] == approx(scene.actual["heading_deg"], abs=3 * heading["sigma"])
    assert heading["sigma"] < 0.6 * heading["prior_sigma"]
    assert command("replay", tmp_path / "a.mcap", "--out", "-").stdout == (tmp_path / "out.jsonl").read_text()


@pytest.mark.slow
def test_the_real_survey_flight(outside, score):
    truth = score.read_truth(outside / "survey/skydio/truth.csv")
    lines = command("replay", outside / "survey/skydio", "--out", "-").stdout
    for kind in ("fix", "track"):
        errors, stated = score.by_id(truth, json_lines(lines, kind))
        assert (np.mean(errors <= stated) >= 0.85, np.median(stated) < 15) == (True, True)
