"""The readers of detectors' files, on lines of our own making in the forms that Ultralytics and others write."""

import json
import math
import random

import msgspec
import pytest
from pytest import approx

from drivers.messages import Observation, Problem
from drivers.pictures.detections import Box, is_companion, kind_of, read_boxes


def write(folder, *texts):
    paths = [folder / f"clip_{k}.txt" for k in range(1, len(texts) + 1)]
    for path, text in zip(paths, texts, strict=True):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return paths


def read(folder, *texts, layout=None, kind=None):
    """The boxes, and the problems' words."""
    paths = write(folder, *texts)
    kind = kind or kind_of(paths[0].read_bytes()[:4096])
    assert kind
    results = list(read_boxes(paths, kind, layout))
    return [r for r in results if isinstance(r, Box)], [r.cause for r in results if isinstance(r, Problem)]


def line(*numbers):
    return " ".join(f"{number:g}" for number in numbers) + "\n"


def shape(form, rng, most=0.08):
    """The numbers after the class, and the upright box."""
    w, h = rng.uniform(0.01, most), rng.uniform(0.01, most)
    x, y = rng.uniform(w / 2, 1 - w / 2), rng.uniform(h / 2, 1 - h / 2)
    if form in ("obb", "segment"):
        if form == "obb":
            turn, aspect = complex(math.cos(a := rng.uniform(0, 3)), math.sin(a)), rng.choice([16 / 9, 3 / 4])
            corners = [complex(i * w, j * h) / 2 * turn for i, j in ((1, 1), (1, -1), (-1, -1), (-1, 1))]
            points = [(x + c.real / aspect, y + c.imag) for c in corners]
        else:
            count = rng.randrange(8, 30)
            turns = [2 * math.pi * k / count for k in range(count)]
            points = [(x - w / 2 * math.sin(a), y - h / 2 * math.cos(a)) for a in turns]
        xs, ys = zip(*points, strict=True)
        return [v for point in points for v in point], [min(xs), min(ys), max(xs), max(ys)]
    numbers = [x, y, w, h]
    for _ in range(0 if form == "detect" else 17):
        point, sure = [x + w * rng.uniform(-0.5, 0.5), y + h * rng.uniform(-0.5, 0.5)], rng.random()
        numbers += point if form == "pose2" else [*([0, 0] if form == "pose0" and sure < 0.5 else point), sure]
    return numbers, [x - w / 2, y - h / 2, x + w / 2, y + h / 2]


FORMS = ["detect", "obb", "segment", "pose2", "pose3", "pose0"]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("scored", [False, True])
@pytest.mark.parametrize("track", [None, 1, 23])
def test_every_line_that_ultralytics_writes_gives_its_box(tmp_path, form, scored, track):
    rng = random.Random(f"{form}{scored}{track}")
    for files, most in [(1, 0.08)] * 8 + [(6, 0.08), (6, 0.7)]:
        shapes = [shape(form, rng, most) for _ in range(files)]
        boxes, problems = read(tmp_path, *(line(3, *n, *[0.5] * scored, *[track] * bool(track)) for n, _ in shapes))
        assert problems == []
        assert [box.fields["box_px"] for box in boxes] == [approx(box, abs=1e-5) for _, box in shapes]
        assert {(b.fields["confidence"], b.fields.get("id")) for b in boxes} == {(0.5 if scored else None, track)}
    assert (boxes[1].name, boxes[1].number, boxes[1].fields["label"]) == ("clip_2", None, "3")


def test_a_last_1_is_a_confidence_where_the_folder_has_confidences(tmp_path):
    box = "0 0.5 0.5 0.1 0.1 "
    for texts, wanted in [(["1", "0.7"], (1, None)), (["1", "2"], (None, 1)), (["1.0"], (1, None))]:
        first = read(tmp_path, *(box + text + "\n" for text in texts))[0][0].fields
        assert (first["confidence"], first.get("id")) == wanted


def test_an_outline_that_ends_on_the_lower_edge_is_told_from_one_with_the_id_1(tmp_path):
    edge, plain = line(0, 0.5, 0.9, 0.6, 0.9, 0.62, 0.95, 0.55, 1), line(0, 0.5, 0.5, 0.6, 0.5, 0.55, 0.6)
    assert read(tmp_path, edge, plain)[0][0].fields["box_px"] == [0.5, 0.9, 0.62, 1]
    tracked = read(tmp_path, edge, plain.strip() + " 0.8 2\n")[0][0].fields
    assert (tracked["box_px"], tracked["confidence"], tracked["id"]) == ([0.5, 0.9, 0.62, 0.95], 0.55, 1)
    boxes, (cause,) = read(tmp_path, edge)
    assert (boxes, "layout" in cause) == ([], True)


