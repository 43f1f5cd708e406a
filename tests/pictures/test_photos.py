import json
import random
import re
import struct

import pytest
from pytest import approx

import fusion
from drivers import Settings
from drivers.logfile import UnreadableLog
from drivers.pictures.photo import read_photo
from fusion import Fix, Platform, Rejected
from tests.bench import T0
from tests.parts import command
from tests.pictures.making import SPOT, apart_m, photo
from tests.scenes import only

DEWARP = "2022-01-01;1480.0,1480.0,0.0,0.0,0,0,0,0,0"


def sighted(folder, name, x, y):
    (folder / "seen.jsonl").write_text(json.dumps(dict(type="observation", file=name, x_px=x, y_px=y)))
    return only(Fix | Rejected, fusion.replay(folder))[-1]


def test_real_laser_shots_agree_with_the_device_and_none_is_invented(outside):
    theirs = []
    for path in sorted((outside / "dji/photos").iterdir()):
        fields = {key.decode(): float(v) for key, v in re.findall(rb'LRFTarget(\w+)="([^"]+)"', path.read_bytes())}
        results = list(fusion.replay(path))
        assert (len(only(Platform, results)), len(only(Fix, results))) == (1, bool(fields.get("Distance")))
        for fix in only(Fix, results):
            theirs.append(place := (fields["Lat"], fields["Lon"], fields["AbsAlt"]))
            assert max(apart_m(fix, place), abs(fix.hae_m - place[2])) < 0.7
    assert len(only(Fix, fusion.replay(outside / "dji/photos"))) == len(theirs) == 3


def test_each_real_subtitle_file_gives_its_path_or_its_cause(outside):
    for path in (outside / "dji/subtitles").iterdir():
        if path.stem == "mavic_air":
            with pytest.raises(UnreadableLog, match="have no position"):
                list(fusion.replay(path))
            continue
        first = only(Platform, fusion.replay(path))[0]
        known = {"matrice_300": (36.6, -6.1), "mavic_pro": (-20.3, 149), "p4_rtk": (-34.2, -58.9), "air2s": (41.4, 2.2)}
        assert (first.lat_deg, first.lon_deg) == approx(known.get(path.stem, (first.lat_deg, first.lon_deg)), abs=0.1)


@pytest.mark.parametrize(
    "traps",
    [
        {},
        dict(exif={41989: 20, 41988: 2}),
        dict(exif={41989: None, 37386: 7.396, 41486: 200.0, 41488: 4, 40962: 1280, 40963: 960}),
        dict(exif={40962: 1280, 40963: 960, 41989: None}, DewarpData=DEWARP),
        dict(exif={41989: 42}, DewarpData=DEWARP, CalibratedOpticalCenterX=640),
        dict(LRFStatus="Normal", LRFTargetDistance=0),
    ],
    ids=["plain", "digital zoom", "sensor", "resized", "resized with its EXIF", "no return"],
)
def test_a_pixel_is_placed_on_the_height_of_the_take_off(tmp_path, traps):
    fix = sighted(tmp_path, "a.jpg", *photo(tmp_path / "a.JPG", **traps))
    assert (fix.time, fix.flags) == (T0, ("assumed_ground",))
    assert apart_m(fix) < 0.1 < 25 < fix.ce90_m < 60
    assert fix.hae_m == approx(SPOT[2], abs=0.05)


def test_a_doubtful_datum_widens_the_height_and_not_the_place(tmp_path, caplog):
    sure, doubtful = (sighted(tmp_path, "a", *photo(tmp_path / "a.jpg", AltitudeType=t)) for t in ("RtkAlt", None))
    assert (doubtful.le90_m > 45, doubtful.ce90_m) == (True, approx(sure.ce90_m, rel=0.01))
    assert "height_datum" in caplog.text


def test_three_lenses_of_one_instant_are_three_cameras(tmp_path):
    for name, size in (("W", (640, 480)), ("Z", (800, 600)), ("T", (320, 240))):
        pixel = photo(tmp_path / f"DJI_0001_{name}.JPG", size=size)
    fix = sighted(tmp_path, "DJI_0001_T.JPG", *pixel)
    assert (fix.camera, apart_m(fix) < 0.1) == ("thermal", True)


def test_what_a_photo_lacks_is_named(tmp_path):
    photo(tmp_path / "a.jpg", GimbalYawDegree=None, exif={36881: None})
    photo(tmp_path / "b.jpg", 1, GpsLatitude=None)
    photo(tmp_path / "c.jpg", 2, exif={41989: None})
    data = (tmp_path / "a.jpg").read_bytes()
    (tmp_path / "d.jpg").write_bytes(data[:150])
    size_at = data.index(b"\xff\xc0") + 5
    (tmp_path / "e.jpg").write_bytes(data[:size_at] + struct.pack(">HH", 65_000, 65_000) + data[size_at + 4 :])
    said = command("replay", tmp_path).stderr
    for words in ("a.jpg: it has no gimbal", "no zone", "b.jpg: it has no GPS", "c.jpg: it states no focal"):
        assert words in said
    assert re.search(r"(?s)d.jpg: the picture is cut off.*e.jpg: the picture claims 65000", said)


def test_a_tiff(tmp_path):
    from PIL import Image

    photo(tmp_path / "a.jpg")
    with Image.open(tmp_path / "a.jpg") as image:
        tags = image.getexif()
        tags.get_ifd(0x8769)
        tags[700] = image.info["xmp"]
        image.save(tmp_path / "a.tif", exif=tags)
    jpeg, tiff = (read_photo(tmp_path / name, Settings()) for name in ("a.jpg", "a.tif"))
    assert (tiff.position, tiff.time, tiff.optics) == (jpeg.position, jpeg.time, jpeg.optics)


def test_a_damaged_header_is_read_or_refused(tmp_path):
    photo(path := tmp_path / "a.jpg", size=(32, 24), DewarpData=DEWARP)
    whole, rng, outcomes = path.read_bytes(), random.Random(0), set()
    for _ in range(2000):
        data = bytearray(whole[: rng.choice([rng.randrange(len(whole)), len(whole)])])
        for _ in range(rng.randrange(6) * bool(data)):
            data[rng.randrange(min(len(data), 500))] = rng.choice([0, 255, rng.randrange(256)])
        path.write_bytes(data)
        try:
            outcomes.add(type(read_photo(path, Settings()).messages()))
        except ValueError:
            outcomes.add(ValueError)
    assert outcomes == {list, ValueError}
