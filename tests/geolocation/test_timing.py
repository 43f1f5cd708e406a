"""Each sighting gets the pose of its own instant, or a reason."""

import json
import math

import numpy as np
import pytest
from pytest import approx
from scipy.spatial.transform import Rotation

import fusion
from fusion import Fix, Platform
from fusion.alignment import turns
from fusion.alignment.series import Series, Span
from fusion.config.schema import Timing
from tests.bench import CAMERA, CENTRE, T0, Bench, ned
from tests.scenes import Scene, only, toml


def drive(bench, start, end, step=0.02, speed=10.0, **options):
    for k in range(round(start / step), round(end / step) + 1):
        bench.pose(round(k * step, 6), north=speed * k * step, **options)


def test_a_sample_at_the_very_instant_is_enough_and_is_answered_at_once():
    bench = Bench()
    bench.pose(0, yaw=70)
    bench.sight(0)
    assert bench.of(Fix)[0].azimuth_deg == approx(70)


def test_a_sighting_waits_for_the_sample_after_it():
    bench = Bench()
    bench.pose(0, yaw=350)
    bench.sight(0.01)
    assert not bench.of(Fix)
    bench.pose(0.04, north=4, yaw=30)
    assert ned(bench.of(Fix)[0]) == approx((101, 0, 0), abs=1e-3)


def test_after_the_wait_it_extrapolates_with_a_larger_error():
    bench = Bench()
    for k in range(6):  # rolling about the line of sight, so it is not at rest
        bench.position(k / 5, north=2 * k)
        bench.send("attitude", k / 5, yaw_deg=0, pitch_deg=0, roll_deg=k)
        bench.send("gimbal", k / 5, az_deg=0, el_deg=0, roll_deg=k, fov="wide")
    bench.sight(1.0)
    bench.sight(1.15)
    bench.wait(0.049)
    assert len(bench.of(Fix)) == 1
    assert bench.engine.next_deadline() == approx(T0 + 1.2, abs=1e-6)
    bench.wait(0.002)
    exact, extrapolated = bench.of(Fix)
    assert ned(extrapolated) == approx((111.5, 0, 0), abs=0.01)
    assert extrapolated.ce90_m > exact.ce90_m * 1.02


@pytest.mark.parametrize(
    ("silent", "reason"), [("position", "no_position"), ("attitude", "no_attitude"), ("gimbal", "no_gimbal")]
)
def test_a_silent_sensor_or_a_gap_rejects(silent, reason):
    bench = Bench()
    send = bench.send
    drive(bench, 0, 1)
    bench.send = lambda kind, *more, **fields: kind == silent or send(kind, *more, **fields)
    drive(bench, 1.02, 2.5)
    bench.sight(2.5)
    bench.wait()
    bench.send = send
    drive(bench, 3, 3.2)
    bench.sight(2.01)
    bench.sight(3.11)
    assert bench.reasons() == [reason, "laser", reason]  # the one in the gap waits before it is given up


def test_samples_out_of_order_are_put_in_order():
    bench = Bench()
    for time in (0, 0.06, 0.02, 0.04):
        bench.pose(time, yaw=10 if time == 0.04 else 0)
    bench.sight(0.03)
    assert bench.answers()[0].azimuth_deg == approx(5, abs=1e-3)


def test_the_field_of_view_is_held_not_interpolated():
    bench = Bench()
    bench.pose(0)
    for time, fov in ((0.02, {}), (0.04, {"fov": "narrow"}), (0.06, {"hfov_deg": 10}), (0.08, {"fov": "other"})):
        bench.position(time)
        bench.send("attitude", time, yaw_deg=0, pitch_deg=0, roll_deg=0)
        bench.send("gimbal", time, az_deg=0, el_deg=0, **fov)
    for time in (0.039, 0.04, 0.07, 0.08):
        bench.sight(time, x_px=1920.5)
    *fixes, unknown = bench.answers()
    assert [fix.azimuth_deg for fix in fixes] == approx([15, 3, 5])
    assert unknown.reason == "no_fov"


def test_straight_down_with_the_roll_flipping_is_one_rotation():
    bench = Bench({"gimbal": "earth"})
    for time, az, roll in ((0, 6, 0), (0.1, -174, 180), (0.2, 6, 0)):
        bench.position(time)
        bench.send("gimbal", time, az_deg=az, el_deg=-90, roll_deg=roll, fov="wide")
    bench.sight(0.05, x_px=1920.5)
    right = 100 * math.sin(math.radians(15))
    assert ned(bench.answers()[0])[:2] == approx(
        (-right * math.sin(math.radians(6)), right * math.cos(math.radians(6))), abs=1e-3
    )


