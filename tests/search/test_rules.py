"""The seven rules, over random histories. `make bench ARGS=rules` runs 10,000."""

import pytest

from fusion.fleet.finds import Finds
from fusion.objects import catalogue
from fusion.search import author
from fusion.search.document import Document
from fusion.search.words import Words
from tests.search.history import Broken, History


@pytest.mark.parametrize("seed", range(40))
def test_the_rules_hold(seed):
    assert History(seed).run().log


@pytest.mark.slow
@pytest.mark.parametrize("first", range(40, 1000, 120))
def test_the_rules_hold_in_more_histories(first):
    assert all(History(seed).run().log for seed in range(first, first + 120))


def dismissal_first(words, members, verdict=Words.verdict):
    return "dismissed" if words.live and words.dismisses(members) else verdict(words, members)


def one_note(words, field, values=Words.values):
    return values(words, field)[-1:] if field == "note" else values(words, field)


def any_dismissal(words, members):
    return any(word.value == "dismissed" and m.key in word.about for word in words.live for m in members)


def never_unsaved(self, reservation, saved=True, reserve=author.Author.reserve):
    reserve(self, reservation, True)


def forgetful(self, search, put=Document._put_search):
    changes = put(self, search)
    self.cleared = {}
    return changes


def deaf(self, time):
    return []


BREAKAGES = {
    "a dismissal beats a confirmation": (1, Words, "verdict", dismissal_first),
    "the last note wins": (2, Words, "values", one_note),
    "a dismissal never lapses": (3, Words, "dismisses", any_dismissal),
    "a dismissed find takes any newcomer": (
        3,
        catalogue.Catalogue,
        "_may_be",
        lambda self, a, b: not a.group and not b.viewers,
    ),
    "a split is forgotten": (4, Words, "parts", lambda *_: False),
    "a frame tells nothing apart": (4, Finds, "_were_told_apart", lambda *_: False),
    "a full disk is ignored": (5, author.Author, "reserve", never_unsaved),
    "a clear is not remembered": (6, Document, "_put_search", forgetful),
    "marks are not passed on": (7, Document, "unposted", deaf),
}


@pytest.mark.slow
@pytest.mark.parametrize("breakage", BREAKAGES)
def test_each_rule_is_missed_when_it_is_broken(breakage, monkeypatch):
    rule, *patch = BREAKAGES[breakage]
    monkeypatch.setattr(*patch)

    def broken(seed):
        try:
            History(seed).run()
        except Broken as error:
            return error.rule
        return None

    assert rule in map(broken, range(600))
