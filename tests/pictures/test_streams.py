"""Against gst-rtsp-server, whose pictures show when they were made."""

import base64
import contextlib
import io
import itertools
import json
import logging
import pickle
import signal
import socket
import subprocess
import threading
import time
import urllib.request
from pathlib import Path

import av
import numpy as np
import pymap3d as pm
import pytest
from PIL import Image
from playwright.sync_api import expect
from pytest import approx

import fusion
from tests.bench import T0
from tests.outputs.test_map import address
from tests.parts import command, free_port, program, stop, until
from tests.pictures.making import SIZE, SPOT, brightest, film
from tests.scenes import only, toml

SECRET = "correct-horse"
PYTHON = "/usr/bin/python3"


@pytest.fixture(autouse=True)
def deadline():
    """`frames` waits for ever for a stream that has gone."""
    before = signal.signal(signal.SIGALRM, lambda *_: pytest.fail("waited in vain"))
    signal.alarm(120)
    yield
    signal.alarm(0)
    signal.signal(signal.SIGALRM, before)


class Camera:
    def __init__(self, processes, transport="tcp", password=None):
        if subprocess.run([program(PYTHON), "-c", "import gi; gi.require_version('GstRtspServer', '1.0')"]).returncode:
            program("gst-rtsp-server")
        self._processes, self.port = processes, free_port()
        self._arguments = self.port, transport, *filter(None, [password])
        login = f"admin:{password}@" if password else ""
        self.url = f"udp://127.0.0.1:{self.port}" if transport == "ts" else f"rtsp://{login}127.0.0.1:{self.port}/main"

    def start(self):
        self.process = self._processes.start(PYTHON, Path(__file__).with_name("rtsp_server.py"), *self._arguments)
        until(lambda: "ready" in self.process.output() or self.process.poll() is not None)
        assert self.process.poll() is None, self.process.output()
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()


def made(image):
    return sum(int(bit) << place for place, bit in enumerate((image[20::40, 20::40, 1] > 128).flat)) / 1000


def test_a_frame_still_unpacks_as_three(tmp_path):
    number, _, image = frame = next(fusion.frames(f"file://{film(tmp_path / 'a.ts', 0.2)}"))
    assert (number, image.shape, frame.skipped) == (0, (240, 320, 3), 0)
    frame.skipped = 2
    assert pickle.loads(pickle.dumps(frame)).skipped == 2


