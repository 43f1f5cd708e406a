"""Ranges, cameras, mounts and limits."""

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, stats
from scipy.spatial.transform import Rotation

from fusion import Platform
from fusion.geolocation.uncertainty import ce90
from tests.bench import CAMERA, Bench, ned


@pytest.mark.parametrize("range_m", [0, -1, 65535, 5e6])
def test_no_return_is_no_range(range_m):
    bench = Bench()
    bench.pose(0)
    bench.sight(0, range_m=range_m)
    bench.send("range", 0, range_m=range_m)
    assert bench.reasons() == ["no_range", "no_range"]


@pytest.mark.parametrize("shot_s", [-0.04, 0, 0.02])
def test_a_shot_lends_its_range_only_inside_the_beam(shot_s):
    bench = Bench()
    for k in range(10):
        bench.pose(k / 50)
    bench.sight(0.1, range_m=None, id="beside", x_px=1000)
    bench.sight(0.1, range_m=None, id="lit", x_px=961)
    bench.send("range", 0.1 + shot_s, range_m=500)
    answers = {answer.id: answer for answer in bench.answers()}
    assert ned(answers[None]) == approx((500, 0, 0), abs=1e-3)
    assert answers["lit"].range_m == approx(500, abs=0.01)
    assert answers["beside"].reason == "no_range"


def test_a_shot_from_before_a_swing_lends_nothing():
    bench = Bench()
    for k in range(10):
        bench.pose(k / 50, az=k)
    bench.send("range", 0.04, range_m=2000)
    bench.sight(0.12, range_m=None)
    assert bench.reasons() == ["laser", "no_range"]


def test_every_sighting_is_answered_once_whatever_is_wrong_with_it():
    bench = Bench(limits={"objects_per_frame": 3})
    bench.pose(0)
    for fields in ({"x_px": "left"}, {"camera": "other"}, {"x_px": 5000}, {}, {}, {}):
        bench.sight(0, **fields)
    bench.raw("a", '{"type": "observation", "x_px": 1\n')
    assert bench.reasons() == [
        "bad_message",
        "unknown_camera",
        "bad_pixel",
        "laser",
        "laser",
        "over_limit",
        "bad_message",
    ]


def test_a_flood_is_refused_quickly_and_the_stream_goes_on():
    bench = Bench(limits={"messages_per_s": 10})
    bench.pose(0)
    for _ in range(60):
        bench.sight(0)
    bench.pose(1)
    bench.sight(1)
    assert bench.reasons() == ["laser"] * 47 + ["over_limit"] * 13 + ["laser"]


def test_with_two_cameras_a_message_must_name_one():
    fixed = CAMERA | {"gimbal": "none", "fov_deg": {"only": [30, 17]}}
    bench = Bench(cameras={"front": fixed, "left": fixed | {"mount_ypr_deg": [-90, 0, 0]}})
    bench.pose(0)
    bench.sight(0)
    bench.sight(0, camera="left")
    unnamed, left = bench.answers()
    assert (unnamed.reason, left.camera, left.azimuth_deg) == ("unknown_camera", "left", approx(270))


def test_both_heights_and_a_2d_fix():
    bench = Bench()
    bench.send("position", 0, lat_deg=0, lon_deg=0, msl_m=100)
    bench.send("position", 10, lat_deg=0, lon_deg=0.001)
    bench.sight(10)
    assert bench.reasons() == ["no_position"]
    solid, flat = bench.of(Platform)
    assert (solid.hae_m, solid.msl_m, solid.yaw_deg) == (approx(117.16, abs=0.01), 100, None)  # NGA's value at 0, 0
    assert flat.hae_m is flat.msl_m is None


def test_the_devices_own_error_counts_unless_the_config_has_one():
    def le90(errors, **own):
        bench = Bench(errors=errors)
        bench.pose(0)
        bench.position(0, **own)
        bench.sight(0, range_m=1)
        return bench.answers()[0].le90_m / 1.645

    assert le90({}) == approx(5, abs=0.01)
    assert le90({}, sigma_vertical_m=0.7) == approx(0.7, abs=0.01)
    assert le90({"vertical_m": 2}, sigma_vertical_m=9) == approx(2, abs=0.01)
    assert le90({"vertical_m": 2}, sigma_vertical_m=9, degraded=True) == approx(9, abs=0.01)


