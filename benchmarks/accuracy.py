"""Errors and honesty over many flights, and identity on real detectors. It needs the outside data."""

import multiprocessing
import tempfile
from pathlib import Path

import msgspec
import numpy as np

import fusion
from benchmarks.scoring import OUTSIDE, idf1_of, pets_idf1, real_tracks, tool

SEEDS = 40
HOVER_SEEDS = 160
"""A hover learns little, so a whole flight is one draw of the errors, and 40 scatter by five points."""
BARE = {"stated": False}
FLIGHTS = {
    "orbit": ("orbit", {}),
    "hover": ("hover", {}),
    "calibrated": ("calibrated", {}),
    "sweep": ("sweep", {}),
    "orbit, no [errors]": ("orbit", BARE),
    "hover, no [errors]": ("hover", BARE),
    "calibrated, no [errors]": ("calibrated", BARE),
    "orbit, three posts and three movers": ("orbit", {"moving": 3}),
    "orbit, movers alone": ("orbit", {"standing": 0, "moving": 3}),
}


def messages(folder):
    results = msgspec.to_builtins(list(fusion.replay(folder)))
    return ([m for m in results if m["type"] == kind] for kind in ("fix", "track"))


def misses(score, truth, some):
    """Rows of horizontal error and CE90, against each object's place at that time."""
    rows = []
    for name in {row["id"] for row in truth}:
        path = [row for row in truth if row["id"] == name]
        own = [m for m in some if m["id"] == name and path[0]["time"] <= m["time"] <= path[-1]["time"] + 0.5]
        times = [m["time"] for m in own], [row["time"] for row in path]
        true = np.transpose([np.interp(*times, axis) for axis in score.flat(path, truth[0]).T])
        rows.append(np.c_[np.hypot(*(score.flat(own, truth[0]) - true).T), [m["ce90_m"] for m in own]])
    return rows


def fly(name, changes, seed):
    """Those rows for fixes, for tracks, and for each track's last report."""
    with tempfile.TemporaryDirectory() as folder:
        tool("flights").write(name, seed, folder, **changes)
        if changes == BARE:
            config = Path(folder, "fusion.toml")
            config.write_text(config.read_text().partition("[errors]")[0])
        score = tool("score")
        truth = score.read_truth(Path(folder, "truth.csv"))
        fixes, tracks = (misses(score, truth, some) for some in messages(folder))
    return np.concatenate(fixes), np.concatenate(tracks), np.concatenate([rows[-1:] for rows in tracks])


def line(rows):
    error_m, ce90_m = np.median(rows, axis=0)
    return f"{error_m:.1f} m, CE90 {ce90_m:.1f}, {np.mean(rows[:, 0] <= rows[:, 1]):.0%} inside"


def main():
    if not OUTSIDE.is_dir():
        print("Skipped: the outside data is not in ../shared")
        return
    score, data = tool("score"), OUTSIDE / "data"
    truth = score.read_truth(data / "survey/skydio/truth.csv")
    fixes, tracks = (np.transpose(score.by_id(truth, some)) for some in messages(data / "survey/skydio"))
    print(f"Skydio: fixes {line(fixes)}; tracks {line(tracks)}")
    for kind in ("car", "pedestrian"):
        folders = sorted(data.glob(f"detections/kitti*/{kind}-*"))
        runs = [(score.read_truth(folder / "truth.csv"), list(messages(folder))[1]) for folder in folders]
        print(
            f"KITTI {kind}s: IDF1 {idf1_of(score, runs, 2.0):.3f}; real and all tracks", *real_tracks(score, runs, 2.0)
        )
    truth = score.read_truth(data / "detections/pets/truth.csv")
    for name in ("view1", "together"):
        _, tracks = messages(data / "detections/pets" / name)
        print(f"PETS {name}: IDF1 {pets_idf1(score, truth, tracks):.3f}", flush=True)
    with multiprocessing.Pool() as pool:
        for title, flight in FLIGHTS.items():
            fixes, tracks, ends = map(
                np.concatenate,
                zip(
                    *pool.starmap(fly, [(*flight, seed) for seed in range(HOVER_SEEDS if title == "hover" else SEEDS)]),
                    strict=True,
                ),
            )
            print(
                f"{title}: fixes {line(fixes)}; tracks {line(tracks)}, ending {np.median(ends[:, 0]):.1f} m off",
                flush=True,
            )
