"""Asking a MAVLink camera for its field of view, and what is believed while that is not known."""

import math
import random
import select
import socket
import time
from collections import Counter
from pathlib import Path

import pytest
from pymavlink.dialects.v20 import common

from drivers import Settings, make_decoder
from fusion import Fix
from tests.bench import Bench
from tests.drivers.samples import mavlink, mavlink_gimbal, mavlink_shot, mavlink_vehicle
from tests.drivers.test_any_decoder import decode, messages
from tests.parts import COUNTERPARTS, free_port, program, until

ONE_LENS = {"size_px": [1921, 1081], "fov_deg": {"wide": [60.0, 36.0]}}
CALIBRATED = {"size_px": [1921, 1081], "focal_px": [1663.6, 1663.6]}
POSE = mavlink_vehicle(0) + mavlink_gimbal(32, yaw=0, pitch=0)
FOV, SETTINGS, INFORMATION, TRACKING, INTERVAL, POLL = 271, 260, 259, 275, 511, 512
AUTOPILOT, BEAT = mavlink("heartbeat", type=2, autopilot=3), mavlink("heartbeat", component=100, type=30, autopilot=8)


def view(hfov, component=100):
    return mavlink("camera_fov_status", component=component, hfov=hfov)


def level(percent, component=100):
    return mavlink("camera_settings", component=component, zoomLevel=percent)


def information(flags):
    return mavlink("camera_information", component=100, flags=flags, cam_definition_uri=b"")


def ack(command, result, component=100, to=194):
    return mavlink("command_ack", component=component, command=command, result=result, target_component=to)


def bench_of(camera=ONE_LENS, **settings):
    url = {"url": "tcp://127.0.0.1:1"}
    sources = {"mavlink": url | {"protocol": "mavlink"} | settings, "a": url | {"protocol": "json"}}
    return Bench(cameras={"eoir": camera}, source=sources)


def field_used(bench, at):
    """By a sighting at the image's edge; or the words of its rejection."""
    bench.raw("mavlink", POSE, at=at)
    bench.sight(bench.now, x_px=1920.5)
    answer = bench.answers()[-1]
    assert isinstance(answer, Fix) or answer.reason == "no_fov"
    return round(2 * answer.azimuth_deg) if isinstance(answer, Fix) else answer.detail


def field_after(said, wait_s=0.5, camera=ONE_LENS, **settings):
    bench = bench_of(camera, **settings)
    for step, data in enumerate(said):
        bench.raw("mavlink", POSE + data, at=step / 2)
    return field_used(bench, bench.now + wait_s)


UNKNOWN = [
    ([BEAT, ack(POLL, 1)], 0.5, "has not reported"),
    ([BEAT, information(64)], 0.5, "has not reported"),
    ([BEAT, information(64), level(0)], 0.5, "has not reported"),
    ([view(math.nan)], 0.5, "as unknown"),
    ([view(60), view(math.nan)], 0.5, "as unknown"),
    ([level(40)], 0.5, "to a level"),
    ([level(40, 1)], 0.5, "to a level"),
    ([view(60, 1), level(40, 1), view(60, 1)], 0.5, "to a level"),
    ([view(60, 1), level(40), view(60, 1)], 0.5, "to a level"),
    ([level(0), view(60), level(40)], 0.5, "has zoomed since"),
    ([view(60)] * 3, 2.5, "has stopped"),
    ([ack(POLL, 0) + view(60), information(0)], 2.5, "has stopped"),
]


@pytest.mark.parametrize("camera", [ONE_LENS, CALIBRATED])
@pytest.mark.parametrize(("said", "wait_s", "words"), UNKNOWN)
def test_an_unknown_zoom_is_rejected_with_a_remedy_that_works(said, wait_s, words, camera):
    detail = field_after(said, wait_s, camera)
    assert words in detail
    assert 'lens = "fixed"' in detail
    assert field_after(said, wait_s, camera, lens="fixed") == 60


@pytest.mark.parametrize(("said", "wait_s", "words"), UNKNOWN)
def test_a_report_from_the_camera_or_another_source_ends_the_doubt(said, wait_s, words):
    assert field_after([*said, view(20)]) == 20
    bench = bench_of()
    bench.raw("mavlink", b"".join(said))
    bench.send("gimbal", 0.1, zoom_ratio=3.274)
    assert field_used(bench, 5) == 20


