import heapq

import msgspec
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from benchmarks.scoring import rejoined, tool
from fusion.results import Status, Track
from tests.fleet.making import START, Crowd, fused, hovering, standing_finds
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


def test_seven_real_cameras_as_seven_platforms(outside, score):
    folder = outside / "detections/pets"
    done = command("fleet", *sorted(folder.glob("view*")), "--out", "-")
    tracks = json_lines(done.stdout, "track")
    assert "check its" not in done.stderr
    assert score.idf1(rejoined(score.read_truth(folder / "truth.csv")), tracks, 1, hull=True) > 0.95
