"""Photos that are tied together. But for Brighton's, they are rendered."""

import contextlib
import re
import shutil

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from pytest import approx

import fusion
from fusion import Find, Fix, Footprint
from fusion.vision import photos
from fusion.vision.cache import Cache
from fusion.vision.features import features_of
from tests.parts import command, json_lines
from tests.scenes import only
from tests.vision.blocks import SIZE, Block, errors, replayed, write
from tests.vision.land import miss_m

SMALL = Block(lanes=2, per_lane=3, rtk=True, hills_m=6, clicks=4, reversed=(1,), blank=(5,), laser=True)


@pytest.fixture(scope="module")
def block(tmp_path_factory):
    folder = tmp_path_factory.mktemp("block")
    return folder, write(folder, SMALL, 0)


@pytest.fixture
def opened(monkeypatch):
    names = []
    monkeypatch.setattr(photos, "features_of", lambda path, size: names.append(path.name) or features_of(path, size))
    return names


@pytest.mark.slow
def test_real_photos_with_six_reversed_yaws(outside, score, tmp_path):
    folder = outside / "blocks/brighton"
    done = command("replay", folder / "photos", folder / "clicks.jsonl", "--out", tmp_path / "a.jsonl")
    fixes = json_lines((tmp_path / "a.jsonl").read_text(), "fix")
    off_m, stated_m = score.by_id(score.read_truth(folder / "truth.csv"), fixes)
    assert (len(off_m), np.median(off_m) < 1, np.percentile(off_m, 90) < 2) == (281, True, True)
    assert (np.mean(off_m < stated_m) >= 0.85, np.median(stated_m) < 5) == (True, True)
    (line,) = (line for line in done.stdout.splitlines() if "yaw of 6 photos" in line)
    assert all(f"DJI_00{number}.JPG" in line for number in range(24, 30))


def with_tags(outside, score, folder, numbers, change):
    """Brighton's misses and bounds, with these photos, and with each one's EXIF and XMP changed."""
    source = outside / "blocks/brighton"
    for number in numbers:
        with Image.open(source / f"photos/DJI_00{number}.JPG") as image:
            xmp = change(number, exif := image.getexif(), image.info["xmp"]) or image.info["xmp"]
            image.save(folder / f"DJI_00{number}.JPG", exif=exif, xmp=xmp, quality="keep")
    fixes = only(Fix, fusion.replay(folder, source / "clicks.jsonl"))
    return score.by_id(score.read_truth(source / "truth.csv"), msgspec.to_builtins(fixes))


@pytest.mark.slow
@pytest.mark.parametrize("tag", ["focal", "pitch"])
def test_one_wild_tag_spoils_no_block(outside, score, tmp_path, tag):
    def change(number, exif, xmp):
        exif.get_ifd(0x8769).update({41989: 25} if (number, tag) == (32, "focal") else {})
        return re.sub(rb'(GimbalPitchDegree=")[^"]*', rb"\g<1>-60", xmp) if (number, tag) == (18, "pitch") else xmp

    off_m, stated_m = with_tags(outside, score, tmp_path, range(18, 36), change)
    assert (np.percentile(off_m, 90) < 2, np.mean(off_m < stated_m) > 0.9) == (True, True)


@pytest.mark.slow
@pytest.mark.parametrize(("numbers", "first", "north_m"), [(range(18, 36), 30, -15), ((31, 32), 32, 8)])
def test_the_bounds_cover_a_gps_that_steps(outside, score, tmp_path, numbers, first, north_m):
    def change(number, exif, xmp):
        degrees, minutes, seconds = exif.get_ifd(0x8825)[2]
        exif.get_ifd(0x8825)[2] = degrees, minutes, float(seconds) + north_m / 30.9 * (number >= first)

    off_m, stated_m = with_tags(outside, score, tmp_path, numbers, change)
    assert (np.median(off_m) > 2, np.mean(off_m < stated_m) >= 0.85) == (True, True)


@pytest.mark.parametrize("terrain", [False, True])
def test_a_tied_photo_is_closer_and_one_that_ties_to_nothing_keeps_its_answer(block, terrain):
    folder, truth = block
    tied, plain = (errors(replayed(folder, terrain, enabled=on), truth) for on in (True, False))
    assert tied[:, 2].tolist() == [1] * 20 + [0] * 4
    assert (np.median(tied[:20, 0]) < 0.4, np.mean(tied[:20, 0] < tied[:20, 1]) > 0.85) == (True, True)
    assert plain[4:8, 0].min() > 10  # its yaw is reversed
    assert tied[20:] == approx(plain[20:])


def test_a_footprint_has_the_repaired_yaw(block):
    footprints = only(Footprint, replayed(block[0]))
    (before, repaired), plain = footprints[:2], only(Footprint, replayed(block[0], enabled=False))[1]

    def first_corner(footprint):
        return np.sign(np.subtract(footprint.outline[0], footprint.centre))

    assert (first_corner(repaired) == first_corner(before)).all()
    assert (first_corner(plain) == -first_corner(before)).all()


