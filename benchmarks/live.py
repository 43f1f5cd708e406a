"""`fusion run` with Mosquitto, recording and outbox: latency beside a bare relay, and a heavy load."""

import csv
import json
import re
import socket
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pymap3d as pm

import fusion
from benchmarks.scoring import OUTSIDE
from benchmarks.timing import keep_to_one_core, used_s
from fusion.simulation.drive import CONFIG, FILES, Drive
from tests.parts import Mosquitto, Processes, free_port, stop, until
from tests.scenes import Scene, only
from tests.trucks import RTK, events_of, send, truck

AIRCRAFT = CONFIG.format(platform="bench", **FILES)


class Setup:
    """All three devices on TCP. `relay` puts the bare relay in our place."""

    def __init__(self, processes, broker, config=AIRCRAFT, relay=False):
        servers = {
            name: processes.enter_context(socket.create_server(("127.0.0.1", free_port())))
            for name in ("gps", "ans", "eoir")
        }
        ports = {name: server.getsockname()[1] for name, server in servers.items()}
        if relay:
            self.process = processes.start(sys.executable, "-m", "benchmarks.relay", ports["eoir"], broker.port)
        else:
            text = re.sub(r'(?m)^id = ".*"', 'id = "bench"', config)
            for name, port in ports.items():
                text = text.replace(FILES[name], f"tcp://127.0.0.1:{port}")
            (processes.folder / "fusion.toml").write_text(
                f'{text}\n[mqtt]\nurl = "{broker.url}"\n[record]\npath = "drive.mcap"\n'
            )
            self.process = processes.fusion("run", processes.folder)
        self.links = {
            name: processes.enter_context(servers[name].accept()[0]) for name in (["eoir"] if relay else servers)
        }
        for link in self.links.values():
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        time.sleep(1.5)

    def send(self, source, data):
        if source in self.links:
            self.links[source].sendall(data)


def latency(title, config, outputs):
    """Each sensor speaks at its own instant and rate, and the two programs take turns. Gives our fixes."""
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        broker = Mosquitto(processes).start()
        subscriber, arrived, sent, fixes = broker.subscriber(), {}, {}, []
        subscriber.client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

        def note(client, userdata, packet):
            if packet.topic.endswith("/fix"):
                name, fix = packet.topic.split("/")[2], json.loads(packet.payload)
                fixes.extend([fix] * (name == "bench"))
                arrived[name, fix["time"]] = packet.timestamp

        subscriber.client.on_message = note
        setups = {"bench": Setup(processes, broker, config), "relay": Setup(processes, broker, relay=True)}
        began = time.monotonic()
        for elapsed_s, source, data in outputs:
            time.sleep(max(began + elapsed_s - time.monotonic(), 0))
            for name, setup in setups.items():
                if b"observation" in data:
                    time.sleep(0.004 * (name == "relay"))
                    sent[name, json.loads(data)["time"]] = time.monotonic()
                setup.send(source, data)
        until(lambda: arrived.keys() == sent.keys())
    ours, relay = (
        np.percentile([1000 * (arrived[key] - sent[key]) for key in sent if key[0] == name][25:], [50, 99])
        for name in setups
    )
    figures = f"median {ours[0]:.2f} ms, p99 {ours[1]:.2f} ms; bare relay {relay[0]:.2f} ms, {relay[1]:.2f} ms"
    print(
        f"{title}, sighting to subscriber, {len(sent) // 2} times: {figures} ({ours[0] / relay[0]:.2f}× at the median)",
        flush=True,
    )
    return fixes


def truck_latency():
    """A precise INS, and sightings that fall between the samples of every sensor."""
    with tempfile.TemporaryDirectory() as scratch:
        if (folder := OUTSIDE / "data/drives/truck").is_dir():
            title, keys = "The outside truck", ("lat_deg", "lon_deg", "hae_m")
            rows = csv.DictReader((folder / "truth.csv").read_text().splitlines())
            truth = {float(row["time"]): [float(row[key]) for key in keys] for row in rows}
        else:
            title, scene = "A simulated truck, as the outside data is not in ../shared", truck(0)
            folder = scene.write(Path(scratch))
            truth = {moment: objects["object-0"] for moment, objects in scene.truth.items()}
        config, events = (folder / "fusion.toml").read_text(), events_of(folder)
    fixes = latency(title, config, [(moment - events[0][0], source, text.encode()) for moment, source, text in events])
    north, east, down = np.transpose(
        [pm.geodetic2ned(fix["lat_deg"], fix["lon_deg"], fix["hae_m"], *truth[fix["time"]]) for fix in fixes]
    )
    errors, bounds = np.column_stack([np.hypot(north, east), abs(down)]), [(f["ce90_m"], f["le90_m"]) for f in fixes]
    inside = "{:.1%} inside CE90, {:.1%} inside LE90".format(*np.mean(errors <= bounds, axis=0))
    print(f"  at most {errors[:, 0].max():.2f} m off, with a median CE90 of {np.median(bounds, 0)[0]:.1f} m; {inside}")


