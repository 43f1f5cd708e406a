import json
import re
import shutil

import msgspec
import numpy as np
import pytest
from pytest import approx

import fusion
from benchmarks.scoring import tool
from fusion import Find, Track
from fusion.results import Mark, Removed
from tests.bench import CENTRE, T0, Bench, ned
from tests.flights import POSTS, flight, fly, hovering
from tests.scenes import ERRORS, Scene, columns, moving, only, straight
from tests.searches import finds_of, last_words, north_east, search

PLACES = np.array([(-40, -50), (10, -20), (50, 10), (0, 45), (-30, 5), (-30, 9)])


def test_each_object_is_one_find_through_three_passes_and_neighbours_stay_apart(tmp_path):
    scene = search(0, [moving(*place) for place in PLACES])
    results = fly(scene, tmp_path)
    finds = finds_of(results)
    assert len({track.track_id for track in only(Track, results)}) >= 2 * len(PLACES)
    assert sorted(find.number for find in finds) == [1, 2, 3, 4, 5, 6]
    assert {(find.state, find.moving) for find in finds} == {("last_seen", False)}
    assert np.linalg.norm(north_east(scene, finds)[:, None] - PLACES, axis=2).min(axis=0).max() < 4
    assert sum(find.sightings for find in finds) == approx(len(only(fusion.Fix, results)), rel=0.05)


def test_a_find_that_is_never_seen_again_moves_with_the_adjustment(tmp_path):
    def vanishing(t):
        return columns(t, np.where(t < 4, 40, 1e5), 30, 0)

    scene = flight(0, objects=[*POSTS, vanishing], actual={"heading_deg": 4.0}, seconds=90)
    words = [find for find in only(Find, fly(scene, tmp_path)) if find.id == "object-3"]
    errors = np.hypot(*(north_east(scene, words) - (40, 30)).T)
    assert words[-1].time < scene.start + 4 < scene.start + 80 < words[-1].updated
    assert errors[-1] < words[-1].ce90_m < 0.5 * errors[0]


def test_a_mover_is_kept_where_it_was_last_seen(tmp_path):
    scene = Scene(seconds=16, objects=[moving(0, 0, 3.0)], aim=moving(15, 0), noisy=True, correlation_s=60.0)
    scene.events = [e for e in scene.events if "observation" not in e[2] or e[0] < scene.start + 8]
    results = scene.replay(tmp_path)
    (find,) = finds_of(results)
    assert (find.moving, find.time - scene.start) == (True, approx(8, abs=0.15))
    assert north_east(scene, [find])[0] == approx(north_east(scene, only(fusion.Fix, results)[-1:])[0], abs=0.01)
    assert north_east(scene, only(Track, results)[-1:])[0, 0] > north_east(scene, [find])[0, 0] + 3


def test_a_walker_who_returns_soon_is_the_same_find_and_cars_that_follow_each_other_are_not(tmp_path):
    walker = Scene(seconds=34, objects=[moving(0, 0, 1.2)], aim=moving(20, 0), named=False, frame_hz=4)
    walker.events = [e for e in walker.events if "observation" not in e[2] or not 10 < e[0] - walker.start < 24]
    results = walker.replay(tmp_path)
    assert (len({track.track_id for track in only(Track, results)}), len(finds_of(results))) == (2, 1)
    cars = [moving(60, -40 - 120 * k, 0, 15) for k in range(3)]
    road = Scene(seconds=22, objects=cars, path=straight(0, 8), aim=moving(60, 0), fov_deg=(50, 29), named=False)
    assert len(finds_of(road.replay(tmp_path))) == 3


def test_looks_from_one_place_do_not_average_away_what_lasts(tmp_path):
    scene = flight(1, path=hovering, objects=[moving(0, 0)], aim=moving(0, 0), seconds=60, frame_hz=1)
    results = fly(scene, tmp_path)
    assert finds_of(results)[0].ce90_m > 0.8 * only(fusion.Fix, results)[0].ce90_m


