import json
import subprocess

import numpy as np
import pymap3d as pm
import pyproj
import pytest
import rasterio
from pytest import approx

import fusion
from fusion import Fix
from fusion.applications.coverage_map import Cover
from fusion.geodesy import geoid_height
from tests.bench import CAMERA, HOME, Bench
from tests.parts import ROOT, command, json_lines, program, stop, until
from tests.scenes import Scene, moving, only, toml
from tests.terrain.models import ARC, Caster, Truth, hills, write

MAST = [
    {"joint": "mast", "axis": "z"},
    {"offset_m": [0.5, 0, -3], "joint": "el", "axis": "y"},
    {"joint": "az", "axis": "z"},
]


@pytest.mark.parametrize("kind", ["body", "level", "earth", "none", "chain"])
def test_point_then_geolocation_returns_the_position(kind):
    arms = dict(
        mount_m=[1, 0.4, -1], mount_ypr_deg=[20, -5, 3], offset_m=[0.2, 0.1, 0], boresight_ypr_deg=[0.5, -0.3, 1]
    )
    rng, camera = np.random.default_rng(0), arms | ({"chain": MAST} if kind == "chain" else {"gimbal": kind})
    for _ in range(10):
        bench, attitude = (
            Bench(camera, platform={"gps_antenna_m": [0.3, -1, -2]}),
            rng.uniform([0, -10, -2], [360, 0, 2]).tolist(),
        )
        direction = (attitude[0] + 25, attitude[1] - 3) if kind == "none" else rng.uniform([0, -60], [360, 20])
        target = tuple(map(float, pm.aer2geodetic(*direction, rng.uniform(50, 8000), *HOME)))
        found = fusion.point(
            bench.engine.config,
            target,
            HOME,
            attitude,
            fov="wide",
            joints_deg={"mast": 40} if kind == "chain" else None,
        )
        bench.position(0)
        bench.send("attitude", 0, yaw_deg=attitude[0], pitch_deg=attitude[1], roll_deg=attitude[2])
        bench.send("gimbal", 0, az_deg=found.gimbal_az_deg, el_deg=found.gimbal_el_deg, fov="wide")
        if kind == "chain":
            bench.send("joint", 0, name="mast", angle_deg=40)
        bench.sight(0, range_m=found.range_m, **dict(zip(("x_px", "y_px"), found.pixel or (), strict=False)))
        (fix,) = bench.answers()
        assert np.linalg.norm(pm.geodetic2ned(fix.lat_deg, fix.lon_deg, fix.hae_m, *target)) < 1e-3
        assert (fix.azimuth_deg, fix.elevation_deg) == approx((found.azimuth_deg, found.elevation_deg), abs=1e-5)


def test_point_knows_limits_masks_and_the_image():
    config = Bench({"limits": {"az_deg": [-120, 120]}, "masked": [{"az_deg": [80, 100]}]}).engine.config
    ahead, right, behind = (
        fusion.point(config, pm.aer2geodetic(azimuth, 0, 1000, *HOME), HOME, (0, 0, 0), gimbal_deg=(0, 0), fov="wide")
        for azimuth in (15 - 1e-6, 90, 180)
    )
    assert (ahead.pixel, right.pixel) == (approx((1920.5, 540), abs=0.01), None)
    assert [(each.within_limits, each.masked) for each in (ahead, right, behind)] == [
        (True, False),
        (True, True),
        (False, False),
    ]


@pytest.mark.parametrize("camera", [{}, {"gimbal": "none"}, {"offset_m": [0.2, 0, 0]}])
def test_point_refuses_the_place_of_the_lens(camera):
    with pytest.raises(fusion.ConfigError, match="camera's own lens"):
        fusion.point(Bench(camera).engine.config, HOME, HOME, (0, 0, 0), gimbal_deg=(0, 0), fov="wide")
    assert "own lens" in command("point", "47,11,600", "--vehicle", "47,11,600", status=2).stderr


