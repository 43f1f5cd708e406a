"""Ways in which a person has been hidden, or a ghost has stayed, each with no I/O."""

import msgspec
import pytest

import fusion
from fusion.fleet.picture import Fleet
from fusion.live.journal import read_journal
from fusion.results import Find, Searched
from fusion.search.document import MAX_CLEARED, mark_of
from fusion.search.words import Words, spoken
from tests.fleet.making import START, find, standing_finds
from tests.fleet.test_finds import told
from tests.parts import ROOT
from tests.search.history import FRAME_S, History, place_of, standing


@pytest.fixture
def world():
    history = History(0)
    for client in history.clients:
        client.connect()
    for vehicle in history.vehicles:
        vehicle.offset = 0j
    return history


def film(world, vehicle, path, frames=8, rest=True):
    """`path` gives the things in view at each second."""
    for frame in range(frames):
        world.time += FRAME_S
        vehicle.film(world.time, 0j, path(frame * FRAME_S))
    if rest:
        world.time += 30
        vehicle.rest(world.time)


def called(client, callsign, platform=None):
    (find,) = (f for f in standing(client.document, platform or client.name) if f.callsign == callsign)
    return find


def say(client, callsign, platform=None, **changes):
    find = called(client, callsign, platform)
    words = spoken(find, changes, client.name, 0.0, client.name)
    client.mark(mark_of(Words.of(find).join(words).shown_on(find), 0.0))


def listed(client, platform=None):
    finds = standing(client.document, platform or client.name)
    return {find.callsign: (find.label, find.verdict, round(place_of(find).real)) for find in finds}


@pytest.mark.parametrize("labels", [("rock", "person"), ("person", "person"), (None, None)])
@pytest.mark.parametrize("waits_s", [0, 5])
def test_a_person_who_walks_past_a_dismissed_rock_is_a_new_find(world, labels, waits_s):
    a = world.vehicles[0]
    film(world, a, lambda t: [(0, labels[0])])
    say(a, "A1", verdict="dismissed")
    film(world, a, lambda t: [(0.5 + 1.5 * max(t - waits_s, 0), labels[1])], frames=round((20 + waits_s) / FRAME_S))
    assert listed(a) == {"A1": (labels[0], "dismissed", 0), "A2": (labels[1], None, 30)}


def test_a_dismissal_that_arrives_after_the_walker_hides_nobody(world):
    a, viewer = world.vehicles[0], world.viewers[0]
    film(world, a, lambda t: [(0, None)])
    world.settle()
    a.cut()
    say(viewer, "A1", "fleet", verdict="dismissed")
    film(world, a, lambda t: [(1.5 * max(t - 5, 0), None)], frames=62)
    a.connect()
    world.settle()
    assert listed(a) == listed(viewer, "fleet") == {"A1": (None, None, 29)}


def test_a_dismissed_rock_stays_dismissed_in_view_and_on_later_passes(world):
    a = world.vehicles[0]
    film(world, a, lambda t: [(0, "rock")], rest=False)
    say(a, "A1", verdict="dismissed")
    for _ in range(3):
        film(world, a, lambda t: [(0, "rock")], frames=30)
    assert listed(a) == {"A1": ("rock", "dismissed", 0)}
    assert (called(a, "A1").state, called(a, "A1").sightings) == ("last_seen", pytest.approx(98, abs=6))


def test_a_dismissed_mover_stays_dismissed_only_while_it_is_followed(world):
    a = world.vehicles[0]
    film(world, a, lambda t: [(1.5 * t, "deer")], frames=20, rest=False)
    say(a, "A1", verdict="dismissed")
    film(world, a, lambda t: [(12 + 1.5 * t, "deer")], frames=20)
    assert listed(a) == {"A1": ("deer", "dismissed", 23)}
    film(world, a, lambda t: [(25 + 1.5 * t, "deer")], frames=20)
    assert listed(a)["A2"] == ("deer", None, 36)


def test_a_confirmed_person_who_sits_down_by_a_dismissed_find_stays(world):
    a = world.vehicles[0]
    film(world, a, lambda t: [(0, "person")])
    say(a, "A1", verdict="dismissed")
    film(world, a, lambda t: [(26 - 1.5 * t, "person")], frames=10, rest=False)
    say(a, "A2", verdict="confirmed")
    film(world, a, lambda t: [(max(20 - 1.5 * t, 2), "person")], frames=100)
    film(world, a, lambda t: [(2, "person")], frames=30)
    world.settle()
    assert listed(a) == listed(world.base) == {"A1": ("person", "dismissed", 0), "A2": ("person", "confirmed", 2)}