def test_what_may_be_an_outline_or_a_pose_is_refused_once_and_the_setting_decides(tmp_path):
    both = line(0, 0.5, 0.5, 0.6, 0.7, 0.35, 0.75, 0.3, 0.3)
    boxes, (cause,) = read(tmp_path, both, both)
    assert (boxes, "2 boxes" in cause, "layout" in cause) == ([], True, True)
    assert read(tmp_path, both, layout="pose")[0][0].fields["box_px"] == approx([0.2, 0.15, 0.8, 0.85])
    assert read(tmp_path, both, layout="segment")[0][0].fields["box_px"] == [0.3, 0.3, 0.6, 0.75]
    pose = line(0, 0.8, 0.8, 0.1, 0.1, 0.79, 0.78, 0.81, 0.83)
    assert read(tmp_path, both, pose)[0][0].fields["box_px"] == approx([0.2, 0.15, 0.8, 0.85])
    assert 'looks like "pose"' in read(tmp_path, pose, layout="segment")[1][0]
    assert "2 boxes are left out" in read(tmp_path, both, pose, layout="detect")[1][0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0 0.6 0.4 0.02 0.03 0.9 0.8\n", "layout"),
        ("0 0.9 0.6 0.4 0.02 0.03\n", "before the box"),
        ("0 0.6 0.6 0.35 0.5 0.55 0.4 0.7 0.5\n", "outlines or poses"),
        ("0.93 sea lion\n0.05 boat\n", "hold no boxes"),
        ("0 385 118 8 12 0.9\n", "in pixels"),
        ("2 385 118 393 118 393 130 385 130\n", "four corners"),
        ("1,1,0.5,0.5,0.01,0.02,0.9\n", "in pixels"),
        ("1,7,385,26,118,17,8,12,0,9\n", "comma"),
        ("1,7,385,26,118,17,8,12,0,9,-1,-1,-1\n", "comma"),
        ("frame,id,left,top,width,height\n1,7,385,26,118,17,8,12\n", "comma"),
        ('[{"image_id": 1, "bbox": [0.5, 0.5, 0.1, 0.1]}]', "in pixels"),
    ],
)
def test_a_form_that_would_give_a_wrong_place_is_refused(tmp_path, text, words):
    boxes, (cause,) = read(tmp_path, text)
    assert (boxes, words in cause) == ([], True)


def test_an_oriented_box_may_overhang_and_boxes_may_be_mixed_with_outlines(tmp_path):
    (box,), _ = read(tmp_path, line(0, -0.02, 0.98, 0.01, 0.95, 0.05, 0.99, 0.02, 1.02))
    assert box.fields["box_px"] == [-0.02, 0.95, 0.05, 1.02]
    plain, outline = line(0, 0.8, 0.8, 0.2, 0.2), line(0, 0.7, 0.7, 0.9, 0.7, 0.9, 0.9, 0.8, 0.85, 0.7, 0.9)
    for text in (plain + outline * 2, plain * 2 + outline):
        assert [box.fields["box_px"] for box in read(tmp_path, text)[0]] == [approx([0.7, 0.7, 0.9, 0.9])] * 3


def test_an_outline_longer_than_the_head_is_recognised():
    assert kind_of(line(0, *[1.23456e-05, 0.654321] * 400).encode()[:4096]) == "yolo"


@pytest.mark.parametrize("form", FORMS)
def test_a_cut_label_gives_its_own_place_or_a_problem(tmp_path, form):
    rng = random.Random(form)
    shapes = [shape(form, rng) for _ in range(3)]
    *sound, last = [line(0, *numbers, 0.8) for numbers, _ in shapes]
    for at in rng.sample(range(1, len(last)), 40):
        boxes, problems = read(tmp_path, *sound, last[:at])
        assert [box.fields["box_px"] for box in boxes] == [approx(box, abs=1e-5) for _, box in shapes[: len(boxes)]]
        assert [cause[:18] for cause in problems] == ["clip_3.txt, line 1"] * (3 - len(boxes))