def trucks(seeds=40):
    """Waits are in the engine's own time, without its work.

    A drive's errors drift slowly, so the share inside its bounds is known only to about 4 % from 40 drives. The same
    drives with every sample waited for show how much of a shortfall is their luck.
    """
    usual, rough = {"noisy": True, "correlation_s": 60.0, "seconds": 12}, {"swerves": True, "slews": True}
    for title, changes, delays_s in (
        ("Errors that drift", {}, {}),
        ("White noise", {"correlation_s": 0.0}, {}),
        ("Swerves and slews", rough, {}),
        ("The same with RTK", rough | {"errors": RTK}, {}),
        ("The same with GPS at 1 Hz and angles at 10 Hz", rough | {"gps_hz": 1, "attitude_hz": 10}, {}),
        ("The same with GPS 150 ms and attitude 80 ms late", rough, {"gps": 0.15, "ans": 0.08}),
    ):
        scenes = [truck(seed, **usual | changes) for seed in range(seeds)]
        runs = [send(scene, delays_s) for scene in scenes]
        waits_s, inside = (np.concatenate([getattr(run, part) for run in runs]) for part in ("waits_s", "inside"))
        waited = np.concatenate([send(scene, delays_s, timing={"wait_s": 1.5}).inside for scene in scenes])
        at_once = waits_s < 1e-4
        shares = ["{:.1%} and {:.1%}".format(*each.mean(axis=0)) for each in (inside[at_once], waited)]
        print(f"{title}: median wait {1000 * np.median(waits_s):.0f} ms; {at_once.mean():.0%} at once,", end="")
        print(f" of which {shares[0]} are inside CE90 and LE90 ({shares[1]} if all wait)", flush=True)


def load(seconds=30):
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        broker = Mosquitto(processes).start()
        subscriber, setup = broker.subscriber(), Setup(processes, broker)
        keep_to_one_core(setup.process)
        outputs = list(Drive(objects=20, named=False, attitude_hz=400, frame_hz=30).outputs(seconds))
        began, before_s = time.monotonic(), used_s(setup.process)
        for elapsed_s, source, data in outputs:
            time.sleep(max(began + elapsed_s - time.monotonic(), 0))
            setup.send(source, data)
        share = (used_s(setup.process) - before_s) / seconds
        time.sleep(1.5)
        stop(setup.process)
        health = subscriber.got("health")
        sightings, dropped = sum(data.count(b"observation") for *_, data in outputs), health[-1]["dropped"]
        dropped.pop("unsent_while_offline", None)  # health messages from before the connection
        print(
            f"400 Hz, 30 frames a second of 20 objects: {len(subscriber.got('fix'))} fixes of {sightings} sightings,",
            end="",
        )
        print(f" {sum(dropped.values())} dropped, {100 * share:.0f} % of one core")


def extrapolation(seeds=10):
    """The same scenes through the live engine and as logs."""
    errors, inside = {"live": [], "replay": []}, []
    for seed in range(seeds):
        scene = Scene(seconds=60, noisy=True, correlation_s=60.0, seed=seed, ranged=lambda _, seed=seed: seed % 2)
        with tempfile.TemporaryDirectory() as folder:
            results = {"replay": scene.replay(Path(folder), scene.config() | {"terrain": {"surface_hae_m": 600}})}
            engine = fusion.Engine(fusion.load_config(folder))
        results["live"] = []
        for moment, source, text in scene.events:
            while (due := engine.next_deadline()) < moment:
                results["live"] += engine.advance(due)
            results["live"] += engine.feed(moment, source, text.encode())
        for way, each in results.items():
            errors[way] += np.hypot(*scene.errors_of(only(fusion.Fix, each))[1].T[:2]).tolist()
        inside += scene.inside_bounds(only(fusion.Fix, results["live"]))[:, 0].tolist()
    live, replay = (np.median(each) for each in errors.values())
    print(f"Median error of fixes: live {live:.3f} m, replay {replay:.3f} m; {np.mean(inside):.1%} inside, live")


def main():
    extrapolation()
    trucks()
    latency("An aircraft", AIRCRAFT, sorted(Drive(objects=1, frame_hz=23).outputs(60)))
    truck_latency()
    load()
