"""Which picture a box or a click belongs to."""

import json
import os
import shutil
import tempfile
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageOps

import fusion
from drivers.logfile import UnreadableLog
from fusion import Find, Fix, Platform, Rejected
from fusion.playback.plan import make_plan
from fusion.playback.replay import Replay
from tests.bench import T0
from tests.parts import command
from tests.pictures.cards import MIDDLE, SIZE, answers, clicks, offsets, record, shoot, write
from tests.scenes import only

FOLDERS = ["", "DCIM/100MEDIA", "DCIM/101MEDIA", "DCIM/100MEDIA/extra", "north"]
SHOT = st.tuples(
    st.sampled_from(["a", "b", "b/day 2"]),
    st.sampled_from(FOLDERS),
    st.integers(1, 3),
    st.sampled_from(["photo", "photo", "video", "damaged"]),
)
WAYS = ["labels", "beside", "mirrored", "clicks", "coco"]


def lay_out(root, shots, way):
    """Each picture gets one box, whose id is its number. Gives the place of each."""
    places, rows = {}, []
    for number, (card, folder, count, kind) in enumerate(shots):
        home, stem, film = root / "cards" / card / folder, f"DJI_{count:04d}", kind == "video"
        second, north, east = 4 * number * (card == "a") + 4 * count, 20 * number, 3000 * (card != "a")
        second += 100 * FOLDERS.index(folder) + 2000 * ("day" in card) + 50 * film
        path = (record if film else shoot)(home / f"{stem}.{'MP4' if film else 'JPG'}", second, north, east)
        if kind == "damaged":
            path.write_bytes(path.read_bytes()[:40])
        places[number], name = (north + 2 * film, east), path.relative_to(root / "cards").as_posix()
        label, line = f"{stem}_3.txt" if film else f"{stem}.txt", f"{MIDDLE.strip()} {number}\n"
        folders = dict(labels=home / "labels", beside=home, mirrored=root / "runs" / card / folder / "labels")
        if way in folders:
            write(folders[way] / label, line)
        rows.append(dict(file=name, id=number, frame=2 if film else None))
    if way == "clicks":
        clicks(root / "clicks.jsonl", *rows)
    if way == "coco":
        stills = [row for row in rows if row["frame"] is None]
        images = [dict(id=row["id"], file_name="D:\\" + row["file"].replace("/", "\\")) for row in stills]
        boxes = [dict(image_id=row["id"], track_id=row["id"], bbox=[31.4, 23.4, 0.2, 0.2]) for row in stills]
        write(root / "coco.json", json.dumps(dict(images=images, annotations=boxes)))
        places = {row["id"]: places[row["id"]] for row in stills}
    return places


def check_cards(shots, way, part):
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        places = lay_out(root, shots, way)
        chosen = root / "cards" / shots[0][0] / shots[0][1]
        paths = [root] if not part else [chosen, *(each for each in root.iterdir() if each.name != "cards")]
        try:
            results = list(fusion.replay(*paths))
        except UnreadableLog:
            assert part or all(kind == "damaged" for *_, kind in shots)
            return
    fixes = only(Fix, results)
    assert [offsets(fix) for fix in fixes] == [places[fix.id] for fix in fixes]
    if not part:
        assert len(fixes) + len(only(Rejected, results)) == len(places)
    if not part and way != "mirrored":
        assert {fix.id for fix in fixes} == {number for number in places if shots[number][3] != "damaged"}


CARDS = st.lists(SHOT, min_size=2, max_size=9, unique_by=lambda shot: (*shot[:3], shot[3] == "video"))


@settings(max_examples=25)
@given(CARDS, st.sampled_from(WAYS), st.booleans())
def test_no_box_lands_on_another_picture(shots, way, part):
    check_cards(shots, way, part)


@pytest.mark.slow
@settings(max_examples=500)
@given(CARDS, st.sampled_from(WAYS), st.booleans())
def test_no_box_lands_on_another_picture_of_many_cards(shots, way, part):
    check_cards(shots, way, part)


