"""Refusing brokers, thin links, floods and a broken log."""

import asyncio
import contextlib
import json
import signal
import socket
import subprocess
import threading
import time
from pathlib import Path

import pytest

from drivers.links import mqtt
from drivers.links.supervisor import Supervisor
from fusion.config.schema import Mqtt
from fusion.mqtt.publisher import Publisher
from fusion.results import Fix, Status, Track
from fusion.web.board import Board
from tests.bench import CENTRE, Bench
from tests.brokers import finds, leave, publishing, run, waiting
from tests.parts import ENVIRONMENT, FUSION, Mosquitto, Vehicle, command, free_port, json_lines, stop, until
from tests.radio import Radio, watch_a_crowd
from tests.scenes import Scene, toml


@pytest.fixture
def vehicle(processes):
    return Vehicle(processes, Scene())


@pytest.mark.slow
def test_the_base_ends_with_everything_over_a_thin_link_that_is_cut_and_a_kill(processes):
    outcome = watch_a_crowd(processes, spells=1, spell_s=6)
    assert outcome.pop("fixes") > 500
    assert outcome.pop("finds") >= 12
    assert max(outcome.pop("tracks_after_bytes")) < 3 * 8000
    del outcome["tracks_after_s"]
    assert set(outcome.values()) == {0}, outcome


@pytest.mark.slow
def test_a_restart_on_a_thin_link_outlasts_the_brokers_copy_of_its_finds(processes, broker):
    *old, new = finds(101)  # they take longer to come back than a request may go unanswered
    leave(broker.url, old)
    subscriber, radio = broker.subscriber(), Radio(processes, broker.port)

    async def main():
        async with publishing(radio.url, on_mark=print) as publisher:
            publisher.put(new)
            return await waiting(lambda: [f for f in subscriber.got("find") if f["callsign"] == new.callsign], 20)

    assert run(main())


def results():
    bench = Bench()
    for step in range(8):
        bench.pose(step / 10)
        bench.sight(step / 10)
    bench.wait()
    return bench


@pytest.mark.parametrize("v5", [True, False])
@pytest.mark.slow
def test_nothing_leaves_the_outbox_while_the_broker_refuses_it(processes, tmp_path, monkeypatch, v5):
    def permit(name):
        (tmp_path / "acl").write_text(f"topic read fusion/#\ntopic write fusion/v1/{name}/#\n")

    async def waiting(condition):
        await asyncio.to_thread(until, condition)

    async def main():
        publisher = Publisher(Mqtt(url=broker.url), "vehicle-1", "run", time.time, None)
        async with publisher.running(Supervisor()):
            for count, batch in enumerate((fixes[:4], fixes[4:]), 1):  # from the start, and then in mid-flight
                publisher.put(*batch)
                await waiting(
                    lambda: "see its access list" in (publisher.fault or "") or "must let" in (publisher.fault or "")
                )
                assert len(publisher.outbox) == 4
                for name in ("vehicle-1", "other"):
                    permit(name)
                    broker.process.send_signal(signal.SIGHUP)
                    await waiting(lambda count=count: len({f["seq"] for f in subscriber.got("fix")}) == 4 * count)
                    await waiting(lambda: not len(publisher.outbox))
                await asyncio.sleep(0.3)

    connect = mqtt.connect
    monkeypatch.setattr(mqtt, "ANSWER_S", 1.0)
    monkeypatch.setattr("fusion.mqtt.sender._AGAIN_S", 0.3)
    if not v5:  # as a broker from before MQTT 5 would

        def old(*arguments):
            if arguments[-1]:
                raise mqtt.Dismissed
            return connect(*arguments)

        monkeypatch.setattr(mqtt, "connect", old)
    permit("other")
    broker, fixes = (
        Mosquitto(processes, f"allow_anonymous true\nmax_queued_messages 1000\nacl_file {tmp_path}/acl").start(),
        results().of(Fix),
    )
    subscriber = broker.subscriber()
    asyncio.run(main())


def test_a_refused_subscription_is_named(processes):
    def refuse():
        with contextlib.suppress(OSError), server.accept()[0] as link:
            link.recv(999)
            link.sendall(b"\x20\2\0\0")
            link.sendall(b"\x90\5" + link.recv(999)[2:4] + b"\1\x80\1")
            link.recv(999)

    server = processes.enter_context(socket.create_server(("127.0.0.1", port := free_port())))
    threading.Thread(target=refuse, daemon=True).start()
    watcher = processes.fusion("watch", f"mqtt://127.0.0.1:{port}")
    until(lambda: "refuses the subscription to fusion/v1/+/track/+" in watcher.output())


def test_a_second_program_with_the_same_id_says_why_and_stops(vehicle, broker, tmp_path):
    subscriber, first = broker.subscriber(), vehicle.run(mqtt={"url": broker.url})
    until(subscriber.states)
    (elsewhere := tmp_path / "elsewhere").mkdir()
    source = {"url": f"udp://127.0.0.1:{free_port()}", "protocol": "json"}
    (elsewhere / "fusion.toml").write_text(
        toml({"platform": {"id": "test-1"}, "source.a": source, "mqtt": {"url": broker.url}})
    )
    for config in (vehicle.config, elsewhere):
        assert "another program is running as test-1" in command("run", config, status=2).stderr
    assert subscriber.states() == ["online"]
    stop(first)


