"""Marks, plain and with words, as one copy reads them."""

import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fusion.results import Cleared, Mark, Search, Word
from fusion.search.document import Document
from fusion.search.words import MAX_WORDS, NONE, Words, spoken
from tests.fleet.making import START, find


def plain(revision, **fields):
    return Mark(time=START, platform="a", find_id="x", revision=revision, **fields)


def after(*messages):
    document = Document()
    for message in messages:
        document.put(message)
    return document.finds.get("a/x")


IDS = st.builds("{}-note-{}".format, st.integers(1, 4), st.sampled_from("abc"))
WORDS = st.builds(Word, IDS, st.just("note"), st.sampled_from("xy"), about=st.just({}) | st.just({"a/x": 1.0}))
STATES = st.builds(Words, st.lists(WORDS).map(tuple), st.lists(IDS).map(tuple), st.integers(0, 4)).map(NONE.join)


@given(STATES, STATES, STATES)
def test_copies_join_in_any_order_and_any_number_of_times(a, b, c):
    assert a.join(b) == b.join(a) == a.join(b).join(b)
    assert a.join(b).join(c) == a.join(b.join(c))


@pytest.mark.parametrize(
    ("marks", "result"),
    [
        ([plain(1, verdict="confirmed"), plain(1, note="waving")], ("confirmed", "waving", ())),
        ([plain(1, verdict="confirmed", note="a"), plain(1, verdict="dismissed")], ("confirmed", "a", ("verdict",))),
        ([plain(1, verdict="confirmed"), plain(2, verdict="dismissed")], ("dismissed", "", ())),
        ([plain(1, verdict="dismissed"), plain(2)], (None, "", ())),
    ],
)
def test_plain_marks_give_the_same_in_either_order(marks, result):
    for order in itertools.permutations(marks):
        shown = after(find("a", "x", 0), *order, *order)
        assert (shown.verdict, shown.note, shown.conflicts) == result
        assert shown.revision == max(mark.revision for mark in marks)


def test_a_plain_mark_does_not_say_again_what_it_only_carries():
    first = plain(1, verdict="confirmed", note="old")
    shown = after(find("a", "x", 0), first, plain(2, note="old"), plain(2, verdict="confirmed", note="new"))
    assert (shown.verdict, shown.note) == (None, "new")
    assert after(find("a", "x", 0), first, plain(2), plain(3, verdict="confirmed")).verdict == "confirmed"


def test_two_notes_both_stay_and_a_mark_may_come_before_its_find():
    shown = after(plain(1, note="north"), find("a", "x", 0), plain(1, note="south"))
    assert (sorted(shown.note.split(" / ")), shown.conflicts) == (["north", "south"], ("note",))


def test_an_old_vehicle_that_counts_past_a_confirmation_has_not_seen_it():
    shown = after(find("a", "x", 0), plain(1, verdict="confirmed"), find("a", "x", 0, revision=2, verdict="dismissed"))
    assert (shown.verdict, shown.conflicts) == ("confirmed", ("verdict",))


@pytest.mark.parametrize("change", [dict(label="person"), dict(moving=True), dict(place=40)])
def test_an_old_vehicles_dismissal_lapses_when_its_find_becomes_something_else(change):
    dismissed = dict(platform="a", key="x", place=0, revision=1, verdict="dismissed", label="rock")
    assert after(find(**dismissed), find(**dismissed, time=START + 9)).verdict == "dismissed"
    assert after(find(**dismissed), find(**dismissed | change, time=START + 9)).verdict is None


def test_endless_edits_are_bounded_and_cost_no_confirmation():
    shown = after(find("a", "x", 0), plain(1, verdict="confirmed"))
    words = Words.of(shown)
    for k in range(3 * MAX_WORDS):
        words = words.join(spoken(words.shown_on(shown), {"note": str(k)}, "", 0.0, "", None if k % 2 else ()))
    assert len(words.live) + len(words.replaced) <= 2 * MAX_WORDS
    assert words.shown_on(shown).verdict == "confirmed"


@pytest.mark.parametrize(("sender", "stays"), [("a", False), ("fleet", False), ("b", True)])
def test_a_search_is_cleared_only_by_its_vehicle_or_the_fleet(sender, stays):
    clear = Search(time=START, platform=sender, search_id="new", cleared=(Cleared("a", "old"),))
    old = find("a", "x", 0, search_id="old")
    assert bool(after(old, clear)) == bool(after(clear, old)) == stays


def test_a_plain_mark_that_is_read_again_takes_back_nothing_that_has_come_since():
    old = plain(2, name="Anna")
    crews = Words.of(after(find("a", "x", 0), plain(1, verdict="confirmed", note="waving")))
    both = crews.join(Words.of(after(find("a", "x", 0), old))).shown_on(after(find("a", "x", 0)))
    assert (after(both, old).verdict, after(old, both).note) == ("confirmed", "waving")
