"""In a real browser."""

import io
import json
import socket
import threading
import time
import urllib.request
from types import SimpleNamespace

import pytest
from PIL import Image
from playwright.sync_api import expect

import fusion
from tests.outputs.test_map import address
from tests.parts import command, free_port, stop, until
from tests.pictures.making import apart_m, brightest, film, photo
from tests.review.desks import waypoints
from tests.scenes import only, toml


def click_the_spot(page, url):
    """Where the eye sees it. Gives the find."""
    hidden = page.locator("#frame .leaflet-control-container")
    hidden.evaluate("controls => controls.hidden = true")
    shown = Image.open(io.BytesIO(page.locator("#picture").screenshot())).convert("RGB")
    x, y = (at + 3 for at in brightest(shown.crop((3, 3, shown.width - 3, shown.height - 3))))  # the edge is the page's
    box = page.locator("#picture").bounding_box()
    page.mouse.click(box["x"] + x + 0.5, box["y"] + y + 0.5)
    page.click("#make")

    def marked():
        entries = json.load(urllib.request.urlopen(url + "state/none/0"))["search"].values()
        return [SimpleNamespace(**each) for each in entries if each and each.get("origin") == "marked"]

    (find,) = until(marked)
    expect(page.locator("#finds .crop:visible").first).to_be_visible()
    return find


@pytest.mark.parametrize("kind", ["photos", "video"])
def test_a_click_on_a_replays_picture_makes_a_find(processes, page, tmp_path, kind):
    (folder := tmp_path / "flight").mkdir()
    for second in range(0, 12, 4) if kind == "photos" else ():
        photo(folder / f"{second}.jpg", second)
    source, clicks = film(folder / "a.ts") if kind == "video" else folder, tmp_path / "clicks.jsonl"
    (tmp_path / "c.toml").write_text("[search]\nshots = false\n")
    arguments = "--config", tmp_path / "c.toml", "--map", "--port", 0, "--speed", 0.01, "--clicks", clicks
    arguments += "--out", tmp_path / "a.gpx"
    page.goto(url := address(processes.fusion("replay", source, *arguments)))
    expect(page.locator("#picture-name")).to_contain_text("2026")
    page.click("#later")
    expect(page.locator("#picture-name")).to_contain_text("4.jpg" if kind == "photos" else "Frame")
    expect(page.locator("#pause")).to_have_text("Play")
    page.wait_for_timeout(300)
    assert apart_m(click_the_spot(page, url)) < 1
    expect(page.locator("#spots span")).to_have_count(1)
    page.click("#finds .pick")
    page.fill("#mark-name", "jacket")
    page.click("#save")
    until(lambda: "<name>vehicle-1-1 jacket</name>" in (tmp_path / "a.gpx").read_text())
    command("replay", source, clicks, "--config", tmp_path / "c.toml", "--out", tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text().count("data:image/jpeg") == 1


@pytest.mark.parametrize("where", ["clicks.jsonl", "flight/clicks.jsonl"])
@pytest.mark.slow
def test_the_same_command_again_goes_on_with_its_named_clicks(processes, tmp_path, where):
    (folder := tmp_path / "flight").mkdir()
    photo(folder / "a.jpg")
    arguments = folder, "--map", "--port", 0, "--clicks", tmp_path / where, "--out", (gpx := tmp_path / "a.gpx")
    for count, label in enumerate(("tent", "car"), 1):
        url = address(process := processes.fusion("replay", *arguments))
        click = json.dumps(dict(time=0, number=0, x=0.3 * count, y=0.5, label=label)).encode()
        urllib.request.urlopen(urllib.request.Request(url + "click", click, {"Content-Type": "application/json"}))
        until(lambda label=label: label in gpx.read_text())
        stop(process)
    assert (list(waypoints(gpx.read_bytes())), "2 sightings" in gpx.read_text()) == (
        ["vehicle-1-1 tent", "vehicle-1-2 car"],
        False,
    )


@pytest.mark.slow
def test_a_click_on_a_live_stream_makes_a_find_and_is_recorded(processes, page, tmp_path):
    def send():
        with socket.socket(type=socket.SOCK_DGRAM) as link:
            for at in range(0, len(data), 1316):
                link.sendto(data[at : at + 1316], ("127.0.0.1", port))
                time.sleep(3 * 1316 / len(data))

    data, port = film(tmp_path / "a.ts").read_bytes(), free_port()
    source = {"url": f"udp://127.0.0.1:{port}", "protocol": "klv"}
    (tmp_path / "fusion.toml").write_text(toml({"source.turret": source, "search": {"shots": False}}))
    process = processes.fusion("run", tmp_path, "--map", "--port", 0, "--record", tmp_path / "a.mcap")
    page.goto(url := address(process))
    until(lambda: "is open" in process.output())
    threading.Thread(target=send).start()
    expect(page.locator("#picture-name")).to_contain_text("Live", timeout=20_000)
    page.click("#hold")
    page.wait_for_timeout(300)
    find = click_the_spot(page, url)
    stop(process)
    assert apart_m(find) < 1
    assert only(fusion.Find, fusion.replay(tmp_path / "a.mcap"))[-1].lat_deg == pytest.approx(find.lat_deg, abs=1e-6)