def test_the_summary_the_report_and_a_find_say_what_was_corrected(block, tmp_path):
    folder, truth = block
    (tmp_path / "c.jsonl").write_text(
        (folder / "clicks.jsonl").read_text().splitlines()[4].replace("{", '{"marked": true, ')
    )
    said = command("replay", folder / "photos", "c.jsonl", "--out", "a.html", "--out", "a.jsonl", cwd=tmp_path).stdout
    (find,) = {
        each["find_id"]: each for each in json_lines((tmp_path / "a.jsonl").read_text(), "find") if each["id"]
    }.values()
    assert "its yaw was 17" in find["vision"] or "its yaw was 180" in find["vision"]
    assert miss_m(fusion.Find(**{key: value for key, value in find.items() if key != "type"}), truth[find["id"]]) < 1
    for text in (said, (tmp_path / "a.html").read_text()):
        assert "were tied to their neighbours" in text
        assert "it is repaired: DJI_0001.JPG" in text


def test_a_second_run_opens_no_photo_and_a_spoiled_cache_costs_only_time(block, tmp_path, opened):
    first = replayed(block[0], cache=str(tmp_path))
    assert (len(opened), replayed(block[0], cache=str(tmp_path)) == first, len(opened)) == (6, True, 6)
    for number, path in enumerate(sorted(tmp_path.rglob("*.npz"))):
        path.write_bytes(path.read_bytes()[: 40 * number])
    assert (replayed(block[0], cache=str(tmp_path)) == first, len(opened) > 6) == (True, True)


def test_a_cache_that_cannot_be_written_is_said_once(block, tmp_path, caplog):
    (tmp_path / "file").touch()
    assert errors(replayed(block[0], cache=str(tmp_path / "file")), block[1])[:, 2].any()
    assert caplog.text.count("set vision.cache") == 1


def test_the_cache_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr("fusion.vision.cache.MAX_BYTES", 30_000)
    cache = Cache(tmp_path)
    for number in range(10):
        cache.put(number, {"a": np.zeros(1000)})
    cache.trim()
    assert sum(cache.get(number) is not None for number in range(10)) == 3


def test_only_the_photos_around_a_click_are_opened(tmp_path, opened):
    write(tmp_path, Block(lanes=1, per_lane=30, clicks=1, size=(240, 180)), 0)
    (tmp_path / "clicks.jsonl").write_text((tmp_path / "clicks.jsonl").read_text().splitlines()[0])
    assert "tied" in only(Fix, replayed(tmp_path))[0].flags
    assert len(opened) <= 16


def test_a_photo_that_cannot_be_decoded_is_named_and_keeps_its_tags(block, tmp_path, caplog):
    shutil.copytree(block[0], folder := tmp_path / "copy")
    data = (path := folder / "photos/DJI_0000.JPG").read_bytes()
    path.write_bytes(data[: data.index(b"\xff\xda") + 2])
    assert errors(replayed(folder), block[1])[:, 2].tolist() == [0] * 4 + [1] * 16 + [0] * 4
    assert "cannot be decoded, and keep their tags: DJI_0000.JPG" in caplog.text


def test_one_picture_under_several_tags_ties_nothing(block, tmp_path):
    shutil.copytree(block[0], folder := tmp_path / "copy")
    same = (data := (folder / "photos/DJI_0000.JPG").read_bytes())[data.index(b"\xff\xda") :]
    for path in (folder / "photos").iterdir():
        path.write_bytes((data := path.read_bytes())[: data.index(b"\xff\xda")] + same)
    assert not errors(replayed(folder), block[1])[:, 2].any()


def test_without_the_extra_all_works_and_the_summary_says_what_it_would_gain(block, monkeypatch):
    from fusion.playback.plan import make_plan
    from fusion.playback.replay import Replay

    monkeypatch.setattr("fusion.playback.vision.is_installed", lambda: False)
    run = Replay(make_plan([block[0] / "photos", block[0] / "clicks.jsonl"], None))
    results = [each for batch in run.batches() for each in batch]
    assert errors(results, block[1]) == approx(errors(replayed(block[0], enabled=False), block[1]))
    assert not any(find.vision for find in only(Find, results))
    assert 'pip install ".[vision]"' in "".join(run.summary.lines())


@settings(max_examples=25)
@given(st.data())
def test_a_damaged_photo_gives_features_or_a_cause(block, data):
    whole = bytearray((block[0] / "photos/DJI_0005.JPG").read_bytes())
    for _ in range(data.draw(st.integers(0, 6))):
        whole[data.draw(st.integers(0, 1500))] = data.draw(st.integers(0, 255))
    (path := block[0] / "damaged").write_bytes(whole[: data.draw(st.integers(0, 2 * len(whole)))])
    with contextlib.suppress(ValueError):
        places = features_of(path, SIZE).places
        assert ((places >= 0) & (places <= 1)).all()
