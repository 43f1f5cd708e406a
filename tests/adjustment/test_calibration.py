import json
import random
import shutil
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import fusion
from fusion import Fix
from fusion.applications.calibrate import calibrate
from fusion.config.overlay import laid_over, load_overlay
from fusion.playback.plan import make_plan
from tests.flights import GROUND, flight, fly
from tests.parts import ROOT, command, json_lines
from tests.scenes import Scene, circling, columns, moving, only, straight, toml

TRUE = (0.8, -0.5, 0.0)


@pytest.mark.parametrize("wild", [0, 0.05])
@pytest.mark.parametrize(
    ("landmark", "within_deg"), [(["--landmark", "object-0=45.8967082803,6.8994755962,1350.0106"], 0.03), ([], 0.12)]
)
@pytest.mark.slow
def test_the_outside_misaligned_drive(outside, landmark, within_deg, wild, tmp_path):
    drive, rng, lines = outside / "drives/misaligned", random.Random(1), []
    for message in map(json.loads, (drive / "eoir.jsonl").read_text().splitlines()):
        if "x_px" in message and rng.random() < wild:
            message |= dict(x_px=rng.uniform(0, 1919), y_px=rng.uniform(0, 1079), range_m=rng.uniform(50, 900))
        lines.append(json.dumps(message))
    for name in ("fusion.toml", "gps.nmea", "ans.jsonl"):
        shutil.copyfile(drive / name, tmp_path / name)
    (tmp_path / "eoir.jsonl").write_text("\n".join(lines))
    found = json.loads(command("calibrate", tmp_path, "--json", *landmark).stdout)
    assert found["boresight_ypr_deg"] == approx(TRUE, abs=within_deg)
    assert found["time_offset_s"] == approx(-0.08, abs=0.005)
    assert found["undetermined"] == ["roll"]


def misaligned(folder, **changes):
    usual = dict(
        seconds=60, objects=[moving(150, 60)], noisy=True, boresight_ypr_deg=TRUE, camera_clock_s=0.08, frame_hz=5
    )
    scene = Scene(**usual | changes)
    config = scene.config()
    config["camera.eoir"]["boresight_ypr_deg"] = (0.1, 0.0, 0.0)
    scene.write(folder, config)
    return scene, {"object-0": next(iter(scene.truth.values()))["object-0"]}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"wild": 0.05},
        {"correlation_s": 20.0},
        {"ranged": lambda frame: False},
        {"camera_clock_s": -0.6},
        {"named": False},
    ],
    ids=["plain", "wild", "correlated", "no laser", "clock far off", "no ids"],
)
@pytest.mark.slow
def test_estimates_are_within_their_own_sigmas(changes, tmp_path):
    scene, landmarks = misaligned(tmp_path, **changes)
    found = calibrate(make_plan([tmp_path], None), landmarks)
    assert not {"yaw", "pitch", "time_offset"} & set(found.undetermined) or scene.correlation_s
    errors = np.array([*np.subtract(found.boresight_ypr_deg, TRUE), found.time_offset_s + scene.camera_clock_s])
    assert (np.abs(errors) < 3.5 * np.array([*found.boresight_sigma_deg, found.time_offset_sigma_s])).all()
    assert found.residual_after_m < found.residual_before_m


def test_the_lines_to_paste(tmp_path):
    misaligned(tmp_path, noisy=False)
    logs = (tmp_path / name for name in ("gps.nmea", "ans.jsonl", "eoir.jsonl"))
    shown = command("calibrate", *logs, "--config", tmp_path / "fusion.toml").stdout
    pasted = tomllib.loads(shown[shown.index("[camera") :])
    assert pasted["camera"]["eoir"]["boresight_ypr_deg"] == approx(TRUE, abs=0.01)
    assert pasted["source"]["eoir"]["time_offset_s"] == approx(-0.08, abs=0.001)
    assert "no object has that id" in command("calibrate", tmp_path, "--landmark", "mast=1,2,3", status=2).stderr


