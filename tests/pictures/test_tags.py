"""Each maker's tags, and tags that must not be believed."""

import json
import random
import struct
import subprocess

import numpy as np
import pytest
from PIL import Image
from pytest import approx
from scipy.spatial.transform import Rotation

import fusion
from drivers import Settings
from drivers.decoders import cross_checks
from drivers.pictures import aim
from drivers.pictures.headers import read_header
from drivers.pictures.optics import SHAPE_GUESSED
from drivers.pictures.photo import BAROMETRIC, NO_DATUM, Untagged, read_photo
from fusion import Fix, Rejected
from tests.parts import program
from tests.pictures.making import apart_m, photo
from tests.scenes import only, ypr

GPS = {1: "S", 2: (33.0, 30.0, 9.25), 3: "W", 4: (70.0, 15.0, 0.5), 5: b"\0", 6: 812.5}


def tagged(folder, maker, model, packet, size=(64, 48), exif=(), gps=GPS, settings=None):
    tags = Image.Exif()
    tags.update({271: maker, 272: model})
    own = {36867: "2026:03:14 11:20:00", 41989: 24} | dict(exif)
    tags.get_ifd(0x8769).update({tag: value for tag, value in own.items() if value is not None})
    tags.get_ifd(0x8825).update(gps)
    Image.new("RGB", size).save(folder / "a.jpg", exif=tags, xmp=packet.encode())
    return read_photo(folder / "a.jpg", settings or Settings())


def attributes(prefix, element="rdf:Description", **fields):
    return f"<{element} " + " ".join(f'{prefix}:{key}="{value}"' for key, value in fields.items()) + "/>"


def elements(prefix, **fields):
    return "".join(f"<{prefix}:{key}>{value}</{prefix}:{key}>\n" for key, value in fields.items())


def dji(yaw=30, pitch=-45, roll=0, heading=30, **more):
    angles = dict(GimbalYawDegree=yaw, GimbalPitchDegree=pitch, GimbalRollDegree=roll, FlightYawDegree=heading)
    return attributes("drone-dji", **angles, RelativeAltitude=70, **more)


def apart_deg(angles, rotation):
    return np.degrees((ypr(angles).inv() * rotation).magnitude())


@pytest.mark.parametrize(
    ("model", "angles", "heading", "yaw", "words"),
    [
        ("FC7303", (0, 0, 0), 140, None, cross_checks.ALL_ZEROS),
        ("ZH20T", (0, 0, 0), 0, None, cross_checks.ALL_ZEROS),
        ("FC7303", (0, -0.1, 0), 0, 0, None),
        ("M3T", (178, -45, 0), -179, 178, None),
        ("M3T", (170, -45, 0), -165, -165, cross_checks.YAW_REPLACED),
        ("M3T", (20, -90, 0), -160, None, cross_checks.YAW_REFUSED),
        ("M3T", (20, -90, 180), -160, 20, None),
        ("M3T", (20, -90, 180), 20, None, cross_checks.YAW_REFUSED),
        ("M3E", (20, -60, 180), -140, 40, cross_checks.YAW_REPLACED),
        ("ZH20T", (20, -45, 0), 130, 20, None),
        ("M30T", (20, -45, 0), 50, 20, None),
        ("NEW1", (20, -45, 0), 50, 20, cross_checks.YAW_DOUBTED),
        ("NEW1", (20, -45, 0), 130, None, cross_checks.YAW_REFUSED),
    ],
)
def test_the_gimbal_is_held_against_the_aircraft(tmp_path, model, angles, heading, yaw, words):
    found = tagged(tmp_path, "DJI", model, dji(*angles, heading))
    assert found.tagged_deg == (angles if any(angles) else None)
    if yaw is None:
        assert (found.angles_deg, found.lacks, found.messages()) == (None, [words], [])
        return
    [gimbal] = found.messages()
    assert (gimbal.az_deg, gimbal.el_deg, gimbal.roll_deg) == (yaw, *angles[1:])
    assert set(found.notices) & {cross_checks.YAW_REPLACED, cross_checks.YAW_DOUBTED} == {words} - {None}
    offset = abs((angles[0] + angles[2] - heading + 180) % 360 - 180)
    assert offset < 1.645 * gimbal.sigma_az_deg < 1.2 * offset if words else gimbal.sigma_az_deg is None