def test_point_at_a_track_of_a_log_and_of_a_broker(processes, broker):
    sample = ROOT / "replay_data/circling"
    found = json.loads(command("point", "person-1", "--log", sample, "--json").stdout)
    assert (found["range_m"], found["pixel"]) == (approx(541, abs=3), approx([959.5, 539.5], abs=15))
    subscriber = broker.subscriber()
    replay = processes.fusion("replay", sample, "--speed", 1, "--mqtt", broker.url)
    until(lambda: subscriber.got("track"))
    live = json.loads(command("point", "person-1", "--mqtt", broker.url, "--config", sample, "--json").stdout)
    stop(replay)
    assert (live["range_m"], live["gimbal_az_deg"]) == (approx(541, abs=3), approx(90, abs=3))


def test_measure_between_positions():
    a, b = (-33.0, -70.0, 500.0), (-33.01, -69.98, 620.0)
    gap = json.loads(command("measure", "-33,-70,500", "-33.01,-69.98,620", "--json").stdout)
    azimuth, _, slant = pm.geodetic2aer(*b, *a)
    assert (gap["bearing_deg"], gap["slant_m"], gap["vertical_m"], gap["slant_sigma_m"]) == approx(
        (azimuth, slant, 120, 0)
    )
    assert gap["horizontal_m"] == approx(pyproj.Geod(ellps="WGS84").inv(a[1], a[0], b[1], b[0])[2], rel=2e-4)


@pytest.mark.slow
def test_measure_cancels_the_shared_error_and_is_honest(tmp_path):
    misses = {"tracks": [], "fixes": []}
    for seed in range(40):
        scene = Scene(
            seconds=2.5,
            objects=[moving(0, 0), moving(12, 16, down=-3)],
            aim=moving(0, 0),
            noisy=True,
            correlation_s=60.0,
            seed=seed,
        )
        fixes = {fix.id: fix for fix in only(Fix, scene.replay(tmp_path))}
        for kind, ends in (("tracks", sorted(fixes)), ("fixes", [f"fix:{fixes[name].seq}" for name in sorted(fixes)])):
            gap = fusion.measure(*ends, log=tmp_path)
            misses[kind].append(
                [(gap.horizontal_m - 20) / gap.horizontal_sigma_m, (gap.vertical_m - 3) / gap.vertical_sigma_m]
            )
            assert gap.vertical_sigma_m < 0.7 < 4 < fusion.measure(*fixes.values()).vertical_sigma_m
    for scaled in misses.values():
        assert np.sqrt(np.mean(np.square(scaled), axis=0)) == approx([0.95, 0.95], abs=0.3)
    assert "Its first tracks are" in command("measure", "nobody", "1,2,3", "--log", tmp_path, status=2).stderr


@pytest.mark.parametrize("by_turns", [True, False])
def test_measure_follows_tracks_that_are_no_longer_ranged_together(by_turns, tmp_path):
    scene = Scene(seconds=12, frame_hz=5, objects=[moving(0, 0), moving(10, 0, 1.4)], aim=moving(20, 0))
    log = scene.write(tmp_path) / "eoir.jsonl"
    messages = json_lines(log.read_text())
    for message in messages:
        time = message["time"] - scene.start
        if time > 5 and (not by_turns or message.get("id") == f"object-{int(time) % 2}"):
            message.pop("range_m", None)
    log.write_text("".join(json.dumps(message) + "\n" for message in messages))
    for time in (4.5, 11.5):
        gap = fusion.measure("object-0", "object-1", log=tmp_path, time=scene.start + time)
        assert gap.horizontal_m == approx(10 + 1.4 * time, abs=1.5)


def test_crest_with_curvature_and_refraction(tmp_path):
    heights = np.full((50, 1400), 100, np.int16)
    heights[:, 100], heights[:, 1300] = 120, 450
    truth = Truth(write(tmp_path / "ridges.tif", heights))
    eye, top = truth.centre(25, 0, 2), truth.centre(25, 1300)
    azimuth, elevation, distance = pm.geodetic2aer(*top, *eye)
    (straight,), (bent,) = (fusion.crest(tmp_path, eye[:2], [azimuth], refraction=k) for k in (0, 0.13))
    assert (straight.elevation_deg, straight.range_m, straight.msl_m) == (
        approx(elevation, abs=1e-3),
        approx(distance, abs=0.2),
        approx(450, abs=0.3),
    )
    assert bent.elevation_deg - straight.elevation_deg == approx(np.degrees(0.13 * distance / 2 / 6371e3), abs=2e-4)
    assert straight.known_to_m == approx(1400 * 21.1, rel=0.01)
    assert len(json.loads(command("crest", tmp_path, "--from", f"{eye[0]},{eye[1]}", "--json").stdout)) == 36