def test_standing_still_determines_nothing(tmp_path):
    misaligned(tmp_path, path=lambda t: straight(0)(0 * t), aim=moving(150, 60), seconds=20)
    found = calibrate(make_plan([tmp_path], None), {})
    assert (found.boresight_ypr_deg, found.time_offset_s, len(found.undetermined)) == ([0.1, 0, 0], 0, 4)
    assert "several sides" in found.advice[0]


def test_a_moving_object_determines_nothing(tmp_path):
    misaligned(tmp_path, objects=[moving(150, 60, -2, 1)])
    found = calibrate(make_plan([tmp_path], None), {})
    assert len(found.undetermined) == 4
    assert all(cause in found.advice[0] for cause in ("stood still", "`id`", "ellipsoid"))


@pytest.mark.slow
def test_moving_objects_beside_a_standing_one_determine_nothing():
    found = calibrate(make_plan([ROOT / "replay_data/circling"], None), {})
    assert (found.boresight_ypr_deg, len(found.undetermined), found.settings) == ([0, 0, 0], 4, {})


def places(scene):
    return {name: place for _ in scene.events[:1] for seen in scene.truth.values() for name, place in seen.items()}


def glancing(**changes):
    """Twelve landmarks, near and far, each in three or four frames."""
    objects = [moving(*(60 + 45 * k) * np.array([np.cos(2.4 * k), np.sin(2.4 * k)])) for k in range(12)]

    def aim(t):
        return np.array([each(t) for each in objects])[(t // 4).astype(int) % 12, np.arange(len(t))]

    def banking(t):
        place, attitude = circling(80, 10, 120)(t)
        return place, attitude + columns(t, 0, 12 * np.sin(0.5 * t), 20 * np.sin(0.3 * t))

    usual = dict(seconds=48, objects=objects, aim=aim, path=banking, frame_hz=0.9, fov_deg=(8, 4.5), noisy=True)
    return Scene(**usual | changes)


@pytest.mark.parametrize("blamed", ["boresight", "compass", "base"])
def test_a_few_sightings_each_of_many_landmarks_tell_what_is_turned(blamed, tmp_path):
    scene = glancing(actual={"boresight": {"boresight_deg": (2, 0, 0)}, "compass": {"heading_deg": 8}}.get(blamed, {}))
    config = scene.config()
    if blamed == "base":
        config["camera.eoir"]["mount_ypr_deg"] = (-20.0, -3.0, 2.0)
    landmarks = places(scene)
    found = calibrate(make_plan([scene.write(tmp_path, config)], None), landmarks)
    camera, platform = found.settings["camera"]["eoir"], found.settings.get("platform", {})
    assert found.sightings <= 5 * len(landmarks)
    assert found.boresight_ypr_deg[0] == approx(0.3 + 2 * (blamed == "boresight"), abs=0.15)
    assert platform.get("heading_offset_deg", 0) == approx(8 * (blamed == "compass"), abs=0.3)
    assert camera.get("mount_ypr_deg", config["camera.eoir"]["mount_ypr_deg"]) == approx((5, -3, 2), abs=0.3)
    assert found.residual_after_m < 0.5 * found.residual_before_m


def test_a_landmark_that_was_seen_once_counts(tmp_path):
    scene = glancing(frame_hz=0.25, actual={"boresight_deg": (0, 1, 0)})
    found = calibrate(make_plan([scene.write(tmp_path)], None), places(scene))
    assert found.boresight_ypr_deg[1] == approx(0.8, abs=0.4)


@pytest.mark.slow
def test_on_real_photographs_of_surveyed_points_it_advises_nothing_that_fits_worse(outside, score, tmp_path):
    survey = outside / "survey/skydio"
    truth = score.read_truth(survey / "truth.csv")
    landmarks = {f"--landmark={row['id']}={row['lat_deg']},{row['lon_deg']},{row['hae_m']}" for row in truth}
    (tmp_path / "found.json").write_text(command("calibrate", survey, "--json", *landmarks).stdout)
    found = json.loads((tmp_path / "found.json").read_text())
    assert (found["sightings"], len(found["objects"])) == (319, 26)
    assert found["residual_after_m"] <= found["residual_before_m"]
    command("replay", survey, "--calibration", tmp_path / "found.json")


@pytest.mark.parametrize("form", [[], ["--json"]])
@pytest.mark.slow
def test_what_it_prints_can_be_laid_over_another_drives_config(form, tmp_path):
    actual = dict(heading_deg=3.0, boresight_deg=(0.5, -0.9, 0), time_s=0.15)
    first, second = (flight(seed, actual=actual, seconds=seconds) for seed, seconds in ((0, 90), (1, 6)))
    first.write(tmp_path / "first", first.config() | GROUND)
    (tmp_path / "found").write_text(command("calibrate", tmp_path / "first", *form).stdout)
    plain = fly(second, tmp_path / "second")
    mended = list(fusion.replay(tmp_path / "second", calibration=tmp_path / "found"))
    truth = places(second)
    plain_m, mended_m = (
        [fusion.measure(f, truth[f.id]).horizontal_m for f in only(Fix, each)] for each in (plain, mended)
    )
    assert np.median(mended_m) < 6 < 12 < np.median(plain_m)


def test_a_calibration_goes_over_a_recording_and_over_bare_logs(tmp_path):
    (tmp_path / "a.toml").write_text(
        "[camera.eoir]\nboresight_ypr_deg = [0, 1, 0]\n[source.eoir]\ntime_offset_s = 0.001\n"
    )
    sample = ROOT / "replay_data/circling"
    bare = [*(sample / name for name in ("gps.nmea", "ans.jsonl", "eoir.jsonl")), "--config", sample]
    for log in ([ROOT / "tests/fixtures/recording-v1.mcap"], bare):
        old, new = (
            json_lines(command("replay", *log, *more, "--out", "-").stdout, "fix")[0]
            for more in ([], ["--calibration", tmp_path / "a.toml"])
        )
        assert new["elevation_deg"] - old["elevation_deg"] == approx(1, abs=0.03)
        assert (new["time"] - old["time"], new["run_id"] != old["run_id"]) == (approx(0.001, abs=1e-5), True)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[camera.other]\nfocal_scale = 1.1", "has no camera 'other', but eoir"),
        ("[camera.eoir]\nfocal_scale = 9", "camera.eoir.focal_scale is 9"),
        ("[mqtt]\nurl = 'mqtt://127.0.0.1'", "mqtt is no table of a calibration"),
        ('{"camera": "eoir"}', "not what fusion calibrate --json prints"),
        ("[camera", "not valid TOML"),
    ],
)
def test_a_wrong_calibration_is_named(text, words, tmp_path):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(fusion.ConfigError, match=f"a.toml: .*{words}"):
        next(fusion.replay(ROOT / "replay_data/circling", calibration=tmp_path / "a.toml"))


@given(st.data())
def test_a_cut_or_damaged_calibration_is_used_or_named(tmp_path, data):
    settings = {"camera": {"eoir": {"boresight_ypr_deg": [1, 2, 3]}}, "source": {"eoir": {"time_offset_s": 0.1}}}
    text = data.draw(st.sampled_from([json.dumps({"settings": settings}), toml(settings)])).encode()
    start, length = data.draw(st.integers(0, len(text))), data.draw(st.integers(0, 30))
    (tmp_path / "a").write_bytes(text[:start] + data.draw(st.binary(max_size=3)) + text[start + length :])
    config = fusion.load_config(ROOT / "replay_data/circling")
    try:
        assert laid_over(config, load_overlay(tmp_path / "a")).source.keys() == config.source.keys()
    except fusion.ConfigError as error:
        assert str(tmp_path / "a") in str(error)
