"""What a flight's photos come to: heights, finds, candidates and searched ground."""

import json

import numpy as np
import pytest
import rasterio
from pytest import approx

import fusion
from drivers import Gimbal, Observation, Position
from fusion import Find, Fix, Searched
from fusion.results import Candidate
from tests.parts import command
from tests.pictures.cards import MIDDLE, ORIGIN, clicks, offsets, shoot, write
from tests.scenes import only

LASER = dict(LRFStatus="Normal", LRFTargetDistance=100)
AHEAD = dict(GimbalPitchDegree=-45, AltitudeType=None)


def model(path, heights):
    """Cells of an arc second about the origin, with heights by metres north."""
    north_m = (np.arange(100, -100, -1) - 0.5) * 30.88
    transform = rasterio.Affine(1 / 3600, 0, ORIGIN[1] - 100 / 3600, 0, -1 / 3600, ORIGIN[0] + 100 / 3600)
    with rasterio.open(path, "w", "GTiff", 200, 200, 1, "EPSG:4326+5773", transform, "float32") as file:
        file.write(np.tile(heights(north_m)[:, None], 200).astype("float32"), 1)
    return path


@pytest.mark.parametrize("weather_m", [-130, 0, 70])
def test_a_barometers_height_is_reckoned_from_the_ground_at_the_take_off(tmp_path, weather_m):
    """It takes off at 450 m, and flies 100 m above that out over a plain at 400 m."""
    terrain = model(tmp_path / "dem.tif", lambda north_m: np.where(north_m < 500, 450, 400))
    for name, second, north, up in (("a", 0, 0, 2), ("b", 100, 1000, 100)):
        heights = dict(AbsoluteAltitude=450 + up + weather_m, RelativeAltitude=up)
        shoot(tmp_path / f"photos/{name}.jpg", second, north, size=(640, 480), **heights, **AHEAD)
    saved = clicks(tmp_path / "c.jsonl", dict(file="b.jpg"))
    (fix,) = only(Fix, fusion.replay(tmp_path / "photos", saved, terrain=terrain))
    assert (offsets(fix), fix.ce90_m < 25) == ((approx(1150, abs=1), 0), True)


def test_where_the_take_off_is_not_seen_the_bound_covers_the_hills_around(tmp_path):
    def hills(north_m):
        return 450 + 40 * np.sin(north_m / 150)

    terrain, rng, inside = str(model(tmp_path / "dem.tif", hills)), np.random.default_rng(0), []
    camera = {"eo": {"size_px": [64, 48], "gimbal": "earth"}}

    def place(position, **platform):
        engine = fusion.Engine(fusion.make_config(terrain={"path": terrain}, camera=camera, platform=platform))
        results = engine.put(0, position, Gimbal(90, -45, time=0, hfov_deg=60), Observation(31.5, 23.5, time=0))
        return only(Fix, results + engine.close())[0]

    for _ in range(60):
        takeoff_m, north = (hills(start := rng.uniform(-1500, 1500)), start + rng.normal(0, 250))
        guess_m = takeoff_m + 120 + rng.normal(0, 60)
        said = Position(ORIGIN[0] + north / 111_180, 11, None, guess_m, 0, None, 100, False, "", 120, barometric=True)
        fix, east = place(said), takeoff_m + 120 - hills(north)
        inside.append(abs(offsets(fix)[1] - east) < fix.ce90_m < 90)
    assert np.mean(inside) > 0.85
    assert offsets(place(said, takeoff_msl_m=float(takeoff_m)))[1] == approx(east, abs=2)


def test_a_doubted_azimuth_is_in_the_bound_of_the_fix_and_of_the_find():
    engine, results = fusion.Engine(fusion.make_config(camera={"eo": {"size_px": [64, 48], "gimbal": "earth"}})), []
    for second in range(120):
        aim = Gimbal(12, -30, time=second, hfov_deg=60, sigma_az_deg=8)
        results += engine.put(second, Position(47, 11, 600, time=second), aim, Observation(31.5, 23.5, 200, second))
    off_m = 173 * np.radians(12)
    assert min(each.ce90_m for each in only(Fix | Find, results + engine.close())) > off_m


