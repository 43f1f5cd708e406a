import json

import av
import numpy as np
import pytest
from pytest import approx

import fusion
from drivers import Attitude, Gimbal, Observation, Position, make_decoder
from drivers.pictures.video import Video
from fusion import Fix, Rejected, Track
from tests.bench import T0, Bench
from tests.drivers.samples import subtitles
from tests.pictures.making import SIZE, apart_m, brightest, film
from tests.scenes import only, ypr


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    """With the spot's box in each frame, as a detector that counts decoded frames finds it."""
    path = film(tmp_path_factory.mktemp("clip") / "clip.ts")
    with av.open(path) as container:
        frames = list(container.decode(video=0))
    assert av.video.frame.PictureType.B in {frame.pict_type for frame in frames}
    return path, [(x - 3, y - 8, 6, 8) for x, y in (brightest(frame.to_image()) for frame in frames)]


def write_boxes(kind, folder, boxes):
    if kind == "yolo":
        for n, (left, top, w, h) in enumerate(boxes, 1):
            shares = np.array([left + w / 2 + 0.5, top + h / 2 + 0.5, w, h]) / (*SIZE, *SIZE)
            (folder / f"clip_{n}.txt").write_text("0 " + " ".join(f"{each:.6f}" for each in shares) + "\n")
        return folder
    corners = [[left, top, left + w, top + h] for left, top, w, h in boxes]
    texts = {
        "mot": "".join(f"{n},-1,{','.join(map(str, box))},-1,-1,-1,-1\n" for n, box in enumerate(boxes, 1)),
        "coco": json.dumps([dict(image_id=n, category_id=1, bbox=box) for n, box in enumerate(boxes)]),
        "json": "".join(json.dumps(dict(type="observation", frame=n, box_px=c)) + "\n" for n, c in enumerate(corners)),
        "csv": "frame,box_px\n" + "".join(f'{n},"{each}"\n' for n, each in enumerate(corners)),
    }
    (folder / "boxes.txt").write_text(texts[kind])
    return folder / "boxes.txt"


@pytest.mark.parametrize("kind", ["mot", "yolo", "coco", "json", "csv"])
def test_boxes_by_frame_number_through_dropped_frames_and_b_frames(clip, tmp_path, kind):
    results = list(fusion.replay(clip[0], write_boxes(kind, tmp_path, clip[1])))
    fixes, tracks = [fix for fix in only(Fix, results) if fix.pixel], only(Track, results)
    assert (len(fixes), len({track.track_id for track in tracks})) == (len(clip[1]), 1)
    assert max(max(map(apart_m, fixes)), np.median(list(map(apart_m, tracks)))) < 0.5


def test_boxes_on_another_partys_video(outside, tmp_path):
    import pymap3d as pm

    path = outside / "klv/simulated.ts"
    events = make_decoder("klv").feed(path.read_bytes())
    shots = only(Fix, fusion.replay(path))
    middle = [fix for fix in shots if fix.pixel is None][140]
    place, rows = (middle.lat_deg, middle.lon_deg, middle.hae_m), []
    samples = zip(*(only(kind, events) for kind in (Position, Attitude, Gimbal)), strict=True)
    for n, (p, a, g) in enumerate(samples):
        hae_m = p.hae_m or p.msl_m + middle.hae_m - middle.msl_m
        camera = ypr([a.yaw_deg, a.pitch_deg, a.roll_deg]) * ypr([g.az_deg, g.el_deg, g.roll_deg])
        forward, right, down = camera.inv().apply(pm.geodetic2ned(*place, p.lat_deg, p.lon_deg, hae_m))
        x = 319.5 + 320 * right / forward / np.tan(np.radians(g.hfov_deg / 2))
        y = 239.5 + 240 * down / forward / np.tan(np.radians(g.vfov_deg / 2))
        rows += [f"{n + 1},1,{x - 4},{y - 10},8,10,1\n"] * bool(0 < x < 640 and 0 < y < 480)
    (tmp_path / "mot.txt").write_text("".join(rows))
    tracks = only(Track, fusion.replay(path, tmp_path / "mot.txt"))
    assert len({track.track_id for track in tracks}) == 1
    assert np.median([apart_m(track, place) for track in tracks]) < 1
    assert tracks[-1].ce90_m > 0.8 * tracks[0].ce90_m  # eight seconds on assumed ground reveal no compass


def test_frames_come_as_arrays_with_their_true_times_and_can_be_sought(clip):
    frames, video = list(fusion.frames(clip[0])), Video(clip[0])
    kept = [n for n in range(75) if not (n % 7 == 3 or 40 <= n < 46)]
    assert [(f.number, f.time - T0) for f in frames] == [approx((k, n / 25), abs=1e-4) for k, n in enumerate(kept)]
    for number in (0, 33, len(kept) - 1):
        assert brightest(video.picture(number)) == approx(brightest(frames[number].image), abs=0.01)


def test_an_mp4_takes_its_subtitles(tmp_path):
    film(tmp_path / "DJI_1.MP4", 1.0, dropped=lambda n: n == 2)
    rows = [dict(type="observation", frame=n, x_px=159.5, y_px=119.5) for n in (9, 500)]
    (tmp_path / "seen.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    (tmp_path / "DJI_1.SRT").write_bytes(subtitles(12))
    results = list(fusion.replay(tmp_path / "DJI_1.MP4", tmp_path / "seen.jsonl"))
    assert [(f.time - T0, f.azimuth_deg, f.range_m) for f in only(Fix, results)] == [
        approx((0.4, 90, 113.14), abs=0.01)
    ]
    assert "DJI_1.MP4 has 24, counted from 0" in only(Rejected, results)[0].detail
    (tmp_path / "DJI_1.SRT").write_bytes(subtitles(12, angles=""))
    assert "no gimbal angles, so they give the path" in only(Rejected, fusion.replay(tmp_path))[-1].detail


def test_a_laser_takes_a_boxs_middle_and_a_larger_box_is_less_sure():
    bench = Bench(errors=dict(yaw_deg=0.01, tilt_deg=0.01, horizontal_m=0.01))
    bench.pose(0)
    for half in (5, 300):
        bench.send("observation", 0, box_px=[960 - half, 540 - half, 960 + half, 540 + half], range_m=900)
    small, large = bench.answers()
    assert (small.elevation_deg, large.elevation_deg, large.ce90_m > 3 * small.ce90_m) == (0, 0, True)


def test_one_call_and_typed_messages_give_the_same_fix():
    view = dict(position=(47, 11, 600), gimbal_deg=(90, -30), pixel=(319.5, 255.5), size_px=(640, 512), hfov_deg=20)
    fix = fusion.locate(**view, range_m=200)
    engine = fusion.Engine(fusion.make_config(camera={"camera": {"size_px": [640, 512], "gimbal": "earth"}}))
    messages = Position(47, 11, 600, time=T0), Gimbal(90, -30, time=T0, hfov_deg=20), Observation(319.5, 255.5, 200, T0)
    (same,) = only(Fix, engine.put(5.0, *messages))
    assert (fix.lon_deg, fix.ce90_m, fix.hae_m) == (same.lon_deg, same.ce90_m, approx(500, abs=0.01))
    assert fusion.locate(**view, terrain=fix.msl_m).range_m == approx(200, abs=0.05)
    with pytest.raises(fusion.Refusal, match="horizon"):
        fusion.locate(**view | dict(gimbal_deg=(0, 5)), terrain=0)
    with pytest.raises(ValueError, match="lat_deg"):
        fusion.locate(**view | dict(position=(147, 11, 0)))
