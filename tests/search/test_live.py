"""One search through real programs and Mosquitto."""

import json
import re
import shutil
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pymap3d as pm
import pytest
from playwright.sync_api import expect

from tests.outputs.test_map import address
from tests.outputs.test_search_map import post
from tests.parts import ROOT, Mosquitto, command, free_port, stop, until
from tests.radio import Radio
from tests.scenes import toml

pytestmark = pytest.mark.slow

HOME = (47.0, 11.0, 600.0)


class Crew:
    """`fusion run` on a vehicle whose operator clicks straight down. `release` is another tree to run it from."""

    def __init__(self, processes, name, folder=None, release=None, **sections):
        self._processes, self.name, self._port, self._release = processes, name, free_port(), release
        (folder := processes.folder / (folder or name)).mkdir()
        self.config, self.saved = folder / "fusion.toml", folder / f"{name}.finds"
        table = {"platform": {"id": name} | ({} if release else {"callsign": name.upper()})}
        table["source.all"] = {"url": f"udp://127.0.0.1:{self._port}", "protocol": "json"}
        table["camera.eo"] = {"size_px": [1001, 1001], "fov_deg": {"wide": [40, 40]}, "gimbal": "earth"}
        self.config.write_text(toml(table | {"terrain": {"surface_hae_m": HOME[2]}} | sections))

    def start(self, *arguments):
        tree = {"cwd": self._release, "PYTHONPATH": str(self._release)} if self._release else {}
        self.process = self._processes.fusion("run", self.config, *arguments, **tree)
        until(lambda: "is open" in self.process.output())
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def click(self, north_m):
        lat, lon, hae = map(float, pm.ned2geodetic(north_m, 0, -100, *HOME))
        with socket.socket(type=socket.SOCK_DGRAM) as link:
            for step in range(14):
                messages = [dict(type="position", lat_deg=lat, lon_deg=lon, hae_m=hae)]
                messages += [dict(type="gimbal", az_deg=0, el_deg=-90, fov="wide")]
                messages += [dict(type="observation", x_px=500, y_px=500, marked=True, label="person")] * (step == 10)
                now = time.time()
                link.sendto(
                    "".join(json.dumps(m | {"time": now}) + "\n" for m in messages).encode(), ("127.0.0.1", self._port)
                )
                time.sleep(0.1)


def held(broker, platform, kind="find"):
    """What a subscriber that comes now would get."""
    late = broker.subscriber()
    late.client.publish("fusion/test", b'{"type": "end"}', 1)
    until(lambda: late.got("end"))
    late.close()
    last = {packet.topic: packet.payload for packet in late.packets}
    messages = (json.loads(payload) for topic, payload in last.items() if payload and f"/{platform}/{kind}/" in topic)
    return {m.get("callsign") or m.get("number") or m["tile"]: m for m in messages if m.get("state") != "merged"}


def wait_for(broker, platform, *callsigns):
    return until(lambda: (finds := held(broker, platform)).keys() == set(callsigns) and [finds])[0]


def mark(broker, find, **fields):
    """As a map of the last release makes it."""
    message = {key: find[key] for key in ("platform", "find_id", "name", "note", "verdict")}
    message |= {"type": "mark", "time": time.time(), "revision": find["revision"] + 1} | fields
    topic = f"fusion/v1/{find['platform']}/mark/{find['find_id']}"
    broker.subscriber().client.publish(topic, json.dumps(message), 1, retain=True).wait_for_publish()
    return find | message


def start_fleet(processes, broker):
    fleet = processes.fusion("fleet", broker.url, cwd=processes.folder)
    until(lambda: "connected" in fleet.output())
    return fleet


@pytest.mark.parametrize("with_fleet", [False, True])
def test_a_confirmation_made_with_the_radio_down_outlasts_the_bases_dismissal(processes, broker, with_fleet):
    aboard, radio = Mosquitto(processes).start(), Radio(processes, broker.port, 1e9)
    crew = Crew(processes, "a", mqtt={"url": aboard.url}, base={"url": radio.url}).start()
    whose = "fleet" if with_fleet and start_fleet(processes, broker) else "a"
    crew.click(0)
    at_base = wait_for(broker, whose, "A1")["A1"]
    radio.down = True
    mark(broker, mark(broker, at_base, verdict="dismissed"), note="a rock")
    mark(aboard, held(aboard, "a")["A1"], verdict="confirmed", note="waving")
    until(lambda: held(aboard, "a")["A1"]["verdict"] == "confirmed")
    radio.come_back()
    for where, platform in ((aboard, "a"), (broker, "a"), (broker, whose)):
        find = until(lambda: (f := held(where, platform)["A1"])["conflicts"] == ["note", "verdict"] and f)  # noqa: B023
        assert (find["verdict"], sorted(find["note"].split(" / "))) == ("confirmed", ["a rock", "waving"])


