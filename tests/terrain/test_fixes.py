import subprocess

import msgspec
import numpy as np
import pymap3d as pm
import pytest
import rasterio
from pytest import approx

from fusion import ConfigError, Fix, Track
from fusion.geodesy import geoid_height
from fusion.results import Result
from tests.parts import Vehicle, json_lines, program, stop, until
from tests.scenes import ERRORS, Scene, only, ypr
from tests.terrain.models import ARC, Caster, Truth, hills, write


@pytest.fixture(params=["own hills", "rome"])
def model(request, tmp_path):
    return (
        request.getfixturevalue("outside") / "terrain/rome.tif"
        if request.param == "rome"
        else write(tmp_path / "hills.tif", hills())
    )


def aimed_rays(truth, count=40):
    rng = np.random.default_rng(0)
    for row, column in rng.integers(100, 300, (count, 2)):
        target = truth.centre(row, column)
        yield pm.aer2geodetic(rng.uniform(0, 360), rng.uniform(40, 90), rng.uniform(200, 3000), *target), target


def test_rays_aimed_at_cell_centres(model):
    caster = Caster(model)
    assert max(caster.miss_m(*ray) for ray in aimed_rays(Truth(model))) < 0.01


def test_shallow_rays_agree_with_a_brute_force_march(model):
    truth, caster, rng, hits = Truth(model), Caster(model), np.random.default_rng(1), 0
    for _ in range(40):
        eye, direction = truth.centre(200, 200, rng.uniform(3, 150)), (rng.uniform(0, 360), rng.uniform(-4, 0))
        if wanted := truth.march(eye, *direction, 4000):
            assert caster.cast(eye, *direction).range_m == approx(wanted - 0.05, abs=0.1)
            hits += 1
    assert hits > 20


@pytest.mark.slow
def test_the_same_terrain_as_hgt_dted_and_utm(model, tmp_path):
    truth, south, west = Truth(model), *((41, 12) if model.name == "rome.tif" else (46, 11))
    degree = [west - ARC / 2, south - ARC / 2, west + 1 + ARC / 2, south + 1 + ARC / 2]
    hgt, tile = tmp_path / f"N{south}E0{west}.hgt", tmp_path / "tile.tif"
    for arguments in (
        ["gdalwarp", "-ot", "Int16", "-dstnodata", -32767, "-te", *degree, "-ts", 3601, 3601, model, tile],
        ["gdal_translate", "-of", "DTED", tile, tmp_path / "tile.dt2"],
        [
            "gdalwarp",
            "-ot",
            "Float32",
            "-t_srs",
            "EPSG:32633",
            "-tr",
            10,
            10,
            "-r",
            "bilinear",
            "-et",
            0,
            model,
            tmp_path / "utm.tif",
        ],
    ):
        subprocess.run([program(arguments[0]), "-q", *map(str, arguments[1:])], check=True)
    with rasterio.open(tile) as file:
        file.read(1).astype(">i2").tofile(hgt)
    rounding_m = 0.01 if model.name == "rome.tif" else 1.2  # our own hills lose their fractions of a metre
    for path, within_m in ((hgt, rounding_m), (tmp_path / "tile.dt2", rounding_m), (tmp_path / "utm.tif", 2.5)):
        caster = Caster(path)
        misses = [caster.miss_m(*ray) for ray in aimed_rays(truth)]
        assert (max(misses) < within_m, np.median(misses) < 0.5) == (True, True), (path, max(misses))