@pytest.mark.parametrize(
    ("name", "text", "encoding"),
    [
        ("a/labels/classes.txt", "car\r\n\r\nrandonné, seul \r\n", "utf-16"),
        ("a/obj.names", "car\nbus\nrandonné, seul", "cp1252"),
        ("data.yaml", "nc: 3\nnames: [car, 'it''s', # [a]\n  'randonné, seul']\nx: [a, b]\n", "utf-8-sig"),
        ("data.yaml", 'names:\n- car\n- bus\n- "randonn\\xE9, seul"\nnc: 3\n', "utf-8"),
        ("a/data.yaml", "names: # ours\n  2: randonné, seul  # on foot\n\n  0: car\nkpt_names:\n  2: nose\n", "utf-8"),
        ("a/data.yaml", "names: {2: 'randonné, seul', 0: car}", "utf-32"),
    ],
)
def test_classes_take_their_names_from_a_file_nearby(tmp_path, name, text, encoding):
    (folder := tmp_path / "a" / "labels").mkdir(parents=True)
    (tmp_path / name).write_bytes(text.encode(encoding))
    boxes, problems = read(folder, "".join(line(k, 0.5, 0.5, 0.1, 0.1) for k in (0, 2, 3)), "")
    assert [box.fields["label"] for box in boxes] == ["car", "randonné, seul", "3"]
    assert ["Windows-1252" in cause for cause in problems] == [True] * (encoding == "cp1252")
    assert is_companion(tmp_path / name) and not is_companion(boxes[0].path)


def test_names_that_cannot_be_read_cost_no_box(tmp_path):
    (tmp_path / "data.yaml").write_text("names: coco.names\n")
    (box,), (cause,) = read(tmp_path, line(0, 0.5, 0.5, 0.1, 0.1))
    assert (box.fields["label"], "data.yaml" in cause) == ("0", True)


@pytest.mark.parametrize(
    "text",
    [
        "0,7,100.5,20,8,12,0.9,-1,-1,-1\n",
        "0 7 100.5 20 8 12 0.9",
        "0.000000e+00, 7.0, 100.5 20, 8, 12, 0.9,\n",
        "0;7;100,5;20;8;12;0,9\n;;;;;;\n",
        "0\t7\t100,5\t20\t8\t12\t0,9\r\n",
        "0 7 100,5 20 8 12 0,9\n",
        '0,7,"100,5",20,8,12,"0,9"\n',
        "frame,id,bb_left,bb_top,bb_width,bb_height,conf,x,y,z\n0,7,100.5,20,8,12,0.9,-1,-1,-1\n",
        "Flight 3\n\nTrack ID;Frame;x1;y1;x2;y2;Score\n7;0;100,5;20;108,5;32;0,9\n",
        "# frame id cx cy w h conf\n0 7 104.5 26 8 12 0.9\n",
    ],
)
def test_mot_as_it_is_written_and_saved_again(tmp_path, text):
    (box,), problems = read(tmp_path, text)
    assert (box.number, box.fields, problems) == (0, dict(box_px=[100.5, 20, 108.5, 32], confidence=0.9, id=7), [])


def test_mot_says_what_it_assumes_and_leaves_out(tmp_path):
    boxes, (cause,) = read(tmp_path, "Bild,Spur,a,b,c,d\n1,-1,10,20,8,12\n")
    assert (boxes[0].fields, "taken to be" in cause) == (dict(box_px=[10, 20, 18, 32]), True)
    boxes, (cause,) = read(tmp_path, "1,1,10,20,8,12,1,1,0.4\n1,2,50,20,8,12,0,9,1\n")
    assert ([box.fields["id"] for box in boxes], "1 box is left out" in cause) == ([1], True)
    bad = ["2,1,,20,8,12,1", "2.5,1,10,20,8,12,1", "3,1,10,20,-8,12,1", "4,1,10,20,8,12,#N/A", "5,1,10,20,8,1"]
    boxes, causes = read(tmp_path, "\n".join(["1,1,10,20,8,12,1", *bad]), kind="mot")
    assert (len(boxes), [cause[:18] for cause in causes]) == (1, [f"clip_1.txt, line {n}" for n in range(2, 7)])