def test_two_maps_that_mark_at_once_lose_nothing_even_while_the_vehicle_is_off(processes, broker):
    crew = Crew(processes, "a", mqtt={"url": broker.url}).start()
    maps = [processes.fusion("map", broker.url, "--port", 0) for _ in range(2)]
    for k in range(4):
        crew.click(100 * k)
    finds, urls = wait_for(broker, "a", "A1", "A2", "A3", "A4"), [address(each) for each in maps]
    with ThreadPoolExecutor(2) as pool:
        for callsign, find in finds.items():
            if callsign == "A3":
                stop(crew.process)
            wishes = [
                {"platform": "a", "find_id": find["find_id"]} | w for w in ({"verdict": "confirmed"}, {"note": "x"})
            ]
            assert list(pool.map(post, urls, wishes)) == [204, 204]
    for each in maps:
        each.kill()
    crew.start()
    until(lambda: {(f["verdict"], f["note"]) for f in held(broker, "a").values()} == {("confirmed", "x")})


def test_nothing_of_a_cleared_search_comes_back_by_the_fleet_or_by_an_old_broker(processes, broker):
    a, b = (Crew(processes, name, mqtt={"url": broker.url}).start() for name in "ab")
    fleet = start_fleet(processes, broker)
    a.click(0)
    until(lambda: a.click(0) or held(broker, "fleet", "searched"))
    yesterday = wait_for(broker, "fleet", "A1")["A1"]
    stop(fleet)
    broker.stop()
    shutil.copy(store := processes.folder / f"{broker.port}.db", backup := processes.folder / "backup.db")
    broker.start()
    command("clear", a.config)
    wait_for(broker, "a")
    fleet = start_fleet(processes, broker)
    for _ in range(2):
        wait_for(broker, "fleet")
        until(lambda: not (held(broker, "a") or held(broker, "a", "searched") or held(broker, "fleet", "searched")))
        broker.stop()
        shutil.copy(backup, store)
        broker.start()
    b.click(900)
    a.click(500)
    today = wait_for(broker, "fleet", "B1", "A1")["A1"]
    assert (today["number"], today["lat_deg"] > 47.004, today["search_id"] != yesterday["search_id"]) == (2, True, True)


def test_one_clear_at_the_base_reaches_a_vehicle_that_was_off(processes, broker):
    a, b = (Crew(processes, name, mqtt={"url": broker.url}).start() for name in "ab")
    start_fleet(processes, broker)
    a.click(0)
    b.click(300)
    wait_for(broker, "fleet", "A1", "B1")
    stop(b.process)
    command("clear", cwd=processes.folder)
    wait_for(broker, "fleet")
    b.start()
    for platform in ("a", "b", "fleet"):
        wait_for(broker, platform)
    b.click(600)
    assert wait_for(broker, "fleet", "B1")["B1"]["lat_deg"] > 47.005
    assert b'"B1"' in b.saved.with_suffix(".finds.previous").read_bytes()


@pytest.mark.parametrize("remembered", [True, False], ids=["the broker has it", "nobody has it"])
def test_no_callsign_is_given_twice_after_a_full_disk(processes, broker, remembered):
    crew = Crew(processes, "a", mqtt={"url": broker.url}).start()
    crew.click(0)
    until(lambda: crew.saved.exists() and b'"A1"' in crew.saved.read_bytes())
    crew.saved.rename(before := crew.saved.with_suffix(".before"))
    for full in (crew.saved, crew.saved.with_suffix(".finds.part")):
        full.symlink_to("/dev/full")
    crew.click(100)
    (unsaved,) = until(lambda: held(broker, "a").keys() - {"A1"})
    assert re.fullmatch("A2-[A-Z]{4}", unsaved)
    crew.kill()
    crew.saved.with_suffix(".finds.part").unlink()
    before.replace(crew.saved)
    if not remembered:
        broker.stop()
        (processes.folder / f"{broker.port}.db").unlink()
        broker.start()
    crew.start().click(200)
    wait_for(broker, "a", *(("A1", unsaved, "A3") if remembered else ("A1", "A2")))


def test_a_clear_on_a_full_disk_is_obeyed_at_once_and_only_once(processes, broker):
    crew = Crew(processes, "a", mqtt={"url": broker.url}).start()
    crew.click(0)
    until(lambda: crew.saved.exists() and b'"A1"' in crew.saved.read_bytes())
    (full := crew.saved.with_suffix(".finds.part")).symlink_to("/dev/full")
    command("clear", crew.config)
    wait_for(broker, "a")
    crew.click(100)
    (since,) = until(lambda: held(broker, "a"))
    crew.kill()
    full.unlink()
    crew.start()
    until(lambda: since.encode() in crew.saved.read_bytes())
    assert (list(held(broker, "a")), crew.saved.with_suffix(".finds.clear").exists()) == ([since], False)
    assert b'"A1"' in crew.saved.with_suffix(".finds.previous").read_bytes()