def test_a_mapping_flights_laser_makes_fixes_and_only_an_aimed_one_a_find(tmp_path):
    for number in range(14):  # two lanes, with whole seconds for a trigger of 2.5 s, and a turn between
        lane, step = divmod(number, 7)
        shoot(tmp_path / f"{number:02}.jpg", int(2.5 * number) + 20 * lane, 25 * step, 60 * lane, **LASER)
    shoot(tmp_path / "aimed.jpg", 90, 400, GimbalPitchDegree=-60, **LASER)
    results = list(fusion.replay(tmp_path))
    assert [fix.flags for fix in only(Fix, results)] == [("unaimed",)] * 14 + [()]
    assert {offsets(find) for find in only(Find, results)} == {(450, 0)}


def test_timed_photos_of_a_spot_that_is_held_make_a_find(tmp_path):
    for number in range(10):
        angle = np.radians(10 * number)
        aim = dict(GimbalYawDegree=10 * number, GimbalPitchDegree=-45, LRFTargetDistance=141.4)
        shoot(tmp_path / f"{number}.jpg", 2 * number, -100 * np.cos(angle), -100 * np.sin(angle), **LASER | aim)
    assert {offsets(find) for find in only(Find, fusion.replay(tmp_path))} == {(0, 0)}


@pytest.mark.parametrize("step_s", [1, 3])
def test_what_is_in_one_photo_is_a_candidate_and_what_is_in_many_a_find(tmp_path, step_s):
    for number in range(6):
        shoot(tmp_path / f"{number}.jpg", step_s * number, 0.01 * number)
        write(tmp_path / f"labels/{number}.txt", MIDDLE + "1 0.95 0.1 0.002 0.002 0.97\n" * (number == 3))
    results = list(fusion.replay(tmp_path))
    assert len({find.find_id for find in only(Find, results)}) == 1
    assert [(c.file, c.confidence, offsets(c)[1]) for c in only(Candidate, results)] == [("3.jpg", 0.97, 65)]


def test_candidates_beyond_the_limit_are_given_and_not_lost(tmp_path, monkeypatch):
    monkeypatch.setattr("fusion.objects.catalogue.MAX_CANDIDATES", 3)
    for number in range(8):
        shoot(tmp_path / f"{number}.jpg", 20 * number, 300 * number)
        write(tmp_path / f"labels/{number}.txt")
    assert [each.file for each in only(Candidate, fusion.replay(tmp_path))] == [f"{n}.jpg" for n in range(8)]


def test_the_summary_and_the_exports_have_the_candidates_and_the_assumed_ground(tmp_path):
    shoot(tmp_path / "card/<b>.jpg", 0, 0, size=(640, 480))
    write(tmp_path / "card/labels/<b>.txt")
    said = command("replay", "card", "--out", "a.html", "--out", "a.geojson", "--out", "a.csv", cwd=tmp_path).stdout
    assert "Pictures       1 photo\n" in said
    assert "Candidates     1," in said
    assert "Searched       1.56 ha, on ground that is taken to be level with the take-off" in said  # 144 by 108 m
    report, features = (tmp_path / "a.html").read_text(), json.loads((tmp_path / "a.geojson").read_text())["features"]
    assert ("&lt;b&gt;.jpg at 320, 240" in report, report.count("data:image/jpeg")) == (True, 1)
    assert features[0]["properties"]["file"] == "<b>.jpg"


def test_each_lens_of_one_shot_has_searched_its_ground(tmp_path):
    for name in "WZT":
        shoot(tmp_path / f"DJI_0001_{name}.JPG", 0, 0, size=(640, 480))
    results = list(fusion.replay(tmp_path))
    assert {each.camera for each in only(fusion.Footprint, results) if each.outline} == {"wide", "zoom", "thermal"}
    assert all(tile.assumed_ground for tile in only(Searched, results))


@pytest.mark.parametrize("apart_m", [150, 300, 450])
def test_a_barometers_doubt_does_not_join_two_people(tmp_path, apart_m):
    for number in range(2):
        shoot(tmp_path / f"{number}.jpg", 2000 * number, apart_m * number, size=(640, 480), AltitudeType=None)
    clicks(tmp_path / "c.jsonl", dict(file="0.jpg"), dict(file="1.jpg"))
    finds = {find.find_id: find for find in only(Find, fusion.replay(tmp_path))}
    assert [offsets(find) for find in finds.values() if find.state != "merged"] == [(0, 0), (apart_m, 0)]


@pytest.mark.slow
def test_a_fleet_and_a_batch_tell_of_candidates(tmp_path):
    shoot(tmp_path / "card/1.jpg", 0, 0)
    write(tmp_path / "card/labels/1.txt")
    assert "Candidates     1," in command("fleet", tmp_path / "card").stdout
    assert "1 candidates" in command("batch", tmp_path / "card", "--out", tmp_path / "out").stdout
