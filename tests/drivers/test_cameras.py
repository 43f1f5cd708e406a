"""KLV, MAVLink and SIYI, through the engine to a fix."""

import socket
import struct

import pytest
from pytest import approx
from scipy.spatial.transform import Rotation

import fusion
from fusion import Fix, Platform
from tests.bench import T0, Bench
from tests.drivers import samples
from tests.drivers.samples import klv, mavlink, mavlink_gimbal, mavlink_shot, mavlink_vehicle, siyi
from tests.parts import free_port, json_lines, stop, until
from tests.scenes import only, toml, ypr


def outcome(source, data):
    bench = Bench()
    bench.raw(source, data)
    return bench.answers()


def direction(fix):
    return approx((fix.azimuth_deg, fix.elevation_deg, fix.range_m), abs=0.01)


@pytest.mark.parametrize("data", [klv(), samples.transport_stream([klv()])[100:] + samples.transport_stream([klv()])])
def test_klv_gives_our_own_fix_not_its_frame_centre(data):
    (fix,) = outcome("klv", data)
    assert direction(fix) == (100, -45, 1000)
    assert (fix.lat_deg, fix.msl_m) == (approx(46.999, abs=1e-3), approx(2000 - 707.1, abs=0.3))


def test_one_bad_klv_tag_leaves_the_others():
    assert direction(outcome("klv", klv(changes={16: b"\1\2\3", 23: b"\x80\0\0\0"}))[0]) == (100, -45, 1000)
    full_range = {6: b"\x80\0", 90: samples.signed(0, 90, 4), 15: None, 75: samples.unsigned(2000, -900, 19000, 2)}
    assert outcome("klv", klv(changes=full_range))[0].hae_m == approx(2000 - 707.1, abs=0.3)
    assert outcome("klv", klv(changes={19: b"\x80\0\0\0"}))[0].reason == "no_gimbal"
    assert [outcome("klv", klv(changes={21: raw}))[0].reason for raw in (bytes(4), b"\xff" * 4)] == ["no_range"] * 2
    assert not outcome("klv", klv().replace(b"mission", b"Mission", 1))


@pytest.mark.parametrize(
    ("flags", "delta_yaw", "azimuth"),
    [(32, 120, 135), (32, float("nan"), 115), (64, 120, 15), (16, 120, 15), (0, 120, 115)],
)
def test_mavlink_yaw_flags_and_the_vehicles_tilt_is_not_added(flags, delta_yaw, azimuth):
    (fix,) = outcome("mavlink", mavlink_vehicle(100) + mavlink_gimbal(flags, delta_yaw=delta_yaw) + mavlink_shot())
    assert direction(fix) == (azimuth, -30, 100)


def test_mavlink_ranges_that_are_not_the_cameras_or_not_valid():
    pose = mavlink_vehicle() + mavlink_gimbal(64)
    assert not outcome("mavlink", pose + mavlink_shot(component=1, orientation=25))
    assert not outcome("mavlink", pose + mavlink_shot(system=2))
    for shot in (mavlink_shot(0), mavlink_shot(65535), mavlink_shot(signal_quality=1)):
        assert outcome("mavlink", pose + shot)[0].reason == "no_range"
    assert outcome("mavlink", mavlink_vehicle() + mavlink_gimbal(96) + mavlink_shot())[0].reason == "no_gimbal"
    assert outcome("mavlink", mavlink("gps_raw_int", fix_type=1) + pose + mavlink_shot())[0].reason == "no_position"


def test_mavlink_image_tracking_borrows_the_laser():
    box = dict(tracking_mode=2, rec_top_x=0.4, rec_top_y=0.45, rec_bottom_x=0.6, rec_bottom_y=0.55)
    pose = mavlink_vehicle() + mavlink_gimbal(64) + mavlink("camera_fov_status", hfov=20, vfov=11) + mavlink_shot()
    _, tracked = outcome("mavlink", pose + mavlink("camera_tracking_image_status", tracking_status=1, **box))
    assert direction(tracked) == (15, -30, 100)
    assert len(outcome("mavlink", pose + mavlink("camera_tracking_image_status", tracking_status=9, **box))) == 1


