"""Real detectors' boxes, against people's labels. The defaults were chosen with these sets in view."""

import msgspec
import pytest

import fusion
from benchmarks.scoring import idf1_of, pets_idf1, real_tracks
from fusion import Track
from tests.scenes import only


def tracks_of(folder):
    return msgspec.to_builtins(only(Track, fusion.replay(folder)))


@pytest.mark.parametrize(("kind", "least"), [("car", 0.92), ("pedestrian", 0.86)])
def test_kitti(kind, least, outside, score):
    folders = sorted(outside.glob(f"detections/kitti*/{kind}-*"))
    runs = [(score.read_truth(folder / "truth.csv"), tracks_of(folder)) for folder in folders]
    assert idf1_of(score, runs, 2.0) >= least
    real, confirmed = real_tracks(score, runs, 2.0)
    assert real >= 0.9 * confirmed > 0


@pytest.mark.slow
def test_pets(outside, score):
    truth = score.read_truth(outside / "detections/pets/truth.csv")
    folders = (outside / "detections/pets" / name for name in ("view1", "together"))
    one, seven = (pets_idf1(score, truth, tracks_of(folder)) for folder in folders)
    assert seven >= one >= 0.95
