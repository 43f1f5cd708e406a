"""Radios drop, plugs shake loose and power is cut. Real Mosquitto, pseudo-terminals and signals."""

import signal
import socket
import sqlite3

import pytest

from tests.parts import Mosquitto, Vehicle, json_lines, stop, until
from tests.scenes import Scene, moving


@pytest.fixture
def vehicle(processes):
    return Vehicle(processes, Scene(seconds=30))


def fixes(subscriber):
    return {(fix["run_id"], fix["seq"]) for fix in subscriber.got("fix")}


def written(folder, kind):
    text = (folder / "out.jsonl").read_text()
    return json_lines(text[: text.rfind("\n") + 1], kind)


def test_a_broker_absent_at_the_start_and_then_restarted(processes, vehicle, broker, tmp_path):
    subscriber = broker.subscriber()
    broker.stop()
    process = vehicle.run("--out", tmp_path / "out.jsonl", mqtt={"url": broker.url})
    sent = vehicle.play(3)
    until(lambda: len(written(tmp_path, "fix")) == sent)
    broker.start()
    until(lambda: len(fixes(subscriber)) == sent)
    kinds = [packet.topic.split("/")[3] for packet in subscriber.packets]
    assert kinds.index("track") < kinds.index("fix")  # the present before the backlog
    sent += vehicle.play(4)
    broker.stop()
    sent += vehicle.play(6)
    broker.start()
    sent += vehicle.play(7)
    until(lambda: len(fixes(subscriber)) == sent)
    stop(process)
    assert fixes(subscriber) == {(fix["run_id"], fix["seq"]) for fix in written(tmp_path, "fix")}


@pytest.mark.parametrize("from_the_start", [True, False])
@pytest.mark.slow
def test_a_broker_that_accepts_and_stays_silent(from_the_start, vehicle, broker, tmp_path):
    subscriber = broker.subscriber()
    if from_the_start:
        broker.process.send_signal(signal.SIGSTOP)
    process = vehicle.run("--out", tmp_path / "out.jsonl", mqtt={"url": broker.url})
    sent = vehicle.play(2)
    broker.process.send_signal(signal.SIGSTOP)
    sent += vehicle.play(12, speed=10)
    until(lambda: len(written(tmp_path, "fix")) == sent)
    until(lambda: "no answer in time" in process.output())
    broker.process.send_signal(signal.SIGCONT)
    until(lambda: len(fixes(subscriber)) == sent)
    until(lambda: subscriber.states()[-1:] == ["online"])
    stop(process)


def test_kill_9_during_an_outage_loses_no_stored_fix_and_leaves_no_track(vehicle, broker, tmp_path):
    subscriber = broker.subscriber()
    process = vehicle.run("--out", tmp_path / "out.jsonl", mqtt={"url": broker.url})
    sent = vehicle.play(2)
    until(lambda: len(fixes(subscriber)) == sent and subscriber.got("track"))
    broker.stop()
    sent += vehicle.play(5)
    last = until(lambda: written(tmp_path, "fix")[sent - 1 :])[0]
    until(lambda: f'"seq":{last["seq"]},'.encode() in (tmp_path / "test-1.outbox-wal").read_bytes())
    process.kill()
    process.wait()
    broker.start()
    assert until(broker.subscriber().states)
    process = vehicle.run(mqtt={"url": broker.url})
    until(lambda: len(fixes(subscriber)) == sent)
    until(lambda: [packet for packet in subscriber.packets if not packet.payload])
    stop(process)
    late = broker.subscriber()
    until(late.states)
    assert not late.got("track")
    assert sqlite3.connect(tmp_path / "test-1.outbox").execute("SELECT count(*) FROM letters").fetchone() == (0,)


@pytest.mark.slow
def test_what_the_outboxs_bound_forces_out_is_counted(vehicle, broker, tmp_path):
    subscriber = broker.subscriber()
    broker.stop()
    process = vehicle.run("--out", tmp_path / "out.jsonl", mqtt={"url": broker.url, "outbox_messages": 10})
    sent = vehicle.play(4)
    until(lambda: written(tmp_path, "track")[-1]["state"] == "ended")
    broker.start()
    health = until(lambda: subscriber.got("health"))[-1]
    until(lambda: subscriber.got("track"))
    assert health["dropped"]["outbox"] == sent + 1 - 10
    assert [fix["seq"] for fix in subscriber.got("fix")] == [fix["seq"] for fix in written(tmp_path, "fix")[-9:]]
    stop(process)