@pytest.mark.parametrize("apart_m", [1, 12])
def test_no_restart_of_the_fleet_merges_a_confirmed_find_into_a_dismissed_one(world, apart_m):
    (a, b, _), viewer = world.vehicles, world.viewers[0]
    film(world, a, lambda t: [(0, "person")])
    world.settle()
    say(viewer, "A1", "fleet", verdict="dismissed")
    world.settle()
    film(world, b, lambda t: [(apart_m, "person")])
    say(b, "B1", verdict="confirmed")
    for disk in (True, False):
        world.settle()
        world.base.save()
        world.base.kill()
        world.base.disk = world.base.disk if disk else {}
        world.base.start()
        world.base.connect()
        world.settle()
        assert listed(viewer, "fleet") == {"A1": ("person", "dismissed", 0), "B1": ("person", "confirmed", apart_m)}


def test_three_people_are_three_at_the_base_after_their_vehicle_restarts(world):
    a, three = world.vehicles[0], [(0, "person"), (2, "person"), (4, "person")]
    for _ in range(3):
        film(world, a, lambda t: three)
        world.settle()
        a.save()
        a.kill()
        a.start()
        a.connect()
        world.settle()
        assert sorted(listed(world.base)) == ["A1", "A2", "A3"]


def two_that_saw_one(world):
    for vehicle in world.vehicles[:2]:
        film(world, vehicle, lambda t: [(0, "person")])
        world.settle()
    assert [member.callsign for member in called(world.base, "A1").members] == ["A1", "B1"]
    return *world.vehicles[:2], world.viewers[0]


@pytest.mark.parametrize("unawares", [False, True])
def test_a_second_vehicles_confirmation_lifts_the_fleets_dismissal(world, unawares):
    a, b, viewer = two_that_saw_one(world)
    if unawares:
        b.cut()
    say(viewer, "A1", "fleet", verdict="dismissed")
    world.settle()
    assert called(a, "A1").verdict == "dismissed"
    say(b, "B1", verdict="confirmed", note="waving")
    b.connect()
    world.settle()
    for each in (called(viewer, "A1", "fleet"), called(a, "A1"), called(b, "B1")):
        assert (each.verdict, each.note, each.conflicts) == ("confirmed", "waving", ("verdict",) * unawares)


def test_one_crews_dismissal_does_not_hide_anothers_find(world):
    a, b, viewer = two_that_saw_one(world)
    say(a, "A1", verdict="dismissed")
    world.settle()
    assert (
        listed(viewer, "fleet")
        == listed(a) | listed(b)
        == {"A1": ("person", "dismissed", 0), "B1": ("person", None, 0)}
    )


def test_the_fleets_merge_can_be_split_for_good(world):
    a, b, viewer = two_that_saw_one(world)
    say(b, "B1", name="Anna")
    world.settle()
    say(viewer, "A1", "fleet", split=called(b, "B1").members[0].key)
    world.settle()
    world.base.kill()
    world.base.disk = {}
    world.base.start()
    world.base.connect()
    film(world, b, lambda t: [(0, "person")])
    world.settle()
    assert {find.callsign: find.name for find in standing(viewer.document, "fleet")} == {"A1": "", "B1": "Anna"}
    assert called(a, "A1").name == ""


@pytest.mark.parametrize("restart", [False, True])
def test_a_vehicles_merge_can_be_split_and_each_goes_back_to_its_place(world, restart):
    """One walks off, and another comes on along the same line."""
    a = world.vehicles[0]
    film(world, a, lambda t: [(-30 + 1.5 * t, "person")], frames=25)
    film(world, a, lambda t: [(20 + 1.5 * max(t - 5, 0), "person")], frames=30)
    assert [member.callsign for member in called(a, "A1").members] == ["A1", "A2"]
    if restart:
        a.save()
        a.start()
    assert listed(a) == {"A1": ("person", None, 30)}
    say(a, "A1", split=called(a, "A1").members[1].key)
    assert listed(a) == {"A1": ("person", None, -16), "A2": ("person", None, 30)}


