"""The page, in headless Chromium."""

import io
import json
import re
import socket
import sqlite3
import urllib.error
import urllib.request

import mgrs
import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from fusion.simulation.drive import Drive
from tests.faults import faulty, step
from tests.outputs.test_exports import LABEL, labelled
from tests.parts import ROOT, command, stop, until

SAMPLE = ROOT / "replay_data/circling"
expect.set_options(timeout=30_000)


def address(process):
    return until(lambda: re.search(r"The map is at (\S+)", process.output()))[1]


def row(page, text, kind="tracks"):
    return page.locator(f"#{kind} li", has_text=text).first


def pixels_near(page, colour):
    picture = np.array(Image.open(io.BytesIO(page.locator("#map").screenshot())).convert("RGB"), dtype=int)
    return np.argwhere(np.abs(picture - colour).sum(axis=2) < 12)


@pytest.mark.slow
def test_the_demo_on_the_map(processes, broker, page, tmp_path):
    demo = processes.fusion("demo", "--mqtt", broker.url, "--port", 0)
    with page.expect_response(lambda answer: "/shade/" in answer.url and answer.status == 200):
        page.goto(address(demo))
    expect(page.locator("#notice")).to_contain_text("New find")
    expect(page.locator("#vehicles")).to_contain_text(
        re.compile(r"demo: online, heading \d+°.*gps: \d messages a second")
    )
    place = row(page, "truck").locator(".place")
    expect(place).not_to_have_text(place.inner_text())
    expect(page.locator("#legend")).to_contain_text("ha at 0.3 m a pixel")

    row(page, "tent", "finds").locator(".pick").click()
    expect(page.locator("#details")).to_contain_text(re.compile(r"46° 33\.5\d+′ N.*32T MS 16\d\d\d 56\d\d\d.*MSL.*HAE"))
    page.select_option("#format", "mgrs")
    page.click("#copy")
    copied = r"Find A\d tent: 32T MS 16\d+ 56\d+ ±[\d.]+ m \(90 %\), last seen 20\d\d-.* UTC"
    assert re.fullmatch(copied, page.evaluate("navigator.clipboard.readText()"))
    expect(page.locator("#geo")).to_have_attribute("href", re.compile(r"geo:46\.558\d+,7\.90\d+;u=[\d.]+$"))
    page.click("#measure")
    row(page, "backpack", "finds").locator(".pick").click()
    expect(page.locator("#distance")).to_contain_text(re.compile(r"tent → A\d backpack: 1[12]\d\.\d m at 23\d°"))
    page.click("#measure")
    page.locator("#map").click(position={"x": 70, "y": 400})
    expect(page.locator("#details")).to_contain_text(re.compile(r"Degrees46\.5\d+, 7\.\d+.*Height\d+ m MSL"))

    second = processes.fusion(
        "replay",
        labelled(seconds=120, origin=(46.56, 7.91, 840)).write(tmp_path / "drive"),
        "--speed",
        1,
        "--mqtt",
        broker.url,
    )
    expect(page.locator("#vehicles .name")).to_have_count(2)
    expect(row(page, "Zoë").locator("b")).to_have_text(LABEL)
    row(page, "Zoë").locator(".pick").click()
    expect(page.locator("#selected-name")).to_have_text(LABEL)
    assert page.locator("b b, #selected b").count() == 0
    expect(page.locator("#link")).to_have_text("Live and replay")
    expect(page.locator("#clock")).not_to_contain_text("2026-03-14")
    assert len(pixels_near(page, (156, 54, 181))) > 20  # the second vehicle's colour
    second.kill()
    expect(row(page, "Zoë")).to_have_class(re.compile("stale"))
    expect(page.locator("#vehicles")).to_contain_text("test-1: contact lost")

    broker.stop()
    expect(page.locator("#link")).to_contain_text("Broker unreachable")
    broker.start()
    expect(page.locator("#link")).to_have_text("Live")
    expect(page.locator("#vehicles")).to_contain_text("demo: online")
    page.click("#theme")
    assert len(pixels_near(page, (11, 15, 20))) > 5_000
    page.goto("about:blank")
    stop(demo)


def test_a_replay_shows_a_sensors_fault_from_its_own_time_on(processes, page, tmp_path):
    scene = faulty(north_m=step(40, 10), seconds=20)
    page.goto(address(processes.fusion("replay", scene.write(tmp_path), "--map", "--port", 0, "--speed", 0.01)))
    expect(page.locator("#pause")).to_have_text("Pause")
    expect(page.locator("#vehicles")).not_to_contain_text("GPS")
    page.locator("#seek").fill("0.75")
    expect(page.locator("#vehicles")).to_contain_text("The GPS position jumped")