@pytest.fixture
def card(tmp_path):
    for folder, north in (("100MEDIA", 0), ("101MEDIA", 300)):
        shoot(tmp_path / "card/DCIM" / folder / "DJI_0001.JPG", north / 5, north)
    return tmp_path / "card"


def test_a_bare_name_that_repeats_is_refused_and_said_once_with_its_count(card, caplog):
    write(card / "labels/DJI_0001.txt", MIDDLE * 7)
    replay = Replay(make_plan([card], None))
    results = [each for batch in replay.batches() for each in batch]
    assert (len(only(Fix, results)), len(only(Rejected, results))) == (0, 7)
    assert caplog.text.count("may be") == 1
    assert any(line.strip().startswith("7 not used: several photos have its name") for line in replay.summary.lines())


@pytest.mark.parametrize("name", ["101MEDIA/DJI_0001.JPG", "other/DJI_0001.JPG", "E:\\DCIM\\102MEDIA\\DJI_0001.JPG"])
def test_a_click_on_a_photo_that_is_not_replayed_is_refused(card, name):
    shoot(card / "DCIM/other/DJI_0001.JPG", 200, 900)
    places, refused = answers(card / "DCIM/100MEDIA", clicks(card / "c.jsonl", dict(file=name)))
    assert (places, "another folder" in refused[0]) == ([], True)


def test_a_name_from_a_detectors_own_folders_still_finds_its_photo(card):
    named = clicks(card.parent / "c.jsonl", dict(file="/data/set/images/val/dji_0001.png"))
    assert answers(card / "DCIM/101MEDIA", named) == ([(300, 0)], [])


def test_a_detectors_copies_are_passed_over_and_two_of_its_runs_are_not_guessed_at(tmp_path):
    shoot(tmp_path / "photos/DJI_0001.JPG", 0, 40)
    write(tmp_path / "runs/detect/predict/labels/DJI_0001.txt")
    Image.new("RGB", SIZE).save(tmp_path / "runs/detect/predict/DJI_0001.jpg")
    assert answers(tmp_path) == ([(40, 0)], [])
    write(tmp_path / "runs/detect/predict2/labels/DJI_0001.txt", "0 0.1 0.1 0.01 0.01\n")
    assert ["give only one" in each for each in answers(tmp_path)[1]] == [True, True]
    assert answers(tmp_path / "photos", tmp_path / "runs/detect/predict") == ([(40, 0)], [])


def test_companions_and_copies_count_once_and_the_summary_says_so(tmp_path):
    first = shoot(tmp_path / "DJI_0001.JPG", 0, 0)
    record(tmp_path / "DJI_0002.MP4", 30, 100)
    shutil.copy(tmp_path / "DJI_0002.MP4", tmp_path / "DJI_0002.LRF")
    shutil.copytree(tmp_path, tmp_path / "backup")
    shutil.copy(first, tmp_path / "DJI_0001.THM")
    shutil.copy(first, tmp_path / "._DJI_0001.JPG")
    (tmp_path / "loop").symlink_to(tmp_path)
    write(tmp_path / "labels/DJI_0001.txt")
    write(tmp_path / "boxes.txt", "1,7,30.5,21.5,2,2,0.9\n")
    assert answers(tmp_path) == ([(0, 0), (100, 0)], [])
    said = "\n".join(make_plan([tmp_path], None).contents)
    assert said.startswith("1 photo and 1 video")
    assert "a copy of another (and 1 more like it)" in said
    assert "small copy of a video" in said


@pytest.mark.parametrize("label", ["Süd_1", unicodedata.normalize("NFD", "SÜD_1"), f"Süd_1_jpg.rf.{'0a' * 16}"])
def test_a_name_may_be_spelled_as_another_system_does(tmp_path, label):
    shoot(tmp_path / unicodedata.normalize("NFD", "Süd_1.jpg"), 0, 40)
    record(tmp_path / "clip.MP4", 30, 100)
    write(tmp_path / f"labels/{label}.txt")
    assert answers(tmp_path) == ([(40, 0)], [])