@pytest.mark.parametrize("datum", [None, "msl", "ellipsoid"])
@pytest.mark.parametrize(
    ("model", "more", "barometric"),
    [
        ("FC220", {}, True),
        ("M30T", dict(AltitudeType="GpsFusionAlt"), True),
        ("FC3582", dict(AltitudeType="RtkAlt"), True),
        ("M3E", dict(AltitudeType="RtkAlt", RtkFlag=0), True),
        ("M3E", dict(AltitudeType="RtkAlt"), False),
        ("FC6310R", dict(RtkFlag=50, RtkStdLat=0.01, RtkStdLon=0.01, RtkStdHgt=0.02), False),
    ],
)
def test_djis_height_without_rtk_is_barometric_whatever_its_datum(tmp_path, model, more, barometric, datum):
    found = tagged(tmp_path, "DJI", model, dji(**more), settings=Settings(height_datum=datum))
    position = found.position
    assert (position.barometric, BAROMETRIC in found.notices, position.above_takeoff_m) == (barometric, barometric, 70)
    assert ((position.sigma_vertical_m or 0) >= 100) == barometric


@pytest.mark.parametrize(
    ("maker", "model", "heights", "doubted"),
    [
        ("Parrot", "AnafiUSA", (None, 812.5), False),
        ("Parrot", "AnafiAi", (812.5, None), False),
        ("Skydio", "X2", (None, 812.5), False),
        ("Autel Robotics", "XT705", (None, 812.5), True),
        ("senseFly", "S.O.D.A.", (812.5, None), False),
    ],
)
def test_each_makers_height(tmp_path, maker, model, heights, doubted):
    packet = elements("Camera", VertCS="ellipsoidal", AboveGroundAltitude="161/2", GPSXYAccuracy="18/2")
    found = tagged(tmp_path, maker, model, packet)
    at = found.position
    assert ((at.hae_m, at.msl_m), NO_DATUM in found.notices, at.barometric) == (heights, doubted, False)
    assert (at.above_takeoff_m, at.sigma_horizontal_m) == (80.5, 9)


@pytest.mark.parametrize(
    ("model", "whole", "cut"),
    [
        ("FC3582", (400, 300), (400, 225)),
        ("FC3582", (300, 400), (225, 400)),
        ("M3E", (420, 315), (420, 280)),
        ("FC6310", (480, 320), (480, 270)),
        ("FC6310", (450, 300), (400, 300)),
        ("NEW1", (400, 300), (400, 225)),
    ],
)
def test_a_photo_of_another_shape_keeps_the_focal_length_of_its_sensor(tmp_path, model, whole, cut):
    full, part = (tagged(tmp_path, "DJI", model, dji(), size) for size in (whole, cut))
    assert part.optics.focal_px == full.optics.focal_px == approx([24 * np.hypot(*whole) / 43.2666] * 2, rel=1e-5)
    assert (SHAPE_GUESSED in part.notices, SHAPE_GUESSED in full.notices) == (model == "NEW1", False)


def test_real_wide_photos_have_the_published_focal_length_and_no_yaw_is_doubted(outside):
    """A Phantom 3's lens is 3.61 mm, on a sensor 6.3175 mm wide."""
    wide = [read_photo(path, Settings()) for path in (outside / "blocks/brighton/photos").iterdir()]
    assert [each.optics.focal_px[0] for each in wide] == approx([3.61 / 6.3175 * 1600] * 18, rel=0.015)
    for each in wide + [read_photo(path, Settings()) for path in (outside / "dji/photos").iterdir()]:
        assert (each.angles_deg, each.sigma_yaw_deg, each.lacks) == (each.tagged_deg, None, [])


@pytest.mark.parametrize("form", ["attributes", "elements", "description"])
@pytest.mark.parametrize("step", [1, -1])
def test_skydios_camera_and_never_its_vehicle(tmp_path, form, step):
    def structure(name, **fields):
        name = f"drone-skydio:{name}"
        return {
            "attributes": attributes("drone-skydio", name, **fields),
            "elements": f'<{name} rdf:parseType="Resource">{elements("drone-skydio", **fields)}</{name}>',
            "description": f"<{name}>{attributes('drone-skydio', **fields)}</{name}>",
        }[form]

    others = [
        structure("VehicleOrientationNED", Roll=4, Pitch=-5, Yaw=10),
        structure("CameraOrientationFLU", Roll=2, Pitch=35, Yaw=-7),
        structure("CalibratedFocalLength", X=70, Y=71),
        structure("CalibratedOpticalCenter", X=65.5, Y=47.5),
        elements("drone-skydio", DewarpData="0.1, -0.2, 0.3", Latitude=12.5, Longitude=-8.25),
    ]
    packet = "".join([structure("CameraOrientationNED", Roll=2, Pitch=-35, Yaw=120), *others][::step])
    found = tagged(tmp_path, "Skydio", "2", packet, exif={41989: 20, 40962: 128, 40963: 96})
    assert (found.angles_deg, found.position.lat_deg, found.position.lon_deg) == ((120, -35, 2), 12.5, -8.25)
    assert found.optics == ((35, 35.5), (32.5, 23.5), (0.1, -0.2, 0, 0, 0.3))
    assert tagged(tmp_path, "Skydio", "2", "".join(others)).lacks == [aim.NO_ANGLES]