def test_a_replay_pauses_seeks_and_selects_on_the_map(processes, page):
    page.goto(address(processes.fusion("replay", SAMPLE, "--map", "--port", 0)))
    expect(page.locator("#tracks li")).to_have_count(3)
    page.click("#pause")
    expect(page.locator("#pause")).to_have_text("Play")
    page.locator("#seek").fill("0.76")
    expect(page.locator("#elapsed")).to_have_text("0:15 / 0:20")
    expect(page.locator("#clock")).to_have_text("2026-06-01 10:00:15 UTC")
    expect(row(page, "truck")).to_contain_text("confirmed")
    dots = pixels_near(page, (217, 72, 15))
    y, x = dots[dots[:, 0].argmax()]  # the truck is the southernmost
    page.locator("#map").click(position={"x": int(x), "y": int(y)})
    expect(page.locator("#selected-name")).to_have_text(re.compile(r"\d truck"))
    page.select_option("#speed", "30")
    page.click("#pause")
    expect(page.locator("#elapsed")).to_have_text("0:20 / 0:20")


@pytest.mark.slow
def test_500_tracks_and_a_browser_that_never_reads(processes, broker, page, tmp_path):
    Drive(objects=500, range_m=2000.0, spacing_m=10.0, frame_hz=1).save(tmp_path / "drive", 10)
    url, subscriber = address(processes.fusion("map", broker.url, "--port", 0)), broker.subscriber()
    stuck = processes.enter_context(socket.create_connection(("127.0.0.1", int(url.split(":")[2][:-1]))))
    page.goto(url)
    expect(page.locator("#link")).to_have_text("Live")
    replay = processes.fusion("replay", tmp_path / "drive", "--speed", 1, "--mqtt", broker.url)
    expect(page.locator("#tracks li")).to_have_count(500)
    expect(page.locator("#link")).to_have_text("Replay")
    stuck.sendall(b"GET /state/none/0 HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n" * 200)
    page.locator("#tracks .pick").nth(400).click()
    expect(page.locator("#selected")).to_be_visible()
    assert replay.wait(60) == 0
    until(lambda: len(subscriber.got("fix")) == 5000)
    expect(page.locator("#vehicles")).to_contain_text("sim-1: stopped")


def test_the_page_finds_its_server_again_and_shows_tiles(processes, broker, page, tmp_path):
    tile = io.BytesIO()
    Image.new("RGB", (256, 256), (10, 200, 90)).save(tile, "PNG")
    with sqlite3.connect(tmp_path / "base.mbtiles") as database:
        database.executescript(
            "CREATE TABLE metadata (name, value); CREATE TABLE tiles (zoom_level, tile_column, tile_row, tile_data)"
        )
        database.execute("INSERT INTO tiles VALUES (2, 2, 2, ?)", (tile.getvalue(),))
    first = processes.fusion("map", broker.url, "--port", 0, "--tiles", tmp_path / "base.mbtiles")
    page.goto(url := address(first))
    green = until(lambda: (found := pixels_near(page, (10, 200, 90))).size and [found])[0]
    assert green[:, 0].mean() < 372 < 450 < green[:, 1].mean()  # north-east of the middle
    with pytest.raises(urllib.error.HTTPError, match="403"):
        urllib.request.urlopen(urllib.request.Request(url, headers={"Host": "rebound.example"}))
    stop(first)
    expect(page.locator("#link")).to_contain_text("Map server unreachable")
    processes.fusion("map", broker.url, "--port", url.split(":")[2][:-1])
    expect(page.locator("#link")).to_have_text("Live")
    page.faults[:] = [fault for fault in page.faults if "net::ERR_" not in fault]
    assert "neither an MBTiles file" in command("map", broker.url, "--tiles", tmp_path / "absent", status=2).stderr


def test_mgrs_agrees_with_ngas_geotrans(processes, broker, page):
    page.goto(address(processes.fusion("map", broker.url, "--port", 0)))
    rng = np.random.default_rng(0)
    places = [
        *rng.uniform([-90, -180], [90, 180], (400, 2)).tolist(),
        *rng.uniform([55, 0], [85, 45], (100, 2)).tolist(),
    ]
    ours = page.evaluate(
        f"import('/static/coordinates.js').then(m => {json.dumps(places)}.map(p => m.formats.mgrs(...p)))"
    )
    for text, place in zip(ours, places, strict=True):
        theirs = mgrs.MGRS().toMGRS(*place)
        *square, east, north = text.split()
        assert "".join(square) == theirs[:-10]
        assert (int(east), int(north)) == pytest.approx((int(theirs[-10:-5]), int(theirs[-5:])), abs=1)