@pytest.mark.parametrize("turn", range(1, 9))
def test_a_box_on_the_upright_photo_lands_where_pillow_turned_it_from(tmp_path, turn):
    path = shoot(tmp_path / "a.jpg", 0, 0, turn=turn)
    with Image.open(path) as image:
        image.putpixel((50, 10), (255, 255, 255))
        upright = np.asarray(ImageOps.exif_transpose(image))[..., 0]
    y, x = (np.argwhere(upright == 255)[0] + 0.5) / upright.shape
    write(tmp_path / "labels/a.txt", f"0 {x:.6f} {y:.6f} 0.0001 0.0001\n")
    assert only(Fix, fusion.replay(tmp_path))[0].pixel == pytest.approx((50, 10), abs=0.01)


def test_coco_on_a_turned_photo_is_told_by_its_shape_or_names_the_setting(tmp_path):
    def pixel(turn, image, **keys):
        shoot(tmp_path / "a.jpg", 0, 0, turn=turn)
        box = dict(image_id=1, bbox=[10, 20, 0, 0])
        write(tmp_path / "b.json", json.dumps(dict(images=[dict(id=1, file_name="a.jpg") | image], annotations=[box])))
        answer = only(Fix | Rejected, fusion.replay(tmp_path, config=fusion.make_config(source={"boxes": keys})))[0]
        return answer.detail if isinstance(answer, Rejected) else tuple(np.round(answer.pixel))

    assert pixel(6, dict(width=64, height=48)) == (10, 20)
    assert pixel(6, dict(width=48, height=64)) == pixel(6, {}, upright=True) == (20, 37)
    assert "set upright" in pixel(3, dict(width=64, height=48))


@pytest.mark.parametrize(
    ("names", "keys", "frames"),
    [
        (["clip_1", "clip_40"], {}, [0, 39]),
        (["clip_1", "clip_4"], dict(frame_stride=10), [9, 39]),
        (["frame_0001", "frame_0004"], dict(frame_stride=10), [0, 30]),
        (["frame_0000", "frame_0003"], dict(frame_stride=10), [0, 30]),
        (["frame_0001", "frame_0040"], {}, [0, 39]),
        (["000007", "000030"], {}, [7, 30]),
        (["clip_1", "clip_2"], dict(frame_stride=10, frame_offset=-10), [0, 10]),
        (["old name_1", "old name_30"], dict(video="clip.MP4"), [0, 29]),
        (["other_1", "clip_30", "image0", "0a1b2c3d4e5f60718293a4b5c6d7e8f9"], {}, [29]),
    ],
)
def test_labels_are_numbered_as_their_writer_counts(tmp_path, caplog, names, keys, frames):
    record(tmp_path / "clip.MP4", 0, 0, frames=40)
    for name in names:
        write(tmp_path / f"labels/{name}.txt")
    places, refused = answers(tmp_path, source={"boxes": keys})
    assert (places, len(refused)) == ([(frame, 0) for frame in frames], len(names) - len(frames))
    assert "frame_stride" not in caplog.text


def test_labels_that_end_early_may_have_a_stride(tmp_path, caplog):
    record(tmp_path / "clip.MP4", 0, 0, frames=40)
    for number in range(1, 5):
        write(tmp_path / f"labels/clip_{number}.txt")
    answers(tmp_path)
    assert "frame_stride = N is set on their source; N may be up to 10" in caplog.text


def test_a_file_of_frames_goes_to_the_video_that_it_is_named_after(tmp_path):
    for number in range(1, 21):  # more than an engine has room for instruments
        record(tmp_path / f"DJI_{number:04d}.MP4", 10 * number, 50 * number)
    line = "1,7,30.5,21.5,2,2,0.9\n"
    for name in ("DJI_0002.txt", "tracks_DJI_0020_mot.txt", "DJI_0003/det/det.txt", "mot.txt"):
        write(tmp_path / name, line)
    places, (refused,) = answers(tmp_path)
    assert (places, "several videos" in refused) == ([(100, 0), (150, 0), (1000, 0)], True)
    assert "another video" in answers(tmp_path / "DJI_0001.MP4", tmp_path / "DJI_0002.txt")[1][0]


