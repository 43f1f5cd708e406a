"""`fusion fleet`: its cost with 50 vehicles, and its scores on the outside flights."""

import heapq
import json
import logging
import multiprocessing
import os
import tempfile
import time
from pathlib import Path

import msgspec
import numpy as np
import paho.mqtt.client as paho

from benchmarks.scoring import OUTSIDE, tool
from benchmarks.timing import best, keep_to_one_core, used_s
from fusion.mqtt.topics import topic_of
from fusion.playback.fleet import fuse, replay_fleet
from fusion.playback.plan import make_plan
from fusion.playback.replay import Replay
from fusion.results import Find, Track
from tests.fleet.making import START, Crowd, hovering
from tests.parts import Mosquitto, Processes, stop, until

_FAULTS = {
    "as it is": lambda message: None,
    "one 5 s late": lambda message: message.update(time=message["time"] + 5),
    "one 15° off": lambda message: "yaw_deg" in message and message.update(yaw_deg=(message["yaw_deg"] + 15) % 360),
}


def arrivals_of(vehicles, together, seconds):
    """Each has 20 objects at two frames a second. So many `together` share a scene."""
    crowds, rng = [Crowd(20, 1500j * k, k) for k in range(vehicles)], np.random.default_rng(0)
    streams = (
        hovering(f"v{k}", crowds[k // together], 137.5 * k % 360, seconds, rng.normal(0, 1)) for k in range(vehicles)
    )
    return list(heapq.merge(*streams, key=lambda pair: pair[0]))


def growth(seconds=10):
    for vehicles, together in ((10, 1), (50, 1), (10, 5), (50, 5), (200, 5), (50, 10), (50, 50)):
        arrivals = arrivals_of(vehicles, together, seconds)
        lines = [msgspec.json.encode(message) for _, message in arrivals]
        times = best(
            2, ours=lambda a=arrivals: sum(map(len, fuse(a))), json=lambda a=lines: sum(len(json.loads(x)) for x in a)
        )
        share, ratio = times["ours"] / seconds, times["ours"] / times["json"]
        print(f"{vehicles} vehicles, {together} to a scene: {share:.0%} of a core, {ratio:.1f}× json.loads", flush=True)


def live(together, seconds=30):
    """The command on one core, through Mosquitto."""
    packets = [
        (at - START, topic_of(message), msgspec.json.encode(message), isinstance(message, Track | Find))
        for at, message in arrivals_of(50, together, seconds)
    ]
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        broker, heard = Mosquitto(processes).start(), []
        fleet = processes.fusion("fleet", broker.url, "--search", Path(folder) / "fleet.finds")
        until(lambda: "connected" in fleet.output())
        keep_to_one_core(fleet)
        client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_message = lambda _, __, packet: heard.append(packet)
        client.max_inflight_messages_set(0)
        client.connect("127.0.0.1", broker.port)
        client.subscribe("fusion/v1/fleet/track/+")
        client.loop_start()
        time.sleep(1)
        began, before_s = time.monotonic(), used_s(fleet)
        for elapsed_s, topic, payload, kept in packets:
            if (wait_s := began + elapsed_s - time.monotonic()) > 0:
                time.sleep(wait_s)
            client.publish(topic, payload, int(kept), kept)
        share, late = (used_s(fleet) - before_s) / seconds, [each for each in heard if each.timestamp > began + 10]
        stop(fleet)
        client.loop_stop()
    tracks = [(json.loads(each.payload), each.timestamp - began) for each in late if each.payload]
    delays = np.percentile([at - (track["time"] - START) for track, at in tracks], [50, 99]).round(2)
    count = len({track["track_id"] for track, _ in tracks})
    print(
        f"Live, {together} to a scene: {share:.0%} of a core, {count} tracks, median and p99 delay {delays} s",
        flush=True,
    )


def tracks_of(folders):
    replays = [Replay(make_plan([folder], None)) for folder in folders]
    return [msgspec.to_builtins(m) for some in replay_fleet(replays) for m in some if isinstance(m, Track)]


def flight(fault, seed):
    """IDF1's counts, the reports inside their CE90 and in all, and the standing objects' last errors."""
    logging.disable(logging.WARNING)
    score = tool("score")
    with tempfile.TemporaryDirectory() as folder:
        folders = tool("flights").write("fleet", seed, folder)
        messages = list(map(json.loads, (log := folders[seed % 3] / "in.jsonl").read_text().splitlines()))
        for message in messages:
            _FAULTS[fault](message)
        log.write_text("".join(json.dumps(message) + "\n" for message in messages))
        truth, tracks = score.read_truth(Path(folder) / "truth.csv"), tracks_of(folders)
    times, paths = [row["time"] for row in truth[::10]], score.flat(truth, truth[0]).dot([1, 1j]).reshape(-1, 10)
    shown = [track for track in tracks if track["state"] != "ended" and times[0] <= track["time"] <= times[-1]]
    places = np.array([np.interp([track["time"] for track in shown], times, path) for path in paths.T])
    misses = np.abs(places - score.flat(shown, truth[0]).dot([1, 1j]))
    last = dict(zip(misses.argmin(axis=0), misses.min(axis=0), strict=True))
    inside = np.sum(misses.min(axis=0) <= [track["ce90_m"] for track in shown])
    return *score.identity_counts(truth, tracks, 5), inside, len(shown), *(last[k] for k in range(4))


def scores(seeds=10):
    with multiprocessing.Pool(os.cpu_count()) as pool:
        for fault in _FAULTS:
            rows = np.array(pool.starmap(flight, [(fault, seed) for seed in range(seeds)]))
            right, whole, inside, count = rows[:, :4].sum(axis=0)
            ending = f"standing objects end {np.median(rows[:, 4:]):.2f} m off"
            print(
                f"{seeds} flights, {fault}: IDF1 {right / whole:.3f}, {inside / count:.0%} inside, {ending}", flush=True
            )
    score, folder = tool("score"), OUTSIDE / "data/detections/pets"
    truth, together = score.read_truth(folder / "truth.csv"), Replay(make_plan([folder / "together"], None))
    alone = [msgspec.to_builtins(m) for some in together.batches() for m in some if isinstance(m, Track)]
    runs = tracks_of(sorted(folder.glob("view*"))), alone
    fleet, vehicle = (score.idf1(truth, score.visits(truth, tracks, 1), 1, hull=True) for tracks in runs)
    print(f"PETS as seven platforms: IDF1 {fleet:.3f}; as one vehicle {vehicle:.3f}, which may be 0.02 better")


def main():
    growth()
    for together in (1, 5, 50):
        live(together)
    if OUTSIDE.is_dir():
        scores()