def test_a_triangulated_object_is_a_find(tmp_path):
    scene = Scene(seconds=40, objects=[moving(500, 0)], ranged=lambda frame: False, noisy=True, frame_hz=2)
    (find,) = finds_of(scene.replay(tmp_path))
    assert np.hypot(*(north_east(scene, [find])[0] - (500, 0))) < find.ce90_m < 15


def hold(bench, start, end, az=lambda t: 0.0, then=lambda t: None):
    for k in range(round(10 * start), round(10 * end)):
        bench.pose(k / 10, az=az(k / 10))
        then(k / 10)


def click(bench, time, az=0.0, **fields):
    hold(bench, time - 0.2, time + 0.1, lambda t: az)
    bench.sight(time, **{"marked": True} | fields)
    bench.wait(0.1)


def test_a_click_is_a_find_at_once_and_a_lone_detection_is_not():
    bench = Bench()
    click(bench, 1, marked=False)
    assert not bench.of(Find)
    click(bench, 20, az=90, label="boot")
    (find,) = bench.of(Find)
    assert (find.number, find.label, find.origin, find.sightings, find.time) == (1, "boot", "marked", 1, T0 + 20)
    assert ned(find) == approx((0, 100, 0), abs=0.01)
    click(bench, 200, az=90.2)
    click(bench, 400, az=180)
    assert [(find.number, find.sightings) for find in finds_of(bench.results + bench.engine.close())] == [
        (1, 2),
        (2, 1),
    ]


def test_two_clicks_in_one_frame_are_two_objects_however_near():
    bench = Bench()
    for time in (1, 30):
        hold(bench, time - 0.2, time + 0.1)
        for x_px in (960, 975):
            bench.sight(time, x_px=x_px, marked=True)
        bench.wait()
    assert [(find.beside, find.sightings) for find in finds_of(bench.results + bench.engine.close())] == [
        ((2,), 2),
        ((1,), 2),
    ]


@pytest.mark.parametrize(
    ("az", "fires", "count"),
    [
        (lambda t: 0.0, lambda t: t == 1, 1),
        (lambda t: 0.1 * np.sin(9 * t), lambda t: True, 1),
        (lambda t: 40.0 * (t > 10), lambda t: True, 2),
        (lambda t: 4.0 * t, lambda t: True, 0),
    ],
    ids=["one shot", "held on a spot", "two spots", "a sweep"],
)
def test_laser_shots(az, fires, count):
    bench = Bench()
    hold(bench, 0, 20, az, lambda t: fires(t) and bench.send("range", t, range_m=500.0))
    assert [find.origin for find in finds_of(bench.results)] == ["laser"] * count


def test_a_last_shot_is_a_find_though_every_sensor_then_stops():
    bench = Bench()
    hold(bench, 0, 1)
    bench.send("range", 0.9, range_m=500.0)
    bench.wait(bench.engine.next_deadline() - T0)
    bench.wait(3)
    assert len(bench.of(Find)) == 1


def test_two_that_prove_to_be_one_are_merged_and_the_older_number_stays(tmp_path):
    """A compass that is far worse than the config says parts two visits, until the posts reveal it."""

    def twice(t):
        return columns(t, np.where((t < 3) | ((t > 22) & (t < 25)), 0, 1e5), 0, 0)

    def later(post):
        return lambda t: post(t) + columns(t, 1e5 * (t < 34), 0, 0)

    scene = flight(
        0,
        objects=[twice, *map(later, POSTS)],
        named=False,
        frame_hz=4,
        seconds=100,
        actual={"heading_deg": 6.0},
        constant={"heading_deg": 0.5},
    )
    first, second = last_words(fly(scene, tmp_path))[:2]
    assert (first.state, second.state, second.merged_into) == ("last_seen", "merged", first.find_id)
    assert first.time == second.time


def test_the_limit_drops_the_longest_unseen_but_keeps_what_was_confirmed():
    bench = Bench(limits={"finds": 3})
    for k in range(3):
        click(bench, 1 + 10 * k, az=40 * k)
    first, second, _ = bench.of(Find)
    bench.results += bench.engine.mark(Mark(time=0, find_id=first.find_id, revision=1, verdict="confirmed"))
    click(bench, 50, az=170)
    assert [removed.key for removed in bench.of(Removed)] == [second.find_id]
    assert (bench.of(Find)[-1].number, bench.engine.dropped()["finds_over_limit"]) == (4, 1)


