"""Tie points: accuracy with them and without, the cost of a photo beside pycolmap, and that of a live video."""

import json
import logging
import os
import pickle
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import msgspec
import numpy as np
from msgspec.structs import replace

import fusion
from benchmarks.scoring import OUTSIDE, tool
from benchmarks.timing import used_s
from tests.parts import FUSION, Mosquitto, Processes, stop
from tests.vision import blocks, streaming
from tests.vision.films import Flight, Truth

COLMAP = """
import sys, pycolmap
photos, work = sys.argv[1:]
options = pycolmap.FeatureExtractionOptions(max_image_size=740, sift={"max_num_features": 1500})
pycolmap.extract_features(f"{work}/db", photos, extraction_options=options)
pycolmap.match_spatial(f"{work}/db", pairing_options={"max_num_neighbors": 8})
models = pycolmap.incremental_mapping(f"{work}/db", photos, work).values()
print(max((each.num_reg_images() for each in models), default=0))
"""


def block_errors(scratch, name, seed, **settings):
    if not (kept := (folder := Path(scratch, f"{name}-{seed}")) / "truth").exists():
        truth = blocks.write(folder, blocks.BLOCKS[name], seed)
        kept.write_bytes(pickle.dumps(truth))
    return blocks.errors(blocks.replayed(folder, **settings), pickle.loads(kept.read_bytes()))


def film_errors(scratch, name, seed, enabled=True):
    """Of the tracks after the first minute."""
    if not (truth := (folder := Path(scratch, f"{name}-{seed}")) / "truth.csv").exists():
        subprocess.run([sys.executable, OUTSIDE / "tools/film.py", name, str(seed), folder], check=True)
    config, score = fusion.load_config(folder / "ground.toml"), tool("score")
    results = fusion.replay(folder / "flight", config=replace(config, vision=replace(config.vision, enabled=enabled)))
    rows = score.read_truth(truth)
    tracks = [msgspec.to_builtins(r) for r in results if isinstance(r, fusion.Track) and r.time > rows[0]["time"] + 60]
    return np.column_stack(score.at_their_time(rows, [track for track in tracks if track["state"] == "confirmed"]))


def words(rows):
    off_m, stated_m = np.concatenate(list(rows))[:, :2].T
    misses = f"{np.median(off_m):.2f} m (nine in ten {np.percentile(off_m, 90):.1f})"
    return f"{misses}, CE90 {np.median(stated_m):.1f} m, {np.mean(off_m < stated_m):.0%} inside"


def accuracy(scratch, job, names, seeds=12):
    with ProcessPoolExecutor() as pool:
        for name in names:
            on, off = (
                words(pool.map(partial(job, scratch, name, enabled=each), range(seeds))) for each in (True, False)
            )
            print(f"{name}, {seeds} seeds: {on}; without, {off}", flush=True)


def cpu_s(*command, **options):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True, **options)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, done.stdout


def cost(title, folder, peer):
    """Of the command with a click in every photo, less that of the same command with vision off."""
    with tempfile.TemporaryDirectory() as scratch:
        count, replay = (
            len(list((folder / "photos").iterdir())),
            [*FUSION, "replay", folder / "photos", folder / "clicks.jsonl"],
        )
        Path(scratch, "off.toml").write_text("[vision]\nenabled = false\n")
        cpu_s(*replay, "--config", Path(scratch, "off.toml"))
        plain_s = cpu_s(*replay, "--config", Path(scratch, "off.toml"))[0]
        first_s, second_s = (
            cpu_s(*replay, env=os.environ | {"XDG_CACHE_HOME": scratch})[0] - plain_s for _ in range(2)
        )
        line = f"{title}, {count} photos: {first_s / count:.3f} s of CPU each, then {second_s / count:.3f} s"
        if peer:
            theirs_s, placed = cpu_s(sys.executable, "-c", COLMAP, folder / "photos", scratch)
            line += f"; pycolmap {theirs_s / count:.2f} s ({theirs_s / first_s:.1f}×), and places {placed.split()[-1]}"
        print(line, flush=True)


def live(seconds=40):
    """Full HD at 30 frames a second. With vision off, the map has the video decoded."""
    truth = Truth(Flight(seconds=seconds), 1)
    chunks = streaming.encoded(truth, 30, (1920, 1080))
    for name, settings in (("decoding", "[vision]\nenabled = false\n"), ("tracking", "")):
        with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
            broker, arrived = Mosquitto(processes).start(), {}

            def note(client, userdata, packet, arrived=arrived):
                if packet.topic.endswith("/fix"):
                    arrived[round(json.loads(packet.payload)["time"], 3)] = packet.timestamp

            broker.subscriber().client.on_message = note
            vehicle = streaming.Vehicle(
                processes, broker, name, "--map", "--port", 0, "--record", Path(folder, "a.mcap"), settings=settings
            )
            time.sleep(1)
            before_s = used_s(vehicle.process)
            sent = streaming.play(truth, chunks, vehicle)[1]
            share = (used_s(vehicle.process) - before_s) / seconds
            stop(vehicle.process)
            median, p99 = np.percentile([1000 * (at - sent[key]) for key, at in arrived.items()][25:], [50, 99])
            used = "corrected the heading" in vehicle.process.output()
            delays = f"to a subscriber, median {median:.1f} ms, p99 {p99:.1f} ms"
            print(f"{name}: {share:.0%} of a core; {delays}; ties used: {used}", flush=True)


def costs(scratch):
    if (brighton := OUTSIDE / "data/blocks/brighton").is_dir():
        cost("Brighton", brighton, peer=True)
    for lanes, per_lane, size in (
        (4, 5, (5280, 3956)),
        (4, 5, (1600, 1200)),
        (10, 10, (1600, 1200)),
        (25, 40, (1600, 1200)),
    ):
        blocks.write(
            folder := Path(scratch, f"{lanes}-{size[0]}"),
            blocks.Block(lanes, per_lane, clicks=1, hills_m=0, size=size),
            0,
        )
        cost(f"Rendered at {size[0]} × {size[1]}", folder, peer=False)


def main():
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["XDG_CACHE_HOME"] = scratch
        accuracy(scratch, block_errors, blocks.BLOCKS)
        if OUTSIDE.is_dir():
            accuracy(scratch, film_errors, ("orbit", "pass", "hover", "water"))
        costs(scratch)
    live()