@pytest.mark.parametrize("host_s", [0, 3, -200 * 86400, 90 * 86400])
def test_untimed_messages_take_the_sensors_time_whatever_the_computers_clock(host_s):
    bench = Bench(host_s=host_s)
    for k in range(20):
        bench.position(k / 10, north=k)
        bench.send("attitude", None, yaw_deg=0, pitch_deg=0, roll_deg=0, source="b")
        bench.send("gimbal", None, az_deg=0, el_deg=0, fov="wide", source="b")
        if k == 10:
            bench.sight(None, at=1.05, source="b")
    (fix,) = bench.answers()
    assert fix.time == approx(T0 + 1.05, abs=1e-5)
    assert ned(fix)[0] == approx(110.5, abs=0.01)


def test_a_burst_keeps_the_devices_own_times():
    bench = Bench()
    for k in range(8):
        bench.pose(k * 0.002, yaw=k, at=0.016)
        bench.sight(k * 0.002, at=0.016)
    assert [fix.azimuth_deg for fix in bench.answers()] == approx(range(8))


@pytest.mark.parametrize("wild_s", [-1e8, 1.5, 3600, 1e8])
def test_one_wild_time_stamp_poisons_nothing(wild_s):
    bench = Bench()
    drive(bench, 0, 1)
    bench.pose(1 + wild_s + 0.005, north=10, yaw=45, at=1.0)
    bench.sight(1 + wild_s + 0.5, at=1.0)
    for k in range(51, 200):
        bench.pose(k / 50, north=k / 5)
        bench.sight(k / 50 - 0.01, at=k / 50)
    wild, *fixes = sorted(bench.answers(), key=lambda answer: isinstance(answer, Fix))
    assert wild.reason
    assert [ned(fix)[0] - 10 * (fix.time - T0) for fix in fixes[2:]] == approx([100] * 147, abs=0.01)


def test_the_sensors_clock_may_step_back():
    bench = Bench()
    drive(bench, 100, 101)
    for k in range(100):
        bench.pose(k / 50, at=102 + k / 50)
    bench.sight(1.95, at=104)
    assert ned(bench.answers()[0]) == approx((100, 0, 0), abs=1e-3)


@pytest.mark.parametrize("lasting", [False, True])
def test_a_gps_jump_gives_no_wrong_fix(lasting):
    bench = Bench()
    for k in range(20):
        jumped = 300 * (k == 10 or (lasting and k > 10))
        bench.pose(k / 5, north=2 * k + jumped)
        bench.sight(k / 5)
        bench.sight(k / 5 + 0.1)
        bench.wait(0.06)
    fixes = [answer for answer in bench.answers() if isinstance(answer, Fix)]
    assert len(fixes) >= 35
    for fix in fixes:
        assert ned(fix)[0] == approx(100 + 10 * (fix.time - T0) + 300 * (lasting and fix.time > T0 + 2), abs=0.05)


def test_the_better_source_is_used_without_zigzag_and_fails_over():
    bench = Bench()
    for k in range(120):
        bench.position(k / 5, east=3, sigma_horizontal_m=3.0, source="a")
        if not 40 <= k < 70 and k not in (73, 74, 75, 76, 77, 78, 79):
            bench.position(k / 5 + 0.1, sigma_horizontal_m=0.5, source="b")
    bench.wait()
    used = [round(ned(platform)[1]) for platform in bench.of(Platform)]
    changes = [k for k in range(2, len(used)) if used[k] != used[k - 1]]
    assert used[1] == used[-1] == 0
    assert len(changes) == 2
    assert len(used) >= 118


def test_heading_and_tilt_from_different_devices():
    bench = Bench({"gimbal": "none", "fov_deg": {"only": [30, 17]}})
    bench.position(0)
    bench.send("attitude", 0, yaw_deg=40, source="a")
    bench.sight(0)
    assert "tilt" in bench.answers()[0].detail
    bench.send("attitude", 0, pitch_deg=-10, roll_deg=3, source="b")
    bench.sight(0)
    assert (bench.answers()[1].azimuth_deg, bench.answers()[1].elevation_deg) == approx((40, -10))


def test_a_log_is_never_extrapolated_and_may_be_in_any_order(tmp_path):
    rows = [{"type": "observation", "time": T0 + time, **CENTRE, "range_m": 100} for time in (0.15, 0.21)]
    rows += [{"type": "gimbal", "time": T0 + k / 10, "az_deg": 10 * k, "el_deg": 0, "fov": "wide"} for k in (2, 0, 1)]
    rows += [{"type": "position", "time": T0 + k / 10, "lat_deg": 1, "lon_deg": 2, "msl_m": 3} for k in range(4)]
    (tmp_path / "all.jsonl").write_text("\n".join(map(json.dumps, rows)))
    (tmp_path / "fusion.toml").write_text(
        toml({"source.all": {"url": "all.jsonl"}, "camera.eoir": CAMERA | {"gimbal": "earth"}})
    )
    fix, late = only(fusion.Fix | fusion.Rejected, fusion.replay(tmp_path))
    assert (fix.azimuth_deg, late.reason) == (approx(15, abs=1e-4), "no_gimbal")