def test_pix4ds_angles_are_those_of_a_body_that_looks_down(tmp_path):
    """The camera's forward, right and down are the body's down, right and tail."""
    rng, body_from_camera = random.Random(1), Rotation.from_matrix([[0, 0, -1], [0, 1, 0], [1, 0, 0]])
    drawn = [(rng.uniform(0, 360), rng.uniform(-25, 120), rng.uniform(-40, 40)) for _ in range(20)]
    for yaw, pitch, roll in [*drawn, (70, 0, 0), (70, 90, 0), (0, 0, 12)]:
        packet = attributes("Camera", Yaw=yaw, Pitch=pitch, Roll=roll) + elements("DLS", Yaw=1, Pitch=1, Roll=1)
        for maker, sign in (("Wingtra", 1), ("senseFly", -1)):
            expected = Rotation.from_euler("ZYX", [yaw, pitch, sign * roll], degrees=True) * body_from_camera
            assert apart_deg(tagged(tmp_path, maker, "A", packet).angles_deg, expected) < 1e-6


def test_parrots_two_sets_of_angles_agree(tmp_path):
    """The example of Parrot's documentation."""
    own = dict(CameraYawDegree=146.848038, CameraPitchDegree=-51.988888, CameraRollDegree=-0.052789)
    first = tagged(tmp_path, "Parrot", "Anafi", elements("drone-parrot", **own, SerialNumber="PI04"))
    second = tagged(tmp_path, "Parrot", "Anafi", elements("Camera", Yaw=146.781036, Pitch=38.011101, Roll=-0.041258))
    assert first.angles_deg == tuple(own.values()) == approx(second.angles_deg, abs=1e-4)
    assert (first.serial, first.model) == ("PI04", "Parrot Anafi")


@pytest.mark.parametrize(
    ("maker", "model", "pitch", "elevation"),
    [
        ("Autel Robotics", "XT705", 20, -70),
        ("Autel Robotics", "XT705", -40, None),
        ("Camera", "XL715", -40, -40),
        ("Camera", "XL715", 60, None),
        ("Autel Robotics", "XL999", 60, -30),
        ("Autel Robotics", "XL999", 0, None),
        ("Other", "A", -60, None),
    ],
)
def test_a_pitch_that_could_be_counted_two_ways_is_refused(tmp_path, maker, model, pitch, elevation):
    found = tagged(tmp_path, maker, model, attributes("Camera", Yaw=50, Pitch=pitch, Roll=0))
    assert found.angles_deg == (elevation and approx((50, elevation, 0)))
    assert found.lacks == [aim.TWO_PITCHES] * (elevation is None)


def test_what_tells_one_photo_from_another(tmp_path):
    packet = dji(DroneSerialNumber="D1", CameraSerialNumber="C1", SurveyingMode=1)
    guessed, told = (tagged(tmp_path, "DJI", "ZP1", packet, settings=Settings(utc_offset_h=h)) for h in (None, -3))
    assert (told.serial, told.mapping, told.orientation, told.raw) == ("D1", True, 1, False)
    assert guessed.stamp == told.stamp == "2026:03:14 11:20:00"
    assert (guessed.zone_shift_s, told.zone_shift_s, told.time - guessed.time) == (0, -7200, -7200)
    packet = dji(CameraSerialNumber="C1", SurveyingMode=1, FlightXSpeed=0.0, FlightYSpeed=0.1)
    bare = tagged(tmp_path, "DJI", "ZP1", packet, exif={36867: None})
    assert (bare.serial, bare.mapping, bare.time, bare.stamp, bare.lacks) == ("", False, None, "", [])


def test_a_picture_with_no_tags_is_told_from_a_photo_with_no_place(tmp_path):
    Image.new("RGB", (30, 20)).save(tmp_path / "frame.jpg")
    with pytest.raises(Untagged) as caught:
        read_photo(tmp_path / "frame.jpg", Settings())
    assert caught.value.size_px == (30, 20)
    with pytest.raises(ValueError, match=r"^it has no GPS position"):
        tagged(tmp_path, "DJI", "M3T", dji(), gps={})