@pytest.mark.parametrize(
    ("said", "field"),
    [
        ([BEAT, ack(POLL, 2), information(0)], 60),
        ([view(math.nan, 1), level(math.nan, 1)], 60),
        ([level(40), level(0)], 60),
        ([view(50, 1), level(40, 1), level(0, 1)], 50),
        ([view(50, 1)] * 3, 50),
        ([BEAT, view(20)], 20),
        ([BEAT, ack(INTERVAL, 0), ack(POLL, 2, to=190)], 60),
    ],
)
def test_a_fixed_lens_and_what_the_releases_recorded_keep_working(said, field):
    assert field_after(said, wait_s=20) == field


def test_a_camera_that_was_never_asked_is_named_and_the_setting_makes_it_strict(caplog):
    assert field_after([BEAT] * 25) == 60
    assert caplog.text.count('set lens = "zoom" or "fixed"') == 1
    for said in ([BEAT], [b""], [view(60, 1)]):
        assert "has not reported" in field_after(said, lens="zoom")
    assert field_after([BEAT, view(20)], lens="zoom") == 20


def test_a_zoom_lens_whose_source_has_sent_nothing_is_not_taken_to_be_wide():
    def answer(bench, at):
        bench.send("position", at, lat_deg=47, lon_deg=8, hae_m=1000)
        bench.send("attitude", at, yaw_deg=0, pitch_deg=0, roll_deg=0)
        bench.send("gimbal", at, az_deg=0, el_deg=0)
        bench.sight(at, x_px=1920.5)
        return bench.answers()[-1]

    assert isinstance(answer(bench_of(), 0), Fix)
    bench = bench_of(lens="zoom")
    assert answer(bench, 0).reason == "no_fov"
    bench.raw("mavlink", view(20), at=0.5)
    assert round(2 * answer(bench, 1).azimuth_deg) == 20


def test_the_cameras_own_word_beats_the_autopilots_parameter():
    assert field_after([view(60, 1), view(20), view(60, 1)]) == 20


def test_a_slow_stream_is_not_taken_to_have_stopped():
    assert field_after([view(20), *[b""] * 9] * 3, wait_s=0.4) == 20


def test_a_laser_shot_needs_no_field_of_view():
    bench = bench_of()
    bench.raw("mavlink", POSE + level(40) + mavlink_shot())
    assert bench.reasons() == ["laser"]


def test_odd_camera_messages_in_any_order_give_sound_events():
    odd = [math.nan, math.inf, -1, 0, 0.5, 40, 200]
    pool = [make(value, who) for make in (view, level) for value in odd for who in (0, 1, 100, 101)]
    pool += [BEAT, POSE, information(0), information(64), ack(POLL, 2), ack(INTERVAL, 9)]
    for seed in range(30):
        chance = random.Random(seed)
        data, settings = b"".join(chance.choices(pool, k=30)), Settings(lens=chance.choice([None, "zoom", "fixed"]))
        whole = decode("mavlink", [data], settings=settings)
        assert messages(whole) == messages(decode("mavlink", [data[:333], data[333:]], settings=settings))


def converse(answer, seconds, unasked=lambda tick: (AUTOPILOT + BEAT) * (tick % 10 == 0)):
    """Every command, as its time, target, number and message."""
    asker, parser, sent = make_decoder("mavlink").asker(), common.MAVLink(None), []
    for tick in range(10 * seconds):
        for m in [parser.decode(bytearray(frame)) for frame in asker.due(100 + tick / 10)]:
            assert m.get_type() in ("HEARTBEAT", "COMMAND_LONG", "REQUEST_DATA_STREAM")
            if m.get_type() == "COMMAND_LONG":
                assert m.command in (INTERVAL, POLL)
                sent.append((tick / 10, m.target_component, m.command, round(m.param1)))
                asker.hear(answer(*sent[-1]))
        asker.hear(unasked(tick))
    return sent


def like_mavsdk(at, component, command, kind):
    reading = {FOV: view(20), INFORMATION: information(0)}.get(kind, b"") * (command == POLL)
    return (ack(command, 2 * (command == POLL and not reading)) + reading) * (component == 100)