def test_a_tlog_takes_its_time_from_the_autopilot_not_the_link_or_the_host(tmp_path):
    records = []
    for k, delay in enumerate([0, 0.3, 0.05, 0.2]):
        frames = [mavlink("system_time", time_unix_usec=round((T0 + k) * 1e6))] * (k == 0)
        frames.append(mavlink("global_position_int", time_boot_ms=5000 + 1000 * k, lat=470_000_000 + k, lon=1, alt=0))
        records += [round((T0 - 9e6 + k + delay) * 1e6).to_bytes(8) + frame for frame in frames]
    (tmp_path / "flight.tlog").write_bytes(b"".join(records))
    assert [p.time - T0 for p in only(Platform, fusion.replay(tmp_path / "flight.tlog"))] == approx(
        [0, 1, 2, 3], abs=1e-5
    )


def test_siyi_turns_yaw_roll_pitch_and_zooms():
    bench = Bench()
    bench.position(0)
    bench.send("attitude", 0, yaw_deg=70, pitch_deg=9, roll_deg=9)
    bench.raw(
        "siyi",
        siyi(0x0D, struct.pack("<6h", -200, -600, 50, 0, 0, 0))
        + siyi(0x18, b"\x02\x05")
        + siyi(0x15, struct.pack("<H", 1234)),
    )
    bench.sight(0, x_px=1920.5)
    shot, edge = (ypr([fix.azimuth_deg, fix.elevation_deg, 0]).apply([1, 0, 0]) for fix in bench.answers())
    camera = Rotation.from_euler("ZXY", [90, 5, -60], degrees=True)
    assert bench.of(Fix)[0].range_m == 123.4
    assert shot == approx(camera.apply([1, 0, 0]), abs=1e-6)
    forward, right, down = camera.inv().apply(edge)
    assert (right / forward, down) == approx((0.26795 / 2.5, 0), abs=1e-5)


def test_live_siyi_is_only_asked_for_readings_and_klv_comes_by_udp(processes, tmp_path):
    gimbal, port = processes.enter_context(socket.socket(type=socket.SOCK_DGRAM)), free_port()
    gimbal.bind(("127.0.0.1", 0))
    gimbal.settimeout(30)
    sources = {
        "source.siyi": {"url": f"udpout://127.0.0.1:{gimbal.getsockname()[1]}", "protocol": "siyi"},
        "source.video": {"url": f"udp://127.0.0.1:{port}", "protocol": "klv"},
    }
    (tmp_path / "fusion.toml").write_text(toml(sources))
    process = processes.fusion("run", tmp_path, "--out", tmp_path / "out.jsonl")
    requests = {gimbal.recv(100).hex() for _ in range(12)}
    assert {request[14:16] for request in requests} == {"0d", "15", "18"}
    assert "556601000000000de805" in requests  # as in SIYI's manual
    stream = samples.transport_stream([klv(T0 + k / 5) for k in range(7)])
    for start in range(0, len(stream), 1316):
        gimbal.sendto(stream[start : start + 1316], ("127.0.0.1", port))
    until(lambda: (tmp_path / "out.jsonl").read_text().count('"fix"') == 7)
    stop(process)
    assert json_lines((tmp_path / "out.jsonl").read_text(), "fix")[0]["azimuth_deg"] == approx(100, abs=0.01)


def test_a_second_mavlink_gimbal_is_not_mixed_in():
    other = mavlink("gimbal_device_attitude_status", component=171, flags=64, q=[0, 0, 0, 1]) + mavlink_shot(
        component=171
    )
    (fix,) = outcome("mavlink", mavlink_vehicle() + mavlink_gimbal(64) + other + mavlink_shot(component=154))
    assert direction(fix) == (15, -30, 100)
