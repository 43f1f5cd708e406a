"""Real vehicles' programs, the fleet's, Mosquitto and a browser."""

import socket
import threading

import pytest
from playwright.sync_api import expect

from tests.flights import CONSTANT, DRIFTING, GROUND
from tests.outputs.test_map import address
from tests.parts import Processes, Vehicle, command, json_lines, stop, until
from tests.radio import Radio
from tests.scenes import Scene, circling, columns, moving

THINGS = [moving(25, -10), moving(-20, 18), moving(-5, -30), moving(10, 25, 0.9, 0.8)]


def scene_of(k):
    path = circling(220 + 30 * k, 12 * (-1) ** k, 140)
    usual = dict(seconds=18, objects=THINGS, fov_deg=(50, 29.4), ranged=lambda frame: False, named=False, frame_hz=4)
    usual |= dict(errors=DRIFTING | {"terrain_m": 0.1}, correlation_s=30.0, constant=CONSTANT, attitude_hz=20, seed=k)
    aim, actual = lambda t: columns(t, 0, 0, 0), {"heading_deg": k - 1.0}
    return Scene(**usual, path=lambda t: path(t + 30 * k), aim=aim, actual=actual, noisy=True)


def play(vehicles, to_s):
    threads = [threading.Thread(target=vehicle.play, args=(to_s, 1.0)) for vehicle in vehicles]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


def finds_on(subscriber):
    last = {each["find_id"]: each for each in subscriber.got("find") if each["platform"] == "fleet"}
    return {each["number"]: each for each in last.values() if each["state"] != "merged"}


def tracks_on(subscriber, since):
    tracks = (each for each in subscriber.got("track") if each["platform"] == "fleet" and each["state"] != "ended")
    return {(each["track_id"], *each["seen_by"]) for each in tracks if each["time"] > Scene.start + since}


@pytest.mark.slow
def test_three_vehicles_with_one_cut_off_and_back_and_a_restart_of_the_fleet(processes, broker, page, tmp_path):
    subscriber, radio, vehicles = broker.subscriber(), Radio(processes, broker.port, 1e9), []
    (tak := processes.enter_context(socket.socket(type=socket.SOCK_DGRAM))).bind(("127.0.0.1", 0))
    arguments = (
        "fleet",
        broker.url,
        "--search",
        tmp_path / "base.finds",
        "--cot",
        "udp://{}:{}".format(*tak.getsockname()),
    )
    fleet, site = processes.fusion(*arguments), processes.fusion("map", broker.url, "--port", 0)
    for k, name in enumerate("abc"):
        (tmp_path / name).mkdir()
        vehicles.append(vehicle := Vehicle(processes.enter_context(Processes(tmp_path / name)), scene_of(k)))
        platform, link = vehicle.scene.config()["platform"] | {"id": name}, radio if name == "c" else broker
        vehicle.run(platform=platform, mqtt={"url": link.url}, **GROUND)
    until(lambda: len(subscriber.states()) == 4)
    play(vehicles, 5)
    names = {name for name, *_ in tracks_on(subscriber, 3.5)}
    assert len(names) == 4
    radio.down = True
    play(vehicles, 11)
    assert tracks_on(subscriber, 9.5) == {(name, *"ab") for name in names}
    radio.come_back()
    watch = processes.fusion("watch", broker.url)
    play(vehicles, 18)
    assert tracks_on(subscriber, 16) == {(name, *"abc") for name in names}
    before = finds_on(subscriber)
    assert [each["seen_by"] for each in before.values()] == [list("abc")] * 4
    until(lambda: watch.output().count("fleet find") >= 4)
    assert {line.split()[0] for line in watch.output().splitlines() if " find " in line} == {"fleet"}
    events = b"".join(tak.recv(65_536) for _ in range(40)).decode()
    assert all(f'callsign="{name}"' in events for name in "abc")

    page.goto(address(site))
    expect(rows := page.locator("#finds li")).to_have_count(4)
    expect(rows.first).to_contain_text("a, b, c")
    rows.first.locator("button").first.click()
    page.click("#confirm")
    until(lambda: finds_on(subscriber)[max(before)]["verdict"] == "confirmed")
    page.locator("#vehicles .name", has_text="b:").click()
    expect(rows.first).to_contain_text("· b")
    page.select_option("#filter-vehicle", "")
    expect(rows).to_have_count(12)

    stop(fleet)
    fleet = processes.fusion(*arguments)
    until(lambda: not {each["run_id"] for each in finds_on(subscriber).values()} & {before[max(before)]["run_id"]})
    command("fleet", broker.url, "--search", tmp_path / "other.finds", status=2)
    stop(fleet)
    after = finds_on(subscriber)
    assert {n: each["parts"] for n, each in after.items()} == {n: each["parts"] for n, each in before.items()}
    assert after[max(before)]["verdict"] == "confirmed"


@pytest.mark.slow
def test_the_demo_of_three(tmp_path):
    done = command("demo", "--vehicles", 3, "--port", 0, "--seconds", 5, "--out", tmp_path / "out.jsonl")
    finds = json_lines((tmp_path / "out.jsonl").read_text(), "find")
    assert {each["platform"] for each in finds} == {"fleet"}, done.stderr
    assert max(len(each["seen_by"]) for each in finds) > 1


@pytest.mark.parametrize(
    "arguments", [("mqtt://127.0.0.1", "replay_data"), ("replay_data", "--cot", "udp://127.0.0.1:1")]
)
def test_a_broker_and_logs_do_not_mix(arguments):
    assert "give one broker, or else logs" in command("fleet", *arguments, status=2).stderr