def test_each_picture_keeps_its_own_lens_and_place_beside_others_of_the_same_instant(tmp_path):
    record(tmp_path / "DJI_0001_W.MP4", 0, 0, frames=30)
    record(tmp_path / "DJI_0001_T.MP4", 0, 0, frames=30, size=(32, 32))
    shoot(tmp_path / "DJI_0002.JPG", 1, 18, size=(128, 96))
    rows = dict(file="DJI_0001_W.MP4", frame=10), dict(file="DJI_0001_T.MP4", frame=10), dict(file="DJI_0002.JPG")
    fixes = only(Fix, fusion.replay(tmp_path, clicks(tmp_path / "c.jsonl", *rows)))
    assert {fix.camera: (offsets(fix), fix.pixel) for fix in fixes} == {
        "video-wide": ((10, 0), (31.5, 23.5)),
        "video-thermal": ((10, 0), (15.5, 15.5)),
        "photo": ((18, 0), (63.5, 47.5)),
    }


@pytest.mark.parametrize(
    ("other", "count"),
    [
        (dict(second=0, east=600), 2),
        (dict(second=5000, east=0, DroneSerialNumber="two"), 2),
        (dict(second=5000, east=0, model="FC3582", DroneSerialNumber=None), 2),
        (dict(second=5000, east=600, DroneSerialNumber="one"), 1),
        (dict(second=0, east=0, model="thermal", DroneSerialNumber=None, size=(32, 24)), 1),
    ],
    ids=["two places at once", "serial numbers", "models", "a later flight", "two cameras"],
)
def test_several_aircraft_are_several_platforms_whose_finds_are_numbered_through(tmp_path, other, count):
    shoot(tmp_path / "a/DJI_0001.JPG", 0, 0, DroneSerialNumber="one" if other["second"] else None)
    shoot(tmp_path / "b/DJI_0001.JPG", north=0, **other)
    clicks(tmp_path / "c.jsonl", dict(file="a/DJI_0001.JPG"), dict(file="b/DJI_0001.JPG", x_px=0.9))
    results = list(fusion.replay(tmp_path))
    assert len({each.platform for each in only(Platform, results)}) == count
    assert {find.callsign for find in only(Find, results)} == {"vehicle-1-1", f"vehicle-{count}-2"}


def test_a_photo_with_no_angles_does_not_borrow_its_neighbours(tmp_path):
    for second in range(3):
        shoot(tmp_path / f"{second}.jpg", second, 5 * second, GimbalYawDegree=None if second == 1 else 0)
    (rejected,) = only(Fix | Rejected, fusion.replay(tmp_path, clicks(tmp_path / "c.jsonl", dict(file="1.jpg"))))
    assert (rejected.reason, rejected.detail.endswith("it has no gimbal angles")) == ("no_gimbal", True)


def test_photos_with_no_time_are_placed_each_by_itself(tmp_path, caplog):
    for north in (0, 5000):
        shoot(tmp_path / f"{north}.jpg", None, north)
        write(tmp_path / f"labels/{north}.txt")
    shoot(tmp_path / "dated.jpg", 0, 70)
    assert answers(tmp_path) == ([(0, 0), (5000, 0)], [])
    assert "0.jpg: it has no date and time, so it is given one in January 1970 (and 1 more" in caplog.text


def test_a_click_that_has_only_a_time_stays_on_its_photo_when_the_zone_is_set(tmp_path):
    """As release b8e6ec8 saved them, with the zone guessed as an hour ahead."""
    for name, second, north in (("a", 0, 0), ("b", 0, 4), ("c", 3600, 500), ("d", 3610, 600)):
        shoot(tmp_path / f"{name}.jpg", second, north, zone=None)

    def replayed(seconds, **keys):
        saved = clicks(tmp_path / "c.jsonl", *(dict(time=T0 - 3600 + each, camera="photo") for each in seconds))
        return answers(tmp_path, saved, source={"photos": keys})

    assert replayed([0, 0.5]) == replayed([0, 0.5], utc_offset_h=2) == ([(0, 0), (4, 0)], [])
    assert replayed([10], utc_offset_h=2) == ([(600, 0)], [])  # made under that setting
    assert "fits one picture with utc_offset_h and another without" in replayed([0], utc_offset_h=2)[1][0]
    assert "which no photo has" in replayed([1])[1][0]


