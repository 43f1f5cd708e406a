"""Marks in pictures that have no angles."""

import re

import numpy as np
import pymap3d as pm
import pytest

from drivers import Position
from fusion.geolocation.guessed import guessed_place
from fusion.results import Guess, Refusal
from tests.review.desks import Review
from tests.scenes import ypr
from tests.vision.films import Flight, Truth, write

PLACE = 47.0, 11.0, 600.0


@pytest.mark.parametrize("given", ["both", "pitch", "nothing"])
def test_the_bound_holds_for_a_person_who_guesses_within_some_degrees(given):
    rng, inside, bounds_m = np.random.default_rng(1), [], []
    for _ in range(200):
        heading, pitch, height_m = rng.uniform(0, 360), rng.uniform(-90, -40), rng.uniform(40, 120)
        right, down = rng.uniform(-0.9, 0.9), rng.uniform(-0.5, 0.5)
        ray = ypr([heading, pitch, 0]).apply([1, 0.7 * right, 0.7 * down])
        said = float(max(pitch + rng.normal(0, 7), -90)), float((heading + rng.normal(0, 15)) % 360)
        position = Position(*PLACE, above_takeoff_m=height_m + rng.normal(0, 10))
        try:
            spot = guessed_place(
                position, None, right, down, None, Guess(*said[: {"both": 2, "pitch": 1, "nothing": 0}[given]])
            )
        except Refusal:
            continue
        offset = pm.geodetic2ned(spot["lat_deg"], spot["lon_deg"], PLACE[2], *PLACE)[:2]
        inside.append(np.hypot(*(offset - ray[:2] * height_m / ray[2])) < spot["ce90_m"])
        bounds_m.append(spot["ce90_m"])
    assert (len(inside) > 180, np.mean(inside) >= 0.88) == (True, True)
    assert np.median(bounds_m) < {"both": 45, "pitch": 100, "nothing": 300}[given]


def test_a_spot_near_the_horizon_is_refused():
    with pytest.raises(Refusal, match="horizon"):
        guessed_place(Position(*PLACE, above_takeoff_m=80), None, 0, -0.3, None, Guess(-15, 0))


def test_recorded_angles_begin_the_guess_where_only_the_lens_is_unknown(processes, tmp_path):
    subtitles = write(tmp_path, Truth(Flight("pass", seconds=3), 0)) / "DJI_0001.SRT"
    subtitles.write_text(text := re.sub(r"\[focal_len.*?\]", "", subtitles.read_text()))
    (tmp_path / "boxes.jsonl").unlink()
    answer = Review(processes, tmp_path).do("prepare", number=0, x=0.5, y=0.5)
    yaw, pitch = (float(re.search(rf"gb_{name}: ([-\d.]+)", text)[1]) for name in ("yaw", "pitch"))
    assert answer["why"] == "the camera's lens is not known"
    assert answer["recorded"] == pytest.approx({"pitch_deg": pitch, "heading_deg": yaw % 360}, abs=0.1)