@pytest.mark.parametrize(
    "text",
    [
        "",
        "frame,id,x_px,y_px,confidence,range_m\n1,7,100,20,0.9,300\n",
        "time,lat_deg,lon_deg,hae_m,yaw_deg,pitch_deg\n1,47,11,600,0,0\n",
        "0.5,47.1,11.2,600,0,0\n",
        '{"type": "position", "lat_deg": 1, "lon_deg": 2}\n{"Type": "Observation", "image_id": 3, "bbox": []}\n',
        '{"type": "FeatureCollection", "bbox": [1, 2, 3, 4]}',
        "$GPGGA,120000,4700.0,N,01100.0,E,1,08,0.9,545.4,M,46.9,M,,*47\n",
        "$VNYMR,1,2,3,4,5,6,7\n",
        "1\n00:00:00,000 --> 00:00:00,033\nGPS(11.0,47.0,20) BAROMETER:80\n",
    ],
)
def test_other_files_are_not_taken_for_boxes(text):
    assert kind_of(text.encode()) is None


DATA_SET = dict(
    images=[dict(id=4, file_name="101/A.JPG", width=200, height=100), dict(id=5, file_name="b"), dict(id=5)],
    categories=[dict(id=1, name="person")],
    annotations=[dict(image_id=k, category_id=1, bbox=[19.5, 9.5, 20, 10], score=0.5, track_id=3) for k in (4, 5, 6)],
)


def test_coco_names_the_whole_file_and_refuses_an_image_that_is_not_one(tmp_path):
    (box,), causes = read(tmp_path, json.dumps(DATA_SET).encode("utf-16"))
    fields = dict(box_px=[0.1, 0.1, 0.2, 0.2], unit_image=True, confidence=0.5, id=3, label="person")
    assert box[1:] == ("101/A.JPG", None, fields, 2)
    stray = json.dumps(DATA_SET).replace("A.JPG", "Ä.JPG").encode("cp1252")
    assert read(tmp_path, stray) == (
        [],
        ["clip_1.txt cannot be read as COCO: line 1 is not UTF-8; save the file as UTF-8"],
    )
    assert ["box 2" in causes[0], "several" in causes[0], "none" in causes[1]] == [True] * 3


@pytest.mark.parametrize(
    ("row", "name", "number"),
    [
        (dict(image_id=12, bbox=[10, 20, 8, 12]), None, 12),
        (dict(image_id="12", bbox=[10, 20, 8, 12]), "12", None),
        (dict(image_id=12, file_name="0012.jpg", bbox=[10, 20, 8, 12]), "0012.jpg", None),
        (dict(image_id="a", rbox=[14, 26, 8, 8, 1], poly=[10, 26, 14, 20, 18, 26, 14, 32]), "a", None),
        (dict(image_id="a", bbox=[], segmentation=[[10, 20, 12, 20, 12, 22], [18, 32, 16, 32, 16, 30]]), "a", None),
        (dict(image_id="a", bbox=[8, 22, 12, 8], attributes=dict(rotation=90)), "a", None),
        (dict(name="person", confidence=0.5, box=dict(x1=10, y1=20, x2=18, y2=32)), "clip_1", None),
    ],
)
def test_results_in_json(tmp_path, row, name, number):
    (box,), _ = read(tmp_path, json.dumps([row], indent=2))
    assert (box.name, box.number, box.fields["box_px"]) == (name, number, approx([10, 20, 18, 32]))


@pytest.mark.parametrize("form", [*FORMS, "mot", "coco", "yaml"])
def test_a_damaged_file_gives_sound_boxes_or_problems(tmp_path, form):
    rng, kind, seen = random.Random(form), form if form in ("mot", "coco") else "yolo", set()
    whole = {
        "mot": "frame,id,x,y,w,h,conf\n" + "1,7,100.5,20,8,12,0.9\n" * 3,
        "coco": json.dumps(DATA_SET),
        "yaml": "names: ['a', \"b\\u00e9\"]\nnames:\n  0: a\n",
    }.get(form) or "".join(line(0, *shape(form, rng)[0], 0.8, 2) for _ in range(3))
    for _ in range(80):
        at, harm = (
            rng.randrange(len(whole)),
            rng.choice(["", "nan", "-", "\xff", "[", "1e999", "\n", " ", ",", '"', "\0"]),
        )
        data = (whole[:at] + harm + whole[at + rng.choice([0, 1, 2, 9, 9999]) :]).encode("latin-1")
        assert kind_of(data) in (None, "mot", "yolo", "coco")
        if form == "yaml":
            (tmp_path / "data.yaml").write_bytes(data)
        for result in read_boxes(write(tmp_path, "0 0.5 0.5 0.1 0.1" if form == "yaml" else data), kind):
            seen.add(type(result))
            if isinstance(result, Box):
                msgspec.convert(result.fields, Observation)
            else:
                assert "clip_1.txt" in result.cause or "data.yaml" in result.cause
    assert seen == {Box, Problem}
