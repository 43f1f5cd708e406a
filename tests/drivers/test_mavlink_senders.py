"""Autopilots and payloads as they really behave."""

import math
import socket
import threading
import time

import pytest
from pymavlink import DFReader
from pymavlink.dialects.v20 import ardupilotmega, common
from pytest import approx

import fusion
from fusion import Fix, Platform
from tests.bench import CAMERA, T0, Bench, ned
from tests.drivers.samples import dataflash, mavlink, mavlink_gimbal, mavlink_shot, mavlink_vehicle
from tests.parts import command, free_port, json_lines, stop, until
from tests.scenes import only, toml

SHOT = mavlink_shot()


def bench_of(**settings):
    sources = {"mavlink": {"url": "tcp://127.0.0.1:1", "protocol": "mavlink"} | settings}
    return Bench(
        source=sources | {"a": {"url": "tcp://127.0.0.1:1", "protocol": "json"}}, terrain={"surface_msl_m": 400}
    )


def answer(data, **settings):
    bench = bench_of(**settings)
    bench.raw("mavlink", data)
    (one,) = bench.answers()
    return one


def tracked(x=0.5, component=100):
    fields = dict(tracking_status=1, tracking_mode=1, point_x=x, point_y=0.5)
    return mavlink("camera_tracking_image_status", component=component, **fields)


def view(hfov, component=100):
    return mavlink("camera_fov_status", component=component, hfov=hfov)


def test_a_delta_yaw_that_was_never_set_is_not_north():
    assert answer(mavlink_vehicle() + mavlink_gimbal(32, delta_yaw=0) + SHOT).azimuth_deg == approx(115)


@pytest.mark.parametrize(
    "angles",
    [
        mavlink("mount_orientation", yaw=15, pitch=-30, yaw_absolute=math.nan),
        mavlink("mount_orientation", yaw=math.nan, pitch=-30, yaw_absolute=115),
    ],
)
def test_the_older_gimbal_messages(angles):
    fix = answer(mavlink_vehicle() + angles + SHOT)
    assert (fix.azimuth_deg, fix.elevation_deg) == approx((115, -30))


def test_a_servo_mount_tilts_with_the_airframe():
    place = mavlink("global_position_int", lat=470_000_000, lon=110_000_000, alt=500_000)
    data = place + mavlink("attitude", pitch=math.radians(-10)) + mavlink_gimbal(32, yaw=0) + SHOT
    assert answer(data).elevation_deg == approx(-30, abs=1e-4)
    assert answer(data, mount_frame="body").elevation_deg == approx(-40, abs=1e-4)


def test_an_obstacle_sensor_is_counted_and_not_used_unless_named():
    data, bench = mavlink_vehicle() + mavlink_gimbal(32) + mavlink_shot(1200, component=1, id=3), bench_of()
    bench.raw("mavlink", data)
    assert bench.answers() == []
    ((cause, count),) = bench.engine.intakes["mavlink"].tally.unused.items()
    assert ("rangefinder_id = 3" in cause, count) == (True, 1)
    assert answer(data, rangefinder_id=3).range_m == 12


def test_each_camera_has_its_own_field_of_view():
    level = mavlink_vehicle(0) + mavlink_gimbal(32, yaw=0, pitch=-1)
    for views in (view(10) + view(60, 101), view(60, 101) + view(10)):
        bench = bench_of()
        for step in range(3):
            bench.raw("mavlink", level + views + tracked(1.0) * (step == 1), at=step / 10)
        assert bench.answers()[0].azimuth_deg == approx(5, abs=0.01)


def test_the_autopilots_fixed_field_of_view_gives_way_to_the_real_zoom():
    bench = bench_of()
    bench.send("gimbal", -0.5, at=0, az_deg=None, el_deg=None, zoom_ratio=10)
    bench.raw("mavlink", mavlink_vehicle(0) + mavlink_gimbal(32, yaw=0, pitch=-1) + view(30, 1) + tracked(1.0))
    assert bench.answers()[0].azimuth_deg == approx(math.degrees(math.atan(math.tan(math.radians(15)) / 10)), abs=0.01)


