import heapq
import itertools

import msgspec
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from benchmarks.scoring import tool
from fusion.fleet.tracks import Tracks
from fusion.fleet.vehicles import Vehicle
from fusion.geodesy import geodetic_to_ecef
from fusion.results import Platform, Status, Track
from tests.fleet.making import START, Crowd, fused, hovering, place_of, spot, standing_finds
from tests.parts import command, json_lines
from tests.scenes import only

CROWD = Crowd()


def fleet_of(**third):
    sound = hovering("a", CROWD, 0, heading_deg=1.2), hovering("b", CROWD, 110, heading_deg=0.8)
    return fused(*sound, hovering("c", CROWD, 230, **{"heading_deg": -0.9} | third))


def settled(results):
    return [track for track in only(Track, results) if track.state != "ended" and 8 < track.time - START < 19]


def test_three_vehicles_give_one_track_and_one_find_each_better_than_the_best_of_them(caplog):
    tracks = settled(results := fleet_of())
    assert len({track.track_id for track in tracks}) == len(standing_finds(results)) == 10
    assert {(m.platform, m.seen_by) for m in (*tracks, *standing_finds(results).values())} == {("fleet", tuple("abc"))}
    assert max(map(CROWD.miss_m, tracks)) < 0.6 * 250 * np.radians(0.8)
    assert not caplog.text


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (dict(heading_deg=15), "c: its heading is off by +1"),
        (dict(clock_s=5), "c: its time is off by +5.0 s"),
        (dict(clock_s=3600), "c: its time is off by +3600.0 s"),
        (dict(clock_s=4, delay_s=4), "c: its time is off by +4"),
        (dict(shift=70 + 90j), "c: the others see nothing where it does"),
        (dict(delay_s=5), ""),
    ],
)
@pytest.mark.slow
def test_a_wild_or_late_vehicle_is_named_and_spoils_nothing(caplog, fault, words):
    tracks = settled(fleet_of(**fault))
    assert len({track.track_id for track in tracks}) == 10
    assert all(CROWD.miss_m(track) < min(track.ce90_m, 4) for track in tracks)
    assert [message[: len(words)] for message in caplog.messages] == [words] * bool(words)


def test_a_clock_that_is_put_right_is_believed_again():
    wrong, right = hovering("c", Crowd(2, 900j), 230, 6, clock_s=8), hovering("d", Crowd(2, 900j), 230)
    later = [(at, msgspec.structs.replace(m, platform="c", run_id="b")) for at, m in right if at > START + 15]
    results = fused(hovering("a", CROWD, 0), hovering("b", CROWD, 110), [*wrong, *later])
    assert max(track.time for track in only(Track, results) if track.seen_by == ("c",)) == pytest.approx(START + 19.73)


def test_a_wild_compass_does_not_drag_the_finds():
    finds = standing_finds(fleet_of(heading_deg=15)).values()
    assert len(finds) == 10
    assert max(map(CROWD.miss_m, finds)) < 6


