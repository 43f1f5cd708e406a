"""What was written against a release keeps working. tools/interface.py made the fixtures, each at its release."""

import json

import pytest

from tests.parts import ROOT
from tools.interface import interface

POSITIONAL = ("positional_only", "positional_or_keyword")


def breaks(old, new):
    """Between two lists of parameters."""
    now = {name: (kind, default) for name, kind, default in new}
    for name, kind, default in old:
        if name not in now:
            yield f"{name} is gone"
        elif now[name][0] != kind and now[name][0] != "positional_or_keyword":
            yield f"{name} was {kind}"
        elif default is not None and now[name][1] != default:
            yield f"the default of {name} was {default}"
    was, order = ([name for name, kind, _ in each if kind in POSITIONAL] for each in (old, new))
    if order[: len(was)] != was:
        yield f"the order was {was}"
    known = {name for name, _, _ in old}
    for name, kind, default in new:
        if name not in known and default is None and not kind.startswith("var"):
            yield f"{name} is new, and must be given"


@pytest.mark.parametrize("release", ["e7857c2", "b8e6ec8"])
def test_the_public_interface_holds_all_of_a_releases(release):
    today, found = interface(), []
    if release == "e7857c2":  # Config takes that order too, as tests/test_config.py shows
        for name in ("fusion.Config", "config"):
            today[name] = [each for each in today[name] if each[0] != "search"]
    for name, old in map(json.loads, (ROOT / f"tests/fixtures/interface-{release}.jsonl").read_text().splitlines()):
        if name not in today:
            found.append(f"{name} is gone")
        elif old is not None:
            found += [f"{name}: {words}" for words in breaks(old, today[name] or [])]
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    "new",
    [
        [["a", "positional_or_keyword", None]],
        [["b", "positional_or_keyword", "1"], ["a", "positional_or_keyword", None]],
        [["a", "positional_or_keyword", None], ["b", "keyword_only", "1"]],
        [["a", "positional_or_keyword", None], ["b", "positional_or_keyword", "2"]],
        [["a", "positional_or_keyword", None], ["b", "positional_or_keyword", "1"], ["c", "keyword_only", None]],
    ],
)
def test_each_kind_of_break_is_seen(new):
    assert list(breaks([["a", "positional_or_keyword", None], ["b", "positional_or_keyword", "1"]], new))
