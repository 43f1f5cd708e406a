"""A review's saved work, through restarts, replays, more photos and other reviewers."""

import asyncio
import contextlib
import errno
import json
import shutil
import time
from pathlib import Path

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fusion
from fusion.config import ConfigError
from fusion.playback.placing import Placer
from fusion.playback.plan import make_plan
from fusion.playback.shelf import Shelf
from fusion.recording.saved import write_through
from fusion.recording.work import Looked, Work, home_folder
from fusion.results import Candidate, InPicture
from fusion.review import notebook
from fusion.review.desk import Desk
from fusion.review.passes import Passes
from tests.parts import ROOT, command, stop, until
from tests.pictures.making import photo
from tests.review.desks import Review, replayed, waypoints
from tests.scenes import only

SAMPLE = ROOT / "tests/fixtures/review-ABC.finds"


def shot(folder, second, range_m=None):
    """With a range, its laser makes a find, and each is far from the others."""
    laser = dict(LRFStatus="Normal", LRFTargetDistance=range_m, GimbalYawDegree=second) if range_m else {}
    folder.mkdir(exist_ok=True)
    return photo(folder / f"{second:03d}.jpg", second, **laser)


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    from tests.parts import ENVIRONMENT

    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "home"))
    monkeypatch.setitem(ENVIRONMENT, "XDG_DATA_HOME", str(tmp_path / "home"))


@pytest.fixture
def card(tmp_path):
    for second, range_m in (100, 150), (130, None), (200, 150):
        shot(tmp_path / "card", second, range_m)
    return tmp_path / "card"


def test_callsigns_and_words_outlast_a_kill_more_photos_and_a_renamed_folder(processes, card, tmp_path):
    before = {path: path.read_bytes() for path in card.iterdir()}
    review = Review(processes, card)
    first, second = sorted(review.finds())
    undone = review.do("mark", number=1, x=0.2, y=0.2)
    review.do("unmark", key=undone["key"])
    mine = review.do("mark", number=1, x=0.5, y=0.5, name="<jacket>")["callsign"]
    review.say(first, verdict="dismissed")
    review.say(second, name="Anna", verdict="confirmed")
    shown = waypoints(review.fetch(f"{review.own}/export/finds.gpx"))
    review.kill()
    assert (set(shown), mine[-1]) == ({f"{second} Anna", f"{mine} <jacket>"}, "2")
    assert replayed(tmp_path, card) == shown
    assert all(path.read_bytes() == data for path, data in before.items())
    shot(card, 10, 150)
    (card / "130.jpg").rename(card / "person.jpg")
    card = card.rename(tmp_path / "moved")
    later = replayed(tmp_path, card)
    assert (len(later), shown.items() <= later.items()) == (3, True)
    review = Review(processes, card, "--out", tmp_path / "kept.gpx")
    assert review.finds()[mine]["picture"]["file"] == "person.jpg"
    new = review.do("mark", number=0, x=0.5, y=0.5, name="boot")["callsign"]
    until(lambda: (tmp_path / "kept.gpx").exists() and f"{new} boot" in (tmp_path / "kept.gpx").read_text())
    stop(review.process)
    assert new not in (undone["callsign"], mine)
    assert later.items() < waypoints((tmp_path / "kept.gpx").read_bytes()).items()
    (card / "person.jpg").unlink()
    assert replayed(tmp_path, card)[f"{mine} <jacket>"] == shown[f"{mine} <jacket>"]


@pytest.mark.slow
def test_two_reviewers_work_merges_by_the_rules_of_a_search(processes, card, tmp_path):
    shutil.copytree(card, copy := tmp_path / "elsewhere/card")
    anna, ben = Review(processes, card), Review(processes, copy)
    shared = min(anna.finds())
    assert shared in ben.finds()
    anna.say(shared, verdict="confirmed", note="moves")
    ben.say(shared, verdict="dismissed", note="a rock")
    own = [each.do("mark", number=1, x=0.5, y=0.5)["callsign"] for each in (anna, ben)]
    ben.do("look", number=2)
    shutil.copy(ben.link["file"], card / "review-ben.finds")
    until(lambda: own[1] in anna.finds())
    find = anna.finds()[shared]
    assert (len(anna.finds()), find["verdict"], find["conflicts"]) == (4, "confirmed", ["note", "verdict"])
    assert anna.do("progress")["looked"] == [2]
    assert "Only your own" in anna.do("unmark", key=f"vehicle-1/find/{anna.finds()[own[1]]['find_id']}")["fault"]
    assert replayed(tmp_path, copy, anna.link["file"]) == replayed(tmp_path, card)
    second = Review(processes, card)
    assert second.link["letters"] != anna.link["letters"]


def test_candidates_are_accepted_or_dismissed_for_good(processes, card, tmp_path):
    boxes = [dict(type="observation", file="130.jpg", x_px=x, y_px=300, label="person") for x in (100, 300, 500)]
    (card / "boxes.jsonl").write_text("".join(json.dumps(box) + "\n" for box in boxes))
    review = Review(processes, card)
    one, two, _ = (each["picture"] for each in review.do("progress")["queue"])
    callsign = review.do("judge", picture=one, accepted=True)["callsign"]
    review.do("judge", picture=two, dismissed=True)
    assert "already" in review.do("judge", picture=one, accepted=True)["fault"]
    team = json.loads(review.fetch(f"{review.own}/export/finds.geojson"))["features"]
    assert f"{callsign} person" in [each["properties"].get("title") for each in team]
    assert {each["properties"]["kind"] for each in team} == {"find", "searched"}
    assert review.fetch(f"{review.own}/export/finds.html").count(b"data:image/jpeg") == 4
    review.kill()
    results = list(fusion.replay(card))
    assert [each.pixel[0] for each in only(Candidate, results)] == [500]
    (find,) = (each for each in only(fusion.Find, results) if each.callsign == callsign)
    assert (find.verdict, find.picture.file, find.assumed_ground) == ("confirmed", "130.jpg", True)