def test_the_map_calls_a_silent_vehicle_lost_and_does_not_take_a_retained_track_for_new():
    clock, track = [0.0], results().of(Track)[-1]
    board = Board(lambda: clock[0])
    board.link = {"broker": "mqtt://base"}
    board.put(Status(time=track.time, platform="vehicle-1", state="online"))
    board.put(track)
    shown = board.changes("", 0)["vehicles"]["vehicle-1"]
    assert (shown["state"], shown["clocked"], shown["now"]) == ("online", False, pytest.approx(time.time(), abs=60))
    clock[0] = 16
    assert board.changes("", 0)["vehicles"]["vehicle-1"]["state"] == "lost"


def test_a_log_that_cannot_be_written_stops_nothing_and_a_restart_keeps_the_output(
    processes, vehicle, broker, tmp_path
):
    (out := tmp_path / "out.jsonl").write_text('{"type": "fix"}\n{"half')
    (tmp_path / "out.gpx").write_text("earlier")
    subscriber = broker.subscriber()
    vehicle.write_config(mqtt={"url": broker.url})
    with Path("/dev/full").open("w") as full:
        arguments = [*FUSION, "run", vehicle.config, "--out", out, "--out", tmp_path / "out.gpx"]
        process = subprocess.Popen(arguments, stdout=full, stderr=full, env=ENVIRONMENT)
    processes.callback(process.kill)
    vehicle.accept()
    until(lambda: subscriber.got("health"))
    vehicle.send("eoir", b"noise\n")
    sent = vehicle.play(2, speed=1)
    until(lambda: len(subscriber.got("fix")) == sent)
    process.terminate()
    assert process.wait(20) == 0
    earlier, _, rest = out.read_text().split("\n", 2)
    assert (earlier, len(json_lines(rest, "fix")), (tmp_path / "out.1.gpx").read_text()) == (
        '{"type": "fix"}',
        sent,
        "earlier",
    )


def test_a_task_that_dies_is_named_and_started_again():
    async def job():
        tries.append(tasks.faults())
        return 1 / (len(tries) - 1)

    async def main():
        await tasks.start("publishing", job)

    tries, tasks = [], Supervisor()
    asyncio.run(main())
    assert tries == [[], ["internal error in publishing (division by zero); it starts again"]]


@pytest.mark.parametrize("flood", ["junk", "objects"])
@pytest.mark.slow
def test_a_flood_costs_a_good_source_nothing_and_health_names_it(processes, vehicle, broker, tmp_path, flood):
    def pour():
        with contextlib.suppress(OSError):
            for step in range(55):
                crowd = (dict(x_px=n % 40 * 45, y_px=n // 40 * 40, range_m=300, camera="other") for n in range(1000))
                now = dict(type="observation", time=vehicle.scene.start + 0.1 + step / 10)
                link.sendall(
                    b"x\n" * 50_000
                    if flood == "junk"
                    else "".join(json.dumps(now | each) + "\n" for each in crowd).encode()
                )
                time.sleep(0.1)

    server, subscriber = (
        processes.enter_context(socket.create_server(("127.0.0.1", port := free_port()))),
        broker.subscriber(),
    )
    subscriber.client.unsubscribe("fusion/#")
    subscriber.client.subscribe("fusion/v1/+/health")
    config = vehicle.scene.config()
    sections = {
        "source.bad": {"url": f"tcp://127.0.0.1:{port}", "protocol": "json"},
        "camera.other": config["camera.eoir"] | {"gimbal": "none"},
        "source.eoir": {"url": f"tcp://127.0.0.1:{vehicle.tcp_port}", "protocol": "json", "camera": "eoir"},
    }
    process = vehicle.run(
        "--out", tmp_path / "out.jsonl", "--record", tmp_path / "a.mcap", mqtt={"url": broker.url}, **sections
    )
    link = processes.enter_context(server.accept()[0])
    threading.Thread(target=pour, daemon=True).start()
    sent = vehicle.play(6, speed=1)
    until(lambda: "overload: bad" in str(subscriber.got("health")[-1]["faults"]))
    stop(process)
    times = [packet.timestamp for packet in subscriber.packets if packet.topic.endswith("health")]
    assert len(times) > 0.7 * (times[-1] - times[0])
    assert (tmp_path / "out.jsonl").read_text().count('"id":"object-0","label":null,"method"') == sent
    if flood == "junk":
        assert command("replay", tmp_path / "a.mcap", "--out", "-").stdout == (tmp_path / "out.jsonl").read_text()


def test_a_sighting_is_answered_at_once_unless_waiting_pays():
    for errors, waits in (
        ({}, False),
        (dict(horizontal_m=0.01, yaw_deg=0.002, tilt_deg=0.002, gimbal_deg=0.001), True),
    ):
        bench = Bench(errors=errors, terrain={"surface_hae_m": 900})
        for step in range(101):
            bench.pose(step / 50, north=step / 5, yaw=step / 10 + step % 3 / 50, el=-30)
            bench.send("observation", step / 50, **CENTRE) if step % 10 == 5 else None
        for range_m in (200, None):
            bench.results.clear()
            bench.sight(2.012 if range_m else 2.013, range_m=range_m)
            assert len(bench.of(Fix)) == (not waits)