def test_what_a_device_says_of_its_health_is_heeded_and_named():
    broken = mavlink("gimbal_device_attitude_status", component=154, flags=32, q=[1, 0, 0, 0], failure_flags=8)
    assert "an encoder" in answer(mavlink_vehicle() + broken + SHOT).detail
    lost = mavlink("estimator_status", flags=1)
    assert "no absolute position" in answer(lost + mavlink_vehicle() + mavlink_gimbal(32) + SHOT).detail


def ekf(flags, variance=0.0):
    report = ardupilotmega.MAVLink_ekf_status_report_message(flags, variance, variance, 0, 0, 0)
    return bytes(report.pack(ardupilotmega.MAVLink(None, 1, 1)))


def seconds_with_a_position(folder, reports, boot_s=lambda second: 60 + second):
    records = []
    for second, report in enumerate(reports):
        frames = [report, mavlink("gps_raw_int", fix_type=3)]
        frames += [mavlink("global_position_int", time_boot_ms=1000 * boot_s(second), lat=470_000_000, lon=1)]
        records += [round((T0 + second) * 1e6).to_bytes(8) + frame for frame in frames]
    (folder / "flight.tlog").write_bytes(b"".join(records))
    return [round(p.time - T0) for p in only(Platform, fusion.replay(folder / "flight.tlog"))]


def test_an_autopilot_with_no_ekf_selected_keeps_its_positions(tmp_path):
    assert seconds_with_a_position(tmp_path, [b""] + [ekf(0)] * 806) == list(range(807))


@pytest.mark.parametrize(
    ("reports", "seconds"),
    [
        ([ekf(831), ekf(831), ekf(0), ekf(0), ekf(831)], [0, 1, 4]),
        ([ekf(0), ekf(831), ekf(167), ekf(1024), ekf(0)], [0, 1]),
        ([ekf(0, variance=2.5), ekf(0), ekf(831)], [2]),
        ([mavlink("estimator_status"), mavlink("estimator_status", flags=831)], [1]),
    ],
)
def test_an_ekf_that_fails_is_believed(tmp_path, reports, seconds):
    assert seconds_with_a_position(tmp_path, reports) == seconds


def test_an_ekf_may_be_switched_off_over_a_reboot(tmp_path):
    reports = [ekf(831), ekf(0), b"", ekf(0), ekf(0)]
    assert seconds_with_a_position(tmp_path, reports, [60, 61, 2, 3, 4].__getitem__) == [0, 3, 4]


def test_the_better_receiver_vouches_for_the_position_and_gives_its_separation():
    second = mavlink("gps2_raw", fix_type=6, alt=500_000, alt_ellipsoid=545_000)
    bench = bench_of()
    bench.raw("mavlink", mavlink("gps_raw_int", fix_type=1) + second + mavlink_vehicle())
    bench.wait()
    assert bench.of(Platform)[0].hae_m == 545


