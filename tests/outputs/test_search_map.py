"""Running a search from the page."""

import json
import re
import urllib.error
import urllib.request

import pytest
from playwright.sync_api import expect

from tests.bench import CENTRE, T0
from tests.geolocation.test_site import replayed
from tests.outputs.test_exports import LABEL
from tests.outputs.test_map import address, pixels_near, row
from tests.parts import Vehicle, stop, until
from tests.scenes import Scene, moving

PHONE = {"width": 390, "height": 780}
GROUND = {"surface_hae_m": 600.0}


def post(url, wish, **headers):
    request = urllib.request.Request(
        url + "mark", json.dumps(wish).encode(), {"Content-Type": "application/json"} | headers
    )
    try:
        return urllib.request.urlopen(request).status
    except urllib.error.HTTPError as error:
        return error.code


@pytest.mark.slow
def test_a_mark_shows_on_another_page_and_outlasts_the_broker_and_the_vehicle(processes, broker, page):
    broker.stop()
    broker.config.write_text(broker.config.read_text().replace("persistence true", "persistence false"))
    vehicle = Vehicle(processes, Scene(objects=[moving(40, -25), moving(20, -10)], seconds=12))
    sections = dict(mqtt={"url": broker.start().url}, terrain=GROUND)
    process, maps = vehicle.run(**sections), [processes.fusion("map", broker.url, "--port", 0) for _ in range(2)]
    phone = page.context.new_page()
    phone.set_viewport_size(PHONE)
    for each, server in zip((page, phone), maps, strict=True):
        each.goto(address(server))
    vehicle.play(3)
    row(phone, "object-0", "finds").locator(".pick").click()
    phone.fill("#mark-name", LABEL)
    phone.fill("#mark-note", "<i>waving</i>")
    phone.click("#confirm")
    expect(row(page, "Zoë", "finds")).to_contain_text(re.compile(r"confirmed.*<i>waving</i>"))
    until(lambda: "waving" in (vehicle.config.parent / "test-1.finds").read_text())

    stop(process)
    row(page, "object-1", "finds").locator(".pick").click()
    page.click("#dismiss")  # while the vehicle is away, so that only the maps know
    expect(phone.locator("#find-count")).to_have_text("1 of 2")
    broker.stop()
    expect(page.locator("#link")).to_contain_text("unreachable")
    page.click("#confirm")
    expect(page.locator("#mark-fault")).to_contain_text("was not made")
    page.faults.clear()
    broker.start()
    vehicle.run(**sections)
    vehicle.play(8)
    until(lambda: "dismissed" in (vehicle.config.parent / "test-1.finds").read_text())
    phone.goto(address(processes.fusion("map", broker.url, "--port", 0)))
    expect(phone.locator("#finds b")).to_have_text([re.compile(r"\d " + re.escape(LABEL))])
    phone.select_option("#filter-kind", "dismissed")
    expect(phone.locator("#finds b")).to_have_text([re.compile("object-1")])

    find = broker.subscriber()
    wish = {"platform": "test-1", "find_id": until(lambda: find.got("find"))[0]["find_id"], "note": "x"}
    url, beyond = address(maps[0]), processes.fusion("map", broker.url, "--port", 0, "--host", "127.1")
    assert post(url, wish, Origin="http://other.example") == post(url, wish, **{"Sec-Fetch-Site": "same-site"}) == 403
    assert (
        post(url, wish, Host="rebound.example") == post(address(beyond), wish) == 403
    )  # 127.1 passes for another host
    assert post(url, wish, **{"Content-Type": "text/plain"}) == post(url, wish | {"name": "n" * 81}) == 400
    assert post(url, wish) == 204


@pytest.fixture(scope="module")
def long_log(tmp_path_factory):
    """Six objects close together, seen for the first ten seconds of eleven minutes."""
    objects = [moving(40 + 5 * (k % 2), -25 + 6 * (k // 2)) for k in range(6)]
    scene = Scene(objects=objects, seconds=660, gps_hz=1, attitude_hz=2, frame_hz=1)
    scene.events = [event for event in scene.events if "observation" not in event[2] or event[0] < scene.start + 10]
    return scene.write(tmp_path_factory.mktemp("long"), scene.config() | {"terrain": GROUND})


def test_finds_are_there_ten_minutes_later_and_after_a_reload(processes, page, long_log):
    page.goto(address(processes.fusion("replay", long_log, "--map", "--port", 0)))
    page.click("#pause")
    page.locator("#seek").fill("0.98")
    for size in ({"width": 1280, "height": 800}, PHONE):
        page.set_viewport_size(size)
        page.reload()
        expect(page.locator("#finds .state")).to_have_text(["11 min ago"] * 6)
        expect(page.locator("#tracks li")).to_have_count(0)
        stage, player = (page.locator(name).bounding_box() for name in ("#map", "#player"))
        assert stage["y"] + stage["height"] <= player["y"] + 1
        assert page.evaluate("document.documentElement.scrollWidth") <= size["width"]
        script = "import('/static/main.js').then(({scene}) => [scene.labels.boxes, scene.spots.map(s => [s.x, s.y])])"
        boxes, dots = until(lambda script=script: (drawn := page.evaluate(script))[0][2:] and drawn)
        assert not [
            1
            for b in boxes
            for x, y in dots
            if b["left"] - 4 < x < b["right"] + 4 and b["top"] - 4 < y < b["bottom"] + 4
        ]
    before = len(pixels_near(page, (244, 175, 174)))
    page.click("#gaps")
    until(lambda: len(pixels_near(page, (244, 175, 174))) > before + 50)
    page.fill("#filter-text", "3")
    expect(page.locator("#finds b")).to_have_text([re.compile("^test-1-3 ")])
    page.fill("#filter-text", "")
    page.locator("#seek").fill("0")
    expect(page.locator("#finds li")).to_have_count(0)


def test_a_mast_draws_the_bearing_of_what_meets_no_ground(processes, page, tmp_path):
    rows = [dict(type="gimbal", time=T0, az_deg=-25, el_deg=3, fov="wide")]
    rows += [dict(type="observation", time=T0 + n, label="smoke", **CENTRE) for n in range(60)]
    replayed(tmp_path, rows)
    page.goto(address(processes.fusion("replay", tmp_path, "--map", "--port", 0)))
    expect(page.locator("#vehicles")).to_contain_text("does not meet the ground")
    at_the_east_edge = """() => {
        const canvas = [...document.querySelectorAll("#map > canvas")].pop();
        const column = canvas.getContext("2d").getImageData(canvas.width - 150, canvas.height / 2 - 8, 1, 16).data;
        return column.every((value, index) => index % 4 < 3 || value > 0);
    }"""
    until(lambda: page.evaluate(at_the_east_edge))