@pytest.mark.slow
@pytest.mark.parametrize("transport", ["tcp", "udp", "ts"])
def test_a_slow_detector_gets_the_newest_frame_with_its_true_time(processes, transport):
    camera, rows, threads = Camera(processes, transport).start(), [], threading.enumerate()
    for frame in itertools.islice(fusion.frames(camera.url, delay_s=0.25), 20):
        rows.append((frame.number, frame.skipped, made(frame.image), frame.time + 0.25, time.time()))
        time.sleep(0.2)
    assert threading.enumerate() == threads
    numbers, skipped, true, stated, given = np.array(rows).T
    assert np.median((given - true)[10:]) < 0.5  # were none skipped, it would be 2 s
    assert (np.median(stated - true), max(abs(stated - true))) == (approx(0, abs=0.03), approx(0, abs=0.2))
    assert list(np.diff(numbers)) == list(skipped[1:] + 1)
    assert sum(skipped[1:] + 1) == approx(15 * (true[-1] - true[0]), rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("transport", ["tcp", "udp", "ts"])
def test_frames_says_that_the_stream_is_down_and_goes_on_when_it_is_back(processes, caplog, monkeypatch, transport):
    def detect():
        for _, stated, image in fusion.frames(camera.url, wait=True):
            rows.append((made(image), stated))
            if over.is_set():
                break

    def pictures_come():
        now = time.time()
        until(lambda: sum(true > now for true, _ in rows) > 5)

    monkeypatch.setattr(logging.getLogger("fusion"), "handlers", [caplog.handler])
    camera, rows, over, threads = Camera(processes, transport), [], threading.Event(), threading.enumerate()
    (detector := threading.Thread(target=detect, daemon=True)).start()
    until(lambda: transport == "ts" or "refused" in caplog.text)
    camera.start()
    pictures_come()
    caplog.clear()
    camera.process.send_signal(signal.SIGSTOP if transport == "udp" else signal.SIGKILL)
    until(lambda: f"127.0.0.1:{camera.port}" in caplog.text and "trying again" in caplog.text)
    camera.kill()
    camera.start()
    pictures_come()
    over.set()
    detector.join(30)
    assert threading.enumerate() == threads
    assert max(abs(stated - true) for true, stated in rows) < 0.2


@pytest.mark.slow
def test_a_refused_password_is_in_no_exception_and_not_in_ffmpegs_log(processes, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("fusion"), "handlers", [caplog.handler])
    camera, threads = Camera(processes, password=SECRET).start(), threading.enumerate()
    host = f"127.0.0.1:{camera.port}"
    caplog.set_level(1, "libav")
    av.logging.set_level(av.logging.TRACE)
    processes.callback(av.logging.set_level, None)
    for url, cause in (
        (f"rtsp://admin:wrong-{SECRET}@{host}/main", "401"),
        (f"rtsp://{host}/main?password={SECRET}", "401"),
        (f"rtsp://{host}/user=admin&password={SECRET}", "404"),
    ):
        with pytest.raises(ValueError, match=f"{host}.*{cause}") as caught:
            next(fusion.frames(url))
        assert (SECRET in str(caught.value), caught.value.__context__) == (False, None)
    assert made(next(fusion.frames(f"{camera.url}?password={SECRET}")).image) == approx(time.time(), abs=10)
    assert SECRET not in caplog.text
    assert "trying again" not in caplog.text
    assert threading.enumerate() == threads


@pytest.mark.slow
def test_klv_dates_a_slow_detectors_frames_through_a_restart_with_other_pids(tmp_path):
    def send():
        for first_pid, name in ((256, "a.ts"), (300, "b.ts")):
            url, options = (
                f"udp://127.0.0.1:{port}?pkt_size=1316&localaddr=127.0.0.1",
                {"mpegts_start_pid": str(first_pid)},
            )
            with av.open(tmp_path / name) as source, av.open(url, "w", "mpegts", options) as link:
                streams = [link.add_stream_from_template(source.streams.video[0]), link.add_data_stream("klv")]
                began = time.monotonic()
                for packet in (each for each in source.demux() if each.dts is not None):
                    time.sleep(max(began + packet.dts / 90_000 - 0.3 - time.monotonic(), 0))
                    packet.dts, packet.pts = (each + (first_pid > 256) * 270_000 for each in (packet.dts, packet.pts))
                    packet.stream = streams[packet.stream.index]
                    link.mux(packet)

    port, starts = free_port(), {"a.ts": T0, "b.ts": T0 + 3}
    true = {f.time: f.image for name, start in starts.items() for f in fusion.frames(film(tmp_path / name, 3, start))}
    (sender := threading.Thread(target=send)).start()
    seen = []
    for frame in fusion.frames(f"udp://127.0.0.1:{port}"):
        seen.append(frame)
        if frame.time > T0 + 4:
            break
        time.sleep(0.2)
    sender.join()
    assert sum(frame.skipped for frame in seen) > len(seen)
    for frame in seen:
        assert brightest(frame.image) == approx(brightest(true[frame.time]), abs=0.01)


def write_config(folder, url, **more):
    source = {"url": f"udp://127.0.0.1:{(port := free_port())}", "protocol": "json"}
    camera = {"size_px": list(SIZE), "gimbal": "earth"}
    sections = {"source.pose": source, "camera.eo": camera, "video": {"url": url}}
    (folder / "fusion.toml").write_text(toml(sections | more))
    return port


@pytest.mark.slow
def test_check_listens_to_the_video(processes, tmp_path):
    camera = Camera(processes, "udp", SECRET)
    write_config(tmp_path, f"{camera.url}?password={SECRET}")
    down = command("check", tmp_path, "--listen", "--seconds", 1)
    camera.start()
    up = command("check", tmp_path, "--listen", "--seconds", 4)
    assert f"video: rtsp://127.0.0.1:{camera.port}/...\n  the link is down: " in down.stdout
    size, _, rate = up.stdout.partition("frames of ")[2].partition(" Hz")[0].rpartition(" ")
    assert (size.startswith("320 × 240"), float(rate)) == (True, approx(15, abs=3))
    assert SECRET not in down.stdout + down.stderr + up.stdout + up.stderr


class Flight(threading.Thread):
    """East at 20 m/s, looking straight down. Its clock is `ahead_s` of the computer's."""

    def __init__(self, port):
        super().__init__(daemon=True)
        self.port, self.began, self.ahead_s, self.over = port, time.time(), 0.0, threading.Event()

    def run(self):
        with socket.socket(type=socket.SOCK_DGRAM) as link:
            while not self.over.wait(0.05):
                lat, lon, hae = map(float, pm.ned2geodetic(0, 20 * ((now := time.time()) - self.began), -100, *SPOT))
                for message in (
                    dict(type="position", lat_deg=lat, lon_deg=lon, hae_m=hae),
                    dict(type="gimbal", az_deg=0, el_deg=-90, hfov_deg=20),
                ):
                    link.sendto(json.dumps(message | {"time": now + self.ahead_s}).encode(), ("127.0.0.1", self.port))

    def time_over(self, place):
        return self.began + pm.geodetic2ned(place.lat_deg, place.lon_deg, SPOT[2], *SPOT)[1] / 20


@pytest.mark.slow
def test_a_frozen_picture_is_shown_as_such_and_a_click_on_it_has_its_own_pose(processes, broker, page, tmp_path):
    def video_is(state):
        since = len(subscriber.got("health"))
        return until(lambda: [each for each in subscriber.got("health")[since:] if each["video"]["state"] == state])[0]

    camera, subscriber, name = (
        Camera(processes, password=SECRET).start(),
        broker.subscriber(),
        page.locator("#picture-name"),
    )
    sections = {"mqtt": {"url": broker.url}, "terrain": {"surface_hae_m": SPOT[2]}}
    (flight := Flight(write_config(tmp_path, f"{camera.url}?password={SECRET}", **sections))).start()
    processes.callback(flight.join)
    processes.callback(flight.over.set)
    process = processes.fusion("run", tmp_path, "--map", "--port", 0, "--record", tmp_path / "a.mcap")
    page.goto(url := address(process))
    expect(name).to_contain_text("Live")
    assert not video_is("ok")["faults"]
    page.click("#hold")
    expect(name).to_contain_text("Held")
    page.click("#hold")
    expect(name).to_contain_text("Live")

    camera.process.send_signal(signal.SIGSTOP)
    time.sleep(1.5)
    assert json.load(urllib.request.urlopen(url + "picture/0.0/0"))["fault"].startswith("Not live")
    expect(name).to_contain_text("Not live")
    expect(page.locator("#pane")).to_have_class("frozen")
    assert "no picture" in (down := video_is("disconnected"))["video"]["last_error"]
    expect(page.locator("#vehicles")).to_contain_text(f"video rtsp://127.0.0.1:{camera.port}/...: no ")
    jpeg = base64.b64decode(page.locator("#picture").get_attribute("src").partition(",")[2])
    true = made(np.array(Image.open(io.BytesIO(jpeg))))
    page.locator("#frame").click()
    page.click("#make")
    until(lambda: subscriber.got("find"))
    assert down["time"] - true > 2.5

    flight.ahead_s = -3.0  # the picture's time now belongs to a later pose
    until(lambda: subscriber.got("health")[-1]["sources"]["pose"]["clock_offset_s"] < -2)
    page.locator("#frame").click()
    page.click("#make")
    expect(page.locator("#picture-fault")).to_contain_text("clock has stepped")

    camera.process.send_signal(signal.SIGCONT)
    expect(name).to_contain_text("Live")
    assert video_is("ok")["video"]["errors"] >= 1
    process.send_signal(signal.SIGSTOP)
    with contextlib.ExitStack() as stack:
        stack.callback(process.send_signal, signal.SIGCONT)
        expect(name).to_contain_text("Not live: the map's server does not answer")
    seen = page.content().encode() + urllib.request.urlopen(url + "state/none/0").read()
    page.goto("about:blank")
    stop(process)
    (fix,) = only(fusion.Fix, fusion.replay(tmp_path / "a.mcap"))
    assert flight.time_over(fix) == approx(true, abs=0.15)
    seen += process.output().encode() + (tmp_path / "a.mcap").read_bytes()
    assert SECRET.encode() not in seen + b"".join(packet.payload for packet in subscriber.packets)