def test_a_time_offset_is_added_to_the_source(tmp_path):
    scene = Scene(camera_clock_s=0.25)
    config = scene.config()
    config["source.eoir"]["time_offset_s"] = -0.25
    fixes, errors = scene.errors_of(only(Fix, scene.replay(tmp_path, config)))
    assert len(fixes) == 90
    assert abs(errors).max() < 0.05


def test_a_long_log_with_a_wild_stamp_streams_whole(tmp_path):
    scene = Scene(seconds=300, frame_hz=1)
    lines = (scene.write(tmp_path) / "ans.jsonl").read_text().splitlines()
    lines[9000] = json.dumps(json.loads(lines[9000]) | {"time": 4e9})
    (tmp_path / "ans.jsonl").write_text("\n".join(lines))
    fixes, errors = scene.errors_of(only(Fix, fusion.replay(tmp_path)))
    assert len(fixes) == 299
    assert abs(errors).max() < 0.05


def test_untimed_poses_in_one_burst_each_keep_their_own_shot():
    bench = Bench({"gimbal": "earth"})
    for time in (0, 0.2):
        bench.position(time, at=0.1)
    burst = [
        message
        for az in (10, 12)
        for message in ({"type": "gimbal", "az_deg": az, "el_deg": 0}, {"type": "range", "range_m": 9})
    ]
    bench.raw("b", "".join(json.dumps(message) + "\n" for message in burst))
    assert [fix.azimuth_deg for fix in bench.answers()] == approx([10, 12])


def test_the_least_delayed_sensor_sets_the_clock():
    bench = Bench(host_s=5e6)
    for k in range(30):
        bench.position(k / 10 - 0.2, at=k / 10)
        bench.send("attitude", k / 10, yaw_deg=2 * k, pitch_deg=0, roll_deg=0, source="b")
    bench.send("range", None, range_m=0)
    assert bench.answers()[0].time == approx(T0 + 2.9, abs=1e-5)


def test_a_field_of_view_outlasts_late_reports_and_a_wrong_clock_at_the_start():
    bench = Bench(host_s=5e6)
    bench.send("gimbal", None, fov="narrow", source="b")
    for time in (0, 2):
        bench.position(time)
        bench.send("attitude", time, yaw_deg=0, pitch_deg=0, roll_deg=0)
        bench.send("gimbal", time, az_deg=0, el_deg=0)
        if time:
            for moment, fov in ((1.5, "narrow"), (0.1, "wide"), (0.2, "wide"), (0.3, "wide")):
                bench.send("gimbal", moment, fov=fov)
        bench.sight(time, x_px=1920.5)
    assert [fix.azimuth_deg for fix in bench.answers()] == approx([3, 3])


def test_a_wild_first_position_gives_no_wrong_fix():
    bench = Bench()
    for k in range(6):
        bench.pose(k, north=1100 * (k == 0))
    bench.sight(1.5)
    bench.sight(0.5)
    good, refused = bench.answers()
    assert (ned(good)[0], refused.reason) == (approx(100, abs=0.01), "no_position")


def test_two_sources_of_gimbal_angles_are_not_blended():
    bench = Bench()
    for k in range(10):
        bench.pose(k / 10, az=10)
        bench.send("gimbal", k / 10 + 0.05, az_deg=12, el_deg=0, source="b")
    for time in (0.32, 0.35, 0.4):
        bench.sight(time)
    assert [fix.azimuth_deg for fix in bench.answers()] == approx([10] * 3)


@pytest.mark.parametrize("size_rad", [0, 1e-9, 1e-3, 1.0])
@pytest.mark.parametrize("signs", [(1, 1, 1), (1, -1, 1), (-1, 1, -1)])
def test_a_turn_is_interpolated_and_bent_as_its_rotation_vectors_say(size_rad, signs):
    start, step, miss = Rotation.from_rotvec([0.3, -2, 1]), np.array([1, 0.5, -0.3]), np.array([-0.2, 0.4, 0.1])
    samples = [Rotation.from_rotvec(size_rad * turn) * start for turn in (0 * step, step, miss - step)]
    first, second, third = (tuple(sign * np.roll(each.as_quat(), 1)) for sign, each in zip(signs, samples, strict=True))
    span = Span(first, second, 0.3, 1.0, third, -1.0)
    turned, bend_rad = turns.interpolate(span, lambda quaternion: quaternion)
    assert turns.between(first, turned) == approx(0.3 * size_rad * step, abs=1e-14)
    assert math.hypot(*turned) == approx(1, abs=1e-14)
    assert bend_rad == approx(span.bend * size_rad * miss, abs=1e-14)


def test_a_stretch_of_samples_is_taken_as_each_would_be():
    times = [*range(300), 299, 2000, 301, 302, 303, 250.5, *range(304, 400)]
    entries = [(time / 10, "a", index) for index, time in enumerate(times)]
    singly, together = Series(Timing()), Series(Timing())
    for time, _, sample in entries:
        singly.add(time, sample)
    for start in range(0, len(entries), 43):
        together.extend(entries[start : start + 43])
    assert (together.times, together.samples) == (singly.times, singly.samples)