def test_a_click_on_a_video_that_has_only_a_time_outlasts_the_zone_too(tmp_path):
    record(tmp_path / "clip.MP4", 0, 0)
    clicks(tmp_path / "c.jsonl", dict(time=T0 + 0.7))
    assert answers(tmp_path) == answers(tmp_path, source={"video": {"utc_offset_h": 5}}) == ([(7, 0)], [])


def test_a_saved_click_follows_its_picture_and_never_takes_another_of_its_name(card):
    import asyncio

    from fusion.playback.pane import ReplayPane
    from fusion.web.pane import Click

    record(card / "DCIM/101MEDIA/DJI_0002.MP4", 60, 305)
    replay, saved = Replay(make_plan([card], None)), card.parent / "clicks.jsonl"
    pane = ReplayPane(replay, saved)
    list(replay.batches())
    for number in (1, 5):
        shown = pane.reel.time_of(pane.reel[number])
        asyncio.run(pane.click(Click(shown, 0.5, 0.5, number)))
    wanted = [(300, 0), (308, 0)], []
    assert answers(card, saved, source={"photos": {"time_offset_s": 60}, "video": {"utc_offset_h": 3}}) == wanted
    os.renames(card / "DCIM/101MEDIA", card.parent / "moved")
    (card.parent / "moved/DJI_0001.JPG").rename(card.parent / "moved/person.jpg")
    assert answers(card, card.parent / "moved", saved) == wanted
    shoot(card / "DCIM/101MEDIA/DJI_0001.JPG", 900, 700)
    assert ["is not replayed" in each for each in answers(card, saved)[1]] == [True, True]


def test_a_card_may_hold_its_own_config_with_no_url(card):
    write(card / "fusion.toml", "[source.photos]\ntime_offset_s = 7\n")
    assert min(each.time for each in only(Platform, fusion.replay(card))) == T0 + 7


def test_a_heic_photo_is_called_that(tmp_path):
    (tmp_path / "a.HEIC").write_bytes(b"\0\0\0\x18ftypheic" + bytes(40))
    with pytest.raises(UnreadableLog, match="HEIC photo"):
        list(fusion.replay(tmp_path / "a.HEIC"))


@pytest.mark.parametrize("ruin", [b"", bytes(5000), b"not a picture", None])
@pytest.mark.parametrize("name", ["DJI_0001.JPG", "DJI_0001.MP4"])
def test_a_ruined_picture_is_counted_and_its_boxes_go_to_no_other(tmp_path, caplog, name, ruin):
    film = name.endswith("MP4")
    (record if film else shoot)(tmp_path / "DCIM/100MEDIA" / name, 0, 0)
    (ruined := tmp_path / "DCIM/101MEDIA" / name).parent.mkdir()
    ruined.symlink_to(tmp_path / "gone") if ruin is None else ruined.write_bytes(ruin)
    write(tmp_path / "labels" / ("DJI_0001_3.txt" if film else "DJI_0001.txt"))
    places, refused = answers(tmp_path)
    assert (places, "may be" in refused[0], f"{ruined}: it " in caplog.text) == ([], True, True)


def test_folders_that_are_passed_over_are_named(card, caplog, monkeypatch):
    def scandir(path, real=os.scandir):
        if Path(path).name == "locked":
            raise PermissionError(13, "Permission denied", path)
        return real(path)

    write(card / "DCIM/101MEDIA/fusion.toml", "[source.photos]\n")
    shoot(card / "locked/DJI_0002.JPG", 9, 9)
    monkeypatch.setattr(os, "scandir", scandir)
    contents = "\n".join(make_plan([card], None).contents)
    assert "101MEDIA: it has a fusion.toml of its own" in contents
    assert "locked: the folder cannot be opened" in contents
    shutil.copy(next(Path(__file__).parents[1].glob("fixtures/*.mcap")), card / "a.mcap")
    assert make_plan([card], None).recordings
    assert "only its recording is replayed" in caplog.text


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("runs/labels/a.txt", "person 0.5 0.5 0.1 0.1\n"),
        ("out/DJI_0001.txt", "0 0.5 0.5"),
        ("out/DJI_0001.xml", "<annotation><object><bndbox>"),
    ],
)
def test_labels_that_cannot_be_read_are_counted_wherever_they_lie(card, name, text):
    write(card / "out/notes.txt", "Flown in rain\n")
    path = write(card / name, text)
    assert [line.startswith(f"left out, {path}: ") for line in make_plan([card], None).contents[1:]] == [True]