@pytest.mark.parametrize("above", [5, 60])
@pytest.mark.parametrize("name", ["own hills", "rome"])
def test_visibility_agrees_with_gdal_viewshed(name, above, request, tmp_path):
    """On a map centred on the eye, so that both have the very same cells."""
    source = (
        request.getfixturevalue("outside") / "terrain/rome.tif"
        if name == "rome"
        else write(tmp_path / "hills.tif", hills())
    )
    lat, lon = (41.92, 12.45) if name == "rome" else (47 - 200 * ARC, 11 + 200 * ARC)
    crs, model, theirs = (
        f"+proj=aeqd +lat_0={lat} +lon_0={lon} +datum=WGS84",
        tmp_path / "model.tif",
        tmp_path / "theirs.tif",
    )
    for arguments in (
        [
            "gdalwarp",
            "-t_srs",
            crs,
            "-te",
            -3915,
            -3915,
            3915,
            3915,
            "-tr",
            30,
            30,
            "-r",
            "bilinear",
            "-ot",
            "Float32",
            source,
            model,
        ],
        ["gdal_viewshed", "-ox", 0, "-oy", 0, "-oz", above, "-cc", 1, model, theirs],
    ):
        subprocess.run([program(arguments[0]), "-q", *map(str, arguments[1:])], check=True)
    cover = fusion.coverage(model, (lat, lon), above_m=above, radius_m=3900).cover
    with rasterio.open(theirs) as file:
        visible = file.read(1)[cover > 0] > 0
    assert 0.02 < visible.mean() < 0.9
    agreement = np.mean((cover[cover > 0] == Cover.VISIBLE) == visible)
    print(agreement)
    assert agreement >= 0.97


def test_coverage_with_limits_and_masks_in_every_format(tmp_path):
    errors = {"yaw_deg": 0.5, "tilt_deg": 0.1, "constant": {"heading_deg": 3, "boresight_deg": 0.15, "height_m": 6}}
    write(tmp_path / "flat.tif", np.full((400, 400), 100, np.int16))
    camera = CAMERA | {"limits": {"el_deg": [-20, 30]}, "masked": [{"az_deg": [150, -150]}]}
    (tmp_path / "fusion.toml").write_text(
        toml({"camera.eoir": camera, "terrain": {"path": "flat.tif"}, "errors": errors})
    )
    place, outputs = (
        (46.95, 11.05),
        [part for suffix in ("tif", "geojson", "png") for part in ("--out", tmp_path / f"map.{suffix}")],
    )
    arguments = ["coverage", tmp_path, "--from", "46.95,11.05", "--above", 200, "--attitude", 170, "--radius", 3000]
    summary = json.loads(command(*arguments, *outputs, "--json").stdout)
    assert summary["blind_arcs_deg"] == [approx([320, 20], abs=1)]
    assert summary["shares"]["masked"] == approx(1 / 6, abs=0.005)
    assert summary["shares"]["beyond_limits"] == approx((200 / np.tan(np.radians(20)) / 3000) ** 2 * 5 / 6, abs=0.002)

    lat, lon, _ = pm.aer2geodetic(90, 0, 2000, *place, 0)
    read = [program("gdallocationinfo"), "-valonly", "-wgs84", tmp_path / "map.tif", str(lon), str(lat)]
    cover, ce90_m = map(float, subprocess.run(read, capture_output=True, check=True).stdout.split())
    caster = Caster(tmp_path / "flat.tif", errors=errors)
    fix = caster.cast((*place, 300 + geoid_height(*place)), 90, np.degrees(np.arctan2(-200, 2000)))
    assert (cover, ce90_m) == (Cover.VISIBLE, approx(fix.ce90_m, rel=0.05))
    query = [
        program("ogrinfo"),
        "-al",
        "-q",
        "-geom=NO",
        "-spat",
        *map(str, (lon, lat, lon + 1e-6, lat + 1e-6)),
        tmp_path / "map.geojson",
    ]
    assert "cover (String) = visible" in subprocess.run(query, capture_output=True, text=True, check=True).stdout
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    assert "is an input" in command(*arguments, "--out", tmp_path / "flat.tif", status=2).stderr