def test_a_backlog_improves_the_finds_and_leaves_the_live_tracks(caplog):
    def sound():
        return hovering("a", CROWD, 0, 45, heading_deg=1.2), hovering("b", CROWD, 60, 45, heading_deg=1.0)

    before, after = fused(*sound()), fused(*sound(), hovering("c", CROWD, 200, 5, heading_deg=1.0, delay_s=35))
    assert min(track.time for track in only(Track, after[len(before) * 3 // 4 :])) > START + 30
    still = [[each for each in standing_finds(results).values() if not each.moving] for results in (before, after)]
    assert [each.seen_by for each in still[1]] == [tuple("abc")] * 5
    assert sum(map(CROWD.miss_m, still[1])) < 0.6 * sum(map(CROWD.miss_m, still[0]))
    assert "c: it is 35 s behind the others" in caplog.text


def test_tracks_keep_their_names_as_vehicles_join_and_leave():
    lost = Status(time=START + 10, platform="a", state="lost")
    first = [*hovering("a", CROWD, 0, 10, heading_deg=1), (START + 10, lost)]
    second = (each for each in hovering("b", CROWD, 110, heading_deg=-1) if each[0] > START + 5)
    tracks = [track for track in only(Track, fused(first, second)) if track.state != "ended"]
    assert len({track.track_id for track in tracks}) == 10
    assert list(dict.fromkeys(track.seen_by for track in tracks)) == [("a",), ("a", "b"), ("b",)]


def walking(platform, track_id, path, start_s, end_s, sigma_m=0.3, **changes):
    """Five frames a second of one local track. `path` gives north and east at a time."""
    for t in np.arange(start_s, end_s - 0.01, 0.2).tolist():
        velocity = (path(t + 0.01) - path(t)) / 0.01
        own = dict(time=START + t, platform=platform, track_id=track_id, state="confirmed", id=None, label=None)
        own |= dict(velocity_ned_mps=(velocity.real, velocity.imag, 0.0), stale_time=START + t + 1, apparent_m=(0, 0))
        yield START + t, Track(**own | spot(path(t), sigma_m) | changes)


def names_along(path, results):
    tracks = (track for track in only(Track, results) if track.stale_time > track.time)
    return {track.track_id for track in tracks if abs(place_of(track) - path(track.time - START)) < 0.5}


def northward(t):
    return complex(1.3 * (t - 5))


def southward(t):
    return 1.2j - northward(t)


def test_two_who_pass_each_other_keep_their_names_though_no_vehicle_sees_both():
    results = fused(walking("a", "1", northward, 0, 10), walking("b", "1", southward, 0, 10))
    assert [len(names_along(path, results)) for path in (northward, southward)] == [1, 1]
    assert {track.seen_by for track in only(Track, results)} == {("a",), ("b",)}


def test_a_local_track_that_goes_over_to_another_person_takes_no_name_along():
    switched = [*walking("b", "1", northward, 0, 5, 0.8), *walking("b", "1", southward, 5, 10, 0.8)]
    results = fused(walking("a", "1", northward, 0, 10), walking("a", "2", southward, 4, 10), switched)
    one, other = names_along(northward, results), names_along(southward, results)
    assert len(one) == len(other) == 1
    assert one != other


@pytest.mark.parametrize("start_s", [5.0, 5.1])
@pytest.mark.parametrize("sigma_m", [0.2, 0.5])
def test_of_two_tracks_that_prove_to_be_one_the_older_name_lives_on(start_s, sigma_m):
    nearing = walking("b", "1", lambda t: northward(t) + 4j * max(6 - t, 0), start_s, 10, sigma_m)
    tracks = only(Track, fused(walking("a", "1", northward, 0, 10), nearing))
    assert len({track.track_id for track in tracks}) == 2
    assert {track.track_id for track in tracks if track.seen_by == ("a", "b")} == {tracks[0].track_id}


@pytest.mark.parametrize(("gap_s", "names"), [(2, 1), (6, 2)])
def test_a_name_passes_over_a_short_gap_between_two_vehicles(gap_s, names):
    first = [*walking("a", "1", northward, 0, 4), *walking("a", "1", northward, 4, 4.2, state="ended")]
    results = fused(first, walking("b", "1", northward, 4 + gap_s, 14))
    assert len(names_along(northward, results)) == names
    assert sum(track.state == "ended" for track in only(Track, results)) == names


def test_a_track_that_is_not_there_now_goes_stale_and_returns_under_its_name():
    gone = walking("a", "1", northward, 4, 4.2, state="coasting", stale_time=START + 4)
    back = [*walking("a", "1", northward, 0, 4), *gone, *walking("a", "1", northward, 12, 14)]
    results = fused(back, walking("a", "2", lambda _: 50j, 0, 14))
    (name,) = names_along(northward, results)
    words = [(t.state, t.stale_time > t.time) for t in only(Track, results) if t.track_id == name]
    there = ("confirmed", True)
    assert [word for word, _ in itertools.groupby(words)] == [there, ("coasting", False), there, ("ended", False)]


def test_each_local_track_leads_to_its_system_track_and_its_correction():
    tracks, last, published = Tracks(vehicles := {name: Vehicle(name) for name in "abc"}), {}, []
    streams = hovering("a", CROWD, 0, 5), hovering("b", CROWD, 110, 5), hovering("c", CROWD, 230, 5, heading_deg=15)
    for _, frame in itertools.groupby(heapq.merge(*streams, key=lambda pair: pair[0]), key=lambda pair: pair[0]):
        (platform,) = only(Platform, messages := [message for _, message in frame])
        vehicle, last[platform.platform] = vehicles[platform.platform], only(Track, messages)
        vehicle.ecef = geodetic_to_ecef(platform.lat_deg, platform.lon_deg, platform.hae_m)
        tracks.frame(vehicle, last[vehicle.name])
        assert vehicle.errors is not None or tracks.correction(vehicle.name, "t0") is None
        tracks.register()
        published += tracks.news(START)
    system, (north_m, east_m, _) = tracks.system_track("c", "t0"), tracks.correction("c", "t0")
    assert sorted(system.track_ids()) == [("a", "t0"), ("b", "t0"), ("c", "t0")]
    assert system.name in {track.track_id for track in published if track.seen_by == tuple("abc")}
    assert abs(place_of(last["c"][0]) + complex(north_m, east_m) - CROWD.at(0)[0][0]) < 2
    assert tracks.system_track("c", "other") is tracks.system_track("d", "t0") is tracks.correction("d", "t0") is None


def test_the_same_word_twice_is_not_more_evidence():
    once = only(Track, fused(hovering("a", CROWD, 0)))
    twice = only(Track, fused(hovering("a", CROWD, 0), hovering("a", CROWD, 0, delay_s=0.2)))
    assert {track.ce90_m for track in twice} == {track.ce90_m for track in once}
    assert once[-1].ce90_m == pytest.approx(2.146 * 5, rel=0.01)


def test_a_vehicle_on_the_last_release_gives_tracks_and_finds_with_the_errors_that_it_leaves_out():
    apart = Crowd(4, 2000j)
    old = (
        hovering("old", CROWD, 110, heading_deg=1.5, legacy=True),
        hovering("far", apart, 0, heading_deg=1.5, legacy=True),
    )
    results = fused(hovering("a", CROWD, 0, heading_deg=-1), *old)
    for some in (settled(results), standing_finds(results).values()):
        assert {each.seen_by for each in some} == {("a", "old"), ("far",)}
        assert all(min(CROWD.miss_m(each), apart.miss_m(each)) < each.ce90_m for each in some)
    assert len(standing_finds(results)) == 14


SCENE = list(heapq.merge(*(hovering(n, Crowd(5), 100 * k, 2) for k, n in enumerate("abc")), key=lambda pair: pair[0]))
WILD = st.sampled_from([0.0, -1.0, 1e-300, 90.0, -90.0, 180.0, 1e6, 1e12, -1e12, 1e308, -1e308])


@settings(max_examples=100, phases=[Phase.generate])
@given(st.data())
@pytest.mark.slow
def test_wild_numbers_from_one_vehicle_stop_nothing(data):
    def spoiled(value):
        if isinstance(value, tuple | list):
            return type(value)(map(spoiled, value))
        return data.draw(WILD) if isinstance(value, float) and data.draw(st.integers(0, 7)) == 7 else value

    arrivals = list(SCENE)
    for at in data.draw(
        st.lists(st.sampled_from([k for k, each in enumerate(SCENE) if each[1].platform == "c"]), max_size=4)
    ):
        arrivals[at] = (
            arrivals[at][0],
            type(m := arrivals[at][1])(**{k: spoiled(v) for k, v in msgspec.structs.asdict(m).items()}),
        )
    tracks = only(Track, fused(arrivals))
    assert sum("a" in track.seen_by for track in tracks) >= 15
    assert all(abs(track.lat_deg) <= 90 and track.ce90_m >= 0 for track in tracks)


def test_the_outside_fleet(score, tmp_path):
    """One flight, as a guard. benchmarks/fleet.py pools many."""
    folders = tool("flights").write("fleet", 0, tmp_path, seconds=25)
    tracks = json_lines(command("fleet", *folders, "--out", "-").stdout, "track")
    assert score.idf1(score.read_truth(tmp_path / "truth.csv"), tracks, 5) > 0.9


@pytest.mark.slow
def test_seven_real_cameras_as_seven_platforms(outside, score):
    folder = outside / "detections/pets"
    done = command("fleet", *sorted(folder.glob("view*")), "--out", "-")
    tracks = json_lines(done.stdout, "track")
    assert "check its" not in done.stderr
    alone = json_lines(command("replay", folder / "together", "--out", "-").stdout, "track")
    truth = score.read_truth(folder / "truth.csv")
    fleet, vehicle = (score.idf1(truth, score.visits(truth, each, 1), 1, hull=True) for each in (tracks, alone))
    assert fleet > max(vehicle - 0.02, 0.95)


def test_a_find_that_one_vehicle_alone_has_gains_from_the_registration():
    def without_the_first(stream):
        return (each for each in stream if getattr(each[1], "track_id", None) != "t0")

    others = (without_the_first(hovering(name, CROWD, bearing)) for name, bearing in (("a", 0), ("b", 110)))
    misses = [
        CROWD.miss_m(find)
        for results in (
            fused(hovering("c", CROWD, 230, heading_deg=2)),
            fused(*others, hovering("c", CROWD, 230, heading_deg=2)),
        )
        for find in standing_finds(results).values()
        if find.callsign == "c-1"
    ]
    assert misses[1] < 0.5 * misses[0]