def test_the_base_clears_what_it_had_heard_and_keeps_what_was_found_meanwhile(world):
    a, b, viewer = two_that_saw_one(world)
    for vehicle in (a, b):
        vehicle.sweep(0)
    world.settle()
    before = called(a, "A1").search_id
    b.cut()
    world.base.clear()
    film(world, b, lambda t: [(50, "person")])
    b.connect()
    world.settle()
    film(world, a, lambda t: [(-50, "person")])
    world.settle()
    assert listed(viewer, "fleet") == {"A1": ("person", None, -50), "B2": ("person", None, 50)} == listed(a) | listed(b)
    assert called(a, "A1").search_id != before
    assert not (viewer.document.tiles or a.document.tiles)


def test_what_is_in_view_at_a_clear_is_found_anew(world):
    a = world.vehicles[0]
    film(world, a, lambda t: [(0, "person")], rest=False)
    say(a, "A1", note="yesterday")
    a.clear()
    film(world, a, lambda t: [(0, "person")])
    assert called(a, "A1").note == ""


def test_a_vehicles_search_of_the_last_release_keeps_its_numbers_and_words():
    saved = read_journal(ROOT / "tests/fixtures/search-v1.finds")[0]
    again = fusion.Engine(fusion.make_config(platform={"id": "demo", "callsign": "D"})).restore(saved)
    facts = ("find_id", "number", "name", "note", "verdict", "revision", "lat_deg", "lon_deg", "sightings")
    old, new = ([[getattr(f, k) for k in facts] for f in some if isinstance(f, Find)] for some in (saved, again))
    assert sorted(new) == [[pytest.approx(value, abs=1e-9) for value in row] for row in sorted(old)]
    assert {find.callsign for find in again if isinstance(find, Find)} == {f"D{row[1]}" for row in old}


def test_a_fleets_search_of_the_last_release_keeps_its_numbers_and_words():
    """Made by that release's fleet, from two of its demos. It must never be made again."""
    saved, bad = read_journal(ROOT / "tests/fixtures/fleet-v1.finds", of_fleet=True)
    lines = list(saved)
    for run in ("migrated", "restarted"):
        (fleet := Fleet(run)).search.finds.on_heard = (heard := []).extend
        fleet.search.restore([msgspec.structs.replace(each) for each in lines])
        lines = [*(results := fleet.flush(0.0, last=True)), *heard]
        old, new = (
            {f.number: (f.find_id, f.name, f.note, f.verdict, f.parts) for f in some if isinstance(f, Find) and f.parts}
            for some in (saved, results)
        )
        assert (bad, new) == (0, old)
        assert all(f.callsign == f"fleet-{f.number}" for f in results if isinstance(f, Find) and f.parts)
        assert [t.layers for t in results if isinstance(t, Searched)] == [
            t.layers for t in saved if isinstance(t, Searched)
        ]
    assert {"confirmed", "dismissed"} <= {row[3] for row in old.values()}


def fused(*messages):
    return {find.callsign: find for find in standing_finds(told(*messages)).values()}


@pytest.mark.parametrize("stood_s", [0, 60])
def test_a_walker_and_what_another_vehicle_saw_standing_do_not_hide_each_other(stood_s):
    merged = find("a", "x", 0), find("b", "y", 1)
    later = find("a", "x", 0, time=START + stood_s), find("b", "y", 41, time=START + 30, moving=True)
    assert (list(fused(*merged)), list(fused(*merged, *later))) == (["a-1"], ["a-1", "b-1"])


def test_a_merged_find_that_proves_to_be_a_person_leaves_the_rock():
    finds = fused(find("a", "x", 0), find("b", "y", 1, label="rock"), find("a", "x", 0, label="person"))
    assert {callsign: each.label for callsign, each in finds.items()} == {"a-1": "person", "b-1": "rock"}


def test_a_rock_on_a_later_pass_does_not_take_a_persons_place(world):
    for label in ("person", "rock"):
        film(world, a := world.vehicles[0], lambda t, label=label: [(0, label)])
    assert listed(a) == {"A1": ("person", None, 0), "A2": ("rock", None, 0)}


def test_an_old_vehicles_merge_does_not_hide_a_confirmation_at_the_base():
    rock, person = find("a", "x", 0, revision=1, verdict="dismissed"), dict(number=2, revision=1, verdict="confirmed")
    finds = fused(rock, find("a", "y", 2, **person), find("a", "y", 2, **person, state="merged", merged_into="x"))
    assert finds["a-2"].verdict == "confirmed"


