import os
import signal
import subprocess

import pytest

from fusion.simulation.drive import Drive
from tests.parts import ENVIRONMENT, FUSION, ROOT, Vehicle, command, free_port, json_lines, stop, until
from tests.scenes import Scene

SAMPLE = ROOT / "replay_data/circling"


def test_the_demo_shows_tracks_and_how_to_subscribe(tmp_path):
    shown = command("demo", "--seconds", 3, "--platform", "heli", "--out", tmp_path / "a.geojson").stdout
    assert "heli find heli-1 " in shown
    assert all(f'"kind":"{kind}"' in (tmp_path / "a.geojson").read_text() for kind in ("find", "searched"))
    assert "mosquitto_sub -h 127.0.0.1 -p" in shown
    assert all(f" {label} confirmed 46.5" in shown for label in ("person", "hiker", "truck"))


def test_the_sample_is_what_the_simulator_makes(tmp_path):
    Drive().save(tmp_path, 20)
    assert len(json_lines(command("replay", tmp_path, "--out", "-").stdout, "fix")) == 582
    assert (tmp_path / "fusion.toml").read_text() == (SAMPLE / "fusion.toml").read_text()


def test_replay_sums_up_and_is_the_same_each_time(tmp_path):
    first = command("replay", SAMPLE, "--out", tmp_path / "a.jsonl")
    second = command("replay", SAMPLE / "fusion.toml", "--out", "-")
    assert (tmp_path / "a.jsonl").read_text() == second.stdout
    assert first.stdout == second.stderr
    assert "Fixes          582 (582 laser)\nTracks         3\nRejected       0" in first.stdout


def test_bare_logs_take_their_settings_from_a_config():
    logs = [SAMPLE / name for name in ("gps.nmea", "ans.jsonl", "eoir.jsonl")]
    assert "no_fov: 582" in command("replay", *logs).stdout
    with_config = command("replay", *logs, "--config", SAMPLE / "fusion.toml", "--out", "-")
    assert with_config.stdout == command("replay", SAMPLE, "--out", "-").stdout


def test_replay_shows_a_progress_bar_on_a_terminal():
    master, terminal = os.openpty()
    subprocess.run(
        [*FUSION, "replay", SAMPLE],
        stderr=terminal,
        stdout=subprocess.DEVNULL,
        env=ENVIRONMENT | {"TERM": "xterm"},
        check=True,
    )
    assert b"Replaying" in os.read(master, 65536)


def test_replay_publishes_only_when_told_and_watch_shows_it(processes, broker, tmp_path):
    scene, subscriber = Scene(), broker.subscriber()
    scene.write(tmp_path / "drive", scene.config() | {"mqtt": {"url": broker.url}})
    command("replay", tmp_path / "drive")
    assert not subscriber.packets
    command("replay", tmp_path / "drive", "--mqtt", broker.url)
    until(lambda: subscriber.states() == ["online", "offline"])
    assert len(subscriber.got("fix")) == 90
    assert [track["state"] for track in subscriber.got("track")].count("confirmed") == 89
    watcher = processes.fusion("watch", broker.url)
    until(lambda: "test-1 is offline" in watcher.output())
    command("replay", tmp_path / "drive", "--mqtt", broker.url)
    until(lambda: "object-0 ended 47.300360, 11.399669" in watcher.output())
    stop(watcher)


@pytest.mark.slow
def test_replay_to_an_absent_broker_fails_and_leaves_no_export(tmp_path):
    done = command(
        "replay", SAMPLE, "--mqtt", f"mqtt://127.0.0.1:{free_port()}", "--out", tmp_path / "a.jsonl", status=1
    )
    assert "refused" in done.stderr
    assert not list(tmp_path.iterdir())


def test_a_reader_that_leaves_is_no_failure():
    process = subprocess.Popen(
        [*FUSION, "replay", SAMPLE, "--out", "-"], stdout=subprocess.PIPE, stderr=subprocess.PIPE, env=ENVIRONMENT
    )
    process.stdout.readline()
    process.stdout.close()
    assert (process.wait(), b"Error" in process.stderr.read()) == (0, False)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("name", ["demo", "run", "replay", "watch", "check"])
def test_a_signal_ends_any_command_cleanly(name, number, processes):
    vehicle, nowhere = Vehicle(processes, Scene()), f"mqtt://127.0.0.1:{free_port()}"
    vehicle.write_config(mqtt={"url": nowhere})
    arguments = {
        "demo": [],
        "run": [vehicle.config],
        "replay": [SAMPLE, "--speed", 1, "--out", "-"],
        "watch": [nowhere],
        "check": [vehicle.config, "--listen", "--seconds", 100],
    }
    process = processes.fusion(name, *arguments[name])
    until(process.output)
    stop(process, number)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["replay", "absent.log"], "absent.log: no such file"),
        (["replay", SAMPLE, "--out", "a.xyz"], "the extension must be one of"),
        (["replay", SAMPLE, "--out", SAMPLE / "ans.jsonl"], "is an input"),
        (["replay", SAMPLE, "--start", "noon"], "--start is 'noon'"),
        (["run", SAMPLE], "use fusion replay"),
        (["watch", "localhost"], "is no broker"),
        (["check", "absent.toml"], "absent.toml: No such file"),
        (["dance"], "No such command"),
    ],
)
def test_a_wrong_call_exits_2(arguments, words):
    assert words in command(*arguments, status=2).stderr