FORMS = {
    "pixel is point": lambda path, h: write(path, h, tags={"AREA_OR_POINT": "Point"}),
    "feet": lambda path, h: write(path, h / 0.3048, unit="ft"),
    "feet by the vertical CRS": lambda path, h: write(path, h / np.float32(1200 / 3937), crs="EPSG:4326+6360"),
    "depths": lambda path, h: write(path, -h, crs="EPSG:4326+5715"),
    "ellipsoid heights": lambda path, h: write(
        path, h + geoid_height(47 - np.arange(400)[:, None] * ARC, 11 + np.arange(400) * ARC), crs="EPSG:4979"
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_what_a_files_numbers_mean(form, tmp_path):
    truth, caster = Truth(write(tmp_path / "plain.tif", hills())), Caster(FORMS[form](tmp_path / "other.tif", hills()))
    assert max(caster.miss_m(*ray) for ray in aimed_rays(truth, 8)) < 0.01


def test_a_map_in_feet_must_say_what_its_heights_are(tmp_path):
    path = write(tmp_path / "a.tif", hills(), north=2.1e6, west=6e6, step=30, crs="EPSG:2227")
    with pytest.raises(ConfigError, match="metres or feet"):
        Caster(path)
    (tmp_path / "a.tif").write_text("no raster")
    with pytest.raises(ConfigError, match="cannot be read"):
        Caster(path)


@pytest.mark.parametrize("west", [11.0, 180 - 200 * ARC])
def test_a_folder_of_tiles_has_no_seams_and_a_bounded_cache(west, tmp_path):
    heights = hills(900)
    truth = Truth(write(tmp_path / "whole.tif", heights, west=west))
    (tmp_path / "dem").mkdir()
    for name, rows, columns in (
        ("a", (0, 200), (0, 200)),
        ("b", (0, 200), (200, 900)),
        ("c", (200, 900), (0, 200)),
        ("d", (200, 900), (200, 900)),
    ):
        left = (west + columns[0] * ARC + 180) % 360 - 180
        write(tmp_path / f"dem/{name}.tif", heights[slice(*rows), slice(*columns)], 47 - rows[0] * ARC, left)
    caster = Caster({"path": str(tmp_path / "dem"), "cache_mb": 2})
    for row, column in [(199.5, 199.5), (199.3, 210), (255.5, 256), *((k, 890 - k) for k in range(10, 890, 90))]:
        lat, lon = 47 - row * ARC, west + column * ARC
        target = lat, lon, float(truth.hae(lat, lon))
        assert caster.miss_m(pm.aer2geodetic(300, 45, 900, *target), target) < 0.01
    assert len(caster.bench.engine.ground.cache) <= 4


def test_the_finer_of_two_models_counts(tmp_path):
    write(tmp_path / "coarse.tif", np.full((100, 100), 100, np.int16), step=9 * ARC)
    write(tmp_path / "fine.tif", np.full((100, 100), 110, np.int16), 46.95, 11.05)
    caster = Caster(tmp_path)
    assert [caster.cast((46.94, 11.02, 500), 90, -down).msl_m for down in (20, 6.5, 3)] == approx(
        [100, 110, 100], abs=0.01
    )


@pytest.fixture
def ridge(tmp_path):
    """A plain at 100 m, a ridge one cell wide at column 150, and a void from column 250 to 260."""
    heights = np.full((400, 400), 100, np.int16)
    heights[:, 150], heights[:, 250:261] = 140, -32768
    return write(tmp_path / "ridge.tif", heights, nodata=-32768)


def test_a_ridge_one_cell_wide_is_never_stepped_over(ridge):
    truth, caster = Truth(ridge), Caster(ridge)
    eye = truth.centre(200, 20, 60)
    for row in range(150, 250, 7):
        azimuth, elevation, distance = pm.geodetic2aer(*truth.centre(row, 150, -0.3), *eye)
        assert caster.cast(eye, azimuth, elevation).range_m == approx(
            truth.march(eye, azimuth, elevation, 4000), abs=0.15
        )
        assert caster.cast(eye, azimuth, elevation).range_m == approx(distance - 0.18, abs=0.05)  # on the near face


def test_a_ray_that_only_just_clears_a_crest_says_so_in_its_error(ridge):
    truth, caster = Truth(ridge), Caster(ridge)
    eye = truth.centre(200, 100, 200)
    close, clear = (caster.cast(eye, *pm.geodetic2aer(*truth.centre(200, 150, above), *eye)[:2]) for above in (1, 25))
    assert close.ce90_m > 2 * clear.ce90_m


def test_rays_that_give_no_fix(ridge):
    truth, caster = Truth(ridge), Caster(ridge)
    eye = truth.centre(200, 200, 500)
    assert caster.cast(eye, 0, 2).reason == caster.cast(eye, 0, -0.3).reason == "above_horizon"
    assert caster.cast(eye, 0, -2).reason == "off_terrain"
    assert (
        caster.cast(eye, *pm.geodetic2aer(*truth.centre(200, 240)[:1], truth.lons[255], eye[2] - 500, *eye)[:2]).reason
        == "terrain_void"
    )
    assert caster.miss_m(eye, truth.centre(200, 330)) < 0.01  # high over the void
    assert caster.cast(truth.centre(200, 200, -60), 0, -5).reason == "below_ground"
    assert caster.cast((46.95, 10.9, 300), 90, -3).reason == "off_terrain"
    assert caster.miss_m((46.95, 10.98, 1500), truth.centre(200, 30)) < 0.01  # from outside the model


def test_a_truck_a_little_under_the_model_still_works(ridge):
    truth = Truth(ridge)
    fix = Caster(ridge).cast(truth.centre(200, 100, -3), 90, 1)
    assert (fix.method, fix.lon_deg, fix.msl_m) == ("terrain", approx(truth.lons[150], abs=ARC), approx(120.5, abs=0.5))
    assert fix.ce90_m < 50


def test_a_laser_range_far_beyond_the_terrain_is_flagged(ridge):
    eye, caster = Truth(ridge).centre(200, 200, 500), Caster(ridge)
    assert [caster.cast(eye, 0, -30, range_m).flags for range_m in (600, 1005, 1400)] == [(), (), ("beyond_terrain",)]


def test_the_sea_as_a_surface():
    caster, eye = Caster({"surface_msl_m": 0}), (54.0, 7.0, 30 + geoid_height(54, 7))
    near, far = caster.cast(eye, 45, -5), caster.cast(eye, 45, -0.3)
    assert (near.method, near.msl_m, far.msl_m) == ("surface", approx(0, abs=1e-3), approx(0, abs=1e-3))
    assert far.range_m == approx(6330, rel=0.01)  # 5,730 m on a flat Earth
    assert far.ce90_m > 20 * near.ce90_m
    assert caster.cast(eye, 45, -0.15).reason == "above_horizon"
    assert Caster({"surface_hae_m": 12}).cast((-33, 151, 100), 0, -90).hae_m == 12


@pytest.mark.parametrize("ground", ["surface", "model"])
def test_the_air_bends_a_long_ray_as_a_larger_earth_would(ground, tmp_path):
    """The surveyor's rule: a ray bent by k is straight over an Earth of radius R / (1 - k)."""
    flat = write(tmp_path / "sea.tif", np.zeros((400, 400), np.float32), step=9 * ARC, crs="EPSG:4979")
    terrain = {"surface_hae_m": 0.0} if ground == "surface" else {"path": str(flat)}
    eye, errors = (46.2, 11.5, 60.0), {"terrain_m": 0.0, "vertical_m": 0.0, "tilt_deg": 0.0}
    radius_m = pm.rcurve.meridian(46.26) / (1 - 0.13)
    depression = np.degrees(60 / 14_000 + 14_000 / (2 * radius_m))
    bent, straight = (
        Caster(terrain | {"refraction": k}, errors=errors | {"gimbal_deg": 0, "pixel_px": 0, "yaw_deg": 0}).cast(
            eye, 0, -depression
        )
        for k in (0.13, 0)
    )
    assert (bent.range_m, bent.hae_m) == (approx(14_000, abs=5), approx(0, abs=0.01))
    assert straight.range_m > bent.range_m + 400
    # A coefficient that is off by 0.1 moves it about 0.1 / 0.13 as far as leaving it out does.
    assert bent.ce90_m / 1.645 == approx((straight.range_m - bent.range_m) * 0.1 / 0.13, rel=0.15)


def share_inside(model, depression):
    """The ground's error is simulated as well: the object stands that far above or below the model."""
    truth, rng, inside = Truth(model), np.random.default_rng(depression), []
    caster = Caster(model, errors=ERRORS | {"terrain_m": 2.0, "pixel_px": 0, "gimbal_deg": 0})
    while len(inside) < 500:
        lat, lon = rng.uniform(truth.lats[280], truth.lats[120]), rng.uniform(truth.lons[120], truth.lons[280])
        target = lat, lon, float(truth.hae(lat, lon))
        eye = pm.aer2geodetic(rng.uniform(0, 360), min(depression, 89.9), 1500, *target)
        azimuth, elevation, _ = pm.geodetic2aer(*target, *eye)
        if caster.miss_m(eye, target) < 1:  # or it could not have been seen
            measured = pm.ned2geodetic(*rng.normal(0, [1.5, 1.5, 3]), eye[0], eye[1], eye[2] + rng.normal(0, 2))
            turned = ypr(rng.normal(0, [0.1, 0.03, 0.03])).apply(pm.aer2ned(azimuth, elevation, 1e4))
            fix = caster.cast(measured, *pm.ned2aer(*turned)[:2])
            inside.append(np.hypot(*pm.geodetic2ned(fix.lat_deg, fix.lon_deg, fix.hae_m, *target)[:2]) <= fix.ce90_m)
    return np.mean(inside)


@pytest.mark.slow
def test_nine_terrain_fixes_in_ten_are_inside_their_ce90(model):
    """Other angles are in tests/seeds."""
    assert 0.85 <= share_inside(model, 20) <= 0.96


def test_live_with_terrain_gives_fixes_and_a_track_that_keeps_the_models_error(processes, tmp_path):
    write(tmp_path / "flat.tif", np.full((400, 400), 600, np.float32), 47.35, 11.35, crs="EPSG:4979")
    scene = Scene(seconds=4, ranged=lambda frame: False)
    vehicle = Vehicle(processes, scene)
    process = vehicle.run("--out", tmp_path / "out.jsonl", terrain={"path": "flat.tif"})
    sent = vehicle.play(4)
    until(lambda: (tmp_path / "out.jsonl").read_text().count('"fix"') == sent)
    stop(process)
    results = msgspec.convert(json_lines((tmp_path / "out.jsonl").read_text()), list[Result])
    assert np.abs(scene.errors_of(only(Fix, results))[1]).max() < 0.05
    assert only(Track, results)[-1].ce90_m > 0.5 * only(Fix, results)[-1].ce90_m


def test_a_sea_bed_is_flagged_unless_a_setting_floods_it(tmp_path):
    path, eye = (
        write(tmp_path / "bed.tif", np.full((100, 100), -40, np.float32)),
        (46.99, 11.01, 100 + geoid_height(47, 11)),
    )
    bed, water = (Caster({"path": str(path)} | more).cast(eye, 90, -30) for more in ({}, {"water_m": 0}))
    assert (bed.flags, bed.msl_m) == (("below_sea_level",), approx(-40, abs=0.01))
    assert (water.flags, water.msl_m) == ((), approx(0, abs=0.01))


def test_a_pit_of_an_undeclared_void_value_is_a_void(tmp_path):
    heights = np.full((100, 100), 300, np.float32)
    heights[30:42, 30:42] = -7777
    assert Caster(write(tmp_path / "pit.tif", heights)).cast((46.99, 11.01, 900), 0, -90).reason == "terrain_void"