def test_a_restart_of_the_fleet_does_not_dismiss_an_old_vehicles_walker_again():
    (first := Fleet("one")).search.finds.on_heard = (saved := []).extend
    mark = dict(revision=1, verdict="dismissed")
    for message in (find("a", "x", 0, **mark), walker := find("a", "x", 30, time=START + 20, moving=True, **mark)):
        first.put(message, START)
        saved += first.flush(START, last=True)
    (second := Fleet("two")).search.restore(list({each.platform: each for each in saved}.values()))
    second.put(walker, START)
    assert [each.verdict for each in second.flush(START, last=True)] == [None]


def test_a_clear_holds_after_more_clears_than_are_remembered(world):
    a = world.vehicles[0]
    for _ in range(MAX_CLEARED + 3):
        film(world, a, lambda t: [(0, "person")])
        world.settle()
        world.back_up()
        a.clear()
        world.settle()
    world.snapshots = world.snapshots[-1:]
    world.restore()
    for client in world.clients:
        client.connect()
    world.settle()
    assert not any(client.document.finds for client in world.clients)


def test_finds_that_wait_for_the_disk_hold_up_no_others(world):
    a = world.vehicles[0]
    film(world, a, lambda t: [(0, "person")])
    a.number = lambda: None
    film(world, a, lambda t: [(50, "person")])
    say(a, "A1", verdict="confirmed")
    reservation = a.reservation()
    film(world, a, lambda t: [(-50, "person")])
    a.reserve(reservation, True)
    assert listed(a) == {"A1": ("person", "confirmed", 0), "A2": ("person", None, 50)}


def test_an_unreadable_tile_costs_no_find():
    saved = read_journal(ROOT / "tests/fixtures/search-v1.finds")[0]
    engine = fusion.Engine(fusion.make_config())
    assert len(engine.restore([Searched(time=1.0, tile="nowhere", layers=[]), *saved])) == len(saved)
    assert engine.dropped()["searched_tiles_unreadable"] == 1
    assert not told(Searched(time=1.0, platform="a", tile="1+2", layers=[]))


@pytest.mark.parametrize("waits_s", [0, 6])
def test_a_walker_does_not_carry_off_a_confirmed_casualtys_find(world, waits_s):
    a = world.vehicles[0]
    film(world, a, lambda t: [(0, "person")])
    say(a, "A1", verdict="confirmed")
    film(world, a, lambda t: [(1.5 * max(t - waits_s, 0), "person")], frames=round((20 + waits_s) / FRAME_S))
    film(world, a, lambda t: [(0, "person")])
    assert listed(a) == {"A1": ("person", "confirmed", 0), "A2": ("person", None, 29)}
    assert called(a, "A1").time > called(a, "A2").time


def test_a_person_who_was_taken_for_a_dismissed_rock_is_listed_once_the_rock_is_seen_too(world):
    a = world.vehicles[0]
    film(world, a, lambda t: [(0, "person")])
    say(a, "A1", verdict="dismissed")
    film(world, a, lambda t: [(3, "person")] + [(0, "person")] * (t > 4), frames=30)
    assert ("person", None, 3) in listed(a).values()


def test_the_base_does_not_clear_a_confirmation_that_it_had_not_heard(world):
    a = world.vehicles[0]
    film(world, a, lambda t: [(0, "person"), (30, "person")])
    say(a, "A1", verdict="confirmed")
    world.settle()
    a.cut()
    world.base.clear()
    say(a, "A2", verdict="confirmed")
    a.connect()
    world.settle()
    assert listed(a) == listed(world.viewers[0], "fleet") == {"A2": ("person", "confirmed", 30)}


@pytest.mark.parametrize("whose", ["search", "fleet"])
def test_version_2_opens_whole(whose):
    """They must never be made again: they stand for what users have stored."""
    saved, bad = read_journal(ROOT / f"tests/fixtures/{whose}-v2.finds", of_fleet=whose == "fleet")
    if whose == "fleet":
        (fleet := Fleet("later")).search.restore([msgspec.structs.replace(each) for each in saved])
        again = fleet.flush(0.0, last=True)
    else:
        again = fusion.Engine(fusion.make_config(platform={"id": "a"})).restore(saved)
    for each in (each for each in (*saved, *again) if getattr(each, "merged_into", None)):
        each.words, each.verdict = (), None  # they count on the survivor
    facts = ("find_id", "callsign", "search_id", "merged_into", "words", "verdict", "tile", "layers", "cleared")
    old, new = (
        sorted(repr([getattr(each, key, None) for key in facts]) for each in some if each.platform == again[0].platform)
        for some in (saved, again)
    )
    assert (bad, new) == (0, old)