def test_results_that_were_written_to_the_card_are_no_logs(card):
    write(card / "DCIM/100MEDIA/labels/DJI_0001.txt")
    command("replay", card, *(word for each in ("csv", "jsonl", "geojson") for word in ("--out", card / f"out.{each}")))
    plan = make_plan([card], None)
    assert (sorted(plan.logs), card / "out.csv" in plan.inputs) == (["photos", "yolo boxes"], False)


def test_a_table_of_boxes_is_held_to_the_pictures_that_it_names(tmp_path):
    record(tmp_path / "DJI_0001.MP4", 0, 0)
    shoot(tmp_path / "DJI_0001.JPG", 60, 200)
    rows = ["DJI_0001.MP4,9", "DJI_0001,4", "DJI_0001.JPG,", "DJI_0002.MP4,8", "DJI_0001.MP4,"]
    write(tmp_path / "a.csv", "video,frame,xmin,ymin,xmax,ymax\n" + "".join(f"{row},30,21,33,23.5\n" for row in rows))
    places, refused = answers(tmp_path)
    assert places == [(3, 0), (8, 0), (200, 0)]
    assert ("no video 'DJI_0002.MP4'" in refused[0], "no frame" in refused[1]) == (True, True)
    write(tmp_path / "a.csv", "filename,width,height,class,xmin,ymin,xmax,ymax\nDJI_0001.JPG,64,48,dog,30,21,33,23.5\n")
    assert answers(tmp_path) == ([(200, 0)], [])


def test_a_video_whose_subtitles_are_empty_is_left_out_for_that(card):
    write(record(card / "DCIM/DJI_0002.MP4", 90, 0).with_suffix(".SRT"), "")
    write(card / "labels/DJI_0002_3.txt")
    assert ["its .SRT is empty or damaged" in each for each in answers(card)[1]] == [True]


@pytest.mark.parametrize("frames", [12, 60])
def test_a_video_that_is_not_as_long_as_its_subtitles_is_warned_of(tmp_path, frames):
    video = record(tmp_path / "card/DJI_0001.MP4", 0, 0)
    record(tmp_path / "whole.MP4", 0, 0, frames=frames).with_suffix(".SRT").replace(video.with_suffix(".SRT"))
    assert any("of another length" in line for line in make_plan([video], None).contents) == (frames == 60)


def test_a_config_with_no_url_is_valid(card):
    write(card / "fusion.toml", "[source.photos]\nutc_offset_h = 2\n[source.boxes]\nframe_stride = 2\n")
    assert "is valid" in command("check", card, "--listen").stdout


def test_a_detectors_ruined_copy_leaves_its_name_to_the_video(tmp_path):
    record(tmp_path / "DCIM/DJI_0001.MP4", 0, 0)
    write(tmp_path / "runs/detect/predict/DJI_0001.avi", "")
    write(tmp_path / "runs/detect/predict/labels/DJI_0001_9.txt")
    assert answers(tmp_path) == ([(8, 0)], [])


@pytest.mark.parametrize("stray", ["", "lat_deg,lon_deg\n47,11\n"])
def test_a_box_on_a_photo_with_no_angles_is_refused_whatever_table_lies_beside_it(tmp_path, stray):
    for number in range(3):
        shoot(tmp_path / f"{number}.JPG", number, 10 * number, GimbalPitchDegree=0 if number == 1 else -90)
    write(tmp_path / "labels/1.txt")
    write(tmp_path / "waypoints.csv", stray)
    places, refusals = answers(tmp_path)
    assert (places, ["0, 0, 0" in each for each in refusals]) == ([], [True])