def asked(sent, component, after_s):
    return Counter((command, kind) for at, target, command, kind in sent if target == component and at >= after_s)


@pytest.mark.parametrize("others", [b"", AUTOPILOT + view(60, 1) * 2])
def test_what_does_not_come_is_polled_and_what_is_denied_is_left_alone(others):
    late = asked(converse(like_mavsdk, 40, lambda tick: (others + BEAT) * (tick % 10 == 0)), 100, 10)
    assert late.keys() == {(POLL, FOV), (INTERVAL, TRACKING)}
    assert 100 <= late[POLL, FOV] <= 150


def test_a_stream_that_comes_is_not_polled():
    sent = converse(like_mavsdk, 10, lambda tick: BEAT * (tick % 10 == 0) + view(20) * (tick % 5 == 0))
    assert (POLL, FOV) not in asked(sent, 100, 2)


def test_a_gimbal_that_answers_polls_is_first_asked_for_a_stream():
    def answer(at, component, command, kind):
        return ack(command, 0, component) + mavlink_gimbal(32) * (command == POLL)

    sent = asked(converse(answer, 8, lambda tick: mavlink("heartbeat", component=154, autopilot=8)), 154, 0)
    assert (sent[INTERVAL, 285], sent[POLL, 132]) == (1, 0)
    assert sent[POLL, 285] > 60


def test_a_camera_that_is_not_ready_is_asked_again_ever_less_often():
    sent = converse(lambda at, *rest: like_mavsdk(at, *rest) if at > 30 else ack(rest[1], 1), 45)
    assert asked([each for each in sent if each[0] <= 30], 100, 0)[POLL, FOV] < 10
    assert asked(sent, 100, 40)[POLL, FOV] > 15


def test_a_denied_interval_is_asked_for_again_only_after_a_reboot():
    def answer(at, component, command, kind):
        return ack(command, 2 * (kind == FOV), component)

    sent = converse(answer, 50, lambda tick: AUTOPILOT * (tick % 10 == 0 and not 400 < tick < 450))
    assert [at > 45 for at, _, _, kind in sent if kind == FOV] == [False, True]


def test_a_lost_acknowledgement_puts_no_denial_on_another_message():
    def answer(at, component, command, kind):
        return ack(command, 2 * (kind == 30), component) * (kind != 33)

    assert asked(converse(answer, 10, lambda tick: AUTOPILOT), 1, 5)[INTERVAL, 33] > 0


@pytest.mark.slow
def test_a_real_mavsdk_camera_zooms_and_then_dies(processes, tmp_path):
    program("taky")  # it is installed with MAVSDK
    (zoom := tmp_path / "zoom").write_text("4")
    script, port = Path(__file__).with_name("mavsdk_camera.py"), free_port()
    camera = processes.start(COUNTERPARTS / "python", script, port, zoom)
    until(lambda: "ready" in camera.output())
    link = processes.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    link.bind(("127.0.0.1", 0))
    bench, asker, parser, sent = bench_of(), make_decoder("mavlink").asker(), common.MAVLink(None), []
    began = time.monotonic()

    def field():
        now = time.monotonic() - began
        asker.hear(AUTOPILOT)
        for frame in asker.due(now):
            link.sendto(frame, ("127.0.0.1", port))
            if (m := parser.decode(bytearray(frame))).get_type() == "COMMAND_LONG":
                sent.append((now, m.target_component, m.command, round(m.param1)))
        time.sleep(0.3)
        while select.select([link], [], [], 0)[0]:
            asker.hear(data := link.recv(4096))
            bench.raw("mavlink", data, at=now)
        return field_used(bench, now)

    until(lambda: field() == 16)
    zoom.write_text("2")
    until(lambda: field() == 32)

    def left_alone():
        field()
        recent = asked(sent, 100, sent[-1][0] - 9)  # longer than any wait between polls
        return sent[-1][0] > 9 and recent.keys() - {(INTERVAL, TRACKING)} == {(POLL, FOV)}

    until(left_alone, 60)
    assert (POLL, SETTINGS) in asked(sent, 100, 0)
    camera.kill()
    until(lambda: "has stopped reporting" in str(field()))