def test_after_a_restart_a_dismissed_object_stays_dismissed_and_numbers_go_on():
    before, after = Bench(), Bench()
    click(before, 1)
    find_id = before.of(Find)[0].find_id
    for revision, verdict in ((2, "dismissed"), (1, "confirmed")):
        before.engine.mark(Mark(time=0, find_id=find_id, revision=revision, verdict=verdict))
    after.results += after.engine.restore(before.engine.search())
    assert after.of(Find)[0].ce90_m == approx(before.of(Find)[0].ce90_m, abs=1e-3)
    hold(after, 100, 103, then=lambda t: after.send("observation", t, **CENTRE, range_m=100.5))
    click(after, 120, az=90)
    assert [(f.number, f.verdict) for f in finds_of(after.results)] == [(1, "dismissed"), (2, None)]
    assert finds_of(after.results)[0].sightings > 25
    assert len(only(Removed, after.engine.clear())) == 2
    click(after, 140)
    assert (after.of(Find)[-1].number, after.of(Find)[-1].verdict) == (1, None)


@pytest.mark.slow
def test_the_outside_search(score, tmp_path):
    """One seed. benchmarks/search.py judges the bound, over many."""
    tool("flights").write("search", 2, tmp_path)
    finds = msgspec.to_builtins(only(Find, fusion.replay(tmp_path)))
    count, surplus, errors, _ = score.finds(score.read_truth(tmp_path / "truth.csv"), finds)
    assert (len(errors), surplus) == (count, 0)
    assert np.median(errors) <= 3.5


@pytest.mark.slow
def test_real_photographs_of_surveyed_points(outside, score, tmp_path):
    folder = outside / "survey/skydio"
    truth, finds = score.read_truth(folder / "truth.csv"), msgspec.to_builtins(finds_of(fusion.replay(folder)))
    errors, stated = score.by_id(truth, finds)
    seen = [row["id"] for row in truth]
    assert sorted(find["id"] for find in finds) == sorted({name for name in seen if seen.count(name) > 1})
    assert np.median(errors) <= 3.5
    assert np.mean(errors <= stated) >= 0.8

    for path in folder.iterdir():
        shutil.copyfile(path, tmp_path / path.name)
    lines = re.sub(r'"id": "\w+", ', "", (folder / "in.jsonl").read_text())
    assert all("id" not in json.loads(line) for line in lines.splitlines())
    (tmp_path / "in.jsonl").write_text(lines)
    _, surplus, errors, _ = score.finds(truth, msgspec.to_builtins(only(Find, fusion.replay(tmp_path))))
    assert len(errors) - surplus >= 17


def receding(ranged, constant, **changes):
    """A minute round an object at 200 m, and then away from it to 5 km."""

    def path(t):
        radius, angle = 200 + 25 * np.maximum(t - 60, 0), np.minimum(t, 60) / 10
        return columns(t, radius * np.cos(angle), radius * np.sin(angle), -200), columns(t, 90, 0, 0)

    errors = ERRORS | {"yaw_deg": 1.0, "tilt_deg": 0.3}
    scene = Scene(seconds=260, path=path, objects=[moving(0, 0)], frame_hz=2, attitude_hz=10, errors=errors, **changes)
    scene.ranged, scene.constant, scene.correlation_s = lambda frame: ranged, constant, 30.0
    return scene


@pytest.mark.parametrize("constant", [None, {"heading_deg": 1.0}], ids=["whole figures", "constants stated"])
@pytest.mark.parametrize("ranged", [True, False])
def test_watching_from_further_and_further_off_never_widens_a_finds_bound(ranged, constant, tmp_path):
    scene = receding(ranged, constant)
    sections = {"terrain": {"surface_hae_m": 600.0}, "adjustment": {"enabled": False}}
    bounds = [find.ce90_m for find in only(Find, scene.replay(tmp_path, scene.config() | sections))]
    assert len(bounds) > 20
    assert bounds == sorted(bounds, reverse=True)
    assert bounds[-1] < 7
