"""Finds on the outside searches; and 5,000 finds with eight hours of searched ground, in the engine and the page."""

import multiprocessing
import re
import shutil
import tempfile
import time
from collections import Counter
from pathlib import Path

import msgspec
import numpy as np
import pymap3d as pm
from playwright.sync_api import sync_playwright

import fusion
from benchmarks.memory import resident_mb
from benchmarks.page import CLICK
from benchmarks.scoring import OUTSIDE, tool
from fusion.config.files import config_from_table
from fusion.mqtt.topics import topic_of
from tests.parts import Mosquitto, Processes, program, until
from tests.searches import finds_of, lanes

SEEDS, HOURS, CLICKS = 40, 8, 5200
HOME, T0 = (46.5, 7.9, 800.0), 1.78e9


def scored(seed):
    with tempfile.TemporaryDirectory() as folder:
        tool("flights").write("search", seed, folder)
        score, finds = tool("score"), msgspec.to_builtins(finds_of(fusion.replay(folder)))
        return score.finds(score.read_truth(Path(folder, "truth.csv")), finds)


def accuracy():
    with multiprocessing.Pool() as pool:
        runs = pool.map(scored, range(SEEDS))
    for some in (runs[:10], runs):
        objects, surplus, errors, stated = zip(*some, strict=True)
        errors, stated = np.concatenate(errors), np.concatenate(stated)
        print(f"{len(some)} searches: {len(errors)} of {sum(objects)} objects and {sum(surplus)} more finds", end="; ")
        print(f"{np.median(errors):.1f} m, CE90 {np.median(stated):.1f}, {np.mean(errors <= stated):.0%} inside")
    score, folder = tool("score"), OUTSIDE / "data/survey/skydio"
    truth = score.read_truth(folder / "truth.csv")
    errors, stated = score.by_id(truth, msgspec.to_builtins(finds_of(fusion.replay(folder))))
    print(f"Skydio: {len(errors)} finds, {np.median(errors):.1f} m, CE90 {np.median(stated):.1f}", end=", ")
    print(f"{np.mean(errors <= stated):.0%} inside")
    with tempfile.TemporaryDirectory() as copy:
        for path in folder.iterdir():
            shutil.copyfile(path, Path(copy, path.name))
        Path(copy, "in.jsonl").write_text(re.sub(r'"id": "\w+", ', "", (folder / "in.jsonl").read_text()))
        places = score.flat(msgspec.to_builtins(finds_of(fusion.replay(copy))), truth[0])
    points = score.flat(list({row["id"]: row for row in truth}.values()), truth[0])
    counts = Counter(Counter(np.linalg.norm(places[:, None] - points, axis=2).argmin(axis=1).tolist()).values())
    print(f"Without ids, of {len(points)} points, these many are nearest to one find, two and so on: {dict(counts)}")


def fly():
    """Lanes of 5 km with gaps between them, at one position a second, and a click every few seconds."""
    camera = {"size_px": [1920, 1080], "fov_deg": {"wide": [50.0, 29.4]}, "gimbal": "earth"}
    table = {"source": {"all": {"url": "tcp://127.0.0.1:1", "protocol": "json"}}, "camera": {"eoir": camera}}
    engine = fusion.Engine(config_from_table(table | {"terrain": {"surface_hae_m": HOME[2]}}, "benchmark"), run_id="a")
    t, rng = np.arange(HOURS * 3600.0), np.random.default_rng(0)
    place, attitude = lanes(5000.0, 170.0, 14.0, 100.0)(t)
    yaws = (attitude[:, 0] + 9 * np.sin(t / 5) + rng.normal(0, 2, len(t))) % 360
    clicks, work_ms, sent = set(np.linspace(5, len(t) - 5, CLICKS).astype(int).tolist()), [], Counter()
    for second, (lat, lon, hae, yaw) in enumerate(np.c_[*pm.ned2geodetic(*place.T, *HOME), yaws].tolist()):
        messages = [
            {"type": "gimbal", "az_deg": yaw, "el_deg": -45, "fov": "wide"},
            {"type": "position", "lat_deg": lat, "lon_deg": lon, "hae_m": hae},
            {"type": "observation", "x_px": rng.uniform(0, 1919), "y_px": rng.uniform(0, 1079), "marked": True},
        ][: 2 + (second in clicks)]
        data = msgspec.json.Encoder().encode_lines([message | {"time": T0 + second} for message in messages])
        began = time.thread_time()
        results = engine.feed(T0 + second, "all", data) + engine.advance(T0 + second + 0.1)
        work_ms.append(1000 * (time.thread_time() - began))
        for result in results:
            sent[type(result).__name__] += len(msgspec.json.encode(result))
        if second == 3600:
            early_mb = resident_mb()
    search = engine.search()
    tiles = [each for each in search if isinstance(each, fusion.Searched)]
    area_km2 = sum(tile.layers[-1].area_m2 for tile in tiles) / 1e6
    print(
        f"{len(search) - len(tiles)} finds; {area_km2:.0f} km² in {len(tiles)} tiles; lost: {dict(+engine.dropped())}"
    )
    first, last = np.array(work_ms[:3600]), np.array(work_ms[-3600:])
    print(
        f"Work for a second of flight: {first.mean():.1f} ms in the first hour, {last.mean():.1f} in the last", end=" "
    )
    print(
        f"({last.mean() / first.mean():.2f}×), at most {max(work_ms):.0f}; {early_mb:.0f} MB, then {resident_mb():.0f}"
    )
    print("bit/s:", {kind: round(8 * size / len(t)) for kind, size in sent.items()}, flush=True)
    return search


def waits_ms(browser, search):
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        broker = Mosquitto(processes).start()
        client = broker.subscriber().client
        for message in search:
            message.platform = "bench"
            sent = client.publish(topic_of(message), msgspec.json.encode(message), 1, retain=True)
        sent.wait_for_publish()
        server, page = processes.fusion("map", broker.url, "--port", 0), browser.new_page()
        url, began = until(lambda: re.search(r"The map is at (\S+)", server.output()))[1], time.monotonic()
        page.goto(url)
        count = sum(isinstance(each, fusion.Find) and each.state != "merged" for each in search)
        until(lambda: page.inner_text("#find-count") == str(count))
        loaded_s = time.monotonic() - began
        time.sleep(2)
        waits = page.evaluate(CLICK.replace("#tracks", "#finds"))
        page.screenshot(path=Path(tempfile.gettempdir(), "fusion-search.png"))
        page.close()
        return count, loaded_s, *np.percentile(waits, [50, 95])


def main():
    if OUTSIDE.is_dir():
        accuracy()
    search = fly()
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"))
        few, many = waits_ms(browser, search[:3]), waits_ms(browser, search)
    for count, loaded_s, median, slow in (few, many):
        print(f"{count} finds: loaded in {loaded_s:.1f} s; click to paint {median:.0f} ms, p95 {slow:.0f} ms", end=" ")
        print(f"({slow / few[3]:.1f}×)")