def test_a_twin_gives_way_when_the_first_comes_back_into_range(processes, broker):
    radio = Radio(processes, broker.port, 1e9)
    first = Crew(processes, "a", mqtt={"url": radio.url}).start()
    until(lambda: "connected" in first.process.output())
    radio.down = True
    subscriber = broker.subscriber()
    second = Crew(processes, "a", "twin", mqtt={"url": broker.url}).start()
    until(lambda: "connected" in second.process.output())
    radio.come_back()
    assert second.process.wait(30) == 2
    assert "another program is running as a" in second.process.output()
    until(lambda: any("another program" in "".join(each["faults"]) for each in subscriber.got("health")))
    until(lambda: subscriber.states()[-1] == "online")
    assert first.process.poll() is None


@pytest.fixture
def last_release(tmp_path):
    archive = subprocess.run(["git", "archive", "b8e6ec8", "fusion", "drivers"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("the last release is not in this checkout's history")
    (tree := tmp_path / "release").mkdir()
    subprocess.run(["tar", "x"], cwd=tree, input=archive.stdout, check=True)
    return tree


def test_a_vehicle_on_the_last_release_works_with_this_base_and_can_be_upgraded(processes, broker, last_release):
    old, new = (
        Crew(processes, "old", release=last_release, mqtt={"url": broker.url}),
        Crew(processes, "b", mqtt={"url": broker.url}),
    )
    start_fleet(processes, broker)
    url = address(processes.fusion("map", broker.url, "--port", 0))
    old.start().click(0)
    old.click(300)
    new.start().click(0)
    find = until(lambda: (f := held(broker, "fleet").get("old-1")) and len(f["parts"]) == 2 and f)
    assert post(url, {"platform": "fleet", "find_id": find["find_id"], "verdict": "confirmed", "name": "Anna"}) == 204
    mark(broker, until(lambda: (f := held(broker, "old")[1])["name"] == "Anna" and f), note="waving")
    mark(broker, held(broker, "old")[2], verdict="dismissed")
    until(lambda: held(broker, "b")["B1"]["note"] == "waving" and held(broker, "fleet")["old-2"]["verdict"])
    stop(old.process)
    old._release = None
    old.start()
    wait_for(broker, "old", "old-1", "old-2")
    for platform in ("old", "fleet"):
        words = {
            name: (f["name"], f["note"], f["verdict"], f["conflicts"]) for name, f in held(broker, platform).items()
        }
        assert words == {"old-1": ("Anna", "waving", "confirmed", []), "old-2": ("", "", "dismissed", [])}


def test_the_page_shows_merges_and_conflicts_and_splits(processes, broker, page, tmp_path):
    a, b = (Crew(processes, name, mqtt={"url": broker.url}).start("--out", tmp_path / f"{name}.gpx") for name in "ab")
    start_fleet(processes, broker)
    watch = processes.fusion("watch", broker.url)
    a.click(0)
    b.click(1)
    page.goto(address(processes.fusion("map", broker.url, "--port", 0)))
    page.fill("#filter-text", "b1")
    expect(page.locator("#finds b")).to_have_text(["A1 person"])
    page.click("#finds .pick")
    page.fill("#mark-by", "Zoë")
    page.click("#confirm")
    expect(page.locator("#details")).to_contain_text("confirmed by Zoë")
    mark(broker, held(broker, "fleet")["A1"] | {"revision": 0}, verdict="dismissed")
    expect(page.locator("#details")).to_contain_text(re.compile("Conflict.*dismissed"))
    page.click("#copy")
    assert page.evaluate("navigator.clipboard.readText()").startswith("Find A1 person")
    page.click("#confirm")
    expect(page.locator("#details")).not_to_contain_text("Conflict")
    page.click("#confirm")
    page.fill("#mark-note", "typed, and not saved")
    page.click("#deselect")
    until(lambda: held(broker, "a")["A1"]["note"])
    page.click("#finds .pick")
    page.locator("#members li", has_text="B1").locator("button").click()
    page.fill("#filter-text", "")
    expect(page.locator("#finds b")).to_have_text(["B1 person", "A1 person"])
    until(lambda: "also called B1, confirmed by Zoë, but dismissed" in watch.output())
    until(lambda: held(broker, "b")["B1"]["verdict"] == "confirmed")
    stop(b.process)
    assert re.search("<name>B1 person</name>.*confirmed by Zoë", (tmp_path / "b.gpx").read_text())