def test_work_on_a_card_that_cannot_be_written_goes_home_and_is_found_there(card, tmp_path, monkeypatch):
    def read_only(path, lines, anew):
        if path.parent == card:
            raise OSError(errno.EROFS, "Read-only file system")
        return write_through(path, lines, anew)

    first = notebook.Notebook(card)
    (find, _), looked = only(fusion.Find, fusion.replay(card))[:2], Looked(InPicture("a", "b", None, 0.5, 0.5))
    first.add([looked])
    monkeypatch.setattr(notebook, "write_through", read_only)
    first.add([msgspec.structs.replace(find, callsign="XYZ7", search_id="review")])
    assert (first.path.parent, first.path.read_text().count("\n")) == (home_folder(), 3)
    first.close()
    for path in card.glob("*.finds"):
        path.unlink()
    with contextlib.closing(notebook.Notebook(card)) as again:
        assert again.path == first.path
    assert any(name.startswith("XYZ7") for name in replayed(tmp_path, card))
    shot(tmp_path / "other", 300)
    assert "Review" not in command("replay", tmp_path / "other").stdout


def test_half_a_line_costs_nothing_that_is_added_later(card):
    with contextlib.closing(notebook.Notebook(card)) as first, first.path.open("ab") as file:
        file.write(b'{"type":"loo')
    with contextlib.closing(notebook.Notebook(card)) as again:
        again.add([looked := Looked(InPicture("a", "b", None, 0.5, 0.5))])
    (work := Work([first.path], [], bool)).read()
    assert work.looked == {looked.picture}


def test_the_saved_sample_opens_whole():
    (work := Work([SAMPLE], [], bool)).read()
    said = sorted((find.name, find.verdict or "") for find in work.finds.values())
    assert (said, len(work.looked), len(work.judged)) == ([("", ""), ("Anna", "confirmed"), ("jacket", "")], 1, 1)


@settings(max_examples=150)
@given(data=st.data())
def test_a_damaged_file_gives_its_other_lines(tmp_path_factory, data):
    whole, path = bytearray(SAMPLE.read_bytes()), Path(tmp_path_factory.getbasetemp(), "damaged.finds")
    for _ in range(data.draw(st.integers(0, 3))):
        whole[data.draw(st.integers(0, len(whole) - 1))] = data.draw(st.integers(0, 255))
    path.write_bytes(whole := whole[: data.draw(st.integers(0, 2 * len(whole)))])
    with contextlib.suppress(ConfigError):
        (work := Work([path], [], bool)).read()
        intact = [
            line for line in SAMPLE.read_bytes().splitlines(True) if b'"looked"' in line and b"\n" + line in whole
        ]
        assert len(work.looked) >= len(intact)
        assert all(abs(find.lat_deg) <= 90 for find in work.finds.values())


def test_a_mark_that_is_being_placed_at_ctrl_c_is_saved(card, monkeypatch):
    plan, fields = make_plan([card], None), Placer.fields
    monkeypatch.setattr(Placer, "fields", lambda *arguments: time.sleep(0.2) or fields(*arguments))
    shelf = Shelf(plan.apart())

    async def interrupted(own):
        desk = Desk(shelf, shelf.work(), own, Passes(plan, None, shelf))
        tasks = desk.run(), desk.add(owned := shelf.reel[1], shelf.spot(owned), {"name": "in haste"}, "", None)
        tasks = list(map(asyncio.create_task, tasks))
        await asyncio.sleep(0)
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)

    with contextlib.closing(notebook.Notebook(card)) as own:
        asyncio.run(interrupted(own))
    assert "in haste" in own.path.read_text()


@pytest.mark.slow
def test_a_cut_file_and_a_find_that_has_moved_are_said_and_no_callsign_is_given_again(processes, card):
    review = Review(processes, card)
    moved, lost = (review.do("mark", number=1, x=x, y=0.5)["callsign"] for x in (0.3, 0.6))
    review.kill()
    (path,) = card.glob("*.finds")
    *lines, first, second = path.read_text().splitlines()
    first = json.dumps((saved := json.loads(first)) | {"lat_deg": saved["lat_deg"] + 0.001})
    path.write_text("\n".join([*lines, first, second[:200]]))
    review = Review(processes, card)
    damaged, move = review.do("progress")["warnings"]
    assert (path.name in damaged, move.startswith(f"{moved} now lies 111 m")) == (True, True)
    assert review.do("mark", number=1, x=0.8, y=0.5)["callsign"] not in (moved, lost)


def test_exports_do_not_call_ground_searched_that_was_only_photographed(processes, card):
    (review := Review(processes, card)).do("look", number=0)
    for kind in "gpx", "kml", "geojson", "html":
        text = review.fetch(f"{review.own}/export/finds.{kind}").decode()
        assert ("Photographed" in text, "1 of 3 pictures" in text, "Searched" in text) == (True, True, False), kind


def test_finds_in_pictures_that_are_not_given_are_counted(processes, card):
    (review := Review(processes, card)).do("look", number=1)
    review.kill()
    assert "their pictures are not here: 2" in command("replay", card / "130.jpg").stdout
