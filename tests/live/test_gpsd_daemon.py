"""The real gpsd, with receivers on pseudo-terminals."""

import os
import socket
import subprocess
import time
import tty

import msgspec
import numpy as np
import pytest
from pytest import approx

import fusion
from fusion import Fix, Platform
from tests.drivers.samples import gga, rmc
from tests.parts import Vehicle, accepts, command, free_port, json_lines, program, stop, until
from tests.scenes import Scene, only, toml

pytestmark = pytest.mark.slow
BEGAN = time.monotonic()


class Gpsd:
    """It has shared memory of its own, or it would hand its made-up time to this computer's NTP daemon."""

    def __init__(self, processes):
        self._processes, self.port = processes, free_port()
        self.url, self._control = f"gpsd://127.0.0.1:{self.port}", processes.folder / "gpsd.sock"
        self._apart = [program("unshare"), "--ipc", *["--map-current-user"] * bool(os.getuid())]
        if subprocess.run([*self._apart, "true"], capture_output=True).returncode:
            (pytest.fail if os.environ.get("CI") else pytest.skip)("gpsd cannot be given an IPC namespace here")

    def start(self, *receivers):
        options = "-N", "-b", "-S", self.port, "-F", self._control
        self.process = self._processes.start(
            *self._apart,
            program("gpsd"),
            *options,
            *(each.path for each in receivers),
            DBUS_SYSTEM_BUS_ADDRESS=f"unix:path={self._processes.folder}/no-bus",
        )
        until(lambda: accepts(self.port) or self.process.poll() is not None)
        assert self.process.poll() is None, self.process.output()
        return self

    def hotplug(self, sign, receiver):
        """What udev has gpsdctl do."""
        with socket.socket(socket.AF_UNIX) as control:
            control.connect(str(self._control))
            control.sendall(f"{sign}{receiver.path}\r\n".encode())
            assert b"OK" in control.recv(100)


class Receiver:
    def __init__(self, processes, **fix):
        self._wire, port = os.openpty()
        tty.setraw(port)
        os.set_blocking(self._wire, False)
        self.path, self._fix = os.ttyname(port), fix
        os.fchmod(port, 0o666)  # gpsd gives up root before it opens a port
        for descriptor in (self._wire, port):
            processes.callback(os.close, descriptor)

    def send(self, text):
        try:
            os.write(self._wire, text.encode())
        except BlockingIOError:  # nobody reads it yet
            return

    def tick(self):
        minutes, hundredths = divmod(round(100 * (time.monotonic() - BEGAN)), 6000)
        clock = f"{12 + minutes // 60}{minutes % 60:02}{hundredths / 100:05.2f}"
        self.send(gga(clock, **self._fix) + rmc(clock, place=self._fix.get("place", "4730.0000,N,01115.0000,E")))


def configure(folder, source, **sections):
    (folder / "fusion.toml").write_text(toml({"source.gps": source} | sections))
    return folder / "fusion.toml"


def test_a_day_of_mishaps_and_its_recording(processes, broker, tmp_path):
    gpsd, subscriber = Gpsd(processes), broker.subscriber()
    first, second = Receiver(processes), Receiver(processes)
    config = configure(tmp_path, {"url": gpsd.url}, mqtt={"url": broker.url}, record={"path": "day/"})
    process = processes.fusion("run", config, "--out", tmp_path / "live.jsonl")

    def health():
        return [{"state": "", "messages": 0, "unused": {}}, *(h["sources"]["gps"] for h in subscriber.got("health"))][
            -1
        ]

    def positions_come(receiver):
        before = len(subscriber.got("platform"))
        until(lambda: receiver.tick() or (len(subscriber.got("platform")) > before + 5 and health()["state"] == "ok"))

    until(lambda: "gpsd is not running" in (health().get("last_error") or ""))
    gpsd.start()
    until(lambda: "gpsd has no device" in str(health()["unused"]))
    assert health()["state"] == "silent"
    gpsd.hotplug("+", first)
    positions_come(first)
    gpsd.hotplug("-", first)
    until(lambda: f"gpsd has lost {first.path}" in str(health()["unused"]) and health()["state"] == "silent")
    gpsd.hotplug("+", second)
    positions_come(second)
    gpsd.process.kill()
    until(lambda: health()["state"] == "disconnected")
    gpsd.start(second)
    positions_come(second)
    stop(process)

    live = json_lines((tmp_path / "live.jsonl").read_text(), "platform")
    assert {(p["lat_deg"], p["hae_m"]) for p in live} == {(47.5, 789.0)}
    assert json_lines(command("replay", tmp_path / "day", "--out", "-").stdout, "platform") == live


def test_sightings_are_placed_from_gpsds_positions(processes, tmp_path):
    scene, receiver = Scene(seconds=4), Receiver(processes)
    gpsd, vehicle = Gpsd(processes).start(receiver), Vehicle(processes, scene)
    send = vehicle.send
    vehicle.send = lambda source, data: receiver.send(data.decode()) if source == "gps" else send(source, data)
    out, sections = tmp_path / "live.jsonl", {"source.gps": {"url": gpsd.url}, "record": {"path": "day/"}}
    process = vehicle.run("--out", out, **sections)
    until(lambda: receiver.send(gga(quality=0) + rmc(status="V")) or "gps: " + receiver.path in process.output())
    sent = vehicle.play(4, speed=1)
    stop(process)
    live = json_lines(out.read_text(), "fix")
    kept, errors = scene.errors_of(msgspec.convert(live, list[Fix]))
    assert len(kept) > sent / 2
    assert np.median(np.linalg.norm(errors, axis=1)) < 0.05
    assert json_lines(command("replay", tmp_path / "day", "--out", "-").stdout, "fix") == live


def test_listening_to_one_of_two_receivers_and_by_the_wrong_url(processes, tmp_path):
    receivers = Receiver(processes), Receiver(processes, place="4830.0000,N,01115.0000,E")
    gpsd = Gpsd(processes).start(*receivers)
    wrong = {"source.wrong": {"url": f"tcp://127.0.0.1:{gpsd.port}", "protocol": "nmea"}}
    config = configure(tmp_path, {"url": gpsd.url + receivers[1].path}, **wrong)
    process = processes.fusion("check", config, "--listen", "--seconds", 5)
    until(lambda: [each.tick() for each in receivers] and process.poll() is not None)
    shown = process.output()
    assert process.returncode == 0, shown
    assert f"not used: {receivers[0].path} is not this source's device" in shown
    assert f'this is gpsd; write url = "{gpsd.url}"' in shown
    assert "Missing for a fix: a true heading" in shown


@pytest.mark.parametrize("stamps", [[], ["-u"], ["-uu"]], ids=str)
def test_what_gpspipe_saves_replays_with_an_honest_height(processes, tmp_path, stamps):
    """Here gpsd's own geoid is 4 m too low."""
    receiver, log = Receiver(processes, separation=""), tmp_path / "saved.log"
    gpsd = Gpsd(processes).start(receiver)
    process = processes.start(program("gpspipe"), "-w", *stamps, "-n", 20, "-o", log, f"127.0.0.1:{gpsd.port}")
    until(lambda: receiver.tick() or process.poll() is not None)
    platforms = only(Platform, fusion.replay(log))
    assert len(platforms) >= 5
    assert [p.msl_m for p in platforms] == approx([820.0] * len(platforms))
