"""Pooled scores on the outside data. `score` is the scorer that comes with it."""

import runpy
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace

import numpy as np

OUTSIDE = Path(__file__).parents[2] / "shared"


def tool(name):
    return SimpleNamespace(**runpy.run_path(str(OUTSIDE / f"tools/{name}.py"), run_name=name))


def pets_idf1(score, truth, tracks):
    """Its labels rename a person who leaves the first view, so tracks are renamed likewise."""
    return score.idf1(truth, score.visits(truth, tracks, 1.0), 1.0, hull=True)


def idf1_of(score, runs, match_m):
    right, whole = np.sum([score.identity_counts(truth, tracks, match_m) for truth, tracks in runs], axis=0)
    return right / whole


def real_tracks(score, runs, match_m):
    """How many tracks were at a labelled object in most of their sightings, and how many there were."""
    shares = []
    for truth, tracks in runs:
        objects, hits = defaultdict(list), defaultdict(list)
        for row, place in zip(truth, score.flat(truth, truth[0]), strict=True):
            objects[round(row["time"], 2)].append(place)
        for track, place in zip(tracks, score.flat(tracks, truth[0]), strict=True):
            if track["state"] == "confirmed":
                near = (np.hypot(*(place - other)) <= match_m for other in objects[round(track["time"], 2)])
                hits[track["track_id"]].append(any(near))
        shares += map(np.mean, hits.values())
    return sum(share >= 0.5 for share in shares), len(shares)