def test_the_error_grows_with_range():
    bench = Bench(errors={"horizontal_m": 0, "yaw_deg": 0.5, "gimbal_deg": 0, "pixel_px": 0})
    bench.pose(0)
    bench.sight(0, range_m=10_000)
    assert bench.answers()[0].ce90_m == approx(1.645 * 10_000 * np.radians(0.5), rel=0.002)


def test_a_gimbal_on_a_rotating_mast_with_roll_before_pitch():
    chain = [
        {"joint": "mast", "axis": "z"},
        {"offset_m": [0.5, 0, -3], "joint": "az", "axis": "z"},
        {"joint": "roll", "axis": "x"},
        {"joint": "el", "axis": "y"},
    ]
    bench = Bench({"chain": chain, "mount_m": [1, 0, 0]})
    for time, mast in ((0, 170), (0.1, -150)):
        bench.pose(time, yaw=20)
        bench.send("gimbal", time, az_deg=30, el_deg=-60, roll_deg=5)
        bench.send("joint", time, name="mast", angle_deg=mast)
    bench.sight(0.05)
    body, mast = (Rotation.from_euler("Z", angle, degrees=True) for angle in (20, 190))
    sight = Rotation.from_euler("ZXY", [30, 5, -60], degrees=True).apply([100, 0, 0])
    assert ned(bench.answers()[0]) == approx(body.apply([1, 0, 0] + mast.apply([0.5, 0, -3] + sight)), abs=1e-3)


def test_a_masked_sector_is_in_the_body_frame():
    bench = Bench({"masked": [{"az_deg": [160, -160], "el_deg": [-90, 10]}]})
    for time, az, el in ((0, 175, 0), (5, 175, 20), (10, 100, 0)):
        bench.pose(time, yaw=80, az=az, el=el)
        bench.sight(time)
    assert bench.reasons() == ["masked", "laser", "laser"]


@pytest.mark.parametrize("minor", [0.001, 0.05, 0.3, 0.77, 1.0])
def test_ce90_holds_nine_tenths_of_the_real_ellipse(minor):
    turn = Rotation.from_euler("z", 35, degrees=True).as_matrix()[:2, :2]
    (nn, ne), (_, ee) = turn @ np.diag([9, 9 * minor**2]) @ turn.T
    radius = ce90(nn, ne, ee) / 3
    reach = min(radius / minor, 9)
    inside = integrate.quad(
        lambda z: stats.norm.pdf(z) * (2 * stats.norm.cdf(np.sqrt(radius**2 - (minor * z) ** 2)) - 1), -reach, reach
    )
    assert inside[0] == approx(0.9, abs=1e-4)


def test_a_calibration_holds_only_at_its_own_zoom():
    bench = Bench(cameras={"eoir": {"size_px": [1921, 1081], "focal_px": [3584.6, 3584.6]}})
    for time, hfov_deg in ((0, 31), (5, 3)):
        bench.pose(time)
        bench.send("gimbal", time, hfov_deg=hfov_deg)
        bench.sight(time, x_px=1920.5)
    assert [fix.azimuth_deg for fix in bench.answers()] == approx([15, 1.5], abs=1e-3)


def test_a_chain_refuses_angles_that_are_not_its_joints():
    bench = Bench({"chain": [{"joint": "az", "axis": "z"}, {"joint": "el", "axis": "y"}]})
    bench.pose(0, yaw=70)
    bench.send("gimbal", 0, az_deg=10, el_deg=0, relative_to="earth")
    bench.sight(0)
    assert bench.reasons() == ["no_gimbal"]


def test_odd_extras_cost_no_sighting_and_a_huge_one_is_answered():
    bench = Bench()
    bench.pose(0)
    bench.sight(0, label=3, confidence=float("nan"), id=7.0)
    bench.sight(0, chip="x" * 70_000)
    assert bench.reasons() == ["laser", "over_limit"]
    assert (bench.answers()[0].label, bench.answers()[0].id) == ("3", 7)
