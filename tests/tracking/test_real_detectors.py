"""Real detectors' boxes, against people's labels. The floors are Norfair's scores on the same sets."""

import msgspec
import pytest

import fusion
from benchmarks.scoring import idf1_of, real_tracks, rejoined
from fusion import Track
from tests.scenes import only


def tracks_of(folder):
    return msgspec.to_builtins(only(Track, fusion.replay(folder)))


@pytest.mark.parametrize(("kind", "norfair"), [("car", 0.921), ("pedestrian", 0.867)])
def test_kitti(kind, norfair, outside, score):
    folders = sorted(outside.glob(f"detections/kitti/{kind}-*"))
    runs = [(score.read_truth(folder / "truth.csv"), tracks_of(folder)) for folder in folders]
    assert idf1_of(score, runs, 2.0) >= norfair
    real, confirmed = real_tracks(score, runs, 2.0)
    assert real >= 0.85 * confirmed > 0


@pytest.mark.slow
def test_pets(outside, score):
    truth = score.read_truth(outside / "detections/pets/truth.csv")
    one, seven = (tracks_of(outside / "detections/pets" / name) for name in ("view1", "together"))
    assert score.idf1(truth, one, 1.0, hull=True) >= 0.852
    # The labels rename two people who step out of the first view, while three other cameras still see them.
    whole = [score.idf1(rejoined(truth), tracks, 1.0, hull=True) for tracks in (one, seven)]
    assert whole[1] >= 0.95 > whole[0]