@pytest.mark.slow
@pytest.mark.parametrize("options", [[], ["-of", "COG"], ["-outsize", "50%", "50%"]])
def test_a_photo_that_gdal_saved_again(tmp_path, options):
    exif = {40962: 64, 40963: 48, 37521: "25", 36881: "-03:00", 41988: 2.0}
    before = tagged(tmp_path, "DJI", "FC3582", dji(), exif=exif, gps=GPS | {5: b"\1"})
    subprocess.run([program("gdal_translate"), "-q", *options, "a.jpg", "a.tif"], cwd=tmp_path, check=True)
    after = read_photo(tmp_path / "a.tif", Settings())
    assert (after.position, after.time, after.model) == (before.position, before.time, before.model)
    assert after.messages() == before.messages() and after.position.msl_m == -812.5


def dng(*directories):
    """Each directory is 200 bytes from the last, with its values of two numbers behind it."""
    data = b"II*\0\xc8\0\0\0"
    for number, tags in enumerate(directories, 1):
        data, pairs = data.ljust(200 * number, b"\0") + struct.pack("<H", len(tags)), b""
        for tag, value in tags.items():
            many = isinstance(value, tuple)
            data += struct.pack("<HHII", tag, 4, 1 + many, 200 * number + 150 + len(pairs) if many else value)
            pairs += struct.pack("<II", *value) if many else b""
        data = data.ljust(200 * number + 150, b"\0") + pairs
    return data


PREVIEW = {254: 1, 256: 160, 257: 120}
DNG = dng(PREVIEW | {330: (400, 600), 50706: 1}, PREVIEW, {254: 0, 256: 4056, 257: 3040, 50720: (4000, 3000)})


def test_a_dng_has_the_size_of_its_picture_and_not_of_its_preview(tmp_path):
    (tmp_path / "a.dng").write_bytes(DNG)
    header = read_header(tmp_path / "a.dng")
    assert (header.size_px, header.raw) == ((4000, 3000), True)


def test_damaged_tags_of_any_maker_are_read_or_refused(tmp_path):
    packet = attributes("drone-skydio", "drone-skydio:CameraOrientationNED", Yaw=1, Pitch=-2, Roll=3)
    tagged(tmp_path, "Skydio", "2", packet + elements("Camera", Yaw="1/3", Pitch=4, AboveGroundAltitude="8/2"))
    with Image.open(tmp_path / "a.jpg") as image:
        items = dict(Make="DJI", GPSLatitude="(4) (5) (6)", GPSLongitude="(7) (8) (9)", GPSAltitudeRef="0x01")
        items |= dict(GPSLatitudeRef="N", GPSLongitudeRef="E", FocalLength="(9)", FocalPlaneResolutionUnit=4)
        text = "".join(f'<Item name="EXIF_{name}">{value}</Item>' for name, value in items.items())
        image.resize((4, 3)).save(tmp_path / "a.tif", tiffinfo={42112: text})
    assert read_photo(tmp_path / "a.tif", Settings()).position.lat_deg == approx(4.085)
    wholes, rng, outcomes = [DNG, *((tmp_path / n).read_bytes() for n in ("a.jpg", "a.tif"))], random.Random(0), set()
    for _ in range(600):
        data = bytearray(rng.choice(wholes))
        for _ in range(rng.randrange(8)):
            data[rng.randrange(min(len(data), 800))] = rng.choice([0, 255, rng.choice(b'<>/"0 '), rng.randrange(256)])
        (tmp_path / "b").write_bytes(data[: rng.choice([None, None, rng.randrange(len(data))])])
        try:
            outcomes.add(type(read_photo(tmp_path / "b", Settings()).messages()))
        except ValueError:
            outcomes.add(ValueError)
    assert outcomes == {list, ValueError}


def test_an_unknown_lens_is_named_with_the_key_that_gives_it(tmp_path):
    (folder := tmp_path / "card").mkdir()
    x, y = photo(folder / "a.jpg", exif={41989: None})
    (folder / "seen.jsonl").write_text(json.dumps(dict(type="observation", file="a.jpg", x_px=x, y_px=y)))
    [refused] = only(Rejected, fusion.replay(folder))
    assert "lens is not known; give [camera.photo] size_px and fov_deg" in refused.detail
    focal = 40 * 800 / 43.267
    fov = [float(2 * np.degrees(np.arctan(side / focal))) for side in (320, 240)]
    for lens in (f"fov_deg = {{ any = {fov} }}", f"focal_px = [{focal}, {focal}]"):
        (tmp_path / "c.toml").write_text(f"[camera.photo]\nsize_px = [640, 480]\n{lens}")
        [fix] = only(Fix, fusion.replay(folder, config=tmp_path / "c.toml"))
        assert apart_m(fix) < 0.1