@pytest.mark.slow
def test_a_link_cut_mid_message_and_a_serial_device_gone_and_back(vehicle, broker):
    subscriber = broker.subscriber()
    process = vehicle.run(mqtt={"url": broker.url}, timing={"wait_s": 0.4})
    sent = vehicle.play(2)
    vehicle.send("eoir", b'{"type": "gimbal", "az_deg": 1')
    vehicle.camera.close()
    vehicle.accept()
    sent += vehicle.play(4)
    until(lambda: len(fixes(subscriber)) == sent)

    vehicle.unplug()
    until(lambda: subscriber.got("health")[-1]["sources"]["gps"]["state"] == "disconnected")
    sent += vehicle.play(8)
    until(lambda: len(fixes(subscriber)) + len(subscriber.got("rejected")) == sent)
    assert {each["reason"] for each in subscriber.got("rejected")} == {"no_position"}
    assert max(fix["time"] for fix in subscriber.got("fix")) < vehicle.scene.start + 4.5  # none from a stale pose

    vehicle.plug_in()
    until(lambda: process.output().count("gps-device?baud=115200 is open") == 2)
    vehicle.play(11)
    until(lambda: subscriber.got("fix")[-1]["time"] > vehicle.scene.start + 10.5)
    until(lambda: subscriber.got("health")[-1]["sources"]["ans"]["state"] == "silent")
    health = subscriber.got("health")[-1]
    assert (health["sources"]["eoir"]["errors"], health["queues"]["outbox"]) == (2, 0)
    assert any(each["latency_ms"] and each["sources"]["ans"]["rate_hz"] > 20 for each in subscriber.got("health"))
    stop(process)


def test_devices_that_are_absent_at_the_start(processes, vehicle):
    vehicle.unplug()
    vehicle.write_config()
    process = processes.fusion("run", vehicle.config)
    until(lambda: "trying again" in process.output())
    vehicle.plug_in()
    until(lambda: "baud=115200 is open" in process.output())
    stop(process)


def test_a_flood_of_bad_lines_makes_few_log_lines(vehicle, broker):
    subscriber, process = broker.subscriber(), vehicle.run(mqtt={"url": broker.url})
    vehicle.send("eoir", b"\x1b[2Jnoise\n" * 5000)
    sent = vehicle.play(2)
    until(lambda: len(fixes(subscriber)) == sent)
    stop(process)
    assert process.output().count("not JSON") == 5
    assert "\x1b" not in process.output()


def test_the_rate_limit_thins_tracks_but_not_their_ends(processes, broker):
    vehicle, subscriber = Vehicle(processes, Scene(objects=[moving(40, -25), moving(45, -20)])), broker.subscriber()
    process = vehicle.run(mqtt={"url": broker.url, "track_interval_s": 2})
    until(subscriber.states)
    sent = vehicle.play(6)
    until(lambda: len(fixes(subscriber)) == sent)
    stop(process)
    until(lambda: "offline" in subscriber.states())
    assert sorted(track["state"] for track in subscriber.got("track")) == ["confirmed"] * 6 + ["ended"] * 2


def test_systemd_hears_ready_the_watchdog_and_stopping(processes, vehicle, tmp_path):
    manager = processes.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    manager.bind(f"\0fusion-test-{vehicle.udp_port}")
    manager.settimeout(30)
    environment = {"NOTIFY_SOCKET": f"@fusion-test-{vehicle.udp_port}", "STATE_DIRECTORY": str(tmp_path / "state")}
    process = vehicle.run(environment=environment, mqtt={"url": Mosquitto(processes).url})
    assert [manager.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
    stop(process)
    until(lambda: manager.recv(99) == b"STOPPING=1")
    assert (tmp_path / "state/test-1.outbox").exists()
