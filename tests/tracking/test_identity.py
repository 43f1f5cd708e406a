"""The ways in which an id passes to the wrong object, each beside the same scene with its remedy switched off."""

import math

import numpy as np
import pytest

from fusion import Find, Track
from fusion.tracking import parameters
from tests.bench import T0, Bench, ned
from tests.faults import hidden
from tests.flights import flight, fly
from tests.scenes import Scene, columns, crossings, moving, only

FOCAL_PX = 1000.0
CAMERA = {"size_px": [1921, 1081], "focal_px": [FOCAL_PX] * 2, "gimbal": "none"}
ERRORS = dict(horizontal_m=0.3, vertical_m=0.3, yaw_deg=0.05, tilt_deg=0.05, pixel_px=3.0, range_m=0.3)


def watched(seconds, *paths, gps_east=lambda t: 0.0, **fields):
    """Each path gives north and east at a time, or None while hidden. Gives each id's places, by time."""
    bench = Bench(cameras={"eoir": CAMERA}, errors=ERRORS)
    for t in np.arange(10 * seconds) / 10:
        bench.position(t, east=gps_east(t))
        bench.send("attitude", t, yaw_deg=0, pitch_deg=0, roll_deg=0)
        for north, east in filter(None, (path(t) for path in paths)):
            bench.sight(t, x_px=960 + FOCAL_PX * east / north, y_px=540, range_m=math.hypot(north, east), **fields)
        bench.sight(t, x_px=1700, y_px=540, range_m=90.0)
    bench.wait()
    places = {}
    for track in bench.of(Track):
        if track.state == "confirmed" and ned(track)[0] < 60:
            places.setdefault(track.track_id, {})[round(track.time - T0, 1)] = ned(track)[:2]
    return list(places.values())


def test_a_walker_who_has_gone_does_not_take_a_newcomer_but_a_car_may_have_swerved(monkeypatch):
    def scene(speed_mps):
        def gone(t):
            return (40, speed_mps * (t - 4)) if 2 <= t < 4 else None

        return watched(7, gone, lambda t: (46, speed_mps * (t - 4)) if t >= 6 else None)

    assert (len(scene(1.4)), len(scene(12.0))) == (2, 1)
    monkeypatch.setattr(parameters, "LEAST_SPEED_MPS", 15.0)
    assert len(scene(1.4)) == 1


def test_a_lost_id_is_not_handed_to_a_track_that_later_comes_near():
    assert len(watched(10, lambda t: (20, 0) if t < 4 else None, lambda t: (20, 21 - 3 * t) if t >= 4.5 else None)) == 2


def test_two_who_walk_side_by_side_and_hide_each_other_stay_two():
    def walker(north, hidden):
        return lambda t: None if round(10 * t) % 7 == hidden else (north, t - 8)

    assert len(watched(16, walker(20, 0), walker(20.6, 3))) == 2


@pytest.mark.parametrize("seed", range(3))
def test_someone_who_appears_after_a_silence_far_from_who_stood_there_is_another_find(seed, tmp_path):
    people = [hidden(moving(15, -10), 40), hidden(moving(-15, 12), 0, 42)]
    results = fly(flight(seed, objects=people, named=False, seconds=60), tmp_path)
    assert len({find.find_id for find in only(Find, results) if find.state != "merged"}) == 2


def test_tracks_follow_a_leap_of_the_gps(monkeypatch):
    def scene():
        return watched(8, lambda t: (12, t - 4), lambda t: (14, 2 - t), gps_east=lambda t: 3.0 * (t >= 4))

    first, _ = scene()
    assert first[7.0] == pytest.approx((12, 6), abs=0.1)
    monkeypatch.setattr(parameters, "LEAP_MPS2", math.inf)
    assert len(scene()) == 4


def test_neighbours_along_a_leap_keep_their_ids():
    near, far = watched(8, lambda t: (20, -6), lambda t: (20, -3), gps_east=lambda t: 4.0 * (t >= 4))
    assert (near[1.0][1], near[7.0][1], far[7.0][1]) == pytest.approx((-6, -2, 1), abs=0.1)


def test_a_vehicle_that_really_moves_in_fits_and_starts_does_not_carry_its_tracks_along():
    def east(t):
        return 1.5 * (round(10 * t) // 7)

    (places,) = watched(6, lambda t: (30, 5 - east(t)), gps_east=east)
    assert np.array(list(places.values())) == pytest.approx(np.tile((30, 5), (len(places), 1)), abs=0.1)


def test_one_sighting_that_is_well_off_hardly_changes_the_course(monkeypatch):
    def strayed_m():
        (places,) = watched(6, lambda t: (20 + 1.4 * (t == 4), t - 3))
        return max(abs(north - 20) for north, _ in places.values())

    assert strayed_m() < 0.15
    monkeypatch.setattr(parameters, "OUTLIERS", 0.0)
    assert strayed_m() > 0.2


def test_a_mover_that_swaps_with_what_stands_gets_its_id_back(monkeypatch, tmp_path):
    """In this scene one pair swaps, which costs each of the two a third of its time."""
    scene = crossings(7)
    assert scene.idf1(scene.replay(tmp_path)) >= 0.98
    monkeypatch.setattr(parameters, "SWAPPED", math.inf)
    assert scene.idf1(scene.replay(tmp_path)) < 0.97


def test_a_person_who_stood_is_expected_to_set_off_while_hidden_and_a_post_is_not():
    def tracks(label):
        return len(watched(8, lambda t: (30, 0) if t < 4 else (30, 1.4 * (t - 4)) if t >= 6 else None, label=label))

    assert (tracks("Person"), tracks("post")) == (1, 2)


@pytest.mark.parametrize(
    "path",
    [moving(0, 0, 14), lambda t: columns(t, 2.5 * np.maximum(t - 8, 0) ** 2, 0, 0)],
    ids=["in a speedboat", "in a car that pulls away"],
)
def test_at_one_frame_a_second_a_person_keeps_one_track(path, tmp_path):
    scene = Scene(seconds=14, frame_hz=1, objects=[path], named=False, noisy=True, correlation_s=60.0)
    scene.events = [(t, s, text.replace('"x_px"', '"label": "person", "x_px"')) for t, s, text in scene.events]
    tracks = only(Track, scene.replay(tmp_path))
    assert (len({track.track_id for track in tracks}), len(tracks) >= 11) == (1, True)