def test_the_autopilots_own_time_beats_a_delayed_link_and_a_companions_clock():
    bench = bench_of()
    for step in range(12):  # the radio hands over four samples at a time
        stamp = dict(time_boot_ms=5000 + 250 * step)
        clocks = mavlink("system_time", time_unix_usec=round((T0 + step / 4) * 1e6), **stamp)
        clocks += mavlink("system_time", component=191, time_unix_usec=round((T0 - 3e6) * 1e6), **stamp)
        bench.raw("mavlink", clocks + mavlink_vehicle(**stamp), at=step // 4 + 1.5)
    bench.wait()
    assert [p.time - T0 for p in bench.of(Platform)] == approx([step / 4 for step in range(12)], abs=1e-4)


def test_a_saturated_range_says_so():
    bench = Bench()
    full = mavlink("distance_sensor", component=154, max_distance=65_535, current_distance=65_535)
    bench.raw("mavlink", mavlink_vehicle() + mavlink_gimbal(32) + full)
    assert "limit of 655.35 m" in bench.answers()[0].detail


def test_an_ardupilot_log_reads_as_pymavlink_reads_it(tmp_path):
    (path := tmp_path / "00000042.BIN").write_bytes(dataflash())
    peer, results = DFReader.DFReader_binary(str(path)), list(fusion.replay(path))
    records = list(iter(peer.recv_msg, None))
    places, mounts = ([m for m in records if m.get_type() == kind] for kind in ("POS", "MNT"))
    ours = [(p.time - T0, p.lat_deg, p.msl_m) for p in only(Platform, results)]
    assert ours == [approx((m._timestamp - T0, m.Lat, m.Alt), abs=1e-3) for m in places]
    assert [(f.range_m, f.azimuth_deg) for f in only(Fix, results)] == [approx((m.Dist, 100 + m.YawB)) for m in mounts]
    assert len(mounts) == 4
    assert ned(only(Fix, results)[0])[1] > 600


class Autopilot(threading.Thread):
    """It speaks only to whoever spoke to it, and sends only what was asked for since it booted."""

    def __init__(self, link):
        super().__init__(daemon=True)
        self.link, self.heard, self.over = link, [], False
        self.reboot()

    def reboot(self):
        self.asked, self.booted = set(), time.monotonic() - 0.1

    def run(self):
        parser, peer = common.MAVLink(None), None
        self.link.setblocking(False)
        while not self.over:
            time.sleep(0.05)
            try:
                while True:
                    data, peer = self.link.recvfrom(4096)
                    for message in parser.parse_buffer(data):
                        self.heard.append(message)
                        self.asked |= {round(message.param1)} if message.get_type() == "COMMAND_LONG" else set()
            except BlockingIOError:
                pass
            stamp = dict(time_boot_ms=round(1000 * (time.monotonic() - self.booted)))
            frames = {
                0: mavlink("heartbeat", type=2, autopilot=3),
                2: mavlink("system_time", time_unix_usec=time.time_ns() // 1000, **stamp),
                33: mavlink("global_position_int", lat=470_000_000, lon=110_000_000, alt=500_000, **stamp),
                30: mavlink("attitude", yaw=1.0, **stamp),
                285: mavlink_gimbal(32),
                132: SHOT,
            }
            if peer:
                self.link.sendto(b"".join(f for number, f in frames.items() if number in {0, *self.asked}), peer)


@pytest.mark.slow
def test_an_autopilot_that_is_silent_until_asked_gives_fixes_before_and_after_its_reboot(processes, tmp_path):
    link = processes.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    link.bind(("127.0.0.1", port := free_port()))
    source = {"url": f"udpout://127.0.0.1:{port}", "protocol": "mavlink"}
    (tmp_path / "fusion.toml").write_text(toml({"source.ap": source, "camera.c": CAMERA}))
    (autopilot := Autopilot(link)).start()
    process = processes.fusion("run", tmp_path, "--out", "-")

    def fixes():
        return json_lines("\n".join(x for x in process.output().split("\n")[:-1] if x.startswith("{")), "fix")

    until(lambda: len(fixes()) > 20)
    autopilot.reboot()
    rebooted = time.time()
    until(lambda: sum(fix["time"] > rebooted + 0.2 for fix in fixes()) > 5)
    autopilot.over = True
    autopilot.join()
    stop(process)
    assert all(fix["azimuth_deg"] == approx(math.degrees(1) + 15, abs=1e-3) for fix in fixes())
    sent = {(m.get_type(), getattr(m, "command", None)) for m in autopilot.heard}
    assert sent == {("HEARTBEAT", None), ("COMMAND_LONG", common.MAV_CMD_SET_MESSAGE_INTERVAL)}


def test_a_silent_source_sends_nothing(tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.bind(("127.0.0.1", port := free_port()))
        source = {"url": f"udpout://127.0.0.1:{port}", "protocol": "mavlink", "silent": True}
        (tmp_path / "fusion.toml").write_text(toml({"source.ap": source}))
        assert "silent" in command("check", tmp_path, "--listen", "--seconds", 0.3).stdout
        link.setblocking(False)
        with pytest.raises(BlockingIOError):
            link.recv(100)
